"""Rewriting a graph of fixed shapes in the few operators that NNAPI and both formats of Core ML all take.

ONNX Runtime hands an accelerator only the operators on its list, and each one that is missing cuts the graph in two.
Every rewrite computes the same, to rounding. An operator with no rewrite stays as it is.
"""

import math
from collections.abc import Callable
from itertools import count, product
from string import ascii_letters

import numpy as np
import onnx
from onnx import numpy_helper

from sleepzoo.exporting.fixed_shapes import Shapes
from sleepzoo.exporting.graphs import Builder, assemble, attributes_of

# The exponent of the first guess at a logarithm. A larger one bends the guess, and a smaller one is lost in rounding.
LOG_EXPONENT = 2.0**-16


def with_portable_operators(model: onnx.ModelProto, shapes: Shapes) -> onnx.ModelProto:
    graph, rewriter = model.graph, _Rewriter(onnx.shape_inference.infer_shapes(model).graph, shapes)
    for node in graph.node:
        rewriter.rewrite(node)
    build = rewriter.build
    nodes = _without_idle_nodes(build.nodes, {each.name for each in graph.output})
    return assemble(nodes, [*graph.initializer, *build.constants], graph.input, graph.output)


def with_short_names(model: onnx.ModelProto) -> onnx.ModelProto:
    """Give inner values short names, and store equal constants once. In a small file, names take much of the room."""
    result = onnx.ModelProto()
    result.CopyFrom(model)
    graph = result.graph
    names = {"": ""} | {each.name: each.name for each in (*graph.input, *graph.output)}
    words = ("".join(letters) for length in count(2) for letters in product(ascii_letters, repeat=length))
    unused = (word for word in words if word not in (each.name for each in (*graph.input, *graph.output)))
    constants: dict[tuple[object, ...], onnx.TensorProto] = {}
    for tensor in graph.initializer:
        content = (tensor.data_type, tuple(tensor.dims), numpy_helper.to_array(tensor).tobytes())
        original, tensor.name = tensor.name, next(unused)
        names[original] = constants.setdefault(content, tensor).name
    for node in graph.node:
        node.input[:] = [names[name] for name in node.input]
        node.output[:] = [names.setdefault(name, next(unused)) for name in node.output]
        # ONNX Runtime 1.20 names a fused node after its parts, and refuses two that have the same name.
        node.name = node.output[0]
    return assemble(graph.node, constants.values(), graph.input, graph.output)


class _Rewriter:
    """Each rule gives the name of the node's result, or None if it leaves the node as it is."""

    def __init__(self, graph: onnx.GraphProto, shapes: Shapes) -> None:
        self.build = Builder(prefix="portable")
        self._shapes = shapes
        self._constants = {tensor.name: tensor for tensor in graph.initializer}
        values = (*graph.input, *graph.value_info, *graph.output)
        self._floats = {each.name for each in values if each.type.tensor_type.elem_type == onnx.TensorProto.FLOAT}
        self._rules: dict[str, Callable[[onnx.NodeProto], str | None]] = {
            **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze"), self._reshape),
            **dict.fromkeys(("ReduceMean", "ReduceSum", "ReduceMax", "ReduceMin"), self._reduction),
            **dict.fromkeys(("Conv", "MaxPool", "AveragePool"), self._two_dimensional),
            "Abs": self._absolute,
            "BatchNormalization": self._batch_norm,
            "DFT": self._fourier,
            "Exp": lambda node: self.build.op("Pow", math.e, node.input[0]),
            "Expand": self._expand,
            "Gather": self._gather,
            "LayerNormalization": self._layer_norm,
            "Log": self._logarithm,
            "LogSoftmax": self._log_softmax,
            "Neg": lambda node: self.build.mul(node.input[0], -1.0),
            "Pad": self._pad,
            "Reciprocal": lambda node: self.build.div(1.0, node.input[0]),
        }

    def rewrite(self, node: onnx.NodeProto) -> None:
        rule, first = self._rules.get(node.op_type), len(self.build.nodes)
        result = rule(node) if rule and self._is_ordinary(node) else None
        if result is None:
            self.build.nodes.append(node)
            return
        self.build.op("Identity", result, output=node.output[0])
        # The name tells which part of the model a node is from.
        for number, added in enumerate(self.build.nodes[first:]):
            added.name = node.name and f"{node.name}_{number}"

    def _is_ordinary(self, node: onnx.NodeProto) -> bool:
        """Tell whether the rules apply. They are for one result in float32, from a tensor that is not empty."""
        return len(node.output) == 1 and node.output[0] in self._floats and 0 not in self._shapes[node.input[0]]

    def _constant(self, node: onnx.NodeProto, place: int) -> np.ndarray | None:
        tensor = self._constants.get(node.input[place]) if place < len(node.input) else None
        return None if tensor is None else numpy_helper.to_array(tensor)

    def _as_output(self, value: str, node: onnx.NodeProto) -> str:
        return self.build.reshape(value, self._shapes[node.output[0]])

    def _reshape(self, node: onnx.NodeProto) -> str:
        if self._shapes[node.input[0]] == self._shapes[node.output[0]]:
            return node.input[0]
        return self._as_output(node.input[0], node)

    def _reduction(self, node: onnx.NodeProto) -> str:
        """Pool an image that has one channel for each result."""
        build, value, shape = self.build, node.input[0], self._shapes[node.input[0]]
        axes = attributes_of(node).get("axes", self._constant(node, 1))
        reduced = sorted(int(axis) % len(shape) for axis in (range(len(shape)) if axes is None else axes))
        order = [axis for axis in range(len(shape)) if axis not in reduced] + reduced
        if order != sorted(order):
            value = build.op("Transpose", value, perm=order)
        length = math.prod(shape[axis] for axis in reduced)
        image = build.reshape(value, [1, math.prod(shape) // length, 1, length])
        match node.op_type:
            case "ReduceMean":
                pooled = build.op("GlobalAveragePool", image)
            case "ReduceSum":
                pooled = build.mul(build.op("GlobalAveragePool", image), float(length))
            case "ReduceMax":
                pooled = build.op("GlobalMaxPool", image)
            case _:
                pooled = build.mul(build.op("GlobalMaxPool", build.mul(image, -1.0)), -1.0)
        return self._as_output(pooled, node)

    def _two_dimensional(self, node: onnx.NodeProto) -> str | None:
        """Turn a sequence into an image of one row."""
        shape, further = self._shapes[node.input[0]], list[object](node.input[1:])
        if len(shape) != 3:
            return None
        if node.op_type == "Conv":
            if (kernel := self._constant(node, 1)) is None:
                return None
            further[0] = kernel[:, :, None]
        attributes = attributes_of(node)
        for name in attributes.keys() & {"kernel_shape", "strides", "dilations"}:
            attributes[name] = [1, *attributes[name]]
        if "pads" in attributes:
            before, after = attributes["pads"]
            attributes["pads"] = [0, before, 0, after]
        image = self.build.reshape(node.input[0], [shape[0], shape[1], 1, shape[2]])
        return self._as_output(self.build.op(node.op_type, image, *further, **attributes), node)

    def _absolute(self, node: onnx.NodeProto) -> str:
        build, value = self.build, node.input[0]
        return build.add(build.op("Relu", value), build.op("Relu", build.mul(value, -1.0)))

    def _batch_norm(self, node: onnx.NodeProto) -> str | None:
        scale, bias, mean, variance = (self._constant(node, place) for place in range(1, 5))
        if scale is None or bias is None or mean is None or variance is None:
            return None
        by_channel = (-1,) + (1,) * (len(self._shapes[node.input[0]]) - 2)
        gain = scale / np.sqrt(variance + np.float32(attributes_of(node).get("epsilon", 1e-5)))
        scaled = self.build.mul(node.input[0], gain.reshape(by_channel))
        return self.build.add(scaled, (bias - mean * gain).reshape(by_channel))

    def _layer_norm(self, node: onnx.NodeProto) -> str:
        build, attributes, shape = self.build, attributes_of(node), self._shapes[node.input[0]]
        length = math.prod(shape[attributes.get("axis", -1) :])
        image = build.reshape(node.input[0], [1, math.prod(shape) // length, 1, length])
        centred = build.sub(image, build.op("GlobalAveragePool", image))
        variance = build.op("GlobalAveragePool", build.mul(centred, centred))
        standard = build.div(centred, build.op("Sqrt", build.add(variance, attributes.get("epsilon", 1e-5))))
        scaled = build.mul(self._as_output(standard, node), node.input[1])
        return build.add(scaled, node.input[2]) if len(node.input) > 2 and node.input[2] else scaled

    def _expand(self, node: onnx.NodeProto) -> str:
        """Multiply by ones along each axis that grows."""
        value, wanted = node.input[0], self._shapes[node.output[0]]
        shape = (1,) * (len(wanted) - len(self._shapes[value])) + self._shapes[value]
        value = self.build.reshape(value, shape)
        for axis, (old, new) in enumerate(zip(shape, wanted, strict=True)):
            if old != new:
                value = self.build.mul(value, np.ones((new,) + (1,) * (len(wanted) - axis - 1), np.float32))
        return value

    def _fourier(self, node: onnx.NodeProto) -> str | None:
        """Transform along axis 1 and state the length, which is the only form that tract gets right."""
        attributes, shape = attributes_of(node), self._shapes[node.input[0]]
        if attributes.get("axis", 1) % len(shape) != len(shape) - 2 or attributes.get("inverse"):
            return None
        rows = self.build.reshape(node.input[0], [-1, *shape[-2:]])
        length = node.input[1] if any(node.input[1:]) else shape[-2]
        attributes["axis"] = 1
        return self._as_output(self.build.op("DFT", rows, length, **attributes), node)

    def _gather(self, node: onnx.NodeProto) -> str | None:
        """Slice, if the places follow each other."""
        index, axis = self._constant(node, 1), attributes_of(node).get("axis", 0)
        if index is None or index.size == 0:
            return None
        places = index.ravel() % self._shapes[node.input[0]][axis]
        if (np.diff(places) != 1).any():
            return None
        return self._as_output(self.build.slice(node.input[0], int(places[0]), int(places[-1]) + 1, axis), node)

    def _logarithm(self, node: onnx.NodeProto) -> str:
        return logarithm(self.build, node.input[0])

    def _log_softmax(self, node: onnx.NodeProto) -> str | None:
        build, shape = self.build, self._shapes[node.input[0]]
        if attributes_of(node).get("axis", -1) % len(shape) != len(shape) - 1:
            return None
        image = build.reshape(node.input[0], [1, math.prod(shape[:-1]), 1, shape[-1]])
        shifted = build.sub(image, build.op("GlobalMaxPool", image))
        total = build.mul(build.op("GlobalAveragePool", build.op("Pow", math.e, shifted)), float(shape[-1]))
        return self._as_output(build.sub(shifted, logarithm(build, total)), node)

    def _pad(self, node: onnx.NodeProto) -> str | None:
        """Make each border from the slice beside it: times ones to hold its values, or times zeros plus a constant."""
        build, value, shape = self.build, node.input[0], self._shapes[node.input[0]]
        pads, mode = self._constant(node, 1), attributes_of(node).get("mode", b"constant")
        if pads is None or pads.min() < 0 or mode not in (b"edge", b"constant"):
            return None
        filling = self._constant(node, 2) if any(node.input[2:]) else np.zeros((), np.float32)
        # Zero times infinity is not zero.
        if filling is None or not np.isfinite(filling).all():
            return None

        def border(axis: int, place: int, width: int) -> list[str]:
            if width == 0:
                return []
            factors = np.full((width,) + (1,) * (len(shape) - axis - 1), mode == b"edge", np.float32)
            repeated = build.mul(build.slice(value, place, place + 1, axis), factors)
            return [build.add(repeated, filling) if mode == b"constant" and filling.any() else repeated]

        for axis, (before, after) in enumerate(pads.reshape(2, -1).T.tolist()):
            if before or after:
                value = build.concat([*border(axis, 0, before), value, *border(axis, shape[axis] - 1, after)], axis)
        return value


def logarithm(build: Builder, value: str) -> str:
    """Compute ln x from powers, since Core ML does not take `Log`.

    (x^ε - 1) / ε is within 0.07 of ln x for any normal float32, and one step of Halley's method cubes that error.
    """
    guess = build.mul(build.sub(build.op("Pow", value, LOG_EXPONENT), 1.0), 1 / LOG_EXPONENT)
    back = build.op("Pow", math.e, guess)
    return build.add(guess, build.mul(build.div(build.sub(value, back), build.add(value, back)), 2.0))


def _without_idle_nodes(nodes: list[onnx.NodeProto], outputs: set[str]) -> list[onnx.NodeProto]:
    """Bypass each `Identity`, and each `Reshape` that feeds another. What is then unused is dropped later."""
    same_as: dict[str, str] = {}
    reshaped_from: dict[str, str] = {}
    for node in nodes:
        node.input[:] = [same_as.get(name, name) for name in node.input]
        if node.op_type == "Identity":
            same_as[node.output[0]] = node.input[0]
        elif node.op_type == "Reshape":
            node.input[0] = reshaped_from.get(node.input[0], node.input[0])
            reshaped_from[node.output[0]] = node.input[0]
    # An output keeps its name, so the node that computes it takes that name.
    renamed = {same_as[name]: name for name in sorted(outputs) if name in same_as}
    kept = [node for node in nodes if node.op_type != "Identity"]
    for node in kept:
        node.input[:] = [renamed.get(name, name) for name in node.input]
        node.output[:] = [renamed.get(name, name) for name in node.output]
    return kept
