"""Converting an ONNX model to the operator set of a bundle's graphs, so that export can join them.

onnx's own converter goes up reliably, but has few rules for going down.
"""

from itertools import count

import numpy as np
import onnx
import onnx.inliner
import onnx.version_converter
from onnx import defs, helper, numpy_helper

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.exporting.graphs import IR_VERSION, OPSET, Builder, attributes_of, graphs_in, names_read

STANDARD_DOMAINS = ("", "ai.onnx")
# Expanding an operator into its definition can bring in another that needs expanding.
MAX_EXPANSIONS = 4


def without_functions(model: onnx.ModelProto, source: str) -> onnx.ModelProto:
    try:
        return onnx.inliner.inline_local_functions(model, convert_version=True) if model.functions else model
    except (RuntimeError, onnx.checker.ValidationError) as error:
        raise SleepzooError(f"The functions of {source} are not valid: {error}") from error


def in_bundle_opset(model: onnx.ModelProto) -> onnx.ModelProto:
    """Rewrite a model with no functions in the bundle's operator set. The caller must compare the results."""
    version = next((each.version for each in model.opset_import if each.domain in STANDARD_DOMAINS), OPSET)
    try:
        if version < OPSET:
            model = onnx.version_converter.convert_version(model, OPSET)
        elif version > OPSET:
            model = _lowered(model, version)
    except (RuntimeError, defs.SchemaError, onnx.checker.ValidationError, onnx.version_converter.ConvertError) as error:
        raise SleepzooError(f"it cannot be converted from operator set {version} to {OPSET}: {error}") from error
    result = helper.make_model(model.graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=IR_VERSION)
    _clean(result.graph)
    return result


def _clean(outermost: onnx.GraphProto) -> None:
    """Drop the exporter's notes, which hold source paths. Number the inner values, so that no names clash."""
    names = {"": ""} | {each.name: each.name for each in (*outermost.input, *outermost.output)}
    node_numbers = count()

    def renamed(name: str) -> str:
        return names.setdefault(name, f"inner.{len(names)}")

    for graph in graphs_in(outermost):
        del graph.value_info[:]
        for part in (graph, *graph.node, *graph.input, *graph.output, *graph.initializer):
            part.ClearField("doc_string")
            part.ClearField("metadata_props")
        for value in (*graph.input, *graph.output, *graph.initializer):
            value.name = renamed(value.name)
        for node in graph.node:
            node.domain, node.name = "", f"node.{next(node_numbers)}"
            node.input[:], node.output[:] = [*map(renamed, node.input)], [*map(renamed, node.output)]


def _lowered(model: onnx.ModelProto, version: int) -> onnx.ModelProto:
    for _ in range(MAX_EXPANSIONS):
        # Some operators' definitions depend on the types of their inputs, and some rules on their shapes.
        model = onnx.shape_inference.infer_shapes(model)
        lowering = _Lowering(model.graph, version)
        if not sum(lowering.expand_new_operators(graph) for graph in graphs_in(model.graph)):
            break
    lowering = _Lowering(model.graph, version)
    for graph in graphs_in(model.graph):
        lowering.lower(graph)
    read = names_read(model.graph.node) | {each.name for each in model.graph.output}
    for tensor in [each for each in model.graph.initializer if each.name not in read]:
        model.graph.initializer.remove(tensor)
    return model


class _Lowering:
    def __init__(self, graph: onnx.GraphProto, version: int) -> None:
        self._version = version
        self._constants: dict[str, onnx.TensorProto] = {}
        self._types: dict[str, onnx.TypeProto] = {}
        for body in graphs_in(graph):
            self._types |= {each.name: each.type for each in (*body.input, *body.value_info, *body.output)}
            for tensor in body.initializer:
                self._constants[tensor.name] = tensor
                self._types[tensor.name] = helper.make_tensor_type_proto(tensor.data_type, tensor.dims)
        self._nodes = {name: node for body in graphs_in(graph) for node in body.node for name in node.output}

    def expand_new_operators(self, graph: onnx.GraphProto) -> bool:
        """Replace each operator that is too new, such as Gelu, by the standard's definition of it."""
        if all(defs.has(node.op_type, OPSET) for node in graph.node):
            return False
        _set_nodes(
            graph,
            [new for node in graph.node for new in ([node] if defs.has(node.op_type, OPSET) else self._expanded(node))],
        )
        return True

    def lower(self, graph: onnx.GraphProto) -> None:
        _set_nodes(graph, [new for node in graph.node for new in self._in_old_form(node)])

    def _expanded(self, node: onnx.NodeProto) -> list[onnx.NodeProto]:
        schema = defs.get_schema(node.op_type, self._version)
        if schema.has_context_dependent_function:  # type: ignore[attr-defined]
            types = [self._types.get(name, onnx.TypeProto()).SerializeToString() for name in node.input]
            body = schema.get_context_dependent_function(node.SerializeToString(), types)  # type: ignore[attr-defined]
            function = onnx.FunctionProto.FromString(body)
        else:
            function = schema.function_body
        if not function.node:
            raise _no_old_form(node)
        defaults = {name: each.default_value for name, each in schema.attributes.items() if each.default_value.name}
        attributes = defaults | {each.name: each for each in node.attribute}
        # Optional inputs and outputs may be left out.
        names = dict(zip(function.input, [*node.input, *[""] * len(function.input)], strict=False))
        names |= {inner: outer for inner, outer in zip(function.output, node.output, strict=False) if outer}
        for inner in function.node:
            for ends in (inner.input, inner.output):
                ends[:] = [name and names.get(name, f"{node.output[0]}/{name}") for name in ends]
            for attribute in [each for each in inner.attribute if each.ref_attr_name]:
                name = attribute.name
                attribute.CopyFrom(attributes[attribute.ref_attr_name])
                attribute.name = name
        return list(function.node)

    def _in_old_form(self, node: onnx.NodeProto) -> list[onnx.NodeProto]:
        """Convert one node. Most new versions only add types, or attributes whose default is the old behaviour."""
        new, old = defs.get_schema(node.op_type, self._version), defs.get_schema(node.op_type, OPSET)
        if new.since_version <= OPSET:
            return [node]
        build, attributes = Builder(prefix=f"{node.output[0]}/old"), attributes_of(node)
        inputs = list(node.input)
        if node.op_type == "Split" and attributes.pop("num_outputs", None):
            inputs = [inputs[0], _split_sizes(build, inputs[0], attributes.get("axis", 0), len(node.output))]
        if node.op_type == "DFT":
            # The default axis changed from 1 to -2 when it became an input.
            attributes.setdefault("axis", 1 if new.since_version < 20 else -2)
        for formal, name in list(zip(new.inputs, inputs, strict=False))[old.max_input :]:
            # What is now an input, such as the axes of a reduction, used to be an attribute.
            if name and (formal.name not in old.attributes or (value := self._value(name)) is None):
                raise _no_old_form(node)
            if name and value != []:
                attributes[formal.name] = value
        if attributes.get("noop_with_empty_axes") and "axes" in attributes:
            del attributes["noop_with_empty_axes"]
        for name in attributes.keys() - old.attributes.keys():
            value, default = attributes.pop(name), new.attributes[name].default_value
            is_default = set(value) == {1} if name == "dilations" else value == helper.get_attribute_value(default)
            if not is_default:
                raise _no_old_form(node)
        if attributes.get("mode") == b"wrap":
            raise _no_old_form(node)
        if node.op_type == "GridSample" and attributes.get("mode") in (b"linear", b"cubic"):
            attributes["mode"] = b"bi" + attributes["mode"]
        constants = [helper.make_node("Constant", [], [each.name], value=each) for each in build.constants]
        lowered = helper.make_node(node.op_type, inputs[: old.max_input], node.output, node.name, **attributes)
        return [*constants, *build.nodes, lowered]

    def _value(self, name: str) -> object:
        """Compute a value as a Python number or list, or give None if it depends on the model's input."""
        from onnx.reference import ReferenceEvaluator

        def compute(name: str) -> object:
            if name in self._constants:
                return numpy_helper.to_array(self._constants[name])
            node = self._nodes[name]
            if node.op_type == "Shape" and node.input[0] in self._types:
                # Axes are computed from the number of dimensions, so free sizes do not matter.
                return np.array([axis.dim_value for axis in self._types[node.input[0]].tensor_type.shape.dim])
            results = ReferenceEvaluator(node).run(None, {each: compute(each) for each in node.input if each})
            return results[list(node.output).index(name)]  # type: ignore[index]

        try:
            return compute(name).tolist()  # type: ignore[attr-defined]
        except KeyError:
            return None


def _split_sizes(build: Builder, tensor: str, axis: int, parts: int) -> str:
    """Give the sizes of equal parts, of which the last may be shorter."""
    length = build.size(tensor, axis)
    size = build.div(build.add(length, parts - 1), parts)
    return build.vector(*[size] * (parts - 1), build.sub(length, build.mul(size, parts - 1)))


def _set_nodes(graph: onnx.GraphProto, nodes: list[onnx.NodeProto]) -> None:
    del graph.node[:]
    graph.node.extend(nodes)


def _no_old_form(node: onnx.NodeProto) -> SleepzooError:
    return SleepzooError(f"it uses {node.op_type} in a way that ONNX's operator set {OPSET} cannot express")
