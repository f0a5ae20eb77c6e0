"""The step graph: what `Stream` does with one epoch, as a graph from samples and a state to a stage and a state.

Every decision is arithmetic on flags, so the graph has no branch and every step costs the same.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import onnx
from onnx import TensorProto

from sleepzoo.domain.simulation import probe
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.exporting import flags
from sleepzoo.exporting.fixed_shapes import with_fixed_shapes
from sleepzoo.exporting.graphs import Builder
from sleepzoo.exporting.metadata import add_metadata, with_inputs
from sleepzoo.exporting.portable import with_portable_operators, with_short_names
from sleepzoo.exporting.resampler import reach_seconds, resampled
from sleepzoo.exporting.step_checks import checked
from sleepzoo.exporting.step_state import State
from sleepzoo.runtime.pipeline import MEAN_INPUT
from sleepzoo.runtime.stream_steps import window_ages
from sleepzoo.zoo.bundle import LOOKAHEAD_KEY, STATE_SIZE_KEY
from sleepzoo.zoo.config import Config

# The names of the encoder's and the context's nodes start with this. Only their weights may lose digits.
NETWORK = "network_"

Shapes = Mapping[str, tuple[int, ...]]


def build_step_graph(
    config: Config, graphs: Sequence[onnx.ModelProto], features: Shapes, input_rate: int, lookahead: int
) -> onnx.ModelProto:
    """Build the graph, for `finish`. `features` has the shape of each output of the front graph for one epoch."""
    front, encoder, context = graphs
    build = Builder()
    state = State(build)
    channels = len(config.inputs.channels)

    samples, lost, usable = checked(build, state, config.inputs.channels, input_rate)
    waveform = _front_input(build, state, config, samples, lost, usable, input_rate)
    new = build.inline(front, {"waveform": waveform})

    usable_so_far = state.read(1)
    count = build.add(usable_so_far, usable)
    state.write(usable_so_far, count)

    # The normalisation moves with every epoch, so the window keeps features, and is encoded again at each step.
    feeds = {MEAN_INPUT: _running_mean(build, state, new["measures"], features["measures"], count, usable)}
    order = _window_order(build, config.window, count)
    for name in (each.name for each in encoder.graph.input if each.name != MEAN_INPUT):
        history = _history(build, state, new[name], math.prod(features[name]), config.window, usable)
        feeds[name] = build.reshape(build.op("MatMul", order, history), [config.window, *features[name][1:]])
    encoded = build.inline(encoder, feeds, NETWORK)["encoded"]
    logits = build.inline(context, {"windows": build.op("Unsqueeze", encoded, [0])}, NETWORK)["logits"]

    valid, age = _delayed(build, state, usable, lookahead)
    ages = np.arange(config.window, dtype=np.float32)[None, ::-1]
    row = build.op("MatMul", flags.equal(build, ages, age), build.reshape(logits, [config.window, len(STAGES)]))
    probabilities = build.reshape(build.op("Softmax", row, axis=1), [len(STAGES)])
    # Not a product with the flag: a window that is still empty may give NaN.
    build.op("Where", build.op("Cast", valid, to=TensorProto.BOOL), probabilities, 0.0, output="probabilities")
    build.op("Identity", valid, output="valid")
    build.op("Identity", state.next(), output="next_state")

    model = build.model(
        {"samples": [channels, EPOCH_SECONDS * input_rate], "state": [state.size]},
        {"probabilities": [len(STAGES)], "valid": [1], "next_state": [state.size]},
    )
    example = {"samples": probe(channels, 1, input_rate), "state": np.zeros(state.size, np.float32)}
    return with_portable_operators(*with_fixed_shapes(model, example, config.about.name))


def finish(model: onnx.ModelProto, config: Config, input_rate: int, lookahead: int) -> bytes:
    state_size = model.graph.input[1].type.tensor_type.shape.dim[0].dim_value
    further = {LOOKAHEAD_KEY: str(lookahead), STATE_SIZE_KEY: str(state_size)}
    return add_metadata(with_short_names(model), with_inputs(config, rate=input_rate), **further).SerializeToString()


def _front_input(
    build: Builder, state: State, config: Config, samples: str, lost: str, usable: str, input_rate: int
) -> str:
    """Give the filled epoch at the model's rate, with its real past before it and its last value held after it."""
    channels, rate, margin = len(config.inputs.channels), config.inputs.rate, config.margin
    past_seconds = min(math.ceil(margin / rate + reach_seconds(input_rate, rate)), EPOCH_SECONDS)
    if past_seconds == 0:
        return _filled(build, samples, lost, usable, channels, rate)

    # The first epoch, and one after an unusable epoch, has no past. Its first value is held instead.
    has_past, past = state.read(1), state.read(channels, past_seconds * input_rate)
    tail = build.slice(samples, (EPOCH_SECONDS - past_seconds) * input_rate, EPOCH_SECONDS * input_rate, axis=1)
    state.write(has_past, usable)
    state.write(past, build.mul(tail, usable))
    past = flags.choose(build, has_past, past, build.slice(samples, 0, 1, axis=1))

    both = resampled(build, build.concat([past, samples], 1), input_rate, rate)
    start = past_seconds * rate
    epoch = build.slice(both, start, start + EPOCH_SECONDS * rate, axis=1)
    epoch = _filled(build, epoch, lost, usable, channels, rate)
    if margin == 0:
        return epoch
    kept = min(margin, start)
    before = build.slice(both, start - kept, start, axis=1)
    before = flags.choose(build, has_past, before, build.slice(epoch, 0, 1, axis=1))
    return build.op("Pad", build.concat([before, epoch], 1), [0, margin - kept, 0, margin], mode="edge")


def _filled(build: Builder, epoch: str, lost: str, usable: str, channels: int, rate: int) -> str:
    """Replace the nth lost second by the nth good one, as `quality.fill_lost_seconds` does."""
    as_column, as_row = [channels, EPOCH_SECONDS, 1], [channels, 1, EPOCH_SECONDS]
    good = flags.negated(build, lost)
    running_count = np.triu(np.ones((EPOCH_SECONDS, EPOCH_SECONDS), np.float32))
    # Lost seconds count 1, 2, 3..., and so do good ones. A good second and its copy then have one number.
    good_number = build.mul(build.op("MatMul", good, running_count), good)
    lost_number = build.mul(build.op("MatMul", lost, running_count), lost)
    number = build.add(good_number, lost_number)
    copies = flags.equal(build, build.reshape(number, as_column), build.reshape(good_number, as_row))
    seconds = build.op("MatMul", copies, build.reshape(epoch, [channels, EPOCH_SECONDS, rate]))
    # The features of an unusable epoch are multiplied by zero, so they must be finite. Those of noise are.
    noise = np.random.default_rng(0).normal(0, 10, rate).astype(np.float32)
    return build.reshape(flags.choose(build, usable, seconds, noise), [channels, EPOCH_SECONDS * rate])


def _running_mean(build: Builder, state: State, value: str, shape: Sequence[int], count: str, usable: str) -> str:
    """Update the mean over the usable epochs so far.

    A total would grow, and a plain mean would lose the ever smaller corrections to rounding. So the rounding
    error is kept, and added at the next step (Kahan's summation).
    """
    mean, remainder = state.read(*shape), state.read(*shape)
    # The count may be zero, but only when this epoch is unusable.
    divisor = build.add(count, flags.negated(build, usable))
    correction = build.add(build.div(build.sub(build.sub(value, mean), remainder), divisor), remainder)
    updated = build.add(mean, build.mul(correction, usable))
    state.write(mean, updated)
    state.write(remainder, flags.choose(build, usable, build.sub(correction, build.sub(updated, mean)), remainder))
    return updated


def _history(build: Builder, state: State, new: str, size: int, window: int, usable: str) -> str:
    """Give [window, size]: the features of the last usable epochs, newest first."""
    history, shifted = state.read(window, size), build.reshape(new, [1, size])
    if window > 1:
        shifted = build.concat([shifted, build.slice(history, 0, window - 1, axis=0)], 0)
    updated = flags.choose(build, usable, shifted, history)
    state.write(history, updated)
    return updated


def _window_order(build: Builder, window: int, count: str) -> str:
    """Give flags [window, window] whose product with a history puts it in order of time, mirrored if it is short."""
    lengths = np.arange(1, window + 1, dtype=np.float32)
    ages_by_length = np.array([window_ages(length, window) for length in range(1, window + 1)], np.float32)
    length = build.sub(float(window), build.op("Relu", build.sub(float(window), count)))
    ages = build.op("MatMul", flags.equal(build, lengths[None], length), ages_by_length)
    return flags.equal(build, build.reshape(ages, [window, 1]), np.arange(window, dtype=np.float32))


def _delayed(build: Builder, state: State, usable: str, lookahead: int) -> tuple[str, str | float]:
    """Tell whether the epoch of `lookahead` steps ago was usable, and how many usable ones have come since."""
    if lookahead == 0:
        return usable, 0.0
    waiting = state.read(lookahead)
    queue = build.concat([waiting, usable], 0)
    since = build.slice(queue, 1, lookahead + 1, axis=0)
    state.write(waiting, since)
    return build.slice(queue, 0, 1, axis=0), flags.count(build, build.reshape(since, [1, lookahead]), lookahead)
