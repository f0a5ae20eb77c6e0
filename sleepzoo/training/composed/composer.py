"""Composed nights: a drawn sequence of stages, filled with real epochs of several people.

They serve data in which few people have all five stages. docs/starters.md describes the steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import EPOCH_SECONDS, N1, REM, STAGES, UNSCORED, W, runs
from sleepzoo.runtime.pipeline import padded
from sleepzoo.training.augmentation import KNOTS, WARPS, gain_curve, recolour
from sleepzoo.training.composed.donors import Donor, chances_of, colours_of, stage_counts, survey
from sleepzoo.training.composed.stage_sequences import draw_stages, falling_asleep
from sleepzoo.training.composed.variation import vary, with_muscle_tone, without_alpha, without_blinks
from sleepzoo.training.night_cache import Prepared
from sleepzoo.zoo.recipe import Recipe

# The share of nights that follow a real night's order, and of nights that take on some donor's colour.
REAL_ORDER_SHARE, BORROWED_COLOUR_SHARE = 0.12, 0.3
# The chance that a stage passes to another donor at the start of a run.
DONOR_CHANGE = 0.1
# How far a night's stages differ from their donors' in spectrum: standard deviations in decibels.
STAGE_TILT, STAGE_RIPPLE = 0.8, 1.0
# The share of stage changes that are moved into an epoch. One within this share of its start leaves its label true.
MOVED_CHANGES, EARLY_CHANGE = 0.6, 0.3
# The share of nights that have mixed runs, and the share of their runs that are mixed.
MIXED_NIGHTS, MIXED_RUNS = 0.5, 0.3
# The most epochs in a row that are varied in the same way.
VARIED_EPOCHS = 16
# Each stage's share of the nights that hold only one stage of sleep. REM is the easiest to confuse with wake.
SLEEP_ONLY = np.array([0, 0, 0.42, 0.08, 0.5])
WAKE_ONLY = np.array([1, 0, 0, 0, 0])
# Wake with the eyes open lasts this many times as long as other wake.
EYES_OPEN_WAKE_FACTOR = 3
# The chances that such wake, or a night of only wake, loses its blinks, and that it gets tense muscles.
NO_BLINKS, TENSE_MUSCLES = 0.5, 0.4


@dataclass(frozen=True)
class ComposedNight:
    # [epochs, channels, samples]
    epochs: np.ndarray
    # Each epoch's stage; unscored where only a teacher can say.
    codes: np.ndarray
    # The epochs that are not to be learned as REM, whatever a teacher says.
    falling_asleep: np.ndarray
    # The epochs that a teacher is to label.
    for_teacher: np.ndarray


class Composer:
    """Makes composed nights. `taught` says that a teacher will label them."""

    def __init__(self, nights: Sequence[Prepared], rate: int, taught: bool, recipe: Recipe) -> None:
        if recipe.wake_only + recipe.sleep_only > 1:
            raise SleepzooError("The settings wake_only and sleep_only are shares, so their sum cannot be above 1.")
        self._rate, self._epoch_samples = rate, EPOCH_SECONDS * rate
        self._taught, self._recipe = taught, recipe
        self._donors = [survey(night, rate, taught) for night in nights]
        self._available = sum(donor.counts for donor in self._donors) > np.zeros(len(STAGES))
        if not self._available.any():
            raise SleepzooError("Composed nights need scored epochs, or a teacher.")
        self._chances, self._colours = chances_of(self._donors), colours_of(self._donors)
        self._whole_nights = [donor for donor in self._donors if stage_counts(donor.night.array("codes")).all()]
        scored = np.array([stage_counts(night.array("codes")) for night in nights])
        self._donors_with_stage = [np.flatnonzero(counts) for counts in scored.T]
        # The chance that a night holds only one stage, for each stage.
        self._single_stage_chances = (recipe.wake_only * WAKE_ONLY + recipe.sleep_only * SLEEP_ONLY) * scored.any(0)

    def compose(self, epochs: int, random: np.random.Generator) -> ComposedNight:
        # Pieces of this length are played in one epoch's time, which shifts every rhythm a little.
        length = round(self._epoch_samples * random.choice(WARPS))
        eyes_open = _happens(self._recipe.eyes_open, random)
        chance = self._single_stage_chances.sum()
        is_single_stage = _happens(chance, random)
        if is_single_stage:
            stage = int(random.choice(len(STAGES), p=self._single_stage_chances / chance))
            night = self._single_stage(stage, epochs, length, random)
        else:
            night = self._many_stages(epochs, length, eyes_open, random)
        awake = night.codes == W
        if awake.any() and (eyes_open or is_single_stage):
            night.epochs[awake] = _other_wake(night.epochs[awake], eyes_open, random)
            # A teacher takes such wake for N1 or REM, so these epochs keep only the scorer's label.
            night.for_teacher[awake] = False
        return night

    def _many_stages(self, epochs: int, length: int, eyes_open: bool, random: np.random.Generator) -> ComposedNight:
        contrasts, onset_rule = self._draw_contrasts(random), self._recipe.drowsiness > 0
        if self._whole_nights and random.random() < REAL_ORDER_SHARE:
            return self._replay(epochs, length, contrasts, random)
        stages = draw_stages(epochs, self._available, onset_rule, random, EYES_OPEN_WAKE_FACTOR if eyes_open else 1)
        drowsy = falling_asleep(stages) & onset_rule
        sources = self._sources_of(stages, drowsy, random)
        signal, codes = self._fill(sources, length, contrasts, random)
        codes = np.where(sources == stages, codes, stages)
        unblended = signal.copy()
        self._move_changes(signal, codes, unblended, stages, random)
        # Only a teacher can label what the next two steps make.
        if self._taught and random.random() < MIXED_NIGHTS:
            self._mix_runs(signal, codes, unblended, stages, random)
        if self._taught and self._recipe.variation:
            self._vary_runs(signal, codes, stages, random)
        return ComposedNight(signal, codes, drowsy, for_teacher=np.ones(epochs, bool))

    def _draw_contrasts(self, random: np.random.Generator) -> np.ndarray:
        """A gain curve for each stage: people differ in how far apart their stages are, not only in colour."""
        contrasts = gain_curve(random, STAGE_TILT, STAGE_RIPPLE, len(STAGES))
        if random.random() < BORROWED_COLOUR_SHARE:
            borrowed = self._colours[random.integers(len(self._colours))]
            contrasts += random.random() * (borrowed - borrowed.mean())
        return contrasts

    def _replay(self, epochs: int, length: int, contrasts: np.ndarray, random: np.random.Generator) -> ComposedNight:
        """A stretch of a night in its own order, since no drawn sequence has real transitions."""
        donor = self._whole_nights[random.integers(len(self._whole_nights))]
        usable = np.flatnonzero(donor.night.array("usable"))
        chosen = usable[(random.integers(len(usable)) + np.arange(epochs)) % len(usable)]
        pieces = self._read(donor, (chosen + random.uniform(-0.15, 0.15)) * self._epoch_samples, length)
        signal = recolour(pieces, contrasts[donor.drawn_as[chosen]] / 2, self._rate, random)
        return ComposedNight(signal, donor.labels[chosen], np.zeros(epochs, bool), for_teacher=np.ones(epochs, bool))

    def _single_stage(self, stage: int, epochs: int, length: int, random: np.random.Generator) -> ComposedNight:
        """Repeat one donor's scored epochs of one stage, and keep the donor's own spectrum.

        Without these nights, a network never sees a recording that is all wake, or the spectrum of another device.
        """
        donor = self._donors[random.choice(self._donors_with_stage[stage])]
        pieces, _ = self._cut(replace(donor, drawn_as=donor.labels_from_scorer), stage, epochs, length, random)
        signal = recolour(pieces, np.zeros((epochs, len(KNOTS))), self._rate, random)
        # A teacher is unreliable on a night of only one stage.
        return ComposedNight(signal, np.full(epochs, stage), np.zeros(epochs, bool), for_teacher=np.zeros(epochs, bool))

    def _sources_of(self, stages: np.ndarray, drowsy: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The stage whose epochs fill each place.

        On one EEG, N1 may look just like REM. Some N1 at sleep onset is filled with REM, so that a network learns
        to tell the two apart by what came before.
        """
        sources = stages.copy()
        for start, stop in runs(stages):
            is_onset = stages[start] == N1 and drowsy[start]
            if is_onset and self._available[REM] and random.random() < self._recipe.drowsiness:
                sources[start:stop] = REM
        return sources

    def _fill(
        self, stages: np.ndarray, length: int, contrasts: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Real epochs for these stages, recoloured to pass for one person's, and their labels."""
        donor_of: dict[int, int] = {}
        pieces, curves, codes = [], [], []
        for start, stop in runs(stages):
            stage, remaining = int(stages[start]), stop - start
            while remaining:
                if stage not in donor_of or random.random() < DONOR_CHANGE:
                    donor_of[stage] = int(random.choice(len(self._donors), p=self._chances[:, stage]))
                donor = self._donors[donor_of[stage]]
                # A donor that has given each of its epochs twice makes way for another.
                most = 2 * int(donor.counts[stage])
                count = min(remaining, most)
                piece, labels = self._cut(donor, stage, count, length, random)
                pieces.append(piece)
                codes.append(labels)
                curves.append(np.tile(contrasts[stage] - self._colours[donor_of[stage]], (count, 1)))
                remaining -= count
                if count == most:
                    del donor_of[stage]
        return recolour(np.concatenate(pieces), np.concatenate(curves), self._rate, random), np.concatenate(codes)

    def _cut(
        self, donor: Donor, stage: int, count: int, length: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` pieces from a donor's epochs of a stage, in their order, cut at a random phase."""
        pool = np.flatnonzero(donor.drawn_as == stage)
        chosen = pool[(random.integers(len(pool)) + np.arange(count)) % len(pool)]
        # A piece may reach halfway into a neighbour of the same stage.
        same = np.concatenate([[False], donor.drawn_as == stage, [False]])
        same_before, same_after = same[chosen], same[chosen + 2]
        starts = (chosen + random.uniform(-0.5 * same_before, 0.5 * same_after)) * self._epoch_samples
        polarity = np.float32(1 if random.random() < 0.5 else -1)
        return self._read(donor, starts, length) * polarity, donor.labels[chosen]

    def _read(self, donor: Donor, starts: np.ndarray, length: int) -> np.ndarray:
        """[pieces, channels, length], centred on the epochs that begin at `starts`."""
        waveform = donor.night.waveform()
        if length > waveform.shape[1]:
            waveform = padded(waveform, 0, length, waveform.shape[1])
        firsts = np.clip(starts.astype(int) + (self._epoch_samples - length) // 2, 0, waveform.shape[1] - length)
        return np.lib.stride_tricks.sliding_window_view(waveform, length, 1)[:, firsts].swapaxes(0, 1)

    def _move_changes(
        self,
        signal: np.ndarray,
        codes: np.ndarray,
        unblended: np.ndarray,
        stages: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        """Real stages change in mid-epoch. The epoch before runs on, mirrored, and fades out within a second."""
        for epoch in np.flatnonzero(stages[1:] != stages[:-1]) + 1:
            if random.random() < MOVED_CHANGES:
                place = random.uniform(0, 1 if self._taught else EARLY_CHANGE)
                seconds = np.arange(self._epoch_samples) / self._rate - place * EPOCH_SECONDS
                fade = np.clip(seconds + 0.5, 0, 1).astype(np.float32)
                signal[epoch] = unblended[epoch - 1, :, ::-1] * np.sqrt(1 - fade) + unblended[epoch] * np.sqrt(fade)
                if place > EARLY_CHANGE:
                    codes[epoch] = UNSCORED

    def _mix_runs(
        self,
        signal: np.ndarray,
        codes: np.ndarray,
        unblended: np.ndarray,
        stages: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        """Real stages shade into each other, so some runs get another part of the night added."""
        loudness = np.abs(unblended[..., ::16]).mean((1, 2))
        for start, stop in runs(stages):
            if random.random() < MIXED_RUNS:
                others = (random.integers(len(stages)) + np.arange(stop - start)) % len(stages)
                # The louder of two mixed epochs would drown the other.
                match = np.minimum(loudness[start:stop] / (loudness[others] + 1e-20), 1)[:, None, None]
                # Cosine and sine keep the power of the sum.
                angle = random.uniform(0.2, 0.8)
                signal[start:stop] = np.cos(angle) * signal[start:stop] + np.sin(angle) * match * unblended[others]
                codes[start:stop] = UNSCORED

    def _vary_runs(
        self, signal: np.ndarray, codes: np.ndarray, stages: np.ndarray, random: np.random.Generator
    ) -> None:
        for start, stop in runs(stages):
            for first in range(start, stop, VARIED_EPOCHS):
                if random.random() < self._recipe.variation:
                    part = slice(first, min(first + VARIED_EPOCHS, stop))
                    signal[part], keeps_stage = vary(signal[part], stages[start], self._rate, random)
                    if not keeps_stage:
                        codes[part] = UNSCORED


def _other_wake(epochs: np.ndarray, eyes_open: bool, random: np.random.Generator) -> np.ndarray:
    """Vary the signs of wake, so that a network does not need any one of them."""
    if eyes_open:
        epochs = without_alpha(epochs, random)
    if random.random() < NO_BLINKS:
        epochs = without_blinks(epochs, random)
    if random.random() < TENSE_MUSCLES:
        epochs = with_muscle_tone(epochs, random)
    return epochs


def _happens(chance: float, random: np.random.Generator) -> bool:
    """A setting that is 0 draws no random number, so a run that began without it resumes with the same batches."""
    return bool(chance) and random.random() < chance
