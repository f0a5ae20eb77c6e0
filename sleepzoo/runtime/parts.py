"""Staging the night apart from the day around it, since models normalise by all that they are given."""

from collections.abc import Callable

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.runtime.long_day import HOUR, find_nights
from sleepzoo.signals.loading import Loader

# Arrays with one row for each epoch.
ByEpoch = dict[str, np.ndarray]
# From a part, and those of its epochs to normalise by, to its results.
Compute = Callable[[Loader, np.ndarray], ByEpoch]
# A shorter night says too little about the signal to normalise the day around it.
SHORTEST_TO_NORMALISE_BY = 2 * HOUR


class Parts:
    """A recording, the part of it between the lights, and the nights that were found inside that part."""

    def __init__(self, whole: Loader) -> None:
        self.whole, in_bed = whole, whole.in_bed()
        self.nights = [
            in_bed.part(*(in_bed.onset + EPOCH_SECONDS * epoch for epoch in (night.start, night.stop)))
            for night in find_nights(in_bed)
        ]
        self._innermost = self.nights or [in_bed]
        self._outside_in = list(dict.fromkeys([whole, in_bed, *self.nights]))

    @property
    def main(self) -> Loader:
        """The part by which the leads are chosen and judged."""
        return max(self._innermost, key=lambda part: part.epochs)

    def compute(self, function: Compute) -> ByEpoch:
        """Give each epoch the result of the smallest part that holds it."""
        is_night = np.zeros(self.whole.epochs, bool)
        for part in self._innermost:
            is_night[self._epochs_of(part)] = True
        if is_night.sum() < SHORTEST_TO_NORMALISE_BY:
            is_night[:] = True
        results = function(self.whole, is_night)
        for part in self._outside_in[1:]:
            place = self._epochs_of(part)
            found = function(part, is_night[place])
            for name in results | found:
                if name in found and (name not in results or found[name].shape[1:] != results[name].shape[1:]):
                    results[name] = np.full((self.whole.epochs, *found[name].shape[1:]), np.nan, np.float32)
                # A part with no usable epoch has no explanations.
                results[name][place] = found.get(name, np.nan)
        return results

    def _epochs_of(self, part: Loader) -> slice:
        first = round((part.onset - self.whole.onset) / EPOCH_SECONDS)
        return slice(first, first + part.epochs)
