"""BIDS events: a table whose JSON sidecar may say what its integers mean."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleepzoo.domain.stages import UNSCORED
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.columns import name_of
from sleepzoo.io.hypnograms.names import Coding, integer, stage_named
from sleepzoo.io.hypnograms.rows import rows_of
from sleepzoo.io.hypnograms.scoring import Scoring
from sleepzoo.io.hypnograms.source import Source, parse_json
from sleepzoo.io.hypnograms.tables import read_table
from sleepzoo.io.text import read_text

# The table's own folder, and those of its session, its subject and its dataset.
FOLDERS_UP = 4


def read_events(source: Source, choices: Choices) -> Scoring:
    scoring = read_table(rows_of(source.text), choices, lambda column: _coding(source.path, column))
    # A sidecar outlives a table that a scorer replaces, so it only names a model that the table itself shows.
    if scoring.probabilities is not None and not choices.coding:
        for entry in _entries(source.path, "stage"):
            if isinstance(models := entry.get("Models"), list):
                return replace(scoring, provenance={"models": models})
    return scoring


def _coding(table: Path, column: str) -> Coding | None:
    for entry in _entries(table, column):
        if isinstance(levels := entry.get("Levels"), dict):
            pairs = [(integer(key), _level(value)) for key, value in levels.items()]
            return {value: code for value, code in pairs if value is not None and code is not None} or None
    return None


def _entries(table: Path, column: str) -> Iterator[dict[str, Any]]:
    for path in _sidecars(table):
        content = parse_json(read_text(path), f"its sidecar {path.name}")
        for name, entry in content.items() if isinstance(content, dict) else ():
            if name_of(name) == column and isinstance(entry, dict):
                yield entry


def _sidecars(table: Path) -> Iterator[Path]:
    """The nearest and most specific first. Real datasets' names differ in letter case, so that is ignored."""
    stem = table.stem.lower()
    for folder in list(table.absolute().parents)[:FOLDERS_UP]:
        found = []
        with suppress(OSError):
            for path in folder.glob("*.[jJ][sS][oO][nN]"):
                name = path.stem.lower()
                is_own = name == stem and folder == table.absolute().parent
                is_inherited = name.endswith("events") and set(name.split("_")) <= set(stem.split("_"))
                if (is_own or is_inherited) and path.is_file():
                    found.append(path)
        yield from sorted(found, key=lambda path: (path.stem != table.stem, -path.stem.count("_"), path.name))


def _level(description: object) -> int | None:
    """The stage that a level's description names, as in "N2" or "Non-REM stage 2 (N2)"."""
    text = str(description.get("Description", "") if isinstance(description, dict) else description)
    simple = re.sub(r"(?i)(non.?|n)rem[ -]*(sleep )?(stage )?(?=\d)", "N", text)
    for part in (text, *re.split(r"[(),:;]| - ", simple)):
        if (code := stage_named(part)) is not None:
            return code
    return UNSCORED if re.search(r"(?i)disconn|artifact|artefact|missing|unscor|unknown|movement", text) else None
