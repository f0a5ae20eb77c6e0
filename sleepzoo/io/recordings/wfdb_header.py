"""The header of a WFDB record, as header(5) of the WFDB Applications Guide defines it."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from sleepzoo.domain.clock import UNKNOWN_DATE, full_year
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.recording import check_rate, check_size
from sleepzoo.io.text import read_text

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# A field may be left out only with all the fields after it.
RECORD_LINE = (
    rf"[^\s/]+(?:/(?P<segments>\d{{1,9}}))? (?P<signals>\d{{1,9}})"
    rf"(?: (?P<rate>{NUMBER})(?:/\S+)?(?: (?P<length>\d{{1,18}})(?: (?P<time>\S+)(?: (?P<date>\S+).*)?)?)?)?"
)
SIGNAL_LINE = (
    r"(?P<file>\S+) (?P<format>\d{1,3})(?:x(?P<per_frame>\d{1,6}))?(?::(?P<skew>\d{1,9}))?(?:\+(?P<offset>\d{1,18}))?"
    rf"(?: (?P<gain>{NUMBER})(?:\((?P<baseline>-?\d{{1,12}})\))?(?:/(?P<unit>\S*))?"
    # The resolution, the zero, the first value, the checksum, the block size and the description.
    # Some writers put the description after fewer numbers.
    r"(?: \d+(?: (?P<zero>-?\d{1,12})(?: -?\d+(?: -?\d+(?P<block> -?\d+)?)?)?)?)?"
    r"(?: (?P<label>(?(block).|[^\d-]).*))?)?"
)
SEGMENT_LINE = r"(?P<name>[^\s/\\]+) (?P<length>\d{1,18})"
DEFAULT_RATE, DEFAULT_GAIN, DEFAULT_UNIT = 250.0, 200.0, "mV"
MAX_SEGMENTS = 2000


@dataclass(frozen=True)
class SignalLine:
    file: str
    format: int
    # A signal that is faster than the record's rate has several samples in each frame.
    per_frame: int
    # How many frames late the signal is stored.
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    label: str


@dataclass(frozen=True)
class Header:
    # Frames in a second, and in all. A length of 0 is left to the size of the data files.
    rate: float
    length: int
    start: datetime | None
    signals: list[SignalLine]
    # The name and length of each record that this one is made of, if any. The name "~" is a gap.
    segments: list[tuple[str, int]]


def read_header(path: Path) -> Header:
    lines = [" ".join(line.split()) for line in read_text(path).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")] or [""]

    def fields(pattern: str, line: str) -> re.Match[str]:
        if found := re.fullmatch(pattern, line[:1000]):
            return found
        raise SleepzooError(f"{path} is not a WFDB header: its line {line[:60]!r} cannot be read.")

    record = fields(RECORD_LINE, lines[0])
    rate, length = float(record["rate"] or DEFAULT_RATE), int(record["length"] or 0)
    check_rate(str(path), rate)
    check_size(str(path), int(record["signals"]), length / rate)
    start = _start(record["time"] or "0", record["date"] or "")
    if count := int(record["segments"] or 0):
        if count > MAX_SEGMENTS:
            raise SleepzooError(f"{path} has {count:,} segments; the limit is {MAX_SEGMENTS:,}.")
        segments = [fields(SEGMENT_LINE, line) for line in lines[1 : 1 + count]]
        return Header(rate, length, start, [], [(each["name"], int(each["length"])) for each in segments])
    signals = [_signal(fields(SIGNAL_LINE, line), at) for at, line in enumerate(lines[1 : 1 + int(record["signals"])])]
    return Header(rate, length, start, signals, [])


def _signal(line: re.Match[str], at: int) -> SignalLine:
    return SignalLine(
        # Only a file beside the header is ever read.
        re.split(r"[/\\]", line["file"])[-1],
        int(line["format"]),
        int(line["per_frame"] or 1) or 1,
        int(line["skew"] or 0),
        int(line["offset"] or 0),
        float(line["gain"] or 0) or DEFAULT_GAIN,
        int(line["baseline"] or line["zero"] or 0),
        line["unit"] or DEFAULT_UNIT,
        line["label"] or f"signal {at}",
    )


def _start(time: str, date: str) -> datetime | None:
    """Parse [[h:]m:]s and day/month/year. Midnight with no date is what the format writes for an unknown start."""
    day = UNKNOWN_DATE
    with suppress(ValueError, OverflowError):
        day_of_month, month, year = map(int, date.split("/"))
        day = datetime(full_year(year), month, day_of_month)
    with suppress(ValueError, OverflowError):
        start = day + timedelta(seconds=sum(float(part) * 60**at for at, part in enumerate(reversed(time.split(":")))))
        return None if start == UNKNOWN_DATE else start
    return None
