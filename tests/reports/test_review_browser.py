"""The review page, used in real Chromium."""

import os
import re
from dataclasses import replace
from io import BytesIO

import numpy as np
import pytest
from chromium import chromium, find_chromium
from PIL import Image

import sleepzoo
from sleepzoo.domain.hypnogram import doubtful, labels_of, model_labelled
from sleepzoo.domain.statistics import time_in_bed
from sleepzoo.reports.summary import TITLES, shown
from support import channel, cli, cycling_stages, eeg, write_edf

pytestmark = pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")

EPOCHS, DOUBTFUL, UNSCORED = 40, [3, 4, 21], 30


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright")
    if find_chromium() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on PATH")
    with chromium() as started:
        yield started


@pytest.fixture
def open_page(browser):
    """Opens a file in a new tab of one browser profile. No tab may raise an error or ask for anything else."""
    problems, opened = [], set()
    with browser.new_context(viewport={"width": 1280, "height": 680}) as context:
        context.on("weberror", lambda error: problems.append(error.error))
        context.on("console", lambda message: message.type == "error" and problems.append(message.text))
        context.on("request", lambda request: request.url in opened or problems.append(request.url))

        def open_page(path, before=None):
            page = context.new_page()
            if before:
                page.add_init_script(before)
            opened.add(path.absolute().as_uri())
            page.goto(path.absolute().as_uri())
            return page

        yield open_page
    assert problems == []


@pytest.fixture
def staged(tmp_path):
    """Writes a.edf, and gives a model's scoring of it: six epochs each of W, N1, N2, N3, REM, W, then N1."""
    write_edf(tmp_path / "a.edf", [channel("C4-M1", eeg(EPOCHS)), channel("E1-M2", eeg(EPOCHS, seed=1))])
    codes = cycling_stages(EPOCHS)
    probabilities = 0.02 + 0.9 * np.eye(5)[codes]
    probabilities[DOUBTFUL] = 0.1 + 0.5 * np.eye(5)[codes[DOUBTFUL]]
    codes[UNSCORED], probabilities[UNSCORED] = -1, np.nan
    return sleepzoo.Hypnogram(labels_of(codes), probabilities, provenance={"models": [{"name": "a-model"}]})


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def epochs_after(page, keys):
    return [press(page, key) or int(page.input_value("#epoch")) for key in keys.split()]


def saved(page):
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(download.value.suggested_filename)
    return sleepzoo.read_hypnogram(download.value.suggested_filename)


def edits_in(hypnogram):
    return {epoch: (hypnogram[epoch], mark) for epoch, mark in enumerate(hypnogram.review or ()) if mark}


def assert_statistics_are_pythons(page, hypnogram, *lights):
    expected = sleepzoo.sleep_statistics(hypnogram, *lights)
    assert [page.inner_text(f"#{name}") for name in TITLES] == [shown(name, expected[name]) for name in TITLES]
    for name in (*sleepzoo.STAGES, "unscored"):
        assert page.inner_text(f"#{name}_min").startswith(shown("_min", expected[f"{name}_min"]))


def test_a_night_is_corrected_closed_reopened_saved_and_read_back(open_page, staged):
    lights = {"lights_off": "23:01", "lights_on": 1110}
    path = sleepzoo.review("a.edf", staged, "a b.review.html", **lights)
    page = open_page(path)
    assert_statistics_are_pythons(page, staged, 60, 1110)
    assert (page.inner_text("#doubtful"), page.inner_text("#unscored")) == ("3", "1")
    press(page, "n r Enter u 2 x w z")
    assert (page.inner_text("#doubtful"), page.inner_text("#unscored")) == ("1", "0")
    assert "not yet saved" in page.inner_text("#saved")
    page.reload()
    page.close()

    page = open_page(path)
    assert (page.input_value("#epoch"), page.inner_text("#clock")) == ("32", "23:16:00")
    corrected = saved(page)
    assert edits_in(corrected) == {
        3: ("REM", "changed"),
        4: ("W", "confirmed"),
        30: ("N2", "changed"),
        31: ("?", "changed"),
    }
    assert corrected.stages == staged.with_stages([3, 30, 31], ["REM", "N2", "?"]).stages
    np.testing.assert_allclose(corrected.probabilities, staged.probabilities, atol=1e-6)
    assert np.flatnonzero(~model_labelled(corrected)).tolist() == [3, 4, 30, 31]
    assert np.flatnonzero(doubtful(corrected)).tolist() == [21]
    assert_statistics_are_pythons(page, corrected, 60, 1110)
    assert page.inner_text("#saved") == "All edits saved"

    # Undo reaches back past the closing and the saving.
    assert epochs_after(page, "z Control+z z z Shift+Z") == [31, 30, 4, 3, 3]
    assert edits_in(saved(page)) == {3: ("REM", "changed")}
    assert os.path.exists("a b.reviewed.csv")


def test_the_other_commands_read_the_saved_file(open_page, staged, request):
    page = open_page(sleepzoo.review("a.edf", staged, "a.review.html"))
    press(page, "n 2 c")
    corrected = saved(page)
    cli("convert", "a.reviewed.csv", "-o", "converted.json")
    assert edits_in(sleepzoo.read_hypnogram("converted.json")) == {3: ("N2", "changed"), 4: ("W", "confirmed")}
    page_text = sleepzoo.report("a.edf", "a.reviewed.csv", "report.html").read_text("utf-8")
    assert "37 model-labelled, 1 confirmed and 1 changed by a person" in page_text
    assert np.sum(sleepzoo.evaluate("a.edf")["confusion"], 1).tolist() == [10, 10, 7, 6, 6]

    second_sitting = open_page(sleepzoo.review("a.edf", "a.reviewed.csv", "again.html"))
    assert (second_sitting.inner_text("#doubtful"), second_sitting.inner_text("#changed")) == ("1", "1 of 40")
    press(second_sitting, "Shift+N Shift+N")
    assert edits_in(saved(second_sitting)) == edits_in(corrected)

    pytest.importorskip("torch")
    adapted = sleepzoo.personalize(request.getfixturevalue("tiny"), "a.edf", "a.reviewed.csv", "mine", steps=2)
    assert len(sleepzoo.stage("a.edf", adapted)) == EPOCHS


def test_a_models_stages_with_no_probabilities_stay_model_labelled(open_page, staged):
    page = open_page(sleepzoo.review("a.edf", replace(staged, probabilities=None), "a.html"))
    press(page, "c")
    assert np.flatnonzero(~model_labelled(saved(page))).tolist() == [0, UNSCORED]


def test_edits_never_show_in_another_nights_page(open_page, staged, tmp_path):
    """The other night has the same stages, start, labels and file names, and differs in one second of EEG."""
    press(open_page(sleepzoo.review("a.edf", staged, "a.html")), "3 3")
    assert open_page(sleepzoo.review("a.edf", staged, "moved.html", eog="C4-M1")).inner_text("#changed") == "2 of 40"
    rescored = staged.with_stages(39, "W", by_person=False)
    assert open_page(sleepzoo.review("a.edf", rescored, "a.html")).inner_text("#changed") == "0 of 40"
    other = eeg(EPOCHS)
    other[60_000:60_100] *= -1
    write_edf(tmp_path / "a.edf", [channel("C4-M1", other), channel("E1-M2", eeg(EPOCHS, seed=1))])
    page = open_page(sleepzoo.review("a.edf", staged, "a.html"))
    assert (page.input_value("#epoch"), edits_in(saved(page))) == ("0", {})


def test_two_tabs_of_one_night_lose_no_edit_and_both_can_be_discarded(open_page, staged):
    path = sleepzoo.review("a.edf", staged, "a.html")
    first, second = open_page(path), open_page(path)
    press(first, "3")
    second.wait_for_selector("#changed:text-is('1 of 40')")
    press(second, "End r")
    first.wait_for_selector("#changed:text-is('2 of 40')")
    assert edits_in(saved(first)) == {0: ("N3", "changed"), 39: ("REM", "changed")}
    first.on("dialog", lambda dialog: dialog.accept())
    press(first, "h")
    first.click("#discard")
    first.reload()
    assert first.inner_text("#changed") == "0 of 40"


def test_a_browser_that_keeps_nothing_says_so_and_still_saves(open_page, staged):
    path = sleepzoo.review("a.edf", staged, "a.html")
    assert not open_page(path).is_visible("#no-storage")
    page = open_page(path, before="Storage.prototype.setItem = () => { throw new DOMException('full') }")
    assert page.is_visible("#no-storage")
    press(page, "1 2")
    assert edits_in(saved(page)) == {0: ("N1", "changed"), 1: ("N2", "changed")}


def test_keys_and_clicks_move_through_the_night(open_page, staged):
    page = open_page(sleepzoo.review("a.edf", staged, "a.html"))
    assert epochs_after(page, "ArrowLeft ArrowRight Shift+ArrowRight End ArrowRight Home") == [0, 1, 11, 39, 39, 0]
    assert epochs_after(page, "n n n n Shift+N") == [3, 4, 21, 3, 21]
    box, left = page.locator("#overview").bounding_box(), page.evaluate("OVERVIEW.left")
    page.mouse.click(box["x"] + left + (box["width"] - left) * 25.3 / EPOCHS, box["y"] + box["height"] * 0.8)
    assert page.inner_text("#verdict") == "REM · model-labelled"
    page.click("#next")
    # Enter confirms, and does not press the last button again.
    assert (epochs_after(page, "Enter"), page.inner_text("#confirmed")) == ([27], "1 of 40")
    page.fill("#epoch", "")
    press(page, "1 2 Enter")
    assert (page.input_value("#epoch"), page.inner_text("#changed")) == ("12", "0 of 40")
    page.select_option("#advance", "queue")
    assert epochs_after(page, "c c c c") == [21, 3, 4, 4]
    assert "No doubtful epoch is left" in page.inner_text("#message")
    page.select_option("#threshold", "0.95")
    assert page.inner_text("#doubtful") == "34"
    assert page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]") == [1280, 680]


def test_a_held_key_or_a_browsers_shortcut_scores_nothing_unseen(open_page, staged):
    page = open_page(sleepzoo.review("a.edf", staged, "a.html"))
    for _ in range(4):
        page.keyboard.down("2")
    page.keyboard.up("2")
    press(page, "Control+3 Alt+1 4")
    assert edits_in(saved(page)) == {0: ("N2", "changed")}


def test_it_steps_through_the_disagreements(open_page, staged):
    reference = sleepzoo.Hypnogram(staged.with_stages([8, 15, 16, UNSCORED], ["N2", "N3", "?", "W"]).stages)
    page = open_page(sleepzoo.review("a.edf", staged, "a.html", reference=reference))
    assert (page.inner_text("#disagreeing"), epochs_after(page, "d d d")) == ("2", [8, 15, 8])
    assert page.inner_text("#verdict") == "N1 · model-labelled · reference N2"
    press(page, "2 d c")
    scores = saved(page).agreement(reference)
    assert [page.inner_text(f"#{name}") for name in ("disagreeing", "accuracy", "kappa")] == [
        "0",
        f"{scores['accuracy']:.0%}",
        f"{scores['kappa']:.2f}",
    ]


def test_the_statistics_are_pythons_for_any_scoring(open_page, staged):
    page, random, cases = open_page(sleepzoo.review("a.edf", staged, "a.html")), np.random.default_rng(0), []
    for _ in range(400):
        codes = random.choice(random.integers(-1, 5, 4), random.integers(1, 20))
        first = int(random.integers(len(codes)))
        ends = [end if random.random() < 0.4 else None for end in (first, int(random.integers(first, len(codes))) + 1)]
        hypnogram, lights = sleepzoo.Hypnogram(labels_of(codes)), [end and 30 * end for end in ends]
        try:
            time_in_bed(hypnogram, *lights)
        except sleepzoo.SleepzooError:
            continue
        cases.append((codes.tolist(), ends, sleepzoo.sleep_statistics(hypnogram, *lights)))
    assert len(cases) > 300
    computed = page.evaluate("cases => cases.map(([stages, lights]) => sleepStatistics(stages, lights))", cases)
    assert computed == [pytest.approx(expected) for *_, expected in cases]


def test_a_wave_is_drawn_at_its_time_and_its_height_against_the_75_microvolt_mark(open_page, tmp_path):
    """A burst of 75 µV from peak to peak, in the tenth second of epoch 1, with its first half wave negative."""
    seconds = np.arange(9000) / 100
    burst = np.where((seconds >= 39) & (seconds < 40), -37.5 * np.sin(2 * np.pi * 5 * seconds), 0)
    write_edf(tmp_path / "a.edf", [channel("C4-M1", burst)])
    page = open_page(sleepzoo.review("a.edf", sleepzoo.Hypnogram(["W"] * 3), "a.html", unit="uV"))

    def drawing():
        """The rows of the dashed lines, and the seconds and rows of the trace where it leaves its baseline."""
        pixels = np.asarray(Image.open(BytesIO(page.locator("#traces").screenshot())).convert("RGB")).astype(int)
        first, last, middle = page.evaluate("(({x, baseline}) => [x(0), x(30), baseline(0)])(traceLayout())")
        inside = pixels[: int(2 * middle) - 10, int(first) + 3 : int(last) - 3]
        dashes = np.flatnonzero((inside[..., 0] - inside[..., 2] > 40).mean(1) > 0.3)
        rows, columns = np.nonzero(inside.max(2) < 150)
        away = np.abs(rows - middle) > 10
        return dashes, 30 * (columns[away] + 3) / (last - first), rows[away] - middle

    assert len(drawing()[1]) == 0
    press(page, "ArrowRight")
    dashes, times, heights = drawing()
    assert (times.min(), times.max()) == pytest.approx((9, 10), abs=0.1)
    assert np.ptp(heights) == pytest.approx(np.ptp(dashes), rel=0.1)
    assert heights[times.argmin()] < 0
    press(page, "ArrowUp ArrowUp")
    page.uncheck("#negative-up")
    larger_dashes, times, larger = drawing()
    assert [np.ptp(larger), np.ptp(larger_dashes)] == pytest.approx([2 * np.ptp(heights)] * 2, rel=0.1)
    assert larger[times.argmin()] > 0

    box, per_second = page.locator("#traces").bounding_box(), page.evaluate("traceLayout().perSecond")
    page.mouse.move(500, box["y"] + larger_dashes[0])
    page.mouse.down()
    page.mouse.move(500 + 2 * per_second, box["y"] + larger_dashes[-1])
    assert re.fullmatch(r"(1.9\d|2.0\d) s \(0.5 Hz\), 7[4-6] µV", page.inner_text("#message"))


def test_text_from_the_files_stays_text(open_page, staged, tmp_path):
    label, note = "</script><b>x", '=1+1,"<b>y</b>" $night'
    write_edf(tmp_path / "a.edf", [channel(label, eeg(EPOCHS))])
    provenance = {"models": [{"name": "<b>model</b>"}], "warnings": ["</script><!-- <script> <b>z</b>"]}
    hypnogram = replace(staged, quality=[note] * EPOCHS, provenance=provenance)
    page = open_page(sleepzoo.review("a.edf", hypnogram, "a.html", eeg=label))
    assert page.text_content("#channels").startswith(label)
    assert "</script><!-- <script> <b>z</b>" in page.inner_text("#notices")
    page.click("#hide-warnings")
    assert not page.is_visible("#notices")
    assert '"<b>y</b>" $night' in page.inner_text("#verdict")
    assert saved(page).quality[0].endswith(note)
    assert "\n0,0,30,W," in (text := (tmp_path / "a.reviewed.csv").read_text("utf-8"))
    assert ',"=1' not in text
