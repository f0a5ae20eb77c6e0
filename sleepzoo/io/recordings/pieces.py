"""Recordings that are made of pieces, with gaps between them: after a pause, a cut, or a change of file."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sleepzoo.domain.clock import seconds_between
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.recording import Recording, Signal, Span, StatedLights
from sleepzoo.io.channel_labels import microvolts_per

# Headers state the start in whole seconds, and a recorder may repeat its last data record.
OVERLAP_SECONDS = 5


class Piece(NamedTuple):
    """`length` samples, which are stored from `first` on, and belong at `origin` in the recording."""

    origin: int
    length: int
    read: Callable[[int, int], np.ndarray]
    first: int = 0


def read_pieces(pieces: Sequence[Piece], start: int, stop: int) -> np.ndarray:
    """Read from pieces that are in order of time. A sample that none of them holds is NaN."""
    at = max(bisect_right(pieces, start, key=lambda piece: piece.origin) - 1, 0)
    samples = None
    for origin, length, read, first in pieces[at : bisect_right(pieces, stop, key=lambda piece: piece.origin)]:
        low, high = max(start, origin), min(stop, origin + length)
        if low < high:
            part = read(first + low - origin, first + high - origin)
            if len(part) == stop - start:
                return part
            samples = np.full(stop - start, np.nan, np.float32) if samples is None else samples
            samples[low - start : high - start] = part
    return np.full(stop - start, np.nan, np.float32) if samples is None else samples


def join_recordings(recordings: Sequence[Recording]) -> Recording:
    """Join the files of one night, in any order, by their start times. The time between them is a gap."""
    starts = [recording.start for recording in recordings if recording.start]
    if untimed := [recording.name for recording in recordings if recording.start is None]:
        raise SleepzooError(f"{untimed[0]} has no start time, so it cannot be joined with other files.")
    # A time with no date is taken to follow the time before it.
    onsets = np.cumsum([0.0, *map(seconds_between, starts, starts[1:])])
    parts = sorted(zip((onsets - onsets.min()).tolist(), recordings, strict=True), key=lambda part: part[0])
    for (onset, earlier), (next_onset, later) in pairwise(parts):
        if (overlap := onset + earlier.seconds - next_onset) > OVERLAP_SECONDS:
            raise SleepzooError(
                f"{later.name} starts {overlap:,.0f} s before {earlier.name} ends, so it is not joined."
            )
    return replace(placed_together(parts), name=" + ".join(recording.name for _, recording in parts))


def placed_together(parts: Sequence[tuple[float, Recording]]) -> Recording:
    """Make one recording of several, each with its onset in seconds. Channels are matched by label and rate."""
    seconds = max(onset + recording.seconds for onset, recording in parts)
    channels: dict[tuple[str, float, int], list[tuple[float, Signal]]] = {}
    for onset, recording in parts:
        keys = [(signal.label, signal.rate) for signal in recording.signals]
        for at, signal in enumerate(recording.signals):
            channels.setdefault((*keys[at], keys[:at].count(keys[at])), []).append((onset, signal))
    if missing := [label for (label, _, _), found in channels.items() if len(found) < len(parts)]:
        warn(f"Only some parts of {parts[0][1].name} have {', '.join(missing[:8])}. The other parts are gaps in them.")
    offs = [onset + each.lights.off for onset, each in parts if each.lights.off is not None]
    ons = [onset + each.lights.on for onset, each in parts if each.lights.on is not None]
    return replace(
        parts[0][1],
        signals=tuple(_joined_signal(found, seconds) for found in channels.values()),
        seconds=seconds,
        bad_spans=_shifted([(onset, recording.bad_spans) for onset, recording in parts]),
        lights=StatedLights.among(offs, ons),
    )


def _joined_signal(parts: list[tuple[float, Signal]], seconds: float) -> Signal:
    parts = [(onset, signal) for onset, signal in parts if not signal.fault] or parts
    first = parts[0][1]

    def read(signal: Signal, start: int, stop: int) -> np.ndarray:
        its, wanted = microvolts_per(signal.unit), microvolts_per(first.unit)
        return signal.read(start, stop) * np.float32(its / wanted if its and wanted else 1)

    pieces = [Piece(round(onset * first.rate), signal.length, partial(read, signal)) for onset, signal in parts]
    return replace(
        first,
        length=round(seconds * first.rate),
        read=partial(read_pieces, pieces),
        bad=next((signal.bad for _, signal in parts if signal.bad), ""),
        bad_spans=_shifted([(onset, signal.bad_spans) for onset, signal in parts]),
    )


def _shifted(parts: list[tuple[float, tuple[Span, ...]]]) -> tuple[Span, ...]:
    return tuple((onset + start, onset + stop) for onset, spans in parts for start, stop in spans)
