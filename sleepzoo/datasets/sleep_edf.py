"""Sleep-EDF's lights-off times, which PhysioNet keeps in a workbook above the folder of recordings."""

import re
from functools import lru_cache
from pathlib import Path

from sleepzoo.datasets.manifests import read_rows
from sleepzoo.datasets.pairing import FileIndex
from sleepzoo.domain.clock import parse_datetime
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.hypnograms.time_cells import from_serials
from sleepzoo.io.text import fold, number

# By the start of a recording's name. A copy as text comes first, since it needs no spreadsheet reader.
TABLES = {
    "SC": ("SC-subjects.csv", "age_records.csv", "SC-subjects.xls", "SC-subjects.xlsx"),
    "ST": ("ST-subjects.csv", "ST-subjects.xls", "ST-subjects.xlsx"),
}


def find_subjects_table(recording: Path, files: FileIndex) -> Path | None:
    names, folder = TABLES[recording.name[:2].upper()], recording.absolute().parent
    around = (place / name for place in (folder, folder.resolve().parent, folder.parent) for name in names)
    return next(filter(Path.is_file, around), None) or files.nearest(recording, *names)


def lights_off(recording: Path, table: Path) -> str | None:
    """Look up the clock time, as hh:mm:ss. A name such as SC4031E0 holds the subject, 03, and the night, 1."""
    subject, night = int(recording.name[3:5]), int(recording.name[5])
    return _read_table(table, table.stat().st_mtime_ns).get((subject, night))


@lru_cache(maxsize=4)
def _read_table(table: Path, modified: int) -> dict[tuple[float | None, float | None], str]:
    """Read the times. The cassette study has a row for each night, and the telemetry study one for both nights."""
    times = {}
    headings: list[str] = []
    for _, cells in read_rows(table):
        names = [re.sub(r"[^a-z]", "", fold(cell)) for cell in cells]
        if "lightsoff" in names:
            headings = names
            continue
        subjects, nights, clocks = (
            [cell for heading, cell in zip(headings, cells, strict=False) if heading in wanted]
            for wanted in (("subject", "nr"), ("night", "nightnr"), ("lightsoff",))
        )
        for night, cell in zip(nights, clocks, strict=False):
            if subjects and (clock := _clock(cell)):
                times[number(subjects[0]), number(night)] = clock
    if not times:
        raise SleepzooError(f"{table} is not Sleep-EDF's table: it needs the columns subject, night and LightsOff.")
    return times


def _clock(cell: str) -> str | None:
    # A spreadsheet holds a time as a share of a day, which shows once the cell has lost its format.
    if (share := number(cell)) is not None and 0 <= share < 1:
        minutes, seconds = divmod(round(share * 86_400) % 86_400, 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    moment = parse_datetime(from_serials([cell])[0])
    return f"{moment:%H:%M:%S}" if moment else None
