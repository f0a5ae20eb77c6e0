"""Hypnograms in JSON: sleepzoo's own, ScoringHero's, Dreem's, and plain lists."""

import re
from dataclasses import replace
from datetime import datetime
from typing import Annotated, Any

import msgspec
import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.hypnogram import CHANGED
from sleepzoo.domain.recording import Annotation
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES, UNSCORED
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.marks import provenance_of, review_marks
from sleepzoo.io.hypnograms.names import CODINGS, Coding, decode_stages
from sleepzoo.io.hypnograms.scoring import Scoring
from sleepzoo.io.hypnograms.source import Source
from sleepzoo.io.recordings.annotations import lights_marker
from sleepzoo.io.text import check_rows

JSON_VERSION = 1
# The automatic stagers that ScoringHero names as an epoch's `source`.
STAGERS = re.compile(r"(?i)yasa|gssc|nidra|sleepyland|ezscore|u-?sleep")

Probability = Annotated[float, msgspec.Meta(ge=0, le=1.0001)]
Seconds = Annotated[float, msgspec.Meta(ge=-1e12, le=1e12)]


class Document(msgspec.Struct, kw_only=True):
    """sleepzoo's JSON hypnogram."""

    format_version: int = JSON_VERSION
    provenance: dict[str, Any] = {}
    start: datetime | None = None
    onset: Seconds = 0.0
    epoch_seconds: Annotated[float, msgspec.Meta(gt=0, le=1e12)] = EPOCH_SECONDS
    statistics: dict[str, Any] = {}
    stages: list[str | int | None]
    probabilities: list[Annotated[list[Probability], msgspec.Meta(min_length=5, max_length=5)] | None] | None = None
    quality: list[str] | None = None
    review: list[str] | msgspec.UnsetType | None = msgspec.UNSET


class ScoringHeroEpoch(msgspec.Struct):
    start: Seconds
    end: Seconds
    stage: str | None
    source: Any = None


def is_scoringhero(source: Source) -> bool:
    """Recognise a list of the epochs, and then a list of the events."""
    match source.json:
        case [[{"epoch": _, "stage": _}, *_], *_] | [{"epoch": _, "start": _, "end": _, "stage": _}, *_]:
            return True
    return False


def read_scoringhero(source: Source, choices: Choices) -> Scoring:
    items = source.json[0] if isinstance(source.json[0], list) else source.json
    epochs = _convert(items, list[ScoringHeroEpoch])
    codes = _stages([epoch.stage for epoch in epochs], choices.coding)
    lengths = [epoch.end - epoch.start for epoch in epochs]
    if min(lengths) <= 0:
        raise SleepzooError(f"item {lengths.index(min(lengths)) + 1} does not end after it starts.")
    scoring = Scoring(codes, [epoch.start for epoch in epochs], lengths, step=round(lengths[0], 6))
    scoring = replace(scoring, other_events=_scoringhero_lights(source.json[-1]))
    models = [found[0] if (found := STAGERS.search(str(epoch.source))) else "" for epoch in epochs]
    if not any(models):
        return scoring
    by_hand = [CHANGED if code != UNSCORED and not model else "" for code, model in zip(codes, models, strict=True)]
    return replace(scoring, provenance=provenance_of([*filter(None, models)]), review=by_hand if any(by_hand) else None)


def _scoringhero_lights(events: Any) -> list[Annotation]:
    found = []
    for event in events if isinstance(events, list) else ():
        match event:
            case {"event": str(text), "start": int() | float() as start} if lights_marker(text) and abs(start) < 1e12:
                found.append(Annotation(start, 0.0, text))
    return found


def read_list(source: Source, choices: Choices) -> Scoring:
    values, coding = source.json, choices.coding
    if coding is None and values and all(type(value) is int and -1 <= value <= 4 for value in values):
        warn(f"{source.path} is read as Dreem's JSON: 0 W, 1-3 N1-N3, 4 REM, -1 unscored. --coding overrides this.")
        coding = CODINGS["dreem"]
    return Scoring(_stages(values, coding))


def read_document(source: Source, choices: Choices) -> Scoring:
    version = source.json.get("format_version")
    if isinstance(version, int) and version > JSON_VERSION:
        raise SleepzooError(f"it has format {version}, and this sleepzoo reads up to {JSON_VERSION}. Upgrade sleepzoo.")
    document: Document = _convert(source.json, Document)
    count, rows, marks = len(document.stages), document.probabilities, document.review or None
    if any(each is not None and len(each) != count for each in (rows, document.quality, marks)):
        raise SleepzooError(f"it has {count} stages, but another number of probabilities, quality notes or marks.")
    step, is_timed = document.epoch_seconds, bool(version) or "onset" in source.json
    return Scoring(
        _stages(document.stages, choices.coding),
        [document.onset + step * epoch for epoch in range(count)] if is_timed else None,
        [step] * count,
        document.start and document.start.replace(tzinfo=None),
        probabilities=None if rows is None else np.array([row or [np.nan] * len(STAGES) for row in rows]),
        quality=document.quality,
        provenance=document.provenance,
        review=review_marks(marks, _places(count)) if marks else None,
        step=step if "epoch_seconds" in source.json else None,
    )


def _convert(content: Any, kind: Any) -> Any:
    try:
        return msgspec.convert(content, kind, strict=False)
    except msgspec.ValidationError as error:
        raise SleepzooError(f"it is JSON, but not a hypnogram ({error}).") from error


def _stages(values: list[Any], coding: Coding | None) -> list[int]:
    check_rows(len(values))
    cells = ["" if value is None else str(value).strip() for value in values]
    return decode_stages(cells, _places(len(cells)), coding)


def _places(count: int) -> list[str]:
    return [f"item {at + 1}" for at in range(count)]
