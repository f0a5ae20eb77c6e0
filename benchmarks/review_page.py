"""The review page's size and speed, and how many of a model's errors are among its doubtful epochs."""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import sleepzoo
from harness import CHANNEL, SLEEPZOO, Bench, print_table, process
from sleepzoo.domain.hypnogram import doubtful

sys.path.append(str(Path(__file__).parent.parent / "scripts"))
from chromium import chromium

MONTAGES = {
    "Three channels": ("--eeg", CHANNEL, "--eog", "E1-M2", "--emg", "Chin1-Chin2"),
    "Six channels, the default here": (),
}
# The second frame begins when the first has been drawn.
PAINTED = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
KEYS = 20


def review(bench: Bench) -> None:
    """Measure the size of an 8-hour night's page, and the time to write it, to open it and to respond to a key."""
    rows = []
    with chromium() as browser:
        for name, options in MONTAGES.items():
            path = bench.work / "review.html"
            write = process(SLEEPZOO, "review", bench.usual_file, "-o", path, *options)
            results = bench.interleaved({"write": write, "use": partial(_use, browser, path)})
            (writing, _), (opening, key) = results["write"], results["use"]
            rows.append([name, f"{path.stat().st_size / 1e6:.1f}", f"{writing:.2f}", f"{opening:.2f}", f"{key:.0f}"])
    print_table(["Review page", "MB", "Seconds to stage and write", "Seconds to open", "Milliseconds a key"], rows)


def doubt(bench: Bench) -> None:
    """Measure how much of a scored night is doubtful, and how many of the model's errors a person finds there."""
    recording, rows = bench.real("train/night/ucddb022.edf"), []
    scorer = sleepzoo.read_hypnogram(recording.with_suffix(".hypnogram.csv"))
    for name in ("gssc-v1", "robustsleepnet", "seqsleepnet-shhs"):
        staged = sleepzoo.stage(recording, sleepzoo.pull(name))
        wrong = (staged.codes != scorer.codes) & (staged.codes >= 0) & (scorer.codes >= 0)
        rows.append([f"`{name}`", f"{doubtful(staged).mean():.0%}", f"{doubtful(staged)[wrong].mean():.0%}"])
    print_table(["Model", "Doubtful epochs", "Share of the model's errors among them"], rows)


def _use(browser: Any, path: Path) -> tuple[float, float]:
    """Return the seconds until a new tab has drawn the page, and the milliseconds until each edit is drawn."""
    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        page = context.new_page()
        began = time.perf_counter()
        page.goto(path.as_uri())
        page.evaluate(PAINTED)
        opened = time.perf_counter()
        for _ in range(KEYS):
            page.keyboard.press("2")
            page.evaluate(PAINTED)
        ended = time.perf_counter()
        if page.input_value("#epoch") != str(KEYS):
            raise SystemExit("The review page did not answer the keys.")
    return opened - began, 1000 * (ended - opened) / KEYS
