"""The recordings that lend their epochs to composed nights."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES, UNSCORED
from sleepzoo.training.augmentation import KNOTS, knot_weights, without_ramp
from sleepzoo.training.night_cache import Prepared

# Beside a teacher, a scorer's stage is also lent to this many unscored epochs before it.
LENT_EPOCHS = 3
# A teacher this sure of an unscored epoch in its real night labels it. It is less reliable on a composed one.
SURE_TEACHER = 0.7
# An epoch that no scorer saw is drawn this much as often as one that a scorer did.
UNSCORED_WEIGHT = 0.25
# A recording with a real stretch of a stage is drawn as if it had a long one: another sleeper is worth more
# than more epochs of the same.
STRETCH_EPOCHS, STRETCH_WEIGHT = 10, 30
# More epochs of a stage than this say no more about a donor's spectrum.
ENOUGH_EPOCHS = 50


@dataclass(frozen=True)
class Donor:
    night: Prepared
    # Each epoch's label, and the stage under which it is drawn, which may be only a teacher's guess.
    labels: np.ndarray
    drawn_as: np.ndarray
    # For each stage: the number of epochs, and their median level in decibels at each knot.
    counts: np.ndarray
    levels: np.ndarray
    # The scorer's stages, also for the few unscored epochs before each. None is from a teacher.
    labels_from_scorer: np.ndarray


def survey(night: Prepared, rate: int, taught: bool) -> Donor:
    labels = night.array("codes").astype(int)
    drawn_as = from_scorer = labels
    if taught:
        for _ in range(LENT_EPOCHS):
            labels[:-1] = np.where(labels[:-1] == UNSCORED, labels[1:], labels[:-1])
        teacher = night.array("teacher")
        drawn_as = np.where(labels == UNSCORED, teacher.argmax(1), labels)
        labels = np.where(teacher.max(1) > SURE_TEACHER, drawn_as, labels)
    drawn_as, from_scorer = np.where(night.array("usable"), [drawn_as, from_scorer], UNSCORED)
    return Donor(night, labels, drawn_as, stage_counts(drawn_as), _levels(night, drawn_as, rate), from_scorer)


def stage_counts(codes: np.ndarray) -> np.ndarray:
    return np.bincount(codes[codes != UNSCORED], minlength=len(STAGES))


def chances_of(donors: Sequence[Donor]) -> np.ndarray:
    """[donors, stages]: how likely each donor is to be asked for each stage."""
    # Each lead of a recording is a donor, but an epoch counts once however many leads it has.
    leads = Counter(donor.night.content for donor in donors)
    weights = []
    for donor in donors:
        scored = stage_counts(donor.night.array("codes"))
        weight = scored + UNSCORED_WEIGHT * (donor.counts - scored)
        has_stretch = stage_counts(donor.labels[donor.drawn_as != UNSCORED]) >= STRETCH_EPOCHS
        weights.append(np.maximum(weight, STRETCH_WEIGHT * has_stretch) / leads[donor.night.content])
    return np.array(weights) / np.maximum(np.sum(weights, 0), 1e-9)


def colours_of(donors: Sequence[Donor]) -> np.ndarray:
    """[donors, knots]: each donor's own share of its spectra, in the model level = donor + stage.

    Taking it away lets epochs from different amplifiers and derivations pass for one person's.
    """
    counts, levels = np.array([donor.counts for donor in donors]), np.array([donor.levels for donor in donors])
    weights = np.minimum(counts, ENOUGH_EPOCHS)[..., None].astype(float)
    # Donors with several stages pin the stages down; the rest only follow.
    trust = weights * np.where((counts > 0).sum(1) > 1, 1, 1e-6)[:, None, None]
    colours = np.zeros((len(donors), 1, len(KNOTS)))
    # Alternating least squares: fit the stages' spectra to the colours, and the colours to those.
    for _ in range(300):
        stages = (trust * (levels - colours)).sum(0) / np.maximum(trust.sum(0), 1e-12)
        colours = (weights * (levels - stages)).sum(1, keepdims=True) / np.maximum(weights.sum(1, keepdims=True), 1)
    # The fullest night keeps its own colour, and with it the scale of real microvolts.
    fullest = weights.sum((1, 2)).argmax()
    return (colours - colours[fullest])[:, 0]


def _levels(night: Prepared, drawn_as: np.ndarray, rate: int) -> np.ndarray:
    size = EPOCH_SECONDS * rate
    epochs = night.waveform()[0].reshape(-1, size)
    # The outermost knots would otherwise take in the drift below 0.2 Hz and everything above the last knot.
    bands = knot_weights(rate, size // 2 + 1).copy()
    bands[0, :6] = bands[-1, int(KNOTS[-1] * EPOCH_SECONDS) :] = 0
    levels = np.zeros((len(STAGES), len(KNOTS)))
    for stage in np.unique(drawn_as[drawn_as != UNSCORED]):
        pool = np.flatnonzero(drawn_as == stage)
        sample = epochs[pool[:: len(pool) // 64 + 1]]
        decibels = 10 * np.log10(np.abs(fft.rfft(without_ramp(sample))) ** 2 + 1e-20)
        levels[stage] = np.median(decibels @ bands.T / np.maximum(bands.sum(1), 1e-9), 0)
    return levels
