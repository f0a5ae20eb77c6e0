"""A table's times: seconds, elapsed times, epoch numbers, clock times, or dates with them."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

from sleepzoo.domain.clock import DAY, HOUR, UNKNOWN_DATE, parse_clock, parse_dates
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_DAYS
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.text import fold, number

# Spreadsheets count days from here. The range is 1954 to 2119.
SERIAL_ORIGIN, SERIAL_DAYS = datetime(1899, 12, 30), (20_000, 80_000)


@dataclass(frozen=True)
class Times:
    seconds: list[float]
    # What the seconds count from. Its date is UNKNOWN_DATE if the table gives none that is certain.
    start: datetime | None = None


def is_clock(cell: str) -> bool:
    return parse_clock(cell) is not None


def is_time(cell: str) -> bool:
    return parse_seconds(cell) is not None or is_clock(cell)


def parse_seconds(cell: str) -> float | None:
    """Parse a duration or an offset: `90`, `90 s`, `+90`, `0+00:01:30`, or Luna's `e:4`."""
    text = fold(cell)
    if epoch := re.fullmatch(r"e:(?:30:){0,2}(\d{1,9})", text):
        return (int(epoch[1]) - 1.0) * EPOCH_SECONDS
    if text.startswith("0+") and (clock := parse_clock(text)):
        return clock.seconds
    # Spaces and apostrophes group thousands, and so does one separator of two.
    text = re.sub(r"(?<=\d)[ '’](?=\d{3})", "", re.sub(r" ?s(ec)?$", "", text))
    if re.fullmatch(r"\d{1,3}(,\d{3})+\.\d+|\d{1,3}(\.\d{3})+,\d+", text):
        text = re.sub(r"[.,](?=\d{3}[.,])", "", text)
    return number(text)


def parse_duration(cell: str) -> float | None:
    clock = parse_clock(cell)
    return clock.seconds if clock and clock.has_seconds else parse_seconds(cell)


def parse_times(cells: list[str], places: list[str]) -> Times:
    cells = from_serials(cells)
    seconds = [parse_seconds(cell) for cell in ungrouped(cells)]
    if seconds[0] is not None:
        for value, cell, place in zip(seconds, cells, places, strict=True):
            _require(value is not None, cell, place)
        return Times([value or 0.0 for value in seconds])
    clocks, has_times = [], any(map(is_clock, cells))
    for cell, place in zip(cells, places, strict=True):
        # Among dates with times, a spreadsheet shows midnight as the date alone.
        clock = parse_clock(cell) or (parse_clock(f"{cell} 00:00:00") if cell and has_times else None)
        _require(clock is not None and clock.seconds < DAY + HOUR, cell, place)
        clocks += [clock] if clock else []
    # Summer time may begin or end during the night.
    first_zone = clocks[0].zone or 0
    of_day = [clock.seconds - (0 if clock.zone is None else clock.zone - first_zone) * HOUR for clock in clocks]
    if all(clock.date for clock in clocks):
        days, first_day = parse_dates([clock.date for clock in clocks])
        times = [day * DAY + time for day, time in zip(days, of_day, strict=True)]
    else:
        first_day, times = UNKNOWN_DATE, _unwrapped(of_day, not any(clock.has_am_or_pm for clock in clocks))
    if not any(clock.has_seconds for clock in clocks):
        times = _with_seconds(times)
    start = first_day + timedelta(seconds=times[0])
    return Times([time - times[0] for time in times], start)


def from_serials(cells: list[str]) -> list[str]:
    """Convert a spreadsheet's date serials, or its fractions of a day, to clock times. Other cells are kept."""
    days = [value for cell in cells if (value := number(cell)) is not None]
    if len(days) < len(cells) / 2 or all(day.is_integer() for day in days):
        return cells
    dated = SERIAL_DAYS[0] < min(days) and max(days) < min(SERIAL_DAYS[1], min(days) + MAX_DAYS)
    # Hours and minutes can be small fractions too, but only days put two rows one epoch apart.
    steps = (abs((after - before) * DAY - EPOCH_SECONDS) for before, after in pairwise(days))
    undated = min(days) >= 0 and max(days) < 2 and any(step < 1 for step in steps)
    if not (undated or (dated and (len(days) > 1 or len(cells[0]) >= len("45365.99653")))):
        return cells

    def as_clock(cell: str) -> str:
        if (day := number(cell)) is None:
            return cell
        # Fewer than eight decimals cannot hold a part of a second.
        precise = len(re.split("[.,]", cell)[-1]) >= 8
        moment = SERIAL_ORIGIN + timedelta(seconds=round(day * DAY, 2 if precise else 0))
        return moment.isoformat(" ") if dated else moment.time().isoformat()

    return [as_clock(cell) for cell in cells]


def _unwrapped(of_day: list[float], may_lack_halves: bool) -> list[float]:
    """Make times of day increase past midnight, and past one o'clock on a 12-hour clock with no AM or PM."""
    twelve_hours = may_lack_halves and min(of_day) >= 3600 and max(of_day) < 13 * 3600
    times = of_day[:1]
    for before, after in pairwise(of_day):
        turn = DAY / 2 if twelve_hours and before >= 11 * 3600 and after < 3 * 3600 else DAY
        times.append(times[-1] + after - before - turn * round((after - before) / turn))
    return times


def _with_seconds(minutes: list[float]) -> list[float]:
    """Restore the seconds that a spreadsheet left out. Two rows in each minute are two epochs."""
    if len(set(minutes)) == len(minutes):
        return minutes
    first = minutes[0] + (0 if minutes[1] == minutes[0] else EPOCH_SECONDS)
    times = [first + EPOCH_SECONDS * row for row in range(len(minutes))]
    return times if [time - time % 60 for time in times] == minutes else minutes


def ungrouped(cells: list[str]) -> list[str]:
    """Remove a separator of thousands, as in "960, 990, 1.020", if only then all the times fall on epochs."""
    if not all(re.fullmatch(r"\d{1,3}([.,]\d{3})?", cell) for cell in cells):
        return cells
    bare = [re.sub("[.,]", "", cell) for cell in cells]

    def on_epochs(column: list[str]) -> bool:
        return len({round(number(cell) or 0) % EPOCH_SECONDS for cell in column}) == 1

    has_small = any(cell.isdigit() and int(cell) for cell in cells)
    return bare if has_small and on_epochs(bare) and not on_epochs(cells) else cells


def _require(valid: bool, cell: str, place: str) -> None:
    if not valid:
        raise SleepzooError(f"{place} has {cell[:40]!r} where a time in seconds or as hh:mm:ss should be.")
