"""Where the lights lie, and which source wins."""

import time
from datetime import datetime

import pytest

import sleepzoo
from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning
from sleepzoo.domain.lights import Lights, lights_for

START = datetime(2020, 1, 15, 22)


def night(epochs=40, start=START, **provenance):
    return Hypnogram(["N2"] * epochs, start=start, provenance=provenance)


@pytest.mark.parametrize(
    ("provenance", "given", "expected", "source"),
    [
        ({}, (None, None), (None, None), "none"),
        ({"lights": [60, 900]}, (None, None), (60, 900), "scoring"),
        ({"lights": [60, 900], "lights_source": "recording"}, (None, None), (60, 900), "recording"),
        ({"lights": [60, 900]}, (120, None), (120, 900), "off: flag, on: scoring"),
        ({"lights": [60, 900]}, (930, None), (930, None), "off: flag, on: none"),
        ({"lights": [60, 900], "reviewed_lights": [None, 600]}, (120, 990), (120, 600), "off: flag, on: review"),
        ({"lights": "early", "reviewed_lights": ["a", float("nan")]}, (None, None), (None, None), "none"),
    ],
)
def test_each_light_comes_from_the_best_source_that_has_it(provenance, given, expected, source):
    lights = lights_for(night(**provenance), *given)
    assert (tuple(lights), lights.source) == (expected, source)


def test_stated_lights_that_leave_no_time_in_bed_are_skipped_and_given_ones_refused():
    with pytest.warns(SleepzooWarning, match="leave no time in bed"):
        assert sleepzoo.sleep_statistics(night(lights=[5000, 6000]))["time_in_bed_min"] == 20
    with pytest.raises(SleepzooError, match="between lights-off and lights-on"):
        sleepzoo.sleep_statistics(night(), 5000, 6000)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (("21:55", "04:00"), (-300, 21_600)),
        (("10:30 PM", "4 AM"), (1800, 21_600)),
        (("2020-01-16 22:00", "2020-01-17 04:00"), (86_400, 108_000)),
        (("2020-01-16 22:00", "03:00"), (86_400, 104_400)),
    ],
)
def test_times_are_placed_in_a_recording_of_two_nights(given, expected):
    assert tuple(lights_for(night(3600), *given)) == expected


def test_a_clock_time_without_a_colon_warns_once():
    with pytest.warns(SleepzooWarning, match="2330 is read as 2330 seconds") as raised:
        assert sleepzoo.sleep_statistics(night(100), "2330")["time_in_bed_min"] == 11
    assert len(raised) == 1


def test_clock_times_are_dropped_with_a_warning_if_the_start_is_unknown():
    with pytest.warns(SleepzooWarning, match="no start time, so lights-off at 23:00"):
        assert lights_for(night(start=None), "23:00", "390") == Lights(None, 390, "", "flag")
    with pytest.raises(SleepzooError, match="no start time"):
        sleepzoo.sleep_statistics(night(start=None), "23:00")


@pytest.mark.parametrize("wrong", ["25:00", "late", "nan"])
def test_a_text_that_is_no_time_is_refused(wrong):
    with pytest.raises(SleepzooError, match="neither seconds nor a clock time"):
        lights_for(night(), wrong)


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="cannot set the time zone")
def test_a_light_after_this_computers_clock_change_gets_a_warning(monkeypatch, request):
    request.addfinalizer(time.tzset)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        assert lights_for(night(1080), "23:00", "07:00").on == 9 * 3600
        with pytest.warns(SleepzooWarning, match="If 07:00:00 is by the new clock, give it as 28800s"):
            lights_for(night(1080, datetime(2021, 3, 27, 22)), "23:00", "07:00")
