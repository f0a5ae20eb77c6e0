"""The timm plugin's published weights, and that restoring a bundle never downloads them."""

import json
import os
import sys

import pytest

import sleepzoo
from support import run

timm = pytest.importorskip("timm")
torch = pytest.importorskip("torch")
nn = pytest.importorskip("sleepzoo.nn")

OPTIONS = {"backbone": "test_resnet.r160_in1k", "pretrained": "true", "window": 2}


@pytest.fixture
def downloads(monkeypatch):
    """Stand in for timm's download with weights that are all 0.01, and list the requests."""
    requests = []

    def load_pretrained(model, pretrained_cfg, **_):
        requests.append(pretrained_cfg["hf_hub_id"])
        for weights in model.parameters():
            weights.data.fill_(0.01)

    monkeypatch.setattr(timm.models._builder, "load_pretrained", load_pretrained)
    return requests


def test_only_a_new_model_downloads_and_its_card_says_so(downloads, cohort):
    settings = {"steps": 1, "batch_size": 2, "learning_rate": 1e-9, "validation": 0}
    folder = sleepzoo.train("timm", cohort / "p2.edf", "first", options=OPTIONS, **settings)
    assert set(downloads) == {"timm/test_resnet.r160_in1k"}
    facts = sleepzoo.info(folder)
    assert facts["options"]["pretrained"] is True
    assert "test_resnet.r160_in1k" in facts["training_data"]
    assert "apache-2.0" in facts["attribution"]

    downloads.clear()
    model = nn.restore(folder)
    torch.testing.assert_close(next(model.network.backbone.parameters()).unique().mean(), torch.tensor(0.01))
    nn.WindowDataset(cohort / "p2.edf", model)
    nn.save(model, "second")
    sleepzoo.train("timm", cohort / "p2.edf", "third", start_from=folder, **settings)
    assert downloads == []


@pytest.mark.parametrize(
    ("backbone", "message"),
    [
        ("hf-hub:timm/resnet18.a1_in1k", "timm has no model"),
        ("resnet18.a9_in1k", r"timm has no weights 'resnet18\.a9_in1k'; it has .*resnet18\.a1_in1k"),
        ("cspresnet50d", "no published weights for cspresnet50d"),
    ],
)
def test_weights_that_do_not_exist_are_an_error_and_not_a_random_start(downloads, backbone, message):
    with pytest.raises(sleepzoo.SleepzooError, match=message):
        nn.create("timm", **OPTIONS | {"backbone": backbone})
    assert downloads == []


def test_a_failed_download_is_one_message(hub):
    with pytest.raises(sleepzoo.SleepzooError, match=r"test_resnet\.r160_in1k could not be downloaded"):
        nn.create("timm", **OPTIONS)


REAL = """
import json, sys
import huggingface_hub, safetensors.numpy
try:
    path = huggingface_hub.hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
except Exception:
    print("null")
    sys.exit()
import sleepzoo.nn
ours = sleepzoo.nn.create("timm", backbone="resnet18.a1_in1k", pretrained=True).network.backbone.state_dict()
theirs = safetensors.numpy.load_file(path)
# timm adds up the three colours for an image with one channel.
theirs["conv1.weight"] = theirs["conv1.weight"].sum(1, keepdims=True)
print(json.dumps([float(abs(tensor.numpy() - theirs[name]).max()) for name, tensor in ours.items()]))
"""


def test_the_real_resnet18_starts_from_its_published_weights():
    """This is the one test that uses the network. Other tests are kept off it, so it runs in its own process."""
    endpoint = os.environ.get("SLEEPZOO_TEST_HF_ENDPOINT", "https://huggingface.co")
    gaps = json.loads(run([sys.executable, "-c", REAL], env=os.environ | {"HF_ENDPOINT": endpoint}).stdout)
    if gaps is None:
        pytest.skip("the Hub cannot be reached")
    assert len(gaps) > 100
    assert max(gaps) < 1e-6
