"""Reading one signal from a file in which the signals take turns, as in EDF, WFDB and EEGLAB's data files."""

import mmap
from pathlib import Path

import numpy as np

MAPPED_BYTES = 16 * 2**20


def read_strided(path: Path, offset: int, stride: int, width: int, count: int) -> np.ndarray:
    """Read `count` rows of `width` bytes. The first is at `offset`, and they start `stride` bytes apart."""
    rows = np.empty((count, width), np.uint8)
    step = max(MAPPED_BYTES // stride, 1)
    # Mapping a little at a time keeps other signals' pages out of the resident memory.
    with path.open("rb") as file:
        for row in range(0, count, step):
            part, begin = rows[row : row + step], offset + row * stride
            slack = begin % mmap.ALLOCATIONGRANULARITY
            size = slack + (len(part) - 1) * stride + width
            with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=begin - slack) as mapped:
                part[:] = np.ndarray(part.shape, np.uint8, mapped, slack, (stride, 1))
    return rows


def as_integers(raw: np.ndarray, sample_bytes: int) -> np.ndarray:
    """Decode bytes as signed little-endian integers."""
    if sample_bytes != 3:
        return raw.reshape(-1).view(f"<i{sample_bytes}")
    # With a sample's three bytes at the top of an int32, shifting them down keeps the sign.
    wide = np.zeros((raw.size // 3, 4), np.uint8)
    wide[:, 1:] = raw.reshape(-1, 3)
    return wide.view("<i4")[:, 0] >> 8
