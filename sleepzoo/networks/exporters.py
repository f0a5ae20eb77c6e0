"""torch's two ONNX exporters.

`torch.export` is the one that must work. The tracer is about twenty times faster, but it is deprecated, and it can
be wrong with only a warning. So it is a shortcut, for graphs that it makes with no such warning.
"""

import io
import logging
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import onnx
import torch
from torch import Tensor, nn

from sleepzoo.domain.errors import SleepzooError, require_extra
from sleepzoo.exporting.graphs import OPSET
from sleepzoo.exporting.importing.opset import in_bundle_opset, without_functions
from sleepzoo.networks.inspection import (
    BRANCH,
    FIXED_SIZE,
    Fault,
    Inspection,
    Line,
    line_that_raised,
    noting_fixed_sizes,
)

# The oldest operator set that torch.export writes.
EXPORT_OPSET = 18
TORCH_LAYERS = Path(nn.__file__).parent
OTHERWISE = "Compute it another way."
USE_THE_SOURCE = "Use the module that it was made from, or write an ONNX file and use `sleepzoo import`."
SUBSTITUTES = {
    "median": 'Write torch.quantile(x, 0.5, dim, interpolation="lower").',
    "amax": "Give its `dim`, or write x.max().",
    "amin": "Give its `dim`, or write x.min().",
    "kthvalue": "Write x.sort(dim).values.select(dim, k - 1).",
}


class ExportError(SleepzooError):
    """A network has no correct ONNX form. The message is the reason, with the author's line if it is known."""

    def __init__(self, fault: Fault, line: Line | None = None) -> None:
        super().__init__(f"{fault.cause}{f', at {line}' if line else ''}. {fault.advice}")


@dataclass(frozen=True)
class Job:
    """One module to export."""

    module: nn.Module
    inputs: Mapping[str, Tensor]
    outputs: list[str]
    # For each input, the axes whose size may change, with their names.
    free_axes: Mapping[str, dict[int, str]]
    # The names of the weights to make inputs of the graph, in place of storing them.
    open_weights: frozenset[str] = frozenset()

    def inspect(self) -> Inspection:
        held = [*self.module.named_parameters(), *self.module.named_buffers()]
        constants = [tensor for name, tensor in held if name not in self.open_weights]
        constants += [each for layer in self.module.modules() for each in vars(layer).values() if torch.is_tensor(each)]
        with torch.no_grad(), Inspection(constants) as inspection:
            self.module(*self.copied_inputs())
        return inspection

    def copied_inputs(self) -> tuple[Tensor, ...]:
        """Copy the inputs, which a network may change in place."""
        return tuple(tensor.clone() for tensor in self.inputs.values())


def with_tracer(job: Job) -> onnx.ModelProto | None:
    """Export with the tracer, or give None if it fails, is missing, or cannot be trusted with this module."""
    inspection, buffer = job.inspect(), io.BytesIO()
    if inspection.signal_reads:
        return None
    try:
        with _exporting() as caught, _without_tracer_log():
            torch.onnx.export(
                job.module,
                job.copied_inputs(),
                buffer,  # type: ignore[arg-type]
                input_names=list(job.inputs),
                output_names=job.outputs,
                dynamic_axes={**job.free_axes, **{name: {0: "count"} for name in job.outputs}},
                opset_version=OPSET,
                dynamo=False,
                # Otherwise the exporter merges weights that are equal now, and computes with those that it can.
                do_constant_folding=not job.open_weights,
                keep_initializers_as_inputs=bool(job.open_weights),
            )
    except Exception:  # The exporter's errors share no narrower class.
        return None
    if not all(_is_harmless(warning, inspection) for warning in caught):
        return None
    return _tidied(_with_open_weights(onnx.load_model_from_string(buffer.getvalue()), job))


def _is_harmless(warning: warnings.WarningMessage, inspection: Inspection) -> bool:
    """Judge a warning about a module that is known not to hand the signal's values to Python."""
    return (
        warning.category.__name__ != "TracerWarning"
        # torch's own layers check their inputs' shapes.
        or Path(warning.filename).is_relative_to(TORCH_LAYERS)
        or Line(warning.filename, warning.lineno) in inspection.constant_reads
        # This can only be int() of a size. The comparison at other sizes fails if that size follows the batch.
        or ("to a Python integer" in str(warning.message) and not inspection.selects)
    )


def with_torch_export(job: Job) -> onnx.ModelProto:
    require_extra("train", "Exporting this network", "onnxscript")
    import onnxscript.optimizer

    if any(isinstance(layer, torch.jit.ScriptModule) for layer in job.module.modules()):
        raise ExportError(Fault("it is TorchScript, which torch.export does not take", USE_THE_SOURCE))
    dynamic = tuple(dict.fromkeys(job.free_axes[name], torch.export.Dim.DYNAMIC) for name in job.inputs)
    try:
        with _exporting(), noting_fixed_sizes() as fixing_lines:
            program = torch.onnx.export(
                job.module,
                job.copied_inputs(),
                input_names=list(job.inputs),
                output_names=job.outputs,
                # The module's forward takes its inputs as one tuple.
                dynamic_shapes=(dynamic,),
                opset_version=EXPORT_OPSET,
                custom_translation_table={torch.ops.aten.adaptive_max_pool2d.default: _adaptive_max_pool},
                dynamo=True,
                optimize=False,
                verbose=False,
            )
            assert program
            # Weights that are inputs by now are safe from being folded into constants.
            model = onnxscript.optimizer.optimize(_with_open_weights(program.model_proto, job))
    except Exception as error:  # The exporter's errors share no narrower class.
        raise _explained(error, job.inspect(), fixing_lines) from error
    try:
        return _tidied(in_bundle_opset(without_functions(model, "the export")))
    except SleepzooError as error:
        raise ExportError(Fault(str(error), OTHERWISE)) from error


def _adaptive_max_pool(features: Any, output_size: list[int]) -> tuple[Any, Any]:
    """Pool to any size, for which torch has no ONNX form. Each output gathers its own stretch of the input."""
    import onnxscript

    # Its operators also take Python lists, which their annotations do not say.
    op: Any = onnxscript.opset18
    for axis, (length, size) in enumerate(zip(features.shape[-2:], output_size, strict=True), -2):
        ends = [(place * length // size, math.ceil((place + 1) * length / size)) for place in range(size)]
        longest = max(stop - start for start, stop in ends)
        places = [min(start + step, stop - 1) for start, stop in ends for step in range(longest)]
        stretches = op.Gather(features, op.Reshape(op.Constant(value_ints=places), [size, longest]), axis=axis)
        features = op.ReduceMax(stretches, [axis], keepdims=0)
    # The second output is the places of the maxima. A network that uses them fails the comparison.
    return features, op.Cast(features, to=onnx.TensorProto.INT64)


def _explained(error: BaseException, inspection: Inspection, fixing_lines: list[Line | None]) -> ExportError:
    """Find the author's line, and what to write there. torch's own message has pages of its internals."""
    operator = re.search(r"target=torch\.ops\.(\w+)\.(\w+)", str(error))
    while error.__cause__:
        error = error.__cause__
    text, line = str(error), line_that_raised(error)
    if operator:
        library, name = operator.groups()
        cause = f"it uses {library}::{name}, which torch cannot convert to ONNX"
        return ExportError(Fault(cause, SUBSTITUTES.get(name, OTHERWISE)), inspection.first_calls.get(name))
    if line in inspection.signal_reads:
        return ExportError(inspection.signal_reads[line], line)
    if "data-dependent" in text:
        return ExportError(BRANCH, line)
    if "specialized" in text or "static shape" in text:
        return ExportError(FIXED_SIZE, next(filter(None, fixing_lines), None))
    if inspection.signal_reads:
        line, fault = next(iter(inspection.signal_reads.items()))
        return ExportError(fault, line)
    opening = text.strip().partition("\n")[0][:300]
    return ExportError(Fault(f"torch.export fails with {type(error).__name__} ({opening})", OTHERWISE), line)


@contextmanager
def _exporting() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings, and hide what torch prints and logs. Its fast path for Transformers has no ONNX form."""
    fast_path, disabled = torch.backends.mha.get_fastpath_enabled(), logging.root.manager.disable
    torch.backends.mha.set_fastpath_enabled(False)
    logging.disable(logging.CRITICAL)
    try:
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
            torch.no_grad(),
        ):
            yield caught
    finally:
        torch.backends.mha.set_fastpath_enabled(fast_path)
        logging.disable(disabled)


@contextmanager
def _without_tracer_log() -> Iterator[None]:
    """Stop the tracer from printing its whole graph from C++ when it fails. No setting turns that off."""
    before = torch._C._jit_onnx_log
    torch._C._jit_onnx_log = lambda *_: None
    try:
        yield
    finally:
        torch._C._jit_onnx_log = before


def _with_open_weights(model: onnx.ModelProto, job: Job) -> onnx.ModelProto:
    """Make the open weights inputs only, and the other stored tensors stored only."""
    graph = model.graph
    inputs = [each for each in graph.input if each.name in job.inputs]
    for tensor in [each for each in graph.initializer if each.name in job.open_weights]:
        inputs.append(onnx.helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims))
        graph.initializer.remove(tensor)
    del graph.input[:]
    graph.input.extend(inputs)
    return model


def _tidied(model: onnx.ModelProto) -> onnx.ModelProto:
    """Drop the exporter's notes, which hold source paths, and the sizes that it saw in its one example."""
    del model.graph.value_info[:]
    for node in model.graph.node:
        node.ClearField("doc_string")
    for output in model.graph.output:
        for number, axis in enumerate(output.type.tensor_type.shape.dim):
            axis.dim_param = f"{output.name}_{number}"
    return model
