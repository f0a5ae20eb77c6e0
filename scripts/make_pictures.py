"""Remake the pictures in docs/ from simulated nights: python scripts/make_pictures.py"""

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from chromium import chromium
from PIL import Image

import sleepzoo
from sleepzoo.domain.simulation import simulate_eeg, simulate_stages
from sleepzoo.domain.stages import EPOCH_SECONDS, REM, W
from sleepzoo.io.simulated import simulated_edf

DOCS = Path(__file__).parent.parent / "docs"
NIGHTS, EPOCHS, RATE = 4, 960, 128
# The chin's tone in µV, from W to REM.
CHIN_TONE = np.array([9, 5, 3.5, 3, 1])


def simulated_night(random: np.random.Generator) -> bytes:
    stages = simulate_stages(EPOCHS, random)
    eeg, by_sample = simulate_eeg(stages, RATE, random), np.repeat(stages, EPOCH_SECONDS * RATE)
    # The eyes jump every few seconds in wake and REM, and their two leads swing opposite ways.
    jumps = (random.random(len(eeg)) < 0.3 / RATE) * np.isin(by_sample, (W, REM)) * random.normal(0, 70, len(eeg))
    seconds = np.arange(2 * RATE) / RATE
    gaze = np.convolve(jumps, (1 - np.exp(-seconds / 0.04)) * np.exp(-seconds / 0.4), "same")
    left, right = (0.3 * eeg + 0.3 * simulate_eeg(stages, RATE, random) + side * gaze for side in (1, -1))
    chin = CHIN_TONE[by_sample] * random.standard_normal(len(eeg))
    signals = {"EOG E1-M2": left, "EOG E2-M2": right, "EEG C4-M1": eeg, "EMG Chin": chin}
    return simulated_edf({label: (samples, RATE) for label, samples in signals.items()})


def save(screenshot: bytes, name: str) -> None:
    Image.open(io.BytesIO(screenshot)).convert("RGB").save(DOCS / name, optimize=True)


def picture_review(browser: Any, address: str) -> None:
    """Show a review that has begun: a third of the doubtful epochs are checked, and one in N2 is on the screen."""
    page = browser.new_page(viewport={"width": 1366, "height": 740})
    page.goto(address)
    page.get_by_role("link", name="night1.edf").click()
    page.wait_for_selector("#saved:not(:empty)")
    waiting = int(page.inner_text("#doubtful"))
    for count in range(waiting):
        page.keyboard.press("n")
        if count >= waiting // 3 and page.inner_text("#verdict").startswith("N2"):
            break
        page.keyboard.press("c")
    page.wait_for_selector("#saved:not(.pending)")
    save(page.screenshot(), "review.png")
    page.set_viewport_size({"width": 1200, "height": 400})
    page.goto(address)
    save(page.screenshot(full_page=True), "review-study.png")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        nights, results = Path(folder, "nights"), Path(folder, "results")
        nights.mkdir()
        for seed in range(1, NIGHTS + 1):
            (nights / f"night{seed}.edf").write_bytes(simulated_night(np.random.default_rng(seed)))
        sleepzoo.stage_cohort(nights, results, report=True)

        page = browser.new_page(viewport={"width": 1040, "height": 800})
        page.goto((results / "night1.html").as_uri())
        save(page.screenshot(full_page=True), "report.png")
        with sleepzoo.review_study(results, port=0, browser=False) as server:
            picture_review(browser, server.address)


if __name__ == "__main__":
    main()
