"""Sleep statistics by the AASM's definitions. docs/reports.md states each."""

from datetime import datetime, time
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.stages import EPOCH_SECONDS, REM, STAGES, UNSCORED, W

Moment = float | str | time | datetime | None
MINUTES = EPOCH_SECONDS / 60


def sleep_statistics(hypnogram: Hypnogram, lights_off: Moment = None, lights_on: Moment = None) -> dict[str, Any]:
    """Minutes, percentages and counts; None where undefined.

    Lights are seconds from the recording's start, or clock times such as "23:15".
    """
    first, last = time_in_bed(hypnogram, lights_off, lights_on)
    codes = hypnogram.codes[first:last]
    asleep, scored = np.flatnonzero(codes > W), codes[codes != UNSCORED]
    slept, rem = len(asleep) > 0, np.flatnonzero(codes == REM)
    period = codes[asleep[0] : asleep[-1] + 1] if slept else codes[:0]
    period = period[period != UNSCORED]
    counts = np.bincount(scored, minlength=len(STAGES)).tolist()
    return {
        "time_in_bed_min": len(codes) * MINUTES,
        "total_sleep_time_min": len(asleep) * MINUTES,
        "sleep_efficiency_pct": 100 * len(asleep) / len(codes) if len(codes) else None,
        "sleep_latency_min": int(asleep[0]) * MINUTES if slept else None,
        "rem_latency_min": int(rem[0] - asleep[0]) * MINUTES if len(rem) else None,
        "waso_min": int((codes[asleep[0] :] == W).sum()) * MINUTES if slept else None,
        **{f"{stage}_min": count * MINUTES for stage, count in zip(STAGES, counts, strict=True)},
        **{f"{STAGES[code]}_pct": 100 * counts[code] / len(asleep) if slept else None for code in range(1, 5)},
        "unscored_min": (len(codes) - len(scored)) * MINUTES,
        "awakenings": int(((period[:-1] > W) & (period[1:] == W)).sum()),
        "transitions": int((scored[1:] != scored[:-1]).sum()),
    }


def time_in_bed(hypnogram: Hypnogram, lights_off: Moment, lights_on: Moment) -> tuple[int, int]:
    """The epochs whose middles lie between the lights; without lights, from the first scored to the last."""
    scored, middles = np.flatnonzero(hypnogram.codes != UNSCORED), hypnogram.onsets + EPOCH_SECONDS / 2
    first, last = (int(scored[0]), int(scored[-1]) + 1) if len(scored) else (0, 0)
    if lights_off is not None:
        first = int(np.searchsorted(middles, _seconds(hypnogram, lights_off)))
    if lights_on is not None:
        last = int(np.searchsorted(middles, _seconds(hypnogram, lights_on)))
    if first >= last and (lights_off is not None or lights_on is not None):
        raise SleepzooError(
            "No epoch lies between lights-off and lights-on. Check their order and the recording's times."
        )
    return first, last


def _seconds(hypnogram: Hypnogram, moment: float | str | time | datetime) -> float:
    if isinstance(moment, str):
        text = moment
        try:
            moment = time.fromisoformat(text.zfill(5 if text.count(":") == 1 else 8)) if ":" in text else float(text)
        except ValueError as error:
            raise SleepzooError(f"{text!r} is neither seconds nor a clock time such as 23:15.") from error
    if not isinstance(moment, time | datetime):
        return float(moment)
    if hypnogram.start is None:
        raise SleepzooError("The recording has no start time, so give the lights in seconds from its start.")
    if isinstance(moment, datetime):
        return (moment.replace(tzinfo=None) - hypnogram.start).total_seconds()
    after = (datetime.combine(hypnogram.start, moment) - hypnogram.start).total_seconds() % 86_400
    # A time outside the recording is just before it or just after it, whichever is nearer.
    end = hypnogram.onset + len(hypnogram) * EPOCH_SECONDS
    return after - 86_400 if after - end > 86_400 - after else after
