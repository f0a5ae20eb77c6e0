"""Finding the hour that the wall clock skips or repeats when daylight saving time begins or ends."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from sleepzoo.domain.clock import DAY, HOUR, is_dated
from sleepzoo.domain.errors import warn
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS

# Everywhere, the clock changes on a whole hour from midnight to four, and in one of these months.
LAST_HOUR = 4
MONTHS = (2, 3, 4, 9, 10, 11)
SUNDAY = 6
# The entries of a log may be a little out of order. Rows of a known length may be sorted in any way, so there only a
# step back of half an hour or more counts.
DISORDER_SECONDS = 120


class ClockChange(NamedTuple):
    # The first row on the new clock, and its time as stated.
    row: int
    stated: float
    # What must be added to the times from there on.
    seconds: float

    def corrected(self, times: list[float]) -> list[float]:
        return [*times[: self.row], *(time + self.seconds for time in times[self.row :])]

    def provenance(self, zero: float = 0.0) -> dict[str, list[float]]:
        """Record the change, so that lights that a user gives by the clock can be moved too."""
        return {"clock_change": [self.stated + self.seconds - zero, self.seconds]}


def find_clock_change(
    times: list[float], start: datetime, places: list[str], durations: list[float] | None = None
) -> ClockChange | None:
    """Find a row that is an hour early or late, and warn of it. `times` are the rows' seconds from `start`."""
    steps = np.diff(times)
    if len(steps) == 0:
        return None
    # The step that each row should have is its duration, or that of a table with a row for each epoch.
    usual = float(steps[np.abs(steps).argsort()[(len(steps) - 1) // 2]])
    is_regular = 0 < usual <= 60 and np.mean(np.abs(steps - usual) <= SLACK_SECONDS) >= 0.5
    expected = np.full(len(steps), usual if is_regular else np.nan)
    if durations:
        expected = np.where(np.array(durations[:-1]) > 0, durations[:-1], expected)
    is_off_by_an_hour = np.abs(np.abs(steps - expected) - HOUR) <= SLACK_SECONDS
    tolerated = np.where(np.isnan(expected), DISORDER_SECONDS, HOUR / 2)
    steps_back = (steps > -HOUR) & (steps < -tolerated) & ((steps < 0).sum() == 1)
    for row in np.flatnonzero(is_off_by_an_hour | steps_back | (np.isnan(expected) & (steps > HOUR))).tolist():
        before, after = (start + timedelta(seconds=times[at]) for at in (row, row + 1))
        is_forward = steps[row] > np.nan_to_num(expected[row])
        # On the old clock, the change lies between these two rows.
        hours = _whole_hours(before, steps[row] + (-HOUR if is_forward else HOUR))
        if not any(hour <= LAST_HOUR for hour in hours):
            continue
        jump = f"its clock goes from {before:%H:%M:%S} to {after:%H:%M:%S} at {places[row + 1]}"
        if not is_forward or (is_off_by_an_hour[row] and (after.month in MONTHS or not is_dated(start))):
            warn(f"{jump}. This is read as a change of daylight saving time, and the later times are moved by an hour.")
            return ClockChange(row + 1, times[row + 1], -HOUR if is_forward else HOUR)
        if is_off_by_an_hour[row] or (is_dated(start) and after.month == 3 and after.weekday() == SUNDAY):
            warn(f"{jump}. If daylight saving time began there, the later stages are an hour late.")
    return None


def _whole_hours(start: datetime, seconds: float) -> list[int]:
    """List the hours of the day that begin in the `seconds` after `start`."""
    first = start.hour * HOUR + start.minute * 60 + start.second
    return [hour % 24 for hour in range(first // HOUR + 1, int(first + min(seconds, DAY) + SLACK_SECONDS) // HOUR + 1)]
