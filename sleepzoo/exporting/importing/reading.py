"""Reading an untrusted ONNX file. It may use only standard operators, and only data from its own folder."""

import os
from pathlib import Path

import onnx

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_MODEL_BYTES
from sleepzoo.exporting.importing.opset import STANDARD_DOMAINS
from sleepzoo.runtime.sessions import messages_in
from sleepzoo.zoo.bundle import CONFIG_KEY, read_model_file

# Functions that call each other several times could otherwise expand a small file until it fills the memory.
MAX_NODES = 1_000_000
MAX_FUNCTION_DEPTH = 64


def read_onnx(path: Path) -> onnx.ModelProto:
    """Read a model, with its external data moved inside it."""
    content = read_model_file(path)
    try:
        model = onnx.load_model_from_string(content)
    except Exception as error:  # protobuf's errors differ between its implementations.
        raise _not_onnx(path) from error
    if not model.graph.node:
        raise _not_onnx(path)
    if any(entry.key == CONFIG_KEY for entry in model.metadata_props):
        raise SleepzooError(f"{path} was exported by sleepzoo, so it needs no import. Use it with `-m {path}`.")
    _check_operators(model, path)
    room = MAX_MODEL_BYTES - len(content)
    for tensor in [part for part in messages_in(model) if isinstance(part, onnx.TensorProto)]:
        if tensor.external_data or tensor.data_location:
            room -= _load_external_data(tensor, path, room)
    return model


def _not_onnx(path: Path) -> SleepzooError:
    return SleepzooError(f"{path} is not an ONNX model. For a torch module, use sleepzoo.nn.wrap: docs/importing.md.")


def _check_operators(model: onnx.ModelProto, path: Path) -> None:
    """Allow standard operators, and the file's own functions if they are made of those."""
    functions = {(each.domain, each.name, each.overload): each for each in model.functions}
    sizes: dict[tuple[str, str, str], int] = {}

    def expanded_size(body: object, depth: int) -> int:
        size = 0
        for node in (part for part in messages_in(body) if isinstance(part, onnx.NodeProto)):
            key = node.domain, node.op_type, node.overload
            if key in functions and depth < MAX_FUNCTION_DEPTH:
                sizes[key] = sizes.get(key) or expanded_size(functions[key], depth + 1)
            elif key in functions:
                raise SleepzooError(f"{path} has functions that call each other without end.")
            elif node.domain not in STANDARD_DOMAINS or not onnx.defs.has(node.op_type):
                name = f"{node.domain}.{node.op_type}".lstrip(".")
                raise SleepzooError(
                    f"{path} uses the custom operator {name!r}. Export the model again with standard operators only."
                )
            size += sizes.get(key, 1)
        return max(size, 1)

    if expanded_size(model, 0) > MAX_NODES:
        raise SleepzooError(f"{path} has more than the limit of {MAX_NODES:,} operators.")


def _load_external_data(tensor: onnx.TensorProto, path: Path, room: int) -> int:
    """Put a tensor's data inside it, and give the number of bytes."""
    fields = {entry.key: entry.value for entry in tensor.external_data}
    location = fields.get("location", "")
    folder = Path(os.path.realpath(path.parent))
    try:
        # This follows links, so that one cannot lead out of the folder.
        source = Path(os.path.realpath(folder / location))
        if Path(location).is_absolute() or not source.is_relative_to(folder):
            raise SleepzooError(
                f"{path} refers to external data outside its own folder: {location!r}. "
                "Put the data beside the model, as a file and not as a link."
            )
        if not source.is_file():
            raise SleepzooError(f"{path} keeps its weights in the external data file {location!r}, which is missing.")
        size, offset = source.stat().st_size, int(fields.get("offset", 0))
        length = int(fields.get("length", size - offset))
        if not 0 <= offset <= offset + length <= size:
            raise ValueError("the file is shorter than the model says")
    except ValueError as error:
        raise SleepzooError(f"The external data {location!r} of {path} cannot be read: {error}.") from error
    if length > room:
        raise SleepzooError(f"{path} and its external data are larger than the limit of {MAX_MODEL_BYTES >> 30} GiB.")
    with source.open("rb") as file:
        file.seek(offset)
        tensor.raw_data = file.read(length)
    tensor.ClearField("external_data")
    tensor.ClearField("data_location")
    return length
