"""The five stages, in the order that every array of probabilities uses."""

import numpy as np

STAGES = ("W", "N1", "N2", "N3", "REM")
W, N1, N2, N3, REM = range(5)
UNSCORED = -1
# Index -1 is the last item, so a code indexes its label.
LABELS = (*STAGES, "?")
EPOCH_SECONDS = 30
EPOCH_MINUTES = EPOCH_SECONDS / 60


def runs(values: np.ndarray) -> list[tuple[int, int]]:
    """Find the start and stop of each stretch of equal values."""
    if len(values) == 0:
        return []
    edges = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist(), len(values)]
    return [(edges[index], edges[index + 1]) for index in range(len(edges) - 1)]


def stretches_of(flags: np.ndarray) -> list[tuple[int, int]]:
    """Find the start and stop of each stretch of epochs that are flagged."""
    return [(start, stop) for start, stop in runs(flags) if flags[start]]
