"""Hypnograms in XML: NSRR's, Compumedics Profusion's, Wonambi's and Philips Alice's RML."""

import math
from typing import Any

import numpy as np

from sleepzoo.domain.clock import parse_datetime
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.recording import Annotation
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.marks import provenance_of
from sleepzoo.io.hypnograms.names import CODINGS, decode_stages, integer, is_scored
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS, Scoring
from sleepzoo.io.hypnograms.source import Source
from sleepzoo.io.recordings.annotations import lights_marker
from sleepzoo.io.text import check_rows, fold, number


def root_of(source: Source) -> str | None:
    return None if source.xml is None else source.xml.tag


def read_profusion(source: Source, choices: Choices) -> Scoring:
    root: Any = source.xml
    length = root.findtext("epochlength")
    step = None if length is None else _seconds(length, "<EpochLength>")
    if step is not None and step <= 0:
        raise SleepzooError(f"it gives {step:g} s as the length of an epoch.")
    values = [integer(element.text) for element in root.iter("sleepstage")]
    check_rows(len(values))
    codes = [UNSCORED if value is None else CODINGS["nsrr"].get(value, UNSCORED) for value in values]
    return Scoring(codes, step=step, other_events=_lights(root))


def read_nsrr(source: Source, choices: Choices) -> Scoring:
    root: Any = source.xml
    events = [event for event in root.iter("scoredevent") if fold(event.findtext("eventtype", "")).startswith("stages")]
    # "Stage 2 sleep|2" ends in its R&K number.
    concepts = [event.findtext("eventconcept", "").rpartition("|")[2].strip() for event in events]
    return Scoring(
        decode_stages(concepts, _places(events), CODINGS["nsrr"]),
        [_seconds(event.findtext("start", ""), "<Start>") for event in events],
        [_seconds(event.findtext("duration", ""), "<Duration>") for event in events],
        other_events=_lights(root),
    )


def read_alice(source: Source, choices: Choices) -> Scoring:
    """Read Alice's stages. Each lasts until the next, and the last until the end of the session."""
    root: Any = source.xml
    stagings = _alice_stagings(root)
    if not stagings:
        return Scoring([])
    name = _choose_staging(
        {name: [each.get("Type", "") for each in stagings[name]] for name in stagings}, choices.column
    )
    if name.startswith("machine") and choices.column is None:
        warn("no person has staged it, so Alice's automatic staging is used.")
    stages = sorted(stagings[name], key=lambda stage: _seconds(stage.get("Start", ""), "stage's Start"))
    codes = decode_stages([stage.get("Type") or "(no Type)" for stage in stages], _places(stages), choices.coding)
    onsets = [_seconds(stage.get("Start"), "stage's Start") for stage in stages]
    end = sum(number(session.findtext("duration", "")) or 0 for session in root.iter("session"))
    last_epochs = math.ceil(min(end - onsets[-1] - SLACK_SECONDS, 1e9) / EPOCH_SECONDS)
    # An unscored stage at the very end only closes the one before it.
    is_closing = end > 0 and codes[-1] == UNSCORED and len(codes) > 1
    durations = [*np.diff(onsets).tolist(), max(last_epochs, 0 if is_closing else 1) * EPOCH_SECONDS]
    models = ["Alice's automatic staging"] if name.startswith("machine") else []
    return Scoring(
        codes, onsets, durations, provenance=provenance_of(models), open_ended=True, other_events=_lights(root)
    )


def is_wonambi(source: Source) -> bool:
    return source.xml is not None and source.xml.tag == "annotations" and source.xml.find("dataset") is not None


def read_wonambi(source: Source, choices: Choices) -> Scoring:
    """Read one rater's epochs. `--column` names the rater."""
    root: Any = source.xml
    raters = {fold(rater.get("name", "")): rater for rater in root.iter("rater")}
    if not raters:
        return Scoring([])
    stages = {name: [each.text for each in rater.iterfind("stages/epoch/stage")] for name, rater in raters.items()}
    rater = raters[_choose_staging(stages, choices.column)]
    epochs = rater.findall("stages/epoch")
    codes = decode_stages([epoch.findtext("stage", "") for epoch in epochs], _places(epochs), choices.coding)
    onsets, ends = (
        [_seconds(each.findtext(tag, ""), f"<{tag}>") for each in epochs] for tag in ("epoch_start", "epoch_end")
    )
    durations = np.subtract(ends, onsets).tolist()
    start = parse_datetime(root.findtext("dataset/start_time", ""))
    return Scoring(codes, onsets, durations, start, step=durations[0] if epochs else None, other_events=_lights(rater))


def refuse(source: Source, choices: Choices) -> Scoring:
    raise SleepzooError(
        f"it is XML with the root <{root_of(source)}>, but no NSRR, Profusion, Wonambi or Alice scoring."
    )


def _lights(root: Any) -> list[Annotation]:
    """Find the events that mark the lights. Each program has its own names for an event's text and its start."""
    found = []
    for event in (each for each in root.iter() if each.tag in ("scoredevent", "event", "bookmark")):
        fields = {name.lower(): text for name, text in event.items()} | {child.tag: child.text for child in event}
        onset = number(next((text for name, text in fields.items() if name.endswith("start")), ""))
        if onset is not None:
            duration = number(fields.get("duration", "")) or 0.0
            found += [Annotation(onset, duration, text) for text in fields.values() if lights_marker(text)]
    # Wonambi groups its events by their type.
    for group in root.iter("event_type"):
        starts = (
            [number(each.text) for each in group.iter("event_start")] if lights_marker(group.get("type", "")) else []
        )
        found += [Annotation(onset, 0.0, group.get("type")) for onset in starts if onset is not None]
    return found


def _alice_stagings(root: Any) -> dict[str, list[Any]]:
    """Collect the lists of stages, by names such as "user/neuroadultaasm". A person's come first."""
    found = {}
    for data in root.iter("stagingdata"):
        shown = data.get("StagingDisplay", "").lower()
        for author in ("user", "machine"):
            lists = [each for part in data.iter(f"{author}staging") for each in part.iter() if each.findall("stage")]
            for each in sorted(lists, key=lambda each: each.tag != f"{shown}staging"):
                found[f"{author}/{each.tag.removesuffix('staging')}"] = each.findall("stage")
    return found


def _choose_staging(stagings: dict[str, list[str]], column: str | None) -> str:
    if column is not None:
        if not any(fold(column) in name for name in stagings):
            raise SleepzooError(f"it has no staging {column!r}. It has: {', '.join(stagings)}.")
        names = [fold(column)] if fold(column) in stagings else [name for name in stagings if fold(column) in name]
        stagings = {name: stagings[name] for name in names}
    scored = [name for name, stages in stagings.items() if any(map(is_scored, stages))]
    name = (scored or list(stagings))[0]
    if rivals := [other for other in scored[1:] if other.rpartition("/")[0] == name.rpartition("/")[0]]:
        warn(f"its staging {name!r} is used. --column chooses another: {', '.join(map(repr, rivals))}.")
    return name


def _places(events: list[Any]) -> list[str]:
    check_rows(len(events))
    return [f"stage event {at + 1}" for at in range(len(events))]


def _seconds(text: str, role: str) -> float:
    if (value := number(text.strip())) is None:
        raise SleepzooError(f"it has {text[:40]!r} as a {role}, where seconds should be.")
    return value
