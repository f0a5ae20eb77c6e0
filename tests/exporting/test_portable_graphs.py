"""Fixing a graph's shapes, rewriting its operators and counting its cost, on graphs small enough to follow."""

import numpy as np
import onnx
import pytest

from sleepzoo import SleepzooError
from sleepzoo.exporting.costs import costs_of
from sleepzoo.exporting.fixed_shapes import with_fixed_shapes
from sleepzoo.exporting.graphs import Builder
from sleepzoo.exporting.portable import with_portable_operators, with_short_names
from sleepzoo.runtime.sessions import Session

EXAMPLE = np.random.default_rng(0).normal(size=(2, 3, 8)).astype(np.float32)


def ramp(*shape):
    return np.linspace(0.5, 2, np.prod(shape), dtype=np.float32).reshape(shape)


def graph_of(compute):
    build = Builder()
    build.op("Mul", compute(build), 2.0, output="y")
    return build.model({"x": None}, {"y": None})


def result(model, x=EXAMPLE):
    return Session(model.SerializeToString(), "graph", 1)({"x": x})["y"]


def rewritten(model, x=EXAMPLE):
    return with_short_names(with_portable_operators(*with_fixed_shapes(model, {"x": x}, "graph")))


@pytest.mark.parametrize(
    ("kind", "inputs", "attributes"),
    [
        ("Abs", [], {}),
        ("BatchNormalization", [ramp(3), ramp(3) - 1, -ramp(3), ramp(3) ** 2], {"epsilon": 0.1}),
        ("Exp", [], {}),
        ("Expand", [[4, 1, 1, 1]], {}),
        ("Flatten", [], {"axis": 2}),
        ("Gather", [-1], {"axis": 1}),
        ("Gather", [[[2, 3], [4, -3]]], {"axis": 2}),
        ("LayerNormalization", [ramp(3, 8), ramp(3, 8)], {"axis": 1}),
        ("LogSoftmax", [], {}),
        ("Neg", [], {}),
        ("Pad", [[0, 1, 2, 0, 0, 3]], {"mode": "edge"}),
        ("Pad", [[0, 1, 2, 0, 0, 3]], {}),
        ("Pad", [[1, 0, 0, 0, 0, 3], -1.5], {}),
        ("Reciprocal", [], {}),
        ("ReduceMax", [], {"axes": [0, 2]}),
        ("ReduceMean", [], {"axes": [-2], "keepdims": 0}),
        ("ReduceMin", [], {}),
        ("ReduceSum", [[0]], {}),
        ("Unsqueeze", [[1]], {}),
    ],
)
def test_an_operator_is_replaced_by_others_that_compute_the_same(kind, inputs, attributes):
    original = graph_of(lambda build: build.op(kind, "x", *inputs, **attributes))
    portable = rewritten(original)
    assert kind not in {node.op_type for node in portable.graph.node}
    np.testing.assert_allclose(result(portable), result(original), atol=1e-5, strict=True)


@pytest.mark.parametrize(("kind", "inputs"), [("Conv", [ramp(4, 3, 3), ramp(4)]), ("MaxPool", []), ("AveragePool", [])])
def test_a_sequence_becomes_an_image(kind, inputs):
    original = graph_of(lambda build: build.op(kind, "x", *inputs, kernel_shape=[3], strides=[2], pads=[2, 1]))
    portable = rewritten(original)
    (node,) = (node for node in portable.graph.node if node.op_type == kind)
    assert onnx.helper.get_node_attr_value(node, "kernel_shape") == [1, 3]
    np.testing.assert_allclose(result(portable), result(original), atol=1e-5, strict=True)


def test_a_gather_that_reorders_is_left_alone():
    original = graph_of(lambda build: build.op("Gather", "x", [0, 2, 1, 3], axis=2))
    np.testing.assert_array_equal(result(rewritten(original)), result(original))


def test_integers_are_left_alone():
    def compute(build):
        total = build.op("ReduceSum", build.op("Neg", build.op("ArgMax", "x", axis=2)), [1])
        return build.op("Cast", total, to=onnx.TensorProto.FLOAT)

    np.testing.assert_array_equal(result(rewritten(graph_of(compute))), result(graph_of(compute)))


def test_the_logarithm_holds_over_the_range_of_float32():
    x = np.logspace(-37, 37, 20_001).astype(np.float32)
    portable = rewritten(graph_of(lambda build: build.op("Log", "x")), x)
    assert "Log" not in {node.op_type for node in portable.graph.node}
    np.testing.assert_allclose(result(portable, x) / 2, np.log(x.astype(float)), rtol=4e-7, atol=3e-7)


@pytest.mark.parametrize(("rows", "sign"), [(2, -1), (5, 1)])
def test_a_branch_on_a_shape_is_settled(rows, sign):
    def compute(build):
        return build.only_if(build.op("Equal", build.size("x", 0), rows), lambda branch: branch.op("Neg", "x"), "x")

    portable = rewritten(graph_of(compute))
    assert {node.op_type for node in portable.graph.node} == {"Mul"}
    np.testing.assert_array_equal(result(portable), 2 * sign * EXAMPLE)


def test_a_branch_on_the_signal_is_refused():
    def compute(build):
        positive = build.op("Greater", build.op("ReduceSum", "x", keepdims=0), 0.0)
        return build.only_if(positive, lambda branch: branch.op("Neg", "x"), "x")

    with pytest.raises(SleepzooError, match="uses If on its input"):
        rewritten(graph_of(compute))


def test_costs_need_no_shape_inference():
    build = Builder()
    frames = build.op("STFT", "state", 4, np.hanning(16).astype(np.float32))
    # ONNX cannot infer a shape that is itself computed.
    flat = build.op("Reshape", frames, build.op("Abs", [1, -90]))
    build.op("MatMul", flat, ramp(90, 2), output="y")
    costs = costs_of(build.model({"state": [1, 32, 1]}, {"y": [1, 2]}).SerializeToString())
    assert costs["multiplications"] == 90 * 4 + 90 * 2


def test_costs_by_hand():
    build = Builder()
    convolved = build.op("Conv", "state", ramp(4, 3, 3))
    build.op("MatMul", build.mul(convolved, 2.0), ramp(6, 5), output="y")
    costs = costs_of(build.model({"state": [1, 3, 8]}, {"y": [1, 4, 5]}).SerializeToString())
    assert costs == {
        "operators": ["Conv", "MatMul", "Mul"],
        "multiplications": 4 * 6 * 9 + 4 * 6 + 4 * 5 * 6,
        "state_bytes": 4 * 24,
        "constant_bytes": 4 * (36 + 1 + 30),
        "working_bytes": 4 * (24 + 24 + 24),
    }
