"""Staging the night apart from the day around it, since models normalise by all that they are given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.runtime.long_day import HOUR, find_nights
from sleepzoo.signals.loading import Loader, usable_in_all
from sleepzoo.signals.strategies import LeadSet

# Arrays with one row for each epoch.
ByEpoch = dict[str, np.ndarray]
# A shorter night says too little about the signal to normalise the day around it.
SHORTEST_TO_NORMALISE_BY = 2 * HOUR
# The epochs at each end of an inner part that give context to those outside it.
CONTEXT = HOUR // 2


class Part(NamedTuple):
    """One run over a stretch of the recording."""

    loader: Loader
    # The epochs to normalise by.
    is_night: np.ndarray
    # The epochs to stage. The others get their results from an inner part.
    is_needed: np.ndarray

    def read(self, leads: LeadSet, rate: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Give the leads' waveforms, and the epochs to normalise them by."""
        signals = self.loader.load_set(leads, rate)
        return [signal.waveform for signal in signals], usable_in_all(signals) & self.is_night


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

    def compute(self, function: Callable[[Part], ByEpoch]) -> ByEpoch:
        """Give each epoch the result of the smallest part that holds it."""
        is_night = np.zeros(self.whole.epochs, bool)
        for part in self._innermost:
            is_night[self._epochs_of(part)] = True
        if is_night.sum() < SHORTEST_TO_NORMALISE_BY:
            is_night[:] = True
        results = ByEpoch()
        for number, loader in enumerate(self._outside_in):
            place, is_needed = self._epochs_of(loader), np.ones(self.whole.epochs, bool)
            for inner in map(self._epochs_of, self._outside_in[number + 1 :]):
                if place.start <= inner.start and inner.stop <= place.stop:
                    is_needed[inner][CONTEXT:-CONTEXT] = False
            found = function(Part(loader, is_night[place], is_needed[place]))
            for name in results | found:
                if name in found and (name not in results or found[name].shape[1:] != results[name].shape[1:]):
                    results[name] = _blank(found[name], self.whole.epochs)
                # A part with no usable epoch has no explanations.
                results[name][place] = found.get(name, np.nan)
        return results

    def _epochs_of(self, part: Loader) -> slice:
        first = round((part.onset - self.whole.onset) / EPOCH_SECONDS)
        return slice(first, first + part.epochs)


def _blank(like: np.ndarray, epochs: int) -> np.ndarray:
    return np.full((epochs, *like.shape[1:]), np.nan if like.dtype.kind == "f" else 0, like.dtype)
