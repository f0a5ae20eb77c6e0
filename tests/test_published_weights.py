"""The authors' checkpoints and the starters on real nights. These are regression floors, never used to choose."""

import csv

import numpy as np
import pytest

import sleepzoo
from sleepzoo.files.recordings import open_recording
from sleepzoo.plugin import Converted
from sleepzoo.zoo.registry import catalogue

CONVERTED = [entry for entry in catalogue() if isinstance(entry.weights, Converted)]


def expected(shared, name):
    return np.loadtxt(shared / "upstream" / "expected" / f"{name}.csv", delimiter=",", skiprows=1)


def test_addresses_and_hashes_are_the_pinned_ones(shared):
    with (shared / "upstream" / "sources.tsv").open() as file:
        pinned = {tuple(row.values()) for row in csv.DictReader(file, delimiter="\t")}
    assert {(e.name, file.name, file.sha256, file.url) for e in CONVERTED for file in e.weights.files} == pinned


@pytest.mark.parametrize("name", [entry.name for entry in CONVERTED])
def test_every_checkpoint_converts(pulled, name):
    sizes = {"seqsleepnet-mass": 164_133, "seqsleepnet-mass-eog": 164_133, "seqsleepnet-mass-eeg-eog": 184_645}
    assert sleepzoo.info(pulled(name))["parameters"] == sizes.get(name, 180_343)


@pytest.mark.parametrize(("name", "floor"), [("robustsleepnet-no-dodh", 0.98), ("seqsleepnet-mass", 0.95)])
def test_stages_agree_with_the_expected_output(shared, pulled, name, floor):
    hypnogram = sleepzoo.stage(shared / "data" / "test" / "ucddb018.edf", pulled(name))
    assert np.mean(hypnogram.codes == expected(shared, f"{name}.ucddb018").argmax(1)) >= floor


def test_two_channels_agree_with_the_authors(shared, pulled):
    paths = (shared / "data" / name for name in ("test/ucddb018.edf", "train/night/ucddb022.edf"))
    rows = np.stack([open_recording(path).signals[0].read(0, 200 * 30 * 128) for path in paths])
    hypnogram = sleepzoo.stage(rows, pulled("robustsleepnet"), rate=128, unit="mV")
    assert np.mean(hypnogram.codes == expected(shared, "robustsleepnet-no-dodh.two-channels").argmax(1)) >= 0.98


def test_robustsleepnet_agrees_with_the_scorer(shared, pulled):
    assert sleepzoo.evaluate(shared / "data" / "test", pulled("robustsleepnet"))["kappa"] >= 0.84


@pytest.mark.parametrize("name", ["robustsleepnet", "seqsleepnet-mass"])
def test_onnx_equals_torch_on_real_eeg(shared, pulled, name):
    from sleepzoo.files.resampling import resample
    from sleepzoo.networks.tracing import eager_pipeline
    from sleepzoo.nn import restore

    exported, eager = sleepzoo.load(pulled(name), threads=1), eager_pipeline(restore(pulled(name)))
    source = open_recording(shared / "data" / "train" / "night" / "ucddb022.edf").signals[0]
    night = np.tile(resample(source.read(0, source.length)[None], 128, exported.rate), 2)
    for epochs in (1, 7, 21, 100, 1000):
        signal = night[:, : epochs * 30 * exported.rate]
        np.testing.assert_allclose(exported.predict(signal), eager.predict(signal), atol=1e-4)


@pytest.mark.parametrize("name", [entry.name for entry in catalogue() if entry.weights.tag == "starter"])
def test_a_starter_scores_what_its_card_says(shared, name):
    (stated,) = sleepzoo.info(name)["results"]
    assert sleepzoo.evaluate(shared / "data" / "test", name)["kappa"] == pytest.approx(stated["kappa"], abs=0.005)
