import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics as sk

import sleepzoo
from sleepzoo.domain import metrics
from support import cli, write_night, write_scoring

# scikit-learn says so when a model predicts a stage that the reference lacks.
pytestmark = pytest.mark.filterwarnings("ignore:y_pred contains classes not in y_true")


@given(st.integers(0, 1000), st.integers(2, 5), st.sampled_from([1, 6]))
def test_metrics_equal_scikit_learns(seed, classes, decimals):
    random = np.random.default_rng(seed)
    labels = np.append(np.arange(classes), random.integers(-1, classes, 80))
    rows = (random.dirichlet(np.ones(5), len(labels)) * 0.7 + 0.3 * np.eye(5)[labels]).round(decimals)
    ours = metrics.score(labels, rows)
    truth, rows, present = labels[labels >= 0], rows[labels >= 0], range(classes)
    called = rows.argmax(1)
    expected = {
        "accuracy": sk.accuracy_score(truth, called),
        "kappa": sk.cohen_kappa_score(truth, called),
        "macro_f1": sk.f1_score(truth, called, average="macro"),
        "sensitivity": sk.balanced_accuracy_score(truth, called),
        "specificity": np.mean([sk.recall_score(truth != k, called != k) for k in present]),
        "auc_roc": np.mean([sk.roc_auc_score(truth == k, rows[:, k]) for k in present]),
        "auc_pr": np.mean([sk.average_precision_score(truth == k, rows[:, k]) for k in present]),
    }
    assert {name: ours[name] for name in expected} == pytest.approx(expected)
    assert ours["confusion"] == sk.confusion_matrix(truth, called, labels=range(5)).tolist()
    assert ours["f1"]["N1"] == pytest.approx(sk.f1_score(truth == 1, called == 1))


def test_calibration_error_by_hand():
    rows = np.array([[0.9, 0.1, 0, 0, 0]] * 2 + [[0.3, 0.7, 0, 0, 0]] * 2)
    assert metrics.score(np.array([0, 1, 1, 1]), rows)["calibration_error"] == pytest.approx((0.4 + 0.3) / 2)


def test_undefined_values_are_none():
    scores = metrics.score(np.zeros(3, int), np.eye(5)[[0, 0, 0]])
    assert (scores["kappa"], scores["auc_roc"], scores["f1"]["REM"], scores["macro_f1"]) == (None, None, None, 1)


def test_the_paired_t_test_equals_scipys():
    first, second = [0.8, 0.7, 0.75, 0.9], [0.78, 0.6, 0.77, 0.81]
    ours, theirs = metrics.paired_t_test([*first, None], [*second, 0.5]), stats.ttest_rel(first, second)
    assert (ours["t"], ours["p"]) == pytest.approx((theirs.statistic, theirs.pvalue))


def test_evaluate_pools_by_subject_and_compares(cohort, tiny):
    result = json.loads(cli("evaluate", cohort, "-m", tiny, "--against", "seqsleepnet", "--json").stdout)
    assert {name: each["epochs"] for name, each in result["subjects"].items()} == {"p1": 120} | dict.fromkeys(
        ["p2", "p3", "p4", "p5"], 60
    )
    assert result["accuracy"] == np.trace(result["confusion"]) / 360
    low, high = result["against"]["intervals"]["kappa"]
    assert low < result["against"]["kappa"] < high
    gaps = [result["subjects"][name]["kappa"] - each["kappa"] for name, each in result["against"]["subjects"].items()]
    assert result["paired_t_test"]["kappa"]["mean_difference"] == pytest.approx(np.mean(gaps))
    assert "Paired t-test, 5 subject(s)" in cli("evaluate", cohort, "-m", tiny, "--against", "seqsleepnet").stdout


def test_a_bad_night_is_reported_and_skipped(tmp_path, model):
    for name in ("good", "bad"):
        scoring = write_night(tmp_path / f"{name}.edf", 24)
    scoring.write_text("W\nW\n")
    with pytest.warns(sleepzoo.SleepzooWarning, match="Skipping .*bad.edf"):
        result = sleepzoo.evaluate(tmp_path, model)
    assert (list(result["subjects"]), len(result["skipped"])) == (["good"], 1)


def test_calibration_error_has_fifteen_bins():
    # 0.62 and 0.70 lie on either side of 10/15. In one bin their gaps, of -0.38 and 0.70, would partly cancel.
    rows = np.array([[0.62, 0.38, 0, 0, 0], [0.7, 0.3, 0, 0, 0]])
    assert metrics.score(np.array([0, 1]), rows)["calibration_error"] == pytest.approx((0.38 + 0.7) / 2)


def test_trimming_leaves_out_the_wake_far_from_sleep(tmp_path, model):
    write_scoring(write_night(tmp_path / "a.edf", 80), [0] * 70 + [2] * 10)
    assert [sleepzoo.evaluate(tmp_path, model, trim=trim)["epochs"] for trim in ("none", "sleep+30")] == [80, 70]
