"""`compare`, the statistics behind it, and the warnings that it shares with `evaluate`."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import sleepzoo
from sleepzoo.domain import metrics
from sleepzoo.domain.hypnogram import labels_of
from sleepzoo.evaluation import dataset_staging
from sleepzoo.evaluation.comparison import compare
from support import cli, write_night, write_scoring

FIRST, SECOND, THIRD = "seqsleepnet-starter", "sam-starter", "hybridatt-starter"
# Two minutes of wake, three of N2, two of REM and one of wake.
TRUTH = "0000222222444400"


@pytest.fixture
def scripted(monkeypatch):
    """Make scored nights, on which each model gives the stage codes that are written out for it."""

    def codes(text):
        return np.array([-1 if letter == "?" else int(letter) for letter in text])

    def make(answers):
        def stage_recording(loader, models, stride):
            said = codes(answers[Path(loader.recording.name).stem][models[0].name])
            return sleepzoo.Hypnogram(labels_of(said), np.vstack([np.eye(5), np.full(5, np.nan)])[said])

        for name in answers:
            write_scoring(write_night(Path("nights", f"{name}.edf"), len(TRUTH)), codes(TRUTH))
        monkeypatch.setattr(dataset_staging, "stage_recording", stage_recording)
        return "nights"

    return make


def test_holms_correction_by_hand():
    assert metrics.holm([0.04, None, 0.01, 0.03, 0.9]) == pytest.approx([0.09, None, 0.04, 0.09, 0.9])
    assert metrics.holm([0.6, 0.7]) == [1, 1]


def test_differences_with_no_spread_get_no_t():
    assert metrics.paired_t_test([0.3, 0.8, 0.9], [0.2, 0.7, 0.8])["t"] is None


def test_errors_in_sleep_statistics_by_hand(scripted):
    data = scripted({"a": {FIRST: "0000002222444400"}, "b": {FIRST: "0002222222222222"}})
    errors = compare(data, [FIRST])["models"][0]["errors"]
    assert errors["total_sleep_time_min"] == {
        "mean": 0.25, "interval": None, "mean_absolute": 1.25, "nights": 2, "one_sided_nights": 0,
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


def test_no_model_gains_by_leaving_out_difficult_epochs(scripted):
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

    errors = {"a_night1": (1, 2, 0), "a_night2": (1, 4, 0), "b": (8, 9, 4), "c": (4, 8, 3)}
    answers = {name: dict(zip((FIRST, SECOND, THIRD), map(wrong, each), strict=True)) for name, each in errors.items()}
    pairs = compare(scripted(answers), [FIRST, SECOND, THIRD])["pairs"]
    assert [(pair["model"], pair["against"]) for pair in pairs] == [(SECOND, FIRST), (THIRD, FIRST), (THIRD, SECOND)]
    test, expected = pairs[0]["accuracy"], stats.ttest_rel([-3, -9, -8], [-1, -8, -4])
    assert (test["subjects"], test["difference"]) == (3, pytest.approx(-9 / 64))
    assert (test["t"], test["p"]) == pytest.approx((expected.statistic, expected.pvalue))
    assert test["interval"] is None
    best = min((pair["accuracy"] for pair in pairs), key=lambda each: each["p"])
    assert best["p_holm"] == pytest.approx(3 * best["p"])


def test_five_subjects_get_intervals_and_four_are_told_why_not(scripted):
    # The second model has two more wrong epochs on every subject, and each is W called N1.
    said = [("1" * wrong + TRUTH[wrong:], "1" * (wrong + 2) + TRUTH[wrong + 2 :]) for wrong in (0, 1, 2, 1, 0)]
    data = scripted({f"s{number}": dict(zip((FIRST, SECOND), pair, strict=True)) for number, pair in enumerate(said)})
    result = json.loads(cli("compare", data, "-m", FIRST, "-m", SECOND, "--json").stdout)
    assert result["pairs"][0]["accuracy"]["interval"] == pytest.approx([-0.125 - 0.0125, -0.125 + 0.0125])
    error = result["models"][1]["errors"]["total_sleep_time_min"]
    assert (error["mean"], np.mean(error["interval"])) == pytest.approx((1.4, 1.4))
    four = [word for number in range(4) for word in ("--subject", f"s{number}")]
    for command in ("evaluate", "compare"):
        assert "no 95% intervals: they need at least 5 subjects" in cli(command, data, "-m", FIRST, *four).stdout


def test_the_lights_that_a_scoring_states_limit_the_statistics(scripted):
    scripted({"a": {FIRST: "2200222222444400"}})
    Path("nights/a.hypnogram.csv").write_text(Path("nights/a.hypnogram.csv").read_text() + "60,0,Lights Off\n")
    assert compare("nights", [FIRST])["models"][0]["errors"]["sleep_latency_min"]["mean"] == 0


def test_the_command_agrees_with_evaluate_and_writes_the_table_and_the_picture(cohort):
    text = cli("compare", cohort, "-m", FIRST, "-m", SECOND, "-o", "out").stdout
    result = json.loads(Path("out/comparison.json").read_text())
    alone = sleepzoo.evaluate(cohort, SECOND)
    assert [key for key in set(alone) & set(result["models"][1]) if result["models"][1][key] != alone[key]] == []
    assert f"{alone['kappa']:.3f} (" in text
    assert sorted(path.name for path in Path("out").iterdir()) == [
        f"comparison.{end}" for end in ("csv", "json", "png")
    ]
    assert Path("out/comparison.png").read_bytes().startswith(b"\x89PNG")
    first, second = csv.DictReader(Path("out/comparison.csv").read_text().splitlines())
    assert (first["against"], second["against"]) == ("", FIRST)
    assert float(second["kappa_difference"]) == pytest.approx(float(second["kappa"]) - float(first["kappa"]), abs=1e-5)
    assert [float(second[f"kappa_{end}"]) for end in ("low", "high")] == pytest.approx(
        alone["intervals"]["kappa"], 1e-5
    )


def test_mistakes_are_named_before_any_work(cohort):
    assert "put -m before each" in cli("compare", cohort, "-m", FIRST, SECOND, fails=True).stderr
    assert ".csv, .json, .png" in cli("compare", cohort, "-m", FIRST, "-o", "table.xlsx", fails=True).stderr
    scoring = write_night(Path("a.edf"), 4)
    assert "is an input" in cli("compare", "a.edf", "-m", FIRST, "-o", scoring, fails=True).stderr


@pytest.mark.parametrize("suffix", ["csv", "json", "edf", "tsv"])
def test_a_model_labelled_reference_is_named(model, suffix):
    scoring = write_night(Path("a.edf"), 24)
    assert "model-labelled" not in cli("evaluate", "a.edf").stderr
    scoring.unlink()
    sleepzoo.write_hypnogram(sleepzoo.stage("a.edf", model), f"a.hypnogram.{suffix}")
    assert "model-labelled" in cli("evaluate", "a.edf").stderr


def test_evaluate_takes_each_nights_channel_from_a_manifest(model):
    scoring = write_night(Path("a.edf"), 24)
    Path("study.csv").write_text(f"recording,hypnogram,subject,eeg\na.edf,{scoring},a,C4-M1\n")
    assert sleepzoo.evaluate("study.csv", model, eeg="O2-M1")["epochs"] == 24
