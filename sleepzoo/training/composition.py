"""Composed nights: a drawn sequence of stages, filled with real epochs of several people.

They serve data in which few people have all five stages.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES, UNSCORED, runs
from sleepzoo.runtime.pipeline import padded
from sleepzoo.training.augmentation import KNOTS, WARPS, gain_curve, knot_weights, recolour, without_ramp
from sleepzoo.training.prepared import Prepared
from sleepzoo.training.variation import vary

# Where a run of each stage leads, and how many epochs it lasts on average.
NEXT = np.array(
    [
        [0.00, 0.78, 0.15, 0.01, 0.06],
        [0.27, 0.00, 0.60, 0.00, 0.13],
        [0.24, 0.22, 0.00, 0.36, 0.18],
        [0.17, 0.04, 0.78, 0.00, 0.01],
        [0.40, 0.33, 0.27, 0.00, 0.00],
    ]
)
MEAN_RUN = np.array([7.0, 2.8, 11.0, 12.0, 16.0])
# Factors on those lengths: a nap may hold little but one stage.
STEADINESS = (1, 1, 1, 2, 4)
REAL_ORDER_SHARE = 0.12
VARIED_EPOCHS = 16
NEAR = 3
STAGE_TILT, STAGE_RIPPLE = 0.8, 1.0


@dataclass(frozen=True)
class _Donor:
    night: Prepared
    # For each stage: the number of epochs, and their mean level in decibels at each knot.
    counts: np.ndarray
    levels: np.ndarray


class Composer:
    def __init__(self, nights: Sequence[Prepared], rate: int, taught: bool, variation: float) -> None:
        self._variation = variation
        self._rate, self._taught, self._size = rate, taught, EPOCH_SECONDS * rate
        self._donors = [self._survey(night) for night in nights]
        counts = np.array([donor.counts for donor in self._donors])
        self._available = counts.sum(0) > 0
        if not self._available.any():
            raise SleepzooError("Composed nights need scored epochs, or a teacher.")
        # A guessed stage counts for less than a scored one, and an epoch counts once however many leads it has.
        scored = np.array([np.bincount(night.array("codes") + 1, minlength=6)[1:] for night in nights])
        leads = Counter(night.content for night in nights)
        weights = (scored + (counts - scored) / 4) / np.array([[leads[night.content]] for night in nights])
        self._chances = weights / np.maximum(weights.sum(0), 1e-9)
        self._whole_nights = [night for night, each in zip(nights, scored, strict=True) if each.all()]
        self._colours = _colours(counts, np.array([donor.levels for donor in self._donors]))

    def compose(self, epochs: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """[epochs, channels, samples], and the scorer's stage for each epoch that had one."""
        length = round(self._size * random.choice(WARPS))
        # People differ in how far apart their stages are, not only in their overall colour.
        contrasts = gain_curve(random, STAGE_TILT, STAGE_RIPPLE, len(STAGES))
        if random.random() < 0.3:
            borrowed = self._colours[random.integers(len(self._colours))]
            contrasts += random.random() * (borrowed - borrowed.mean())
        if self._whole_nights and random.random() < REAL_ORDER_SHARE:
            return self._replay(epochs, length, contrasts, random)
        plan, favourites = self._plan(epochs, random), dict[int, int]()
        pieces, curves, codes = [], [], []
        for start, stop in runs(plan):
            stage, remaining = int(plan[start]), stop - start
            while remaining:
                if stage not in favourites or random.random() < 0.1:
                    favourites[stage] = int(random.choice(len(self._donors), p=self._chances[:, stage]))
                donor = self._donors[favourites[stage]]
                count = min(remaining, 2 * int(donor.counts[stage]))
                piece, labels = self._cut(donor.night, stage, count, length, random)
                pieces.append(piece)
                codes.append(labels)
                curves.append(np.tile(contrasts[stage] - self._colours[favourites[stage]], (count, 1)))
                remaining -= count
                if count == 2 * donor.counts[stage]:
                    del favourites[stage]
        night = recolour(np.concatenate(pieces), np.concatenate(curves), self._rate, random)
        return self._blend(night, plan, np.concatenate(codes), random)

    def _replay(
        self, epochs: int, length: int, contrasts: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A stretch of a night in its own order, since no drawn sequence has real transitions."""
        night = self._whole_nights[random.integers(len(self._whole_nights))]
        usable = np.flatnonzero(night.array("usable"))
        chosen = usable[(random.integers(len(usable)) + np.arange(epochs)) % len(usable)]
        pieces = self._pieces(night, (chosen + random.uniform(-0.15, 0.15)) * self._size, length)
        return recolour(pieces, contrasts[self._filed(night)[chosen]] / 2, self._rate, random), self._labels(night)[
            chosen
        ]

    def _plan(self, epochs: int, random: np.random.Generator) -> np.ndarray:
        taste = random.lognormal(0, 0.5, len(STAGES)) * self._available
        # Naps and bad nights lack deep sleep or REM.
        taste[3:] *= np.where(random.random(2) < 0.15, 1e-6, 1)
        lengths = np.maximum(MEAN_RUN * random.choice(STEADINESS) * random.lognormal(0, 0.45, len(STAGES)), 1.2)
        plan, chances = list[int](), taste * MEAN_RUN
        while len(plan) < epochs:
            stage = int(random.choice(len(STAGES), p=chances / chances.sum()))
            plan += [stage] * int(random.geometric(1 / lengths[stage]))
            chances = (NEXT[stage] + 1e-3) * taste
        return np.array(plan[:epochs])

    def _cut(
        self, night: Prepared, stage: int, count: int, length: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` pieces from one night's epochs of a stage, in their order, cut at a random phase."""
        filed = self._filed(night)
        pool = np.flatnonzero(filed == stage)
        chosen = pool[(random.integers(len(pool)) + np.arange(count)) % len(pool)]
        same = np.concatenate([[False], filed == stage, [False]])
        # A piece may reach into a neighbour of the same stage.
        shifts = random.uniform(-0.5 * same[chosen], 0.5 * same[chosen + 2]) * self._size
        pieces = self._pieces(night, chosen * self._size + shifts, length)
        return pieces * np.float32(1 if random.random() < 0.5 else -1), self._labels(night)[chosen]

    def _pieces(self, night: Prepared, starts: np.ndarray, length: int) -> np.ndarray:
        """[pieces, channels, length], centred on the epochs that begin at `starts`."""
        waveform = night.waveform()
        if length > waveform.shape[1]:
            waveform = padded(waveform, 0, length, waveform.shape[1])
        firsts = np.clip(starts.astype(int) + (self._size - length) // 2, 0, waveform.shape[1] - length)
        return np.lib.stride_tricks.sliding_window_view(waveform, length, 1)[:, firsts].swapaxes(0, 1)

    def _blend(
        self, night: np.ndarray, plan: np.ndarray, codes: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Real stages change in mid-epoch, and shade into each other. Only a teacher can label such epochs."""
        source, codes = night.copy(), codes.copy()
        for at in np.flatnonzero(plan[1:] != plan[:-1]) + 1:
            if random.random() < 0.6:
                cut = int(random.uniform(0, 1 if self._taught else 0.3) * self._size)
                fade = np.clip((np.arange(self._size) - cut) / self._rate + 0.5, 0, 1).astype(np.float32)
                night[at] = source[at - 1, :, ::-1] * np.sqrt(1 - fade) + source[at] * np.sqrt(fade)
                codes[at] = UNSCORED if cut > 0.3 * self._size else codes[at]
        if self._taught and random.random() < 0.5:
            spread = np.abs(source[..., ::16]).mean((1, 2))
            for start, stop in runs(plan):
                if random.random() < 0.3:
                    others = (random.integers(len(plan)) + np.arange(stop - start)) % len(plan)
                    angle = random.uniform(0.2, 0.8)
                    # The louder of two mixed epochs would drown the other.
                    match = np.minimum(spread[start:stop] / (spread[others] + 1e-20), 1)[:, None, None]
                    night[start:stop] = np.cos(angle) * night[start:stop] + np.sin(angle) * match * source[others]
                    codes[start:stop] = UNSCORED
        for start, stop in runs(plan) if self._taught and self._variation else ():
            for first in range(start, stop, VARIED_EPOCHS):
                if random.random() < self._variation:
                    part = slice(first, min(first + VARIED_EPOCHS, stop))
                    night[part], keeps_stage = vary(night[part], plan[start], self._rate, random)
                    codes[part] = codes[part] if keeps_stage else UNSCORED
        return night, codes

    def _labels(self, night: Prepared) -> np.ndarray:
        """The scorer's stages. Beside a teacher, each is also lent to the unscored epochs just before it."""
        codes = night.array("codes").astype(int)
        for _ in range(NEAR if self._taught else 0):
            codes[:-1] = np.where(codes[:-1] == UNSCORED, codes[1:], codes[:-1])
        return codes

    def _filed(self, night: Prepared) -> np.ndarray:
        """The stage under which each epoch is drawn."""
        filed = self._labels(night)
        if self._taught:
            filed = np.where(filed == UNSCORED, night.array("teacher").argmax(1), filed)
        return np.where(night.array("usable"), filed, UNSCORED)

    def _survey(self, night: Prepared) -> _Donor:
        filed, waveform = self._filed(night), night.waveform()
        epochs = waveform[0].reshape(-1, self._size)
        bands = knot_weights(self._rate, self._size // 2 + 1).copy()
        bands[0, :6] = bands[-1, int(KNOTS[-1] * EPOCH_SECONDS) :] = 0
        counts, levels = np.zeros(len(STAGES), int), np.zeros((len(STAGES), len(KNOTS)))
        for stage in np.unique(filed[filed >= 0]):
            pool = np.flatnonzero(filed == stage)
            power = np.abs(fft.rfft(without_ramp(epochs[pool[:: len(pool) // 64 + 1]]))) ** 2
            decibels = 10 * np.log10(power + 1e-20) @ bands.T / np.maximum(bands.sum(1), 1e-9)
            counts[stage], levels[stage] = len(pool), np.median(decibels, 0)
        return _Donor(night, counts, levels)


def _colours(counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each donor's own share of its spectra, in the model level = donor + stage.

    Taking it away lets epochs from different amplifiers and derivations pass for one person's.
    """
    weights = np.minimum(counts, 50)[..., None].astype(float)
    colours = np.zeros((len(levels), 1, levels.shape[2]))
    # Donors with several stages pin the stages down; the rest only follow.
    trust = weights * np.where((counts > 0).sum(1) > 1, 1, 1e-6)[:, None, None]
    for _ in range(300):
        stages = (trust * (levels - colours)).sum(0) / np.maximum(trust.sum(0), 1e-12)
        colours = (weights * (levels - stages)).sum(1, keepdims=True) / np.maximum(weights.sum(1, keepdims=True), 1)
    # The fullest night keeps its own colour, and with it the scale of real microvolts.
    return (colours - colours[np.minimum(counts, 50).sum(1).argmax()])[:, 0]
