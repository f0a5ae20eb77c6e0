"""Exporting a model's three steps as ONNX graphs that are shown to compute the same as torch."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import onnx
import torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.simulation import probe
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.networks import exporters
from sleepzoo.networks.exporters import ExportError, Job
from sleepzoo.networks.tracing import Step
from sleepzoo.runtime.conversion import reference_signal
from sleepzoo.runtime.model import REFERENCE_TOLERANCE
from sleepzoo.runtime.pipeline import MEAN_INPUT, Graph, Pipeline, mean_measures, padded
from sleepzoo.runtime.sessions import Session
from sleepzoo.zoo.config import Config

# The lengths of the simulated signal and of a user's recording on which ONNX is compared with torch.
VARIED_EPOCHS, MAX_RECORDING_EPOCHS = 50, 1440
# A size of 1 would let an exporter drop an axis, so the example has more of whatever can vary.
EXAMPLE_SIZE = 2
# Two correct computations may differ by this many times the effect of rounding the input once more.
ROUNDING_MARGIN = 10


def export_steps(
    config: Config,
    steps: Sequence[Step | onnx.ModelProto],
    recording: np.ndarray | None = None,
    open_weights: Mapping[str, np.ndarray] | None = None,
) -> list[bytes]:
    """Export the front, the encoder and the context, or raise an error that says what to change.

    A step that is already a graph stays as it is. `recording` is real signal [channels, samples] to compare on.
    The `open_weights` are not stored in the graphs, but become their inputs.
    """
    name, weights = "The module" if config.is_imported else config.architecture, dict(open_weights or {})
    in_torch = _pipeline(config, steps, {})
    trials = [_Trial(in_torch, signal) for signal in _signals(config, recording)]
    examples = _examples(in_torch)
    jobs = [_job(step, examples, config, frozenset(weights)) if isinstance(step, Step) else step for step in steps]

    def difference(graphs: Sequence[onnx.ModelProto]) -> str:
        try:
            pipeline = _pipeline(config, graphs, weights)
            return next(filter(None, (trial.difference(pipeline) for trial in trials)), "")
        except (SleepzooError, ValueError, IndexError) as error:
            return f"its export does not run on other sizes of input ({str(error)[:300]})."

    def exported(job: Job | onnx.ModelProto) -> onnx.ModelProto:
        return exporters.with_torch_export(job) if isinstance(job, Job) else job

    try:
        traced = [exporters.with_tracer(job) if isinstance(job, Job) else None for job in jobs]
        graphs = [graph or exported(job) for graph, job in zip(traced, jobs, strict=True)]
        problem = difference(graphs)
        # The tracer is sometimes wrong with no warning. Its graphs are replaced one by one, the likeliest first.
        for place in (1, 2, 0):
            if problem and traced[place]:
                graphs[place] = exported(jobs[place])
                problem = difference(graphs)
    except ExportError as error:
        raise SleepzooError(f"{name} does not export to ONNX: {error}") from error
    if problem:
        advice = "An export records one run, so the network may not be random, keep state, or branch on the batch size."
        raise SleepzooError(f"{name} does not export to ONNX: {problem} {advice}")
    return [graph.SerializeToString() for graph in graphs]


def _pipeline(config: Config, steps: Sequence[Step | onnx.ModelProto], weights: Mapping[str, np.ndarray]) -> Pipeline:
    front, encoder, context = (step.run if isinstance(step, Step) else _runner(step, weights) for step in steps)
    return Pipeline(config, front, encoder, context)


def _runner(graph: onnx.ModelProto, weights: Mapping[str, np.ndarray]) -> Graph:
    session = Session(graph.SerializeToString(), "The ONNX graph", threads=1)
    return lambda arrays: session({**weights, **arrays})


def _examples(pipeline: Pipeline) -> dict[str, np.ndarray]:
    """Make an input for each step."""
    config, inputs = pipeline.config, pipeline.config.inputs
    signal = probe(EXAMPLE_SIZE if inputs.any_channels else len(inputs.channels), EXAMPLE_SIZE, inputs.rate)
    arrays = {"waveform": padded(signal, -config.margin, signal.shape[1] + config.margin, signal.shape[1])}
    arrays |= pipeline.front(arrays)
    arrays[MEAN_INPUT] = mean_measures([arrays])
    epochs = max(config.window, EXAMPLE_SIZE) if config.whole_recording else config.window
    return arrays | {"windows": np.repeat(pipeline.encoder(arrays)["encoded"][:, None], epochs, 1)}


def _job(step: Step, examples: dict[str, np.ndarray], config: Config, open_weights: frozenset[str]) -> Job:
    axes = {name: {"waveform": {1: "samples"}, MEAN_INPUT: {}}.get(name, {0: "count"}) for name in step.inputs}
    if "windows" in axes and config.whole_recording:
        axes["windows"][1] = "epochs"
    for name in step.inputs if config.inputs.any_channels else ():
        # An encoding that keeps the channels has them as its first axis.
        axes[name][{"waveform": 0, "windows": 2}.get(name, 1)] = f"{name}_channels"
    inputs = {name: torch.tensor(examples[name]) for name in step.inputs}
    return Job(step, inputs, list(step.run(examples)), axes, open_weights)


def _signals(config: Config, recording: np.ndarray | None) -> list[np.ndarray]:
    """Make the signals to compare on. Their sizes differ from each other and from the exporter's example."""
    inputs, reference = config.inputs, reference_signal(config)
    channels = EXAMPLE_SIZE + 1 if inputs.any_channels else len(inputs.channels)
    size = EPOCH_SECONDS * inputs.rate
    signals = [
        reference,
        reference[:, :size],
        varied_signal(channels, max(VARIED_EPOCHS, config.window + 2), inputs.rate),
    ]
    if inputs.optional_channels and channels > 1:
        signals += [reference * (np.arange(channels) != absent)[:, None] for absent in range(channels)]
    if recording is not None:
        count = min(recording.shape[1] // size, MAX_RECORDING_EPOCHS)
        epochs = np.asarray(recording[:, : count * size], np.float32).reshape(len(recording), count, size)
        # Staging skips gaps and flat epochs.
        if (usable := (np.ptp(epochs, axis=2) > 0).all(0)).any():
            signals.append(epochs[:, usable].reshape(len(recording), -1))
    return signals


def varied_signal(channels: int, epochs: int, rate: int) -> np.ndarray:
    """Simulate every stage, with what real nights also have: quiet and loud epochs, movements, drift and clipping."""
    random = np.random.default_rng(0)
    signal = probe(channels, epochs, rate, seed=1).reshape(channels, epochs, -1)
    signal *= random.lognormal(0, 0.3, (channels, epochs, 1))
    signal[:, 1::10] /= 10
    signal[:, 3::10] *= 10
    signal[:, 5::10, 10 * rate : 12 * rate] += random.normal(0, 1500, 2 * rate)
    signal[:, 7::10] += np.linspace(-300, 600, signal.shape[2])
    signal[:, 9::10] = signal[:, 9::10].clip(-25, 25)
    return signal.reshape(channels, -1)


def _predict(pipeline: Pipeline, signal: np.ndarray) -> np.ndarray:
    # Windows that overlap would take longer, and their mean would hide a difference.
    return pipeline.predict(signal, stride=pipeline.config.window)


class _Trial:
    """A signal, and the probabilities that torch gives for it."""

    def __init__(self, in_torch: Pipeline, signal: np.ndarray) -> None:
        self._in_torch, self._signal = in_torch, signal
        self._expected = _predict(in_torch, signal)

    def difference(self, exported: Pipeline) -> str:
        """Say how the exported graphs differ from torch, or give an empty text if they agree."""
        gaps = np.abs(_predict(exported, self._signal) - self._expected).max(1)
        gaps = np.nan_to_num(gaps[np.isfinite(self._expected).all(1)], nan=1)
        if gaps.max(initial=0) <= REFERENCE_TOLERANCE or gaps.max() <= self._rounding_effect:
            return ""
        differing = np.sum(gaps > REFERENCE_TOLERANCE)
        return f"its probabilities differ from torch's in {differing} of {len(gaps)} epochs, by up to {gaps.max():.2g}."

    @cached_property
    def _rounding_effect(self) -> float:
        """How far rounding alone moves torch's result. That can be far, as in the logarithm of an empty band."""
        random = np.random.default_rng(0)
        noise = np.spacing(np.abs(self._signal)) * random.integers(-1, 2, self._signal.shape, np.int8)
        again = _predict(self._in_torch, self._signal)
        if not np.allclose(again, self._expected, atol=1e-6, equal_nan=True):
            # The network is random or keeps state, which is no excuse.
            return 0
        return ROUNDING_MARGIN * float(np.nanmax(np.abs(_predict(self._in_torch, self._signal + noise) - again)))
