"""Sleep statistics."""

from datetime import UTC, datetime, time

import numpy as np
import pytest

import sleepzoo
from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning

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


def test_new_keys_follow_the_released_ones():
    assert list(sleepzoo.sleep_statistics(Hypnogram(["W"])))[17:] == [
        "transitions",
        "sleep_period_min",
        "persistent_sleep_latency_min",
        "waso_within_sleep_period_min",
        "n2_latency_min",
        "n3_latency_min",
    ]


@pytest.mark.parametrize(("epochs", "gap", "latency"), [(20, "W", 1), (19, "W", 11), (19, "?", 11)])
def test_persistent_sleep_is_ten_unbroken_minutes_of_any_sleep(epochs, gap, latency):
    stages = ["W"] * 2 + ["N1"] * epochs + [gap] + ["N2", "REM"] * 10
    assert sleepzoo.sleep_statistics(Hypnogram(stages))["persistent_sleep_latency_min"] == latency


def test_the_statistics_equal_yasas_where_the_definitions_are_the_same():
    yasa = pytest.importorskip("yasa")
    same = {"time_in_bed_min": "TIB", "total_sleep_time_min": "TST", "sleep_efficiency_pct": "SE"}
    same |= {"sleep_latency_min": "SOL", "sleep_period_min": "SPT", "waso_within_sleep_period_min": "WASO"}
    same |= {f"{stage}_pct": f"%{stage}" for stage in sleepzoo.STAGES[1:]}
    random = np.random.default_rng(0)
    for _ in range(20):
        stages = ["W", *np.repeat(random.choice([*sleepzoo.STAGES, "?"], 60), random.integers(1, 9, 60)), "W"]
        ours, converted = sleepzoo.sleep_statistics(Hypnogram(stages)), Hypnogram(stages).to_yasa()
        theirs = converted.sleep_statistics()
        assert {name: ours[name] for name in same} == pytest.approx({n: theirs[same[n]] for n in same}, abs=1e-3)
        assert ours["rem_latency_min"] == theirs["Lat_REM"] - theirs["SOL"]
        # YASA's persistent sleep lasts five minutes, which is 20 epochs if each is said to last 15 s.
        halved = yasa.Hypnogram(converted.hypno.tolist(), n_stages=5, freq="15s").sleep_statistics()
        assert ours["persistent_sleep_latency_min"] == 2 * halved["SOL_5min"]


def hours(*runs):
    return Hypnogram([stage for stage, length in runs for _ in range(int(120 * length))])


def test_several_nights_get_a_warning_with_each_nights_sleep():
    two_nights = hours(("W", 0.5), ("N2", 5.5), ("W", 18.5), ("N2", 5.5))
    with pytest.warns(SleepzooWarning, match=r"2 nights \(330 min of sleep from 1800 s to 21600 s; 330 min"):
        sleepzoo.sleep_statistics(two_nights)
    with pytest.warns(SleepzooWarning, match="cover only the one within the lights"):
        second = sleepzoo.sleep_statistics(two_nights, 86_400, 108_000)
    assert (second["time_in_bed_min"], second["total_sleep_time_min"]) == (360, 330)
    with pytest.warns(SleepzooWarning, match="spread over 30 hours"):
        sleepzoo.sleep_statistics(hours(*[("W", 1), ("N2", 5)] * 5, ("N2", 1)))


def test_a_nap_or_a_broken_night_is_not_a_second_night():
    day = hours(("N2", 1.5), ("W", 8), ("N2", 3), ("W", 3), ("N2", 3))
    assert sleepzoo.sleep_statistics(day)["total_sleep_time_min"] == 450


def test_no_real_day_of_sleep_edf_is_taken_for_several_nights(shared):
    rows = sleepzoo.stats(sorted((shared / "data" / "hypnograms" / "sleep-edf").glob("*.edf")))
    assert (len(rows), [row["hypnogram"] for row in rows if "nights" in row["warnings"]]) == (69, [])
