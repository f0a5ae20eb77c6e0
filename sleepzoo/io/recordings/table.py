"""A table with a row for each sample, such as a headband's CSV export. A night of it can be gigabytes of text."""

import math
import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from sleepzoo.domain.clock import UNKNOWN_DATE, parse_clock, parse_datetime
from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.recording import Recording, Signal, check_gaps, check_rate, check_size
from sleepzoo.io.recordings.table_header import (
    COMMENT_STARTS,
    TableHeader,
    clock_text,
    split_cells,
)
from sleepzoo.io.recordings.time_stamps import Timing, even_timing, timing_of
from sleepzoo.io.text import number

MAX_BYTES = 8 * 2**30
MAX_VALUES = 2**29
MAX_LINE_LENGTH = 2**20
BLOCK_CHARACTERS = 2**21
# Below this, the rows are summaries and not samples.
SLOWEST_RATE = 10
# Marks an empty cell while a block is parsed, since NaN may be a sample that the device wrote.
EMPTY = math.inf
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?")
UNIX_EPOCH = datetime(1970, 1, 1)


def looks_like_eeg(header: TableHeader) -> bool:
    """Tell whether a table that was found in a folder is a recording, and not a table of features or events."""
    if not header.has_eeg or header.time_column is None:
        return header.has_eeg and header.rate is not None
    first, last = (_time(header, row) for row in (header.first_rows[0], header.first_rows[-1]))
    is_dense = len(header.first_rows) > 2 and abs(last - first) < len(header.first_rows) / SLOWEST_RATE
    # A Muse export at one row a second is listed, so that its owner learns why it cannot be staged.
    return is_dense or header.columns[0].label.startswith("RAW_")


def read_recording(path: Path, header: TableHeader, rate: float | None = None) -> Recording:
    """Read the whole table. `rate` is for one that has no time stamps."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise SleepzooError(f"{path} is {size / 2**30:,.1f} GiB; the limit for a table is {MAX_BYTES >> 30} GiB.")
    check_size(str(path), len(header.columns))
    if header.time_column is None:
        if (rate := header.rate if rate is None else rate) is None:
            raise SleepzooError(
                f"{path} has no column of time stamps, so its sampling rate is unknown. Add a column named time, in "
                "seconds, or a first line such as '# Sample rate = 256 Hz'."
            )
        check_rate(str(path), rate)
    elif rate is not None:
        raise SleepzooError(f"{path} has time stamps, which give its rate; leave out `rate`.")
    stamps, samples = _read_rows(path, header)
    timing = even_timing(len(stamps), rate) if rate else _stamped_timing(path, header, stamps)
    check_size(str(path), 0, timing.length / timing.rate)
    check_gaps(str(path), timing.length / timing.rate, len(stamps) / timing.rate)
    signals = (
        Signal(column.label, timing.rate, column.unit, timing.length, partial(_read, row, timing), kind=column.kind)
        for column, row in zip(header.columns, samples.T, strict=True)
    )
    return Recording(str(path), tuple(signals), timing.length / timing.rate, _start(header))


def _stamped_timing(path: Path, header: TableHeader, stamps: np.ndarray) -> Timing:
    timing = timing_of(stamps, str(path), header.has_clock)
    if timing.rate < SLOWEST_RATE:
        way_out = (
            "Export every sample: in Mind Monitor, set the recording interval to Constant."
            if header.has_clock
            else "Export every sample, or, if the times are milliseconds, name their column time_ms."
        )
        raise SleepzooError(f"{path} has a row only every {1 / timing.rate:.3g} s, which is no waveform. {way_out}")
    check_rate(str(path), timing.rate)
    log.info(f"The time stamps of {path.name} give a rate of {timing.rate:.6g} Hz.")
    if header.rate and abs(timing.rate / header.rate - 1) > 0.02:
        warn(f"{path} states {header.rate:g} Hz, but its time stamps give {timing.rate:.4g} Hz, which is used.")
    return timing


def _start(header: TableHeader) -> datetime | None:
    """Return None for elapsed times, and for a Unix time, which does not say what the bedroom's clock showed."""
    cell = "" if header.time_column is None else header.first_rows[0][header.time_column]
    time = clock_text(cell)
    start = parse_datetime(cell[: cell.index(time)] + time) or parse_datetime(time)
    return None if start is None or timedelta(0) <= start - UNKNOWN_DATE < timedelta(seconds=1) else start


def _read(column: np.ndarray, timing: Timing, start: int, stop: int) -> np.ndarray:
    if len(timing.origins) == 1:
        return column[start:stop].copy()
    places = np.arange(start, stop)
    stretch = np.searchsorted(timing.origins, places, "right") - 1
    rows = places - timing.origins[stretch] + timing.first_rows[stretch]
    recorded = rows < np.append(timing.first_rows[1:], len(column))[stretch]
    samples = np.full(len(places), np.nan, np.float32)
    samples[recorded] = column[rows[recorded]]
    return samples


def _read_rows(path: Path, header: TableHeader) -> tuple[np.ndarray, np.ndarray]:
    """Read each row's time in seconds, and its samples as [rows, columns]."""
    stamps, samples, unreadable = [], [], []
    lines_read = titles_read = values = 0
    with path.open(encoding=header.encoding, errors="replace") as file:
        while titles_read < header.title_lines and (line := file.readline(MAX_LINE_LENGTH)):
            lines_read += 1
            titles_read += bool(line.strip())
        while text := file.read(BLOCK_CHARACTERS):
            text += file.readline(MAX_LINE_LENGTH)
            try:
                times, block = _parse_quickly(header, text)
            except (ValueError, UserWarning):
                times, block, faulty = _parse_line_by_line(header, text)
                unreadable += [lines_read + line for line in faulty]
            lines_read += text.count("\n")
            # A row with a time and no sample is an event, such as a blink that the app noticed.
            keep = ~np.isnan(times) & ((block != EMPTY).any(1) | (header.time_column is None))
            stamps.append(times[keep])
            samples.append(np.where(np.isfinite(block), block, np.nan)[keep])
            if (values := values + samples[-1].size) > MAX_VALUES:
                raise SleepzooError(f"{path} holds more than the limit of {MAX_VALUES:,} samples. Convert it to EDF.")
    if values < 2 * len(header.columns):
        raise SleepzooError(f"{path} holds no rows of samples with times that can be read, as seconds or hh:mm:ss.")
    if unreadable:
        warn(f"{len(unreadable):,} line(s) of {path}, from line {unreadable[0]:,} on, cannot be read and are lost.")
    return np.concatenate(stamps), np.concatenate(samples)


def _parse_quickly(header: TableHeader, text: str) -> tuple[np.ndarray, np.ndarray]:
    """Parse a block with NumPy's reader, which takes only rows that are whole and well formed."""
    delimiter, time_column = header.delimiter, header.time_column
    if delimiter != ",":
        text = text.replace(",", ".")
    # Twice, since neighbouring empty cells share a delimiter.
    for _ in range(2):
        text = text.replace(2 * delimiter, f"{delimiter}{EMPTY}{delimiter}")
    lines = text.replace(f"{delimiter}\n", f"{delimiter}{EMPTY}\n").split("\n")
    if not any(lines) or "#" in text or "%" in text:
        raise ValueError("there may be comments")
    indices = [column.index for column in header.columns]
    fields = [("time", "U40" if header.has_clock else "f8"), ("samples", "f4", (len(indices),))]
    # With no time column, any other fills the field.
    wanted = [indices[0] if time_column is None else time_column, *indices]
    rows = np.loadtxt(lines, np.dtype(fields), None, delimiter, usecols=wanted, quotechar='"', ndmin=1)
    if time_column is None:
        return np.zeros(len(rows)), rows["samples"]
    times = _clock_times(rows["time"]) if header.has_clock else rows["time"] * header.seconds_per_tick
    if not np.isfinite(times).all():
        raise ValueError("a row has no time")
    return times, rows["samples"]


def _clock_times(cells: np.ndarray) -> np.ndarray:
    if ISO_TIME.fullmatch(cells[0].strip()):
        moments = np.strings.strip(cells).astype("datetime64[us]")
        return (moments - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    return np.array([_clock_seconds(cell) for cell in cells.tolist()], float)


def _clock_seconds(cell: str) -> float:
    """Return the seconds since 1970 for an ISO date, and since midnight otherwise, as other dates are ambiguous."""
    if (clock := parse_clock(clock_text(cell))) is None:
        return math.nan
    if ISO_TIME.match(cell.strip()):
        with suppress(ValueError):
            return (datetime.fromisoformat(cell.strip()[:10]) - UNIX_EPOCH).total_seconds() + clock.seconds
    return clock.seconds


def _parse_line_by_line(header: TableHeader, text: str) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Parse a block slowly, and list the lines that cannot be read. Their samples are NaN."""
    times, rows, faulty = [], [], []
    for line_number, line in enumerate(text.split("\n"), 1):
        cells = split_cells(line, header.delimiter)
        if not any(cells) or line.lstrip().startswith(COMMENT_STARTS) or cells == header.headings:
            continue
        cells += [""] * (len(header.headings) - len(cells))
        time, row = _time(header, cells), [_sample(cells[column.index]) for column in header.columns]
        if math.isnan(time) or None in row:
            faulty.append(line_number)
        times.append(time)
        rows.append(row)
    with np.errstate(over="ignore"):
        return np.array(times, float), np.array(rows, np.float32).reshape(-1, len(header.columns)), faulty


def _time(header: TableHeader, cells: list[str]) -> float:
    if header.time_column is None:
        return 0.0
    if header.has_clock:
        return _clock_seconds(cells[header.time_column])
    ticks = number(cells[header.time_column])
    return math.nan if ticks is None else ticks * header.seconds_per_tick


def _sample(cell: str) -> float | None:
    if not cell:
        return EMPTY
    return math.nan if cell.lower() in ("nan", "na", "n/a", "null") else number(cell)
