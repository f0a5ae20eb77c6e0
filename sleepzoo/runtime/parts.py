"""Staging the night apart from the day around it, since models normalise by all that they are given."""

from collections.abc import Callable

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.signals.loading import Loader

# Arrays with one row for each epoch. "probabilities" is always among them.
ByEpoch = dict[str, np.ndarray]


def by_parts(whole: Loader, in_bed: Loader, compute: Callable[[Loader], ByEpoch]) -> ByEpoch:
    """Compute the epochs between the lights from those alone, and the other epochs from the whole recording."""
    results = compute(whole)
    if in_bed is not whole:
        _paste(results, whole, compute(in_bed), in_bed)
    return results


def _paste(results: ByEpoch, whole: Loader, pasted: ByEpoch, part: Loader) -> None:
    first = round((part.onset - whole.onset) / EPOCH_SECONDS)
    for name in results | pasted:
        if name not in results or (name in pasted and pasted[name].shape[1:] != results[name].shape[1:]):
            results[name] = np.full((whole.epochs, *pasted[name].shape[1:]), np.nan, np.float32)
        # A part with no usable epoch has no explanations.
        results[name][first : first + part.epochs] = pasted.get(name, np.nan)
