"""From the authors' checkpoint to a whole bundle, with no torch: their arrays go into a template's graphs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
import numpy as np
import onnx
import safetensors.numpy
from msgspec.structs import replace
from onnx import helper, numpy_helper

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.simulation import probe
from sleepzoo.io.atomic import write_atomically
from sleepzoo.runtime.pipeline import Pipeline
from sleepzoo.runtime.sessions import Session, check_graph
from sleepzoo.zoo.bundle import GRAPHS, REFERENCE, WEIGHTS, Bundle
from sleepzoo.zoo.bundle_writer import seal
from sleepzoo.zoo.cards import about_entry
from sleepzoo.zoo.config import About, Config
from sleepzoo.zoo.contract import Converted
from sleepzoo.zoo.download import download
from sleepzoo.zoo.registry import Entry, load_part
from sleepzoo.zoo.templates import NETWORK, Template, read_template

REFERENCE_EPOCHS = 5
# A signal that is 64 times as loud moves the log-probabilities by more than this only if the amplitude matters.
AMPLITUDE_TOLERANCE = 1e-2
# These operators only move numbers about, so they give the same bytes on every machine.
REARRANGEMENTS = ("Concat", "Gather", "Identity", "Reshape", "Slice", "Split", "Squeeze", "Transpose", "Unsqueeze")


def convert(entry: Entry, weights: Converted, folder: Path) -> None:
    """Download the authors' checkpoint, and write it as a bundle."""
    assert weights.template
    template = read_template(weights.template)
    declared = msgspec.json.decode(msgspec.json.encode(entry.architecture.defaults | dict(weights.options)))
    if (template.config.architecture, template.config.options) != (entry.architecture.name, declared):
        raise SleepzooError(
            f"The plugin {entry.architecture.name} is broken: the template of {entry.name} was made for other "
            "options. sleepzoo.nn.write_templates makes it again."
        )
    fill_template(template, download_state(entry, weights, folder, needs_extras=False), about_entry(entry), folder)


def download_state(entry: Entry, weights: Converted, scratch: Path, needs_extras: bool = True) -> Mapping[str, Any]:
    """Download the authors' files, and have the plugin turn them into the network's state dict."""
    read = load_part(entry.architecture, weights.convert, needs_extras)
    with TemporaryDirectory(dir=scratch) as downloads:
        for file in weights.files:
            download(entry.name, file, Path(downloads))
        return read(Path(downloads))


def fill_template(template: Template, state: Mapping[str, Any], about: About, folder: Path) -> Bundle:
    arrays = _checked_arrays(template, state, about.name)
    by_input = {NETWORK + name: array for name, array in arrays.items()}
    graphs = [_with_weights(graph, by_input, about.name) for graph in template.graphs]
    stored = safetensors.numpy.load(template.preprocessing) | by_input
    pipeline = checked_pipeline(replace(template.config, about=about), graphs)
    return complete_bundle(folder, pipeline, graphs, safetensors.numpy.save(stored))


def checked_pipeline(config: Config, graphs: Sequence[bytes]) -> Pipeline:
    for graph in graphs:
        check_graph(graph, config.about.name)
    front, encoder, context = (Session(graph, config.about.name, threads=1) for graph in graphs)
    return Pipeline(config, front, encoder, context)


def reference_signal(config: Config) -> np.ndarray:
    return probe(len(config.inputs.channels), REFERENCE_EPOCHS, config.inputs.rate)


def complete_bundle(
    folder: Path, pipeline: Pipeline, graphs: Sequence[bytes], weights: bytes, expected: np.ndarray | None = None
) -> Bundle:
    """Write all of a bundle's files. `expected` is torch's output for the reference signal, if there is torch."""
    config, signal = pipeline.config, reference_signal(pipeline.config)
    expected = pipeline.predict(signal) if expected is None else expected
    if not np.isfinite(expected).all():
        raise SleepzooError(f"{config.about.name} gives probabilities that are not numbers.")
    # Measured rather than declared, so that it holds for every option of every plugin.
    louder = np.log(pipeline.predict(signal * 64) + 1e-30) - np.log(expected + 1e-30)
    inputs = replace(config.inputs, needs_calibration=bool(np.abs(louder).max() > AMPLITUDE_TOLERANCE))

    for name, graph in zip(GRAPHS, graphs, strict=True):
        write_atomically(folder / name, graph)
    write_atomically(folder / WEIGHTS, weights)
    write_atomically(folder / REFERENCE, safetensors.numpy.save({"signal": signal, "probabilities": expected}))
    return seal(folder, replace(config, inputs=inputs))


def _checked_arrays(template: Template, state: Mapping[str, Any], name: str) -> dict[str, np.ndarray]:
    """Convert the state to arrays. It must have exactly the tensors that the network has."""
    faults = [f"{key} is missing" for key in template.tensors if key not in state]
    faults += [f"{key} is not in the network" for key in state if key not in template.tensors]
    faults += [
        f"{key} is {list(state[key].shape)}, not {tensor.shape}"
        for key, tensor in template.tensors.items()
        if key in state and list(state[key].shape) != tensor.shape
    ]
    if faults:
        more = f", and {len(faults) - 3} more" if len(faults) > 3 else ""
        raise SleepzooError(f"The checkpoint of {name} does not fit its template: {'; '.join(faults[:3])}{more}.")
    arrays = {}
    for key, tensor in template.tensors.items():
        value = state[key].detach().cpu().numpy() if hasattr(state[key], "detach") else state[key]
        arrays[key] = np.asarray(value, tensor.dtype, order="C")
    return arrays


def _with_weights(template: bytes, weights: Mapping[str, np.ndarray], name: str) -> bytes:
    """Turn the graph's inputs for weights into constants.

    A template starts by rearranging torch's tensors, as for a recurrent layer's order of gates. That is done here,
    once, so that loading is quick and export finds the weights where an ordinary trace has them.
    """
    model = onnx.load_model_from_string(template)
    graph = model.graph
    weight_inputs = [each for each in graph.input if each.name in weights]
    constants = [node for node in graph.node if node.op_type == "Constant"]
    fixed = {node.output[0] for node in constants}
    values = {each.name: weights[each.name] for each in weight_inputs}

    from_weights, rearranging, remaining = set(values), [], []
    for node in graph.node:
        sources = set(filter(None, node.input)) - fixed
        if node.op_type in REARRANGEMENTS and sources and sources <= from_weights:
            from_weights.update(node.output)
            rearranging.append(node)
        else:
            remaining.append(node)
    used = {*_names_read(remaining), *(each.name for each in graph.output)}
    if results := [onnx.ValueInfoProto(name=each) for node in rearranging for each in node.output if each in used]:
        part = helper.make_graph([*constants, *rearranging], "rearranging", weight_inputs, results)
        runnable = helper.make_model(part, opset_imports=model.opset_import, ir_version=model.ir_version)
        values |= Session(runnable.SerializeToString(), f"The template of {name}", threads=1)(values)

    filled = helper.make_graph(
        [node for node in remaining if node.op_type != "Constant" or node.output[0] in used],
        graph.name,
        [each for each in graph.input if each.name not in weights],
        graph.output,
        [*graph.initializer, *(numpy_helper.from_array(array, key) for key, array in values.items() if key in used)],
    )
    model.graph.CopyFrom(filled)
    return model.SerializeToString()


def _names_read(nodes: Iterable[onnx.NodeProto]) -> Iterator[str]:
    for node in nodes:
        yield from node.input
        for attribute in node.attribute:
            yield from _names_read(attribute.g.node)
