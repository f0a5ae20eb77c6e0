"""The first lines of a table of samples, such as a headband's CSV export: which column is what."""

import re
from dataclasses import dataclass
from itertools import takewhile

from sleepzoo.io.channel_labels import KINDS, microvolts_per, parse_label
from sleepzoo.io.text import DELIMITERS, decode, encoding_of, fold, number

HEAD_BYTES = 32_768
MAX_TITLE_LINES = 50
COMMENT_STARTS = ("#", "%")
TIME_HEADING = re.compile(
    r"(unix|lsl|local|elapsed|date)?[ _]?(time[ _]?stamps?|times?|t|seconds|secs?)"
    r"[ _(\[]*(?P<unit>s|secs?|seconds|ms|millis|milliseconds|us|μs|ns|formatted)?[)\]]?"
)
SECONDS_PER = {"ms": 1e-3, "millis": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
CLOCK_IN_TEXT = re.compile(r"(?<![\d:])\d\d?:\d\d:\d\d([.,]\d+)?( ?[ap]m)?", re.IGNORECASE)
STATED_RATE = re.compile(r"sampl\w*[ _](?:rate|frequency)\W{1,4}(?:eeg_)?(\d+(?:\.\d+)?)", re.IGNORECASE)
UNIT_ENDING = re.compile(r"(?P<label>.+?)[ _]*[(\[_ ](?P<unit>[^\W\d_]+)[)\]]?")
# OpenBCI's name for a channel whose electrodes only the user knows.
UNASSIGNED = re.compile(r"exg channel \d+")


@dataclass(frozen=True)
class SampleColumn:
    index: int
    label: str
    unit: str
    kind: str = ""


@dataclass(frozen=True)
class TableHeader:
    encoding: str
    delimiter: str
    # The lines that are not blank, up to and with the headings.
    title_lines: int
    headings: list[str]
    first_rows: list[list[str]]
    columns: list[SampleColumn]
    time_column: int | None
    # A rate that a title line states.
    rate: float | None

    @property
    def has_eeg(self) -> bool:
        return any((column.kind or parse_label(column.label).kind) == "eeg" for column in self.columns)

    @property
    def has_clock(self) -> bool:
        """Whether the times are a clock's, and not numbers."""
        return self.time_column is not None and bool(clock_text(self.first_rows[0][self.time_column]))

    @property
    def seconds_per_tick(self) -> float:
        """The unit of times that are numbers: the heading's, or that of a Unix time of this size."""
        assert self.time_column is not None
        heading = TIME_HEADING.fullmatch(fold(self.headings[self.time_column]))
        if heading and heading["unit"]:
            return SECONDS_PER.get(heading["unit"], 1.0)
        first = number(self.first_rows[0][self.time_column]) or 0.0
        return next((tick for tick in (1e-9, 1e-6, 1e-3) if first * tick > 1e9), 1.0)


def parse_header(head: bytes) -> TableHeader | None:
    """Parse titles, if any, then headings, then numbers. Return None if the file does not start like that."""
    lines = [line for line in decode(head).split("\n") if line.strip()]
    if len(head) == HEAD_BYTES:
        del lines[-1:]
    for at, line in enumerate(lines[:MAX_TITLE_LINES]):
        delimiter = max(DELIMITERS, key=line.count)
        headings = split_cells(line.lstrip("#% "), delimiter)
        time_columns = [index for index, heading in enumerate(headings) if TIME_HEADING.fullmatch(fold(heading))]
        # A scoring has times too, and may name a channel for each event.
        if {"stage", "duration"} & set(map(fold, headings)):
            return None
        if not (time_columns or any(map(_names_a_lead, headings))):
            continue
        rows = [split_cells(each, delimiter) for each in lines[at + 1 :] if not each.startswith(COMMENT_STARTS)]
        # The next row may hold units. If the one after it holds no number either, this line is a title.
        if not any(_is_data(row) for row in rows[:2]) or (rows and _is_heading(rows[0])):
            continue
        rows = [row + [""] * (len(headings) - len(row)) for row in rows if _is_data(row)]
        if not (columns := _sample_columns(headings, time_columns, rows)):
            continue
        # Of two time columns, a clock's also gives the local time of day.
        time_column = max(time_columns, key=lambda index: bool(clock_text(rows[0][index])), default=None)
        stated = STATED_RATE.search("\n".join(lines[:at]))
        rate = float(stated[1]) if stated else None
        return TableHeader(encoding_of(head), delimiter, at + 1, headings, rows, columns, time_column, rate)
    return _old_openbci(lines, encoding_of(head))


def split_cells(line: str, delimiter: str) -> list[str]:
    import csv

    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def clock_text(cell: str) -> str:
    """Find the clock time in a cell, or "". Apps add weekdays, time zones and dates in forms of their own."""
    found = CLOCK_IN_TEXT.search(cell)
    return found[0] if found else ""


def _old_openbci(lines: list[str], encoding: str) -> TableHeader | None:
    """Read the layout of the OpenBCI GUI before version 5, which has no headings.

    A row has a sample's index, the channels, three values of motion, and perhaps a clock time and a Unix time.
    """
    titles = list(takewhile(lambda line: line.lstrip('"').startswith("%"), lines))
    text, body = "\n".join(titles), lines[len(titles) :]
    if "openbci" not in text.lower() or not body or not (rate := STATED_RATE.search(text)):
        return None
    delimiter = next((each for each in DELIMITERS if each in body[0]), ",")
    rows = [split_cells(line, delimiter) for line in body]
    clock = next((at for at, cell in enumerate(rows[0]) if clock_text(cell)), None)
    values = (clock or len(rows[0])) - 1
    stated = re.search(r"(?i)number of channels\W+(\d{1,3})", text)
    # The boards have 4, 8 or 16 channels.
    count = int(stated[1]) if stated else max((size for size in (4, 8, 16) if size <= values), default=values)
    if number(rows[0][0]) is None or not 0 < count <= values:
        return None
    headings = ["", *(f"EXG Channel {at}" for at in range(count)), *[""] * (len(rows[0]) - count - 1)]
    columns = [_sample_column(at, headings[at]) for at in range(1, count + 1)]
    rows = [row for row in rows if len(row) >= len(headings)]
    return TableHeader(encoding, delimiter, len(titles), headings, rows, columns, clock, float(rate[1]))


def _is_data(row: list[str]) -> bool:
    return any(number(cell) is not None for cell in row)


def _is_heading(row: list[str]) -> bool:
    return any(_names_a_lead(cell) for cell in row) and not _is_data(row)


def _names_a_lead(heading: str) -> bool:
    return parse_label(heading).kind in (*KINDS, "reference") or bool(UNASSIGNED.fullmatch(fold(heading)))


def _sample_columns(headings: list[str], time_columns: list[int], rows: list[list[str]]) -> list[SampleColumn]:
    """Select the leads, if the headings name any. An export's many other columns would fill the memory."""
    others = [index for index, heading in enumerate(headings) if heading and index not in time_columns]
    numeric = [index for index in others if any(number(row[index]) is not None for row in rows)]
    leads = [index for index in others if _names_a_lead(headings[index])]
    return [_sample_column(index, headings[index]) for index in (leads if set(leads) & set(numeric) else numeric)]


def _sample_column(index: int, heading: str) -> SampleColumn:
    heading = "".join(char if char.isprintable() else " " for char in heading)
    if UNASSIGNED.fullmatch(fold(heading)):
        return SampleColumn(index, heading, "uV", "eeg")
    if (parts := UNIT_ENDING.fullmatch(heading)) and microvolts_per(parts["unit"]):
        return SampleColumn(index, parts["label"], parts["unit"])
    # Mind Monitor writes a Muse's samples in microvolts.
    return SampleColumn(index, heading, "uV" if heading.startswith("RAW_") else "")
