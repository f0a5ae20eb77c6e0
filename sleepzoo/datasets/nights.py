"""One night of a dataset: a recording and its scoring, opened together and cut to the part that counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.datasets import sleep_edf
from sleepzoo.domain.clock import seconds_between
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet, warn
from sleepzoo.domain.hypnogram import Hypnogram, labels_of
from sleepzoo.domain.lights import lights_for
from sleepzoo.domain.recording import Recording, Signal, StatedLights
from sleepzoo.domain.stages import EPOCH_SECONDS, W
from sleepzoo.io.hypnograms.reading import read_hypnogram, read_scoring
from sleepzoo.io.recordings import open_joined
from sleepzoo.io.recordings.pieces import Piece, read_pieces
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.options import ReadingOptions

TRIMS = ("none", "in-bed", "in-bed+30", "sleep+30")
HALF_HOUR_EPOCHS = 60
SHORT_EPOCH_SECONDS = 20


@dataclass(frozen=True)
class Night:
    """A recording of a dataset, with all that its folder or its manifest says of it."""

    recording: Path
    # The recording itself, if its own annotations score it.
    hypnogram: Path | None
    subject: str
    coding: str | None = None
    layout: str = ""
    # Sleep-EDF's table of lights-off times.
    lights: Path | None = None
    # Seconds from the recording's start, a clock time, or a date and a time.
    lights_off: str | None = None
    lights_on: str | None = None
    eeg: tuple[str, ...] = ()
    eog: tuple[str, ...] = ()
    emg: tuple[str, ...] = ()
    unit: str | None = None
    # No other file was found to hold stages, so the recording's own annotations may.
    look_inside: bool = field(default=False, compare=False)
    # The subject comes from a manifest, BIDS or a provider's layout, and is not guessed from a name.
    is_subject_stated: bool = field(default=False, compare=False)
    # The manifest's other columns, such as group and visit, under the user's own headings and in their order.
    other_columns: Mapping[str, str] = field(default_factory=dict, compare=False)
    # The files in which the recording goes on, if it was joined with them.
    later_parts: tuple[Path, ...] = ()

    def open(self) -> Recording:
        """Open the recording, with its later parts."""
        return open_joined([self.recording, *self.later_parts])

    @property
    def options(self) -> ReadingOptions:
        """The options that were stated for this night alone. Its lights come from `lights_of`."""
        return ReadingOptions(eeg=self.eeg, eog=self.eog, emg=self.emg, unit=self.unit, coding=self.coding)

    @property
    def settings(self) -> dict[str, Any]:
        """What was stated for this night alone, as plain data. A stored result is stale once this changes."""
        scalars = {"lights_off": self.lights_off, "lights_on": self.lights_on, "unit": self.unit}
        return {name: value for name, value in scalars.items() if value} | self.options.channels


def open_night(night: Night, trim: str = "none", options: ReadingOptions | None = None) -> tuple[Loader, Hypnogram]:
    """Make a loader for the epochs that count, and read their scoring. The night's own options override `options`."""
    _check_name(trim)
    recording, options = night.open(), (options or ReadingOptions()).overridden_by(night.options)
    if night.hypnogram is None:
        return Loader(recording, options), Hypnogram(["?"] * recording.epochs)
    if night.layout == "mass" and (widened := _widened(recording, night.hypnogram)):
        if trim.startswith("in-bed"):
            raise SleepzooError("Epochs of 20 s, once widened, no longer lie at the lights' times. Use sleep+30.")
        recording, hypnogram = widened[0], Hypnogram(labels_of(widened[1]))
    else:
        hypnogram = read_stages(night, recording)
    first, last = _extent(night, hypnogram, trim)
    start, stop = (hypnogram.onset + epoch * EPOCH_SECONDS for epoch in (first, last))
    shortened = replace(recording, seconds=min(recording.seconds, stop))
    return Loader(shortened, options, start), hypnogram[first:last]


def read_stages(night: Night, recording: Recording) -> Hypnogram:
    """Read the night's scoring, with one stage for each epoch of its recording."""
    return read_hypnogram(night.hypnogram, coding=night.coding, recording=recording)


def lights_of(night: Night) -> tuple[str | None, str | None]:
    """Return the lights from the manifest or the dataset's table, with None where they are not known."""
    try:
        lights_off = _lights_off(night)
    except SleepzooError as error:
        warn(f"Sleep-EDF's lights-off times are not used. {error}")
        lights_off = None
    return lights_off, night.lights_on


def check_trim(nights: Sequence[Night], trim: str) -> None:
    """Fail once, before any work, if `trim` can be applied to none of the scored nights."""
    _check_name(trim)
    scored = [night for night in nights if night.hypnogram]
    if (
        trim.startswith("in-bed")
        and scored
        and not (any(map(_lights_off, scored)) or any(map(_states_lights_off, scored)))
    ):
        raise _no_lights_off(scored, trim)


def _check_name(trim: str) -> None:
    if trim not in TRIMS:
        raise SleepzooError(f"trim must be one of {', '.join(TRIMS)}, not {trim!r}.")


def _no_lights_off(scored: Sequence[Night], trim: str) -> SleepzooError:
    night = scored[0]
    which = f"{night.recording.name} has none" if len(scored) == 1 else f"none of the {len(scored):,} nights has one"
    if night.lights:
        way_out = f"{night.lights} has no row for {night.recording.name}: add one"
    elif night.layout.startswith("sleep-edf"):
        table = f"{night.recording.name[:2].upper()}-subjects.xls"
        way_out = f"Put PhysioNet's {table} in {night.recording.parent} or the folder above it"
    else:
        way_out = "Give it in a manifest's lights_off column"
    return SleepzooError(f"Trimming to {trim} needs a lights-off time, and {which}. {way_out}, or trim with sleep+30.")


def _lights_off(night: Night) -> str | None:
    return night.lights_off or (sleep_edf.lights_off(night.recording, night.lights) if night.lights else None)


def _states_lights_off(night: Night) -> bool:
    """Tell whether the night's scoring or its recording states when the lights went off."""
    try:
        with collecting_warnings(), quiet():
            return lights_for(read_stages(night, night.open())).off is not None
    except SleepzooError:
        return False


def _extent(night: Night, hypnogram: Hypnogram, trim: str) -> tuple[int, int]:
    """Find the first epoch that `trim` keeps, and one past the last."""
    if trim == "none":
        return 0, len(hypnogram)
    asleep = np.flatnonzero(hypnogram.codes > W)
    first, last = (int(asleep[0]), int(asleep[-1]) + 1) if len(asleep) else (0, len(hypnogram))
    if trim.startswith("in-bed"):
        lights = lights_for(hypnogram, _lights_off(night), night.lights_on)
        if lights.off is None:
            raise _no_lights_off([night], trim)
        in_bed, out_of_bed = lights.epochs(hypnogram)
        # A stated time is taken as it is. Sleep that began before the time in Sleep-EDF's table is kept.
        first = min(in_bed, first) if night.lights and not night.lights_off else in_bed
        # With no lights-on, the night ends at the final awakening.
        if lights.on is not None or last <= first:
            last = out_of_bed
    margin = HALF_HOUR_EPOCHS if trim.endswith("+30") else 0
    return max(first - margin, 0), min(last + margin, len(hypnogram))


def _widened(recording: Recording, hypnogram: Path) -> tuple[Recording, np.ndarray] | None:
    """Widen MASS's 20 s epochs by 5 s on each side, and put them end to end. Return None for a 30 s scoring."""
    scoring = read_scoring(hypnogram)
    onsets, durations = scoring.spans()
    if len(onsets) == 0 or abs(np.median(durations) - SHORT_EPOCH_SECONDS) > 1:
        return None
    if recording.start and scoring.start:
        onsets = onsets + seconds_between(recording.start, scoring.start)
    if onsets.max() > recording.seconds:
        raise SleepzooError(
            f"{hypnogram} runs to {onsets.max() + SHORT_EPOCH_SECONDS:,.0f} s, but {recording.name} lasts "
            f"{recording.seconds:,.0f} s. Are they of the same night?"
        )
    starts = onsets - (EPOCH_SECONDS - SHORT_EPOCH_SECONDS) / 2
    inside = (starts >= 0) & (starts + EPOCH_SECONDS <= recording.seconds)
    starts = starts[inside]

    def spliced(signal: Signal) -> Signal:
        edges = [round(epoch * EPOCH_SECONDS * signal.rate) for epoch in range(len(starts) + 1)]
        pieces = [
            Piece(first, last - first, signal.read, int(start * signal.rate))
            for (first, last), start in zip(pairwise(edges), starts.tolist(), strict=True)
        ]
        return replace(signal, length=edges[-1], read=partial(read_pieces, pieces))

    signals = tuple(map(spliced, recording.signals))
    widened = replace(recording, signals=signals, seconds=len(starts) * EPOCH_SECONDS, lights=StatedLights())
    return widened, np.array(scoring.codes)[inside]
