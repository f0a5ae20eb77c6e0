"""Recordings that are made of pieces, with gaps between them: after a pause, a cut, or a change of file."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from sleepzoo.domain.clock import seconds_between
from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.limits import MAX_SECONDS
from sleepzoo.domain.recording import Annotation, Pause, Recording, Signal, Span, StatedLights, check_gaps
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.io.recordings.annotations import JOINT, with_annotations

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


def with_pauses(recording: Recording, annotations: Sequence[Annotation], pauses: Sequence[Pause] = ()) -> Recording:
    """Apply the annotations of a file that stores its samples end to end, and put a gap at each pause."""
    explained = {round(pause.at, 1) for pause in pauses}
    kept = [each for each in annotations if not (JOINT.fullmatch(each.text) and round(each.onset, 1) in explained)]
    recording = replace(with_annotations(recording, kept), annotations=tuple(kept))
    if recording.start and (removed := sum(seconds for at, seconds in pauses if at <= 0)) < MAX_SECONDS:
        recording = replace(recording, start=recording.start + timedelta(seconds=removed))
    if not (pauses := sorted(each for each in pauses if 0 < each.at < recording.seconds and each.seconds > 0)):
        return recording
    edges = [0.0, *(pause.at for pause in pauses), recording.seconds]
    missing = list(accumulate((pause.seconds for pause in pauses), initial=0.0))
    seconds = recording.seconds + missing[-1]
    check_gaps(recording.name, seconds, recording.seconds)
    log.info(f"{recording.name} has {len(pauses):,} pause(s) or cut(s), of {missing[-1]:,.0f} s in all. They are gaps.")

    def moved(stored: float) -> float:
        return stored + missing[bisect_right(pauses, stored, key=lambda pause: pause.at)]

    def moved_spans(spans: tuple[Span, ...]) -> tuple[Span, ...]:
        return tuple((moved(start), moved(stop)) for start, stop in spans)

    def read(signal: Signal, start: int, stop: int) -> np.ndarray:
        return read_pieces(pieces_of(signal), start, stop)

    @cache
    def pieces_of(signal: Signal) -> list[Piece]:
        bounds = pairwise(round(edge * signal.rate) for edge in edges)
        return [
            Piece(first + round(before * signal.rate), last - first, signal.read, first)
            for (first, last), before in zip(bounds, missing, strict=True)
        ]

    signals = tuple(
        replace(
            each, length=round(seconds * each.rate), read=partial(read, each), bad_spans=moved_spans(each.bad_spans)
        )
        for each in recording.signals
    )
    return replace(
        recording,
        signals=signals,
        seconds=seconds,
        bad_spans=moved_spans(recording.bad_spans),
        lights=recording.lights.moved(moved),
        pauses=tuple(pauses),
    )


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


def placed_together(parts: Sequence[tuple[float, Recording]], at_least: float = 0.0) -> Recording:
    """Make one recording of several, each with its onset in seconds. Channels are matched by label and rate."""
    seconds = max(at_least, *(onset + recording.seconds for onset, recording in parts))
    check_gaps(parts[0][1].name, seconds, sum(recording.seconds for _, recording in parts))
    channels: dict[tuple[str, float, int], list[tuple[float, Signal]]] = {}
    for onset, recording in parts:
        seen: Counter[str] = Counter()
        for signal in recording.signals:
            seen[signal.label] += 1
            channels.setdefault((signal.label, signal.rate, seen[signal.label]), []).append((onset, signal))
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
        pauses=(),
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
