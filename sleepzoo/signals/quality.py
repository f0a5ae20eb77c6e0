"""Finding the seconds in which a signal is missing, flat or clipped."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS

# A second's or an epoch's faults are these bits. `noise.py` finds the last two.
MISSING, FLAT, CLIPPED, ANNOTATED, NOISE, HUM = 1, 2, 4, 8, 16, 32
FAULTS = {MISSING: "missing", FLAT: "flat", CLIPPED: "clipped", ANNOTATED: "annotated", NOISE: "noise", HUM: "hum"}
# The share of its seconds that an epoch may lose, and still be staged.
MAX_LOST = 0.5
# Shares of a second's samples.
MAX_MISSING = 0.1
MAX_AT_RAILS = 0.2
# A second is flat below this share of the usual range, however the last bit flickers.
FLAT_SHARE = 2e-3
# With fewer steps than this in a second, repeated extremes come from rounding and not from a rail.
COARSE_STEPS = 32


class QualityMeter:
    """Takes a signal in blocks of whole seconds, and then judges each second against the night."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._step = np.inf
        self._parts: list[np.ndarray] = []

    def add(self, block: np.ndarray, seconds: int) -> None:
        rows = cut(block, seconds, self._rate)
        width = rows.shape[1]
        # On such short rows, this is twice as fast as max(1) and min(1).
        high, low = (each.reduceat(rows.ravel(), np.arange(seconds) * width) for each in (np.maximum, np.minimum))
        missing = np.zeros(seconds, np.float32)
        if (holed := np.isnan(high)).any():
            missing[holed] = np.isnan(rows[holed]).mean(1)
            high[holed], low[holed] = np.fmax.reduce(rows[holed], 1), np.fmin.reduce(rows[holed], 1)
        at_rails = ((rows == high[:, None]) | (rows == low[:, None])).view(np.uint8).sum(1, dtype=np.uint32) / width
        steps = np.diff(np.sort(rows[:: max(seconds // 16, 1)], axis=None))
        self._step = min(self._step, steps[steps > 0].min(initial=np.inf))
        self._parts.append(np.stack([high - low, at_rails.astype(np.float32), missing]))

    def verdict(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each second's fault bits, whether it is lost, and its range from the lowest sample to the highest."""
        spread, at_rails, missing = np.concatenate(self._parts, axis=1)
        moving = spread[spread > 0]
        usual = float(np.sort(moving)[len(moving) * 3 // 4]) if len(moving) else 0.0
        flicker = 2.5 * self._step if usual > COARSE_STEPS * self._step else 0
        flat = spread <= max(FLAT_SHARE * usual, flicker)
        # A signal that only ever takes two or three values is no waveform at all.
        flat |= (spread <= 2.5 * self._step) & (usual <= 2.5 * self._step)
        clipped = ~flat & (at_rails > MAX_AT_RAILS) & (spread > COARSE_STEPS * self._step)
        faults = (MISSING * (missing > 0) + FLAT * flat + CLIPPED * clipped).astype(np.uint8)
        lost = flat | clipped | (missing > MAX_MISSING)
        return faults, lost, spread


def cut(block: np.ndarray, count: int, length: float) -> np.ndarray:
    """[count, samples] from a block of `count` stretches, whose length need not be a whole number of samples."""
    width = min(int(length), len(block))
    if width * count == len(block):
        return block.reshape(count, width)
    starts = np.minimum((np.arange(count) * length).astype(int), len(block) - width)
    return np.lib.stride_tricks.sliding_window_view(block, width)[starts]


def seconds_within(spans: Sequence[tuple[float, float]], onset: float, seconds: int) -> np.ndarray:
    """Which of the seconds from `onset` on overlap a span. A span of no length marks the second that it lies in."""
    marked = np.zeros(seconds, bool)
    for start, stop in spans:
        # A time that was rounded to a sample must not spill into the next second.
        first = math.floor(start - onset + 1e-3)
        marked[max(first, 0) : max(math.ceil(stop - onset - 1e-3), first + 1, 0)] = True
    return marked


def mend(waveform: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Say which epochs are at least half sound, and fill their lost seconds with their sound ones.

    A flat second is hundreds of decibels from any real one, and would skew every normalisation.
    """
    lost = lost.reshape(-1, EPOCH_SECONDS)
    usable = lost.mean(1) <= MAX_LOST
    seconds = waveform.reshape(len(lost), EPOCH_SECONDS, -1)
    for epoch in np.flatnonzero(usable & lost.any(1)):
        holes, sound = np.flatnonzero(lost[epoch]), np.flatnonzero(~lost[epoch])
        seconds[epoch, holes] = seconds[epoch, sound[: len(holes)]]
    return usable


@cache
def fault_names(bits: int, separator: str = "+") -> str:
    return separator.join(name for bit, name in FAULTS.items() if bits & bit)


def describe(faults: np.ndarray) -> list[str]:
    return [fault_names(bits) for bits in faults.tolist()]
