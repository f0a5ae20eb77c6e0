"""The names of the faults, and finding and filling the seconds in which a signal is missing, flat or clipped."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS

# A second's or an epoch's faults are these bits.
MISSING, FLAT, CLIPPED, ANNOTATED, NOISE, HUM, SPIKE = 1, 2, 4, 8, 16, 32, 64
FAULTS = {
    MISSING: "missing",
    FLAT: "flat",
    CLIPPED: "clipped",
    ANNOTATED: "annotated",
    NOISE: "noise",
    HUM: "hum",
    SPIKE: "spike",
}
# The share of its seconds that an epoch may lose, and still be staged.
MAX_LOST = 0.5
# Shares of a second's samples.
MAX_MISSING = 0.1
MAX_AT_RAILS = 0.2
# A second is flat below this share of the usual range, however the last bit flickers.
FLAT_SHARE = 2e-3
# With fewer steps of the converter than this in a second, repeated extremes come from rounding and not from clipping.
COARSE_STEPS = 32
# A range of up to this many steps is a flicker of the last bits.
FLICKER_STEPS = 2.5
# The converter's step is looked for in this many seconds of each block.
SECONDS_FOR_STEP = 16


class QualityMeter:
    """Takes a signal in blocks of whole seconds, and then judges each second against the night."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._step = np.inf
        self._parts: list[tuple[np.ndarray, ...]] = []
        self.seconds = 0

    def add(self, block: np.ndarray, seconds: int) -> np.ndarray:
        """Measure a block, and return each second's range from the lowest sample to the highest."""
        rows = cut(block, seconds, self._rate)
        width = rows.shape[1]
        # On such short rows, this is three times as fast as max(1) and min(1).
        high, low = rows[np.arange(seconds), rows.argmax(1)], rows[np.arange(seconds), rows.argmin(1)]
        missing = np.zeros(seconds, np.float32)
        if (holed := np.isnan(high)).any():
            missing[holed] = np.isnan(rows[holed]).mean(1)
            high[holed], low[holed] = np.fmax.reduce(rows[holed], 1), np.fmin.reduce(rows[holed], 1)
        extremes = np.flatnonzero((rows == high[:, None]) | (rows == low[:, None]))
        at_rails = np.bincount(extremes // width, minlength=seconds) > MAX_AT_RAILS * width
        steps = np.diff(np.sort(rows[:: max(seconds // SECONDS_FOR_STEP, 1)], axis=None))
        self._step = min(self._step, steps[steps > 0].min(initial=np.inf))
        self._parts.append((high - low, at_rails, missing))
        self.seconds += seconds
        return np.asarray(high - low)

    def verdict(self, repaired_ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each second's fault bits, and whether it is lost. `repaired_ranges` are those without hum or spikes."""
        ranges, at_rails, missing = map(np.concatenate, zip(*self._parts, strict=True))
        usual, flicker = _upper_quartile(ranges), FLICKER_STEPS * self._step
        flat = ranges <= FLAT_SHARE * min(usual, _upper_quartile(repaired_ranges))
        # A coarse converter can give real EEG few steps. But a signal that never has more is no waveform at all.
        if usual > COARSE_STEPS * self._step or usual <= flicker:
            flat |= ranges <= flicker
        clipped = ~flat & at_rails & (ranges > COARSE_STEPS * self._step)
        faults = (MISSING * (missing > 0) + FLAT * flat + CLIPPED * clipped).astype(np.uint8)
        return faults, flat | clipped | (missing > MAX_MISSING)


def _upper_quartile(ranges: np.ndarray) -> float:
    moving = ranges[ranges > 0]
    return float(np.sort(moving)[len(moving) * 3 // 4]) if len(moving) else 0.0


def cut(block: np.ndarray, count: int, length: float) -> np.ndarray:
    """Give [count, samples] from a block of `count` stretches, whose length need not be a whole number of samples."""
    width = min(int(length), len(block))
    if width * count == len(block):
        return block.reshape(count, width)
    starts = np.minimum((np.arange(count) * length).astype(int), len(block) - width)
    return np.lib.stride_tricks.sliding_window_view(block, width)[starts]


def seconds_within(spans: Sequence[tuple[float, float]], onset: float, seconds: int) -> np.ndarray:
    """Tell which seconds from `onset` on overlap a span. A span of no length marks the second that it lies in."""
    marked = np.zeros(seconds, bool)
    for start, stop in spans:
        # A time that was rounded to a sample must not spill into the next second.
        first = math.floor(start - onset + 1e-3)
        marked[max(first, 0) : max(math.ceil(stop - onset - 1e-3), first + 1, 0)] = True
    return marked


def bridge(block: np.ndarray, held: float) -> np.ndarray:
    """Draw a line across missing samples in place, so that no filter spreads them. Return their indices.

    A block with no sample at all gets the value `held`.
    """
    if not np.isnan(block.max()):
        return np.zeros(0, int)
    is_hole = np.isnan(block)
    holes, known = np.flatnonzero(is_hole), np.flatnonzero(~is_hole)
    block[holes] = np.interp(holes, known, block[known]) if len(known) else held
    return holes


def fill_lost_seconds(waveform: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Tell which epochs have lost at most half of their seconds, and fill those seconds from the others, in place.

    A flat second is hundreds of decibels from any real one, and would distort every normalisation.
    """
    lost = lost.reshape(-1, EPOCH_SECONDS)
    usable = lost.mean(1) <= MAX_LOST
    seconds = waveform.reshape(len(lost), EPOCH_SECONDS, -1)
    for epoch in np.flatnonzero(usable & lost.any(1)):
        holes, good = np.flatnonzero(lost[epoch]), np.flatnonzero(~lost[epoch])
        seconds[epoch, holes] = seconds[epoch, good[: len(holes)]]
    return usable


@cache
def fault_names(bits: int, separator: str = "+") -> str:
    return separator.join(name for bit, name in FAULTS.items() if bits & bit)


def describe(faults: np.ndarray) -> list[str]:
    return [fault_names(bits) for bits in faults.tolist()]
