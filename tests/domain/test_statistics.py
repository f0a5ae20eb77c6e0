"""Sleep statistics."""

from datetime import UTC, datetime, time

import pytest

import sleepzoo
from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning
from sleepzoo.domain.statistics import usable_lights

NIGHT = "? W W N1 N2 W W N2 ? N3 REM W REM W W ?"


def test_statistics_by_hand():
    assert sleepzoo.sleep_statistics(Hypnogram(NIGHT.split())) == pytest.approx(
        {
            "time_in_bed_min": 7,
            "total_sleep_time_min": 3,
            "sleep_efficiency_pct": 300 / 7,
            "sleep_latency_min": 1,
            "rem_latency_min": 3.5,
            "waso_min": 2.5,
            **{"W_min": 3.5, "N1_min": 0.5, "N2_min": 1, "N3_min": 0.5, "REM_min": 1, "unscored_min": 0.5},
            **{"N1_pct": 100 / 6, "N2_pct": 200 / 6, "N3_pct": 100 / 6, "REM_pct": 200 / 6},
            "awakenings": 2,
            "transitions": 9,
            "sleep_period_min": 5,
            "persistent_sleep_latency_min": None,
            "waso_within_sleep_period_min": 1.5,
            "n2_latency_min": 0.5,
            "n3_latency_min": 3,
        }
    )


def test_each_stage_has_its_own_time_and_share():
    result = sleepzoo.sleep_statistics(Hypnogram(["W"] * 5 + ["N1"] + ["N2"] * 4 + ["N3"] * 2 + ["REM"] * 3))
    assert [result[f"{stage}_min"] for stage in sleepzoo.STAGES] == [2.5, 0.5, 2, 1, 1.5]
    assert [result[f"{stage}_pct"] for stage in sleepzoo.STAGES[1:]] == [10, 40, 20, 30]


def test_an_unscored_epoch_does_not_hide_an_awakening():
    assert sleepzoo.sleep_statistics(Hypnogram(["N2", "?", "W", "N2"]))["awakenings"] == 1


@pytest.mark.parametrize(("onset", "lights_off", "latency"), [(0, 14, 1.5), (0, 16, 1), (600, 640, 1)])
def test_an_epoch_is_in_bed_if_its_middle_is(onset, lights_off, latency):
    hypnogram = Hypnogram(["W", "W", "W", "N1"], onset=onset)
    assert sleepzoo.sleep_statistics(hypnogram, lights_off)["sleep_latency_min"] == latency


def test_lights_just_outside_the_recording_are_of_the_same_night():
    hypnogram = Hypnogram(NIGHT.split(), start=datetime(2020, 1, 1, 23, 58))
    assert sleepzoo.sleep_statistics(hypnogram, "23:30", "07:00")["time_in_bed_min"] == 8


def test_clock_times_that_cannot_be_placed_are_dropped_with_a_warning():
    hypnogram = Hypnogram(NIGHT.split())
    with pytest.warns(SleepzooWarning, match="no start time, so lights-off at 23:00"):
        assert usable_lights(hypnogram, "23:00", "390") == (None, 390)
    with pytest.raises(SleepzooError, match="no start time"):
        sleepzoo.sleep_statistics(hypnogram, "23:00")
    for wrong in ("25:00", "late", "nan"):
        with pytest.raises(SleepzooError, match="neither seconds nor a clock time"):
            usable_lights(hypnogram, wrong, None)


def test_one_light_and_no_scored_epoch_make_no_time_in_bed():
    assert sleepzoo.sleep_statistics(Hypnogram(["?", "?"]), 10)["time_in_bed_min"] == 0


@pytest.mark.parametrize(
    "lights",
    [
        (60, 390),
        ("23:59", "0:04:30"),
        ("60", "390"),
        (time(23, 59), time(0, 4, 30, tzinfo=UTC)),
        (datetime(2020, 1, 1, 23, 59), datetime(2020, 1, 2, 0, 4, 30)),
    ],
)
def test_lights_bound_the_time_in_bed(lights):
    hypnogram = Hypnogram(NIGHT.split(), start=datetime(2020, 1, 1, 23, 58))
    result = sleepzoo.sleep_statistics(hypnogram, *lights)
    assert (result["time_in_bed_min"], result["sleep_latency_min"], result["waso_min"]) == (5.5, 0.5, 1.5)
    with pytest.raises(SleepzooError, match="between lights-off and lights-on"):
        sleepzoo.sleep_statistics(hypnogram, *lights[::-1])


def test_undefined_statistics_are_null():
    assert sleepzoo.sleep_statistics(Hypnogram(["W", "N2"]))["rem_latency_min"] is None
    awake = sleepzoo.sleep_statistics(Hypnogram(["W", "W"]))
    assert [awake[name] for name in ("sleep_latency_min", "waso_min", "N2_pct", "sleep_efficiency_pct")] == [
        None
    ] * 3 + [0]
