"""What a run's folder says, and what it refuses."""

import errno
import json
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch

import sleepzoo
from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning
from sleepzoo.datasets.finding import find_nights
from sleepzoo.io.simulated import simulated_edf
from sleepzoo.nn import restore, save
from sleepzoo.training.plan import make_plan, name_of_weights
from sleepzoo.training.provenance import Credits
from sleepzoo.training.runs import Run
from sleepzoo.zoo import departures
from sleepzoo.zoo.registry import find_architecture
from support import ROOT, cli, cycling_stages, eeg, write_night, write_scoring
from support.training import AWAKE, LIGHTS_OFF, SHORT_NIGHTS, log_of, no_curves, weights, write_sleep_edf  # noqa: F401

pytestmark = SHORT_NIGHTS

BRIEF = {"steps": 2, "validation": 0}


@pytest.fixture
def two_channels(tmp_path):
    (tmp_path / "data").mkdir()
    signals = {"EEG C4-M1": (eeg(12), 100), "EEG O2-M1": (eeg(12, seed=5), 100)}
    (tmp_path / "data" / "a.edf").write_bytes(simulated_edf(signals))
    (tmp_path / "data" / "a.txt").write_text("0\n1\n2\n3\n" * 3)
    return tmp_path / "data"


def as_released(checkpoint):
    """Take out of a checkpoint's identity what the first release did not record."""
    with safetensors.safe_open(checkpoint, "pt") as file:
        metadata, state = file.metadata(), json.loads(file.metadata()["standing"])
    del metadata["optimizer"]
    for name in ("channels", "stages", "unit", "stated", "balance", "validate_passes", "momentum", "validation_limit"):
        del state["identity"][name]
    del state["identity"]["options"]["fault"]
    tensors = safetensors.torch.load(checkpoint.read_bytes())
    checkpoint.write_bytes(safetensors.torch.save(tensors, metadata | {"standing": json.dumps(state)}))


def test_a_run_does_not_resume_on_other_signals_or_stages(two_channels):
    folder = sleepzoo.train("tiny", two_channels, "out", coding="aasm", **BRIEF)
    for flag, value in {"eeg": "O2-M1", "coding": "ucddb", "unit": "mV"}.items():
        with pytest.raises(SleepzooError, match=rf"holds a run with other \w+ \(--{flag}[^)]*\)\. Repeat"):
            sleepzoo.train("tiny", two_channels, "out", **{"coding": "aasm", flag: value}, steps=4, validation=0)
    with pytest.raises(SleepzooError, match="holds a run with other folds"):
        sleepzoo.train("tiny", two_channels, "out", coding="aasm", folds=2, **BRIEF)
    # Naming the channel that was chosen anyway changes nothing.
    sleepzoo.train("tiny", two_channels, "out", coding="aasm", eeg="C4-M1", steps=3, validation=0)
    assert (sleepzoo.info(folder)["derivations"], log_of(folder)[-1]["step"]) == (["C4-M1"], "3")


def test_a_released_checkpoint_resumes_after_the_plugins_defaults_have_changed(two_channels, monkeypatch):
    import tiny_model

    folder = sleepzoo.train("tiny", two_channels, "out", coding="aasm", **BRIEF)
    as_released(folder / "training" / "checkpoint.safetensors")
    with pytest.raises(SleepzooError, match="other channels"):
        sleepzoo.train("tiny", two_channels, "out", coding="aasm", eeg="O2-M1", **BRIEF)
    monkeypatch.setattr(tiny_model, "RECIPE", replace(tiny_model.RECIPE, clip=3.0, balance=True))
    with pytest.warns(SleepzooWarning, match="does not record its --eeg"):
        sleepzoo.train("tiny", two_channels, "out", coding="aasm", steps=3, validation=0)
    sleepzoo.train("tiny", two_channels, "out", coding="aasm", steps=4, validation=0)
    settings = sleepzoo.info(folder)["training"]
    assert [settings[name] for name in ("steps_run", "clip", "balance", "validation_limit")] == [4, 0, False, 1]
    # A setting that was asked for is not one of the defaults, so leaving it out is a change.
    with pytest.raises(SleepzooError, match=r"other .*validation \(it was 0"), pytest.warns(SleepzooWarning):
        sleepzoo.train("tiny", two_channels, "out", coding="aasm", steps=5)


def test_a_cross_validated_bundle_says_which_figure_is_which(cohort, tmp_path):
    folder = sleepzoo.train("tiny", cohort, tmp_path / "out", folds=2, steps=3)
    scores = json.loads((folder / "cross-validation.json").read_text())
    matrices = {}
    for subject, each in scores["subjects"].items():
        by_evaluate = sleepzoo.evaluate(sorted(cohort.glob(f"{subject}*.edf")), folder / f"fold-{each['fold']}")
        assert each["confusion"] == by_evaluate["confusion"]
        matrices.setdefault(each["fold"], []).append(each["confusion"])
    first, second = (np.trace(total := np.sum(matrices[fold], 0)) / total.sum() for fold in (1, 2))
    pooled = sum(np.trace(each) for fold in matrices.values() for each in fold) / 360
    assert (len(scores["subjects"]), scores["accuracy"]) == (5, pytest.approx(pooled))
    assert scores["over_folds"]["sd"]["accuracy"] == pytest.approx(abs(first - second) / 2**0.5)

    facts = sleepzoo.info(folder)
    assert {
        each["dataset"]: each["accuracy"] for each in facts["results"] if "validation sub" not in each["dataset"]
    } == {
        "Simulated cross-validation, pooled": pytest.approx(pooled),
        "Simulated cross-validation, mean over folds": pytest.approx((first + second) / 2),
        "Simulated cross-validation, mean over subjects": pytest.approx(
            np.mean([each["accuracy"] for each in scores["subjects"].values()])
        ),
        "Simulated fold 1 of 2, test subjects": pytest.approx(first),
    }
    card = (folder / "README.md").read_text("utf-8")
    assert f"SD: accuracy {abs(first - second) / 2**0.5:.3f}" in card
    assert "These are the weights of fold 1 of a 2-fold cross-validation" in card
    assert "p2" not in card + (folder / "config.json").read_text("utf-8")


def test_a_model_that_cannot_be_exported_fails_before_the_first_step(cohort, tmp_path, capfd):
    with pytest.raises(SleepzooError, match=r"does not export to ONNX.*prims::zeta.*Nothing was trained") as caught:
        sleepzoo.train("tiny", cohort, tmp_path / "out", options={"fault": "operator"})
    assert not (tmp_path / "out").exists()
    assert len(str(caught.value) + "".join(capfd.readouterr())) < 600


def test_an_edited_card_survives_more_training(two_channels):
    folder = sleepzoo.train("tiny", two_channels, "out", coding="aasm", **BRIEF)
    for name in ("README.md", "config.json"):
        (folder / name).write_text((folder / name).read_text("utf-8").replace("An unnamed", "Our own"), "utf-8")
    sleepzoo.train("tiny", two_channels, "out", coding="aasm", **BRIEF)
    assert "Our own" in (folder / "README.md").read_text("utf-8")
    with pytest.warns(SleepzooWarning, match="It is kept as"):
        sleepzoo.train("tiny", two_channels, "out", coding="aasm", steps=3, validation=0)
    sleepzoo.train("tiny", two_channels, "out", coding="aasm", steps=4, validation=0)
    kept = sorted(folder.rglob("*.kept-*"))
    assert [path.name for path in kept] == ["README.md.kept-1", "config.json.kept-1"]
    assert all("Our own" in path.read_text("utf-8") for path in kept)


def test_a_full_disk_under_the_night_cache_says_so(cohort, tmp_path, monkeypatch):
    write_bytes = Path.write_bytes

    def full(path, content):
        if path.suffix == ".f32":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write_bytes(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        message = cli("train", "tiny", cohort, "-o", "out", fails=True).stderr
    assert f"The disk is full under the night cache, {tmp_path / 'zoo' / 'nights'}" in message
    assert "SLEEPZOO_HOME" in message
    assert "Skipping" not in message
    assert not list((tmp_path / "zoo" / "nights").glob("*.part"))


def test_a_manifests_own_channels_are_trained_on(two_channels):
    (two_channels / "nights.csv").write_text("recording,hypnogram,subject,coding,eeg\na.edf,a.txt,a,aasm,O2-M1\n")
    assert sleepzoo.info(sleepzoo.train("tiny", two_channels / "nights.csv", "out", **BRIEF))["derivations"] == [
        "O2-M1"
    ]


@pytest.mark.parametrize(("role", "licence"), [("start_from", "AGPL-3.0"), ("teachers", "CC-BY-NC-4.0")])
def test_a_binding_licence_passes_to_what_is_made_from_the_weights(tiny, tmp_path, role, licence):
    write_night(tmp_path / "data" / "a.edf", 60)
    parent = Path(shutil.copytree(tiny, tmp_path / "parent"))
    (parent / "config.json").write_text((parent / "config.json").read_text("utf-8").replace("MIT", licence), "utf-8")
    made_from = {role: parent if role == "start_from" else [tiny, parent]}
    with pytest.warns(SleepzooWarning, match=f"must keep its licence, {licence}, not MIT") as caught:
        child = sleepzoo.train("tiny", tmp_path / "data", "child", licence="MIT", **made_from, **BRIEF)
    assert (len(caught), sleepzoo.info(child)["licence"]) == (1, licence)
    with pytest.warns(SleepzooWarning, match="must keep its licence"):
        assert sleepzoo.info(save(restore(child), "grandchild", licence="MIT"))["licence"] == licence


def test_tensorboard_is_given_every_row_once(two_channels):
    accumulator = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    arguments = [
        "train",
        "tiny",
        two_channels,
        "-o",
        "out",
        "--coding=aasm",
        "--validation=0",
        "--set=validate_every=1",
    ]
    cli(*arguments, "--steps", 1)
    cli(*arguments, "--steps", 2, "--tensorboard")
    cli(*arguments, "--steps", 3, "--tensorboard")
    events = accumulator.EventAccumulator("out/training/tensorboard").Reload().Scalars("loss")
    assert [event.step for event in events] == [1, 2, 3]
    assert [event.value for event in events] == pytest.approx([float(row["loss"]) for row in log_of(Path("out"))])


def test_personalizing_advises_on_the_part_of_the_night_that_it_adapts_on(tiny, tmp_path):
    codes = np.r_[np.zeros(10, int), cycling_stages(40)[10:]]
    write_scoring(write_night(tmp_path / "me.edf", 40), codes)
    night = ["personalize", tiny, "me.edf", "me.hypnogram.csv", "--steps", 1, "--trim", "in-bed"]
    assert "needs --lights-off" in cli(*night, "-o", "dark", fails=True).stderr
    said = cli(*night, "-o", "me", "--lights-off", "23:05", "--lights-on", 1200).stderr
    staged = sleepzoo.stage(eeg(40)[10 * 3000 :], tiny, rate=100, unit="uV").codes
    assert f"Accuracy before adapting: {np.mean(staged == codes[10:]):.3f}" in said
    assert np.mean(staged == codes[10:]) != np.mean(sleepzoo.stage("me.edf", tiny).codes == codes)
    assert " 30 scored epochs" in sleepzoo.info("me")["training_data"]


def test_personalizing_finds_sleep_edfs_lights_off(tiny, tmp_path):
    pytest.importorskip("xlwt")
    folder = write_sleep_edf(tmp_path / "edf", {(0, 1): 0}) / "sleep-cassette"
    night = folder / "SC4001E0-PSG.edf", folder / "SC4001EC-Hypnogram.edf"
    with pytest.warns(SleepzooWarning, match="may do worse on EEG Fpz-Cz"):
        facts = sleepzoo.info(sleepzoo.personalize(tiny, *night, "me", trim="in-bed", steps=1))
    assert f" {AWAKE - LIGHTS_OFF} scored epochs" in facts["training_data"]
    assert departures.POOLED_TARGET in facts["departures"]


def test_personalizing_says_how_much_of_a_reviewed_night_is_still_model_labelled(tiny, tmp_path):
    write_night(tmp_path / "me.edf", 20)
    staged = sleepzoo.stage("me.edf", tiny)
    stages = ["N2" if staged.stages[0] != "N2" else "W", *staged.stages[1:]]
    marks = ["changed", *["confirmed"] * 4, *[""] * 15]
    reviewed = Hypnogram(stages, staged.probabilities, provenance=staged.provenance, review=marks)
    sleepzoo.write_hypnogram(reviewed, "me.reviewed.csv")
    said = cli("personalize", tiny, "me.edf", "me.reviewed.csv", "-o", "me", "--steps", 1).stderr
    assert "15 of the 20 epochs of me.reviewed.csv (75%) are still model-labelled" in said
    assert "On the 5 that a person has checked, the accuracy is 0.800" in said
    assert "0.950. This accuracy is too high" in said
    assert "15 are model-labelled" in sleepzoo.info("me")["training_data"]


def test_the_docs_list_the_trainers_departures():
    page = " ".join((ROOT / "docs" / "training.md").read_text("utf-8").split())
    assert [
        each
        for each in (departures.DROPPED_EPOCHS, departures.SHARED_BATCH, departures.POOLED_TARGET)
        if each not in page
    ] == []


@pytest.mark.parametrize(
    "arguments",
    [
        ["train", "robustsleepnet", ".", "--from", "ensemble"],
        ["train", "ensemble", "."],
        ["personalize", "ensemble", "a.edf", "a.hypnogram.csv"],
    ],
)
def test_an_ensemble_cannot_be_trained_and_its_members_are_named(tmp_path, arguments):
    write_night(tmp_path / "a.edf", 2)
    message = cli(*arguments, "-o", "out", fails=True).stderr
    assert re.search(
        r"(Training|Personalization).* ensemble is an ensemble of robustsleepnet\S* and seqsleepnet-shhs", message
    )


def test_a_network_with_optional_channels_trains_on_those_that_the_data_has(tmp_path):
    write_night(tmp_path / "a.edf", 2)
    plan = make_plan("gssc", None, None, {}, {}, None)
    assert Run(plan, tmp_path, Credits()).suited_to(find_nights(tmp_path)).plan.all_options()["channels"] == ["eeg"]


def test_pulled_weights_can_be_fine_tuned(pulled, tmp_path):
    write_night(tmp_path / "data" / "a.edf", 22)
    start = pulled("seqsleepnet-shhs")
    tuned = sleepzoo.train("seqsleepnet", "data", "out", start_from=start, batch_size=2, **BRIEF)
    moved = [(value - weights(start)[name]).abs().max() for name, value in weights(tuned).items()]
    assert 0 < max(moved) < 1e-4
    assert [sleepzoo.info(tuned)[key] for key in ("licence", "shortest_minutes")] == [
        sleepzoo.info(start)[key] for key in ("licence", "shortest_minutes")
    ]


def test_a_name_keeps_its_embedded_weights_and_is_free_until_they_are_made(install_plugin, tmp_path):
    source = f"""
from pathlib import Path
from sleepzoo.plugin import Architecture, Embedded
A = Architecture(name="bare", summary="", network="a:b", preprocessing="a:b", recipe="a:b",
                 weights=[Embedded("lab", Path({str(tmp_path / "lab")!r}))])
"""
    install_plugin("bare_plugin", "bare = bare_plugin:A", source)
    assert name_of_weights(find_architecture("bare"), "lab") == "bare-lab"
    (tmp_path / "lab").mkdir()
    with pytest.raises(SleepzooError, match="Choose another tag"):
        name_of_weights(find_architecture("bare"), "lab")
