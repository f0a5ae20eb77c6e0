"""Sleep statistics by the AASM's definitions. docs/statistics.md states each.

The review page computes the same in reports/review_page/statistics.js, and a browser test compares the two.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sleepzoo.domain.clock import Moment
from sleepzoo.domain.errors import warn
from sleepzoo.domain.hypnogram import Hypnogram, doubtful
from sleepzoo.domain.latencies import DoubtfulLatency, doubtful_latencies
from sleepzoo.domain.lights import Lights, lights_for, lights_in_seconds
from sleepzoo.domain.stages import EPOCH_MINUTES, EPOCH_SECONDS, N1, N2, N3, REM, STAGES, UNSCORED, W, stretches_of

HOUR_EPOCHS = 120
PERSISTENT_SLEEP_EPOCHS = 20
# A break of this length in persistent sleep ends a night, and a night has at least this much sleep. Less is a nap.
BREAK_BETWEEN_NIGHTS_HOURS, LEAST_SLEEP_HOURS = 6, 2
LONGEST_NIGHT_HOURS = 18


def sleep_statistics(hypnogram: Hypnogram, lights_off: Moment = None, lights_on: Moment = None) -> dict[str, Any]:
    """Compute a night's sleep statistics, by the AASM's definitions.

    It warns if the hypnogram holds several nights, or if a latency rests on a few epochs that the model is not sure of.

    Parameters
    ----------
    hypnogram : Hypnogram
        Any scoring. Its unscored epochs are time in bed, but neither sleep nor wake.
    lights_off : float, str, datetime.time or datetime.datetime, optional
        Where time in bed begins: seconds from the recording's start, or a time such as "23:15", "11:15 PM" or
        "2024-05-30 23:15". By default, the time that the hypnogram's file or recording states, or else the first
        scored epoch. A time that a person set in the review page always wins.
    lights_on : float, str, datetime.time or datetime.datetime, optional
        Where it ends. By default, the stated time, or else the end of the last scored epoch.

    Returns
    -------
    dict
        "time_in_bed_min", "total_sleep_time_min", "sleep_efficiency_pct", "sleep_latency_min", "rem_latency_min",
        "waso_min", "W_min" to "REM_min", "N1_pct" to "REM_pct", "unscored_min", "awakenings", "transitions",
        "sleep_period_min", "persistent_sleep_latency_min", "waso_within_sleep_period_min", "n2_latency_min" and
        "n3_latency_min". An undefined value is None.

    Examples
    --------
    >>> statistics = sleepzoo.sleep_statistics(sleepzoo.Hypnogram(["W", "N1", "N2", "REM"]))
    >>> statistics["sleep_efficiency_pct"], statistics["rem_latency_min"]
    (75.0, 1.0)
    """
    given = lights_in_seconds(hypnogram, lights_off, lights_on)
    summary = SleepSummary(hypnogram, lights_for(hypnogram, *given))
    summary.warn()
    return summary.statistics


@dataclass(frozen=True)
class SleepSummary:
    """A night's statistics between its lights, and the reasons to doubt them."""

    hypnogram: Hypnogram
    lights: Lights

    @cached_property
    def statistics(self) -> dict[str, Any]:
        first, stop = self.lights.epochs(self.hypnogram)
        return statistics_of(self.hypnogram.codes[first:stop])

    @cached_property
    def doubtful_latencies(self) -> list[DoubtfulLatency]:
        return doubtful_latencies(self.hypnogram, self.lights)

    @property
    def to_review(self) -> np.ndarray:
        """For each epoch, whether it is doubtful, by itself or as the end of a latency."""
        flags = doubtful(self.hypnogram)
        flags[[epoch for latency in self.doubtful_latencies for epoch in latency.epochs]] = True
        return flags

    @cached_property
    def warnings(self) -> list[str]:
        return [*filter(None, [self._several_nights()]), *(latency.message for latency in self.doubtful_latencies)]

    def warn(self) -> None:
        for message in self.warnings:
            warn(message)

    def _several_nights(self) -> str | None:
        codes, (first, stop) = self.hypnogram.codes, self.lights.epochs(self.hypnogram)
        nights = nights_in(codes)
        in_bed = [(max(start, first), min(end, stop)) for start, end in nights if start < stop and end > first]
        way_out = "Give --lights-off and --lights-on for one night at a time, with a date or in seconds."
        if len(in_bed) > 1:
            each = "; ".join(self._describe_night(start, end) for start, end in in_bed)
            return f"The recording holds {len(in_bed)} nights ({each}), and the statistics add them up. {way_out}"
        if in_bed and (hours := (in_bed[0][1] - in_bed[0][0]) / HOUR_EPOCHS) > LONGEST_NIGHT_HOURS:
            return f"Sleep is spread over {hours:.0f} hours, so the statistics may add up several nights. {way_out}"
        if len(nights) > 1:
            return f"The recording holds {len(nights)} nights, and the statistics cover only the one within the lights."
        return None

    def _describe_night(self, start: int, end: int) -> str:
        minutes = (self.hypnogram.codes[start:end] > W).sum() * EPOCH_MINUTES
        begins, ends = (self.hypnogram.onset + EPOCH_SECONDS * epoch for epoch in (start, end))
        return f"{minutes:g} min of sleep from {begins:.0f} s to {ends:.0f} s"


def statistics_of(codes: np.ndarray) -> dict[str, Any]:
    """Compute the statistics from the stage codes of the epochs in bed."""
    scored = codes[codes != UNSCORED]
    counts = np.bincount(scored, minlength=len(STAGES)).tolist()
    asleep = np.flatnonzero(codes > W).tolist()
    # From the first sleep to the last, so the final awakening is not part of it.
    sleep_period = codes[asleep[0] : asleep[-1] + 1] if asleep else codes[:0]
    scored_period = sleep_period[sleep_period != UNSCORED]
    persistent = _persistent_sleep(codes)

    def latency_of(stage: int) -> float | None:
        return int(np.argmax(sleep_period == stage)) * EPOCH_MINUTES if counts[stage] else None

    return {
        "time_in_bed_min": len(codes) * EPOCH_MINUTES,
        "total_sleep_time_min": len(asleep) * EPOCH_MINUTES,
        "sleep_efficiency_pct": 100 * len(asleep) / len(codes) if len(codes) else None,
        "sleep_latency_min": asleep[0] * EPOCH_MINUTES if asleep else None,
        "rem_latency_min": latency_of(REM),
        "waso_min": int((codes[asleep[0] :] == W).sum()) * EPOCH_MINUTES if asleep else None,
        **{f"{stage}_min": count * EPOCH_MINUTES for stage, count in zip(STAGES, counts, strict=True)},
        **{f"{STAGES[code]}_pct": 100 * counts[code] / len(asleep) if asleep else None for code in (N1, N2, N3, REM)},
        "unscored_min": (len(codes) - len(scored)) * EPOCH_MINUTES,
        "awakenings": int(((scored_period[:-1] > W) & (scored_period[1:] == W)).sum()),
        "transitions": int((scored[1:] != scored[:-1]).sum()),
        "sleep_period_min": len(sleep_period) * EPOCH_MINUTES if asleep else None,
        "persistent_sleep_latency_min": persistent[0][0] * EPOCH_MINUTES if persistent else None,
        "waso_within_sleep_period_min": int((sleep_period == W).sum()) * EPOCH_MINUTES if asleep else None,
        "n2_latency_min": latency_of(N2),
        "n3_latency_min": latency_of(N3),
    }


def nights_in(codes: np.ndarray) -> list[tuple[int, int]]:
    """Find each night's first epoch of persistent sleep, and one past its last."""
    periods: list[tuple[int, int]] = []
    for start, stop in _persistent_sleep(codes):
        if periods and start - periods[-1][1] < BREAK_BETWEEN_NIGHTS_HOURS * HOUR_EPOCHS:
            start = periods.pop()[0]
        periods.append((start, stop))
    return [
        (start, stop) for start, stop in periods if (codes[start:stop] > W).sum() >= LEAST_SLEEP_HOURS * HOUR_EPOCHS
    ]


def _persistent_sleep(codes: np.ndarray) -> list[tuple[int, int]]:
    return [(start, stop) for start, stop in stretches_of(codes > W) if stop - start >= PERSISTENT_SLEEP_EPOCHS]
