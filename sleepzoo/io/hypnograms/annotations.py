"""Hypnograms among annotations: EDF+, WFDB and `mne.Annotations`."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.limits import MAX_ANNOTATIONS, MAX_SECONDS, MAX_TEXT_BYTES
from sleepzoo.domain.recording import Annotation, Recording, check_rate
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.grid import on_grid
from sleepzoo.io.hypnograms.marks import MODEL_EQUIPMENT, REVIEW_ANNOTATIONS, provenance_of
from sleepzoo.io.hypnograms.names import Coding, decode_stages, integer, stage_named, stages_among
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS, Scoring, is_multiple
from sleepzoo.io.hypnograms.source import Source
from sleepzoo.io.recordings import open_recording, wfdb_header
from sleepzoo.io.recordings.annotations import lights_marker
from sleepzoo.io.recordings.edf import read_annotations, time_stamps
from sleepzoo.io.recordings.edf_header import decode, read_header
from sleepzoo.io.text import number, read_bytes

# The types of WFDB's annotations that are not annotations themselves, as annot(5) numbers them.
SKIP, AUX = 59, 63


def from_events(events: Iterable[Annotation], coding: Coding | None, start: datetime | None = None) -> Scoring:
    events = list(events)
    wanted = stages_among([event.text for event in events], integers=bool(coding))
    onsets = np.array([event.onset for event in events if event.text in wanted and stage_named(event.text) != UNSCORED])
    if not coding and not is_multiple(onsets - onsets[:1], EPOCH_SECONDS).all():
        # Digits that are not on the grid of epochs are triggers.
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
    for onset, duration, text, _ in reviews:
        first, last = np.searchsorted(middles, [onset, onset + duration])
        review[first:last] = marks[text]
    return replace(Scoring.of(hypnogram), review=review.tolist())


def read_mne(annotations: Any, choices: Choices, recording: Recording | None, raw: Any) -> Scoring:
    """Read MNE's annotations. `raw` is the recording as the caller gave it, which may be their own Raw."""
    onsets = np.asarray(annotations.onset, float)
    if recording is not None and len(onsets):
        onsets = onsets - _first_sample(annotations, recording, raw)
    if not (np.isfinite(onsets).all() and np.isfinite(annotations.duration).all()):
        raise SleepzooError("an onset or a duration is not a number.")
    durations, texts = np.asarray(annotations.duration, float), map(str, annotations.description)
    return from_events(map(Annotation, onsets.round(6).tolist(), durations.tolist(), texts), choices.coding)


def _first_sample(annotations: Any, recording: Recording, raw: Any) -> float:
    """Find the time of the recording's first sample on the annotations' clock. Cropping moves it from zero."""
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


def read_embedded(source: Source, choices: Choices) -> Scoring:
    """Read the stages among the annotations of a FIF, BrainVision or EEGLAB recording."""
    recording = open_recording(source.path)
    scoring = from_events(recording.annotations, choices.coding, recording.start)
    return replace(scoring, skips_pauses=bool(recording.pauses))


def read_edf(source: Source, choices: Choices) -> Scoring:
    header = read_header(source.path)
    if not header.annotation_columns:
        raise SleepzooError("it is a recording with no annotations, not a hypnogram.")
    samples = header.records * sum(column.samples for column in header.annotation_columns)
    if samples * header.sample_bytes > 4 * MAX_TEXT_BYTES:
        raise SleepzooError(f"its annotations are beyond the limit of {4 * MAX_TEXT_BYTES >> 20} MiB.")
    if header.records < header.claimed_records:
        warn(f"{source.path} is truncated: {header.claimed_records - header.records:,} of its records are lost.")
    # The first time stamp says how long after the header's whole second the file starts.
    origin = float(time_stamps(header, 0, 1)[0]) if header.records else 0.0
    origin = origin if abs(origin) < 1 else 0.0
    start = header.start and header.start + timedelta(seconds=origin)
    scoring = from_events(read_annotations(header, origin), choices.coding, start)
    model = re.search(rf" {MODEL_EQUIPMENT} (\S+)", decode(source.head[88:168]))
    return replace(scoring, provenance=scoring.provenance | provenance_of([model[1]] if model else []))


def read_wfdb(source: Source, choices: Choices) -> Scoring:
    """Read a stage for each epoch, as in MIT-BIH's `.st` files, or for each change, as in PhysioNet 2018's."""
    path = source.path.with_suffix(".hea")
    header = wfdb_header.read_header(path)
    events, rate, is_definition = [], header.rate, False
    for sample, text in _wfdb_texts(read_bytes(source.path)):
        if sample == 0 and text.startswith("## "):
            if stated := re.match(r"## time resolution: *(\S+)", text):
                rate = number(stated[1]) or 0.0
                check_rate("it", rate)
            is_definition = text.startswith("## annotation type definitions")
        elif not (is_definition and sample == 0):
            # Codes for other events may follow the stage.
            word = text if lights_marker(text) or stage_named(text) is not None else [*text.split(), ""][0]
            is_numbered = word in ("1", "2", "3", "4") and not choices.coding
            events.append(Annotation(sample / rate, 0.0, f"Stage {word}" if is_numbered else word))
    scoring = from_events(events, choices.coding, header.start)
    if not scoring.onsets or set(scoring.codes) == {UNSCORED}:
        return Scoring([])
    gaps = np.diff(scoring.onsets)
    if 2 * ((gaps < EPOCH_SECONDS + SLACK_SECONDS) & (np.diff(scoring.codes) == 0)).sum() > len(gaps):
        return replace(scoring, durations=[float(EPOCH_SECONDS)] * len(scoring.codes))
    seconds = header.length / header.rate
    if not seconds:
        with suppress(SleepzooError):
            seconds = open_recording(path).seconds
    last_epochs = max((seconds - scoring.onsets[-1] + SLACK_SECONDS) // EPOCH_SECONDS, 1)
    return replace(scoring, durations=[*gaps.tolist(), last_epochs * EPOCH_SECONDS])


def _wfdb_texts(content: bytes) -> Iterator[tuple[int, str]]:
    """Yield the sample number and the text of each annotation that has a text."""
    position = sample = 0
    for _ in range(2 * MAX_ANNOTATIONS):
        kind, value = divmod(int.from_bytes(content[position : position + 2], "little"), 1024)
        position += 2
        if kind == value == 0:
            return
        if kind == SKIP:
            high, low = content[position : position + 2], content[position + 2 : position + 4]
            sample += int.from_bytes(low + high, "little", signed=True)
            position += 4
        elif kind == AUX:
            yield sample, decode(content[position : position + value].partition(b"\0")[0])
            position += value + value % 2
        elif kind < SKIP:
            sample += value
    raise SleepzooError(f"it has more than the limit of {MAX_ANNOTATIONS:,} annotations.")
