"""From a time stamp on every sample to one sampling rate and the gaps.

A wireless headband's stamps say when a sample arrived, not when it was taken. They come in bursts, repeat, and
run late after a stall. So no single step between two stamps is trusted: a gap is a delay that stays.
"""

from dataclasses import dataclass

import numpy as np

from sleepzoo.domain.clock import DAY, HOUR
from sleepzoo.domain.errors import SleepzooError, warn

# Among uneven stamps, a shorter pause is only a late packet.
SHORTEST_GAP_SECONDS = 0.5
# How long late samples are given to catch up.
CATCH_UP_SECONDS = 5
# Stamps that a program corrects as it goes may step back a little.
BACKWARD_SECONDS = 5
MISPLACED_SECONDS = 5


@dataclass(frozen=True)
class Timing:
    rate: float
    # For each unbroken stretch: its first row, and that row's place among the recording's samples.
    first_rows: np.ndarray
    origins: np.ndarray
    length: int


def even_timing(rows: int, rate: float) -> Timing:
    return Timing(rate, np.zeros(1, int), np.zeros(1, int), rows)


def timing_of(stamps: np.ndarray, name: str, by_clock: bool) -> Timing:
    """Find the rate and the gaps from `stamps` in seconds. With `by_clock` they are local times of day."""
    steps = np.diff(stamps)
    if by_clock:
        _correct_clock(stamps, steps, name)
    if len(backward := np.flatnonzero(steps < -BACKWARD_SECONDS)):
        raise SleepzooError(
            f"The time stamps of {name} run back by {-steps[backward[0]]:,.0f} s at sample {backward[0] + 2:,}. "
            "If it holds two recordings, split it."
        )
    times = np.concatenate([[0.0], np.cumsum(steps)])
    if not times[-1] > 0:
        raise SleepzooError(f"The time stamps of {name} do not advance, so they give no sampling rate.")
    usual = float(np.median(steps[steps > 0]))
    is_even = np.mean((steps > usual / 4) & (steps < 2.5 * usual)) > 0.98
    after_gaps, gaps = _even_gaps(steps, usual) if is_even else _uneven_gaps(times, steps, usual)
    # Rows that share the last stamp were taken after it.
    last = int(np.flatnonzero(steps > 0)[-1]) + 1
    rate = last / (times[last] - gaps.sum())
    # Nearly every amplifier has a whole rate. Take it, unless it moves the last sample too far from its stamp.
    if round(rate) and abs(last / round(rate) - last / rate) < (0.05 if is_even else 0.5):
        rate = round(rate)
    first_rows = np.concatenate([[0], after_gaps]).astype(int)
    lost = np.round(np.concatenate([[0], np.cumsum(gaps)]) * rate).astype(int)
    timing = Timing(float(rate), first_rows, first_rows + lost, len(times) + int(lost[-1]))
    _check_placing(timing, times, name)
    return timing


def _correct_clock(stamps: np.ndarray, steps: np.ndarray, name: str) -> None:
    if stamps.max() < 2 * DAY:
        # With no dates, the shorter way round the clock is the one that was taken.
        steps -= DAY * np.round(steps / DAY)
    for row in np.flatnonzero(np.abs(np.abs(steps) - HOUR) < 1.5):
        warn(f"The clock of {name} jumps by an hour at sample {row + 2:,}; that is taken for daylight saving time.")
        steps[row] -= np.sign(steps[row]) * HOUR


def _even_gaps(steps: np.ndarray, usual: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row after each gap, and the seconds that are missing there."""
    is_gap = steps > 2.5 * usual
    return np.flatnonzero(is_gap) + 1, steps[is_gap] - steps[~is_gap].mean()


def _uneven_gaps(times: np.ndarray, steps: np.ndarray, usual: float) -> tuple[np.ndarray, np.ndarray]:
    stride = min(max(len(times) // 4, 1), 2560)
    period = float(np.median(np.diff(times[::stride]))) / stride or times[-1] / len(times)
    window = max(round(CATCH_UP_SECONDS / period), 1)

    def least_delay(first: int, last: int) -> float:
        part = times[first:last]
        return float((part - period * np.arange(first, first + len(part))).min())

    rows, gaps = [0], []
    for row in (np.flatnonzero(steps > max(SHORTEST_GAP_SECONDS, 2.5 * usual)) + 1).tolist():
        never_made_up = least_delay(row, row + window) - least_delay(max(row - window, rows[-1]), row)
        if never_made_up > SHORTEST_GAP_SECONDS / 2:
            rows.append(row)
            gaps.append(min(never_made_up, steps[row - 1] - usual / 100))
    return np.array(rows[1:], int), np.array(gaps, float)


def _check_placing(timing: Timing, times: np.ndarray, name: str) -> None:
    rows = np.arange(0, len(times), 100)
    stretch = np.searchsorted(timing.first_rows, rows, "right") - 1
    placed = (rows - timing.first_rows[stretch] + timing.origins[stretch]) / timing.rate
    if (worst := np.abs(placed - times[rows]).max()) > MISPLACED_SECONDS:
        warn(
            f"The samples of {name} do not come at one rate. At {timing.rate:.4g} Hz, some lie {worst:,.0f} s from "
            "their time stamps, and the stages may be wrong."
        )
