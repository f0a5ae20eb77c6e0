"""Helpers for writing ONNX graphs by hand."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

# Those of a bundle's graphs, which are copied in as they are.
OPSET, IR_VERSION = 17, 8

Shape = Sequence[int | str | None]


class Builder:
    """Each method adds nodes and gives the name of their result.

    An input is such a name, or a value that becomes a constant: a float as float32, an int or a list as int64,
    and an array as it is.
    """

    def __init__(self, parent: "Builder | None" = None, prefix: str = "v") -> None:
        self.nodes: list[onnx.NodeProto] = []
        # Constants live in the outermost graph, where every loop body can see them.
        self.constants: list[TensorProto] = parent.constants if parent else []
        self._names: Iterator[str] = parent._names if parent else (f"{prefix}{number}" for number in count())

    def name(self) -> str:
        return next(self._names)

    def op(self, kind: str, *inputs: Any, output: str | None = None, **attributes: Any) -> str:
        output = output or self.name()
        self.nodes.append(helper.make_node(kind, [self._value(each) for each in inputs], [output], **attributes))
        return output

    def add(self, left: Any, right: Any) -> str:
        return self.op("Add", left, right)

    def sub(self, left: Any, right: Any) -> str:
        return self.op("Sub", left, right)

    def mul(self, left: Any, right: Any) -> str:
        return self.op("Mul", left, right)

    def div(self, left: Any, right: Any) -> str:
        return self.op("Div", left, right)

    def reshape(self, tensor: str, shape: Sequence[int]) -> str:
        return self.op("Reshape", tensor, list(shape))

    def concat(self, tensors: Sequence[Any], axis: int) -> str:
        return self.op("Concat", *tensors, axis=axis)

    def slice(self, tensor: str, start: int, stop: int, axis: int) -> str:
        return self.op("Slice", tensor, [start], [stop], [axis])

    def size(self, tensor: str, axis: int) -> str:
        return self.op("Gather", self.op("Shape", tensor), axis)

    def vector(self, *scalars: Any) -> str:
        return self.concat([self.op("Reshape", each, [1]) for each in scalars], 0)

    def smallest(self, tensor: str, count: str | int) -> tuple[str, str]:
        """Give the first `count` values along the last axis once it is sorted, and where they were."""
        values, places = self.name(), self.name()
        self.nodes.append(helper.make_node("TopK", [tensor, self.vector(count)], [values, places], largest=0))
        return values, places

    def inline(self, model: onnx.ModelProto, inputs: Mapping[str, str], label: str = "") -> dict[str, str]:
        """Copy a graph in, fed by `inputs`. Give its outputs by their own names.

        With a `label`, every copied node gets a name that starts with it.
        """
        prefix = f"{self.name()}_"
        graph = _prefixed(model.graph, prefix)
        self.constants += graph.initializer
        for each in graph.input:
            self.op("Identity", inputs[each.name.removeprefix(prefix)], output=each.name)
        if label:
            for node in (node for body in graphs_in(graph) for node in body.node):
                node.name = f"{label}{self.name()}"
        self.nodes += graph.node
        return {each.name.removeprefix(prefix): each.name for each in graph.output}

    def in_batches(self, total: str, batch: int, compute: Callable[["Builder", str], str]) -> str:
        """Run `compute(body, rows)` on a few of `total` rows at a time, so that activations stay small."""
        size = self.op("Min", total, batch)
        body, turn, going = Builder(self), self.name(), self.name()
        rows = body.add(body.mul(turn, size), body.op("Range", 0, size, 1))
        # The last batch repeats its final row, since a loop's outputs must all have one shape.
        rows = body.op("Min", rows, body.sub(total, 1))
        result, goes_on = compute(body, rows), body.op("Identity", going)
        describe = helper.make_tensor_value_info
        graph = helper.make_graph(
            needed(body.nodes, {result, goes_on}),
            self.name(),
            [describe(turn, TensorProto.INT64, []), describe(going, TensorProto.BOOL, [])],
            [describe(goes_on, TensorProto.BOOL, []), describe(result, TensorProto.FLOAT, None)],
        )
        turns = self.div(self.add(total, self.sub(size, 1)), size)
        stacked = self.op("Loop", turns, np.array(True), body=graph)
        joined = self.op("Reshape", stacked, self.concat([[-1], self.op("Shape", stacked, start=2)], 0))
        return self.op("Slice", joined, [0], self.vector(total))

    def only_if(self, condition: str, compute: Callable[["Builder"], str], otherwise: str) -> str:
        """Run `compute(branch)`, which costs no time or memory unless the condition holds."""

        def graph(result_of: Callable[["Builder"], str]) -> onnx.GraphProto:
            branch = Builder(self)
            result = helper.make_tensor_value_info(result_of(branch), TensorProto.FLOAT, None)
            return helper.make_graph(branch.nodes, self.name(), [], [result])

        unchanged = graph(lambda branch: branch.op("Identity", otherwise))
        return self.op("If", condition, then_branch=graph(compute), else_branch=unchanged)

    def model(self, inputs: Mapping[str, Shape], outputs: Mapping[str, Shape]) -> onnx.ModelProto:
        """Make a model of what was built, with float32 inputs and outputs of the given shapes."""

        def described(ends: Mapping[str, Shape]) -> list[onnx.ValueInfoProto]:
            return [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in ends.items()]

        return assemble(self.nodes, self.constants, described(inputs), described(outputs))

    def _value(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        if not isinstance(value, np.ndarray | np.generic):
            value = np.array(value, np.float32 if isinstance(value, float) else np.int64)
        self.constants.append(numpy_helper.from_array(np.asarray(value), self.name()))
        return self.constants[-1].name


def assemble(
    nodes: Sequence[onnx.NodeProto],
    constants: Iterable[TensorProto],
    inputs: Sequence[onnx.ValueInfoProto],
    outputs: Sequence[onnx.ValueInfoProto],
) -> onnx.ModelProto:
    """Make a model of only those nodes and constants that the outputs depend on."""
    wanted = {each.name for each in outputs}
    nodes = needed(nodes, wanted)
    used = names_read(nodes) | wanted
    graph = helper.make_graph(nodes, "graph", inputs, outputs, [each for each in constants if each.name in used])
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)


def needed(nodes: Sequence[onnx.NodeProto], outputs: set[str]) -> list[onnx.NodeProto]:
    """List the nodes that the outputs depend on."""
    kept, wanted = [], set(outputs)
    for node in reversed(nodes):
        if wanted.intersection(node.output):
            kept.append(node)
            wanted |= names_read([node])
    return kept[::-1]


def names_read(nodes: Iterable[onnx.NodeProto]) -> set[str]:
    """List the inputs of these nodes, and of those inside their loops and branches."""
    names: set[str] = set()
    for node in nodes:
        names.update(node.input)
        for attribute in node.attribute:
            names |= names_read(attribute.g.node)
    # The empty name stands for an optional input that is left out.
    return names - {""}


def graphs_in(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    """Yield a graph and the bodies of all its loops and branches."""
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            for body in [attribute.g] if attribute.HasField("g") else attribute.graphs:
                yield from graphs_in(body)


def _prefixed(original: onnx.GraphProto, prefix: str) -> onnx.GraphProto:
    """Copy a graph with a prefix on every name. onnx's own function misses names in nested loops and branches."""
    result = copy.deepcopy(original)
    for graph in graphs_in(result):
        for part in (*graph.input, *graph.output, *graph.initializer, *graph.value_info, *graph.node):
            part.name = part.name and prefix + part.name
        for names in (each for node in graph.node for each in (node.input, node.output)):
            names[:] = [name and prefix + name for name in names]
    return result


def attributes_of(node: onnx.NodeProto) -> dict[str, Any]:
    return {each.name: helper.get_attribute_value(each) for each in node.attribute}
