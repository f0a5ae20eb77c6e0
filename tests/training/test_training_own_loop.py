"""The zoo's models in someone else's torch loop."""

import copy
import pickle
import re

import numpy as np
import pytest
import torch

import sleepzoo
from sleepzoo import SleepzooError
from sleepzoo.domain.simulation import probe
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.nn import WindowDataset, create, restore, save
from support import ROOT, eeg, write_night, write_scoring


@pytest.mark.filterwarnings("ignore:The recording (is too short|has 3 epoch)")
@pytest.mark.parametrize(
    ("name", "epochs"), [("seqsleepnet-starter", 23), ("seqsleepnet-starter", 3), ("salientsleepnet-starter", 23)]
)
def test_a_restored_model_agrees_with_stage(name, epochs):
    model = restore(name)
    # Each has a few samples beyond its last whole epoch.
    nights = np.stack([eeg(epochs + 1, seed=seed)[:-2900] for seed in (0, 2)])
    with torch.no_grad():
        probabilities = model(torch.from_numpy(nights)[:, None]).softmax(-1)
    for night, ours in zip(nights, probabilities, strict=True):
        np.testing.assert_allclose(ours, sleepzoo.stage(night, name, rate=100, unit="uV").probabilities, atol=2e-3)


@pytest.mark.parametrize(
    ("name", "options", "channels"),
    [("gssc", {"blocks": 0, "layers": 1, "window": 2, "channels": ["eog"]}, 1), ("robustsleepnet", {"window": 3}, 2)],
)
def test_whole_recordings_and_free_channels_are_pooled_as_in_staging(name, options, channels):
    model = create(name, stride=2, **options).eval()
    signal = probe(channels, 6, model.architecture.rate)
    with torch.no_grad():
        probabilities = model(torch.from_numpy(signal)[None])[0].softmax(-1)
    np.testing.assert_allclose(probabilities, eager_pipeline(model).predict(signal), atol=1e-5)


def test_a_model_is_an_ordinary_module_that_keeps_its_parts(tiny):
    model = restore(tiny)
    assert (isinstance(model, torch.nn.Module), model.training, create("tiny").training) == (True, False, True)
    assert (model.architecture.name, model.options["window"]) == ("tiny", 6)
    assert model.modules["network"] is model.network
    assert list(model.modules.state_dict()) == list(model.state()) == list(model.state_dict())
    assert list(model.modules())[:2] == [model, model.preprocessing]
    signal = torch.from_numpy(eeg(8))[None, None]
    assert copy.deepcopy(model)(signal.double()).equal(model(signal))


@pytest.mark.parametrize("shape", [(18000,), (1, 18000), (1, 2, 18000), (1, 1, 2999)])
def test_a_wrong_shape_is_explained(shape):
    with pytest.raises(SleepzooError, match=r"takes a tensor \[batch, 1 channel\(s\), at least 3000 samples\]"):
        create("tiny")(torch.zeros(shape))


def test_a_window_with_its_nights_statistics_is_staged_as_in_the_whole_night(tiny, tmp_path):
    write_scoring(write_night(tmp_path / "data" / "a.edf", 18), [0] * 6 + [1, -1] * 3 + [2] * 6)
    model = restore(tiny)
    windows = pickle.loads(pickle.dumps(WindowDataset(tmp_path / "data", model)))
    waveform, statistics, stages = next(iter(torch.utils.data.DataLoader(windows, batch_size=8)))
    assert (stages[1].tolist(), len(list(windows)), windows.subjects) == ([1, -100] * 3, 3, ["a"])
    with torch.no_grad():
        probabilities = model(waveform, statistics).softmax(-1).flatten(0, 1)
    np.testing.assert_allclose(probabilities, sleepzoo.stage("data/a.edf", tiny, stride=6).probabilities, atol=1e-3)


def test_a_dataset_keeps_to_its_subjects_and_sets_a_new_models_cohort_once(cohort):
    model = create("tiny", normalisation="cohort")
    training = WindowDataset(cohort, model, subjects=["p2"], stride=1)
    WindowDataset(cohort, model, subjects=["p1"])
    assert (len(training), model.training, model.network.training) == (55, True, True)
    torch.testing.assert_close(model.preprocessing.cohort[0], training[-1][1])
    with pytest.raises(SleepzooError, match="No night is of subject 'p9'"):
        WindowDataset(cohort, model, subjects=["p9"])


def test_saving_leaves_the_model_and_the_users_files_as_they_were(tmp_path):
    model = create("tiny")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "README.md").write_text("My notes")
    random = torch.get_rng_state()
    with pytest.warns(sleepzoo.SleepzooWarning, match="It is kept as"):
        folder = save(model, tmp_path / "out", tag="mine")
    assert (model.network.training, torch.get_rng_state().equal(random)) == (True, True)
    assert (folder / "README.md.kept-1").read_text() == "My notes"
    torch.testing.assert_close(restore(folder).state(), model.state())
    with pytest.raises(SleepzooError, match="not a Tiny"):
        save(model.network, tmp_path / "other")


def test_the_docs_example_trains_a_model_and_saves_a_bundle(cohort, tmp_path):
    section = (ROOT / "docs" / "training.md").read_text("utf-8").split("## Your own loop")[1]
    (tmp_path / "nights").symlink_to(cohort)
    torch.manual_seed(0)
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], {})
    assert sleepzoo.evaluate(cohort / "p5.edf", "runs/own")["accuracy"] > 0.7
