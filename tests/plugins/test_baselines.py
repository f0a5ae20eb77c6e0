"""What makes each baseline the model that its authors built. test_architectures.py has their counts and checks."""

import math

import pytest
import torch
from torch import nn

from sleepzoo.nn import create
from sleepzoo.training.optimization import make_optimizer
from sleepzoo_deepsleepnet.lstm import Layer, Stack
from sleepzoo_deepsleepnet.sleepeegnet import START, MeanByStage
from sleepzoo_deepsleepnet.two_phases import FIRST_PHASE, SECOND_PHASE
from sleepzoo_sleeptransformer.model import Block
from sleepzoo_utime.blocks import side_by_side
from sleepzoo_utime.usleep import erase
from sleepzoo_utime.utime import Dice


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def reach(network, encoded, place):
    """The places in a window whose encodings bear on the logits at one place."""
    encoded = encoded.detach().requires_grad_()
    network.eval().combine(encoded)[0, place, 0].backward()
    return encoded.grad[0].flatten(1).abs().sum(1).nonzero().flatten().tolist()


def normalised(name, waveform):
    front = create(name, channels="eeg").preprocessing
    features = front(waveform[None, None])
    return front.normalise(features, front.measure(features).mean(0, keepdim=True))[0][:, 0]


def sigmoid(value):
    return 1 / (1 + math.exp(-value))


def test_peepholes_by_hand():
    layer = Layer(1, 1, peepholes=True)
    nn.init.zeros_(layer.hidden_weight)
    layer.peepholes.data = torch.tensor([[1.0], [2.0], [3.0]])
    output, cell = layer.advance(torch.tensor([[0.0, 1.0, 0.0, 0.0]]), (torch.zeros(1, 1), torch.tensor([[0.5]])))
    # The forget gate also gets 1. It and the input gate see the old cell, and the output gate the new.
    expected = sigmoid(1 + 2 * 0.5) * 0.5 + sigmoid(0.5) * math.tanh(1)
    assert cell.item() == pytest.approx(expected, 1e-5)
    assert output.item() == pytest.approx(sigmoid(3 * expected) * math.tanh(expected), 1e-5)


def test_without_peepholes_the_lstm_is_torchs():
    ours, theirs, sequence = Layer(3, 2, peepholes=False), nn.LSTM(3, 2, batch_first=True), torch.randn(4, 6, 3)
    # From TensorFlow's order of the gates to torch's.
    order = [0, 1, 4, 5, 2, 3, 6, 7]
    theirs.weight_ih_l0.data, theirs.weight_hh_l0.data = ours.input_weight.T[order], ours.hidden_weight.T[order]
    theirs.bias_ih_l0.data, theirs.bias_hh_l0.data = ours.bias[order], torch.tensor([0.0, 0, 1, 1, 0, 0, 0, 0])
    torch.testing.assert_close(ours(sequence)[0], theirs(sequence)[0])


def test_a_backward_stack_sees_only_what_follows():
    sequence = torch.randn(1, 4, 3, requires_grad=True)
    Stack(3, 2, peepholes=True, backward=True)(sequence)[0][0, 1].sum().backward()
    assert (sequence.grad[0].abs().sum(1) > 0).tolist() == [False, True, True, True]


def test_deepsleepnet_sees_both_ways_and_has_a_shortcut():
    network = create("deepsleepnet", width=0.05, window=4).network
    encoded = torch.randn(1, 4, network.branches.size)
    assert reach(network, encoded, 1) == [0, 1, 2, 3]
    for stack in network.directions:
        nn.init.zeros_(stack.lower.input_weight)
    assert reach(network, encoded, 1) == [1]


def test_tinysleepnet_is_causal():
    network = create("tinysleepnet", width=0.1, window=4).network
    assert reach(network, torch.randn(1, 4, network.branch.size), 2) == [0, 1, 2]


def test_tinysleepnet_trains_on_windows_that_are_shifted_by_up_to_3_seconds():
    network, seen = create("tinysleepnet", width=0.05, window=2).network, []
    network.branch.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].reshape(-1, 6000)))
    ramps = torch.arange(6000.0).view(1, 2, 1, 3000).expand(50, -1, -1, -1)
    network.train()(ramps)
    network.eval()(ramps)
    shifts = 3000 - seen[0][:, 3000]
    assert -300 <= shifts.min() < -200 < 200 < shifts.max() <= 300
    assert (seen[0][:, 300:-300].diff() == 1).all()
    assert (seen[1] == torch.arange(6000)).all()


def test_only_tinysleepnets_kernels_decay():
    network = create("tinysleepnet", width=0.1).network
    spared = tuple(f"{name}." for name in network.undecayed)
    assert [each.dim() for name, each in network.named_parameters() if not f"{name}.".startswith(spared)] == [4] * 4


def test_sleepeegnets_decoder_is_fed_its_own_last_answer():
    network, tokens = create("sleepeegnet", width=0.2).network.eval(), []
    network.embedding.register_forward_pre_hook(lambda _, inputs: tokens.append(inputs[0]))
    answers = network.combine(torch.randn(8, 10, network.branches.size)).argmax(2)
    assert answers.unique().numel() > 1
    assert torch.stack(tokens, 1).tolist() == [[START, *row[:-1]] for row in answers.tolist()]


def test_sleepeegnets_loss_counts_a_rare_stage_in_full():
    # Three epochs of W at a probability of 1/2, one of N1 at 1/8, and one that is masked.
    logits = torch.tensor([4.0, 1, 1, 1, 1]).log().expand(1, 1, 5, 5)
    targets = torch.cat([torch.eye(5)[[0, 0, 0, 1]], torch.zeros(1, 5)])[None]
    assert MeanByStage().loss(logits, targets).item() == pytest.approx(math.log(2) + math.log(8))


def test_sleepeegnet_standardises_each_epoch_alone():
    epochs = normalised("sleepeegnet", torch.cat([torch.randn(3000) + 7, 50 * torch.randn(3000)]))
    torch.testing.assert_close(epochs.mean(1), torch.zeros(2))
    torch.testing.assert_close(epochs.std(1, correction=0), torch.ones(2))


def test_iitnet_labels_an_epoch_from_itself_and_those_just_before():
    network = create("iitnet", window=5, context=3).network.double()
    encoded = network.eval().encode(torch.randn(5, 1, 3000, dtype=torch.float64))[None]
    assert encoded.shape == (1, 5, 47, 128)
    assert reach(network, encoded, 3) == [1, 2, 3]
    assert reach(network, encoded, 1) == [0, 1]
    # The authors' form: the last states of one pass over the three epochs' vectors.
    states = network.lstm(encoded[:, 2:].flatten(1, 2))[1][0]
    torch.testing.assert_close(network.combine(encoded)[:, 4], network.classify(torch.cat([states[2], states[3]], 1)))


def test_the_dice_loss_by_hand():
    # Two epochs of W at a probability of 0.6, and one that is masked.
    logits = torch.tensor([0.6, 0.1, 0.1, 0.1, 0.1]).log().expand(1, 1, 3, 5)
    targets = torch.cat([torch.eye(5)[[0, 0]], torch.zeros(1, 5)])[None]
    scores = [(2 * 1.2 + 1) / (1.2 + 2 + 1), *[1 / (0.2 + 1)] * 4]
    assert Dice().loss(logits, targets).item() == pytest.approx(1 - sum(scores) / 5, 1e-5)


def test_utime_has_its_authors_lengths():
    network, lengths = create("utime").network.eval(), []
    for layer in (*network.encoder, network.bottom, network.pointwise):
        layer.register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[0].shape[3]))
    assert network.combine(torch.zeros(1, 35, 1, 3000)).shape == (1, 35, 5)
    assert lengths == [105_000, 10_500, 1312, 218, 54, 103_680]


def test_a_skip_is_cut_about_its_centre():
    joined = side_by_side(torch.arange(7.0).view(1, 1, 1, 7), torch.zeros(1, 1, 1, 2))
    assert joined[0, :, 0].tolist() == [[2, 3], [0, 0]]


@pytest.mark.parametrize(("name", "rate", "peak"), [("utime", 100, 0), ("usleep", 128, 20)])
def test_the_u_nets_scale_by_the_interquartile_range_and_tame_outliers(name, rate, peak):
    waveform = 40 * torch.randn(10 * 30 * rate) + 15
    waveform[5] = 3000
    epochs = normalised(name, waveform)
    quartiles = epochs[1:].quantile(torch.tensor([0.25, 0.75]))
    assert quartiles.tolist() == pytest.approx([-0.5, 0.5], abs=0.03)
    assert epochs[0].abs().max() == peak


def test_usleep_erases_a_span_or_a_channel_in_a_tenth_of_its_windows():
    erased = erase(torch.ones(1000, 2, 1, 1000), 0.1)[:, :, 0] < 0.5
    whole_channels, in_both = erased.all(2), erased.all(1).float().mean(1)
    assert whole_channels.sum(1).max() == 1
    assert whole_channels.sum() == pytest.approx(100, abs=30)
    assert (in_both > 0).sum() == pytest.approx(100, abs=30)
    assert 0.2 < in_both.max() <= 0.33
    assert not (erase(torch.ones(20, 1, 1, 1000), 1) < 0.5).all(3).any()


def test_sleeptransformers_block_is_torchs_without_the_output_projection():
    ours = Block(16, dropout=0)
    theirs = nn.TransformerEncoderLayer(16, 8, 1024, dropout=0, layer_norm_eps=1e-8, batch_first=True)
    theirs.self_attn.in_proj_weight, theirs.self_attn.in_proj_bias = ours.project.weight, ours.project.bias
    nn.init.eye_(theirs.self_attn.out_proj.weight)
    theirs.linear1, theirs.linear2 = ours.feed_forward[0], ours.feed_forward[2]
    items = torch.randn(2, 5, 16)
    torch.testing.assert_close(ours(items)[0], theirs(items))


def test_sleeptransformer_scales_its_inputs_and_adds_their_places():
    network, seen = create("sleeptransformer", blocks=1, window=3).network.eval(), []
    network.epochs.blocks[0].register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    network.combine(torch.ones(1, 3, 128))
    assert seen[0][0, 2, :2].tolist() == pytest.approx([128**0.5 + math.sin(2), 128**0.5 + math.cos(2)])


def test_the_two_phase_deepsleepnet_has_its_authors_size_and_recipes():
    with torch.device("meta"):
        first, second = create("deepsleepnet2017"), create("deepsleepnet2017", window=25)
    assert sum(each.numel() for each in first.network.branches.parameters()) == 604_032
    assert sum(each.numel() for each in second.network.parameters()) == 22_645_637
    assert (FIRST_PHASE.learning_rate, FIRST_PHASE.batch_size, FIRST_PHASE.passes) == (1e-4, 100, 100)
    assert (FIRST_PHASE.balance, SECOND_PHASE.balance, SECOND_PHASE.passes) == (True, False, 200)
    assert (SECOND_PHASE.batch_size, SECOND_PHASE.window_stride, 25 * SECOND_PHASE.clip) == (10, 25, 10)
    groups = {group["params"][0]: group for group in make_optimizer(second, SECOND_PHASE).param_groups}
    for name, parameter in second.network.named_parameters():
        assert groups[parameter]["lr"] == pytest.approx(1e-6 if name.startswith("branches") else 1e-4)
    decayed = [(each.numel(), 25 * group["weight_decay"]) for each, group in groups.items() if group["weight_decay"]]
    assert decayed == [(64 * 50, pytest.approx(0.001))]


@pytest.mark.parametrize(("kind", "expected"), [("mean", [2.0, 3.0]), ("last", [4.0, 1.0])])
def test_xsleepnet_without_attention_pools_its_frames_in_a_fixed_way(kind, expected):
    pooling = create("xsleepnet2", width=0.05, frame_pooling=kind).network.image_epoch.attention
    assert (pooling(torch.arange(6.0).view(1, 3, 2))[0].tolist(), list(pooling.parameters())) == ([expected], [])
