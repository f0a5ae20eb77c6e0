"""Finding the tensors in a torch checkpoint, without torch."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.limits import MAX_MODEL_BYTES

if TYPE_CHECKING:
    import numpy as np

    from sleepzoo.zoo.torch_archive import Archive, Record

# What a pickle calls to make a tensor, to wrap one, and to make a NumPy array.
TENSORS = ("_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_tensor_v3")
WRAPPERS = (
    "Parameter", "Variable", "_rebuild_parameter", "_rebuild_parameter_with_state",
    "_rebuild_device_tensor_from_cpu_tensor",
)  # fmt: skip
NUMPY_ARRAYS = ("_reconstruct", "_frombuffer")
IN_PRIVATE_LIST = re.compile(r"(^|\.)_\w+\.\d+$")
MODULE_PARTS = ("_parameters", "_buffers", "_modules")
# A pickle can refer to one list many times over, so a small file could take for ever to walk through.
MAX_OBJECTS = 1_000_000


def read_torch_checkpoint(source: str | os.PathLike[str] | bytes) -> dict[str, "np.ndarray"]:
    """Read every tensor in a torch file. Nothing that the file names is imported or called.

    Parameters
    ----------
    source : path or bytes
        A file from `torch.save`, also of Python 2, or from `torch.jit.save`. The tensors may be from any device, and
        inside any objects, such as dicts, lists, named tuples, an `argparse.Namespace` or whole modules.

    Returns
    -------
    dict of numpy.ndarray
        The tensors by their dotted paths, such as `state_dict.fc.weight`. A module's are named as in its state
        dict, and a named tuple's by their positions. bfloat16 becomes float32. Sparse and quantized tensors are
        refused. A warning tells of any numbers that are left out, such as NumPy arrays.

    Examples
    --------
    >>> import torch
    >>> from sleepzoo.plugin import read_torch_checkpoint
    >>> torch.save({"epoch": 3, "model": torch.nn.Linear(2, 5)}, "best.pt")
    >>> {name: array.shape for name, array in read_torch_checkpoint("best.pt").items()}
    {'model.weight': (5, 2), 'model.bias': (5,)}
    """
    from sleepzoo.zoo.torch_archive import open_archive

    name = "The checkpoint" if isinstance(source, bytes) else str(source)
    if (len(source) if isinstance(source, bytes) else os.path.getsize(source)) > MAX_MODEL_BYTES:
        raise SleepzooError(f"{name} is larger than the limit of {MAX_MODEL_BYTES >> 30} GiB.")
    content = source if isinstance(source, bytes) else Path(source).read_bytes()
    try:
        archive = open_archive(content)
        found = list(_tensors(archive))
        arrays = {path: _array(tensor, archive) for path, tensor in _named(found).items()}
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise SleepzooError(f"{name} is not a torch checkpoint that can be read: {error}") from error
    reached = {tensor for _, tensor in found}
    unnamed = sum(_kind(each) in TENSORS and each not in reached for each in archive.records)
    numpy_arrays = sum(_kind(each) in NUMPY_ARRAYS for each in archive.records)
    for count, what in ((unnamed, "tensor(s) that have no name"), (numpy_arrays, "NumPy array(s)")):
        if count:
            warn(f"{name} also holds {count:,} {what}, which were not read.")
    return arrays


def _kind(value: object) -> str:
    return type(value).__name__


def _tensors(archive: "Archive") -> Iterator[tuple[str, "Record"]]:
    """Yield each tensor's dotted path and record, in the order of the file."""
    waiting: list[tuple[tuple[str, ...], Any, tuple[int, ...]]]
    waiting, met = [((name,), root, ()) for name, root in reversed(archive.roots.items())], 0
    while waiting:
        path, value, parents = waiting.pop()
        kind, dotted = _kind(value), ".".join(filter(None, path))
        if kind in TENSORS:
            yield dotted, value
        elif kind.startswith("_rebuild_") and kind not in WRAPPERS and not kind.startswith("_rebuild_from_type"):
            raise ValueError(f"{dotted} is not a plain tensor, but made by {kind}.")
        elif kind == "Storage" and not hasattr(value, "arguments"):
            raise ValueError(f"{dotted} is a bare storage, and not a tensor.")
        elif id(value) not in parents:
            children = _children(value)
            met += len(children) + len(parents)
            if met > MAX_OBJECTS:
                raise ValueError("it holds too many objects.")
            waiting += [((*path, name), child, (*parents, id(value))) for name, child in reversed(children)]


def _children(value: Any) -> list[tuple[str, Any]]:
    """List what an object holds that may be a tensor, or may hold one. An empty name adds nothing to the path."""
    if isinstance(value, dict):
        # An optimizer's state has tensors as its keys.
        pairs = [(key if isinstance(key, str | int) else at, child) for at, (key, child) in enumerate(value.items())]
        pairs += _contents(value) if hasattr(value, "arguments") else []
    else:
        pairs = list(enumerate(value)) if isinstance(value, list | tuple) else []
    return [(str(name), child) for name, child in pairs if not isinstance(child, str | bytes | int | float | None)]


def _contents(record: Any) -> list[tuple[Any, Any]]:
    """List what an object was made from, and its attributes."""
    kind, arguments, state = _kind(record), record.arguments, record.state
    if kind.startswith("_rebuild_from_type"):
        # A subclass of Tensor, or a tensor with attributes, as `nn.Buffer` makes.
        make, _, its_arguments, attributes = arguments
        return [("", make(*its_arguments)), ("", attributes)]
    if kind in WRAPPERS:
        return [("", (state or arguments)[0])]
    if kind == "OrderedDict" and arguments:
        # Python 2 wrote the items as a list of pairs.
        return [("", dict(arguments[0]))]
    if kind == "_reconstructor":
        arguments = arguments[2:]
    if isinstance(state, dict) and "_modules" in state:
        attributes = {name: value for name, value in state.items() if name not in MODULE_PARTS}
        return [*(("", state[part]) for part in MODULE_PARTS), ("", attributes)]
    # An object with __slots__ has two dicts of attributes. TorchScript wraps each list and dict in a call.
    states = state if isinstance(state, tuple) and all(isinstance(each, dict | None) for each in state) else [state]
    is_wrapped = kind.startswith(("build_", "restore_type_tag", "_reconstructor"))
    return [*(("" if is_wrapped else at, each) for at, each in enumerate(arguments)), *(("", each) for each in states)]


def _named(found: list[tuple[str, "Record"]]) -> dict[str, "Record"]:
    """Name each tensor once. A private list that only repeats a tensor, as in an LSTM, is dropped."""
    public = {tensor.arguments[:4] for path, tensor in found if not IN_PRIVATE_LIST.search(path)}
    named: dict[str, Record] = {}
    for path, tensor in found:
        is_repeat = IN_PRIVATE_LIST.search(path) and tensor.arguments[:4] in public
        if not is_repeat and named.setdefault(path, tensor) is not tensor:
            raise ValueError(f"two of its tensors would both be named {path}.")
    if sum(math.prod(tensor.arguments[2]) for tensor in named.values()) > MAX_MODEL_BYTES:
        raise ValueError(f"its tensors are larger than the limit of {MAX_MODEL_BYTES >> 30} GiB.")
    return named


def _array(tensor: "Record", archive: "Archive") -> "np.ndarray":
    import numpy as np

    from sleepzoo.zoo.torch_archive import number_type

    storage, offset, shape, strides, *more = tensor.arguments
    kind = more.pop(2).__name__ if _kind(tensor) == "_rebuild_tensor_v3" else storage.kind
    dtype, offset = np.dtype(number_type(kind)), offset + storage.offset
    if 0 in shape:
        return np.zeros(shape, np.float32 if kind == "BFloat16Storage" else dtype)
    numbers = np.frombuffer(archive.storages[storage.key](), dtype)
    last = offset + sum((size - 1) * step for size, step in zip(shape, strides, strict=True))
    if min(offset, *strides, 0) < 0 or last >= len(numbers):
        raise ValueError("a tensor reaches outside its storage.")
    array = np.ndarray(shape, dtype, numbers, offset * dtype.itemsize, [step * dtype.itemsize for step in strides])
    if kind == "BFloat16Storage":
        # A bfloat16 is the upper half of a float32.
        array = np.asarray(array.astype(np.uint32) << 16).view(np.float32)
    # Torch may store a conjugate or a negative as a flag, and not in the numbers.
    flags = more[2] if len(more) > 2 and more[2] else {}
    array = array.conj() if flags.get("conj") else array
    return -array if flags.get("neg") else array
