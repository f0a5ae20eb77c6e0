"""The offline review page, used in real Chromium."""

import json
import os
import re
from dataclasses import replace
from io import BytesIO
from itertools import groupby

import numpy as np
import pytest
from PIL import Image

import sleepzoo
from sleepzoo.domain.hypnogram import doubtful, labels_of, model_labelled
from sleepzoo.domain.lights import Lights
from sleepzoo.domain.statistics import statistics_of
from support import channel, cli, cycling_stages, eeg, write_edf
from support.browser import (
    assert_statistics_match_python,
    chromium_or_skip,
    edits_in,
    epochs_after,
    press,
    watched_profile,
)

EPOCHS, DOUBTFUL, UNSCORED = 40, [3, 4, 21], 30


@pytest.fixture(scope="module")
def browser():
    with chromium_or_skip() as started:
        yield started


@pytest.fixture
def open_page(browser):
    """Open a file in a new tab of one browser profile."""
    opened = set()
    with watched_profile(browser, opened.__contains__) as context:

        def open_page(path, before=None):
            page = context.new_page()
            if before:
                page.add_init_script(before)
            opened.add(path.absolute().as_uri())
            page.goto(path.absolute().as_uri())
            return page

        yield open_page


@pytest.fixture
def staged(tmp_path):
    """Write a.edf, and return a model's scoring of it: six epochs each of W, N1, N2, N3, REM, W, then N1."""
    write_edf(tmp_path / "a.edf", [channel("C4-M1", eeg(EPOCHS)), channel("E1-M2", eeg(EPOCHS, seed=1))])
    codes = cycling_stages(EPOCHS)
    probabilities = 0.02 + 0.9 * np.eye(5)[codes]
    probabilities[DOUBTFUL] = 0.1 + 0.5 * np.eye(5)[codes[DOUBTFUL]]
    codes[UNSCORED], probabilities[UNSCORED] = -1, np.nan
    return sleepzoo.Hypnogram(labels_of(codes), probabilities, provenance={"models": [{"name": "a-model"}]})


def saved(page):
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(download.value.suggested_filename)
    return sleepzoo.read_hypnogram(download.value.suggested_filename)


def test_a_night_is_corrected_closed_reopened_saved_and_read_back(open_page, staged):
    lights = {"lights_off": "23:01", "lights_on": 1110}
    path = sleepzoo.review("a.edf", staged, "a b.review.html", **lights)
    page = open_page(path)
    assert_statistics_match_python(page, staged, 60, 1110)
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
    assert_statistics_match_python(page, corrected, 60, 1110)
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
    with pytest.warns(sleepzoo.SleepzooWarning, match="model-labelled"):
        assert np.sum(sleepzoo.evaluate("a.edf")["confusion"], 1).tolist() == [10, 10, 7, 6, 6]

    later = open_page(sleepzoo.review("a.edf", "a.reviewed.csv", "again.html"))
    assert (later.inner_text("#doubtful"), later.inner_text("#changed")) == ("1", "1 of 40")
    press(later, "Shift+N Shift+N")
    assert edits_in(saved(later)) == edits_in(corrected)

    pytest.importorskip("torch")
    tiny = request.getfixturevalue("tiny")
    with pytest.warns(sleepzoo.SleepzooWarning, match="On the 2 that a person has checked"):
        adapted = sleepzoo.personalize(tiny, "a.edf", "a.reviewed.csv", "mine", steps=2)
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


@pytest.mark.parametrize("keys", ["n", "n c", "n 2", "n c c"])
def test_the_next_doubtful_key_visits_every_one_once_and_a_doubtful_latency_first(open_page, staged, keys):
    """The first epoch is doubtful, some are neighbours, and a single REM epoch decides the REM latency."""
    codes, unsure = np.array([0] * 4 + [2] * 10 + [4] + [2] * 15 + [4] * 10), [0, 1, 2, 9, 10, 14, 20, 21, 22, 39]
    probabilities = 0.02 + 0.9 * np.eye(5)[codes]
    probabilities[unsure] = 0.1 + 0.5 * np.eye(5)[codes[unsure]]
    page = open_page(sleepzoo.review("a.edf", sleepzoo.Hypnogram(labels_of(codes), probabilities), "a.html"))
    assert page.inner_text("#notices").count("REM latency is 5 min") == 1
    visited = []
    while len(set(visited) & set(unsure)) < len(unsure):
        visited += epochs_after(page, keys)[: max(len(keys.split()) - 1, 1)]
        assert len(visited) < 20
    # Someone who scores on from an epoch continues from there, and comes round to the night's start later.
    rest = [20, 21, 22, 39, 0, 1, 2, 9, 10] if keys == "n c c" else [0, 1, 2, 9, 10, 20, 21, 22, 39]
    assert [epoch for epoch, _ in groupby(visited) if epoch in unsure][:10] == [14, *rest]
    assert ("REM latency" in page.text_content("#notices")) == (keys == "n")


def test_a_range_is_scored_confirmed_cancelled_and_undone_as_one_edit(open_page, staged):
    page = open_page(sleepzoo.review("a.edf", staged, "a.html"))
    press(page, "Shift+ArrowRight m " + "ArrowLeft " * 6)
    assert page.inner_text("#verdict").startswith("Epochs 4–10 selected")
    assert epochs_after(page, "1") == [11]
    as_n1 = {epoch: ("N1", "changed" if epoch < 6 else "confirmed") for epoch in range(4, 11)}
    assert edits_in(saved(page)) == as_n1

    page.click("#neighbours button:nth-child(7)", modifiers=["Shift"])
    press(page, "Enter m End Escape x")
    others = {11: ("N1", "confirmed"), 12: ("N2", "confirmed"), 39: ("?", "changed")}
    assert edits_in(saved(page)) == as_n1 | others
    press(page, "z z")
    assert edits_in(saved(page)) == as_n1


def test_lights_are_set_saved_read_back_and_removed(open_page, staged):
    page = open_page(sleepzoo.review("a.edf", staged, "a.review.html", lights_off=30, lights_on=1170))
    press(page, "ArrowRight ArrowRight ArrowRight [ Home ]")
    assert "no epoch would lie between" in page.inner_text("#message")
    assert_statistics_match_python(page, staged, 90, 1170)
    press(page, "End Shift+ArrowLeft")
    page.click("#lights-on")
    assert [page.text_content(f"#{light}-at") for light in ("off", "on")] == ["23:01:30", "23:15:00"]
    corrected = saved(page)
    assert sleepzoo.sleep_statistics(corrected) == sleepzoo.sleep_statistics(staged, 90, 900)
    assert_statistics_match_python(page, corrected)

    later = open_page(sleepzoo.review("a.edf", "a.reviewed.csv", "later.html", lights_on=1170))
    assert_statistics_match_python(later, corrected)
    press(later, "End Shift+ArrowLeft ]")
    assert_statistics_match_python(later, staged, 90, 1170)
    assert saved(later).provenance["reviewed_lights"] == [90, None]


@pytest.mark.parametrize("new_edit", ["2", "Enter", "m ArrowRight r", "["])
def test_a_new_edit_of_any_kind_leaves_nothing_to_redo(open_page, staged, new_edit):
    path = sleepzoo.review("a.edf", staged, "a.html")
    page = open_page(path)
    press(page, f"3 3 z z Shift+ArrowRight {new_edit}")
    assert page.is_disabled("#redo")
    page.reload()
    press(page, "Shift+Z")
    assert page.inner_text("#message") == "There is nothing to redo."
    assert saved(page)[:2].stages == ("W", "W")


def test_any_sequence_of_edits_undos_and_redos_matches_a_list_of_snapshots(open_page, staged):
    page = open_page(sleepzoo.review("a.edf", staged, "a.html"))
    steps = np.random.default_rng(0).integers([0, 0, 1, -1], [4, 6, 4, 5], (300, 4)).tolist()
    snapshots, at, expected = [staged], 0, []
    for action, first, count, stage in steps:
        if action < 2:
            at = min(max(at + (-1, 1)[action], 0), len(snapshots) - 1)
        else:
            stages = list(snapshots[at].stages)
            stages[first : first + count] = labels_of(np.full(count, stage))
            touched = sorted({*edits_in(snapshots[at]), *range(first, first + count)})
            edited = staged.with_stages(touched, [stages[epoch] for epoch in touched])
            if edits_in(edited) != edits_in(snapshots[at]):
                snapshots, at = [*snapshots[: at + 1], edited], at + 1
        expected.append([snapshots[at].codes.tolist(), list(snapshots[at].review or [""] * EPOCHS)])
    play = """steps => JSON.stringify(steps.map(([action, first, count, stage]) => {
        if (action < 2) undo(action === 1);
        else { goTo(first); toggleRange(); goTo(first + count - 1); setStage(stage); }
        return [scoring.stages, scoring.marks];
    }))"""
    assert json.loads(page.evaluate(play, steps)) == expected


def test_edits_that_a_page_of_version_0_2_stored_are_still_found(open_page, staged):
    page = open_page(sleepzoo.review("a.edf", staged, "a.html"))
    stored = '{"edits":[[3,4],[4,0]],"undone":[[5,1]],"savedEdits":"[]"}'
    page.evaluate("stored => localStorage.setItem(`${NIGHT.key}-edits`, stored)", stored)
    page.reload()
    press(page, "Shift+Z")
    assert edits_in(saved(page)) == {3: ("REM", "changed"), 4: ("W", "confirmed"), 5: ("N1", "changed")}


def test_the_name_shows_and_the_overview_and_channels_can_be_hidden(open_page, staged):
    page = open_page(sleepzoo.review("a.edf", staged, "José 1.review.html"))
    assert (page.inner_text("h1"), page.title()) == ("José 1", "José 1 · Sleep review")
    height = page.locator("#traces").bounding_box()["height"]
    press(page, "o v")
    page.get_by_label("E1-M2").uncheck()
    assert page.get_by_label("C4-M1").is_disabled()
    page.reload()
    assert page.evaluate("traceLayout().channels.map(({name}) => name)") == ["C4-M1"]
    assert page.locator("#traces").bounding_box()["height"] > height + 150
    assert not page.is_visible("#overview")
    page.click("#show-overview")
    page.click("#show-more")
    assert page.is_visible("#n3_latency_min")
    assert page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]") == [1280, 680]


def test_a_held_key_or_a_browser_shortcut_scores_no_unseen_epoch(open_page, staged):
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


def test_the_statistics_match_python_for_any_scoring(open_page, staged):
    page, random, cases = open_page(sleepzoo.review("a.edf", staged, "a.html")), np.random.default_rng(0), []
    for _ in range(400):
        codes = random.choice(random.integers(-1, 5, 4), random.integers(1, 20))
        codes = codes.repeat(random.integers(1, 8, len(codes)))
        first = int(random.integers(len(codes)))
        ends = [end if random.random() < 0.4 else None for end in (first, int(random.integers(first, len(codes))) + 1)]
        try:
            first, stop = Lights(*(end and 30 * end for end in ends)).epochs(sleepzoo.Hypnogram(labels_of(codes)))
        except sleepzoo.SleepzooError:
            continue
        cases.append((codes.tolist(), ends, statistics_of(codes[first:stop])))
    assert len(cases) > 300
    assert len({expected["persistent_sleep_latency_min"] for *_, expected in cases}) > 10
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
