"""`compare`, the statistics behind it, and the warnings that it shares with `evaluate`."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sleepzoo
from sleepzoo.domain import metrics
from sleepzoo.domain.errors import collecting_warnings
from sleepzoo.domain.hypnogram import labels_of
from sleepzoo.evaluation import staged_nights
from sleepzoo.evaluation.comparison import compare
from support import cli, write_night, write_scoring

pytestmark = pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")
FIRST, SECOND, THIRD = "seqsleepnet-starter", "sam-starter", "hybridatt-starter"
# Two minutes of wake, three of N2, two of REM and one of wake.
TRUTH = "0000222222444400"


@pytest.fixture
def scripted(monkeypatch):
    """Makes scored nights, on which each model gives the stage codes that are written out for it."""

    def codes(text):
        return np.array([-1 if letter == "?" else int(letter) for letter in text])

    def make(answers):
        def stage_with(loader, models, wanted, stride):
            said = codes(answers[Path(loader.recording.name).stem][models[0].name])
            return sleepzoo.Hypnogram(labels_of(said), np.vstack([np.eye(5), np.full(5, np.nan)])[said])

        for name in answers:
            write_scoring(write_night(Path("nights", f"{name}.edf"), len(TRUTH)), codes(TRUTH))
        monkeypatch.setattr(staged_nights, "stage_with", stage_with)
        return "nights"

    return make


def test_intervals_hold_95_percent():
    # Of 400 subjects with one epoch each, half are right: the accuracy is 0.5 with a standard error of 0.025.
    right, wrong = (metrics.confusion(np.array([0]), np.array([called])) for called in (0, 1))
    low, high = metrics.bootstrap([right, wrong] * 200)["accuracy"]
    assert (low, high) == pytest.approx((0.5 - 1.96 * 0.025, 0.5 + 1.96 * 0.025), abs=0.005)
    assert metrics.interval(np.append(np.arange(1001.0), np.nan)) == [25, 975]
    assert metrics.bootstrap([right])["accuracy"] is None


def test_one_subject_is_resampled_by_half_hours_with_a_counted_epoch():
    truth = np.array([0] * 60 + [-1] * 60 + [2] * 70)
    assert [int(matrix.sum()) for matrix in metrics.half_hour_blocks(truth, np.zeros(190, int))] == [60, 60, 10]


def test_holms_correction_by_hand():
    assert metrics.holm([0.04, None, 0.01, 0.03, 0.9]) == pytest.approx([0.09, None, 0.04, 0.09, 0.9])
    assert metrics.holm([0.6, 0.7]) == [1, 1]


def test_differences_with_no_spread_get_no_t():
    assert metrics.paired_t_test([0.3, 0.8, 0.9], [0.2, 0.7, 0.8])["t"] is None


def test_errors_in_sleep_statistics_by_hand(scripted):
    data = scripted({"a": {FIRST: "0000002222444400"}, "b": {FIRST: "0002222222222222"}})
    errors = compare(data, [FIRST])["models"][0]["errors"]
    assert errors["total_sleep_time_min"] == {
        "mean": 0.25, "interval": [-1, 1.5], "mean_absolute": 1.25, "nights": 2, "one_sided_nights": 0,
    }  # fmt: skip
    assert (errors["sleep_latency_min"]["mean"], errors["REM_min"]["mean"], errors["N2_min"]["mean"]) == (
        0.25,
        -1,
        1.25,
    )
    # The second night has no REM by the model, so it has no latency to compare.
    assert [errors["rem_latency_min"][key] for key in ("mean", "nights", "one_sided_nights")] == [-1, 1, 1]


def test_errors_keep_to_a_manifests_lights(scripted):
    scripted({"a": {FIRST: "2200222222444400"}})
    Path("study.csv").write_text("recording,hypnogram,subject,lights_off\nnights/a.edf,nights/a.hypnogram.csv,a,60\n")
    latencies = [compare(data, [FIRST])["models"][0]["errors"]["sleep_latency_min"] for data in ("nights", "study.csv")]
    assert [error["mean"] for error in latencies] == [-2, 0]


def test_no_model_gains_by_leaving_out_hard_epochs(scripted):
    data = scripted({"a": {FIRST: "1111" + TRUTH[4:], SECOND: "????" + TRUTH[4:]}})
    with pytest.warns(sleepzoo.SleepzooWarning, match="4 scored epoch.* left out for all"):
        result = compare(data, [FIRST, SECOND])
    assert [(each["epochs"], each["accuracy"], each["unstaged_epochs"]) for each in result["models"]] == [
        (12, 1, 0),
        (12, 1, 4),
    ]
    assert sleepzoo.evaluate(data, SECOND)["unstaged_epochs"] == 4


def test_every_pair_is_tested_over_subjects_and_corrected(scripted):
    def wrong(count):
        return "1" * count + TRUTH[count:]

    slips = {"a_night1": (1, 2, 0), "a_night2": (1, 4, 0), "b": (8, 9, 4), "c": (4, 8, 3)}
    answers = {name: dict(zip((FIRST, SECOND, THIRD), map(wrong, each), strict=True)) for name, each in slips.items()}
    pairs = compare(scripted(answers), [FIRST, SECOND, THIRD])["pairs"]
    assert [(pair["model"], pair["against"]) for pair in pairs] == [(SECOND, FIRST), (THIRD, FIRST), (THIRD, SECOND)]
    test, expected = pairs[0]["accuracy"], stats.ttest_rel([-3, -9, -8], [-1, -8, -4])
    assert (test["subjects"], test["difference"]) == (3, pytest.approx(-9 / 64))
    assert (test["t"], test["p"]) == pytest.approx((expected.statistic, expected.pvalue))
    # The second model is worse on every subject. Only resamples that both models share can show that.
    assert test["interval"] == pytest.approx([-4 / 16, -1 / 16])
    best = min((pair["accuracy"] for pair in pairs), key=lambda each: each["p"])
    assert best["p_holm"] == pytest.approx(3 * best["p"])


def test_the_command_agrees_with_evaluate_and_writes_the_table_and_the_picture(cohort):
    options = [cohort, "-m", FIRST, "-m", SECOND, "--subject", "p1", "--subject", "p2"]
    text = cli("compare", *options, "-o", "out").stdout
    result = json.loads(cli("compare", *options, "--json", "-o", "out").stdout)
    alone = sleepzoo.evaluate(cohort, SECOND, subjects=["p1", "p2"])
    assert [key for key in set(alone) & set(result["models"][1]) if result["models"][1][key] != alone[key]] == []
    assert f"{alone['kappa']:.3f} (" in text
    assert sorted(path.name for path in Path("out").iterdir()) == [
        f"comparison.{end}" for end in ("csv", "json", "png")
    ]
    assert json.loads(Path("out/comparison.json").read_text()) == result
    assert Path("out/comparison.png").read_bytes().startswith(b"\x89PNG")
    first, second = csv.DictReader(Path("out/comparison.csv").read_text().splitlines())
    assert (first["against"], second["against"]) == ("", FIRST)
    assert float(second["kappa_difference"]) == pytest.approx(float(second["kappa"]) - float(first["kappa"]), abs=1e-5)
    assert [float(second[f"kappa_{end}"]) for end in ("low", "high")] == pytest.approx(
        alone["intervals"]["kappa"], 1e-5
    )


def test_slips_are_named_before_any_work(cohort):
    assert "put -m before each" in cli("compare", cohort, "-m", FIRST, SECOND, fails=True).stderr
    assert ".csv, .json, .png" in cli("compare", cohort, "-m", FIRST, "-o", "table.xlsx", fails=True).stderr
    scoring = write_night(Path("a.edf"), 4)
    assert "is an input" in cli("compare", "a.edf", "-m", FIRST, "-o", scoring, fails=True).stderr


def test_runs_of_one_name_are_told_apart_and_their_own_subjects_are_named(cohort):
    for name, split in {"one": "training", "two": "fold-1/training"}.items():
        shutil.copytree(sleepzoo.load(FIRST).path, name)
        Path(name, split).mkdir(parents=True)
    Path("one/training/split.json").write_text('{"training": ["P2", "x"], "validation": ["p3"], "test": ["p4"]}')
    Path("two/fold-1/training/split.json").write_text('{"training": ["p4"], "validation": [], "test": ["p2"]}')
    with collecting_warnings() as messages:
        result = sleepzoo.evaluate(cohort, "one", against="two", subjects=["p2", "p3", "p4"])
    assert (result["model"], result["against"]["model"]) == (f"{FIRST} (one)", f"{FIRST} (two)")
    assert result["seen_subjects"] == {"training": ["p2"], "validation": ["p3"]}
    assert result["against"]["seen_subjects"] == {"training": ["p4"], "validation": []}
    assert sum("optimistic" in message for message in messages) == 3
    assert "optimistic" not in cli("evaluate", cohort, "-m", "one", "--subject", "p4").stderr


def test_evaluate_knows_the_subjects_of_a_real_run(cohort, tiny):
    assert "was trained on" in cli("evaluate", cohort, "-m", tiny).stderr


@pytest.mark.parametrize("suffix", ["csv", "json", "edf", "tsv"])
def test_a_model_labelled_reference_is_named(model, suffix):
    scoring = write_night(Path("a.edf"), 24)
    assert "model-labelled" not in cli("evaluate", "a.edf").stderr
    scoring.unlink()
    sleepzoo.write_hypnogram(sleepzoo.stage("a.edf", model), f"a.hypnogram.{suffix}")
    assert "model-labelled" in cli("evaluate", "a.edf").stderr


def test_evaluate_takes_each_nights_channel_from_a_manifest(model):
    scoring = write_night(Path("a.edf"), 4)
    Path("study.csv").write_text(f"recording,hypnogram,subject,eeg\na.edf,{scoring},a,C4-M1\n")
    assert sleepzoo.evaluate("study.csv", model, eeg="O2-M1")["epochs"] == 4
