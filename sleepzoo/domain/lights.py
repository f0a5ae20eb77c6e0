"""Lights-off and lights-on: where they lie in a recording, where they came from, and which source wins."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time

import numpy as np

from sleepzoo.domain.clock import Moment, parse_moment, seconds_from
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.hypnogram import Hypnogram, timeline_of
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED

# The sources of lights. Where two give the same light, the earlier one wins.
SOURCES = REVIEW, MANIFEST, DATASET, FLAG, SCORING, RECORDING = (
    "review", "manifest", "dataset", "flag", "scoring", "recording",
)  # fmt: skip


@dataclass(frozen=True)
class Lights:
    """Seconds from the recording's start, or None where a light is unknown. It unpacks as ``off, on``."""

    off: float | None = None
    on: float | None = None
    off_source: str = ""
    on_source: str = ""

    @classmethod
    def from_source(cls, source: str, off: float | None, on: float | None) -> "Lights":
        return cls(off, on, "" if off is None else source, "" if on is None else source)

    def __iter__(self) -> Iterator[float | None]:
        return iter((self.off, self.on))

    def __bool__(self) -> bool:
        return self.off is not None or self.on is not None

    @property
    def source(self) -> str:
        """Name the source, as in "manifest" or "off: flag, on: recording". With no lights it is "none"."""
        if self.off_source == self.on_source:
            return self.off_source or "none"
        return f"off: {self.off_source or 'none'}, on: {self.on_source or 'none'}"

    def over(self, other: "Lights") -> "Lights":
        """Fill in a missing light from `other`, unless that would put lights-on before lights-off."""
        off, on = (self if self.off is not None else other), (self if self.on is not None else other)
        if self and off.off is not None and on.on is not None and off.off >= on.on:
            return self
        return Lights(off.off, on.on, off.off_source, on.on_source)

    def epochs(self, hypnogram: Hypnogram) -> tuple[int, int]:
        """Find the first epoch in bed and one past the last.

        An epoch is in bed if its middle lies between the lights. For a missing light, the first or the last scored
        epoch is the limit.
        """
        scored, middles = np.flatnonzero(hypnogram.codes != UNSCORED), hypnogram.onsets + EPOCH_SECONDS / 2
        if len(scored) == 0 and None in self:
            return 0, 0
        first = int(scored[0] if self.off is None else np.searchsorted(middles, self.off))
        stop = int(scored[-1] + 1 if self.on is None else np.searchsorted(middles, self.on))
        if first >= stop:
            raise SleepzooError(
                "No epoch lies between lights-off and lights-on. Check their order and the recording's times."
            )
        return first, stop


def lights_for(hypnogram: Hypnogram, off: Moment = None, on: Moment = None) -> Lights:
    """Choose a hypnogram's lights: a reviewer's, then those that are given, then those that its file states."""
    return choose_lights(hypnogram, place_lights(hypnogram, off, on))


def choose_lights(hypnogram: Hypnogram, given: Lights) -> Lights:
    """Like `lights_for`, for lights that are already placed."""
    reviewed = stated_lights(hypnogram, hypnogram.provenance.get("reviewed_lights"), REVIEW)
    # A model's hypnogram has the lights of its recording.
    source = RECORDING if hypnogram.provenance.get("models") else SCORING
    chosen = reviewed.over(given)
    if None not in chosen:
        return chosen
    return chosen.over(stated_lights(hypnogram, hypnogram.provenance.get("lights"), source))


def stated_lights(hypnogram: Hypnogram, pair: object, source: str) -> Lights:
    """Take the pair of seconds that a file states. A pair that leaves no time in bed is dropped with a warning."""
    # A JSON file may hold anything as its provenance.
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        return Lights()
    off, on = (float(each) if isinstance(each, int | float) and np.isfinite(each) else None for each in pair)
    lights = Lights.from_source(source, off, on)
    try:
        lights.epochs(hypnogram)
    except SleepzooError:
        warn(f"No epoch lies between the lights of the {source}, so the statistics do not use them.")
        return Lights()
    return lights


def place_lights(hypnogram: Hypnogram, off: Moment, on: Moment, source: str = FLAG) -> Lights:
    """Turn times into seconds. A clock time is dropped, with a warning, if the recording has no start time."""

    def usable(name: str, moment: Moment) -> Moment:
        parsed = None if moment is None else parse_moment(moment, name.capitalize())
        if hypnogram.start or not isinstance(parsed, time | datetime):
            return parsed
        warn(
            f"The recording has no start time, so {name} at {moment} cannot be placed, and the statistics do not use "
            "it. Give the lights in seconds from the start."
        )
        return None

    off, on = usable("lights-off", off), usable("lights-on", on)
    return Lights.from_source(source, *lights_in_seconds(off, on, hypnogram.start, timeline_of(hypnogram).end))


def lights_in_seconds(
    off: Moment, on: Moment, start: datetime | None, seconds: float
) -> tuple[float | None, float | None]:
    """Place lights on a recording that lasts `seconds`. In a recording of several days, clock times mean the first."""
    first = None if off is None else seconds_from(start, parse_moment(off, "Lights-off"), seconds)
    last = None if on is None else seconds_from(start, parse_moment(on, "Lights-on"), seconds, after=first or 0.0)
    return first, last
