"""Ensembles by name, and the shortest recording that suits weights. The members here are embedded weights."""

import csv
import json
import shutil

import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooError
from sleepzoo.plugin import Ensemble
from sleepzoo.signals.resampling import resample
from sleepzoo.zoo import ensembles, registry
from support import cli, eeg, write_night

PLUGIN = """
from dataclasses import replace
from sleepzoo.plugin import Ensemble, Result
from sleepzoo_hybridatt import HYBRIDATT
from sleepzoo_seqsleepnet import SEQSLEEPNET

def needing(architecture, name, minutes):
    weights = replace(architecture.weights[0], shortest_minutes=minutes)
    return replace(architecture, name=name, weights=[weights], experiments=())

QUICK, SLOW = needing(SEQSLEEPNET, "quick", 11), needing(HYBRIDATT, "slow", 15)
RESULT = Result("A made-up set", "For the test.", 10, 0.5, 0.25, 0.125)
PAIR = Ensemble(name="pair", summary="Two starters.", members=["quick", "slow-starter"], results=[RESULT])
LOST = Ensemble(name="lost", summary="", members=["quick", "nowhere"])
"""
NAMES = ["seqsleepnet-starter", "hybridatt-starter"]


@pytest.fixture(autouse=True)
def pair(install_plugin, tmp_path):
    points = "\n".join(f"{name} = paired:{name.upper()}" for name in ("quick", "slow", "pair", "lost"))
    install_plugin("paired", points, PLUGIN)
    write_night(tmp_path / "a.edf", 30)


def stage(signal, model):
    return sleepzoo.stage(signal, model, rate=100, unit="uV")


def too_short(hypnogram):
    return [message for message in hypnogram.provenance.get("warnings", []) if "too short" in message]


def test_an_ensemble_is_the_mean_of_its_members_and_has_one_vote_among_other_models():
    whole, quick, slow = (stage(eeg(30), name) for name in ("pair", "quick", "slow"))
    np.testing.assert_allclose(whole.probabilities, (quick.probabilities + slow.probabilities) / 2, atol=1e-6)
    assert [(each["name"], each["ensemble"]) for each in whole.provenance["models"]] == [(n, "pair") for n in NAMES]
    assert ("sat_out" not in whole.provenance, too_short(whole), too_short(slow)) == (True, [], [])
    mixed = stage(eeg(30), ["pair", "quick"]).probabilities
    np.testing.assert_allclose(mixed, (whole.probabilities + quick.probabilities) / 2, atol=1e-6)


def test_alone_weights_warn_of_a_short_recording():
    with pytest.warns(sleepzoo.SleepzooWarning, match="needs 15 min of usable signal, and there is only 14.5 min"):
        hypnogram = sleepzoo.stage(eeg(29), "slow", rate=100, unit="uV")
    assert len(too_short(hypnogram)) == 1


@pytest.mark.filterwarnings("ignore:3 of 32 epochs have no usable signal")
def test_in_an_ensemble_they_are_skipped_and_only_usable_signal_counts():
    signal = eeg(32)
    signal[: 3 * 3000] = 0
    hypnogram = stage(signal, "pair")
    np.testing.assert_array_equal(hypnogram.probabilities, stage(signal, "quick").probabilities)
    assert [each["name"] for each in hypnogram.provenance["models"]] == NAMES[:1]
    (skipped,) = hypnogram.provenance["sat_out"]
    assert (skipped["name"], skipped["ensemble"], too_short(hypnogram)) == (NAMES[1], "pair", [])
    assert "14.5 min" in skipped["reason"]


def test_if_it_is_too_short_for_all_they_all_take_part_and_warn():
    with pytest.warns(sleepzoo.SleepzooWarning, match="too short for"):
        hypnogram = stage(eeg(20), "pair")
    assert (len(hypnogram.provenance["models"]), len(too_short(hypnogram))) == (2, 2)


@pytest.mark.parametrize("epochs", [24, 30])
def test_predict_follows_the_same_rule(epochs):
    model = sleepzoo.load("pair")
    signal = resample(eeg(epochs)[None], 100, model.rate)
    staged = sleepzoo.stage(signal, model, rate=model.rate, unit="uV")
    np.testing.assert_allclose(model.predict(signal), staged.probabilities, atol=1e-4)


def test_it_is_listed_described_and_given_a_card():
    (row,) = sleepzoo.list_models("pair")
    assert (row["status"], row["licence"], row["kappa"]) == ("embedded", "BSD-3-Clause", 0.25)
    assert row["bytes"] == sum(sleepzoo.info(name)["bytes"] for name in NAMES)
    assert sleepzoo.info("pair")["members"] == ["quick-starter", "slow-starter"]
    card = (sleepzoo.pull("pair") / "README.md").read_text("utf-8")
    assert "| `hybridatt-starter` | BSD-3-Clause | 15 min |" in card
    assert 'model="pair"' in card


def test_our_ensembles_have_their_strictest_members_licence():
    assert [sleepzoo.info(name)["licence"] for name in ("ensemble", "ensemble-gssc")] == ["MIT", "AGPL-3.0"]
    assert 'license: "agpl-3.0"' in ensembles.card_of(registry.find_ensemble("ensemble-gssc"))


def test_the_folder_that_pull_gives_is_the_ensemble_and_finds_members_beside_it(tmp_path):
    folder = sleepzoo.pull("pair")
    assert sleepzoo.load(folder).digest == sleepzoo.load("pair").digest != sleepzoo.load("quick").digest
    shutil.copytree(folder, tmp_path / "copied" / "pair")
    shutil.copytree(sleepzoo.pull("sam-starter"), tmp_path / "copied" / "slow-starter")
    assert [member.name for member in sleepzoo.load("copied/pair").members] == [NAMES[0], "sam-starter"]
    stored = json.loads((folder / "ensemble.json").read_text())
    (folder / "ensemble.json").write_text(json.dumps(stored | {"members": ["quick", "../elsewhere"]}))
    assert "is not valid" in cli("stage", "a.edf", "-m", folder, fails=True).stderr


def test_it_is_evaluated_and_staged_by_cohort_workers(tmp_path):
    for name in ("b", "c"):
        write_night(tmp_path / "nights" / f"{name}.edf", 30)
    assert sleepzoo.evaluate("nights", "pair", against="quick")["model"] == "pair"
    cli("stage", "nights", "-m", "pair", "-o", "out", "--jobs", 2)
    with open("out/summary.csv", encoding="utf-8-sig") as file:
        assert [row["model"] for row in csv.DictReader(file)] == ["pair", "pair"]
    assert sleepzoo.read_hypnogram("out/b.csv").stages == sleepzoo.stage("nights/b.edf", "pair").stages


@pytest.mark.parametrize(
    "attempt",
    [
        lambda name: sleepzoo.export(name),
        lambda name: sleepzoo.Stream(name, rate=100, unit="uV"),
        lambda name: sleepzoo.explain("a.edf", name),
        lambda name: sleepzoo.embed("a.edf", name),
        lambda name: sleepzoo.push(name),
        lambda name: pytest.importorskip("torch") and sleepzoo.train("seqsleepnet", "a.edf", "out", start_from=name),
        lambda name: pytest.importorskip("torch") and sleepzoo.train(name, "a.edf", "out"),
        lambda name: pytest.importorskip("torch") and sleepzoo.personalize(name, "a.edf", "a.hypnogram.csv", "out"),
    ],
)
def test_what_cannot_take_one_names_the_members_before_it_asks_for_a_pull(attempt):
    with pytest.raises(SleepzooError, match="ensemble of robustsleepnet-no-dodh, seqsleepnet-shhs and gssc-v1"):
        attempt("ensemble-gssc")


def test_a_loaded_ensemble_is_refused_too():
    with pytest.raises(SleepzooError, match="Export takes one model"):
        sleepzoo.export(sleepzoo.load("pair"))


def test_an_ensemble_with_a_missing_member_says_which_and_breaks_nothing_else():
    assert "A member of lost cannot be used. No model is named 'nowhere'" in cli("pull", "lost", fails=True).stderr
    statuses = {row["name"]: row["status"] for row in json.loads(cli("list", "--json").stdout)}
    assert (statuses["lost"], statuses["pair"]) == ("broken", "embedded")


@pytest.mark.parametrize("members", [["one"], ["one", "one"], "ab", ["one", "hf:them/model"]])
def test_a_declaration_needs_two_different_names(members):
    with pytest.raises(ValueError, match="must be"):
        Ensemble(name="a", summary="", members=members)


def test_pulling_again_keeps_an_edited_card():
    card = sleepzoo.pull("pair") / "README.md"
    card.write_text("My notes.")
    with pytest.warns(sleepzoo.SleepzooWarning, match="kept as"):
        sleepzoo.pull("pair")
    assert card.with_name("README.md.kept-1").read_text() == "My notes."
    assert "Two starters" in card.read_text("utf-8")
