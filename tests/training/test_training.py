import json
import shutil

import numpy as np
import pytest
import torch

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.datasets.finding import find_nights
from sleepzoo.networks.objective import Objective
from sleepzoo.nn import create
from sleepzoo.training.checkpoints import load_checkpoint
from sleepzoo.training.night_cache import Preparation
from sleepzoo.training.preparing import prepare_all
from sleepzoo.training.windows import Batch, Windows
from support import cli, write_night, write_scoring
from support.training import SHORT_NIGHTS, log_of, weights

pytestmark = SHORT_NIGHTS


def changed(first, second):
    return {name.split(".")[1] for name, value in weights(first).items() if not value.equal(weights(second)[name])}


def prepared(folder, **options):
    return prepare_all(find_nights(folder), Preparation(create("tiny", **options)))


def test_a_run_learns_and_ends_in_a_bundle(tiny, tmp_path):
    write_night(tmp_path / "new.edf", seed=9)
    assert sleepzoo.evaluate(tmp_path, tiny)["accuracy"] > 0.8
    assert [row["step"] for row in log_of(tiny)] == ["10", "20", "30", "40"]
    assert (tiny / "training" / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert sleepzoo.info(tiny)["training_data"].startswith("Simulated data.")


def test_a_bundle_names_no_subject_and_no_path(tmp_path):
    for seed, name in enumerate(["Jane_Roe", "John_Doe"]):
        write_night(tmp_path / "secret_ward" / f"{name}.edf", 12, seed)
    folder = sleepzoo.train("tiny", tmp_path / "secret_ward", tmp_path / "for_Jane_Roe", steps=2)
    content = b"".join(path.read_bytes() for path in folder.iterdir() if path.is_file())
    for private in ("Roe", "Doe", "secret_ward", str(tmp_path), "site-packages", "tiny_model"):
        assert private.encode() not in content


def test_folds_test_every_subject_once_and_never_leak(cohort, tmp_path):
    folder = sleepzoo.train("tiny", cohort, tmp_path / "out", folds=3, steps=4)
    splits = [json.loads((folder / f"fold-{fold}" / "training" / "split.json").read_text()) for fold in (1, 2, 3)]
    everyone = ["p1", "p2", "p3", "p4", "p5"]
    assert sorted(subject for split in splits for subject in split["test"]) == everyone
    assert all(sorted(subject for group in split.values() for subject in group) == everyone for split in splits)
    assert json.loads((folder / "cross-validation.json").read_text())["epochs"] == 360


def test_flags_override_the_file_which_overrides_the_recipe(cohort, tmp_path):
    (tmp_path / "a.toml").write_text("steps = 3\nbatch-size = 2\nseed = 5\n[options]\nwindow = 4\n", "utf-8-sig")
    cli(
        "train",
        "tiny",
        cohort,
        "-o",
        "out",
        "--config",
        "a.toml",
        "--seed",
        6,
        "--set",
        "clip=2",
        "--precision",
        "bf16",
    )
    facts = sleepzoo.info(tmp_path / "out")
    settings = [facts["training"][name] for name in ("steps_run", "batch_size", "seed", "clip", "learning_rate")]
    assert (settings, facts["window"]) == ([3, 2, 6, 2, 0.02], 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "learning_rat=1"], "Did you mean learning_rate"),
        (["--set", "optimizer=magic"], "Choose from adam"),
        (["--batch-size", "0"], "batch_size cannot be 0"),
        (["--option", "windw=3"], "Did you mean window"),
        (["--folds", "9"], "5 scored subjects"),
        (["--from", "seqsleepnet-starter"], "is a seqsleepnet, not a tiny"),
    ],
)
def test_a_wrong_setting_is_explained(cohort, arguments, message):
    assert message in cli("train", "tiny", cohort, "-o", "out", *arguments, fails=True).stderr


def test_an_output_folder_with_other_things_is_left_alone(cohort, tiny):
    with pytest.raises(SleepzooError, match="neither empty nor an earlier run"):
        sleepzoo.train("tiny", cohort, cohort)
    with pytest.raises(SleepzooError, match="a run with other learning_rate"):
        sleepzoo.train("tiny", cohort, tiny, learning_rate=1)


def test_a_loss_that_is_not_finite_keeps_the_last_good_checkpoint(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr("sleepzoo.training.loop.SECONDS_BETWEEN_SAVES", 0)
    with pytest.raises(SleepzooError, match="not finite at step 26"):
        sleepzoo.train("tiny", cohort, tmp_path / "out", options={"fault": "nan"})
    checkpoint = load_checkpoint(tmp_path / "out" / "training" / "checkpoint.safetensors")
    assert checkpoint.state.step == 25
    assert all(each.isfinite().all() for each in checkpoint.weights.values())


def test_early_stopping_keeps_the_best_weights(cohort, tmp_path):
    folder = sleepzoo.train("tiny", cohort, tmp_path / "out", steps=9999, validate_every=2, patience=3)
    accuracies = [float(row["validation_accuracy"]) for row in log_of(folder)]
    assert np.argmax(accuracies) == len(accuracies) - 4
    assert sleepzoo.info(folder)["training"]["step_kept"] == 2 * (len(accuracies) - 3)


def test_a_time_budget_ends_the_run(cohort, tmp_path):
    folder = sleepzoo.train("tiny", cohort, tmp_path / "out", steps=10**6, minutes=0.002)
    assert 0 < sleepzoo.info(folder)["training"]["steps_run"] < 10**6


@pytest.mark.filterwarnings("ignore:Gradient blending is off")
def test_blending_state_survives_a_resume(cohort, tmp_path):
    options = {"width": 0.05, "window": 4, "lstm": "plain", "scaling": "robust"}
    settings = {"options": options, "batch_size": 2, "validate_every": 2, "keep": "last", "learning_rate": 3e-3}
    for folder, steps in (("parts", 2), ("parts", 6), ("whole", 6)):
        sleepzoo.train("xsleepnet1", cohort, tmp_path / folder, steps=steps, **settings)
    assert changed(tmp_path / "parts", tmp_path / "whole") == set()


def test_a_teacher_alone_can_teach_from_unscored_recordings(cohort, tiny, tmp_path):
    shutil.copytree(cohort, tmp_path / "unscored", ignore=shutil.ignore_patterns("*.csv"))
    student = sleepzoo.train("tiny", tmp_path / "unscored", tmp_path / "out", teachers=[tiny, tiny], seed=3)
    with pytest.warns(SleepzooWarning, match="was trained on 5 of these 5 subject"):
        assert sleepzoo.evaluate(cohort, student)["accuracy"] > 0.8
    assert "model-labelled by tiny-custom" in sleepzoo.info(student)["training_data"]
    with pytest.warns(SleepzooWarning, match="no hypnogram"), pytest.raises(SleepzooError, match="no usable scored"):
        sleepzoo.train("tiny", tmp_path / "unscored", tmp_path / "other")


def test_the_loss_is_the_papers_kl_regularised_loss():
    torch.manual_seed(0)
    logits, source = torch.randn(1, 1, 4, 5, requires_grad=True), torch.randn(1, 4, 5).softmax(-1)
    codes = torch.tensor([[0, 3, 4, 2]])
    ours = Objective().loss(logits, Batch([], codes, source).targets(0.4))
    scores = logits[0, 0].log_softmax(-1)
    theirs = 0.6 * torch.nn.functional.nll_loss(scores, codes[0]) + 0.4 * (source * (source.log() - scores)).sum() / 4
    torch.testing.assert_close(*(torch.autograd.grad(loss, logits)[0] for loss in (ours, theirs)))


def test_unscored_epochs_stay_in_place_and_are_masked(tmp_path):
    write_scoring(write_night(tmp_path / "a.edf", 6), [0, -1, 2, -1, 4, 4])
    windows = Windows(prepared(tmp_path), create("tiny"), 1)
    batch, logits = windows.preprocess(windows.read([0])), torch.randn(1, 1, 6, 5, requires_grad=True)
    Objective().loss(logits, batch.targets(0.5)).backward()
    assert logits.grad[0, 0].any(1).tolist() == [True, False, True, False, True, True]


def test_each_pass_visits_every_window_once(cohort):
    windows = Windows(prepared(cohort), create("tiny"), 1)
    first, second = (windows.shuffled(start, len(windows), seed=0) for start in (0, len(windows)))
    assert sorted(first) == sorted(second) == list(range(6 * 55))
    assert abs(np.corrcoef([first, second, range(len(first))]) - np.eye(3)).max() < 0.2


def test_the_cache_is_keyed_by_content_and_preprocessing(tmp_path):
    scoring = write_night(tmp_path / "data" / "a.edf", 6)
    (original,) = prepared(tmp_path / "data")
    shutil.copytree(tmp_path / "data", tmp_path / "moved")
    assert prepared(tmp_path / "moved")[0].folder == original.folder
    assert prepared(tmp_path / "data", normalisation="none")[0].folder != original.folder
    write_scoring(scoring, [4] * 6)
    assert prepared(tmp_path / "data")[0].array("codes").tolist() == [4] * 6


def test_bad_and_copied_nights_are_reported_and_skipped(tmp_path):
    for name in ("a", "b", "c"):
        write_night(tmp_path / f"{name}.edf", 6)
    (tmp_path / "c.edf").write_text("<html>")
    with pytest.warns(SleepzooWarning) as caught:
        assert [night.subject for night in prepared(tmp_path)] == ["a"]
    assert ["is a copy" in str(each.message) for each in caught] == [False, True]


@pytest.mark.parametrize(
    ("strategy", "parts"),
    [
        ("all", {"bands", "gru", "classify"}),
        ("epoch+softmax", {"bands", "classify"}),
        ("sequence+softmax", {"gru", "classify"}),
        ("softmax", {"classify"}),
    ],
)
def test_personalizing_changes_only_the_named_parts(cohort, tiny, tmp_path, strategy, parts):
    night = (cohort / "p2.edf", cohort / "p2.hypnogram.csv")
    result = cli("personalize", tiny, *night, "-o", "me", "--strategy", strategy, "--passes", 2)
    assert "Accuracy before adapting" in result.stderr
    assert "may not be worth it" in result.stderr
    assert changed(tiny, tmp_path / "me") == parts
    facts = sleepzoo.info(tmp_path / "me")
    assert (facts["personal"], facts["training"]["alpha"], facts["licence"]) == (True, 0.4, "MIT")


@pytest.mark.filterwarnings("ignore:tiny-personal was trained on 1 of these")
def test_personalizing_follows_the_person_as_far_as_alpha_allows(tiny, tmp_path):
    scoring = write_night(tmp_path / "me.edf")
    write_scoring(scoring, (sleepzoo.read_hypnogram(scoring).codes + 1) % 5)
    accuracies = []
    for alpha in (0.2, 0.9):
        arguments = ["-o", f"runs/{alpha}", "--alpha", alpha, "--learning-rate", 0.02, "--passes", 30]
        assert "adapting is worth it" in cli("personalize", tiny, "me.edf", scoring, *arguments).stderr
        accuracies.append(sleepzoo.evaluate("me.edf", f"runs/{alpha}")["accuracy"])
    assert accuracies[0] > 0.7 > 0.3 > accuracies[1]
