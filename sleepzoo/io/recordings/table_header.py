"""The first lines of a table of samples, such as a headband's CSV export: which column is what."""

import re
from dataclasses import dataclass
from datetime import datetime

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
CLOCK = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?) ?([ap]m)?", re.IGNORECASE)
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?")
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
        return self.time_column is not None and bool(CLOCK.search(self.first_rows[0][self.time_column]))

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
    """None unless the file starts as a table of samples does: titles, if any, then headings, then numbers."""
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
        time_column = max(time_columns, key=lambda index: bool(CLOCK.search(rows[0][index])), default=None)
        stated = STATED_RATE.search("\n".join(lines[:at]))
        rate = float(stated[1]) if stated else None
        return TableHeader(encoding_of(head), delimiter, at + 1, headings, rows, columns, time_column, rate)
    return None


def split_cells(line: str, delimiter: str) -> list[str]:
    import csv

    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def clock_seconds(cell: str) -> float | None:
    """Seconds since 1970 if the cell has an ISO date. Other dates are ambiguous, so then since midnight."""
    if not (clock := CLOCK.search(cell)):
        return None
    hour, minute, second, half = clock.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    day = iso_date(cell)
    midnight = (day - datetime(1970, 1, 1)).total_seconds() if day else 0
    return midnight + hours * 3600 + int(minute) * 60 + float(second.replace(",", "."))


def iso_date(cell: str) -> datetime | None:
    try:
        return datetime.fromisoformat(cell.strip()[:10]) if ISO_TIME.match(cell.strip()) else None
    except ValueError:
        return None


def _is_data(row: list[str]) -> bool:
    return any(number(cell) is not None for cell in row)


def _is_heading(row: list[str]) -> bool:
    return any(_names_a_lead(cell) for cell in row) and not _is_data(row)


def _names_a_lead(heading: str) -> bool:
    return parse_label(heading).kind in (*KINDS, "reference") or bool(UNASSIGNED.fullmatch(fold(heading)))


def _sample_columns(headings: list[str], time_columns: list[int], rows: list[list[str]]) -> list[SampleColumn]:
    """The leads, if the headings name any. An export's dozens of band powers and sensors would fill the memory."""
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
