"""What the papers of XSleepNet, SAM, HybridAtt and SalientSleepNet pin down."""

import math

import numpy as np
import pytest
import torch

from sleepzoo import SleepzooError
from sleepzoo.nn import create, restore
from sleepzoo.training.plan import make_plan
from sleepzoo_hybridatt.attention import ConcatenationAttention, HybridAttention
from sleepzoo_salientsleepnet.branch import join
from sleepzoo_salientsleepnet.model import MultimodalAttention
from sleepzoo_xsleepnet.blending import FirstOrder, SecondOrder


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fill(layer, weight, bias=0.0):
    torch.nn.init.constant_(layer.weight, weight)
    if layer.bias is not None:
        torch.nn.init.constant_(layer.bias, bias)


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


@pytest.mark.parametrize("kind", [FirstOrder, SecondOrder])
def test_blending_starts_at_the_validation_that_it_declares(kind):
    """The trainer warns, by this number, of a run that is too short to blend."""
    blending, random = kind(), np.random.default_rng(0)
    blending.hear([2, 2, 2], [2, 2, 2], (1, 1))
    validations = 0
    while blending.state["weights"] == [1 / 3] * 3:
        blending.hear(*random.uniform(1, 2, (2, 3)).tolist(), (1, 1))
        validations += 1
    assert validations == kind.starts_after


@pytest.mark.parametrize(
    ("options", "rate"),
    [({}, 0.5), ({"dropout": 0.5}, 0.5), ({"dropout": 0.1}, 0.2), ({"dropout": 0, "conv_dropout": "0.7"}, 0.7)],
)
def test_dropout_leaves_the_raw_stream_its_signal(options, rate):
    encoder = create("fcnnrnn", width=0.1, **options).network.raw_epoch.train()
    assert {layer.p for layer in encoder.modules() if isinstance(layer, torch.nn.Dropout)} == {rate}
    assert encoder(torch.randn(4, 1, 3000)).std(0).min() > 0


@pytest.mark.parametrize("options", [{"dropout": 1}, {"conv_dropout": 1}, {"conv_dropout": "half"}])
def test_a_dropout_that_leaves_nothing_is_refused(options):
    with pytest.raises(SleepzooError, match="cannot be built"):
        create("fcnnrnn", width=0.1, **options)


def test_a_bundle_from_before_conv_dropout_keeps_its_rates():
    network = restore("xsleepnet2-starter").network
    assert {layer.p for layer in network.modules() if isinstance(layer, torch.nn.Dropout)} == {0}


def test_sam_tells_places_apart_by_sinusoids():
    network, seen = create("sam", window=4).network.eval(), []
    network.layers[0].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    logits = network.combine(torch.zeros(1, 4, 64))[0]
    # Attention alone would give equal epochs equal answers.
    assert torch.pdist(logits).min() > 0.01
    slow = 3 / 10_000 ** (2 / 64)
    assert seen[0][0, 3, :4].tolist() == pytest.approx([math.sin(3), math.cos(3), math.sin(slow), math.cos(slow)], 1e-5)


def test_salientsleepnet_fuses_by_sum_and_product():
    attention = MultimodalAttention()
    fill(attention.excite[2], 0)
    eeg, eog = (torch.full((1, 16, 1, 3000), value) for value in (2.0, 3.0))
    # (2 + 3 + 2·3) × σ(0)
    assert attention([eeg, eog]).unique().tolist() == [5.5]


@pytest.mark.parametrize(("short", "long"), [(6, 60), (31, 125)])
def test_salientsleepnet_resizes_alike_in_training_and_in_staging(short, long):
    lower, skip = torch.randn(2, 3, 1, short), torch.randn(2, 1, 1, long)
    with torch.no_grad():
        staged = join(lower, skip)
    torch.testing.assert_close(staged, join(lower, skip), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("bottleneck", "count"), [(True, 948_795), (False, 1_128_865)])
def test_salientsleepnet_has_the_papers_size_with_and_without_bottlenecks(bottleneck, count):
    """Keras counts the running statistics too."""
    state = create("salientsleepnet", bottleneck=bottleneck).network.state_dict()
    assert sum(each.numel() for each in state.values() if each.is_floating_point()) == count


def test_salientsleepnet_trains_by_table_a3():
    recipe = make_plan("salientsleepnet-sleepedf20", None, None, {}, {}, None).recipe
    assert recipe.class_weights == (1, 1.8, 1, 1.2, 1.25)
    assert (recipe.passes, recipe.validate_passes, recipe.patience) == (60, 1, 5)


def test_hybridatts_equation_4_by_hand():
    attention = HybridAttention(1, fusion=True)
    fill(attention.energy, 1)
    fill(attention.rates[0], 0)
    fill(attention.rates[1], math.log(3) / 4)
    # The items 0 and 4 have r = 1/2 and 3/4. With a query of 2, (1 − r)·query + r·item is 1 and 3.5.
    weights = attention(torch.tensor([[[2.0]]]), torch.tensor([[[0.0], [4.0]]]))[0, 0]
    assert (weights[1] / weights[0]).log().item() == pytest.approx(2.5, abs=1e-5)


def test_concatenation_attention_by_hand():
    attention = ConcatenationAttention(1)
    for layer, weight in ((attention.of_query, 1), (attention.of_item, 2), (attention.energy, 1 / 128)):
        fill(layer, weight)
    weights = attention(torch.tensor([[[-1.0]]]), torch.tensor([[[0.0], [1.0]]]))[0, 0]
    assert (weights[1] / weights[0]).log().item() == pytest.approx(math.tanh(1) - math.tanh(-1), abs=1e-5)


@pytest.mark.parametrize(
    ("variant", "uses_context", "attends_to"),
    [
        ("dnn", False, set()),
        ("cnn", False, set()),
        ("rnn", True, set()),
        ("crnn", True, set()),
        ("rnnatt", True, {"epochs"}),
        ("crnnatt", True, {"epochs"}),
        ("channelatt", True, {"channels"}),
        ("hybridatt", True, {"channels", "epochs"}),
    ],
)
def test_hybridatts_baselines_have_the_parts_that_the_paper_gives_them(variant, uses_context, attends_to):
    network = create("hybridatt", variant=variant, channels="eeg,other:Flow", rates=[32, 8], window=2).network.eval()
    network._revealed = {}
    spectrograms = torch.randn(1, 2, 2, 65, 30, requires_grad=True)
    network(spectrograms)[0, 0, 0, 0].backward()
    by_epoch_and_channel = spectrograms.grad[0].abs().sum((2, 3)) > 0
    assert by_epoch_and_channel.tolist() == [[True, True], [uses_context, uses_context]]
    assert set(network._revealed) == attends_to
    assert all(each.grad is not None for each in network.parameters())
