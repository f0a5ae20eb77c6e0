"""Lights-off and lights-on: where they lie in a recording, where they came from, and which source wins."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time
from typing import Any

import numpy as np

from sleepzoo.domain.clock import Moment, daylight_saving_shift, parse_moment, seconds_from
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.hypnogram import Hypnogram, timeline_of
from sleepzoo.domain.recording import Recording, StatedLights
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

    def describe(self, hypnogram: Hypnogram) -> str:
        """Give the times and their source, as in "Lights off 23:10, on 06:45 (source: manifest)"."""
        times = {"off": self.off, "on": self.on}
        known = [f"{name} {timeline_of(hypnogram).clock(at)}" for name, at in times.items() if at is not None]
        source = self.source if len(known) > 1 else self.off_source or self.on_source
        return f"Lights {', '.join(known)} (source: {source})"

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
    """Choose a hypnogram's lights: a reviewer's, then those that are given, then those that it states itself."""
    return choose_lights(hypnogram, place_lights(hypnogram, off, on), stated_lights(hypnogram))


def choose_lights(hypnogram: Hypnogram, given: Lights, *stated: Lights) -> Lights:
    """Take each light from the review, else from `given`, else from the first of `stated` that has it.

    Stated lights that leave no time in bed are skipped with a warning. Given ones raise an error when they are used.
    """
    chosen = Lights.from_source(REVIEW, *lights_in(hypnogram.provenance, "reviewed_lights")).over(given)
    for lights in stated:
        if (combined := chosen.over(lights)) != chosen:
            try:
                combined.epochs(hypnogram)
                chosen = combined
            except SleepzooError:
                source = lights.off_source or lights.on_source
                warn(f"The lights that the {source} states leave no time in bed, so they are not used.")
    return chosen


def stated_lights(scoring: Hypnogram | None, recording: Recording | None = None) -> Lights:
    """Collect the lights that a scoring states, and for a missing one the recording's."""
    recorded = Lights.from_source(RECORDING, *recording.lights) if recording else Lights()
    if scoring is None:
        return recorded
    # A hypnogram that sleepzoo wrote names the source of its lights, as `Lights.source` does.
    named = re.findall("|".join((*SOURCES, "none")), str(scoring.provenance.get("lights_source", ""))) or [SCORING]
    off, on = lights_in(scoring.provenance)
    scored = Lights(off, on, "" if off is None else named[0], "" if on is None else named[-1])
    return recorded if tuple(scored) == tuple(recorded) else scored.over(recorded)


def stating(hypnogram: Hypnogram, lights: Lights) -> Hypnogram:
    """Put lights in a hypnogram's provenance, so that its file keeps them."""
    stated = {"lights": list(lights), "lights_source": lights.source}
    return replace(hypnogram, provenance=hypnogram.provenance | stated) if lights else hypnogram


def lights_in(provenance: dict[str, Any], key: str = "lights") -> StatedLights:
    """Return the lights that a file stated, or with the key "reviewed_lights" those that a person set."""
    # A JSON file may hold anything as its provenance.
    match provenance.get(key):
        case [_, _] as pair:
            return StatedLights(
                *(float(at) if isinstance(at, int | float) and math.isfinite(at) else None for at in pair)
            )
    return StatedLights()


def place_lights(hypnogram: Hypnogram, off: Moment, on: Moment, sources: tuple[str, str] = (FLAG, FLAG)) -> Lights:
    """Turn times into seconds. A clock time is dropped, with a warning, if the recording has no start time."""

    def usable(name: str, moment: Moment) -> Moment:
        parsed = None if moment is None else parse_moment(moment, name.capitalize())
        if hypnogram.start or not isinstance(parsed, time | datetime):
            return parsed
        warn(
            f"The recording has no start time, so {name} at {moment} cannot be placed, and the statistics do not use "
            "it. Give the lights in seconds from the start. (Our CSV and TSV files do not keep the start time.)"
        )
        return None

    off, on = usable("lights-off", off), usable("lights-on", on)
    first, last = lights_in_seconds(hypnogram, off, on)
    return Lights(first, last, "" if first is None else sources[0], "" if last is None else sources[1])


def lights_in_seconds(hypnogram: Hypnogram, off: Moment, on: Moment) -> tuple[float | None, float | None]:
    """Place lights on a night. In a recording of several days, clock times mean the first."""

    def place(name: str, moment: Moment, after: float | None = None) -> float | None:
        if moment is None:
            return None
        parsed = parse_moment(moment, name)
        seconds = seconds_from(hypnogram.start, parsed, timeline_of(hypnogram).end, after)
        if not (hypnogram.start and isinstance(parsed, time | datetime)):
            return seconds
        match hypnogram.provenance.get("clock_change"):
            case [int() | float() as at, int() | float() as shift]:
                # An hour that the clock repeats is taken to be the first of the two.
                return seconds + shift if min(seconds, seconds + shift) >= at else seconds
        if shift := daylight_saving_shift(hypnogram.start, seconds):
            warn(
                f"In this computer's time zone, the clock changes between the recording's start and {name.lower()}. "
                f"If {moment} is by the new clock, give it as {seconds + shift:.0f}s."
            )
        return seconds

    first = place("Lights-off", off)
    return first, place("Lights-on", on, first or 0.0)
