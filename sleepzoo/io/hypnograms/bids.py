"""BIDS events: a table whose JSON sidecar may say what its integers mean."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleepzoo.domain.stages import UNSCORED
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.columns import name_of
from sleepzoo.io.hypnograms.names import Coding, integer, is_undivided, stage_named
from sleepzoo.io.hypnograms.rows import rows_of
from sleepzoo.io.hypnograms.scoring import Scoring
from sleepzoo.io.hypnograms.source import Source, parse_json
from sleepzoo.io.hypnograms.tables import read_table
from sleepzoo.io.recordings.bids_tables import sidecars
from sleepzoo.io.text import read_text


def read_events(source: Source, choices: Choices) -> Scoring:
    scoring = read_table(rows_of(source.text), choices, lambda column: _coding(source.path, column))
    # A sidecar outlives a table that a scorer replaces, so it only names a model that the table itself shows.
    if scoring.probabilities is not None and not choices.coding:
        for entry in _entries(source.path, "stage"):
            if isinstance(models := entry.get("Models"), list):
                return replace(scoring, provenance=scoring.provenance | {"models": models})
    return scoring


def _coding(table: Path, column: str) -> Coding | None:
    for entry in _entries(table, column):
        if isinstance(levels := entry.get("Levels"), dict):
            pairs = [(integer(key), _level(value)) for key, value in levels.items()]
            return {value: code for value, code in pairs if value is not None and code is not None} or None
    return None


def _entries(table: Path, column: str) -> Iterator[dict[str, Any]]:
    for path in sidecars(table, f"{table.stem}.json"):
        content = parse_json(read_text(path), f"its sidecar {path.name}")
        for name, entry in content.items() if isinstance(content, dict) else ():
            if name_of(name) == column and isinstance(entry, dict):
                yield entry


def _level(description: object) -> int | None:
    """Find the stage that a level's description names, as in "N2" or "Non-REM stage 2 (N2)"."""
    text = str(description.get("Description", "") if isinstance(description, dict) else description)
    simple = re.sub(r"(?i)(non.?|n)rem[ -]*(sleep )?(stage )?(?=\d)", "N", text)
    parts = [part for part in (text, *re.split(r"[(),:;]| - ", simple)) if stage_named(part) is not None]
    if parts:
        # In "NREM, stage 2" the first part says too little.
        return stage_named(min(parts, key=is_undivided))
    return UNSCORED if re.search(r"(?i)disconn|artifact|artefact|missing|unscor|unknown|movement", text) else None
