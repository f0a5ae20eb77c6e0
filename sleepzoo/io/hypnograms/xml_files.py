"""Hypnograms in XML: NSRR's, Compumedics Profusion's and Philips Alice's RML."""

import math
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.marks import provenance_of
from sleepzoo.io.hypnograms.names import CODINGS, decode_stages, integer, is_scored
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS, Scoring
from sleepzoo.io.hypnograms.source import Source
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
    return Scoring([UNSCORED if value is None else CODINGS["nsrr"].get(value, UNSCORED) for value in values], step=step)


def read_nsrr(source: Source, choices: Choices) -> Scoring:
    root: Any = source.xml
    events = [event for event in root.iter("scoredevent") if fold(event.findtext("eventtype", "")).startswith("stages")]
    # "Stage 2 sleep|2" ends in its R&K number.
    concepts = [event.findtext("eventconcept", "").rpartition("|")[2].strip() for event in events]
    return Scoring(
        decode_stages(concepts, _places(events), CODINGS["nsrr"]),
        [_seconds(event.findtext("start", ""), "<Start>") for event in events],
        [_seconds(event.findtext("duration", ""), "<Duration>") for event in events],
    )


def read_alice(source: Source, choices: Choices) -> Scoring:
    """Each <Stage> holds until the next, and the last until the end of the session."""
    root: Any = source.xml
    stagings = _alice_stagings(root)
    if not stagings:
        return Scoring([])
    name = _choose_staging(stagings, choices.column)
    stages = sorted(stagings[name], key=lambda stage: _seconds(stage.get("Start", ""), "stage's Start"))
    codes = decode_stages([stage.get("Type") or "(no Type)" for stage in stages], _places(stages), choices.coding)
    onsets = [_seconds(stage.get("Start"), "stage's Start") for stage in stages]
    end = sum(number(session.findtext("duration", "")) or 0 for session in root.iter("session"))
    last_epochs = math.ceil(min(end - onsets[-1] - SLACK_SECONDS, 1e9) / EPOCH_SECONDS)
    # An unscored stage at the very end only closes the one before it.
    is_closing = end > 0 and codes[-1] == UNSCORED and len(codes) > 1
    durations = [*np.diff(onsets).tolist(), max(last_epochs, 0 if is_closing else 1) * EPOCH_SECONDS]
    models = ["Alice's automatic staging"] if name.startswith("machine") else []
    return Scoring(codes, onsets, durations, provenance=provenance_of(models), open_ended=True)


def refuse(source: Source, choices: Choices) -> Scoring:
    raise SleepzooError(f"it is XML with the root <{root_of(source)}>, but no NSRR, Profusion or Alice scoring.")


def _alice_stagings(root: Any) -> dict[str, list[Any]]:
    """Each list of stages, by a name such as "user/neuroadultaasm". A person's come first, then the one on display."""
    found = {}
    for data in root.iter("stagingdata"):
        shown = data.get("StagingDisplay", "").lower()
        for author in ("user", "machine"):
            lists = [each for part in data.iter(f"{author}staging") for each in part.iter() if each.findall("stage")]
            for each in sorted(lists, key=lambda each: each.tag != f"{shown}staging"):
                found[f"{author}/{each.tag.removesuffix('staging')}"] = each.findall("stage")
    return found


def _choose_staging(stagings: dict[str, list[Any]], column: str | None) -> str:
    if column is not None:
        if not any(fold(column) in name for name in stagings):
            raise SleepzooError(f"it has no staging {column!r}. It has: {', '.join(stagings)}.")
        stagings = {name: stages for name, stages in stagings.items() if fold(column) in name}
    scored = [name for name, stages in stagings.items() if any(is_scored(stage.get("Type", "")) for stage in stages)]
    name = (scored or list(stagings))[0]
    if name.startswith("machine") and column is None:
        warn("no person has staged it, so Alice's automatic staging is used.")
    if rivals := [other for other in scored[1:] if other.partition("/")[0] == name.partition("/")[0]]:
        warn(f"its staging {name!r} is used. --column chooses another: {', '.join(map(repr, rivals))}.")
    return name


def _places(events: list[Any]) -> list[str]:
    check_rows(len(events))
    return [f"stage event {at + 1}" for at in range(len(events))]


def _seconds(text: str, role: str) -> float:
    if (value := number(text.strip())) is None:
        raise SleepzooError(f"it has {text[:40]!r} as a {role}, where seconds should be.")
    return value
