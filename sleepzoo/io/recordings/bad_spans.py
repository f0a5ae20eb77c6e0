"""Stretches that someone annotated as bad, by MNE's convention."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from sleepzoo.domain.recording import Recording, Span


class Annotation(NamedTuple):
    # Seconds from the recording's first sample.
    onset: float
    duration: float
    text: str
    # The labels of the channels that it is about; none means all.
    channels: Sequence[str] = ()


def with_bad_spans(recording: Recording, annotations: Iterable[Annotation]) -> Recording:
    """The recording with each annotation that starts with "bad", in any letter case, which is MNE's own rule."""
    shared: list[Span] = []
    by_label: dict[str, list[Span]] = {}
    for onset, duration, text, channels in annotations:
        start, stop = max(float(onset), 0.0), min(float(onset + duration), recording.seconds)
        # A mark with no length, such as the joint between two concatenated files, spoils no sample.
        if not (text.lower().startswith("bad") and start < stop):
            continue
        if not channels:
            shared.append((start, stop))
        for label in channels:
            by_label.setdefault(label, []).append((start, stop))
    signals = tuple(
        replace(signal, bad_spans=tuple(sorted(by_label[signal.label]))) if signal.label in by_label else signal
        for signal in recording.signals
    )
    return replace(recording, signals=signals, bad_spans=tuple(sorted(shared)))
