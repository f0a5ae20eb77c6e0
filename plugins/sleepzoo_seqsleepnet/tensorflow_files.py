"""Reading a TensorFlow checkpoint without TensorFlow.

The index is an uncompressed LevelDB table. Each value is a protobuf message that places a tensor in the
data file. The files have passed a SHA-256 check before they get here.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

FOOTER_BYTES = 48
FLOAT32 = 1
DTYPE, SHAPE, OFFSET, SIZE = 1, 2, 4, 5


def read_tensors(index: bytes, data: bytes) -> dict[str, np.ndarray]:
    """Read every float32 tensor, by name."""
    _, _, start, size = _varints(index[-FOOTER_BYTES:], 0, 4)[0]
    tensors = {}
    for _, handle in _entries(index[start : start + size]):
        start, size = _varints(handle, 0, 2)[0]
        for name, message in _entries(index[start : start + size]):
            entry = dict(_fields(message))
            if name and entry.get(DTYPE) == FLOAT32:
                shape = [dict(_fields(axis))[1] for _, axis in _fields(entry.get(SHAPE, b""))]
                values = np.frombuffer(data, "<f4", entry[SIZE] // 4, entry.get(OFFSET, 0))
                tensors[name.decode()] = values.reshape(shape)
    return tensors


def _entries(block: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Read a table block's pairs. Each key repeats part of the one before."""
    restarts = int.from_bytes(block[-4:], "little")
    position, key = 0, b""
    while position < len(block) - 4 * (restarts + 1):
        (shared, fresh, size), position = _varints(block, position, 3)
        key = key[:shared] + block[position : position + fresh]
        yield key, block[position + fresh : position + fresh + size]
        position += fresh + size


def _fields(message: bytes) -> Iterator[tuple[int, Any]]:
    position = 0
    while position < len(message):
        (tag,), position = _varints(message, position, 1)
        if tag & 7 == 5:  # The checksum is the only field of fixed width.
            position += 4
            continue
        (value,), position = _varints(message, position, 1)
        if tag & 7 == 0:
            yield tag >> 3, value
        else:
            yield tag >> 3, message[position : position + value]
            position += value


def _varints(content: bytes, position: int, count: int) -> tuple[list[int], int]:
    values = []
    for _ in range(count):
        value = shift = 0
        while True:
            byte, position = content[position], position + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                break
        values.append(value)
    return values, position
