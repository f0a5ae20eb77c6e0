"""The context graph of an imported model: the third-party network, between our windows and our logits."""

import onnx
from onnx import TensorProto, helper

from sleepzoo.domain.stages import STAGES
from sleepzoo.exporting.graphs import Builder, needed
from sleepzoo.exporting.importing.signature import LEAST_PROBABILITY, OutputLayout, Signature


def context_graph(network: onnx.ModelProto, signature: Signature, output: OutputLayout, batch: int | None) -> bytes:
    """Build the graph. `batch` is the number of windows that the network takes at once, or None for any number."""
    build = Builder()
    if batch is None:
        scores = _scores(build, "windows", network, signature, output)
    else:
        scores = _in_fixed_batches(build, network, signature, output, batch)
    if signature.outputs == "probabilities":
        scores = build.op("Log", build.op("Clip", scores, LEAST_PROBABILITY))
    if signature.stages != STAGES:
        scores = build.concat([build.slice(scores, column, column + 1, 2) for column in signature.stage_columns], 2)
    build.op("Identity", scores, output="logits")
    windows: list[int | str] = ["count", signature.window, len(signature.channels), signature.epoch_samples]
    return build.model({"windows": windows}, {"logits": ["count", signature.window, len(STAGES)]}).SerializeToString()


def _scores(build: Builder, windows: str, network: onnx.ModelProto, signature: Signature, output: OutputLayout) -> str:
    """Add the network, and give its scores as [batch, epoch, stage]."""
    [entry], result = network.graph.input, network.graph.output[output.index]
    given = build.reshape(_transposed(build, windows, signature.permutation), signature.input_shape(-1))
    given = _cast(build, given, TensorProto.FLOAT, entry.type.tensor_type.elem_type)
    scores = build.inline(network, {entry.name: given})[result.name]
    scores = _cast(build, scores, result.type.tensor_type.elem_type, TensorProto.FLOAT)
    return _transposed(build, build.reshape(scores, output.shape()), output.permutation)


def _in_fixed_batches(
    build: Builder, network: onnx.ModelProto, signature: Signature, output: OutputLayout, batch: int
) -> str:
    """Loop over the windows. A single batch takes a branch with no loop, which is all that a step graph keeps."""
    count = build.size("windows", 0)
    total = build.mul(build.div(build.add(count, batch - 1), batch), batch)
    # The last window is repeated to fill the last batch.
    filled = build.op("Gather", "windows", build.op("Min", build.op("Range", 0, total, 1), build.sub(count, 1)))
    # Both branches use the same nodes, so that the weights are stored once.
    shared, one_batch = Builder(build), build.name()
    scores = _scores(shared, one_batch, network, signature, output)

    def run(body: Builder, windows: str) -> str:
        body.op("Identity", windows, output=one_batch)
        body.nodes += shared.nodes
        return scores

    def branch(body: Builder, result: str) -> onnx.GraphProto:
        described = helper.make_tensor_value_info(result, TensorProto.FLOAT, None)
        return helper.make_graph(needed(body.nodes, {result}), build.name(), [], [described])

    single, looping = Builder(build), Builder(build)
    looped = looping.in_batches(total, batch, lambda body, rows: run(body, body.op("Gather", filled, rows)))
    branches = {"then_branch": branch(single, run(single, filled)), "else_branch": branch(looping, looped)}
    return build.op("Slice", build.op("If", build.op("Equal", total, batch), **branches), [0], build.vector(count))


def _transposed(build: Builder, value: str, permutation: list[int]) -> str:
    return value if permutation == sorted(permutation) else build.op("Transpose", value, perm=permutation)


def _cast(build: Builder, value: str, source: int, target: int) -> str:
    return value if source == target else build.op("Cast", value, to=target)
