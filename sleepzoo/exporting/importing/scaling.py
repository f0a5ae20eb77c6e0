"""The front and the encoder of an imported model. They cut the signal into epochs, and scale it.

A bundle knows its recording only as the mean of measures of each epoch. For quartiles, those measures are histograms.
"""

import numpy as np
import onnx
from onnx import TensorProto, numpy_helper

from sleepzoo.domain.simulation import probe
from sleepzoo.exporting.graphs import Builder
from sleepzoo.exporting.importing.signature import MICROVOLTS, Signature
from sleepzoo.runtime.pipeline import MEAN_INPUT

# Where `iqr` clips, in interquartile ranges.
CLIP = 20.0
# Less spread than this, in microvolts, is a flat signal.
LEAST_SPREAD = 1e-6

# Four histograms, from coarse to fine, with bins of these widths in microvolts. The first covers ±0.5 V. The finer
# ones wrap around, so that they work at any offset. Each only places a quartile inside one bin of the one before.
WIDTHS, BINS = (512.0, 8.0, 1 / 8, 1 / 512), 2048
# The small addition keeps a quartile from falling exactly between two samples, where rounding would pick the side.
QUARTILES = np.array([[0.25], [0.5], [0.75]], np.float32) + np.float32(1e-5)


def scaled_exactly(signature: Signature, signal: np.ndarray) -> np.ndarray:
    """Scale [..., channels, samples] in microvolts. This is the definition that the graphs follow."""
    if signature.scaling == "none":
        return signal / np.float32(MICROVOLTS[signature.unit])
    if signature.scaling == "zscore":
        centred = signal - signal.mean(-1, keepdims=True)
        return centred / np.maximum(centred.std(-1, keepdims=True), LEAST_SPREAD)
    low, median, high = np.percentile(signal, [25, 50, 75], axis=-1, keepdims=True).astype(np.float32)
    return np.clip((signal - median) / np.maximum(high - low, LEAST_SPREAD), -CLIP, CLIP)


def example_windows(signature: Signature, count: int) -> np.ndarray:
    """Simulate scaled windows [count, epoch, channel, sample]."""
    channels = len(signature.channels)
    signal = scaled_exactly(signature, probe(channels, count * signature.window, signature.rate))
    return signal.reshape(channels, count, signature.window, -1).transpose(1, 2, 0, 3)


def front_and_encoder(signature: Signature) -> list[onnx.ModelProto]:
    channels, samples = len(signature.channels), signature.epoch_samples
    measure, scale, count = {
        "none": (_mean, _in_unit, 1),
        "zscore": (_moments, _zscore, 3),
        "iqr": (_histograms, _iqr, len(WIDTHS) * BINS),
    }[signature.scaling]
    shape: list[int | str] = ["count", channels, samples]

    front = Builder()
    epochs = front.op("Transpose", front.reshape("waveform", [channels, -1, samples]), perm=[1, 0, 2], output="view0")
    front.op("Identity", measure(front, epochs, signature), output="measures")
    encoder = Builder()
    encoder.op("Identity", scale(encoder, "view0", signature), output="encoded")
    return [
        front.model({"waveform": [channels, "samples"]}, {"view0": shape, "measures": ["count", channels, count]}),
        encoder.model({MEAN_INPUT: [1, channels, count], "view0": shape}, {"encoded": shape}),
    ]


def _mean(build: Builder, epochs: str, _: object = None) -> str:
    return build.op("ReduceMean", epochs, axes=[2])


def _in_unit(build: Builder, epochs: str, signature: Signature) -> str:
    return build.div(epochs, MICROVOLTS[signature.unit])


def _moments(build: Builder, epochs: str, _: Signature) -> str:
    """Measure each epoch's mean, the square of that mean, and the variance. An offset then costs little precision."""
    level = _mean(build, epochs)
    centred = build.sub(epochs, level)
    return build.concat([level, build.mul(level, level), _mean(build, build.mul(centred, centred))], 2)


def _zscore(build: Builder, epochs: str, _: Signature) -> str:
    level, square, within = (build.slice(MEAN_INPUT, place, place + 1, 2) for place in range(3))
    between = build.op("Relu", build.sub(square, build.mul(level, level)))
    spread = build.op("Sqrt", build.add(within, between))
    return build.div(build.sub(epochs, level), build.op("Max", spread, LEAST_SPREAD))


def _histograms(build: Builder, epochs: str, signature: Signature) -> str:
    """Measure the share of each epoch's samples that is in each bin."""
    reach = WIDTHS[0] * (BINS // 2 - 1)
    clipped = build.op("Clip", epochs, -reach, reach)
    one_sample = numpy_helper.from_array(np.ones(1, np.float32))
    ones = build.op("ConstantOfShape", build.op("Shape", epochs), value=one_sample)
    empty = build.op("ConstantOfShape", build.concat([build.op("Shape", epochs, end=2), [BINS]], 0))
    counts = []
    for width in WIDTHS:
        bins = build.op("Cast", build.op("Floor", build.mul(clipped, 1 / width)), to=TensorProto.INT32)
        counts.append(build.op("ScatterElements", empty, _wrapped(build, bins), ones, axis=2, reduction="add"))
    return build.div(build.concat(counts, 2), float(signature.epoch_samples))


def _iqr(build: Builder, epochs: str, signature: Signature) -> str:
    quartiles = _quartiles(build, len(signature.channels))
    low, median, high = (build.slice(quartiles, place, place + 1, 2) for place in range(3))
    scaled = build.div(build.sub(epochs, median), build.op("Max", build.sub(high, low), LEAST_SPREAD))
    return build.op("Clip", scaled, -CLIP, CLIP)


def _quartiles(build: Builder, channels: int) -> str:
    """Find [1, channels, 3] from the histograms: for each quartile a coarse bin, then a finer bin inside that one."""
    # The number of the bin that holds each quartile, counted from 0 µV, and the share of that bin that is below it.
    found: object = np.full((1, channels, 3, 1), -0.5, np.float32)
    share: object = QUARTILES
    for level, width in enumerate(WIDTHS):
        parts = round(WIDTHS[level - 1] / width) if level else BINS
        first = build.mul(found, float(parts))
        bins = build.op("Cast", build.add(first, np.arange(parts, dtype=np.float32)), to=TensorProto.INT32)
        places = build.add(build.reshape(_wrapped(build, bins), [1, channels, -1]), np.int32(level * BINS))
        masses = build.reshape(build.op("GatherElements", MEAN_INPUT, places, axis=2), [1, channels, 3, parts])
        wanted = build.mul(share, build.op("ReduceSum", masses, [3]))
        missing = build.sub(wanted, build.op("CumSum", masses, 3, exclusive=1))
        # 1 for the bins below the quartile, a fraction for its own, and 0 for those above.
        below = build.op("Clip", build.div(missing, build.op("Max", masses, 1e-12)), 0.0, 1.0)
        whole = build.op("Floor", below)
        found = build.add(first, build.op("ReduceSum", whole, [3]))
        share = build.op("ReduceSum", build.sub(below, whole), [3])
    return build.reshape(build.mul(build.add(found, share), WIDTHS[-1]), [1, channels, 3])


def _wrapped(build: Builder, bins: str) -> str:
    return build.op("Mod", bins, np.int32(BINS))
