"""The header of an EDF, EDF+ or BDF file, read leniently and checked against the file's size."""

import math
import re
from dataclasses import dataclass
from datetime import datetime, time
from pathlib import Path

from sleepzoo.domain.clock import UNKNOWN_DATE, full_year
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.recording import check_size

BLOCK = 256
# The equipment code of the recordings that sleepzoo simulates.
SIMULATED = "sleepzoo-simulated"
SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "filters": 80,
    "samples": 8,
    "reserved": 32,
}


@dataclass(frozen=True)
class Column:
    """One signal's place in each data record, and its calibration."""

    label: str
    unit: str
    offset: int
    samples: int
    gain: float
    shift: float

    @property
    def is_annotation(self) -> bool:
        return self.label.lower() in ("edf annotations", "bdf annotations")


@dataclass(frozen=True)
class Header:
    path: Path
    columns: tuple[Column, ...]
    sample_bytes: int
    record_bytes: int
    record_seconds: float
    claimed_records: int
    data_bytes: int
    discontinuous: bool
    simulated: bool
    start: datetime | None

    @property
    def data_offset(self) -> int:
        return BLOCK * (1 + len(self.columns))

    @property
    def signals(self) -> list[Column]:
        return [column for column in self.columns if not column.is_annotation]

    @property
    def annotation_columns(self) -> list[Column]:
        return [column for column in self.columns if column.is_annotation and column.samples]

    @property
    def records(self) -> int:
        whole = self.data_bytes // self.record_bytes
        return min(whole, self.claimed_records) if self.claimed_records > 0 else whole


def is_edf(head: bytes) -> bool:
    return head.startswith(b"\xffBIOSEMI") or (len(head) >= 8 and head[:8].strip(b" \0") == b"0")


def decode(field: bytes) -> str:
    field = field.strip(b" \0")
    # Japanese recorders write the micro sign in Shift JIS.
    field = field.replace(b"\x83\xcaV", b"uV")
    try:
        return field.decode()
    except UnicodeDecodeError:
        return field.decode("latin-1")


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        fixed = file.read(BLOCK)
        count = _number(fixed[252:256])
        if not (count >= 1 and count.is_integer()):
            raise SleepzooError(f"{path} is not a usable EDF file: its header gives no number of signals.")
        check_size(str(path), int(count))
        table = file.read(BLOCK * int(count))
    if len(table) < BLOCK * count:
        raise SleepzooError(f"{path} is cut short inside its header, which claims {count:g} signals.")
    sample_bytes = 3 if fixed[0] == 0xFF else 2
    columns = _columns(path, table, sample_bytes)
    record_bytes = sample_bytes * sum(column.samples for column in columns)
    if record_bytes == 0:
        raise SleepzooError(f"{path} holds no samples.")
    claimed = _number(fixed[236:244])
    return Header(
        path,
        columns,
        sample_bytes,
        record_bytes,
        record_seconds=_number(fixed[244:252]),
        claimed_records=int(claimed) if claimed > 0 else -1,
        data_bytes=path.stat().st_size - BLOCK - len(table),
        discontinuous=fixed[195:197] == b"+D",
        simulated=SIMULATED.encode() in fixed[88:168],
        start=_start(fixed),
    )


def _columns(path: Path, table: bytes, sample_bytes: int) -> tuple[Column, ...]:
    count, position = len(table) // BLOCK, 0
    rows: list[dict[str, bytes]] = [{} for _ in range(count)]
    for name, width in SIGNAL_FIELDS.items():
        for row in rows:
            row[name] = table[position : position + width]
            position += width
    columns, offset = [], 0
    for row in rows:
        label = "".join(char if char.isprintable() else " " for char in decode(row["label"]))
        samples = _number(row["samples"])
        if not (samples >= 0 and samples.is_integer()):
            raise SleepzooError(f"{path} is damaged: signal {label!r} gives no number of samples in a record.")
        low, high = _number(row["physical_min"]), _number(row["physical_max"])
        bottom, top = _number(row["digital_min"]), _number(row["digital_max"])
        gain = (high - low) / (top - bottom) if top != bottom else math.nan
        columns.append(Column(label, decode(row["unit"]), offset, int(samples), gain, low - bottom * gain))
        offset += int(samples) * sample_bytes
    return tuple(columns)


def _number(field: bytes) -> float:
    try:
        value = float(field.strip(b" \0").replace(b",", b"."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _start(fixed: bytes) -> datetime | None:
    """Parse the start. Return None if it is invalid, or is the placeholder of an anonymised file."""
    try:
        hour, minute, second = map(int, re.findall(rb"\d+", fixed[176:184]))
        clock = time(hour, minute, second)
    except ValueError:
        return None
    try:
        day, month, year = map(int, re.findall(rb"\d+", fixed[168:176]))
        stated = re.match(rb"Startdate \d\d-\w{3}-(\d{4})", fixed[88:168])
        date = datetime(int(stated[1]) if stated else full_year(year), month, day)
    except ValueError:
        date = UNKNOWN_DATE
    start = datetime.combine(date, clock)
    return None if start == UNKNOWN_DATE else start
