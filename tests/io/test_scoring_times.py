"""Scorings on the night that the clock changes, with elapsed times, with flags, and of children."""

from datetime import datetime, timedelta

import pytest

from sleepzoo import SleepzooWarning, sleep_statistics
from sleepzoo.domain.lights import lights_for
from support import stages

NIGHT = "W N1 N2 N2 N3 N3 REM W"
# The first epoch, and the hours by which the clock moves after the fourth.
CHANGES = {
    "spring": (datetime(2021, 3, 28, 1, 58), 1),
    "autumn": (datetime(2021, 10, 31, 2, 58), -1),
    "autumn in America": (datetime(2021, 11, 7, 1, 58, 10), -1),
}
LAYOUTS = {
    "dates": ("time,stage\n", "{start},{stage}\n"),
    "no dates": ("", "{start:%H:%M:%S}\t{stage}\n"),
    "twelve hours": ("time,duration,stage\n", "{start:%I:%M:%S %p},30,{stage}\n"),
    "starts and ends": ("start,end,stage\n", "{start},{end},{stage}\n"),
    "ends": ("end,stage\n", "{end},{stage}\n"),
    "domino": ("Signal ID: SchlafProfil\\profil\nRate: 30 s\n\n", "{start:%d.%m.%Y %H:%M:%S},000; {stage}\n"),
}


def by_the_clock(first, hours, header, row):
    times = [first + timedelta(seconds=30 * at, hours=hours * (at >= 4)) for at in range(9)]
    rows = zip(times, times[1:], NIGHT.split(), strict=False)
    return header + "".join(row.format(start=start, end=end, stage=stage) for start, end, stage in rows)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("change", CHANGES)
def test_the_change_of_the_clock_is_taken_out(read, change, layout):
    with pytest.warns(SleepzooWarning, match="change of daylight saving time"):
        assert stages(read(by_the_clock(*CHANGES[change], *LAYOUTS[layout]))) == NIGHT


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("change", "off", "on", "minutes"), [("spring", "01:59", "03:01", 2), ("autumn", "02:59", "03:01", 62)]
)
def test_lights_after_the_change_are_by_the_new_clock(read, change, layout, off, on, minutes):
    with pytest.warns(SleepzooWarning, match="change of daylight saving time"):
        hypnogram = read(by_the_clock(*CHANGES[change], *LAYOUTS[layout]))
    assert tuple(lights_for(hypnogram, off, on)) == (60, 60 + 60 * minutes)
    assert sleep_statistics(hypnogram, off, on)["time_in_bed_min"] == min(minutes, 3)


@pytest.mark.parametrize(
    "text",
    [
        "time,duration,event\n01:58:00,180,W\n03:01:00,60,N2\n03:01:30,0,Lights on\n",
        "time,duration,stage\n02:57:00,180,W\n02:00:00,30,N2\n02:00:30,,Lights on\n02:00:30,30,N2\n",
        "02:57:00\tSTAGE - W\n02:00:00\tSTAGE - N2\n02:00:30\tLIGHTS ON\n02:01:00\tSTOP\n",
    ],
    ids=["spring", "autumn", "log"],
)
def test_long_stages_and_the_lights_cross_the_change(read, text):
    with pytest.warns(SleepzooWarning, match="change of daylight saving time"):
        hypnogram = read(text)
    assert (stages(hypnogram), hypnogram.provenance["lights"]) == ("W " * 6 + "N2 N2", [None, 210])


def test_a_missing_hour_at_another_time_stays_unscored(read):
    assert len(read(by_the_clock(datetime(2021, 3, 28, 1, 20), 1, *LAYOUTS["dates"]))) == 128
    assert len(read(by_the_clock(datetime(2021, 3, 28, 5, 58), 1, *LAYOUTS["dates"]))) == 128
    with pytest.warns(SleepzooWarning, match="If daylight saving time began there"):
        assert len(read(by_the_clock(datetime(2021, 7, 1, 1, 58), 1, *LAYOUTS["dates"]))) == 128


def test_a_long_stage_that_may_hide_the_change_is_pointed_out(read):
    with pytest.warns(SleepzooWarning, match="If daylight saving time began there"):
        read("time,stage\n2021-03-28 01:50:00,W\n2021-03-28 03:05:00,N2\n2021-03-28 03:10:00,REM\n")


def test_rows_that_are_only_out_of_order_are_no_change(read):
    rows = by_the_clock(datetime(2021, 10, 31, 2, 50), 0, "", LAYOUTS["dates"][1]).splitlines()
    assert stages(read("\n".join(["time,stage", *rows[1:], rows[0]]))) == NIGHT


@pytest.mark.filterwarnings("ignore:.*The rest is unscored")
@pytest.mark.parametrize(("first", "expected"), [(0, "W N2 ? ? ?"), (30, "? W N2 ? ?")])
@pytest.mark.parametrize("start", ["22.00.00", "01.30.00"])
def test_times_from_zero_count_from_the_recordings_start(read, recording, start, first, expected):
    text = f"time,stage\n{timedelta(seconds=first)},W\n{timedelta(seconds=first + 30)},N2\n"
    with pytest.warns(SleepzooWarning, match="counted from the recording's start"):
        assert stages(read(text, recording=recording(150, time=start))) == expected


@pytest.mark.filterwarnings("ignore:.*The rest is unscored")
def test_times_from_zero_that_also_fit_the_clock_need_a_heading_to_say_otherwise(read, recording):
    path, rows = recording(120, time="23.59.00"), ",stage\n00:00:00,W\n00:00:30,N2\n"
    with pytest.warns(SleepzooWarning, match="name their column elapsed"):
        assert stages(read(f"time{rows}", recording=path)) == "? ? W N2"
    assert stages(read(f"elapsed{rows}", recording=path)) == "W N2 ? ?"


@pytest.mark.parametrize("row", ["{0} {1}\n", "{1},{0}\n"])
@pytest.mark.parametrize(("codes", "coding"), [("01234", "aasm"), ("01235", "rk"), ("02341", "ucddb")])
def test_stages_that_only_rise_are_told_from_flags(read, row, codes, coding):
    with pytest.warns(SleepzooWarning, match="columns of 0 and 1 as flags"):
        assert stages(read("".join(map(row.format, codes, "01001")), coding=coding)) == "W N1 N2 N3 REM"


def test_a_long_count_of_epochs_is_not_the_stages(read):
    assert stages(read("".join(map("{} {}\n".format, range(1, 9), "00001111")), coding="rk")) == "W W W W N1 N1 N1 N1"


@pytest.mark.parametrize("name", ["N", "Sleep stage N", "NREM", "non-REM", "Stage T"])
@pytest.mark.parametrize("layout", ["W\n{}\nN2\n", "n,stage\n1,W\n2,{}\n3,N2\n", "onset,event\n0,W\n30,{}\n60,N2\n"])
def test_undivided_nrem_is_unscored_with_a_warning(read, layout, name):
    with pytest.warns(SleepzooWarning, match="Undivided NREM"):
        assert stages(read(layout.format(name))) == "W ? N2"


def test_an_infants_stages_are_read_by_their_older_names(read):
    with pytest.warns(SleepzooWarning, match="Undivided NREM"):
        assert stages(read("Wake\nQuiet sleep\nActive sleep\nIndeterminate sleep\n")) == "W ? REM ?"
