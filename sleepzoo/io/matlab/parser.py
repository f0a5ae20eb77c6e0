"""The plain arrays in a MATLAB file, of any format up to `-v7`.

SciPy's `loadmat` can crash on a damaged file and has no limits. In a separate process it is safe, but takes a hundred
times longer for a small scoring. So it is used here only for the oldest format, whose reader is plain Python.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_ROWS, MAX_TEXT_BYTES

HEADER_BYTES = 128
MAX_UNPACKED_BYTES = 4 * MAX_TEXT_BYTES
MAX_DEPTH = 5
# In the whole file: each array, also inside a cell or a struct, counts as one, and so do a few characters.
MAX_ITEMS, CHARACTERS_PER_ITEM = 250_000, 8
# The types of a file's elements, and the classes of its arrays, as the format numbers them.
NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
MATRIX, COMPRESSED, UTF8 = 14, 15, 16
CHARACTER_TYPES = NUMBER_TYPES | {17: "u2", 18: "u4"}
CELL, STRUCT, CHARACTERS, NUMERIC = 1, 2, 4, range(6, 16)

Arrays = Iterator[tuple[str, np.ndarray]]


class Budget:
    """Counts the work on one file."""

    def __init__(self) -> None:
        self.left = MAX_ITEMS

    def spend(self, items: int) -> None:
        self.left -= items
        if self.left < 0:
            raise SleepzooError(f"it holds more than the limit of {MAX_ITEMS:,} cells, fields and texts in all.")


def read_arrays(content: bytes) -> dict[str, np.ndarray]:
    """Read the arrays of numbers or texts, without axes of length one. A struct's are named as in "night.stages"."""
    try:
        order = {b"IM": "<", b"MI": ">"}.get(content[HEADER_BYTES - 2 : HEADER_BYTES])
        arrays = _variables(memoryview(content)[HEADER_BYTES:], order) if order else _oldest(content)
        return {name: array.squeeze() for name, array in arrays if name}
    except SleepzooError:
        raise
    except Exception as error:  # Damage shows as an error of struct, zlib, NumPy or SciPy.
        raise SleepzooError(f"it is not a usable MATLAB file: it is damaged or truncated ({error!r}).") from error


def _oldest(content: bytes) -> Arrays:
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version

    if matfile_version(io.BytesIO(content))[0] != 0:
        raise ValueError("no byte order in its header")
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(io.BytesIO(content))
    return ((name, each) for name, each in variables.items() if isinstance(each, np.ndarray) and each.dtype.kind != "c")


def _variables(content: memoryview, order: str) -> Arrays:
    allowed, budget = MAX_UNPACKED_BYTES, Budget()
    for kind, data in _elements(content, order):
        if kind == COMPRESSED:
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(data, allowed + 1)
            if (allowed := allowed - len(unpacked)) < 0:
                raise SleepzooError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB.")
            if not unpacker.eof:
                raise EOFError
            kind, data = next(_elements(memoryview(unpacked), order))
        if kind != MATRIX:
            raise ValueError(f"an element of type {kind}")
        yield from _matrix(data, order, 0, budget)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield each element's type and data. In the file, elements are padded to eight bytes."""
    at = 0
    while at < len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:
            # Up to four bytes of data share their eight with the type and the size.
            yield kind & 0xFFFF, content[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + size > len(content):
            raise EOFError
        yield kind, content[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == COMPRESSED else -size % 8)


def _matrix(content: memoryview, order: str, depth: int, budget: Budget) -> Arrays:
    """Yield a variable, or each field of a struct. Objects, sparse matrices and arrays of structs are skipped."""
    budget.spend(1)
    if len(content) == 0:
        yield "", np.zeros(0)
        return
    parts = _elements(content, order)
    array_class = struct.unpack_from(f"{order}I", next(parts)[1])[0] & 0xFF
    if array_class not in (CELL, STRUCT, CHARACTERS, *NUMERIC) or depth > MAX_DEPTH:
        return
    shape = np.frombuffer(next(parts)[1], f"{order}u4").tolist()
    name = bytes(next(parts)[1]).decode("latin-1")
    if array_class in NUMERIC:
        kind, data = next(parts)
        yield name, np.frombuffer(data, order + NUMBER_TYPES[kind]).reshape(shape, order="F")
    elif math.prod(shape) > MAX_ROWS:
        return
    elif array_class == CHARACTERS:
        kind, data = next(parts)
        budget.spend(len(data) // CHARACTERS_PER_ITEM)
        yield name, _texts(kind, data, shape, order)
    elif array_class == CELL:
        cells = [next(_matrix(data, order, depth + 1, budget), None) for _, data in parts]
        values = [cell[1] for cell in cells if cell and not cell[0] and cell[1].size <= 1]
        if len(values) == len(cells):
            yield (
                name,
                np.array([str(each.item()) if each.size else "" for each in values], str).reshape(shape, order="F"),
            )
    elif math.prod(shape) == 1:
        length, names = struct.unpack_from(f"{order}i", next(parts)[1])[0], bytes(next(parts)[1])
        for at, (_, data) in zip(range(0, len(names), max(length, 1)), parts, strict=True):
            field = names[at : at + length].partition(b"\0")[0].decode("latin-1")
            yield from ((f"{name}.{field}{inner}", array) for inner, array in _matrix(data, order, depth + 1, budget))


def _texts(kind: int, data: memoryview, shape: list[int], order: str) -> np.ndarray:
    """Convert a matrix of characters to a text for each row."""
    if len(data) == 0:
        return np.zeros(0, str)
    if kind == UTF8:
        characters = bytes(data).decode(errors="replace")
    else:
        characters = "".join(map(chr, np.frombuffer(data, order + CHARACTER_TYPES[kind]).tolist()))
    rows = min(shape[0], len(characters))
    return np.array([characters[row::rows] for row in range(rows)], str)
