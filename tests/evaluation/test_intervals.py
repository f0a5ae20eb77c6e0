"""The 95% intervals: by hand, and their coverage in a smaller run of the benchmark's simulation."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from sleepzoo.domain import intervals, metrics
from support import ROOT

simulation = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "interval_coverage.py")))


def subjects(*right, epochs=100):
    """Confusion matrices of subjects with this many right epochs each, half of them W and half N2."""
    matrices = np.zeros((len(right), 5, 5), int)
    matrices[:, 0, 0] = matrices[:, 2, 2] = np.array(right) // 2
    matrices[:, 0, 2] = matrices[:, 2, 0] = (epochs - np.array(right)) // 2
    return matrices


def test_an_interval_is_the_t_interval_with_a_margin_for_an_outlier():
    right = [70, 80, 80, 84, 86]
    plain = stats.t.ppf(0.975, 4) * stats.sem(right) / 100
    below, above = 7.5 * 0.2 / 15, 0.2 / 15
    expected = [0.8 - np.hypot(plain, below), 0.8 + np.hypot(plain, above)]
    assert intervals.of_metrics(subjects(*right))["accuracy"] == pytest.approx(expected)


def test_with_many_subjects_the_margin_vanishes():
    right = np.tile([70, 90], 2000)
    assert intervals.of_metrics(subjects(*right))["accuracy"] == pytest.approx([0.7969, 0.8031], abs=5e-5)


def test_an_interval_stays_within_the_metrics_range():
    assert intervals.of_metrics(subjects(2, 2, 100, 100, 100))["accuracy"] == [0, 1]


@pytest.mark.parametrize(
    "matrices",
    [
        subjects(),
        subjects(70, 80),
        subjects(70, 80, 84, 90),
        subjects(100, 100, 100, 100, 100),
        np.concatenate([subjects(800, epochs=1000), subjects(*[8, 6] * 5, epochs=10)]),
    ],
    ids=["none", "two", "four", "no error", "one outweighs the others"],
)
def test_no_interval_is_given_where_it_would_mislead(matrices):
    assert intervals.of_metrics(matrices) == dict.fromkeys(metrics.HEADLINE)


def test_a_difference_is_paired_by_subject():
    first, second = subjects(50, 60, 70, 80, 90), subjects(48, 58, 68, 78, 88)
    # Subjects differ a lot and the difference not at all, so only the margin is left. The models differ on 2%.
    interval = intervals.of_differences(first, second, subjects(98)[0])["accuracy"]
    assert interval == pytest.approx([0.02 - 1.5 * 0.02 / 15, 0.02 + 1.5 * 0.02 / 15])


def test_one_subjects_units_are_the_half_hours_with_a_counted_epoch():
    truth = np.array([0] * 60 + [-1] * 60 + [2] * 70)
    assert intervals.half_hours(truth, np.zeros(190, int)).sum((1, 2)).tolist() == [60, 60, 10]


@pytest.mark.parametrize("name", ["10% fail", "10% hard for one model"])
def test_every_interval_covers_the_truth_93_percent_of_the_time_and_is_not_too_wide(name):
    random = np.random.default_rng(2)
    cohort = simulation.Cohort(next(each for each in simulation.POPULATIONS if each.name == name), 800, random)
    for size, widest in ((5, 0.18), (12, 0.14)):
        results = simulation.coverage(cohort.trials(size, 500, random))
        assert len(results) == 15
        assert {figure: covered for figure, (covered, _) in results.items() if covered < 0.93} == {}
        assert max(results["kappa"][1], 1.5 * results["kappa difference"][1]) < widest
        assert results["total_sleep_time_min"][1] < 20
