"""Repairing spikes of one to three samples, which wireless amplifiers produce when a packet is damaged."""

import numpy as np

MAX_WIDTH = 3
# A spike is this many times the RMS step between the samples around it, and the mean step of its epoch.
# A real waveform passed the recorder's low-pass filter, so it cannot jump like that and come straight back.
SPIKE_STEPS = 10.0
# The samples on each side that count as around it.
NEIGHBOURS = 16
# A first, quick test asks for this many times the mean of the steps at these distances.
NEARBY_STEPS, NEARBY = 7.0, np.r_[-NEIGHBOURS:-MAX_WIDTH, MAX_WIDTH + 1 : NEIGHBOURS]


def repair_spikes(block: np.ndarray, epochs: int) -> np.ndarray:
    """Replace each spike, in place, by the mean of the two samples beside it. Return the spikes' indices."""
    steps = np.empty_like(block)
    steps[0] = 0
    np.abs(np.subtract(block[1:], block[:-1], out=steps[1:]), out=steps[1:])
    length = len(block) // epochs
    by_epoch = steps[: epochs * length].reshape(epochs, length)
    smallest = SPIKE_STEPS * np.einsum("es->e", by_epoch) / length
    jumps = np.flatnonzero(by_epoch > smallest[:, None])
    # To save time, leave out the jumps of muscle, which have other large steps just before them and just after.
    nearby = steps.take(jumps[:, None] + NEARBY, mode="wrap")
    jumps = jumps[steps[jumps] > NEARBY_STEPS * nearby.mean(1)]
    if len(jumps) == 0:
        return jumps
    # A spike on the first sample has no step before it.
    starts, found = np.append(0, jumps), []
    for width in range(1, MAX_WIDTH + 1):
        starts = starts[starts + width <= len(block)]
        inside = starts[:, None] + np.arange(width)
        baseline, usual_step = _surroundings(block, starts, width)
        heights = np.abs(block[inside] - baseline[:, None]).min(1)
        is_spike = heights > np.maximum(SPIKE_STEPS * usual_step, smallest[starts // length])
        block[inside[is_spike]] = baseline[is_spike, None]
        found.append(starts[is_spike])
    return np.concatenate(found)


def _surroundings(block: np.ndarray, starts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the value that the signal would have without each spike, and the RMS step around it."""
    outwards = np.arange(NEIGHBOURS)
    left = block.take(starts[:, None] - 1 - outwards, mode="clip")
    right = block.take(starts[:, None] + width + outwards, mode="clip")
    # At an end of the block, the other side is used twice.
    left = np.where((starts == 0)[:, None], right, left)
    right = np.where((starts + width == len(block))[:, None], left, right)
    steps = np.diff(np.concatenate([left[:, ::-1], right], 1))
    return (left[:, 0] + right[:, 0]) / 2, np.sqrt(np.square(steps).mean(1))
