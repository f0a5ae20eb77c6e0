"""The one parser of clock times and dates, for flags, manifests, tables and file headers."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, time, timedelta
from typing import NamedTuple

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.limits import MAX_SECONDS

HOUR, DAY = 3600, 86_400
# What EDF+ writes when the date is withheld. A time that has no certain date gets this one.
UNKNOWN_DATE = datetime(1985, 1, 1)
CLOCK = (
    r"(?:(?P<date>\d{1,4}[./-]\d\d?[./-]\d{1,4})(?:t|,? |-))?(?P<elapsed>0\+)?(?P<hour>\d\d?)"
    r"(?:(?:[:.](?=\d\d[:.]\d|\d\d ?[ap])|[:h])(?P<minute>[0-5]\d)"
    r"(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])(?:\.? ?m\.?)?)?(?:z|(?P<zone>[+-]\d\d):?\d\d)?"
)
# How each month's name begins in English, German and French.
MONTHS = "jan fe[bv] mar|maer|mrz a[pv]r ma[yi] jun|juin jul|juil aug|aou sep o[ck]t nov de[cz]"
WEEKDAY = r"(?:[a-z]{2,10}\.?,? )?"
DAY_OF_MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
MONTH = r"(?P<month>[a-z]{3,9})\.?"
YEAR = r"(?P<year>\d{4}|\d\d)[ ,:]+(?:at )?"
SPELLED_DATES = (
    rf"{WEEKDAY}{DAY_OF_MONTH}[ /-]?{MONTH}[ /,-]*{YEAR}",
    rf"{WEEKDAY}{MONTH}[ /-]{DAY_OF_MONTH}[ /,-]+{YEAR}",
)

# Seconds from the recording's start, a clock time, a date with a time, or a text that says one of these.
Moment = float | str | time | datetime | None


class Clock(NamedTuple):
    """A clock time as it was written."""

    # Since midnight.
    seconds: float
    # In figures, or "". Whether the day or the month comes first is still open: see `parse_dates`.
    date: str
    # The hours ahead of UTC, if stated.
    zone: int | None
    has_seconds: bool
    has_am_or_pm: bool
    # Luna's 0+hh:mm:ss counts from the recording's start.
    is_elapsed: bool


def parse_clock(text: str) -> Clock | None:
    """Parse a time such as "23:15", "11:15:30 PM" or "15 Jan 2020 23:15". Return None for any other text."""
    if not text.isascii():
        # Remove accents and invisible marks.
        text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", text))
    text = " ".join(text.lower().split())
    if not (found := re.fullmatch(CLOCK, text) or re.fullmatch(CLOCK, _with_date_in_figures(text))):
        return None
    hour = int(found["hour"])
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"] == "p")
    seconds = hour * HOUR + int(found["minute"] or 0) * 60 + float((found["second"] or "0").replace(",", "."))
    zone = int(found["zone"]) if found["zone"] else None
    return Clock(seconds, found["date"] or "", zone, bool(found["second"]), bool(found["half"]), bool(found["elapsed"]))


def parse_dates(texts: Sequence[str]) -> tuple[list[int], datetime]:
    """Return the days from the first date to each, and the first date, or UNKNOWN_DATE if that is ambiguous.

    Of day-first and month-first, the order that keeps the dates closest together is used.
    """
    readings = []
    for day_first in (True, False):
        with suppress(ValueError):
            dates = {text: _date(text, day_first) for text in set(texts)}
            readings.append((max(dates.values()) - min(dates.values()), dates))
    if not readings:
        raise SleepzooError(f"the dates, such as {texts[0]}, are not valid with the day first or with the month first.")
    closest = [dates for span, dates in readings if span == min(span for span, _ in readings)]
    first = closest[0][texts[0]]
    is_certain = all(dates[texts[0]] == first for dates in closest)
    return [(closest[0][text] - first).days for text in texts], first if is_certain else UNKNOWN_DATE


def parse_datetime(text: str) -> datetime | None:
    """Parse a clock time, with UNKNOWN_DATE unless it has a certain date. Return None for any other text."""
    clock = parse_clock(text)
    if clock is None or clock.is_elapsed or clock.seconds >= DAY + HOUR:
        return None
    try:
        day = parse_dates([clock.date])[1] if clock.date else UNKNOWN_DATE
    except SleepzooError:
        return None
    return day + timedelta(seconds=clock.seconds % DAY if day == UNKNOWN_DATE else clock.seconds)


def parse_moment(moment: float | str | time | datetime, name: str = "The time") -> float | time | datetime:
    """Parse a time that a user gave: seconds from the recording's start, a clock time, or a date with a time.

    A text such as "2330" gives a warning, so parse each text once and pass the result on.
    """
    if isinstance(moment, time | datetime):
        return moment
    text = str(moment).strip()
    if parsed := parse_datetime(text):
        return parsed if is_dated(parsed) else parsed.time()
    if (clock := parse_clock(text)) and clock.is_elapsed:
        return clock.seconds
    try:
        seconds = float(re.sub(r"(?i)(?<=\d) ?s(ec(onds?)?)?$", "", text))
    except ValueError:
        seconds = math.nan
    if math.isnan(seconds):
        raise SleepzooError(
            f"{name} {text!r} is neither seconds nor a clock time such as 23:15, 11:15 PM or 2020-01-15 23:15."
        )
    if isinstance(moment, str) and (digits := re.fullmatch(r"([01]\d|2[0-4]|\d(?=\.))\.?([0-5]\d)", text)):
        warn(
            f"{name} {text} is read as {seconds:g} seconds from the recording's start. Write {digits[1]}:{digits[2]} "
            f"for the clock time, or {seconds:g}s for seconds."
        )
    return seconds


def seconds_from(
    start: datetime | None, moment: float | time | datetime, end: float, after: float | None = None
) -> float:
    """Return the seconds from a recording's `start` to `moment`. The recording ends `end` seconds after its start.

    A time of day recurs. With `after`, as for lights-on, it is the first that is later than so many seconds. Without,
    it is the first in the recording or in the hour before it, or else the nearest to the recording.
    """
    if not isinstance(moment, time | datetime):
        return float(moment)
    if start is None:
        raise SleepzooError("The recording has no start time, so give the lights in seconds from its start.")
    # Recorders state local time with no zone, so any zone is dropped.
    start, moment = start.replace(tzinfo=None), moment.replace(tzinfo=None)
    if isinstance(moment, datetime):
        if _dates_agree(start, moment):
            return (moment - start).total_seconds()
        if is_dated(start):
            warn(f"{moment} is far from the recording's date, {start.date()}, so only its time of day is used.")
        moment = moment.time()
    seconds = (datetime.combine(start, moment) - start).total_seconds() % DAY
    if after is not None and (later := after + (seconds - after) % DAY) <= end:
        return later
    is_before = seconds - end > DAY - seconds or (after is None and seconds >= DAY - HOUR)
    return seconds - DAY if is_before else seconds + (0 if after is None else max(after, 0) // DAY * DAY)


def seconds_between(recording_start: datetime, later: datetime) -> float:
    """Subtract by date if the dates agree. Dates are often anonymised, so otherwise use the time of day."""
    gap = (later - recording_start).total_seconds()
    return gap if _dates_agree(recording_start, later) else (gap + HOUR) % DAY - HOUR


def daylight_saving_shift(start: datetime, seconds: float) -> float:
    """Return by how many seconds this computer's clock is put back within `seconds` of `start`, as the clock counts."""
    # Windows knows no time zone before 1970.
    with suppress(OSError, OverflowError, ValueError):
        start = start.replace(tzinfo=None)
        return round((start + timedelta(seconds=seconds)).timestamp() - start.timestamp() - seconds)
    return 0


def is_dated(moment: datetime) -> bool:
    return moment.date() != UNKNOWN_DATE.date()


def full_year(year: int) -> int:
    """Complete a year of two digits as EDF does: 1985 to 2084."""
    return year if year > 99 else year + (1900 if year >= 85 else 2000)


def _dates_agree(first: datetime, second: datetime) -> bool:
    return is_dated(first) and is_dated(second) and abs((second - first).total_seconds()) < MAX_SECONDS


def _with_date_in_figures(text: str) -> str:
    for pattern in SPELLED_DATES:
        if spelled := re.match(pattern, text):
            for month, beginning in enumerate(MONTHS.split(), 1):
                if re.match(beginning, spelled["month"]):
                    return f"{full_year(int(spelled['year']))}-{month}-{spelled['day']} {text[spelled.end() :]}"
    return ""


def _date(text: str, day_first: bool) -> datetime:
    first, second, third = map(int, re.split(r"[./-]", text))
    if first > 31:
        year, month, day = first, second, third
    else:
        day, month = (first, second) if day_first or "." in text else (second, first)
        year = full_year(third)
    if not 1900 <= year <= 2200:
        raise ValueError(year)
    return datetime(year, month, day)
