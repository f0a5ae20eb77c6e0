"""Tables with no header. A column gets a role only if no other role would fit it as well."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.hypnograms.choices import Choices, ambiguous
from sleepzoo.io.hypnograms.columns import (
    ONSET,
    TIMES,
    Table,
    holds_names,
    is_surely_a_stage,
    roles_option,
    stated_roles,
)
from sleepzoo.io.hypnograms.names import integer, is_scored, is_stage, mentions_a_stage, stage_named
from sleepzoo.io.hypnograms.row_onsets import read_timing
from sleepzoo.io.hypnograms.rows import cell, stage_named_or_small
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS
from sleepzoo.io.hypnograms.time_cells import from_serials, is_clock, is_time, parse_seconds
from sleepzoo.io.text import Row, number

# A line this short is no title. It is left in the table, to be refused as a mistyped stage.
SHORTEST_TITLE = 5
Roles = dict[int, str]


def without_header(rows: list[Row], choices: Choices) -> tuple[Table, int]:
    """Return the table, with its columns named by their roles, and the stages' column."""
    names = stated_roles(choices.column)
    at = names.index("stage" if "stage" in names else "event") if names else _stage_column(rows, choices)
    first = next((index for index, (_, cells) in enumerate(rows) if _starts_the_table(cells, at, choices)), None)
    if first is None:
        raise SleepzooError(f"its column {at + 1} holds no sleep stages.")
    if names is None:
        stage_rows = [row for row in rows[first:] if is_stage(cell(row[1], at))]
        width = max(len(cells) for _, cells in stage_rows)
        roles = _time_roles(Table([""] * width, stage_rows, [], []), at, choices)
        # Luna's lines begin with a class, which is a stage or any other event, and have a start and a stop.
        is_luna = at == 0 and "onset" in roles.values() and len({"duration", "end"} & set(roles.values())) == 1
        roles[at] = "event" if is_luna else "stage"
        names = [roles.get(index, "") for index in range(width)]
    table = Table(names, rows, [], [])
    while first and _belongs_to_the_table(first - 1, table, at):
        first -= 1
    table = replace(table, rows=rows[first:], title=rows[:first])
    if choices.column is None:
        _check_stray_cells(table, at)
    _mention_title(table)
    return table, at


def _could_be_a_stage(text: str, choices: Choices) -> bool:
    return stage_named_or_small(text) or integer(text) in (choices.coding or ())


def _starts_the_table(cells: list[str], at: int, choices: Choices) -> bool:
    text = cell(cells, at)
    # "Night 2" and "Sex,M" are titles.
    follows_a_word = at > 0 and re.fullmatch(r"[^\W\d_][^\d]*", cells[0]) and not any(map(is_time, cells[1:at]))
    return is_scored(text) or (_could_be_a_stage(text, choices) and not (follows_a_word and not is_stage(cells[0])))


def _belongs_to_the_table(index: int, table: Table, at: int) -> bool:
    """Tell whether the line just above the first stage is a row too, with a stage that is not known."""
    cells = table.rows[index][1]
    if timed := table.find(*TIMES):
        return is_time(cell(cells, timed[0])) and bool(cell(cells, at))
    text = " ".join(cells)
    is_label = len(cells) == 1 and len(text.split()) <= 3 and re.match(r"(?i)(sleep.)?stage\W", text)
    neighbours = [each for _, each in table.rows[max(index - 1, 0) : index + 2]]
    is_repeated = neighbours.count(cells) > 1 and any(char.isalpha() for char in text)
    return (
        len(text) < SHORTEST_TITLE or all(number(each) is not None for each in cells) or bool(is_label) or is_repeated
    )


def _mention_title(table: Table) -> None:
    """Report a title above a plain list, where it could also be a stage with an unknown name."""
    if not table.title or table.find(*TIMES):
        return
    line, cells = table.title[-1]
    text = " ".join(cells)
    may_be_a_label = re.fullmatch(r"[^\W\d]+( [^\W\d]+)?", cells[0]) or mentions_a_stage(text)
    if may_be_a_label and len(cells) in (1, len(table.names)):
        warn(f"line {line}, {text[:40]!r}, is taken for a title. If it is an epoch, write ? in its place.")
    else:
        log.info(f"The first {len(table.title)} row(s) are taken for a title.")


def _check_stray_cells(table: Table, at: int) -> None:
    """Refuse a second stage on a line of a list, or a legend such as "W 0" above it."""
    if table.find(*ONSET):
        return
    for other in set(range(len(table.names))) - {at}:
        cells = table.column(other)
        if 2 * sum(map(bool, cells)) <= len(cells):
            for text, place in zip(cells, table.places, strict=True):
                if is_scored(text) or (integer(text) is not None and any(map(integer, table.column(at)))):
                    raise SleepzooError(
                        f"{place} has {text[:40]!r} beside its stage, unlike most lines. If that is only a remark, "
                        f"say so with --column {at + 1}."
                    )


def _stage_column(rows: list[Row], choices: Choices) -> int:
    if choices.column is not None:
        if (position := integer(choices.column)) is None or position < 1:
            raise SleepzooError(f"it has no header, so no column {choices.column!r}. --column also takes a number.")
        return position - 1
    names = Counter(at for _, cells in rows for at, text in enumerate(cells) if is_scored(text))
    sure = {at for _, cells in rows for at, text in enumerate(cells) if is_surely_a_stage(text)}
    numeric = [row for row in rows if all(is_time(text) or not text or is_stage(text) for text in row[1])]
    for at, _ in names.most_common():
        # One name alone, among many rows of numbers, is a word in the title.
        is_alone = sum(stage_named(cell(cells, at)) is not None for _, cells in rows) == 1
        if (at in sure and not (is_alone and len(numeric) > 2)) or (len(rows) == 1 and not choices.coding):
            table = Table([], [row for row in rows if is_stage(cell(row[1], at))], [], [])
            return _only_one(table, [each for each in sorted(names) if each == at or holds_names(table.column(each))])
    coded = [row for row in rows if any(_could_be_a_stage(text, choices) for text in row[1])]
    # Rows with words are titles, unless most rows have words, in a column of their own.
    samples = numeric if 2 * len(numeric) >= len(coded) else coded
    return _column_of_integers(Table([], samples, [], []), choices)


def _column_of_integers(table: Table, choices: Choices) -> int:
    width = max((len(cells) for _, cells in table.rows), default=0)
    columns = {at: table.column(at) for at in range(width)}
    fitting = [
        at for at in columns if 2 * sum(_could_be_a_stage(text, choices) for text in columns[at]) > len(table.rows)
    ]
    if width == 1:
        return 0
    if not fitting:
        raise SleepzooError("it is not a hypnogram: no column of sleep stages was found. --column names one.")
    lettered = [at for at in fitting if any(map(is_scored, columns[at]))]
    flags = [at for at in fitting if at not in lettered and {integer(text) for text in columns[at]} <= {0, 1, None}]
    counters = [at for at in fitting if len(table.rows) > 1 and _counts_epochs(_values(columns[at]))]
    # In a few rows, 1, 2, 3 may count the epochs or be their stages.
    too_long = [at for at in counters if len(table.rows) > 6]
    varied = [at for at in fitting if at not in (*flags, *counters)]
    if choices.coding and not varied:
        # Rising values that the coding defines are the stages, unless they count exactly beside a constant column.
        coded = [at for at in fitting if {integer(text) for text in columns[at]} <= {*choices.coding, None}]
        exact = [at for at in counters if np.diff(_values(columns[at])).max() == 1]
        unlikely = too_long if any(len(set(columns[at])) > 1 for at in flags) else [*too_long, *exact]
        varied = [at for at in coded if at not in (*flags, *unlikely)]
        if not varied and len(coded) == 1 and coded[0] in flags and not counters:
            return coded[0]
    if varied and set(flags) - set(counters):
        chosen = _only_one(table, fitting if lettered else varied)
        warn(
            f"column {chosen + 1} is read as the stages, and its columns of 0 and 1 as flags. --column overrides this."
        )
        return chosen
    if lettered and choices.coding:
        varied = []
    return _only_one(table, varied or [at for at in fitting if at not in too_long] or fitting)


def _only_one(table: Table, columns: list[int]) -> int:
    if all(table.column(at) == table.column(columns[0]) for at in columns[1:]):
        return columns[0]
    readings = {
        f"--column {at + 1}": f"the stages are {' '.join(text[:12] for text in table.column(at)[:6])} ..."
        for at in columns[:6]
    }
    raise ambiguous(readings)


def _values(cells: list[str]) -> np.ndarray:
    """Return the cells that are numbers. The others are refused later, if the column is used."""
    return np.array([value for text in cells if (value := parse_seconds(text)) is not None])


def _counts_epochs(values: np.ndarray) -> bool:
    if len(values) == 1:
        return bool(values[0] == 1)
    return len(values) > 1 and bool((values % 1 == 0).all() and np.diff(values).min() == 1)


def _time_roles(table: Table, stage: int, choices: Choices) -> Roles:
    """Find which columns give the times. `table` has only the rows that hold a stage."""
    cells = {at: from_serials(table.column(at)) for at in range(len(table.names)) if at != stage}
    timed = [at for at in cells if 2 * sum(is_time(text) or text == "..." for text in cells[at]) >= len(table.rows)]
    clocks = [at for at in timed if any(is_clock(text) and parse_seconds(text) is None for text in cells[at])]
    numbers = {at: values for at in timed if at not in clocks and len(values := _values(cells[at]))}
    counter = next((at for at in list(numbers)[:1] if _counts_epochs(numbers[at])), None)
    # Flags and probabilities say nothing of time.
    idle = [at for at, values in numbers.items() if len(values) > 1 and np.abs(values).max() <= 1]
    if choices.column is not None or stage_named(table.column(stage)[0]) is None:
        idle += [at for at in numbers if len(table.rows) > 1 and all(map(stage_named_or_small, cells[at]))]
    others = [at for at in timed if at != counter and at not in idle]
    rising = [at for at in others if at in numbers and _are_onsets(numbers[at], counter is not None)]
    if starts := clocks or rising:
        onset = starts[0]
        length = _length_role(table, stage, onset, [at for at in others if at != onset])
        if not length and onset in numbers and numbers[onset][0] != 0 and counter is None:
            _check_not_ends(table, stage, onset, numbers[onset])
        return {onset: "onset"} | length
    if counter is not None:
        return {counter: "epoch"}
    return _roles_of_unsorted(table, stage, {at: numbers[at] for at in others if at in numbers}, choices)


def _are_onsets(values: np.ndarray, beside_counter: bool) -> bool:
    steps = np.diff(values)
    if beside_counter and len(steps) == 0:
        return False
    if beside_counter and len(steps) > 1 and np.ptp(steps) < 0.02:
        # Even steps in another unit, such as samples or minutes, add nothing to the count.
        return bool(2 <= steps[0] <= 2 * EPOCH_SECONDS)
    return bool((steps > 0).all())


def _check_not_ends(table: Table, stage: int, onset: int, values: np.ndarray) -> None:
    """Refuse or warn if rising times that do not begin at 0 may be the stages' ends, as in Visbrain."""
    width = len(table.names)

    def option(role: str) -> str:
        return roles_option(width, {stage: "stage", onset: role})

    if stage < onset:
        first = table.column(stage)[0]
        raise ambiguous(
            {
                option("end"): f"the times are ends, and {first} lasts until {values[0]:g} s",
                option("onset"): f"they are onsets, and {first} starts at {values[0]:g} s",
                option("duration"): "they are durations",
            }
        )
    if len(values) > 1 and np.diff(values).max() > EPOCH_SECONDS + SLACK_SECONDS:
        warn(f"its times, from {values[0]:g} s, are read as onsets. If the stages end at them, use {option('end')}.")


def _length_role(table: Table, stage: int, onset: int, columns: list[int]) -> Roles:
    """Find the column that gives each stage's duration or end, if one does."""
    tiling: dict[tuple[float, ...], Roles] = {}
    with_gaps: dict[tuple[float, ...], Roles] = {}
    for at in columns[:4]:
        for role in ("duration", "end"):
            names = [{onset: "onset", at: role}.get(index, "") for index in range(len(table.names))]
            try:
                timing = read_timing(replace(table, names=names), None)
            except SleepzooError:
                continue
            order = np.argsort(timing.onsets or [])
            onsets, lengths = np.array(timing.onsets)[order], np.array(timing.durations)[order]
            spare = np.diff(onsets) - lengths[:-1]
            if (lengths > 0).all() and (spare > -SLACK_SECONDS).all():
                if len(spare) and (spare < SLACK_SECONDS).all():
                    tiling.setdefault(tuple(lengths), {at: role})
                elif (lengths.round(1) % EPOCH_SECONDS == 0).all():
                    with_gaps.setdefault(tuple(lengths), {at: role})
    readings = list((tiling or with_gaps).values())
    if len(readings) > 1:
        raise _ambiguous_roles(table, [{stage: "stage", onset: "onset"} | each for each in readings])
    if readings:
        return readings[0]
    # A column of whole epochs that fits in neither way has a fault, which reading it will name.
    for at in columns:
        values = _values(table.column(at))
        if len(values) and values.any() and (values % EPOCH_SECONDS == 0).all():
            return {at: "end" if len(values) > 2 and (np.diff(values) > 0).all() else "duration"}
    return {}


def _roles_of_unsorted(table: Table, stage: int, numbers: dict[int, np.ndarray], choices: Choices) -> Roles:
    """Decide whether numbers that do not rise are durations, or the onsets of rows in another order."""
    if not numbers:
        return {}
    at, values = next(iter(numbers.items()))
    if len(numbers) > 1 and (length := _length_role(table, stage, at, list(numbers)[1:])):
        return {at: "onset"} | length
    in_steps = (values % (choices.step or EPOCH_SECONDS) == 0).all()
    # A second column of whole epochs would be a time too.
    is_alone = not any((each % EPOCH_SECONDS == 0).all() for each in list(numbers.values())[1:])
    if is_alone and in_steps and values.min() == 0:
        return {at: "onset"}
    if is_alone and in_steps and len(set(values)) < len(values):
        return {at: "duration"}
    roles = ("duration", "onset") if in_steps else ("duration", "other")
    raise _ambiguous_roles(table, [{stage: "stage", at: role} for role in roles])


def _ambiguous_roles(table: Table, readings: list[Roles]) -> SleepzooError:
    words = {"onset": "the onsets", "duration": "the durations", "end": "the ends", "other": "no times"}

    def described(roles: Roles) -> str:
        at, role = list(roles.items())[-1]
        return f"column {at + 1} holds {words[role]}"

    return ambiguous({roles_option(len(table.names), roles): described(roles) for roles in readings})
