"""Making every shape in a graph a constant.

A traced graph computes its sizes as it runs. With inputs of one size they never change, so the graph is run once,
and whatever does not depend on the inputs' values is replaced by its result.
"""

from collections.abc import Iterable

import numpy as np
import onnx
from onnx import helper, numpy_helper

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.exporting.graphs import assemble, attributes_of, names_read
from sleepzoo.runtime.sessions import Arrays, Session

# What these do, or the shape that they give, depends on the values that they are fed.
NOT_FIXED = {"Compress", "If", "Loop", "NonMaxSuppression", "NonZero", "Scan", "SequenceAt", "Unique"}

Shapes = dict[str, tuple[int, ...]]


def with_fixed_shapes(model: onnx.ModelProto, example: Arrays, name: str) -> tuple[onnx.ModelProto, Shapes]:
    """Give the graph with its constant parts computed, and the shape of every value in it."""
    model = _without_settled_branches(model, example, name)
    graph, fixed = model.graph, _fixed_values(model.graph)
    nodes = [node for node in graph.node if not fixed.issuperset(_outputs(node))]
    if refused := sorted(NOT_FIXED.intersection(node.op_type for node in nodes)):
        raise SleepzooError(
            f"{name} uses {' and '.join(refused)} on its input, so it cannot be a step graph of fixed shapes. "
            "Export it without --streaming."
        )
    stored = {tensor.name for tensor in graph.initializer}
    to_compute = sorted((names_read(nodes) & fixed) - stored)
    varying = [output for node in nodes for output in _outputs(node)]
    values, shapes = _run(model, example, name, to_compute, varying)

    constants = [*graph.initializer, *(numpy_helper.from_array(value, key) for key, value in values.items())]
    shapes |= {tensor.name: tuple(tensor.dims) for tensor in constants}
    shapes |= {key: value.shape for key, value in example.items()}
    return assemble(nodes, constants, graph.input, graph.output), shapes


def shapes_in(model: onnx.ModelProto) -> Shapes:
    """Find the shape of every value in a graph of fixed shapes, by running it. ONNX's shape inference has gaps."""
    graph = model.graph
    shapes = {each.name: tuple(axis.dim_value for axis in each.type.tensor_type.shape.dim) for each in graph.input}
    example = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
    _, inner = _run(model, example, graph.name, [], [name for node in graph.node for name in _outputs(node)])
    return shapes | inner | {tensor.name: tuple(tensor.dims) for tensor in graph.initializer}


def _outputs(node: onnx.NodeProto) -> list[str]:
    return [name for name in node.output if name]


def _fixed_values(graph: onnx.GraphProto) -> set[str]:
    """Find the values that are the same at every run."""
    fixed = {tensor.name for tensor in graph.initializer}
    for node in graph.node:
        if node.op_type in ("Shape", "Size") or fixed.issuperset(names_read([node])):
            fixed.update(node.output)
    return fixed


def _without_settled_branches(model: onnx.ModelProto, example: Arrays, name: str) -> onnx.ModelProto:
    """Replace an `If` that only asks about a shape, as torch writes for `squeeze`, by the branch that it takes."""
    while True:
        graph, fixed = model.graph, _fixed_values(model.graph)
        conditions = {node.input[0] for node in graph.node if node.op_type == "If"} & fixed
        if not conditions:
            return model
        holds, _ = _run(model, example, name, sorted(conditions), [])
        nodes, constants = [], list(graph.initializer)
        for node in graph.node:
            if node.op_type != "If" or node.input[0] not in conditions:
                nodes.append(node)
                continue
            branch = attributes_of(node)["then_branch" if holds[node.input[0]].item() else "else_branch"]
            constants += branch.initializer
            nodes += branch.node
            for inner, outer in zip(branch.output, node.output, strict=True):
                nodes.append(helper.make_node("Identity", [inner.name], [outer]))
        model = assemble(nodes, constants, graph.input, graph.output)


def _run(
    model: onnx.ModelProto, example: Arrays, name: str, values_of: Iterable[str], shapes_of: Iterable[str]
) -> tuple[dict[str, np.ndarray], Shapes]:
    """Compute some inner values of a graph, and only the shapes of others, which together may be large."""
    graph = model.graph
    asked = {key: f"{key}/value" for key in values_of}
    measured = {key: f"{key}/shape" for key in shapes_of}
    probes = [helper.make_node("Identity", [key], [output]) for key, output in asked.items()]
    probes += [helper.make_node("Shape", [key], [output]) for key, output in measured.items()]
    outputs = [onnx.ValueInfoProto(name=node.output[0]) for node in probes]
    probed = assemble([*graph.node, *probes], graph.initializer, graph.input, outputs)
    results = Session(probed.SerializeToString(), name, 1)(example)
    values = {key: results[output] for key, output in asked.items()}
    return values, {key: tuple(results[output].tolist()) for key, output in measured.items()}
