"""Small ONNX networks with random weights, like those that third parties bring."""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from sleepzoo.runtime.sessions import Session

HEADER = '<ir_version: 10, opset_import: ["" : {opset}{domains}]>'


def write_network(path, text, opset=17, domains="", **weights):
    """Write a model from ONNX's text format. The keywords become its stored tensors."""
    model = onnx.parser.parse_model(HEADER.format(opset=opset, domains=domains) + text)
    model.graph.initializer.extend(numpy_helper.from_array(np.asarray(value), name) for name, value in weights.items())
    onnx.save(model, path)
    return path


def random_weights(*shape, seed=0, size=1.0):
    return np.random.default_rng(seed).normal(0, size, shape).astype(np.float32)


def write_usleep_like(path, batch="batch", channels=2):
    """[batch, 35, 3840, channels] to probabilities [batch, 35, 5], at opset 13, with context across the epochs."""
    text = f"""
    usleep (float[{batch}, 35, 3840, {channels}] x) => (float[{batch}, 35, 5] y) {{
        joined = Reshape(x, joining)
        rows = Transpose <perm = [0, 2, 1]> (joined)
        filtered = Conv <strides = [16], pads = [8, 8]> (rows, filters)
        active = Elu(filtered)
        by_epoch = AveragePool <kernel_shape = [240], strides = [240]> (active)
        in_context = Conv <pads = [1, 1]> (by_epoch, mixing)
        logits = Transpose <perm = [0, 2, 1]> (in_context)
        y = Softmax <axis = -1> (logits)
    }}"""
    return write_network(
        path,
        text,
        opset=13,
        joining=[-1 if batch == "batch" else batch, 35 * 3840, channels],
        filters=random_weights(8, channels, 32, size=0.3),
        mixing=random_weights(5, 8, 3, seed=1, size=0.5),
    )


def write_linear(path, shape, output_shape, dtype=TensorProto.FLOAT, size=1e-3):
    """A linear map from each item of the batch to its output, so that every value's place matters."""
    inputs, outputs = int(np.prod(shape[1:])), int(np.prod(output_shape[1:]))
    weights = random_weights(inputs, outputs, size=size).astype(helper.tensor_dtype_to_np_dtype(dtype))
    kind = {TensorProto.FLOAT: "float", TensorProto.DOUBLE: "double"}[dtype]
    text = f"""
    linear ({kind}[{", ".join(map(str, shape))}] x) => ({kind}[{", ".join(map(str, output_shape))}] y) {{
        flat = Flatten(x)
        scores = MatMul(flat, weights)
        y = Reshape(scores, shape)
    }}"""
    return write_network(path, text, weights=weights, shape=[-1, *output_shape[1:]])


def run_bare(path, value):
    return Session(path.read_bytes(), path.name, 1)({"x": np.ascontiguousarray(value)})["y"]
