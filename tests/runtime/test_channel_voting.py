"""Format 2: optional channels with their vote, and a context that sees the whole recording.

The model is the stored fixture, a tiny network with random weights. It must never be made again.
"""

import numpy as np
import pytest

import sleepzoo
from sleepzoo.io.simulated import simulated_edf
from sleepzoo.runtime.model import verify
from sleepzoo.zoo.bundle import open_bundle
from support import ROOT, cli, eeg

FIXTURES = ROOT / "tests" / "fixtures" / "format-2"
BUNDLE = FIXTURES / "paired-fixture"
EPOCHS = 40
SIGNALS = {label: eeg(EPOCHS, seed=seed) for seed, label in enumerate(["C4-M1", "C3-M2", "E1-M2"])}

# The fixture's weights are random.
pytestmark = pytest.mark.filterwarnings("ignore:The mean confidence")


@pytest.fixture(scope="module")
def paired():
    return sleepzoo.load(BUNDLE)


def stage(model, signals=SIGNALS, **choices):
    return sleepzoo.stage(np.stack(list(signals.values())), model, rate=100, unit="uV", labels=list(signals), **choices)


def path(model, first, second):
    """One pairing, with no vote."""
    return model.predict(np.stack([SIGNALS.get(label, np.zeros(EPOCHS * 3000)) for label in (first, second)]))


def test_what_was_stored_in_format_2_still_opens(paired):
    verify(open_bundle(BUNDLE))
    assert paired.digest == "6c50eab38002fc550679d81ae6d93b60f8673062fb1eab1f0fa0fcfabb6cdf11"
    assert [member.name for member in sleepzoo.load(FIXTURES / "ensemble").members] == ["paired-fixture", "sam-starter"]


def test_the_digest_of_format_1_is_what_cohort_folders_have_stored():
    digest = "0a19397957538efcb388545f52859083b269c083124abfbe329317557e8f45f3"
    assert sleepzoo.load("seqsleepnet-starter").digest == digest


def test_just_the_named_channels_are_used_and_by_default_the_best_eeg(paired):
    for choices, pairing in [({}, ("C4-M1", "")), ({"eeg": "C3-M2"}, ("C3-M2", "")), ({"eog": "E1-M2"}, ("", "E1-M2"))]:
        hypnogram = stage(paired, **choices)
        np.testing.assert_allclose(hypnogram.probabilities, path(paired, *pairing), atol=1e-5)
        assert hypnogram.provenance["models"][0]["channels"] == ["".join(pairing)]
    np.testing.assert_array_equal(paired.predict(SIGNALS["C4-M1"]), path(paired, "C4-M1", ""))


@pytest.mark.parametrize("others", [{}, {"C4-M1": np.zeros(EPOCHS * 3000)}], ids=["no EEG", "a dead EEG"])
def test_without_a_live_eeg_the_eog_is_used(paired, others):
    hypnogram = stage(paired, others | {"E1-M2": SIGNALS["E1-M2"]})
    np.testing.assert_allclose(hypnogram.probabilities, path(paired, "", "E1-M2"), atol=1e-5)


def test_a_recording_with_neither_is_refused(tmp_path):
    (tmp_path / "a.edf").write_bytes(simulated_edf({"ECG": (eeg(2), 100)}))
    assert "no usable EEG" in cli("stage", "a.edf", "-m", BUNDLE, fails=True).stderr


@pytest.mark.parametrize("model", [BUNDLE, FIXTURES / "exported.onnx"], ids=["bundle", "exported"])
def test_for_each_epoch_the_most_confident_pairing_wins(paired, model):
    pairings = [(first, second) for first in ("", "C4-M1", "C3-M2") for second in ("", "E1-M2")][1:]
    votes = np.stack([path(paired, *pairing) for pairing in pairings])
    winners = votes.max(2).argmax(0)
    assert len(set(winners)) >= 3
    hypnogram = stage(model, eeg=["C4-M1", "C3-M2"], eog="E1-M2")
    np.testing.assert_allclose(hypnogram.probabilities, votes[winners, np.arange(EPOCHS)], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.* epochs have no usable signal")
def test_where_one_channel_is_dead_the_other_goes_on(paired):
    signals = {"C4-M1": SIGNALS["C4-M1"].copy(), "E1-M2": SIGNALS["E1-M2"].copy()}
    signals["C4-M1"][: 10 * 3000] = signals["E1-M2"][9 * 3000 : 20 * 3000] = 0
    both, eeg_alone, eog_alone = (
        stage(paired, signals, **choices).probabilities
        for choices in ({"eeg": "C4-M1", "eog": "E1-M2"}, {"eeg": "C4-M1"}, {"eog": "E1-M2"})
    )
    np.testing.assert_allclose(both[:20], np.concatenate([eog_alone[:10], eeg_alone[10:20]]), atol=1e-5)
    assert np.flatnonzero(np.isnan(both[:, 0])).tolist() == [9]


def test_in_an_ensemble_naming_an_eog_does_not_take_the_eeg_away():
    provenance = stage(FIXTURES / "ensemble", eog="E1-M2").provenance
    assert [source["channels"] for source in provenance["models"]] == [["C4-M1", "E1-M2"], ["C4-M1"]]
    assert not any("--eog is not used" in message for message in provenance.get("warnings", []))


def test_the_context_sees_the_whole_recording(paired):
    # The network's memory is long, and it does not normalise by the recording.
    signal, changed = SIGNALS["C4-M1"], SIGNALS["C4-M1"].copy()
    changed[-3000:] *= 10
    assert np.abs(paired.predict(signal)[0] - paired.predict(changed)[0]).max() > 1e-4
    with pytest.warns(sleepzoo.SleepzooWarning, match="the stride is not used"):
        assert stage(paired, stride=2).provenance["models"][0]["stride"] is None


def test_nothing_outside_the_lights_changes_the_vote_between_them(paired):
    choices = {"eeg": ["C4-M1", "C3-M2"], "eog": "E1-M2"}
    longer = {label: np.concatenate([9 * signal[:30_000], signal]) for label, signal in SIGNALS.items()}
    whole = stage(paired, longer, lights_off=300, **choices)
    np.testing.assert_array_equal(whole.probabilities[10:], stage(paired, **choices).probabilities)
    assert "?" not in whole.stages
