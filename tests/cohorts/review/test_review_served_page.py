"""Reviewing a study in real Chromium, against the real server."""

import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest

import sleepzoo
from sleepzoo.cohorts.review.server import review_study
from support import command
from support.browser import assert_statistics_match_python, chromium_or_skip, edits_in, press, watched_profile
from support.browser_study import row_of, stage_study, wait_until

# What the model doubts in a simulated night changes with its weights.
pytestmark = pytest.mark.filterwarnings("ignore:.* latency is .* rests on")

UNSCORED = ("?", "changed")


@pytest.fixture(scope="module")
def browser():
    with chromium_or_skip() as started:
        yield started


@pytest.fixture
def open_night(browser):
    """Open a night from the list, in a new tab of one browser profile."""
    with watched_profile(browser, lambda url: url.startswith("http://127.0.0.1:")) as context:

        def open_night(address, name="a"):
            page = context.new_page()
            page.goto(address)
            page.get_by_role("link", name=f"{name}.edf").click()
            page.wait_for_selector("#saved:not(:empty)")
            return page

        yield open_night


@pytest.fixture
def address(tmp_path):
    with review_study(stage_study(tmp_path), port=0, browser=False) as server:
        yield server.address


@contextmanager
def review_command(port):
    with subprocess.Popen(
        command("review", "results", "--port", port, "--no-browser"), stdout=-1, text=True
    ) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.kill()


def on_disk(name="a"):
    path = Path(f"results/{name}.reviewed.csv")
    return edits_in(sleepzoo.read_hypnogram(path)) if path.exists() else {}


def press_and_save(page, keys):
    press(page, keys)
    page.wait_for_selector("#saved:text-matches('All edits saved|saved at once')")


def test_a_night_is_corrected_and_the_file_the_table_and_the_list_follow(open_night, address):
    page = open_night(address)
    assert (page.inner_text("h1"), page.is_visible("#save")) == ("a", False)
    press_and_save(page, "ArrowRight ArrowRight [ m ArrowRight ArrowRight x x z End ]")
    assert on_disk() == dict.fromkeys([2, 3, 4], UNSCORED)
    corrected = sleepzoo.read_hypnogram("results/a.reviewed.csv")
    assert_statistics_match_python(page, corrected, 60, 1200)
    assert page.evaluate("[document.body.scrollWidth, document.body.scrollHeight]") == [1280, 680]
    page.click("#all-nights")
    page.wait_for_selector("text=b.edf")
    row = row_of("a")
    assert [float(row[name]) for name in ("time_in_bed_min", "unscored_min", "checked_epochs")] == [19, 1.5, 3]

    page = open_night(address)
    assert (page.input_value("#epoch"), page.inner_text("#changed")) == ("39", "3 of 40")
    assert_statistics_match_python(page, corrected, 60, 1200)
    assert open_night(address, "b").inner_text("#changed") == "0 of 40"


def test_a_new_edit_leaves_nothing_to_redo(open_night, address):
    page = open_night(address)
    press_and_save(page, "x x z z End x Shift+Z")
    assert on_disk() == {39: UNSCORED}


def test_a_page_that_is_left_right_after_its_edits_loses_none(open_night, address):
    page = open_night(address)
    # All in one turn of the page's event loop, so that the last four still wait for the first request.
    page.evaluate("for (let count = 0; count < 5; count++) setStage(UNSCORED); location = 'about:blank'")
    page.wait_for_url("about:blank")
    wait_until(lambda: on_disk() == dict.fromkeys(range(5), UNSCORED))


def test_two_tabs_keep_each_others_edits_and_say_when_they_conflict(open_night, address):
    first, second = open_night(address), open_night(address)
    press_and_save(first, "Home x")
    press_and_save(second, "End x")
    assert (on_disk(), second.inner_text("#changed")) == ({0: UNSCORED, 39: UNSCORED}, "2 of 40")
    assert "another tab" in second.inner_text("#message")

    press_and_save(first, "End r")
    assert "Your edit of epoch 39 was not saved" in first.inner_text("#notices")
    assert (on_disk()[39], first.inner_text("#verdict").split()[0]) == (UNSCORED, "Unscored")
    press_and_save(first, "z z")
    assert on_disk() == {39: UNSCORED}
    press_and_save(first, "End r")
    assert on_disk()[39][0] == "REM"
    # Someone who scores quickly must not miss the message, so it stays until it is hidden.
    assert first.inner_text("#notices").count("was not saved") == 1
    first.click("#hide-warnings")
    assert not first.is_visible("#notices")


def test_a_killed_server_loses_nothing(open_night, tmp_path):
    stage_study(tmp_path, ["a"])
    with review_command(0) as (process, address):
        page = open_night(address)
        press_and_save(page, "x")
        process.kill()
        process.wait()
    press(page, "x")
    page.wait_for_selector("#no-storage:has-text('not saved yet')")
    press(page, "x")
    assert (page.inner_text("#saved"), page.inner_text("#changed"), on_disk()) == (
        "Not saved",
        "2 of 40",
        {0: UNSCORED},
    )
    page.close()

    with review_command(urlsplit(address).port) as (process, address):
        page = open_night(address)
        page.wait_for_selector("#saved:text-is('All edits saved')")
        assert on_disk() == {0: UNSCORED, 1: UNSCORED}
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
    assert row_of("a")["checked_epochs"] == "2"


def test_a_save_that_fails_is_shown_and_is_repeated_until_it_succeeds(open_night, address):
    page = open_night(address)
    press_and_save(page, "x")
    reviewed = Path("results/a.reviewed.csv")
    valid = reviewed.read_text()
    reviewed.write_text(valid.replace(",?,", ",N7x,"))
    press(page, "x")
    page.wait_for_selector("#no-storage:has-text('a.reviewed.csv')")
    reviewed.write_text(valid)
    page.wait_for_selector("#saved:text-is('All edits saved')")
    assert (on_disk(), page.is_visible("#no-storage")) == ({0: UNSCORED, 1: UNSCORED}, False)


def test_any_channel_can_be_shown_and_the_choice_applies_to_the_next_night(open_night, address):
    shown = "traceLayout().channels.map(({name}) => name).join()"
    page = open_night(address)
    assert page.evaluate(shown) == "C4-M1"
    press(page, "v")
    for name in ("Airflow", "C3-M2"):
        page.get_by_label(name).check()
    page.get_by_label("C4-M1").uncheck()
    page.wait_for_function(f"() => {shown} === 'C3-M2,Airflow'")
    assert page.evaluate("Math.max(...samplesOf(traceLayout().channels[1], 1))") == pytest.approx(35, abs=1)
    open_night(address, "b").wait_for_function(f"() => {shown} === 'C3-M2,Airflow'")


def test_a_name_stays_text_in_the_list_the_page_and_a_message(open_night, tmp_path):
    name = "<img src=x> é&#%20?\"'$night"
    with review_study(stage_study(tmp_path, [name]), port=0, browser=False) as server:
        page = open_night(server.address, name)
        assert page.inner_text("h1") == name
        press_and_save(page, "x")
        assert on_disk(name) == {0: UNSCORED}
        Path(f"nights/{name}.edf").unlink()
        page.reload()
        assert name in page.inner_text("body")
