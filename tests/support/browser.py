"""Using the review page in real Chromium."""

import os
from contextlib import contextmanager

import pytest
from chromium import chromium, find_chromium

import sleepzoo
from sleepzoo.reports.summary import TITLES, shown

LAPTOP = {"width": 1280, "height": 680}


@contextmanager
def chromium_or_skip():
    pytest.importorskip("playwright")
    if find_chromium() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on PATH")
    with chromium() as browser:
        yield browser


@contextmanager
def watched_profile(browser, may_request):
    """Make a browser profile in which no script may fail, and no page may request an unexpected address."""
    problems = []

    def watch_console(message):
        # Some tests stop the server, or make it refuse a request.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            problems.append(message.text)

    with browser.new_context(viewport=LAPTOP) as context:
        context.on("weberror", lambda error: problems.append(error.error))
        context.on("console", watch_console)
        context.on("request", lambda request: may_request(request.url) or problems.append(request.url))
        yield context
    assert problems == []


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def epochs_after(page, keys):
    return [press(page, key) or int(page.input_value("#epoch")) for key in keys.split()]


def edits_in(hypnogram):
    return {epoch: (hypnogram[epoch], mark) for epoch, mark in enumerate(hypnogram.review or ()) if mark}


def assert_statistics_match_python(page, hypnogram, *lights):
    expected = sleepzoo.sleep_statistics(hypnogram, *lights)
    assert [page.text_content(f"#{name}") for name in TITLES] == [shown(name, expected[name]) for name in TITLES]
    for name in (*sleepzoo.STAGES, "unscored"):
        assert page.text_content(f"#{name}_min").startswith(shown("_min", expected[f"{name}_min"]))
