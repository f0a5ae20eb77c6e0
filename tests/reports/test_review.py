"""What the review page holds. test_review_browser.py tests what it does."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pytest

import sleepzoo
from sleepzoo.domain.recording import Recording, Signal
from sleepzoo.reports.traces import packed_second
from support import ROOT, channel, cli, eeg, write_edf, write_night


def contents(page):
    """Read the night's data, and each channel's samples."""
    text = Path(page).read_text("utf-8")
    night, samples = json.loads(re.search(r'id="night-data">(.*?)</script>', text)[1]), {}
    for each, packed in zip(night["channels"], re.findall(r'class="signal">(.*?)</script>', text), strict=True):
        seconds = np.frombuffer(base64.b64decode(packed), packed_second(each["rate"]))
        samples[each["name"]] = (seconds["middle"][:, None] + seconds["step"][:, None] * seconds["levels"]).ravel()
    return night, samples


def reviewed(tmp_path, channels, **options):
    epochs = round(len(channels[0]["samples"]) / channels[0]["rate"] / 30)
    recording = write_edf(tmp_path / "a.edf", channels)
    return contents(sleepzoo.review(recording, sleepzoo.Hypnogram(["W"] * epochs), "a.html", **options))


def wave(hertz, amplitude, rate=100):
    return amplitude * np.sin(2 * np.pi * hertz * np.arange(120 * rate) / rate)


def test_with_no_hypnogram_it_stages_on_the_references_epochs(tmp_path):
    write_edf(tmp_path / "a.edf", [channel(label, eeg(31, seed=at)) for at, label in enumerate(["C4-M1", "x", "y"])])
    sleepzoo.write_hypnogram(sleepzoo.Hypnogram(["N2"] * 30, onset=10), "scorer.csv")
    result = cli("review", "a.edf", "--reference", "scorer.csv", "--eog", "x", "--eog", "y")
    assert "health data" in result.stdout
    assert "not used" not in result.stderr
    cli("stage", "a.edf", "--reference", "scorer.csv", "-o", "staged.csv")
    night, samples = contents("a.review.html")
    assert night["stages"] == sleepzoo.read_hypnogram("staged.csv").codes.tolist()
    assert (night["reference"], night["firstEpochSeconds"]) == ([2] * 30, 23 * 3600 + 10)
    assert list(samples) == ["x", "y", "C4-M1"]


@pytest.mark.filterwarnings("ignore:The recording is too short for seqsleepnet")
def test_a_model_reads_the_named_eog_that_it_has_room_for(tmp_path, pulled):
    write_edf(tmp_path / "a.edf", [channel(label, eeg(24, seed=at)) for at, label in enumerate(["C4-M1", "x", "y"])])
    for name, staged_on in {"seqsleepnet-mass-eeg-eog": ["x"], "robustsleepnet": ["x", "y"]}.items():
        night, _ = contents(sleepzoo.review("a.edf", model=pulled(name), eog=["x", "y"]))
        expected = sleepzoo.stage("a.edf", pulled(name), eog=staged_on).probabilities
        np.testing.assert_allclose(night["probabilities"], expected, atol=1e-3)


def test_the_montage_is_the_one_a_scorer_expects(tmp_path):
    labels = ["Chin1-Chin2", "O1-M2", "O2-M1", "ECG", "C3-M2", "C4-M1", "F3-M2", "F4-M1", "E2-M1", "E1-M2", "Leg EMG"]
    channels = [channel(label, eeg(4, seed=at) * (label != "F4-M1")) for at, label in enumerate(labels)]
    assert list(reviewed(tmp_path, channels)[1]) == ["E1-M2", "E2-M1", "F3-M2", "C4-M1", "O2-M1", "Chin1-Chin2"]
    named = reviewed(tmp_path, channels, eeg=["O1-M2", "C3-M2"], eog="E2-M1")[1]
    assert list(named) == ["E2-M1", "O1-M2", "C3-M2", "Chin1-Chin2"]


def test_the_staged_channel_is_shown(tmp_path):
    write_edf(tmp_path / "a.edf", [channel(label, eeg(30, seed=at)) for at, label in enumerate(["C4-M1", "C3-M2"])])
    page = sleepzoo.review("a.edf", sleepzoo.stage("a.edf", eeg="C3-M2"), "a.html")
    assert list(contents(page)[1]) == ["C3-M2"]


def test_a_chin_that_is_only_an_envelope_is_shown(tmp_path):
    tone = np.repeat([3.0, 3, 3, 1], 30)
    _, samples = reviewed(tmp_path, [channel("EEG Fpz-Cz", eeg(4)), channel("EMG submental", tone, rate=1)])
    assert np.corrcoef(samples["EMG submental"], tone)[0, 1] > 0.99


def test_traces_are_microvolts_with_the_aasms_filters(tmp_path, monkeypatch):
    monkeypatch.setattr("sleepzoo.reports.traces.BLOCK_SECONDS", 53)
    brain, chin = wave(2, 40) + wave(13, 10), wave(25, 5, 128)
    channels = [
        channel("C4-M1", (wave(2, 40, 256) + wave(13, 10, 256) + wave(50, 30, 256) + 300) / 1000, 256, "mV"),
        channel("Chin", wave(25, 5, 256) + wave(50, 30, 256) + wave(1, 50, 256), 256),
    ]
    night, samples = reviewed(tmp_path, channels)
    assert [each["calibrated"] for each in night["channels"]] == [True, True]
    np.testing.assert_allclose(samples["C4-M1"][1000:-1000], brain[1000:-1000], atol=0.5)
    np.testing.assert_allclose(samples["Chin"][1000:-1000], chin[1000:-1000], atol=0.3)


@pytest.mark.parametrize(("stated", "given", "known"), [("", None, False), ("V", None, False), ("V", "uV", True)])
def test_there_is_a_scale_only_where_the_unit_is_known(tmp_path, stated, given, known):
    night, samples = reviewed(tmp_path, [channel("C4-M1", 3 * eeg(4), unit=stated)], unit=given)
    assert night["channels"][0]["calibrated"] == known
    expected = np.median(np.ptp(3 * eeg(4).reshape(-1, 100), axis=1)) if known else 70
    assert np.median(np.ptp(samples["C4-M1"].reshape(-1, 100), axis=1)) == pytest.approx(expected, rel=0.15)


def test_lost_seconds_are_shown_as_recorded_and_not_repaired(tmp_path):
    signal = eeg(4)
    signal[4000:5000] = 0
    night, samples = reviewed(tmp_path, [channel("C4-M1", signal)])
    assert np.abs(samples["C4-M1"][4300:4700]).max() < 1
    assert night["faults"] == ["", "A flat stretch", "", ""]


def test_the_page_holds_no_name_and_no_date(tmp_path):
    write_edf(tmp_path / "Jane_Roe.edf", [channel("C4-M1", eeg(4))], patient="MCH-0234567 F 02-MAY-1951 Jane_Roe")
    cli("stage", "Jane_Roe.edf", "-o", "Jane_Roe.json")
    cli("review", "Jane_Roe.edf", "Jane_Roe.json")
    text = (tmp_path / "Jane_Roe.review.html").read_text("utf-8")
    for absent in ("Jane_Roe", "MCH-0234567", "MAY-1951", "2020-01", "20.01.20", str(tmp_path)):
        assert absent not in text
    assert "Health data" in text


def test_eight_hours_of_three_channels_fit_in_25_megabytes(tmp_path):
    """Every second takes the same room whatever it holds, so two short pages give the size of a long one."""
    sizes = []
    for epochs in (30, 50):
        signal = eeg(epochs, 256)
        write_edf(tmp_path / "a.edf", [channel(label, signal, 256) for label in ("C4-M1", "E1-M2", "Chin")])
        sizes.append(sleepzoo.review("a.edf", sleepzoo.stage("a.edf"), "a.html").stat().st_size)
    assert 5e6 < sizes[0] + (sizes[1] - sizes[0]) * 930 / 20 < 25e6


def test_a_page_too_large_to_open_is_refused_before_anything_is_read():
    seconds = 10 * 86_400
    signals = [Signal(label, 200, "uV", 200 * seconds, read=None) for label in ("C4-M1", "E1-M2", "Chin")]
    with pytest.raises(sleepzoo.SleepzooError, match=r"240 hours of 3 channels .* the limit is 250"):
        sleepzoo.review(Recording("long.edf", tuple(signals), seconds))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("-o page.pdf", "must end in .html"),
        ("page.html", "use -o"),
        ("a.hypnogram.csv -m sam", "either a hypnogram to review or a model"),
        ("--port 8000", "'--port' is for a study's folder, and a.edf is not a folder"),
        ("--emg Chin", "no channel 'Chin'"),
        ("short.txt", "same night"),
        ("a.hypnogram.csv --lights-off 23:30", "No epoch lies between"),
    ],
)
def test_a_mistake_gets_one_message_and_no_page(tmp_path, line, words):
    write_night(tmp_path / "a.edf", 4)
    (tmp_path / "short.txt").write_text("W\nN1\n")
    assert words in cli("review", "a.edf", *line.split(), fails=True).stderr
    assert not list(tmp_path.glob("*.html"))


def test_a_users_page_of_that_name_is_kept(tmp_path):
    write_night(tmp_path / "a.edf", 2)
    (tmp_path / "a.review.html").write_text("mine")
    for _ in range(2):
        cli("review", "a.edf", "a.hypnogram.csv")
    assert [path.read_text() for path in tmp_path.glob("*.kept-*")] == ["mine"]


@pytest.mark.filterwarnings("ignore:.* latency is .* rests on")
def test_the_notebook_tutorial_runs_as_written(tmp_path):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("yasa")
    from matplotlib import pyplot

    write_night(tmp_path / "night.edf", 60)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "notebook.md").read_text("utf-8"), re.S):
        exec(code, names)
        if "sleepzoo.review(" in code:
            # What the person does in the browser.
            assert contents("night.review.html")[0]["stages"] == names["staged"].codes.tolist()
            sleepzoo.write_hypnogram(names["staged"].with_stages(40, "?"), "night.reviewed.csv")
    pyplot.close("all")
    corrected = sleepzoo.read_hypnogram("night.corrected.csv")
    assert (corrected[40], corrected[10:13].stages, corrected.review.count("")) == ("?", ("N1",) * 3, 56)
    table = pandas.read_csv("statistics.csv", index_col=0)
    assert table.loc["corrected", "unscored_min"] - table.loc["model", "unscored_min"] == 0.5
    assert set(names["spindles"].summary()["Stage"]) == {2}
