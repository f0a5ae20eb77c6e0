"""The general reader of tables and lists. No line is dropped without a reason.

A line is the header, a stage, another event, a comment or part of the title. One that is none of these is refused by
its number, and one that is left out although it holds a stage is named in a warning.
"""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sleepzoo.domain.clock import DAY
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.recording import Annotation
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.columns import (
    DURATION,
    END,
    EPOCH,
    EVENT,
    ONSET,
    Table,
    stage_column,
    stated_roles,
    with_header,
)
from sleepzoo.io.hypnograms.headerless import without_header
from sleepzoo.io.hypnograms.marks import (
    LIGHTS_COLUMNS,
    MODEL_COLUMN,
    NO_MARK,
    SOURCE_COLUMN,
    provenance_of,
    review_marks,
)
from sleepzoo.io.hypnograms.names import Coding, decode_stages, is_scored, is_stage, stages_among
from sleepzoo.io.hypnograms.row_onsets import RowTimes, check_one_reading, read_timing, stated_timing
from sleepzoo.io.hypnograms.rows import cell, is_comment, stage_named_or_small, uncommented
from sleepzoo.io.hypnograms.scoring import Scoring
from sleepzoo.io.hypnograms.time_cells import is_time
from sleepzoo.io.recordings.annotations import lights_marker
from sleepzoo.io.text import Row, fold, number

BY_A_MODEL = re.compile(r"\b(ai|auto(matic)?|pred(icted|iction)?|model|machine)\b")


def read_table(
    rows: list[Row], choices: Choices, coding_of: Callable[[str], Coding | None] = lambda name: None
) -> Scoring:
    """Read the stages in a table. `coding_of` gives a named column's coding, if the user has stated none."""
    table, at = _find_table(rows, choices)
    coding = choices.coding or coding_of(table.names[at])
    _account_for_title(table, at)
    _account_for_comments([row for row in rows if is_comment(row[1])], table, at)
    stages, others = _stages_and_events(table, at, coding)
    labels = stages.column(at)
    codes = decode_stages(labels, stages.places, coding)
    if not any(labels):
        return Scoring([])
    _account_for_blanks(stages, at, rows)
    if not stated_roles(choices.column):
        check_one_reading(stages, at, choices.step)
    timing = read_timing(stages, choices.step)
    scoring = Scoring(codes, timing.onsets, timing.durations, timing.start, by_clock=bool(timing.start), labels=labels)
    events = _timed_events(others, at, stages, timing)
    if markers := [(row, text) for row, (_, cells) in enumerate(stages.rows) if (text := _marker_in(cells))]:
        onsets = timing.onsets or [row * (choices.step or EPOCH_SECONDS) for row in range(len(codes))]
        events += [Annotation(onsets[row], 0.0, text) for row, text in markers]
    provenance = timing.clock_change.provenance() if timing.clock_change else {}
    return _with_notes(replace(scoring, other_events=events, provenance=provenance), stages, at)


def _find_table(rows: list[Row], choices: Choices) -> tuple[Table, int]:
    if not stated_roles(choices.column) and (table := with_header(rows, choices.column)):
        at = stage_column(table, choices.column)
        _check_widths(table, at)
        return table, at
    return without_header([row for row in rows if not is_comment(row[1])], choices)


def _check_widths(table: Table, at: int) -> None:
    """Refuse rows that are wider than the header, where another column of integers could be read as stages."""
    wider = [(line, cells) for line, cells in table.rows if len(cells) > len(table.names)]
    if 2 * len(wider) > len(table.rows) and not any(map(is_scored, table.column(at))):
        line, cells = wider[0]
        raise SleepzooError(
            f"line {line} has {len(cells)} cells, but the header names {len(table.names)}. Fix the header, or name "
            "every column in order, as in --column other,onset,stage."
        )


def _time_column(table: Table) -> int | None:
    return table.first(*ONSET, *EPOCH, *END)


def _is_like_a_row(cells: list[str], table: Table, at: int, width: int) -> bool:
    if not stage_named_or_small(cell(cells, at)):
        return False
    time = _time_column(table)
    return len(cells) == width if time is None else is_time(cell(cells, time))


def _usual_width(table: Table) -> int:
    widths = Counter(len(cells) for _, cells in table.rows).most_common(1)
    return widths[0][0] if widths else len(table.names)


def _account_for_title(table: Table, at: int) -> None:
    width = _usual_width(table)
    for line, cells in table.title:
        if _is_like_a_row(cells, table, at, width):
            raise SleepzooError(f"line {line} holds the stage {cells[at]!r}, but is above the start of the table.")
    _warn_of_lines([line for line, cells in table.title if any(map(is_scored, cells))], "a title")


def _account_for_comments(comments: list[Row], table: Table, at: int) -> None:
    width = _usual_width(table)
    lines = []
    for line, cells in comments:
        is_whole_row = len(cells) == width > 1 and is_stage(cell(cells, at)) and any(map(is_time, cells[1:]))
        is_stage_row = len(cells) == width and is_scored(cell(uncommented(cells), at))
        if is_whole_row or is_stage_row or _is_like_a_row(uncommented(cells), table, at, width):
            lines.append(line)
    _warn_of_lines(lines, "a comment")


def _warn_of_lines(lines: list[int], kind: str) -> None:
    if lines:
        more = f" So are {len(lines) - 1:,} more, up to line {lines[-1]}." if len(lines) > 1 else ""
        warn(f"line {lines[0]} holds a stage, but is left out as {kind}.{more}")


def _account_for_blanks(table: Table, at: int, rows: list[Row]) -> None:
    blank = [line for line, cells in table.rows if not cell(cells, at)]
    # Beside a column of events, a row with no stage is an event's.
    if blank and not table.find(*EVENT):
        warn(f"line {blank[0]} has no stage. Such lines ({len(blank):,}) are read as unscored.")
    if _time_column(table) is None:
        lines = range(table.rows[0][0], table.rows[-1][0])
        empty = sorted(set(lines) - {line for line, _ in rows})
        is_double_spaced = len(empty) >= len(table.rows) - 1 > 1
        if empty and not is_double_spaced:
            warn(f"line {empty[0]} is empty. Such lines ({len(empty):,}) are skipped; write ? for an unscored epoch.")


def _stages_and_events(table: Table, at: int, coding: Coding | None) -> tuple[Table, Table]:
    """Separate the rows of stages from the rows of other events, such as arousals and lights."""
    texts, time = table.column(at), _time_column(table)
    if at in table.find(*EVENT) and table.find(*ONSET):
        # With no coding, bare integers count only where nothing else does, and are then refused for the lack of one.
        stages = stages_among(texts, integers=bool(coding) or not any(map(is_scored, texts)))
        wanted = [text in stages for text in texts]
        return table.keeping(wanted), table.keeping([not each for each in wanted])
    if time is None:
        return table, table.keeping([False] * len(texts))
    # A line with neither a time nor a stage is a remark, such as a row of totals.
    remarks = [not cell(cells, at) and not is_time(cell(cells, time)) for _, cells in table.rows]
    _warn_of_lines([line for line, cells in table.keeping(remarks).rows if any(map(is_scored, cells))], "a remark")
    markers = [bool(_marker_in(cells)) and not is_stage(cell(cells, at)) for _, cells in table.rows]
    return table.keeping([not any(each) for each in zip(remarks, markers, strict=True)]), table.keeping(markers)


def _marker_in(cells: list[str]) -> str:
    """Return the cell that marks the lights, in whichever column, or ""."""
    return next((text for text in cells if text[:1].isalpha() and lights_marker(text)), "")


def _timed_events(others: Table, at: int, stages: Table, timing: RowTimes) -> list[Annotation]:
    """Put the other events on the stages' time axis. If their times cannot be read, they are left out."""
    onset = others.first(*ONSET)
    if onset is None or timing.onsets is None:
        return []
    others = others.keeping([is_time(cell(cells, onset)) for _, cells in others.rows])
    texts = [_marker_in(cells) or cell(cells, at) for _, cells in others.rows]
    both = replace(others, rows=[stages.rows[0], *others.rows])
    without_lengths = ["" if index in both.find(*DURATION, *END) else name for index, name in enumerate(both.names)]
    for table in (both, replace(both, names=without_lengths)) if others.rows else ():
        with suppress(SleepzooError):
            times = stated_timing(table, None)
            first, *onsets = times.onsets or [0.0]
            if timing.start and (spare := (DAY - max(timing.onsets)) / 2) > 0:
                # A time of day is put on the day that is nearest to the stages.
                onsets = [(each - first + spare) % DAY - spare for each in onsets]
            if change := timing.clock_change:
                onsets = [each + change.seconds if each >= change.stated else each for each in onsets]
            durations = (times.durations or [0.0] * len(table.rows))[1:]
            return [each for each in map(Annotation, onsets, durations, texts) if each.text]
    return []


def _with_notes(scoring: Scoring, table: Table, at: int) -> Scoring:
    """Add what sleepzoo writes beside the stages: probabilities, quality, review marks, lights and the model."""
    models = [table.header[at]] if table.header and BY_A_MODEL.search(table.names[at]) else []
    if (model := table.first(MODEL_COLUMN.replace("_", " "))) is not None:
        models = [name for name in table.column(model) if name]
    try:
        scoring = replace(scoring, probabilities=_probabilities(table))
    except SleepzooError as error:
        # A spreadsheet in another language damages decimals. A person's corrections must still be read.
        warn(f"{error} The probabilities are left out.")
        models = models or ["unnamed"]
    if (quality := table.first("quality")) is not None:
        scoring = replace(scoring, quality=["" if fold(note) == "ok" else fold(note) for note in table.column(quality)])
    if (review := table.first("review")) is not None:
        scoring = replace(scoring, review=review_marks(table.column(review), table.places))
    return replace(scoring, provenance=scoring.provenance | provenance_of(models) | _lights(table))


def _lights(table: Table) -> dict[str, Any]:
    """Read the columns of lights, in seconds from the recording's start, as provenance."""

    def filled(name: str) -> list[str]:
        at = table.first(name.replace("_", " "))
        return [] if at is None else [text for text in table.column(at) if fold(text) not in NO_MARK]

    def seconds_in(name: str) -> float | None:
        cells = filled(name)
        # Other programs' columns of these names hold a flag for every epoch.
        cells = [] if len(cells) > 1 and set(cells) <= {"0", "1"} else cells
        seconds = number(cells[0]) if len(set(cells)) == 1 else None
        if cells and seconds is None:
            warn(f"its column {name} is not used: it should hold one number of seconds, not {cells[0][:40]!r}.")
        return seconds

    pairs = {key: list(map(seconds_in, names)) for key, names in LIGHTS_COLUMNS.items()}
    source = {"lights_source": named[0]} if (named := filled(SOURCE_COLUMN)) else {}
    return {key: pair for key, pair in pairs.items() if pair != [None, None]} | source


def _probabilities(table: Table) -> np.ndarray | None:
    columns = table.find(*(f"p {stage.lower()}" for stage in STAGES))
    if len(columns) != len(STAGES):
        return None
    values, places = np.full((len(table.rows), len(STAGES)), np.nan), table.places
    for stage, at in enumerate(columns):
        for row, text in enumerate(table.column(at)):
            if text.lower() in ("", "n/a", "nan", "na"):
                continue
            value, whole = number(text.rstrip("% \u00a0")), 100 if text.endswith("%") else 1
            if value is None or not 0 <= value <= whole:
                raise SleepzooError(f"{places[row]} has {text[:40]!r} where a probability from 0 to 1 should be.")
            values[row, stage] = value / whole
    values[np.isnan(values).any(1)] = np.nan
    return values
