"""Starting the Chromium on PATH with Playwright, for the tests, the benchmarks and the docs' pictures."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

NAMES = ("chromium", "chromium-browser", "google-chrome")
# Without these, Chromium contacts Google's servers at every start.
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


def find_chromium() -> str | None:
    return next(filter(None, map(shutil.which, NAMES)), None)


@contextmanager
def chromium() -> Iterator[Any]:
    """Start a Playwright browser."""
    from playwright.sync_api import sync_playwright

    if (path := find_chromium()) is None:
        raise SystemExit(f"This needs one of {', '.join(NAMES)} on PATH.")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=FLAGS) as browser:
        yield browser
