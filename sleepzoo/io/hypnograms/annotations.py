"""Hypnograms among annotations: EDF+, WFDB and `mne.Annotations`."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.limits import MAX_SECONDS, MAX_TEXT_BYTES
from sleepzoo.domain.recording import Recording
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.grid import on_grid
from sleepzoo.io.hypnograms.marks import MODEL_EQUIPMENT, REVIEW_ANNOTATIONS, provenance_of
from sleepzoo.io.hypnograms.names import Coding, decode_stages, integer, stage_named, stages_among
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS, Event, Scoring, is_multiple
from sleepzoo.io.hypnograms.source import Source
from sleepzoo.io.recordings import wfdb
from sleepzoo.io.recordings.edf import column_bytes
from sleepzoo.io.recordings.edf_header import decode, read_header
from sleepzoo.io.text import read_bytes

# An EDF+ time-stamped annotation list: onset, an optional duration, and texts.
TAL = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{0,12}(?:\.\d*)?))?\x14([^\x00]*)")
SKIP, AUX = 59, 63


def from_events(events: Iterable[Event], coding: Coding | None, start: datetime | None = None) -> Scoring:
    events = list(events)
    wanted = stages_among([event.text for event in events], integers=bool(coding))
    onsets = np.array([event.onset for event in events if event.text in wanted and stage_named(event.text) != UNSCORED])
    if not coding and not is_multiple(onsets - onsets[:1], EPOCH_SECONDS).all():
        # Digits that do not keep to the epochs are triggers.
        wanted = {text for text in wanted if integer(text) is None}
    stages = [event for event in events if event.text in wanted]
    labels = [stage.text for stage in stages]
    marks = {text: mark for mark, text in REVIEW_ANNOTATIONS.items()}
    scoring = Scoring(
        decode_stages(labels, [f"the annotation at {stage.onset:g} s" for stage in stages], coding),
        [stage.onset for stage in stages],
        [stage.duration for stage in stages],
        start,
        labels=labels,
        other_events=[event for event in events if event.text not in wanted and event.text not in marks],
    )
    reviews = [event for event in events if event.text in marks]
    if not (stages and reviews):
        return scoring
    hypnogram = on_grid(scoring)
    review, middles = np.full(len(hypnogram), "", object), hypnogram.onsets + EPOCH_SECONDS / 2
    for onset, duration, text in reviews:
        first, last = np.searchsorted(middles, [onset, onset + duration])
        review[first:last] = marks[text]
    return replace(Scoring.of(hypnogram), review=review.tolist())


def read_mne(annotations: Any, choices: Choices, recording: Recording | None, raw: Any) -> Scoring:
    """`raw` is the recording as the caller gave it, which may be the `mne.io.Raw` that the annotations are of."""
    onsets = np.asarray(annotations.onset, float)
    if recording is not None and len(onsets):
        onsets = onsets - _first_sample(annotations, recording, raw)
    if not (np.isfinite(onsets).all() and np.isfinite(annotations.duration).all()):
        raise SleepzooError("an onset or a duration is not a number.")
    durations, texts = np.asarray(annotations.duration, float), map(str, annotations.description)
    return from_events(map(Event, onsets.round(6).tolist(), durations.tolist(), texts), choices.coding)


def _first_sample(annotations: Any, recording: Recording, raw: Any) -> float:
    """The time of the recording's first sample, on the annotations' clock. Cropping moves it from zero."""
    origin = getattr(annotations, "orig_time", None)
    if origin is not None and recording.start is not None:
        seconds = (recording.start - origin.replace(tzinfo=None)).total_seconds()
        # Dates far apart were anonymised, or are MNE's stand-in for none.
        return seconds if abs(seconds) < MAX_SECONDS else recording.first_time
    if origin is not None:
        return recording.first_time
    # With no origin, MNE counts a Raw's own annotations from the uncropped start, and all others from the first sample.
    # A Raw that has a start time gives its own an origin.
    if recording.start is not None:
        return 0.0
    if hasattr(raw, "annotations"):
        is_its_own = np.isin(annotations.onset, raw.annotations.onset).all()
    else:
        is_its_own = annotations.onset.min() >= recording.first_time - SLACK_SECONDS
    return recording.first_time if is_its_own else 0.0


def read_edf(source: Source, choices: Choices) -> Scoring:
    path = source.path
    header, events = read_header(path), []
    columns = [column for column in header.columns if column.is_annotation and column.samples]
    if not columns:
        raise SleepzooError("it is a recording with no annotations, not a hypnogram.")
    if header.records * header.sample_bytes * sum(column.samples for column in columns) > 4 * MAX_TEXT_BYTES:
        raise SleepzooError(f"its annotations are beyond the limit of {4 * MAX_TEXT_BYTES >> 20} MiB.")
    if header.records < header.claimed_records:
        warn(f"{path} is truncated: {header.claimed_records - header.records:,} of its records are lost.")
    lists = [
        each for column in columns for each in TAL.findall(column_bytes(header, column, 0, header.records).tobytes())
    ]
    # The first list has no text: it says how long after the header's whole second the file starts.
    origin = float(lists[0][0]) if lists and lists[0][2].startswith(b"\x14") and abs(float(lists[0][0])) < 1 else 0.0
    for onset, duration, texts in lists:
        seconds = float(duration) if duration.strip(b".") else 0.0
        events += [
            Event(round(float(onset) - origin, 6), seconds, decode(text)) for text in texts.split(b"\x14") if text
        ]
    scoring = from_events(events, choices.coding, header.start and header.start + timedelta(seconds=origin))
    model = re.search(rf" {MODEL_EQUIPMENT} (\S+)", decode(source.head[88:168]))
    return replace(scoring, provenance=provenance_of([model[1]] if model else []))


def read_wfdb(source: Source, choices: Choices) -> Scoring:
    """Each stage holds until the next, as in the PhysioNet 2018 challenge's `.arousal` files."""
    rate, length, _ = wfdb.read_header(source.path.with_suffix(".hea"))
    content, position, sample, events = read_bytes(source.path), 0, 0, []
    while position + 2 <= len(content):
        kind, value = divmod(int.from_bytes(content[position : position + 2], "little"), 1024)
        position += 2
        if kind == SKIP:
            high, low = content[position : position + 2], content[position + 2 : position + 4]
            sample += int.from_bytes(low + high, "little", signed=True)
            position += 4
        elif kind == AUX:
            word = [*decode(content[position : position + value]).split(), ""][0]
            events.append(Event(sample / rate, 0.0, f"Stage {word}" if word in ("1", "2", "3", "4") else word))
            position += value + value % 2
        elif kind < SKIP:
            sample += value
    scoring = from_events(events, None)
    if not scoring.onsets or set(scoring.codes) == {UNSCORED}:
        return Scoring([])
    end = scoring.onsets[-1] + max((length / rate - scoring.onsets[-1]) // EPOCH_SECONDS, 1) * EPOCH_SECONDS
    return replace(scoring, durations=np.diff([*scoring.onsets, end]).tolist())
