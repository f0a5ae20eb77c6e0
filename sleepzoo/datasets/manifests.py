"""A manifest: a table with a row for each night."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from sleepzoo.domain.clock import parse_moment
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.channel_labels import KINDS, microvolts_per
from sleepzoo.io.code_pages import read_names
from sleepzoo.io.hypnograms.time_cells import from_serials
from sleepzoo.io.hypnograms.workbooks import is_workbook, read_sheets
from sleepzoo.io.recordings import first_bytes, format_of, is_table_of_eeg
from sleepzoo.io.text import Row, decode, fold, number, split_rows

COLUMNS = ("recording", "hypnogram", "subject", "lights_off", "lights_on", *KINDS, "unit", "coding", "column", "step")
# Headings are compared by their letters alone, so "Lights off" is lights_off.
HEADINGS = {name.replace("_", ""): name for name in COLUMNS} | {
    "channel": "eeg",
    "channels": "eeg",
    "lightsout": "lights_off",
}
# What R, pandas and BIDS write in an empty cell.
NOTHING = ("", "na", "n/a", "nan", "#n/a")
SNIFFED_BYTES = 8192


@dataclass(frozen=True)
class ManifestRow:
    recording: Path
    # The fields of `Night` that the row states. An empty hypnogram cell states that there is none.
    fields: dict[str, Any]


def is_manifest(path: Path) -> bool:
    """Tell whether the file is a table with a column named `recording`. This never raises."""
    try:
        head = first_bytes(path, SNIFFED_BYTES)
    except SleepzooError:
        return False
    if format_of(head) or is_table_of_eeg(path):
        return False
    # No recording is a workbook.
    return _is_workbook(path) or any(_heading(cell) == "recording" for cell in re.split(r"[\n\t;,|]", decode(head)))


def read_rows(path: Path) -> list[Row]:
    """Read the rows of a text table, or of the first sheet of a workbook that has any."""
    if _is_workbook(path):
        return next(filter(None, read_sheets(path).values()), [])
    text = read_names(path)
    try:
        return split_rows(text)
    except SleepzooError as error:
        raise SleepzooError(f"{path}: {error}") from error


def join_codings(*codings: str | None) -> str | None:
    """Combine codings into one, such as "rk,step=5". Of two parts of the same kind, the later wins."""
    return ",".join(filter(None, codings)) or None


def read_manifest(manifest: Path) -> list[ManifestRow]:
    headings, rows = _table(manifest)
    names = [_heading(cell) for cell in headings]
    if "subject" not in names:
        warn(f"{manifest} has no subject column; subjects are taken from the recordings' names.")
    read: list[ManifestRow] = []
    spellings: dict[str, str] = {}
    first_lines: dict[Path, int] = {}
    for line, cells in rows:
        try:
            row = _row(manifest, names, cells)
            row.fields["other_columns"] = _other_columns(headings, cells)
        except SleepzooError as error:
            raise SleepzooError(f"{manifest}: line {line} {error}") from error
        if (first := first_lines.setdefault(row.recording, line)) != line:
            warn(f"{manifest}: line {line} names {row.recording.name} again, and is left out; line {first} is used.")
            continue
        if subject := row.fields.get("subject"):
            # "S01" and "s01 " are one person, who must not land on both sides of a split.
            row.fields["subject"] = spellings.setdefault(fold(subject), subject)
        read.append(row)
    return read


def _is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xls", ".xlsx") and is_workbook(first_bytes(path))


def _heading(cell: str) -> str:
    """Return the column that a heading means, or "" for one of the user's own."""
    return HEADINGS.get(re.sub(r"[\W_]", "", fold(cell)), "")


def _table(manifest: Path) -> tuple[list[str], list[Row]]:
    """Return the headings and the nights' rows, without titles, comments or a repeated header."""
    rows = read_rows(manifest)
    headers = [at for at, (_, cells) in enumerate(rows) if "recording" in map(_heading, cells)]
    if not headers:
        raise SleepzooError(
            f"{manifest} is neither a recording nor a manifest, which needs a column named recording. "
            f"Its other columns may be {', '.join(COLUMNS[1:])}."
        )
    headings = rows[headers[0]][1]
    names = [_heading(cell) for cell in headings]
    _check_headings(manifest, headings, names)
    body = [
        (line, cells)
        for line, cells in rows[headers[0] + 1 :]
        if not cells[0].startswith(("#", "```")) and [_heading(cell) for cell in cells] != names
    ]
    return headings, body


def _check_headings(manifest: Path, headings: list[str], names: list[str]) -> None:
    import difflib

    for heading, name in zip(headings, names, strict=True):
        if name and names.count(name) > 1:
            raise SleepzooError(f"{manifest} has two columns for {name}.")
        # Other columns are the user's own, but a misspelled one would be ignored with no warning.
        absent = [each for each in COLUMNS if each not in names]
        if not name and (near := difflib.get_close_matches(fold(heading), absent, n=1, cutoff=0.8)):
            warn(f"The column {heading!r} of {manifest} is not used. Did you mean {near[0]}?")


def _row(manifest: Path, names: list[str], cells: list[str]) -> ManifestRow:
    if any(cells[len(names) :]):
        raise SleepzooError("has more cells than there are columns. Put quotes around a cell that holds the delimiter.")
    stated = {
        name: cell
        for name, cell in zip(names, cells, strict=False)
        # A subject's initials may well be NA.
        if name and cell and (name == "subject" or fold(cell) not in NOTHING)
    }
    for needed in ("recording", "subject"):
        if needed in names and needed not in stated:
            raise SleepzooError(f"names no {needed}.")
    fields = {name: _value(manifest, name, cell) for name, cell in stated.items()}
    options = [f"{name}={fields.pop(name)}" for name in ("step", "column") if name in fields]
    if options:
        fields["coding"] = join_codings(fields.get("coding"), *options)
    if "hypnogram" in names:
        fields.setdefault("hypnogram", None)
    return ManifestRow(fields.pop("recording"), fields)


def _other_columns(headings: list[str], cells: list[str]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for at, (heading, cell) in enumerate(zip_longest(headings, cells, fillvalue=""), 1):
        if heading and not _heading(heading):
            columns[f"{heading} ({at})" if heading in columns else heading] = cell
    return columns


def _value(manifest: Path, name: str, cell: str) -> Any:
    if name in ("recording", "hypnogram"):
        path = manifest.parent / Path(cell).expanduser()
        return path if path.exists() else manifest.parent / cell.replace("\\", "/")
    if name in KINDS:
        return tuple(label.strip() for label in re.split(r"[|;]", cell) if label.strip())
    if name == "unit" and microvolts_per(cell) is None:
        raise SleepzooError(f"has the unit {cell!r}; it must be V, mV, uV or nV.")
    if name == "step":
        if not (seconds := number(cell)) or seconds < 0:
            raise SleepzooError(f"has the step {cell!r}; it must be a number of seconds.")
        return f"{seconds:g}"
    return _lights(name, cell) if name in ("lights_off", "lights_on") else cell


def _lights(name: str, cell: str) -> str:
    """Return seconds, hh:mm:ss, or a date and a time in ISO form. A number such as 2330 warns when it is used."""
    (cell,) = from_serials([cell])
    if (seconds := number(cell)) is not None:
        # 23.15 is a clock time in half of Europe, and 0.96 is one in a spreadsheet's cell that lost its format.
        if not seconds.is_integer() and 0 < seconds < 24:
            raise SleepzooError(f"has {name} {cell}, which may be seconds or a clock time. Write a time as 23:15.")
        return cell if cell.isdigit() else f"{seconds:.10g}"
    try:
        moment = parse_moment(cell)
    except SleepzooError as error:
        raise SleepzooError(f"has {name} {cell!r}, which is neither seconds nor a clock time such as 23:15.") from error
    return f"{moment:.10g}s" if isinstance(moment, float | int) else moment.isoformat(timespec="seconds")
