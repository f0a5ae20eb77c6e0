"""Trying the network of an ONNX file, and making a context graph that computes the same."""

import math
from dataclasses import replace

import numpy as np
import onnx
from onnx import TensorProto, helper

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.exporting.importing.context import context_graph
from sleepzoo.exporting.importing.opset import in_bundle_opset, without_functions
from sleepzoo.exporting.importing.scaling import example_windows
from sleepzoo.exporting.importing.signature import (
    MAX_WINDOW_VALUES,
    ROUNDING,
    OutputLayout,
    Run,
    Signature,
    find_output,
    kind_of_scores,
    require_independent_windows,
    show,
)
from sleepzoo.runtime.pipeline import log_softmax
from sleepzoo.runtime.sessions import Session, messages_in

FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16)


class OnnxNetwork:
    def __init__(self, model: onnx.ModelProto, source: str) -> None:
        self._model, self._source = without_functions(model, source), source
        graph = self._model.graph
        # Old files list their weights as inputs too.
        stored = {tensor.name for tensor in graph.initializer}
        for each in [each for each in graph.input if each.name in stored]:
            graph.input.remove(each)
        self._model.ir_version = max(self._model.ir_version, 4)
        if len(graph.input) != 1 or graph.input[0].type.tensor_type.elem_type not in FLOATS:
            found = ", ".join(helper.printable_value_info(each) for each in graph.input) or "none"
            raise SleepzooError(f"{source} must have one input, a waveform of floats. Its inputs are: {found}.")
        self._input = graph.input[0]
        for each in [each for each in graph.output if each.type.tensor_type.elem_type not in FLOATS]:
            graph.output.remove(each)
        if not graph.output:
            raise SleepzooError(f"{source} has no output of floats. It must give a score for each stage, not a label.")
        axes = self._input.type.tensor_type.shape.dim
        self._shape = [axis.dim_value if axis.dim_value > 0 else None for axis in axes]
        self._shown = show([axis.dim_value if axis.dim_value > 0 else axis.dim_param or "any" for axis in axes])
        self._session = Session(self._model.SerializeToString(), source, 1)

    @property
    def parameters(self) -> int:
        # Some exporters store the weights in Constant nodes, and not as initializers.
        tensors = [part for part in messages_in(self._model.graph) if isinstance(part, TensorProto)]
        return sum(math.prod(tensor.dims) for tensor in tensors if tensor.data_type in FLOATS)

    def sizes(self, layout: tuple[str, ...]) -> dict[str, int | None]:
        """Give the size that the file states for each axis, or None. A layout that cannot fit is refused later."""
        return dict(zip(layout, self._shape, strict=True)) if len(layout) == len(self._shape) else dict.fromkeys(layout)

    def as_context(self, signature: Signature, outputs: str | None) -> tuple[bytes, Signature]:
        """Make the context graph. The signature comes back with the kind of outputs that was found."""
        batch = self._checked_batch(signature)

        def run(windows: np.ndarray) -> list[np.ndarray]:
            dtype = helper.tensor_dtype_to_np_dtype(self._input.type.tensor_type.elem_type)
            try:
                return list(self._session({self._input.name: signature.arrange(windows).astype(dtype)}).values())
            except SleepzooError as error:
                raise SleepzooError(f"{self._shapes_differ(signature)} {error}") from error

        # More windows than one batch, and then one window, so that each path through the graph is compared.
        windows = example_windows(signature, 2 * (batch or 1) + 1)
        if batch is None and not _runs(run, windows):
            # Some files state a free batch axis, but were traced with one window.
            batch = 1
        trial = windows[:batch]
        output = find_output(signature, run, trial, self._source)
        expected = self._expected(run, output, windows, batch)
        signature = replace(signature, outputs=kind_of_scores(expected, outputs, self._source))
        require_independent_windows(lambda each: output.scores(run(each)), trial, self._source)
        expected = expected if signature.outputs == "probabilities" else np.exp(log_softmax(expected))
        return self._matching_graph(
            signature, output, batch, windows, expected[..., signature.stage_columns]
        ), signature

    def _checked_batch(self, signature: Signature) -> int | None:
        """Check the input's shape. Give the number of windows that the network takes at once, or None for any."""
        batch = self.sizes(signature.layout).get("batch", 1)
        expected = signature.input_shape(batch or 1)
        fits = len(expected) == len(self._shape) and all(
            found in (None, size) for found, size in zip(self._shape, expected, strict=True)
        )
        # A file need not state its input's shape at all.
        if self._shape and not fits:
            raise SleepzooError(f"{self._shapes_differ(signature)} Check the layout, the rate and the channels.")
        if math.prod(expected) > MAX_WINDOW_VALUES:
            raise SleepzooError(f"{self._source} takes {self._shown}: more than {MAX_WINDOW_VALUES:,} values at once.")
        return batch

    def _shapes_differ(self, signature: Signature) -> str:
        return f"{signature.expected_input()}, and {self._source} takes {self._shown}."

    @staticmethod
    def _expected(run: Run, output: OutputLayout, windows: np.ndarray, batch: int | None) -> np.ndarray:
        size = batch or len(windows)
        rows = [np.arange(start, start + size) % len(windows) for start in range(0, len(windows), size)]
        return np.concatenate([output.scores(run(windows[each])) for each in rows])[: len(windows)]

    def _matching_graph(
        self, signature: Signature, output: OutputLayout, batch: int | None, windows: np.ndarray, expected: np.ndarray
    ) -> bytes:
        """Many networks that state a fixed batch run on any. The others get a loop."""
        try:
            network = in_bundle_opset(self._model)
        except SleepzooError as error:
            raise SleepzooError(f"{self._source} cannot be imported: {error}. Export it with opset 17.") from error
        in_half_precision = self._input.type.tensor_type.elem_type == TensorProto.FLOAT16
        for size in dict.fromkeys([None, batch]) if "batch" in signature.layout else [1]:
            graph = context_graph(network, signature, output, size)
            try:
                session = Session(graph, "Its converted form", 1)
                results = [session({"windows": each})["logits"] for each in (windows, windows[:1])]
            except SleepzooError as error:
                problem = str(error)
                continue
            problem = "Its converted form gives other probabilities."
            tolerance = 10 * ROUNDING if in_half_precision else ROUNDING
            if [each.shape for each in results] == [expected.shape, expected[:1].shape] and all(
                np.allclose(np.exp(log_softmax(each)), expected[: len(each)], atol=tolerance) for each in results
            ):
                return graph
        raise SleepzooError(f"{self._source} cannot be imported. Export it with opset 17. {problem}")


def _runs(run: Run, windows: np.ndarray) -> bool:
    try:
        run(windows)
    except SleepzooError:
        return False
    return True
