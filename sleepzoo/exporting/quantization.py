"""Eight-bit forms of a model's encoder and context. The front end stays in float: its range is too wide."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnx
from onnx import helper, numpy_helper

from sleepzoo.exporting.graphs import graphs_in
from sleepzoo.runtime.sessions import Arrays
from sleepzoo.runtime.telemetry import import_onnxruntime

# For each operator: which inputs are weights, and the axes along which one scale serves.
WEIGHTS = {
    "Conv": ((1,), (1, 2, 3)),
    "MatMul": ((1,), (-2,)),
    "Gemm": ((1,), (1,)),
    "LSTM": ((1, 2), (2,)),
    "GRU": ((1, 2), (2,)),
}
MIN_CONVOLUTION = 4096


def with_int8_weights(model: onnx.ModelProto, smallest: int, prefix: str = "") -> onnx.ModelProto:
    """Store weights of at least `smallest` values in eight bits. They become floats when the model loads.

    With a `prefix`, only the weights of nodes whose names start with it.
    """
    result = onnx.ModelProto()
    result.CopyFrom(model)
    graph, widening = result.graph, []
    readers = {
        node.input[place]: node.op_type
        for body in graphs_in(graph)
        for node in body.node
        if node.op_type in WEIGHTS and node.name.startswith(prefix)
        for place in WEIGHTS[node.op_type][0]
    }
    for tensor in list(graph.initializer):
        values, name = numpy_helper.to_array(tensor), tensor.name
        if name not in readers or values.dtype != np.float32 or values.size < smallest or values.ndim < 2:
            continue
        # A Fourier kernel is a convolution along one row of one input, and needs every digit.
        if readers[name] == "Conv" and set(values.shape[1:-1]) == {1}:
            continue
        shared = tuple(axis for axis in WEIGHTS[readers[name]][1] if axis < values.ndim)
        scale = np.maximum(np.abs(values).max(shared, keepdims=True), 1e-30) / np.float32(127)
        tensor.CopyFrom(numpy_helper.from_array(np.round(values / scale).astype(np.int8), f"{name}_int8"))
        graph.initializer.append(numpy_helper.from_array(scale, f"{name}_scale"))
        widening += [
            helper.make_node("Cast", [f"{name}_int8"], [f"{name}_wide"], to=onnx.TensorProto.FLOAT),
            helper.make_node("Mul", [f"{name}_wide", f"{name}_scale"], [name]),
        ]
    nodes = [*widening, *graph.node]
    del graph.node[:]
    graph.node.extend(nodes)
    return result


def with_int8_convolutions(model: onnx.ModelProto, examples: Sequence[Arrays]) -> onnx.ModelProto:
    """Compute large convolutions in eight bits, over the ranges that the examples reach."""
    import_onnxruntime()
    from onnxruntime import quantization

    shapes = {tensor.name: tensor.dims for tensor in model.graph.initializer}
    kernels = {node.name: shapes.get(node.input[1]) for node in model.graph.node if node.op_type == "Conv"}
    # A kernel with one input is a filter or a Fourier transform.
    large = [name for name, shape in kernels.items() if shape and np.prod(shape) >= MIN_CONVOLUTION and shape[1] > 1]
    if not large:
        return model

    class Examples(quantization.CalibrationDataReader):
        feeds: Iterator[Arrays] = (
            {each.name: example[each.name] for each in model.graph.input} for example in examples
        )

        def get_next(self) -> Arrays | None:
            return next(self.feeds, None)

    # The quantizer logs advice on the root logger.
    disabled_before = logging.root.manager.disable
    logging.disable(max(disabled_before, logging.WARNING))
    try:
        with TemporaryDirectory() as folder:
            source, target = Path(folder, "float.onnx"), Path(folder, "int8.onnx")
            source.write_bytes(model.SerializeToString())
            quantization.quantize_static(
                source, target, Examples(), nodes_to_quantize=large, per_channel=True,
                # No softmax is among those nodes, but ONNX Runtime 1.20 fails on one whose range it did not measure.
                op_types_to_quantize=["Conv", "Softmax"],
                # Seven-bit weights cannot overflow on processors without VNNI.
                reduce_range=True, activation_type=quantization.QuantType.QUInt8,
            )  # fmt: skip
            return onnx.load_model_from_string(target.read_bytes())
    finally:
        logging.disable(disabled_before)
