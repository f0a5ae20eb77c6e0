import numpy as np
import pytest
from safetensors.numpy import load_file

import sleepzoo
from sleepzoo.runtime.pipeline import log_softmax
from support import ROOT, eeg

EMBEDDED = [row["name"] for row in sleepzoo.list_models() if row["status"] == "embedded"]

pytestmark = pytest.mark.filterwarnings("ignore:The recording is too short", "ignore:The recording has 2 epoch")


def embed(signal, model="seqsleepnet-starter", **choices):
    return sleepzoo.embed(signal, model, rate=100, unit="uV", **choices)


def test_the_features_are_what_the_last_layer_takes():
    # One window holds the whole recording, so nothing is averaged.
    signal, model = eeg(20), sleepzoo.load("seqsleepnet-starter")
    weights = load_file(model.path / "model.safetensors")
    logits = embed(signal) @ weights["network.classify.weight"].T + weights["network.classify.bias"]
    np.testing.assert_allclose(np.exp(log_softmax(logits)), model.predict(signal), atol=1e-5)


def test_without_context_an_epoch_does_not_depend_on_its_neighbours():
    signal = eeg(24)
    epochs = signal.reshape(24, -1)
    # The same epochs in another order, which leaves epoch 12 and the two that touch it in place.
    shuffled = np.concatenate([epochs[14:], epochs[:1], epochs[11:14], epochs[1:11]]).ravel()
    alone, in_context = (np.abs(embed(signal, context=c)[12] - embed(shuffled, context=c)[12]) for c in (False, True))
    assert alone.max() < 0.02 < 0.1 < in_context.max()


@pytest.mark.parametrize("name", EMBEDDED)
def test_every_embedded_model_gives_a_row_for_each_epoch_in_which_like_stages_lie_near(name):
    signal = eeg(36)
    signal[3000:6000] = 0
    features = embed(signal, name)
    assert (features.dtype, len(features)) == (np.float32, 36)
    assert np.flatnonzero(np.isnan(features).any(1)).tolist() == [1]
    # Epochs 3, 4 and 33 are W, and epoch 21 is N3.
    distances = np.linalg.norm(features - features[3], axis=1)
    assert max(distances[4], distances[33]) < distances[21]


def test_what_cannot_be_embedded_is_refused():
    with pytest.raises(sleepzoo.SleepzooError, match="needs a bundle"):
        embed(eeg(2), ROOT / "tests" / "fixtures" / "format-1" / "exported.onnx")
    with pytest.raises(sleepzoo.SleepzooError, match="one derivation"):
        embed(np.stack([eeg(2), eeg(2)]))
    with pytest.raises(sleepzoo.SleepzooError, match="is usable"):
        embed(np.zeros(6000))
