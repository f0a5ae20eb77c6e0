"""A torch model as the runtime's three graphs: run eagerly, or traced into ONNX."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.simulation import probe
from sleepzoo.networks.assembly import Assembly
from sleepzoo.runtime.pipeline import EXPLAIN, Pipeline, padded
from sleepzoo.runtime.sessions import Arrays
from sleepzoo.zoo.config import About, Config, Inputs

OPSET = 17

Tensors = dict[str, Tensor]


class _Step(nn.Module):
    """One of the three graphs, with its inputs and outputs by name."""

    def __init__(self, assembly: Assembly, inputs: list[str], compute: Callable[..., Tensors]) -> None:
        super().__init__()
        self.model, self.inputs, self.compute = assembly.modules, inputs, compute
        self.assembly = assembly

    def named(self, *inputs: Tensor) -> Tensors:
        network, revealed = self.assembly.network, Tensors()
        network._revealed = revealed
        try:
            outputs = self.compute(*inputs)
        finally:
            network._revealed = None
        return outputs | {EXPLAIN + kind: value for kind, value in revealed.items()}

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.named(*inputs).values())

    def run(self, arrays: Arrays) -> dict[str, np.ndarray]:
        device = self.assembly.preprocessing.cohort.device
        with torch.no_grad():
            outputs = self.named(*(torch.tensor(arrays[name], device=device) for name in self.inputs))
        return {name: value.cpu().numpy() for name, value in outputs.items()}


def _steps(assembly: Assembly) -> tuple[_Step, _Step, _Step]:
    preprocessing, network = assembly.preprocessing, assembly.network
    views = [f"view{number}" for number in range(len(preprocessing.views))]

    def front(waveform: Tensor) -> Tensors:
        features = preprocessing(waveform[None])
        return dict(zip(views, features, strict=True)) | {"measures": preprocessing.measure(features)}

    def encoder(night: Tensor, *features: Tensor) -> Tensors:
        return {"encoded": network.encode(*preprocessing.normalise(features, night))}

    def context(windows: Tensor) -> Tensors:
        return {"logits": network.combine(windows)}

    return (
        _Step(assembly, ["waveform"], front),
        _Step(assembly, ["night", *views], encoder),
        _Step(assembly, ["windows"], context),
    )


def config_of(assembly: Assembly, about: About, needs_calibration: bool = False) -> Config:
    architecture, options = assembly.architecture, assembly.options
    return Config(
        architecture=architecture.name,
        options=options,
        parameters=sum(each.numel() for each in assembly.network.parameters()),
        inputs=Inputs(
            channels=options["channels"],
            any_channels=architecture.any_channels,
            rate=architecture.rate,
            needs_calibration=needs_calibration,
        ),
        window=options["window"],
        stride=options["stride"],
        pooling=architecture.pooling,
        margin=assembly.preprocessing.margin,
        about=about,
    )


def eager_pipeline(assembly: Assembly) -> Pipeline:
    assembly.modules.eval()
    front, encoder, context = (step.run for step in _steps(assembly))
    return Pipeline(config_of(assembly, About(name=assembly.architecture.name)), front, encoder, context)


def trace_graphs(assembly: Assembly) -> list[bytes]:
    assembly.modules.eval()
    architecture, margin = assembly.architecture, assembly.preprocessing.margin
    # Sizes of 1 would let the tracer drop an axis, so there are two of whatever can vary.
    signal = probe(2 if architecture.any_channels else len(assembly.options["channels"]), 2, architecture.rate)
    front, encoder, context = _steps(assembly)
    arrays = {"waveform": padded(signal, -margin, signal.shape[1] + margin, signal.shape[1])}
    arrays |= front.run(arrays)
    arrays["night"] = arrays["measures"].mean(0, keepdims=True)
    encoded = encoder.run(arrays)["encoded"]
    arrays["windows"] = np.repeat(encoded[:, None], assembly.options["window"], 1)
    return [_trace(step, arrays) for step in (front, encoder, context)]


def _trace(step: _Step, arrays: Arrays) -> bytes:
    outputs = list(step.run(arrays))
    axes = {name: {} if name == "night" else {0: "count"} for name in [*step.inputs, *outputs]}
    if "waveform" in axes:
        axes["waveform"] = {1: "samples"}
    if step.assembly.architecture.any_channels:
        for name in step.inputs:
            # Where an encoding keeps the channels, they are its first axis.
            axis = {"waveform": 0, "windows": 2}.get(name, 1)
            axes[name][axis] = f"{name}_channels"
    buffer = io.BytesIO()
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad(), _without_fused_attention():
            torch.onnx.export(
                step.eval(),
                tuple(torch.tensor(arrays[name]) for name in step.inputs),
                buffer,  # type: ignore[arg-type]
                input_names=step.inputs,
                output_names=outputs,
                dynamic_axes=axes,
                opset_version=OPSET,
                dynamo=False,
            )
    except RuntimeError as error:
        reason = str(error).strip().split("\n")[0]
        raise SleepzooError(f"{step.assembly.architecture.name} does not export to ONNX: {reason}") from error
    return _tidy(buffer.getvalue())


@contextmanager
def _without_fused_attention() -> Iterator[None]:
    """torch's fast path for Transformer layers has no ONNX form."""
    before = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(before)


def _tidy(graph: bytes) -> bytes:
    """Drop the tracer's notes, which hold source paths, and the sizes that it saw in its one example."""
    model = onnx.load_model_from_string(graph)
    del model.graph.value_info[:]
    for node in model.graph.node:
        node.ClearField("doc_string")
    for output in model.graph.output:
        for number, axis in enumerate(output.type.tensor_type.shape.dim):
            axis.dim_param = f"{output.name}_{number}"
    return model.SerializeToString()
