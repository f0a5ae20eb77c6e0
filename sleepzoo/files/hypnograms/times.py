"""A table's times: seconds, elapsed times, epoch numbers, clock times, or dates with them."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import pairwise

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.files.recordings.edf_header import UNKNOWN_DATE
from sleepzoo.files.text import fold, number

DAY = 86_400
CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[./-]\d\d?[./-]\d{1,4})(?:t|,? |-))?(?P<elapsed>0\+)?"
    r"(?P<hour>\d\d?)(?:[:.](?=\d\d[:.]\d)|:)(?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap])?(?:\.?m\.?)?(?:z|[+-]\d\d:?\d\d)?"
)


@dataclass(frozen=True)
class Times:
    seconds: list[float]
    # What the seconds count from. Its date is UNKNOWN_DATE if the table gives none that is certain.
    start: datetime | None = None


def is_clock(cell: str) -> bool:
    return bool(CLOCK.fullmatch(fold(cell)))


def parse_seconds(cell: str) -> float | None:
    """A duration or an offset: `90`, `90 s`, `+90`, `0+00:01:30`, or Luna's `e:4`."""
    text = fold(cell)
    if epoch := re.fullmatch(r"e:(?:30:){0,2}(\d{1,9})", text):
        return (int(epoch[1]) - 1.0) * EPOCH_SECONDS
    if (clock := CLOCK.fullmatch(text)) and clock["elapsed"]:
        return _time_of_day(clock)
    # Spaces and apostrophes group thousands, and so does one separator of two.
    text = re.sub(r"(?<=\d)[ '’](?=\d{3})", "", re.sub(r" ?s(ec)?$", "", text))
    if re.fullmatch(r"\d{1,3}(,\d{3})+\.\d+|\d{1,3}(\.\d{3})+,\d+", text):
        text = re.sub(r"[.,](?=\d{3}[.,])", "", text)
    return number(text)


def parse_duration(cell: str) -> float | None:
    clock = CLOCK.fullmatch(fold(cell))
    return _time_of_day(clock) if clock and clock["second"] else parse_seconds(cell)


def parse_times(cells: list[str], places: list[str]) -> Times:
    seconds = [parse_seconds(cell) for cell in _ungrouped(cells)]
    if seconds[0] is not None:
        for value, cell, place in zip(seconds, cells, places, strict=True):
            _require(value is not None, cell, place)
        return Times([value or 0.0 for value in seconds])
    clocks = []
    for cell, place in zip(cells, places, strict=True):
        clock = CLOCK.fullmatch(fold(cell))
        _require(clock is not None and _time_of_day(clock) < DAY + 3600, cell, place)
        clocks += [clock] if clock else []
    of_day = [_time_of_day(clock) for clock in clocks]
    if all(clock["date"] for clock in clocks):
        days, first_day = _days([clock["date"] for clock in clocks], places[0])
    else:
        days, first_day = [0], UNKNOWN_DATE.date()
        for before, after in pairwise(of_day):
            days.append(days[-1] - round((after - before) / DAY))
    start = datetime.combine(first_day, datetime.min.time()) + timedelta(seconds=of_day[0])
    return Times([day * DAY + time - of_day[0] for day, time in zip(days, of_day, strict=True)], start)


def _ungrouped(cells: list[str]) -> list[str]:
    """In "960, 990, 1.020" the point groups thousands: only then do all the onsets fall on epochs."""
    if not all(re.fullmatch(r"\d{1,3}([.,]\d{3})?", cell) for cell in cells):
        return cells
    bare = [re.sub("[.,]", "", cell) for cell in cells]

    def on_epochs(column: list[str]) -> bool:
        return len({round(number(cell) or 0) % EPOCH_SECONDS for cell in column}) == 1

    has_small = any(cell.isdigit() and int(cell) for cell in cells)
    return bare if has_small and on_epochs(bare) and not on_epochs(cells) else cells


def _require(is_time: bool, cell: str, place: str) -> None:
    if not is_time:
        raise SleepzooError(f"{place} has {cell[:40]!r} where a time in seconds or as hh:mm:ss should be.")


def _time_of_day(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    return hour * 3600 + int(clock["minute"]) * 60 + float((clock["second"] or "0").replace(",", "."))


def _days(texts: list[str], place: str) -> tuple[list[int], date]:
    """Days since the first row. Of day-first and month-first, the order that keeps the night shortest is right."""
    readings = []
    for day_first in (True, False):
        try:
            dates = {text: _date(text, day_first) for text in set(texts)}
        except ValueError:
            continue
        readings.append(((max(dates.values()) - min(dates.values())).days, dates))
    if not readings:
        raise SleepzooError(f"the dates from {place} on, such as {texts[0]}, are not valid in any one order.")
    shortest = [dates for span, dates in readings if span == min(span for span, _ in readings)]
    first = shortest[0][texts[0]]
    certain = all(dates[texts[0]] == first for dates in shortest)
    return [(shortest[0][text] - first).days for text in texts], first if certain else UNKNOWN_DATE.date()


def _date(text: str, day_first: bool) -> date:
    first, second, third = map(int, re.split(r"[./-]", text))
    if first > 31:
        year, month, day = first, second, third
    else:
        day, month = (first, second) if day_first or "." in text else (second, first)
        year = third if third > 99 else third + (1900 if third >= 85 else 2000)
    if not 1900 <= year <= 2200:
        raise ValueError(year)
    return date(year, month, day)
