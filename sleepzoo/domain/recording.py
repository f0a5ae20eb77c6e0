"""A recording whose samples are read only when they are needed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_DAYS, MAX_GAP_HOURS, MAX_GAP_RATIO, MAX_RATE, MAX_SECONDS, MAX_SIGNALS
from sleepzoo.domain.stages import EPOCH_SECONDS

# A start and a stop, in seconds from the recording's first sample.
Span = tuple[float, float]


class Annotation(NamedTuple):
    # Seconds from the recording's first sample.
    onset: float
    # Zero if the file gives none.
    duration: float
    text: str
    # The labels of the channels that it is about; none means all.
    channels: Sequence[str] = ()


class Pause(NamedTuple):
    """Time that a file leaves out: after `at` seconds of stored samples, `seconds` were not recorded or were cut."""

    at: float
    seconds: float


class StatedLights(NamedTuple):
    """Lights-off and lights-on as a file states them, in seconds from the recording's first sample."""

    off: float | None = None
    on: float | None = None

    @classmethod
    def among(cls, offs: Sequence[float], ons: Sequence[float]) -> "StatedLights":
        """Take the first lights-off, and the lights-on that follows the last lights-off."""
        if not offs:
            return cls(None, max((on for on in ons if on > 0), default=None))
        last_off = max(offs)
        return cls(min(offs), min((on for on in ons if on > last_off), default=None))

    def moved(self, move: Callable[[float], float]) -> "StatedLights":
        return StatedLights(*(None if each is None else round(float(move(each)), 6) for each in self))


@dataclass(frozen=True, eq=False)
class Signal:
    """One channel of a recording."""

    label: str
    rate: float
    unit: str
    length: int
    # From a first sample and one past the last to a new float32 array; NaN where nothing was recorded.
    read: Callable[[int, int], np.ndarray]
    # Why the signal cannot be used, if it cannot.
    fault: str = ""
    # "eeg", "eog", "emg" or "other", where the source says so apart from the label.
    kind: str = ""
    # Stretches that are annotated as bad for this channel alone. `Recording.bad_spans` applies to it too.
    bad_spans: tuple[Span, ...] = ()
    # Its electrodes, such as "C4-M1", where a cohort's documentation gives them and the label does not.
    derivation: str = ""
    # The reason, if a person marked the channel as bad. Unlike a signal with a fault, it can be read.
    bad: str = ""


@dataclass(frozen=True, eq=False)
class Recording:
    """Signals that start together, each at its own rate."""

    name: str
    signals: tuple[Signal, ...]
    seconds: float
    start: datetime | None = None
    # An array's rows have no names, so they are taken in order.
    positional: bool = False
    simulated: bool = False
    # Stretches that are annotated as bad for every channel, in order of their starts. They may overlap.
    bad_spans: tuple[Span, ...] = ()
    # How long after MNE's time zero the first sample lies. A cropped Raw's annotations still count from that zero.
    first_time: float = 0.0
    lights: StatedLights = field(default_factory=StatedLights)
    # The signals have a gap at each pause, but the file's own times, and some scorings of it, leave the pauses out.
    pauses: tuple[Pause, ...] = ()
    # With the file's own times. An EDF file's can be very many, so they are read only when they are needed.
    annotations: tuple[Annotation, ...] = ()

    def __post_init__(self) -> None:
        check_size(self.name, len(self.signals), self.seconds)

    @property
    def epochs(self) -> int:
        return math.floor(self.seconds / EPOCH_SECONDS + 1e-6)


def check_size(name: str, signals: int, seconds: float = 0) -> None:
    if signals > MAX_SIGNALS:
        raise SleepzooError(f"{name} has {signals:,} signals; the limit is {MAX_SIGNALS:,}.")
    if not seconds <= MAX_SECONDS:
        raise SleepzooError(
            f"{name} lasts {seconds / 86_400:,.1f} days; the limit is {MAX_DAYS}. Split it into nights."
        )


def check_gaps(name: str, seconds: float, recorded: float) -> None:
    """Refuse a recording that is nearly all gaps, since a gap costs as much work as signal does."""
    if seconds - recorded > MAX_GAP_HOURS * 3600 + MAX_GAP_RATIO * recorded:
        raise SleepzooError(
            f"{name} has {(seconds - recorded) / 3600:,.0f} hours of gaps and {recorded / 3600:,.1f} of signal; the "
            f"limit for gaps is {MAX_GAP_HOURS} hours plus {MAX_GAP_RATIO} times the signal. Check its time stamps, "
            "or export each night as its own file."
        )


def check_rate(name: str, rate: float) -> None:
    if not 0 < rate <= MAX_RATE:
        raise SleepzooError(f"{name} has a sampling rate of {rate:g} Hz; it must be above 0 and at most {MAX_RATE:,}.")
