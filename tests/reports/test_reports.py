import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageColor

import sleepzoo
from sleepzoo.domain.pictures import PALE, STAGE_COLOURS
from sleepzoo.reports.summary import least_confident
from sleepzoo.signals import loading
from support import channel, cli, cycling_stages, eeg, run, write_edf, write_night, write_scoring


def test_the_page_stands_alone_and_names_nobody(tmp_path):
    write_edf(tmp_path / "Jane_Roe.edf", [channel("EEG <b>x", eeg(40))], patient="MCH-0234567 F 02-MAY-1951 Jane_Roe")
    write_scoring(tmp_path / "scorer.csv", cycling_stages(40))
    cli("stage", "Jane_Roe.edf", "--reference", "scorer.csv", "-o", "out.csv")
    page = re.sub(r'"data:image/png;base64,[^"]+"', "PICTURE", (tmp_path / "out.html").read_text("utf-8"))
    assert set(re.findall(r"(?:src|srcset|href)=(\w*)", page)) == {"PICTURE"}
    for absent in ("Roe", "0234567", "1951", "<b>", "<script", "url("):
        assert absent not in page
    accuracy = np.mean(sleepzoo.read_hypnogram("out.csv").codes == cycling_stages(40))
    for present in ("EEG &lt;b&gt;x", f"accuracy {accuracy:.3f}", "Signal quality", "not a medical device"):
        assert present in page
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("codes", [[0], [2, 2, -1], [-1, -1]], ids=str)
def test_any_scoring_gets_a_report(tmp_path, codes):
    scoring = write_scoring(write_night(tmp_path / "a.edf", len(codes)), codes)
    cli("report", "a.edf", scoring)
    assert "REM latency</th><td>n/a" in (tmp_path / "a.report.html").read_text("utf-8")


def text_of(page):
    return " ".join(re.sub(r"<style>.*</style>|<[^>]+>", " ", page.read_text("utf-8"), flags=re.S).split())


def test_warnings_confidence_and_any_fault_are_shown_without_the_files_name(tmp_path):
    write_night(tmp_path / "Jane Roe.edf", 4)
    probabilities = np.array([[0.9, 0.1, 0, 0, 0], [0.5, 0.3, 0.2, 0, 0], [0.4, 0.3, 0.3, 0, 0], [np.nan] * 5])
    provenance = {
        "warnings": ["Jane Roe.edf looks like a heartbeat."],
        "models": [{"name": "first", "ensemble": "both"}],
        "sat_out": [{"name": "second", "reason": "Jane Roe.edf has no EOG."}],
    }
    quality = ["", "hum+<i>new", "hum", "noise"]
    hypnogram = sleepzoo.Hypnogram(["W", "W", "W", "?"], probabilities, quality=quality, provenance=provenance)
    text = text_of(sleepzoo.report("Jane Roe.edf", hypnogram.with_stages(2, "N1"), "a.html"))
    for present in (
        "2 model-labelled by both, 0 confirmed and 1 changed by a person",
        "voted: first. second was skipped: The recording has no EOG.",
        "Warning: The recording looks like a heartbeat.",
        "Mean confidence 60% Epochs to review 1 (25.0%)",
        "Mains hum with no EEG 2 50.0% &lt;i&gt;new 1 25.0% Noise, not EEG 1 25.0% Unscored 1 25.0%",
    ):
        assert present in text
    assert "Jane" not in text
    assert "No fault found" not in text
    unwarned = text_of(sleepzoo.report("Jane Roe.edf", replace(hypnogram, provenance={}), "a.html"))
    assert "No fault found 1 25.0%" in unwarned


@pytest.mark.parametrize(("slope", "words"), [(0, "Noise, not EEG 130 100.0%"), (0.75, "Warning: ")])
def test_noise_is_never_called_free_of_faults(tmp_path, slope, words):
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal(130 * 3000))
    noise = np.fft.irfft(spectrum / np.maximum(np.fft.rfftfreq(130 * 3000, 0.01), 0.5) ** slope)
    write_edf(tmp_path / "a.edf", [channel("C4-M1", 20 * noise / noise.std())])
    cli("stage", "a.edf", "--report")
    cli("report", "a.edf", write_scoring(tmp_path / "scorer.csv", cycling_stages(130)))
    for page in ("a.sleepzoo.html", "a.report.html"):
        assert words in text_of(tmp_path / page)
        assert not re.search("No fault found [1-9]", text_of(tmp_path / page))


def test_hours_of_wake_get_a_hint_unless_the_lights_are_given(tmp_path):
    write_edf(tmp_path / "a.edf", [channel("C4-M1", np.tile(eeg(26), 10))])
    hypnogram = sleepzoo.Hypnogram(["W"] * 250 + ["N2"] * 10)
    assert "hours of wake at its ends" in text_of(sleepzoo.report("a.edf", hypnogram, "a.html"))
    assert "hours of wake" not in text_of(sleepzoo.report("a.edf", hypnogram, "a.html", lights_off=7000))


def test_the_figure_puts_each_thing_at_its_time(tmp_path):
    seconds = np.arange(3000) / 100
    rhythms = [60 * np.sin(2 * np.pi * hertz * seconds) for hertz in (5, 13)]
    samples = np.concatenate([*rhythms, 0 * seconds]) + np.append(eeg(2) / 4, 0 * seconds)
    write_edf(tmp_path / "a.edf", [channel("C4-M1", samples)])
    probabilities = np.array([[0.75, 0.25, 0, 0, 0], [0, 0, 0, 0, 1], [np.nan] * 5])
    picture = sleepzoo.report("a.edf", sleepzoo.Hypnogram(["W", "REM", "?"], probabilities), "a.png")
    assert not (tmp_path / "a.html").exists()
    pixels = np.asarray(Image.open(picture)).astype(int)
    first, second, third = (pixels[:, column] for column in (400, 900, 1400))

    def rows(column, colour):
        return np.flatnonzero((column == ImageColor.getrgb(colour)).all(1))

    assert len(rows(first, STAGE_COLOURS[0])) / len(rows(first, STAGE_COLOURS[1])) == pytest.approx(3, abs=0.2)
    assert len(rows(first, STAGE_COLOURS[4])) == len(rows(first, PALE)) == 0
    # The last epoch is grey in all three panels, which shows where they are.
    grey = rows(third, PALE)
    hypnogram, stack, power = np.split(grey, np.flatnonzero(np.diff(grey) > 20) + 1)
    assert np.isin(stack, rows(second, STAGE_COLOURS[4])).all()
    assert np.mean(np.intersect1d(hypnogram, rows(second, STAGE_COLOURS[4])) - hypnogram[0]) / len(
        hypnogram
    ) == pytest.approx(0.3, abs=0.05)
    for column, hertz in ((first, 5), (second, 13)):
        brightness = column[power[::-1], 0]
        assert 25 * np.median(np.flatnonzero(brightness == brightness.max())) / len(power) == pytest.approx(
            hertz, abs=1
        )


def test_staging_with_a_report_reads_the_signal_once(tmp_path, monkeypatch):
    write_night(tmp_path / "a.edf", 30)
    reads, read = [], loading.read_lead
    monkeypatch.setattr(loading, "read_lead", lambda *given, **named: reads.append(1) or read(*given, **named))
    cli("stage", "a.edf", "--report")
    assert (len(reads), (tmp_path / "a.sleepzoo.png").exists()) == (1, True)


def test_a_report_does_not_pay_for_slow_imports(tmp_path):
    write_night(tmp_path / "a.edf", 2)
    script = (
        "import sys, sleepzoo; sleepzoo.report('a.edf', 'a.hypnogram.csv', 'a.html');"
        "print({'matplotlib', 'scipy', 'mne'} & set(sys.modules))"
    )
    assert run([sys.executable, "-c", script]).stdout.strip() == "set()"


def test_a_report_keeps_a_users_files_and_survives_lights_that_cannot_be_placed(tmp_path):
    write_edf(tmp_path / "a.edf", [channel("C4-M1", eeg(4))], date="01.01.85", time="00.00.00")
    write_scoring(tmp_path / "a.csv", [0, 1, 2, 2])
    for name in ("a.report.html", "a.report.png"):
        (tmp_path / name).write_text("mine")
    assert "no start time" in cli("report", "a.edf", "a.csv", "--lights-off", "23:00").stderr
    assert [path.read_text() for path in tmp_path.glob("*.kept-*")] == ["mine", "mine"]
    assert "Time in bed 2 min" in text_of(tmp_path / "a.report.html")


def test_the_least_confident_stretch_is_found():
    probabilities = np.tile(np.eye(5)[2], (60, 1))
    probabilities[30:40] = [0, 0.45, 0.55, 0, 0]
    hypnogram = sleepzoo.Hypnogram(["N2"] * 60, probabilities)
    assert least_confident(hypnogram) == [(30, 39, pytest.approx(0.55), ["N2", "N1"])]
    assert least_confident(hypnogram.with_stages(slice(30, 40), "N2")) == []


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("seqsleepnet", {"frames": (29,)}),
        ("xsleepnet2", {"frames": (29,)}),
        ("sam", {"epochs": (59,)}),
        ("hybridatt", {"channels": (1,), "epochs": (39,)}),
        ("salientsleepnet", {"samples": (1, 3000)}),
    ],
)
def test_each_paper_explains_itself(tmp_path, name, shapes):
    signal = eeg(36)
    signal[6000:9000] = 0
    write_edf(tmp_path / "a.edf", [channel("C4-M1", signal)])
    cli("stage", "a.edf", "-m", name, "--explain", "-o", "a.csv")
    arrays = dict(np.load(tmp_path / "a.explain.npz"))
    assert {kind: each.shape for kind, each in arrays.items()} == {kind: (36, *shape) for kind, shape in shapes.items()}
    for kind, each in arrays.items():
        assert np.flatnonzero(np.isnan(each).reshape(36, -1).any(1)).tolist() == [2]
        if kind != "samples":
            np.testing.assert_allclose(np.delete(each, 2, 0).sum(1), 1, atol=1e-4)
    if "epochs" in arrays:
        assert not arrays["epochs"][0, : shapes["epochs"][0] // 2].any()
    assert (tmp_path / "a.explain.png").read_bytes().startswith(b"\x89PNG")


def test_the_default_model_explains_itself_by_frames(tmp_path):
    write_night(tmp_path / "a.edf", 24)
    cli("stage", "a.edf", "--explain", "-o", "a.csv")
    arrays = dict(np.load(tmp_path / "a.explain.npz"))
    assert list(arrays) == ["frames"]
    np.testing.assert_allclose(arrays["frames"].sum(1), np.ones(24), atol=1e-4)


def test_a_model_with_nothing_to_show_says_so(tiny):
    with pytest.raises(sleepzoo.SleepzooError, match="offers no explanation"):
        sleepzoo.explain(eeg(8), tiny, rate=100, unit="uV")
