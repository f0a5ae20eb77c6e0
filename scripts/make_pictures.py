"""Remake docs/report.png and docs/review.png from a simulated night: python scripts/make_pictures.py"""

import io
import tempfile
from pathlib import Path

import numpy as np
from chromium import chromium
from PIL import Image

import sleepzoo
from sleepzoo.domain.hypnogram import doubtful
from sleepzoo.domain.simulation import simulate_eeg, simulate_stages
from sleepzoo.domain.stages import EPOCH_SECONDS, N2, REM, W
from sleepzoo.io.simulated import simulated_edf

DOCS = Path(__file__).parent.parent / "docs"
EPOCHS, RATE = 960, 128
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


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        recording = Path(folder, "night.edf")
        recording.write_bytes(simulated_night(np.random.default_rng(1)))
        hypnogram = sleepzoo.stage(recording)

        page = browser.new_page(viewport={"width": 1040, "height": 800})
        page.goto(sleepzoo.report(recording, hypnogram, Path(folder, "report.html")).as_uri())
        save(page.screenshot(full_page=True), "report.png")

        page = browser.new_page(viewport={"width": 1366, "height": 740})
        page.goto(sleepzoo.review(recording, hypnogram, Path(folder, "review.html")).as_uri())
        # A review that is under way: the first doubtful epochs are checked, and one in N2 is on the screen.
        waiting = np.flatnonzero(doubtful(hypnogram))
        done = len(waiting) // 3
        shown = next((epoch for epoch in waiting[done:] if hypnogram.codes[epoch] == N2), EPOCHS // 2)
        for epoch in [*waiting[:done], shown]:
            page.fill("#epoch", str(epoch))
            page.keyboard.press("Enter")
            if epoch != shown:
                page.keyboard.press("c")
        save(page.screenshot(), "review.png")


if __name__ == "__main__":
    main()
