"""Latencies that rest on a short, doubtful run."""

from dataclasses import replace

import numpy as np
import pytest

import sleepzoo
from sleepzoo import STAGES, Hypnogram, SleepzooWarning
from sleepzoo.domain.latencies import doubtful_latencies
from sleepzoo.domain.lights import Lights


def night(*runs):
    """Each run is a stage, its epochs, and optionally its probability. The rest goes to W, or from W to N1."""
    stages, rows = [], []
    for stage, epochs, *probability in runs:
        row = np.zeros(5)
        row[STAGES.index(stage)] = probability[0] if probability else 0.95
        row[int(stage == "W")] = 1 - row.sum()
        stages, rows = stages + [stage] * epochs, rows + [row] * epochs
    return Hypnogram(stages, np.array(rows))


def found(hypnogram, lights_off=None):
    latencies = doubtful_latencies(hypnogram, Lights(lights_off))
    return [(each.title, each.minutes, each.minutes_without, each.epochs) for each in latencies]


def early_rem(epochs=1, probability=0.55, gap=100):
    return night(("W", 10), ("N2", 7), ("REM", epochs, probability), ("N2", gap), ("REM", 20))


def test_the_warning_names_the_latency_and_both_values_and_the_statistics_stay():
    with pytest.warns(SleepzooWarning, match=r"REM latency is 3.5 min.*epoch 17 \(probability 0.55\).* it is 54 min"):
        assert sleepzoo.sleep_statistics(early_rem())["rem_latency_min"] == 3.5


@pytest.mark.parametrize(
    ("options", "is_doubtful"),
    [
        ({"epochs": 6}, True),
        ({"epochs": 7}, False),
        ({"probability": 0.79}, True),
        ({"probability": 0.81}, False),
        ({"gap": 9}, True),
        ({"gap": 8}, False),
    ],
)
def test_a_run_must_be_short_and_unsure_and_must_matter(options, is_doubtful):
    assert bool(found(early_rem(**options))) == is_doubtful


def test_a_run_that_a_person_has_checked_or_scored_is_not_doubtful():
    assert found(early_rem().with_stages(17, "REM")) == found(replace(early_rem(), probabilities=None)) == []


def test_every_doubtful_run_before_the_first_sure_one_is_left_out_and_the_lights_count():
    hypnogram = night(("W", 10), ("N1", 1, 0.6), ("W", 9), ("N1", 2, 0.6), ("W", 18), ("N1", 10), ("N3", 1, 0.6))
    assert found(hypnogram) == [("Sleep latency", 5, 20, (10, 20, 21)), ("N3 latency", 20, None, (50,))]
    assert found(hypnogram, 450)[0] == ("Sleep latency", 2.5, 12.5, (20, 21))


def test_doubt_between_two_sleep_stages_is_no_doubt_about_sleep_onset():
    hypnogram = night(("W", 10), ("N1", 1), ("W", 40), ("N1", 10))
    hypnogram.probabilities[10] = [0.05, 0.5, 0.45, 0, 0]
    assert found(hypnogram) == []


def test_the_false_sleep_onset_of_the_test_night_is_found(shared):
    hypnogram = sleepzoo.stage(shared / "data" / "test" / "ucddb018.edf", "spectraltcn-starter")
    assert found(hypnogram)[0][:3] == ("Sleep latency", 50, 113.5)
