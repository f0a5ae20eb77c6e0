"""Watching one run of a network, to find what an export would get wrong, and on which of the author's lines."""

import linecache
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class Fault(NamedTuple):
    """Why a network does not export, and what to write in its place."""

    cause: str
    advice: str


BRANCH = Fault(
    "it branches on the signal's values",
    "An ONNX file would always take the same path. Compute both results and choose with "
    "torch.where(condition, a, b), or use clamp. If it only checks the input, remove it.",
)
NUMBER = Fault("it turns a tensor into a Python number", "Keep it a tensor: remove item(), float(), int() or tolist().")
NUMPY = Fault("it leaves torch for NumPy", "Use torch's own functions, such as torch.fft.rfft for numpy.fft.rfft.")
DATA = Fault("it uses a tensor's `data`, which hides the tensor from the exporter", "Write x.detach() for x.data.")
FIXED_SIZE = Fault(
    "it fixes a size that must stay free, such as that of the batch",
    "Write x.shape[0] in place of len(x), or use x.flatten(1), and do not loop over the batch.",
)
# The functions that hand a tensor's values to Python.
VALUE_READS = {
    **dict.fromkeys(("__bool__", "__contains__", "is_nonzero", "equal", "allclose"), BRANCH),
    **dict.fromkeys(("item", "tolist", "__int__", "__float__", "__index__"), NUMBER),
    **dict.fromkeys(("numpy", "__array__"), NUMPY),
    "data": DATA,
}
# The functions whose result has a size that depends on the values. Indexing with a mask is another.
SELECTIONS = {"nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}

# Code in these packages is not the author's.
LIBRARIES = {"torch", "numpy", "onnxscript", "onnx_ir", "sleepzoo"}
STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        code = linecache.getline(self.file, self.number).strip()
        return f"{self.file}:{self.number} (`{code}`)" if code else f"{self.file}:{self.number}"


class Inspection(TorchFunctionMode):
    """Notes which functions each line calls, and where the signal's values are handed to Python.

    `constants` are tensors that are the same at every run. What is computed from them alone is constant too.
    """

    def __init__(self, constants: Iterable[Tensor]) -> None:
        super().__init__()
        # By the address of their memory, which views share. Holding the tensors keeps an address from being reused.
        self._constants = {_address(tensor): tensor for tensor in constants}
        self.first_calls: dict[str, Line | None] = {}
        self.signal_reads: dict[Line | None, Fault] = {}
        self.constant_reads: set[Line | None] = set()
        # Whether the size of some tensor depends on the signal's values.
        self.selects = False

    def __torch_function__(self, function: Callable[..., Any], _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = _name_of(function), function(*args, **kwargs or {})
        is_constant = all(_address(each) in self._constants for each in _tensors((args, kwargs)))
        self.selects |= not is_constant and _is_selection(name, args)
        # An assignment to part of a tensor returns nothing, and changes its first argument.
        for tensor in _tensors(args[0] if name == "__setitem__" else result):
            if is_constant:
                self._constants[_address(tensor)] = tensor
            else:
                self._constants.pop(_address(tensor), None)
        if name not in self.first_calls or name in VALUE_READS:
            line = authors_line(traceback.walk_stack(sys._getframe()))
            self.first_calls.setdefault(name, line)
            if name in VALUE_READS and is_constant:
                self.constant_reads.add(line)
            elif name in VALUE_READS:
                self.signal_reads.setdefault(line, VALUE_READS[name])
        return result


@contextmanager
def noting_fixed_sizes() -> Iterator[list[Line | None]]:
    """Note the lines that turn a free size into a Python integer during torch.export, whose error names none."""
    lines: list[Line | None] = []

    def noting(convert: Callable[[torch.SymInt], int]) -> Callable[[torch.SymInt], int]:
        def noted(size: torch.SymInt) -> int:
            lines.append(authors_line(traceback.walk_stack(sys._getframe())))
            return convert(size)

        return noted

    replacements: dict[str, Any] = {name: noting(getattr(torch.SymInt, name)) for name in ("__int__", "__index__")}
    with mock.patch.multiple(torch.SymInt, **replacements):
        yield lines


def authors_line(frames: Iterable[tuple[FrameType, int]]) -> Line | None:
    """Find the first frame that is in the author's code."""
    return next((Line(frame.f_code.co_filename, number) for frame, number in frames if not _is_library(frame)), None)


def line_that_raised(error: BaseException) -> Line | None:
    return authors_line(reversed(list(traceback.walk_tb(error.__traceback__))))


def _is_library(frame: FrameType) -> bool:
    file, package = frame.f_code.co_filename, frame.f_globals.get("__name__", "").partition(".")[0]
    path = Path(file)
    is_standard = path.is_relative_to(STANDARD_LIBRARY) and "site-packages" not in path.parts
    return is_standard or file.startswith(("<frozen", "<eval_with_key")) or package in LIBRARIES


def _name_of(function: Any) -> str:
    """Give the name of a function, or of the attribute that it reads."""
    name = getattr(function, "__name__", "")
    return getattr(function.__self__, "__name__", name) if name == "__get__" else name


def _is_selection(name: str, args: Any) -> bool:
    has_mask = name == "__getitem__" and any(index.dtype == torch.bool for index in _tensors(args[1:]))
    return name in SELECTIONS or has_mask or (name == "where" and len(args) == 1)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)


def _tensors(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _tensors(each)
