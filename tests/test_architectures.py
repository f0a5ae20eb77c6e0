"""The same checks over the whole registry, and what each paper pins down."""

import numpy as np
import pytest
import torch

import sleepzoo
from sleepzoo.domain.simulation import simulate_eeg
from sleepzoo.files.simulated import simulated_edf
from sleepzoo.nn import BandPass, HighPass, Spectrogram, TimeConv, TimeNorm, create
from sleepzoo.plugin import Setup
from sleepzoo.training.plan import make_plan
from sleepzoo.zoo.registry import catalogue, plugins
from sleepzoo_xsleepnet.blending import FirstOrder, SecondOrder
from support import write_scoring

OURS = [plugin.name for plugin in plugins() if plugin.package == "sleepzoo"]
# Smaller forms, where the full one would only take longer.
LIGHT = {
    "xsleepnet1": {"width": 0.1, "channels": ["eeg", "eog", "emg"], "self_ensemble": True, "lstm": "plain"},
    "naivefusion": {"width": 0.1, "lstm": "plain"},
    "fcnnrnn": {"width": 0.1, "scaling": "robust"},
    "salientsleepnet": {"window": 11, "mse_width": 0.2},
    "hybridatt": {"channels": ["eeg", "eog", "other:SpO2"], "rates": [128, 64, 8]},
}
VARIANTS = [
    ("hybridatt", {"attention": "location", "window": 5}),
    ("salientsleepnet", {"channels": ["eeg"], "nested": False, "mse": False, "mma": False, "window": 11}),
    ("timm", {"backbone": "test_vit", "image_size": 32, "window": 5}),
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
    ],
)
def test_parameter_counts(name, options, count):
    assert sum(each.numel() for each in create(name, **options).network.parameters()) == count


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


@pytest.mark.parametrize("shape", [(1, 8, 5), (8, 8, 31, 2, 1, 0), (1, 8, 64, 2)])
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


def test_first_order_blending_by_hand():
    blending = FirstOrder()
    blending.hear([2, 2, 2], [2, 2, 2], (1, 1))
    assert blending.state["weights"] == [1 / 3] * 3
    # G = 0.5, 0.8, -0.1 and O = 0.5, 0.2, 1.1, so G/O² = 2, 20 and less than 0.
    blending.hear([1, 1, 1], [1.5, 1.2, 2.1], (1, 1))
    assert blending.state["weights"] == pytest.approx([2 / 22, 20 / 22, 0], abs=1e-4)
    logits, targets = torch.randn(3, 1, 4, 5), torch.eye(5)[None, :4]
    losses = [torch.nn.functional.cross_entropy(head[0], targets[0]) for head in logits]
    assert float(blending.loss(logits, targets)) == pytest.approx(float(2 * losses[0] + 20 * losses[1]) / 22, abs=1e-3)


def test_second_order_blending_by_hand():
    blending = SecondOrder()
    for _ in range(21):
        blending.hear([1, 1, 1], [1, 1, 1], (4000, 8000))
    assert blending.state["weights"] == [1 / 3] * 3
    # After level curves, a jump of d moves the last smoothed point by d/20 and the slope by 9.5/665 of that.
    # As sums the jumps are T = -1400, -1400, 0 and V = 1400, 2800, -1400, so t = -1, -1, 0 and v = 1, 2, -1.
    blending.hear([0.65, 0.65, 1], [1.175, 1.35, 0.825], (4000, 8000))
    assert blending.state["weights"] == pytest.approx([9 / 17, 8 / 17, 0], abs=1e-5)
    np.testing.assert_allclose(blending.state["reference"], [[0, 0, 0], [0, 0, -1]], atol=1e-9)


def test_xsleepnet2_fine_tunes_with_first_order_blending():
    recipes = [make_plan("xsleepnet2", base, None, {}, {}, None).recipe for base in (None, "xsleepnet2-starter")]
    assert [recipe.objective for recipe in recipes] == [SecondOrder, FirstOrder]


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
        ("sam", {"window": 4, "scaling": "robust"}),
        ("hybridatt", {"window": 4, "rates": [128, 50], "dropout": 0}),
        ("salientsleepnet", {"window": 11, "nested": False, "mse": False}),
        ("timm", {"window": 4, "backbone": "test_resnet"}),
    ],
)
def test_a_second_channel_is_used(told_apart_by_the_eyes, tmp_path, name, options):
    options, batch = options | {"channels": ["eeg", "eog"]}, 24 // options["window"]
    settings = {
        "optimizer": "adam",
        "learning_rate": 2e-2 if "salient" in name else 3e-3,
        "schedule": "cosine",
        "warmup": 0,
        "window_stride": 1,
    }
    settings |= {"steps": 40, "batch_size": batch, "validation": 0, "test": 1}
    folder = sleepzoo.train(name, told_apart_by_the_eyes, tmp_path / "out", options=options, **settings)
    assert sleepzoo.info(folder)["results"][0]["accuracy"] > 0.8
