"""The resampler that `stage` uses, as a convolution inside a graph."""

import math

import numpy as np

from sleepzoo.exporting.graphs import Builder
from sleepzoo.signals.resampling import resample

# How far the resampler's response reaches, in samples at the lower of the two rates.
REACH = 128


def reach_seconds(source: int, target: int) -> float:
    return 0 if source == target else REACH / min(source, target)


def resampled(build: Builder, signal: str, source: int, target: int) -> str:
    """Give [channels, whole seconds] at another rate. The signal is taken to hold its end values beyond its ends."""
    if source == target:
        return signal
    kernel, step, padding = _polyphase_kernel(source, target)
    # The filter's gain is not exactly 1, so a large offset is kept out of it.
    offset = build.slice(signal, 0, 1, axis=1)
    padded = build.op("Pad", build.sub(signal, offset), [0, padding, 0, padding], mode="edge")
    by_phase = build.op("Conv", build.op("Unsqueeze", padded, [1]), kernel, strides=[step])
    interleaved = build.reshape(build.op("Transpose", by_phase, perm=[0, 2, 1]), [0, -1])
    return build.add(interleaved, offset)


def resampler_alone(source: int, target: int) -> bytes:
    """Make a graph from `signal` to `resampled`."""
    build = Builder()
    build.op("Identity", resampled(build, "signal", source, target), output="resampled")
    return build.model({"signal": [None, None]}, {"resampled": [None, None]}).SerializeToString()


def _polyphase_kernel(source: int, target: int) -> tuple[np.ndarray, int, int]:
    """Give a kernel [phases, 1, taps], its stride, and the padding that it needs on each side.

    Every `step` samples in give `phases` samples out. The taps are measured, by resampling an impulse at each
    place within a step.
    """
    common = math.gcd(source, target)
    step, phases = source // common, target // common
    side = math.ceil(REACH * max(source / target, 1) / step)
    blocks = 2 * side + 1
    kernel = np.zeros((phases, 1, blocks * step), np.float32)
    for offset in range(step):
        impulse = np.zeros((1, 3 * blocks * step), np.float32)
        impulse[0, (blocks + side) * step + offset] = 1
        response = resample(impulse, source, target)[0].reshape(3 * blocks, phases)[blocks : 2 * blocks]
        kernel[:, 0, offset::step] = response[::-1].T
    return kernel, step, side * step
