"""Where a night's epochs lie on the clock, for the time axis of every picture."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

from sleepzoo.domain.stages import EPOCH_SECONDS

TICK_MINUTES = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 7200)


@dataclass(frozen=True)
class Timeline:
    """Times are seconds from `start`, the recording's start, which may be unknown."""

    onset: float
    epochs: int
    start: datetime | None

    @property
    def end(self) -> float:
        return self.onset + EPOCH_SECONDS * self.epochs

    @property
    def title(self) -> str:
        return "Clock time" if self.start else "Time from the start (h:min)"

    @property
    def seconds_after_midnight(self) -> int:
        """The time of day of the recording's start, or 0 if that is unknown."""
        return self.start.hour * 3600 + self.start.minute * 60 + self.start.second if self.start else 0

    def clock(self, seconds: float) -> str:
        """Format the time of day, or the time since the start if that is unknown."""
        if self.start:
            return f"{self.start + timedelta(seconds=seconds):%H:%M}"
        hours, minutes = divmod(int(abs(seconds) // 60), 60)
        return f"{'-' if seconds < 0 else ''}{hours}:{minutes:02}"

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Choose round clock times that cut the night into at most `most` parts: each one's seconds and its label."""
        fitting = (minutes for minutes in TICK_MINUTES if 60 * minutes * most >= self.end - self.onset)
        step, shift = 60 * next(fitting, TICK_MINUTES[-1]), self.seconds_after_midnight
        first, last = math.ceil((self.onset + shift) / step), math.floor((self.end + shift) / step)
        return [(count * step - shift, self.clock(count * step - shift)) for count in range(first, last + 1)]

    def share(self, seconds: float) -> float:
        """Scale a time to 0 at the start of the first epoch, and 1 at the end of the last."""
        return (seconds - self.onset) / max(self.end - self.onset, EPOCH_SECONDS)
