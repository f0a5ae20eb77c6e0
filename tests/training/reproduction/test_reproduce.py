"""`reproduce`, on simulated cohorts. Their figures show that the arithmetic is right, and nothing about any model."""

import csv
import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning, reproduce
from sleepzoo.datasets.finding import find_nights
from sleepzoo.domain.errors import collecting_warnings
from sleepzoo.nn import restore
from sleepzoo.plugin import Arm, Classifier, Experiment, Pretraining
from sleepzoo.training.checkpoints import load_checkpoint
from sleepzoo.training.loop import Trainer
from sleepzoo.training.plan import make_plan
from sleepzoo.training.processes import accelerated
from sleepzoo.training.provenance import Credits
from sleepzoo.training.results import predict_nights
from sleepzoo.training.runs import Run
from sleepzoo.zoo.registry import experiments
from support import ROOT, cli, run, write_night, write_shhs
from support.training import AWAKE, LIGHTS_OFF, no_curves, write_sleep_edf  # noqa: F401

PERSONALIZATION = "seqsleepnet-personalization"
RIVALS = Experiment(
    name="tiny-rivals",
    summary="Two rates",
    citation="A paper.",
    dataset=None,
    recipe={"folds": 3, "validation": 1, "steps": 4, "validate_every": 2},
    arms=[
        Arm(label="Quick", model="tiny", figures={"kappa": 0.123, "f1_REM": 0.456}, note="From Table 9."),
        Arm(label="Slow", model="tiny", recipe={"learning_rate": 1e-3}, options={"window": 4}),
        Arm(label="=SVM", model=None, figures={"accuracy": 0.619}),
    ],
    baseline="Slow",
)


def split_of(folder):
    return json.loads((folder / "training" / "split.json").read_text())


def test_arms_share_their_folds_and_are_compared_with_the_paper(cohort, tmp_path, monkeypatch):
    step, taken = Trainer._step, []

    def interrupted(self, batches):
        taken.append(self.folder)
        if len(taken) == 19:
            raise KeyboardInterrupt
        step(self, batches)

    monkeypatch.setattr(Trainer, "_step", interrupted)
    monkeypatch.setattr("sleepzoo.training.loop.SECONDS_BETWEEN_SAVES", 0)
    with pytest.raises(KeyboardInterrupt):
        reproduce(RIVALS, cohort, "out")
    first_bundle = Path("out/quick/fold-1/config.json").stat().st_mtime_ns
    results, out = reproduce(RIVALS, cohort, "out"), tmp_path / "out"
    # Only the step that was cut short is taken twice, and a finished fold is not written again.
    assert (len(taken), Path("out/quick/fold-1/config.json").stat().st_mtime_ns) == (25, first_bundle)
    assert all(split_of(out / "quick" / f"fold-{n}") == split_of(out / "slow" / f"fold-{n}") for n in (1, 2, 3))
    assert [sleepzoo.info(out / arm)["window"] for arm in ("quick", "slow")] == [6, 4]

    quick, slow, quoted = results["rows"]
    own = [json.loads((out / arm / "cross-validation.json").read_text()) for arm in ("quick", "slow")]
    assert [quick["ours"]["kappa"], slow["ours"]["kappa"]] == [each["kappa"] for each in own]
    for unit in ("folds", "subjects"):
        expected = stats.ttest_rel(*([scores["kappa"] for scores in each[unit].values()] for each in own))
        test = quick["paired_t_tests"][unit]["kappa"]
        assert (test["t"], test["p"]) == pytest.approx((expected.statistic, expected.pvalue))
    assert (slow["paired_t_tests"], quoted["ours"], quoted["paper"]) == (None, None, {"accuracy": 0.619})
    assert results == json.loads((out / "results.json").read_text("utf-8"))
    with (out / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [rows[0][name] for name in ("paper_f1_REM", "simulated", "epochs")] == ["0.456", "True", "360"]
    assert (float(rows[0]["kappa"]), rows[2]["label"], rows[2]["kappa"]) == (own[0]["kappa"], "'=SVM", "")
    assert all((out / name).read_bytes().startswith(b"\x89PNG") for name in ("results.png", "curves.png"))

    by_folds = reproduce(replace(RIVALS, average="folds"), cohort, "out", only="Quick")["rows"]
    assert by_folds[0]["ours"]["kappa"] == pytest.approx(np.mean([each["kappa"] for each in own[0]["folds"].values()]))
    assert (by_folds[1]["ours"], len(taken)) == (None, 25)
    with pytest.raises(SleepzooError, match="holds the experiment tiny-rivals"):
        reproduce(replace(RIVALS, name="other"), cohort, "out")
    with pytest.raises(SleepzooError, match="neither empty nor an earlier experiment"):
        reproduce(RIVALS, cohort, cohort)


@pytest.mark.filterwarnings("ignore:The training nights have")
def test_a_night_that_one_arm_cannot_use_moves_no_fold_and_counts_for_neither(tmp_path):
    write_shhs(tmp_path / "data", 5, epochs=12)
    write_night(tmp_path / "data" / "eeg_only.edf", 12, seed=7)
    arms = [Arm(label="EEG", model="tiny"), Arm(label="Both", model="tiny", options={"channels": ["eeg", "eog"]})]
    with pytest.warns(SleepzooWarning, match="Skipping .*eeg_only"):
        results = reproduce(replace(RIVALS, arms=arms, baseline=None), "data", "out", folds=2, steps=1, validation=0)
    for fold in ("fold-1", "fold-2"):
        assert set(split_of(Path("out/eeg", fold))["test"]) - {"eeg_only"} == set(
            split_of(Path("out/both", fold))["test"]
        )
    assert [row["scores"]["epochs"] for row in results["rows"]] == [60, 60]
    assert results["notes"] == ["12 epochs that eeg staged are left out, since another run could not use them."]


@pytest.mark.filterwarnings("ignore:The training nights have")
def test_an_arm_starts_from_a_run_on_another_dataset(tmp_path):
    pytest.importorskip("xlwt")
    write_shhs(tmp_path / "shhs", 3, epochs=12)
    write_sleep_edf(tmp_path / "edf", {(0, 1): 0, (1, 1): 0})
    source = Pretraining(dataset="shhs", options={"channels": ["eeg:EEG"]}, recipe={"validation": 1, "steps": 2})
    transfer = replace(
        RIVALS,
        dataset="sleep-edf-20",
        options={"channels": ["eeg:Fpz-Cz"]},
        recipe={"test": 1, "validation": 0, "trim": "in-bed", "steps": 1},
        arms=[Arm(label="Tuned", model="tiny", start_from=source)],
        baseline=None,
    )
    with pytest.raises(SleepzooError, match="pretrains on shhs: add its folder"):
        reproduce(transfer, "edf", "out")
    results = reproduce(transfer, ["edf", "shhs"], "out")
    assert len(split_of(Path("out/pretraining/tuned"))["training"]) == 2
    assert "It started from tiny-shhs-reproduced" in sleepzoo.info("out/tuned")["training_data"]
    assert (results["sd_over"], results["rows"][0]["scores"]["epochs"]) == ("subjects", AWAKE - LIGHTS_OFF)


def test_a_classifier_is_fitted_once_and_again_when_it_changes(cohort, monkeypatch):
    linear = pytest.importorskip("sklearn.linear_model")
    fitted, fit = [], linear.RidgeClassifier.fit
    monkeypatch.setattr(linear.RidgeClassifier, "fit", lambda self, x, y: fitted.append(len(y)) or fit(self, x, y))

    def accuracy(alpha=1, power=1):
        def features(view):
            return np.log(np.abs(np.fft.rfft(view[:, 0]))[:, :900].reshape(-1, 30, 30).mean(2)) * power

        classifier = Classifier(estimator=lambda seed, epochs: linear.RidgeClassifier(alpha), features=features)
        arms = [Arm(label="Ridge", model="sam", classifier=classifier)]
        return reproduce(replace(RIVALS, arms=arms, baseline=None), cohort, "out")["rows"][0]["ours"]["accuracy"]

    assert accuracy() == accuracy() > 0.8
    # Each fold fits on its training subjects alone. Subject p1 has two nights.
    training = [split_of(Path("out/ridge", f"fold-{number}"))["training"] for number in (1, 2, 3)]
    assert fitted == [60 * (len(subjects) + ("p1" in subjects)) for subjects in training]
    assert accuracy(alpha=1e9) < 0.8
    assert (accuracy(alpha=1e9, power=1e6) > 0.8, len(fitted)) == (True, 9)


def test_a_missing_scikit_learn_is_named_before_any_run(cohort, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    arms = [*RIVALS.arms, Arm(label="Late", model="tiny", classifier=Classifier(estimator=max))]
    with pytest.raises(SleepzooError, match=r"late, which --only can leave out, needs sklearn.*sleepzoo\[classical\]"):
        reproduce(replace(RIVALS, arms=arms), cohort, "out")
    assert not (tmp_path / "out").exists()


def test_scoring_goes_on_from_the_last_saved_night(cohort, tmp_path):
    with accelerated() as accelerator:
        run = Run(make_plan("tiny", None, None, {}, {}, None), tmp_path, Credits())
        nights, staged = run.prepare(accelerator, find_nights(cohort)), []

    def stage(night):
        staged.append(night.subject)
        if len(staged) == 3:
            raise KeyboardInterrupt
        return np.full((night.epochs, 5), len(staged), np.float32)

    with pytest.raises(KeyboardInterrupt):
        predict_nights(stage, "first", nights, tmp_path)
    assert [each.probabilities[0, 0] for each in predict_nights(stage, "first", nights, tmp_path)] == [1, 2, 4, 5, 6, 7]
    next((tmp_path / "predictions").iterdir()).write_bytes(b"damaged")
    predict_nights(stage, "first", nights, tmp_path)
    assert len(staged) == 8
    predict_nights(stage, "other weights", nights, tmp_path)
    assert (len(staged), len(list((tmp_path / "predictions").iterdir()))) == (14, 6)


def test_a_mistake_in_the_last_arm_is_found_before_the_first_is_trained(cohort, tmp_path):
    for options, message in (({"windw": 3}, "late: .*Did you mean window"), ({"fault": "operator"}, "prims::zeta")):
        arms = [*RIVALS.arms, Arm(label="Late", model="tiny", options=options)]
        with pytest.raises(SleepzooError, match=message):
            reproduce(replace(RIVALS, arms=arms), cohort, "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Arm(label="A", model="tiny", recipe={"folds": 2}), "belongs in the experiment's recipe"),
        (lambda: Arm(label="A", model="tiny", figures={"accuracy": 86.3}), "must be a fraction"),
        (lambda: Arm(label="A", model="tiny", figures={"acc": 0.8}), "not of 'acc'"),
        (lambda: replace(RIVALS, arms=[*RIVALS.arms, Arm(label="QUICK", model="tiny")]), "two arms named quick"),
        (lambda: replace(RIVALS, baseline="=SVM"), "runs no arm labelled"),
        (lambda: replace(RIVALS, recipe={}), "tests nobody"),
        (lambda: Arm(label="A", model="tiny", weights_of="B", start_from="C"), "one of start_from, classifier"),
        (lambda: replace(RIVALS, arms=[Arm(label="A", model="tiny", weights_of="B"), *RIVALS.arms]), "no earlier arm"),
        (lambda: Pretraining(dataset=None, recipe={"seed": 1}), "belongs in the experiment's recipe"),
    ],
)
def test_a_wrong_declaration_is_explained(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["seqsleepnet-personalisation", "-n"], f"Did you mean {PERSONALIZATION}"),
        ([PERSONALIZATION], "give the data and an output folder"),
        ([PERSONALIZATION, "-n", "--only", "everything"], "It has: all-alpha-0, all-alpha-0.2"),
        ([PERSONALIZATION, "-n", "--set", "keep=accuracy"], "sets keep itself"),
    ],
)
def test_a_wrong_command_is_explained(arguments, message):
    assert message in cli("reproduce", *arguments, fails=True).stderr


def test_the_runs_are_printed_with_no_torch_and_nothing_is_started(tmp_path):
    script = "import sys; sys.modules.update(torch=None); from sleepzoo.cli import main; main()"
    lines = run([sys.executable, "-c", script, "reproduce", PERSONALIZATION, ".", "-o", "out", "--dry-run"]).stdout
    runs = lines.splitlines()[1:]
    assert [line.split()[-2:] for line in runs] == [
        *([f"alpha={alpha}", "strategy=all"] for alpha in (0.0, 0.2, 0.4, 0.6, 0.8)),
        *(["alpha=0.4", f"strategy={parts}softmax"] for parts in ("epoch+", "sequence+", "")),
    ]
    assert all("seqsleepnet-mass" in line and "trim=in-bed passes=50" in line for line in runs)
    assert not (tmp_path / "out").exists()


def test_the_docs_name_every_experiment_and_their_example_runs():
    page, scope = (ROOT / "docs" / "experiments.md").read_text("utf-8"), {}
    for _, experiment in experiments():
        assert f"`{experiment.name}`" in page or experiment.name.startswith("xsleepnet-comparison-")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], scope)
    assert [run["options"] for run in scope["runs"]] == [{}, {"dropout": 0}]


@pytest.mark.filterwarnings("ignore:tiny-custom was trained on C4-M1")
def test_the_personalization_experiment(tiny, tmp_path):
    pytest.importorskip("xlwt")
    # Subject 0 sleeps as the model expects, subject 1 does not, and subject 2 has one night.
    write_sleep_edf(tmp_path / "edf", {(0, 1): 0, (0, 2): 0, (1, 1): 1, (1, 2): 1, (2, 2): 0})
    settings = ["--passes", 12, "--learning-rate", 0.03]
    done = cli("reproduce", PERSONALIZATION, "edf", "-o", "out", "--from", tiny, *settings)
    assert "1 subject(s) have only one usable scored night" in done.stderr
    for words in ("SIMULATED DATA", "Paper's gain", "+0.090", "0.796", "Changed from the declared experiment"):
        assert words in done.stdout
    results = json.loads(Path("out/results.json").read_text("utf-8"))
    rows = {row["label"]: row for row in results["rows"]}
    assert len(rows) == 9
    assert all((tmp_path / "out" / name).exists() for name in ("results.png", "groups.png", "curves.png"))

    def evaluated(name, model):
        with collecting_warnings():
            return sleepzoo.evaluate(f"edf/sleep-cassette/{name}E0-PSG.edf", model, trim="in-bed")["accuracy"]

    before = rows["Before adapting"]
    assert before["ours"]["accuracy"] == pytest.approx((evaluated("SC4002", tiny) + evaluated("SC4012", tiny)) / 2)
    assert results["first_night_accuracy"] == {"SC400": evaluated("SC4001", tiny), "SC401": evaluated("SC4011", tiny)}
    below, above = rows["All, alpha 0.2"]["groups"]
    assert (below["subjects"], above["subjects"]) == (["SC401"], ["SC400"])
    assert below["gain"] > 0.5 > 0.2 > rows["All, alpha 0.8"]["groups"][0]["gain"]

    # An arm is what `personalize` gives, which never sees the second night.
    night = [f"edf/sleep-cassette/SC4011E{ending}.edf" for ending in ("0-PSG", "C-Hypnogram")]
    same = {"trim": "in-bed", "window_stride": 1, "batch_size": 32, "passes": 12, "learning_rate": 0.03}
    alone = sleepzoo.personalize(tiny, *night, "me", strategy="sequence+softmax", **same)
    checkpoint = Path("out/spb-softmax-alpha-0.4/subject-SC401/training/checkpoint.safetensors")

    torch.testing.assert_close(load_checkpoint(checkpoint).weights, restore(alone).state())
    assert rows["SPB+Softmax, alpha 0.4"]["groups"][0]["after"] == evaluated("SC4012", alone)
