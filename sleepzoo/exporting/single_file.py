"""The whole-night file: a bundle's three graphs joined into one, with what `Pipeline` does in NumPy written as ONNX."""

from collections.abc import Sequence

import numpy as np
import onnx
from onnx import TensorProto

from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.exporting import faults
from sleepzoo.exporting.graphs import Builder
from sleepzoo.exporting.metadata import add_metadata, with_inputs
from sleepzoo.exporting.resampler import resampled
from sleepzoo.runtime.pipeline import BATCH_VALUES, BLOCK_EPOCHS, MEAN_INPUT
from sleepzoo.signals.quality import FLAT_SHARE
from sleepzoo.zoo.config import Config


def join_graphs(
    config: Config, graphs: Sequence[onnx.ModelProto], encoding_size: int, input_rate: int
) -> onnx.ModelProto:
    front, encoder, context = graphs
    build = Builder()
    given_epochs = build.div(build.size("signal", 1), EPOCH_SECONDS * input_rate)
    waveform, usable = _filled_waveform(build, config, _whole_epochs(build, given_epochs, input_rate), input_rate)

    # Unusable epochs are left out and the gap is closed. If none is usable all are staged, since a graph cannot
    # run on nothing, and the answers are dropped at the end.
    staged = build.op("Or", usable, build.op("Not", _any(build, usable)))
    staged_epochs = _places(build, staged)
    epochs = build.size(staged_epochs, 0)

    padded = build.op("Pad", waveform, [0, config.margin, 0, config.margin], mode="edge")
    features = build.inline(front, {"waveform": padded})
    measures = build.op("Cast", build.op("Gather", features.pop("measures"), staged_epochs), to=TensorProto.DOUBLE)
    total = build.op("ReduceSum", measures, [0])
    mean_measures = build.op(
        "Cast", build.div(total, build.op("Cast", epochs, to=TensorProto.DOUBLE)), to=TensorProto.FLOAT
    )

    def encode(body: Builder, rows: str) -> str:
        chosen = body.op("Gather", staged_epochs, rows)
        views = {name: body.op("Gather", value, chosen) for name, value in features.items()}
        return body.inline(encoder, views | {MEAN_INPUT: mean_measures})["encoded"]

    encoded = build.in_batches(epochs, BLOCK_EPOCHS, encode)
    if config.whole_recording:
        logits = build.inline(context, {"windows": build.op("Unsqueeze", encoded, [0])})["logits"]
        probabilities = build.op("Softmax", build.reshape(logits, [-1, len(STAGES)]), axis=1)
    else:
        probabilities = _over_windows(build, config, context, encoded, encoding_size)

    row_of_epoch = build.op("Max", build.sub(build.op("CumSum", _integers(build, staged), 0), 1), 0)
    rows = build.op("Gather", probabilities, row_of_epoch)
    rows = build.op("Where", build.op("Unsqueeze", usable, [1]), rows, float("nan"))
    build.op("Slice", rows, [0], build.vector(given_epochs), output="probabilities")

    channels = "channels" if config.inputs.any_channels else len(config.inputs.channels)
    model = build.model({"signal": [channels, "samples"]}, {"probabilities": ["epochs", len(STAGES)]})
    return add_metadata(model, with_inputs(config, rate=input_rate))


def _whole_epochs(build: Builder, epochs: str, rate: int) -> str:
    """Drop an incomplete last epoch. An input with no whole epoch becomes one flat epoch."""
    size = EPOCH_SECONDS * rate
    whole = build.op("Slice", "signal", [0], build.vector(build.mul(epochs, size)), [1])
    lacking = build.mul(build.op("Max", build.sub(1, epochs), 0), size)
    return build.op("Pad", whole, build.vector(0, 0, 0, lacking))


def _filled_waveform(build: Builder, config: Config, signal: str, rate: int) -> tuple[str, str]:
    """Give the signal at the model's rate with its flat seconds filled as in `stage`, and the usable epochs."""
    known = faults.finite(build, signal)
    by_epoch = build.reshape(build.op("Cast", known, to=TensorProto.FLOAT), [0, -1, EPOCH_SECONDS * rate])
    finite_epochs = build.op("Greater", build.op("ReduceMin", by_epoch, axes=[0, 2], keepdims=0), 0.0)
    has_holes = _any(build, build.op("Not", finite_epochs))
    signal = build.only_if(has_holes, lambda branch: _bridged(branch, signal, known), otherwise=signal)

    lost = build.reshape(_flat_seconds(build, config, signal, rate), [0, -1, EPOCH_SECONDS])
    fillable = build.op("LessOrEqual", build.op("ReduceSum", lost, [2]), faults.MAX_LOST_SECONDS)
    fillable = _integers(build, fillable)
    good_epochs = build.op("Greater", build.op("ReduceMin", fillable, axes=[0, 2], keepdims=0), 0)

    waveform = resampled(build, signal, rate, config.inputs.rate)
    waveform = _filled(build, waveform, build.mul(lost, fillable), config.inputs.rate)
    return waveform, build.op("And", finite_epochs, good_epochs)


def _bridged(build: Builder, signal: str, known: str) -> str:
    """Draw a line across each run of unknown samples, so that the filters carry no jump into the epochs beside it."""
    samples, known = build.reshape(signal, [-1]), build.reshape(known, [-1])
    holes, good = _places(build, build.op("Not", known)), _places(build, known)
    # A hole's place, minus the holes before it, is the number of good samples before it.
    good_before = build.sub(holes, build.op("Range", 0, build.size(holes, 0), 1))
    # One more at each end, outside every channel, gives each hole two neighbours.
    places = build.concat([[-1], good, build.op("Shape", samples)], 0)
    values = build.op("Pad", build.op("Gather", samples, good), [1, 1])

    length = build.size(signal, 1)
    channel_start = build.mul(build.div(holes, length), length)
    weights, shares = [], []
    for neighbour in (good_before, build.add(good_before, 1)):
        place = build.op("Gather", places, neighbour)
        within = build.sub(place, channel_start)
        same_channel = build.op("And", build.op("GreaterOrEqual", within, 0), build.op("Less", within, length))
        distance = build.op("Cast", build.op("Abs", build.sub(place, holes)), to=TensorProto.FLOAT)
        weights.append(build.op("Where", same_channel, build.div(1.0, distance), 0.0))
        shares.append(build.mul(weights[-1], build.op("Gather", values, neighbour)))
    # A channel with no good sample at all becomes zeros.
    line = build.div(build.add(*shares), build.op("Max", build.add(*weights), 1e-30))
    bridged = build.op("ScatterElements", samples, holes, line)
    return build.op("Reshape", bridged, build.op("Shape", signal))


def _flat_seconds(build: Builder, config: Config, signal: str, rate: int) -> str:
    """Give [channels, seconds]: 1 where a second has few values, or almost none of its channel's usual range."""
    few_valued, spread, _ = faults.few_valued(build, build.reshape(signal, [0, -1, rate]))
    # The usual range is the upper quartile of the seconds that move at all.
    seconds = build.size(spread, 1)
    ordered, _ = build.smallest(spread, seconds)
    moving = build.op("ReduceSum", _integers(build, build.op("Greater", spread, 0.0)), [1])
    quartile = build.add(build.sub(seconds, moving), build.div(build.mul(moving, 3), 4))
    usual = build.op("GatherElements", ordered, build.op("Min", quartile, build.sub(seconds, 1)), axis=1)
    faint = build.op("LessOrEqual", spread, build.mul(usual, FLAT_SHARE))

    flat = build.op("Max", few_valued, build.op("Cast", faint, to=TensorProto.FLOAT))
    if not config.inputs.any_channels:
        # Posture or saturation can be constant.
        is_checked = [[not spec.startswith("other")] for spec in config.inputs.channels]
        flat = build.mul(flat, np.array(is_checked, np.float32))
    if config.inputs.optional_channels:
        # A channel that is zero throughout is absent and not flat, unless they all are.
        present = build.op("Greater", build.op("ReduceMax", build.op("Abs", signal), axes=[1]), 0.0)
        flat = build.op("Where", build.op("Or", present, build.op("Not", _any(build, present))), flat, 0.0)
    return _integers(build, flat)


def _filled(build: Builder, waveform: str, lost: str, rate: int) -> str:
    """Replace each epoch's nth lost second by its nth good one. `lost` is [channels, epochs, 30]."""
    second = np.arange(EPOCH_SECONDS)
    _, good_first = build.smallest(build.add(build.mul(lost, EPOCH_SECONDS), second), EPOCH_SECONDS)
    lost_before = build.op("Min", build.op("CumSum", lost, 2, exclusive=1), EPOCH_SECONDS - 1)
    donor = build.op("GatherElements", good_first, lost_before, axis=2)
    shift = build.reshape(build.mul(build.sub(donor, second), lost), [-1])
    source = build.add(build.op("Range", 0, build.size(shift, 0), 1), shift)
    seconds = build.op("Gather", build.reshape(waveform, [-1, rate]), source)
    return build.op("Reshape", seconds, build.op("Shape", waveform))


def _over_windows(build: Builder, config: Config, context: onnx.ModelProto, encoded: str, encoding_size: int) -> str:
    epochs = build.size(encoded, 0)
    index = _window_index(build, config, epochs)

    def combine(body: Builder, rows: str) -> str:
        windows = body.op("Gather", encoded, body.op("Gather", index, rows))
        return body.inline(context, {"windows": windows})["logits"]

    windows_at_once = max(BATCH_VALUES // (encoding_size * config.window), 1)
    logits = build.in_batches(build.size(index, 0), windows_at_once, combine)
    return _pooled(build, config, logits, index, epochs)


def _window_index(build: Builder, config: Config, epochs: str) -> str:
    """Compute what `pipeline.window_index` gives."""
    several_channels = build.op("Greater", build.size("signal", 0), 1)
    stride = build.op("Where", several_channels, config.stride_for(2), config.stride_for(1))
    last = build.op("Max", build.sub(epochs, config.window), 0)
    starts = build.op("Min", build.op("Range", 0, build.add(last, stride), stride), last)
    # A recording shorter than the window runs forward, then backward, and so on.
    period = build.mul(epochs, 2)
    index = build.op("Mod", build.add(build.op("Unsqueeze", starts, [1]), list(range(config.window))), period)
    return build.op("Min", index, build.sub(build.sub(period, 1), index))


def _pooled(build: Builder, config: Config, logits: str, index: str, epochs: str) -> str:
    """Give each epoch's mean over the windows that hold it."""
    stages = len(STAGES)
    scores = build.op("LogSoftmax" if config.pooling == "log" else "Softmax", logits, axis=2)
    # A further column of ones counts the windows.
    counted = build.op("Pad", scores, [0, 0, 0, 0, 0, 1], 1.0)
    # Each pair of an epoch and a place in the window occurs at most once, so no two writes collide.
    places = build.op("Expand", build.op("Unsqueeze", index, [2]), build.op("Shape", counted))
    empty = build.op("ConstantOfShape", build.vector(epochs, config.window, stages + 1))
    sums = build.op("ReduceSum", build.op("ScatterElements", empty, places, counted, axis=0), [1], keepdims=0)
    mean = build.div(build.slice(sums, 0, stages, axis=1), build.slice(sums, stages, stages + 1, axis=1))
    return build.op("Softmax", mean, axis=1) if config.pooling == "log" else mean


def _integers(build: Builder, tensor: str) -> str:
    return build.op("Cast", tensor, to=TensorProto.INT64)


def _any(build: Builder, booleans: str) -> str:
    return build.op("Greater", build.op("ReduceSum", _integers(build, booleans), keepdims=0), 0)


def _places(build: Builder, booleans: str) -> str:
    """Find where a vector is true."""
    return build.op("Squeeze", build.op("NonZero", booleans), [0])
