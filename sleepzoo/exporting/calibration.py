"""Choosing how much of a model goes into eight bits, by trying it on recordings."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.simulation import simulate_eeg, simulate_stages
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.exporting.quantization import with_int8_convolutions, with_int8_weights
from sleepzoo.exporting.running import run_file
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.recordings import find_recordings
from sleepzoo.runtime.model import BundleModel, Model
from sleepzoo.runtime.pipeline import Graph, Pipeline
from sleepzoo.runtime.sessions import Arrays, Session
from sleepzoo.signals.loading import open_loader, usable_in_all
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.signals.resampling import resample

MAX_RECORDINGS = 8
TRIAL_EPOCHS = 400
KEPT_IN_TRIALS, KEPT_TARGET = 0.99, 0.98
# Small tensors save least and suffer most, so each further trial leaves more of them in float.
SMALLEST_WEIGHTS = (512, 4096, 2**15, 2**18)
# Computing in eight bits must take at most this share of the time to be worth its error.
WORTHWHILE_TIME = 0.85

Graphs = Sequence[onnx.ModelProto]


class _Trial(NamedTuple):
    """A file, the stages that it gave (-1 for no answer), and how long that took."""

    content: bytes
    stages: np.ndarray
    seconds: float

    def kept(self, original: "_Trial") -> float:
        return float(np.mean(self.stages == original.stages))


def calibration_signals(
    model: BundleModel,
    sources: PathLike | Sequence[PathLike],
    options: ReadingOptions,
    channels: int | None = None,
) -> list[np.ndarray]:
    """Read the usable epochs of a few of the recordings, at the model's rate. With `channels`, each has that many."""
    if not sources:
        warn("No recordings were given (--calibrate), so a simulated night is used. Real ones may lose more stages.")
        random = np.random.default_rng(0)
        stages, rows = simulate_stages(TRIAL_EPOCHS, random), channels or len(model.config.inputs.channels)
        return [np.stack([simulate_eeg(stages, model.rate, random) for _ in range(rows)])]
    paths = []
    for source in sources if isinstance(sources, Sequence) and not isinstance(sources, str) else [sources]:
        paths += find_recordings(Path(source)) if Path(source).is_dir() else [Path(source)]
    signals = []
    for path in paths[:: len(paths) // (MAX_RECORDINGS + 1) + 1][:MAX_RECORDINGS]:
        leads = open_loader(path, options).signals(model.channels, model.rate)[0]
        if channels not in (None, len(leads)):
            raise SleepzooError(
                f"The step graph takes {channels} channels, and {path} gives {len(leads)}. "
                "Name them with --eeg and --eog, or change --channels."
            )
        usable = usable_in_all(leads).repeat(EPOCH_SECONDS * model.rate)
        if usable.any():
            signals.append(np.stack([lead.waveform[usable] for lead in leads]))
    if not signals:
        raise SleepzooError("The calibration data holds no usable recording.")
    return signals


def quantize_whole_night(
    model: BundleModel, graphs: Graphs, join: Callable[[Graphs], bytes], signals: list[np.ndarray], rate: int
) -> tuple[bytes, dict[str, Any]]:
    """Find the smallest form that keeps the stages on excerpts, and measure it on the whole recordings."""
    front, *network = graphs
    excerpts = _excerpts(model, signals)

    def with_weights(parts: Graphs, smallest: int) -> bytes:
        return join([front, *(with_int8_weights(part, smallest) for part in parts)])

    original = _try(model, join(graphs), excerpts, rate)
    chosen, smallest = _smallest_form(model, lambda size: with_weights(network, size), original, excerpts, rate)
    form = "weights"

    examples = [network_feeds(model.pipeline, excerpt) for excerpt in excerpts]
    computed = [
        with_int8_convolutions(part, [feed for each in examples for feed in each[number]])
        for number, part in enumerate(network)
    ]
    if computed != network:
        candidate = _try(model, with_weights(computed, smallest), excerpts, rate)
        if candidate.kept(original) >= KEPT_IN_TRIALS and candidate.seconds < WORTHWHILE_TIME * chosen.seconds:
            chosen, form = candidate, "weights and convolutions"
    before, after = (_try(model, each.content, signals, rate) for each in (original, chosen))
    return chosen.content, _facts(before, after, form)


def quantize_step_graph(
    model: Model, content: bytes, with_weights: Callable[[int], bytes], signals: list[np.ndarray], rate: int
) -> tuple[bytes, dict[str, Any]]:
    """Measure on the excerpts alone: a step encodes a whole window, so whole recordings would take too long."""
    excerpts = _excerpts(model, signals)
    original = _try(model, content, excerpts, rate)
    chosen, _ = _smallest_form(model, with_weights, original, excerpts, rate)
    return chosen.content, _facts(original, chosen, "weights")


def network_feeds(pipeline: Pipeline, signal: np.ndarray) -> tuple[list[Arrays], list[Arrays]]:
    """Record the inputs of the encoder and of the context when this signal is staged."""
    encoder_feeds: list[Arrays] = []
    context_feeds: list[Arrays] = []

    def tapped(graph: Graph, seen: list[Arrays]) -> Graph:
        def run(inputs: Arrays) -> dict[str, np.ndarray]:
            seen.append(inputs)
            return graph(inputs)

        return run

    encoder, context = tapped(pipeline.encoder, encoder_feeds), tapped(pipeline.context, context_feeds)
    replace(pipeline, encoder=encoder, context=context).predict(signal, stride=pipeline.config.window)
    return encoder_feeds, context_feeds


def _excerpts(model: Model, signals: list[np.ndarray]) -> list[np.ndarray]:
    """Take whole epochs from the middle of each signal."""
    size, epochs = EPOCH_SECONDS * model.rate, max(TRIAL_EPOCHS // len(signals), model.config.window)
    starts = [max(signal.shape[1] // size - epochs, 0) // 2 * size for signal in signals]
    return [signal[:, start : start + epochs * size] for signal, start in zip(signals, starts, strict=True)]


def _smallest_form(
    model: Model, with_weights: Callable[[int], bytes], original: _Trial, excerpts: list[np.ndarray], rate: int
) -> tuple[_Trial, int]:
    for smallest in SMALLEST_WEIGHTS:
        trial = _try(model, with_weights(smallest), excerpts, rate)
        if trial.kept(original) >= KEPT_IN_TRIALS:
            break
    return trial, smallest


def _try(model: Model, content: bytes, signals: list[np.ndarray], rate: int) -> _Trial:
    session, inputs = Session(content, model.name), [resample(each, model.rate, rate) for each in signals]
    # The first run of a session is slower than the rest.
    run_file(session, inputs[0][:, : EPOCH_SECONDS * rate])
    began = time.perf_counter()
    probabilities = np.concatenate([run_file(session, signal) for signal in inputs])
    seconds = time.perf_counter() - began
    return _Trial(content, np.where(np.isnan(probabilities[:, 0]), -1, probabilities.argmax(1)), seconds)


def _facts(original: _Trial, quantized: _Trial, form: str) -> dict[str, Any]:
    kept = quantized.kept(original)
    if len(quantized.content) >= len(original.content):
        warn("The file is no smaller in eight bits: its weights are too few, or the stages changed too much.")
    if kept < KEPT_TARGET:
        warn(f"Only {kept:.1%} of the epochs keep their stage in eight bits. Consider the float file.")
    return {
        "float_bytes": len(original.content),
        "seconds": quantized.seconds,
        "float_seconds": original.seconds,
        "quantized": form,
        "kept": kept,
        "epochs": len(original.stages),
    }
