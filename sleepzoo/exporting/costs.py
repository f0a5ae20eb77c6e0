"""The cost of one run of a graph of fixed shapes, counted from the graph and not measured in a runtime."""

import math

import onnx

from sleepzoo.exporting.fixed_shapes import Shapes, shapes_in
from sleepzoo.exporting.graphs import attributes_of, names_read

FLOAT_BYTES = 4


def costs_of(content: bytes) -> dict[str, object]:
    """Count the operators, the multiplications, and the bytes of the state, of the constants and of working memory."""
    model = onnx.load_model_from_string(content)
    graph, shapes = model.graph, shapes_in(model)
    constants = {tensor.name for tensor in graph.initializer}

    # Eight-bit weights are widened once, when the model loads.
    nodes = []
    for node in graph.node:
        if constants.issuperset(filter(None, node.input)):
            constants.update(node.output)
        else:
            nodes.append(node)
    read = names_read(nodes)
    return {
        "operators": sorted({node.op_type for node in graph.node}),
        "multiplications": sum(_multiplications(node, shapes) for node in nodes),
        "state_bytes": FLOAT_BYTES * math.prod(shapes["state"]),
        "constant_bytes": FLOAT_BYTES * sum(math.prod(shapes[name]) for name in constants & read),
        "working_bytes": FLOAT_BYTES * _most_values_alive(graph, nodes, shapes),
    }


def _multiplications(node: onnx.NodeProto, shapes: Shapes) -> int:
    results = math.prod(shapes.get(node.output[0], ()))
    match node.op_type:
        case "Mul" | "Div" | "Pow":
            return results
        case "MatMul":
            return results * shapes[node.input[0]][-1]
        case "Gemm":
            return results * shapes[node.input[0]][0 if attributes_of(node).get("transA") else 1]
        case "Conv":
            return results * math.prod(shapes[node.input[1]][1:])
        case "ConvTranspose":
            return math.prod(shapes[node.input[0]]) * math.prod(shapes[node.input[1]][1:])
        case "DFT" | "STFT":
            # An FFT takes about log2(n) multiplications for each real or imaginary part that it gives.
            return results * math.ceil(math.log2(max(shapes[node.output[0]][-2], 2)))
        case "LSTM" | "GRU" | "RNN":
            # Each step of each sequence uses every input weight and every recurrent weight once.
            weights = math.prod(shapes[node.input[1]]) + math.prod(shapes[node.input[2]])
            return math.prod(shapes[node.input[0]][:2]) * weights
    return 0


def _most_values_alive(graph: onnx.GraphProto, nodes: list[onnx.NodeProto], shapes: Shapes) -> int:
    """Assume that the nodes run in order, that none works in place, and that values are freed after their last use."""
    last_use = {name: number for number, node in enumerate(nodes) for name in node.input}
    last_use |= {value.name: len(nodes) for value in (*graph.input, *graph.output)}
    alive, most = {value.name for value in graph.input}, 0
    for number, node in enumerate(nodes):
        alive.update(filter(None, node.output))
        most = max(most, sum(math.prod(shapes[name]) for name in alive))
        alive = {name for name in alive if last_use.get(name, -1) > number}
    return most
