"""Files that hold several tables: a workbook's sheets, and the variables of MATLAB and NumPy."""

import csv
import io
from dataclasses import replace

import numpy as np

from sleepzoo.domain.errors import SleepzooError, collecting_warnings, warn
from sleepzoo.domain.limits import MAX_TEXT_BYTES
from sleepzoo.io.hypnograms import arrays
from sleepzoo.io.hypnograms.choices import Choices, ambiguous
from sleepzoo.io.hypnograms.columns import STAGE, with_header
from sleepzoo.io.hypnograms.grid import on_grid
from sleepzoo.io.hypnograms.names import integer, is_scored
from sleepzoo.io.hypnograms.programs import read_text_table
from sleepzoo.io.hypnograms.scoring import Scoring
from sleepzoo.io.hypnograms.source import Source
from sleepzoo.io.hypnograms.workbooks import read_sheets
from sleepzoo.io.matlab.parser import read_arrays
from sleepzoo.io.matlab.process import is_hdf5, read_in_process
from sleepzoo.io.text import Row, fold, read_bytes


def read_workbook(source: Source, choices: Choices) -> Scoring:
    sheets = {name: rows for name, rows in read_sheets(source.path).items() if rows}
    if not sheets:
        raise SleepzooError("it is empty.")
    name, choices = _named(list(sheets), choices)
    likely = [name] if name else [each for each, rows in sheets.items() if _shows_stages(rows)] or list(sheets)
    if len(likely) == 1:
        return _read(source, f"sheet {likely[0]!r}", sheets[likely[0]], choices)
    readings: dict[str, tuple[str, ...]] = {}
    faults: dict[str, SleepzooError] = {}
    for each in likely:
        try:
            with collecting_warnings():
                scoring = _read(source, f"sheet {each!r}", sheets[each], choices)
                stated = replace(scoring, step=scoring.step or choices.step, holds=choices.holds)
                readings[each] = tuple(on_grid(stated).stages)
        except SleepzooError as error:
            faults[each] = error
    # A short readable sheet, such as a legend, must not be used in place of a long one that has a mistake.
    longest = max(likely, key=lambda each: len(sheets[each]))
    if not readings:
        raise faults[longest]
    name = next(iter(readings))
    if len(set(readings.values())) > 1 or (longest in faults and 2 * len(sheets[name]) < len(sheets[longest])):
        rivals = dict.fromkeys([*readings, longest])
        raise ambiguous({f'--column "{each}"': f"sheet {each!r}, of {len(sheets[each]):,} rows" for each in rivals})
    if faults:
        warn(f"its sheet {name!r} is used. These could not be read as stages: {', '.join(map(repr, faults))}.")
    return _read(source, f"sheet {name!r}", sheets[name], choices)


def read_matlab(source: Source, choices: Choices) -> Scoring:
    path = source.path
    return _read_arrays(source, read_in_process(path) if is_hdf5(path) else read_arrays(read_bytes(path)), choices)


def read_numpy(source: Source, choices: Choices) -> Scoring:
    content = io.BytesIO(read_bytes(source.path))
    try:
        if source.head.startswith(b"PK"):
            with np.load(content) as archive:
                if sum(member.file_size for member in archive.zip.infolist()) > 4 * MAX_TEXT_BYTES:
                    raise SleepzooError(f"it unpacks to more than the limit of {4 * MAX_TEXT_BYTES >> 20} MiB.")
                variables = dict(archive)
        else:
            variables = {"stages": np.load(content)}
    except SleepzooError:
        raise
    except Exception as error:  # Damage shows as an error of NumPy, zipfile or Python's parser.
        if "pickle" in str(error):
            raise SleepzooError(
                "it holds Python objects, which are never loaded. Save numbers or texts, as with stages.astype(str)."
            ) from error
        raise SleepzooError(f"it is not a usable NumPy file: it is damaged or truncated ({error}).") from error
    plain = {name: array.squeeze() for name, array in variables.items() if array.dtype.kind in "iufUS"}
    texts = {name: np.strings.decode(array, "latin-1") for name, array in plain.items() if array.dtype.kind == "S"}
    return _read_arrays(source, plain | texts, choices)


def _read_arrays(source: Source, variables: dict[str, np.ndarray], choices: Choices) -> Scoring:
    listing = f"Its variables are: {', '.join(list(variables)[:30]) or 'none that is a plain array'}."
    name, choices = _named(list(variables), choices)
    if name is None and choices.column and integer(choices.column) is None and "," not in choices.column:
        raise SleepzooError(f"it has no variable {choices.column!r}. {listing}")
    tables = {name: arrays.rows_of_array(variables[name])} if name else arrays.stage_tables(variables, choices)
    if not any(tables.values()):
        raise SleepzooError(
            f"it has no vector of up to 200,000 stages. {listing} --column names one. MATLAB's string, categorical "
            "and table objects cannot be read: save numbers, or a cell array of characters."
        )
    name, rows = next(iter(tables.items()))
    if any(other != rows for other in tables.values()):
        raise ambiguous({f"--column {each}": f"{each}, of {len(other):,} values" for each, other in tables.items()})
    step = None if choices.step else arrays.step_of(name, variables)
    rows = arrays.with_times(name, rows, variables)
    scoring = _read(source, f"variable {name!r}", rows, replace(choices, step=choices.step or step))
    return replace(scoring, step=step, other_events=scoring.other_events + arrays.stated_lights(name, variables))


def _named(names: list[str], choices: Choices) -> tuple[str | None, Choices]:
    """Find the table that --column names, as in "Night 2!Stage", and return the remaining choices."""
    wanted, _, column = (choices.column or "").partition("!")
    found = [name for name in names if fold(wanted) == fold(name)]
    found = found or [name for name in names if fold(wanted) == fold(name.rpartition(".")[2])]
    if wanted and len(found) == 1:
        return found[0], replace(choices, column=column or None)
    if column:
        raise SleepzooError(f"it has no sheet or variable {wanted!r}. It has: {', '.join(names[:30])}.")
    return None, choices


def _shows_stages(rows: list[Row]) -> bool:
    if any(is_scored(text) for _, cells in rows for text in cells):
        return True
    table = with_header(rows, None)
    return bool(table and table.find(*STAGE))


def _read(source: Source, place: str, rows: list[Row], choices: Choices) -> Scoring:
    """Read a table as text, so that a program's export is also recognised in a workbook. Rows keep their numbers."""
    text, cells_by_line = io.StringIO(), dict(rows)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(cells_by_line.get(line, []) for line in range(1, rows[-1][0] + 1))
    try:
        return read_text_table(Source(source.path, text.getvalue()), choices)
    except SleepzooError as error:
        raise type(error)(f"in its {place}, {error}") from error
