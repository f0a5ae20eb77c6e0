"""The one parser of times."""

from datetime import datetime, time

import pytest

from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.domain.clock import UNKNOWN_DATE, parse_moment, seconds_from

START, HOUR = datetime(2020, 1, 15, 22), 3600


@pytest.mark.parametrize(
    ("expected", "texts"),
    [
        (time(22, 30), ["22:30", " 22:30:00 ", "10:30 PM", "10:30pm", "10.30 p.m.", "22h30", "22.30.00", "22:30 PM"]),
        (time(22, 30), ["10:30\u202fPM", "２２:３０", "22:30+01:00", "03/04/2020 22:30"]),
        (time(23), ["11pm", "11 PM"]),
        (time(0, 15), ["12:15 AM", "0:15", "24:15"]),
        (time(12, 15), ["12:15 PM"]),
        (datetime(2020, 1, 16, 22), ["2020-01-16 22:00", "2020-01-16T22:00:00Z", "16.01.20 22:00", "1/16/2020 10 PM"]),
        (datetime(2020, 2, 16, 22), ["16 févr. 2020 22:00", "Sun, Feb 16th, 2020 at 10:00 PM"]),
        (2330, [2330, 2330.0, "2330s", "2330 sec", "0+00:38:50"]),
        (300, ["300"]),
        (2375, ["2375"]),
    ],
)
def test_every_spelling_of_a_time_is_read(expected, texts):
    assert [parse_moment(text) for text in texts] == [expected] * len(texts)


@pytest.mark.parametrize(("text", "clock"), [("2330", "23:30"), ("0630", "06:30"), ("23.15", "23:15")])
def test_digits_that_may_be_a_clock_time_are_seconds_with_a_warning(text, clock):
    with pytest.warns(SleepzooWarning, match=f"Lights-off {text} is read as .* seconds.*Write {clock}"):
        assert parse_moment(text, "Lights-off") == float(text)


@pytest.mark.parametrize("text", ["late", "", "nan", "25:00", "22:60", "2020-01-16", "2020-13-40 22:00"])
def test_what_is_no_time_is_refused(text):
    with pytest.raises(SleepzooError, match="neither seconds nor a clock time"):
        parse_moment(text)


@pytest.mark.parametrize(
    ("moment", "hours", "after", "expected"),
    [
        (time(21, 55), 30, None, -300),
        (time(20), 8, None, -2 * HOUR),
        (time(4), 30, -300, 6 * HOUR),
        (time(4), 40, 24 * HOUR, 30 * HOUR),
        (time(7), 8, 0, 9 * HOUR),
        (time(21, 30), 24, 0, 23.5 * HOUR),
        (datetime(2020, 1, 17, 4), 30, None, 30 * HOUR),
    ],
)
def test_a_time_is_placed_on_the_recording(moment, hours, after, expected):
    assert seconds_from(START, moment, hours * HOUR, after) == expected


def test_a_date_that_is_not_the_recordings_gives_only_its_time_of_day():
    assert seconds_from(UNKNOWN_DATE.replace(hour=22), datetime(2020, 1, 15, 23), 8 * HOUR) == HOUR
    with pytest.warns(SleepzooWarning, match="far from the recording's date"):
        assert seconds_from(START, datetime(2024, 5, 1, 23), 8 * HOUR) == HOUR
