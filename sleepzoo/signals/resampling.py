"""Changing a signal's rate, a block at a time."""

import math
from collections.abc import Iterable
from itertools import chain

import numpy as np

LEAD_IN_SECONDS = 2
# soxr is nearly twice as fast when its buffers fit in the processor's cache.
CHUNK_SAMPLES = 2**15


def resample_blocks(blocks: Iterable[np.ndarray], source: float, target: float, length: int) -> np.ndarray:
    """Give `length` samples at the target rate. The signal is taken to hold its end values beyond its ends."""
    # soxr cuts off its own pre-ringing at the first sample. After a lead-in it is a plain linear filter,
    # which an exported file can copy.
    lead_in = LEAD_IN_SECONDS if float(source).is_integer() and float(target).is_integer() and source != target else 0
    result, filled = np.empty(length + int(lead_in * target), np.float32), 0

    def keep(samples: np.ndarray) -> None:
        nonlocal filled
        count = min(len(samples), len(result) - filled)
        result[filled : filled + count] = samples[:count]
        filled += count

    if math.isclose(source, target):
        for block in blocks:
            keep(block)
    else:
        import soxr

        stream, remaining = soxr.ResampleStream(source, target, 1), iter(blocks)
        opening = next(remaining)
        # soxr starts from silence, so an offset would ring.
        first = opening[0]
        keep(stream.resample_chunk(np.zeros(int(lead_in * source), np.float32)))
        for block in chain([opening], remaining):
            for start in range(0, len(block), CHUNK_SAMPLES):
                keep(stream.resample_chunk(block[start : start + CHUNK_SAMPLES] - first))
        tail = np.full(math.ceil(200 * max(source / target, 1)), block[-1] - first, np.float32)
        keep(stream.resample_chunk(tail, last=True))
        result[:filled] += first
    result[filled:] = result[filled - 1]
    return result[len(result) - length :]


def resample(rows: np.ndarray, source: float, target: float, length: int | None = None) -> np.ndarray:
    """Give [channels, samples] at another rate."""
    length = round(rows.shape[1] * target / source) if length is None else length
    return np.stack([resample_blocks([row], source, target, length) for row in rows.astype(np.float32)])
