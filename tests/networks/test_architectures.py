"""The same checks over the whole registry, and the layers that plugins share."""

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file

import sleepzoo
from sleepzoo.domain.simulation import simulate_eeg
from sleepzoo.io.simulated import simulated_edf
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.nn import BandPass, HighPass, Spectrogram, TimeConv, TimeNorm, create, restore
from sleepzoo.plugin import Embedded, Setup
from sleepzoo.training.plan import make_plan
from sleepzoo.zoo.registry import catalogue, find_weights, plugins
from support import write_scoring

OURS = [plugin.name for plugin in plugins() if plugin.package == "sleepzoo"]
# Smaller forms, where the full one would only take longer. The tests of the embedded weights cover full windows.
LIGHT = {
    "xsleepnet1": {"width": 0.1, "channels": "eeg,eog,emg", "self_ensemble": True, "lstm": "plain", "window": 4},
    "xsleepnet2": {"width": 0.1, "window": 4},
    "naivefusion": {"width": 0.1, "lstm": "plain", "window": 4},
    "fcnnrnn": {"width": 0.1, "scaling": "robust", "window": 4},
    "seqsleepnet": {"window": 4},
    "sam": {"window": 4},
    "salientsleepnet": {"window": 11, "stride": 11, "mse_width": 0.2},
    "hybridatt": {"channels": ["eeg", "eog", "other:SpO2"], "rates": [128, 64, 8], "window": 4},
    "timm": {"backbone": "test_resnet", "window": 4},
    "gssc": {"blocks": 0, "layers": 1, "window": 3},
    "deepsleepnet": {"width": 0.1, "window": 3, "channels": "eeg,eog"},
    "tinysleepnet": {"width": 0.1, "window": 3},
    "sleepeegnet": {"width": 0.1, "window": 3, "bidirectional": True},
    "iitnet": {"window": 3, "context": 2},
    "utime": {"window": 2},
    "usleep": {"window": 2},
    "sleeptransformer": {"window": 3, "blocks": 1},
}
VARIANTS = [
    ("hybridatt", {"variant": "rnnatt", "attention": "concatenation", "window": 3}),
    ("timm", {"backbone": "test_vit", "image_size": 32, "window": 3}),
]


@pytest.mark.parametrize(("name", "options"), [*((name, LIGHT.get(name, {})) for name in OURS), *VARIANTS], ids=str)
def test_every_architecture_passes_the_plugin_checks(name, options):
    assert sleepzoo.check_plugin(name, **options) is None


@pytest.mark.parametrize(
    ("name", "options", "count"),
    [
        ("seqsleepnet", {}, 164_133),
        ("robustsleepnet", {}, 180_343),
        ("sam", {}, 360_373),
        ("salientsleepnet", {}, 939_479),
        # PyTorch's GRU has a second bias: 2 directions × 2 layers × 3 gates × 256.
        ("fcnnrnn", {}, 5_569_493 + 3072),
        ("xsleepnet2", {}, 5_736_831 + 3072),
        ("xsleepnet1", {"channels": "eeg,eog,emg"}, 5_778_847 + 3072),
        ("deepsleepnet", {}, 22_647_557),
        ("tinysleepnet", {}, 1_516_293),
        ("sleepeegnet", {}, 2_642_438),
        ("sleepeegnet", {"bidirectional": True}, 5_107_206),
        ("iitnet", {}, 814_421),
        ("utime", {}, 1_187_539),
        ("usleep", {}, 3_114_337),
        ("usleep", {"channels": "eeg"}, 3_114_283),
        ("sleeptransformer", {}, 3_701_893),
        ("hybridatt", {"variant": "dnn"}, 283_397),
        ("hybridatt", {"variant": "rnn"}, 1_895_173),
        ("hybridatt", {"variant": "rnnatt", "attention": "location"}, 1_960_454),
    ],
    ids=str,
)
def test_parameter_counts(name, options, count):
    assert sum(each.numel() for each in create(name, **options).network.parameters()) == count


@pytest.mark.parametrize("name", [entry.name for entry in catalogue() if isinstance(entry.weights, Embedded)])
def test_the_torch_form_of_embedded_weights_gives_their_stored_reference(name):
    """The ONNX graphs are frozen, so only this shows that today's network is still the one that was trained."""
    reference = load_file(find_weights(name).weights.folder / "reference.safetensors")
    probabilities = eager_pipeline(restore(name)).predict(reference["signal"])
    np.testing.assert_allclose(probabilities, reference["probabilities"], atol=1e-4)


@pytest.mark.parametrize("name", [entry.name for entry in catalogue() if isinstance(entry.weights, Setup)])
def test_every_set_up_builds(name):
    plan = make_plan(name, None, None, {}, {}, None)
    with torch.device("meta"):
        assert plan.fresh_model().options["channels"] == plan.setup.options["channels"]
    assert plan.recipe.folds or plan.recipe.test


def test_the_filterbanks_edges():
    peaks = create("seqsleepnet").network.epoch.triangles.argmax(0).tolist()
    assert peaks == [257 * 50 * at // 3300 for at in range(1, 33)]


def test_front_ends_equal_scipys():
    from scipy import signal

    x = np.cumsum(np.random.default_rng(0).standard_normal(30_000)).astype(np.float32)
    tensor, middle = torch.tensor(x)[None, None], slice(6000, -6000)
    band = signal.filtfilt(signal.firwin(101, [0.3, 40], pass_zero=False, fs=100), 1, x)
    np.testing.assert_allclose(BandPass(100, 0.3, 40)(tensor)[0, 0, middle], band[middle], atol=1e-3)
    high = signal.sosfiltfilt(signal.butter(5, 0.1, "highpass", fs=100, output="sos"), x)
    assert np.std(HighPass(100, 0.1, 5)(tensor)[0, 0, middle].numpy() - high[middle]) < 0.01 * np.std(high)
    frames = np.lib.stride_tricks.sliding_window_view(x[:3000], 200)[::100] * np.hamming(200)
    expected = 20 * np.log10(np.abs(np.fft.rfft(frames, 256))).T
    assert np.median(np.abs(Spectrogram()(tensor[..., :3000])[0, 0].numpy() - expected)) < 1e-3


@pytest.mark.parametrize("shape", [(1, 8, 5), (8, 8, 31, 2, 1, 0), (1, 8, 64, 2), (2, 8, 50, 6, 1, 0, False)])
@pytest.mark.parametrize("length", [200, 201])
def test_the_fast_convolution_is_the_plain_one(shape, length):
    layer, features = TimeConv(*shape), torch.randn(2, shape[0], 3, length)
    torch.testing.assert_close(layer(features), layer.eval()(features), atol=1e-5, rtol=0)


def test_the_fast_normalisation_learns_the_same_statistics():
    torch.manual_seed(0)
    features, ours, plain = (
        torch.randn(8, 3, 1, 8192) * torch.tensor([1, 2, 3]).view(3, 1, 1) + 5,
        TimeNorm(3),
        torch.nn.BatchNorm2d(3),
    )
    assert (ours(features) - plain(features)).abs().mean() < 0.03
    torch.testing.assert_close(ours.state_dict(), plain.state_dict(), atol=1e-3, rtol=0)


@pytest.fixture(scope="module")
def told_apart_by_the_eyes(tmp_path_factory):
    """Simulated nights of N1 and REM whose EEG is the same throughout. Only the EOG differs."""
    folder, random = tmp_path_factory.mktemp("eyes"), np.random.default_rng(0)
    for subject in range(4):
        codes = np.repeat(random.permutation([1, 4] * 6), 4)
        eeg, eog = (simulate_eeg(np.ones(48, int), 100, random) for _ in range(2))
        eog += simulate_eeg(np.full(48, 3), 100, random) * np.repeat(codes == 4, 3000)
        (folder / f"s{subject}.edf").write_bytes(simulated_edf({"C4-M1": (eeg, 100), "E1-M2": (eog[::2], 50)}))
        write_scoring(folder / f"s{subject}.csv", codes)
    return folder


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("seqsleepnet", {"window": 4}),
        ("robustsleepnet", {"window": 12}),
        ("xsleepnet2", {"window": 4, "width": 0.1, "lstm": "plain", "scaling": "robust"}),
        ("sam", {"window": 2, "scaling": "robust"}),
        ("hybridatt", {"window": 4, "rates": [128, 50], "dropout": 0}),
        ("salientsleepnet", {"window": 11, "nested": False, "mse": False}),
        ("timm", {"window": 4, "backbone": "test_resnet"}),
    ],
)
@pytest.mark.filterwarnings("ignore:Gradient blending is off")
def test_a_second_channel_is_used(told_apart_by_the_eyes, tmp_path, name, options):
    options, batch = options | {"channels": ["eeg", "eog"]}, 24 // options["window"]
    settings = {
        "optimizer": "adam",
        "learning_rate": {"salientsleepnet": 2e-2, "sam": 1e-3}.get(name, 3e-3),
        "schedule": "cosine",
        "warmup": 0,
        "window_stride": 1,
    }
    settings |= {"steps": 40, "batch_size": batch, "validation": 0, "test": 1}
    folder = sleepzoo.train(name, told_apart_by_the_eyes, tmp_path / "out", options=options, **settings)
    assert sleepzoo.info(folder)["results"][0]["accuracy"] > 0.8
