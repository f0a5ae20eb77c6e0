"""The vectors and matrices in a MATLAB or NumPy file that may be stages, as tables."""

import re

import numpy as np

from sleepzoo.domain.clock import DAY
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_ROWS, MAX_SECONDS
from sleepzoo.domain.recording import Annotation
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.names import integer, is_scored
from sleepzoo.io.hypnograms.rows import stage_named_or_small
from sleepzoo.io.recordings.annotations import lights_marker
from sleepzoo.io.text import Row

MAX_COLUMNS = 16
# In all the arrays that are searched for stages.
MAX_VALUES = 5 * MAX_ROWS
STAGE_NAME = re.compile(r"(?i)hyp|stag|scor|label")
STEP_NAME = re.compile(r"(?i)win|epoch_?(len(gth)?|sec(onds)?|size|dur(ation)?)")
TIME_NAME = re.compile(r"(?i)(stage_?)?(t|times?|onsets?|starts?(_?times?)?)")
DURATION_NAME = re.compile(r"(?i)(stage_?)?dur(ation)?s?")


def stage_tables(variables: dict[str, np.ndarray], choices: Choices) -> dict[str, list[Row]]:
    """Select the variables that may hold stages. If any have a name such as "stages", only those count."""
    tables, values = {}, 0
    for name, array in variables.items():
        rows = rows_of_array(array)
        if (values := values + (array.size if rows else 0)) > MAX_VALUES:
            raise SleepzooError(f"its vectors hold more than the limit of {MAX_VALUES:,} values. --column names one.")
        cells = {text for _, row in rows for text in row}
        fitting = {text for text in cells if stage_named_or_small(text) or integer(text) in (choices.coding or ())}
        if array.dtype.kind == "U":
            holds_stages = any(map(is_scored, cells)) or (fitting == cells and _is_named_for_stages(name))
        else:
            # A matrix also has columns of times. A vector that is named for stages may have a wrong value.
            holds_stages = fitting == cells or (bool(fitting) and (array.ndim == 2 or _is_named_for_stages(name)))
        if holds_stages and (len(rows) > 1 or (rows and _is_named_for_stages(name))):
            tables[name] = rows
    named = {name: rows for name, rows in tables.items() if _is_named_for_stages(name)}
    return named or tables


def rows_of_array(array: np.ndarray) -> list[Row]:
    """Make a row for each epoch, or none if the array is too large or has too many dimensions."""
    if array.ndim == 0 and array.dtype.kind == "U" and re.fullmatch(r"[WRMU?1-4]{3,}", str(array)):
        array = np.array(list(str(array)))
    matrix = array.reshape(-1, 1) if array.ndim < 2 else array
    matrix = matrix.T if matrix.ndim == 2 and matrix.shape[1] > matrix.shape[0] else matrix
    if matrix.ndim > 2 or len(matrix) > MAX_ROWS or matrix.shape[1] > MAX_COLUMNS or matrix.size > MAX_VALUES:
        return []
    return [(line, [_text(value) for value in row]) for line, row in enumerate(matrix.tolist(), 1)]


def with_times(name: str, rows: list[Row], variables: dict[str, np.ndarray]) -> list[Row]:
    """Add a header and columns to a vector of stages, if there are vectors of its onsets or durations."""
    columns: dict[str, list[float]] = {}
    for other, array in _beside(name, variables).items():
        if array.shape != (len(rows),) or len(rows) < 2 or len(rows[0][1]) > 1:
            continue
        gaps = np.diff(array.astype(float))
        # Even steps in samples or minutes, as Hume saves them, say no more than the order does.
        if TIME_NAME.fullmatch(other) and (np.ptp(gaps) > 0.01 * abs(gaps.mean()) or 1 < gaps[0] <= 60):
            columns.setdefault("onset", array.tolist())
        elif DURATION_NAME.fullmatch(other):
            columns.setdefault("duration", array.tolist())
    if not columns:
        return rows
    timed = [(line + 1, [*cells, *(_text(each[line - 1]) for each in columns.values())]) for line, cells in rows]
    return [(1, ["stage", *columns]), *timed]


def step_of(name: str, variables: dict[str, np.ndarray]) -> float | None:
    """Find the epoch's length, if a number beside the stages gives it in seconds, as Hume's `win` does."""
    for other, array in _beside(name, variables).items():
        if STEP_NAME.fullmatch(other.rpartition(".")[2]) and array.ndim == 0 and 1 <= array <= 60:
            return float(array)
    return None


def stated_lights(name: str, variables: dict[str, np.ndarray]) -> list[Annotation]:
    """Read Hume's `lightsOFF` and `lightsON`. Like its `recStart`, they are counted in days."""
    days = {other.lower(): float(array) for other, array in _beside(name, variables).items() if array.ndim == 0}
    seconds = {other: (day - days.get("recstart", np.nan)) * DAY for other, day in days.items() if lights_marker(other)}
    return [Annotation(round(onset, 3), 0.0, other) for other, onset in seconds.items() if abs(onset) < MAX_SECONDS]


def _beside(name: str, variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Collect the other numbers in the same struct, by their names within it."""
    prefix = name[: name.rfind(".") + 1]
    numbers = {other: array for other, array in variables.items() if other != name and array.dtype.kind != "U"}
    return {other.removeprefix(prefix): array for other, array in numbers.items() if other.startswith(prefix)}


def _is_named_for_stages(name: str) -> bool:
    field = name.rpartition(".")[2]
    return bool(STAGE_NAME.search(field)) and not TIME_NAME.fullmatch(field) and not DURATION_NAME.fullmatch(field)


def _text(value: str | float) -> str:
    return (" ".join(value.split()) or "?") if isinstance(value, str) else f"{value:.15g}"
