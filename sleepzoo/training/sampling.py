"""The stream of training batches: real windows, or augmented short nights cut into windows."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import N1, REM, STAGES
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.runtime.model import Model, pipeline_of
from sleepzoo.runtime.pipeline import window_index
from sleepzoo.signals.resampling import resample
from sleepzoo.training.augmentation import KNOTS, WARPS, disturb, recolour
from sleepzoo.training.composed.composer import Composer
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.windows import Batch, Windows, join
from sleepzoo.zoo.recipe import Recipe

# Augmented windows are made this many batches at a time, so that each batch mixes many nights.
ROUND_BATCHES = 16
# The lengths of augmented nights, in windows. The short ones teach the model about naps.
NIGHT_WINDOWS = (1, 1, 1, 1, 2, 3, 3, 3, 6, 8, 12)
# The share of one-window nights that are clips of a few epochs, mirrored as staging mirrors them.
CLIP_SHARE = 0.7

T = TypeVar("T")


class Sampler:
    """Call it with a step's number for this process's share of that step's batch."""

    def __init__(
        self,
        nights: Sequence[Prepared],
        torch_model: TorchModel,
        recipe: Recipe,
        teachers: Sequence[Model],
        rank: int = 0,
        processes: int = 1,
    ) -> None:
        if recipe.batch_size < processes:
            raise SleepzooError(f"A batch of {recipe.batch_size} cannot be shared among {processes} processes.")
        self.windows = Windows(nights, torch_model, recipe.window_stride, bool(teachers))
        # Seconds spent reading and augmenting, as opposed to computing the model.
        self.waited = 0.0
        self._recipe, self._teachers, self._rank, self._processes = recipe, teachers, rank, processes
        self._rate, self._front = torch_model.architecture.rate, torch_model.preprocessing
        self._composer = None
        if recipe.compose:
            self._composer = Composer(nights, self._rate, bool(teachers), recipe.variation, recipe.drowsiness)
        self._round: tuple[int, Batch] | None = None

    def __call__(self, step: int) -> Batch:
        recipe = self._recipe
        if not (recipe.augment or recipe.compose):
            numbers = self.windows.shuffled(step * recipe.batch_size, recipe.batch_size, recipe.seed)
            return self.windows.preprocess(
                self._timed(lambda: self.windows.read(numbers[self._rank :: self._processes]))
            )
        size = len(range(self._rank, recipe.batch_size, self._processes))
        number, within = divmod(step, ROUND_BATCHES * recipe.reuse)
        if self._round is None or self._round[0] != number:
            self._round = number, self._timed(lambda: self._make_round(number, ROUND_BATCHES * size))
        repeat, place = divmod(within, ROUND_BATCHES)
        order = np.random.default_rng([recipe.seed, number, repeat]).permutation(ROUND_BATCHES * size)
        return self._round[1].take(torch.from_numpy(order[place * size : (place + 1) * size]))

    def _timed(self, work: Callable[[], T]) -> T:
        began = time.perf_counter()
        result = work()
        self.waited += time.perf_counter() - began
        return result

    def _make_round(self, number: int, windows: int) -> Batch:
        random, nights = np.random.default_rng([self._recipe.seed, number, self._rank, 1]), []
        while windows:
            count = min(int(random.choice(NIGHT_WINDOWS)), windows)
            nights.append(self._make_night(count, random))
            windows -= count
        return join(nights)

    def _make_night(self, count: int, random: np.random.Generator) -> Batch:
        window, front = self.windows.window, self._front
        is_clip = count == 1 and random.random() < CLIP_SHARE
        if self._composer:
            night = self._composer.compose(int(random.integers(2, 9)) if is_clip else count * window, random)
            order = window_index(len(night.codes), count * window, 1)[0]
            epochs, codes, drowsy = night.epochs[order], night.codes[order], night.falling_asleep[order]
            taught = np.zeros((len(codes), len(STAGES)), np.float32)
        else:
            epochs, codes, taught = self._excerpt(count, random)
        waveform = disturb(np.concatenate(list(epochs), 1), self._rate, random)
        if self._composer and self._teachers:
            taught = self._teach(waveform, random)
            taught[drowsy, N1] += taught[drowsy, REM]
            taught[drowsy, REM] = 0
            # With so little context a teacher is far worse than the label.
            taught[is_clip & (codes >= 0)] = 0
        device = front.cohort.device
        with torch.no_grad():
            padded = np.pad(waveform, ((0, 0), (front.margin, front.margin)), "edge")
            features = front(torch.from_numpy(padded)[None].to(device))
            views = front.normalise(features, front.measure(features).mean(0, keepdim=True))
        return Batch(
            [view.unflatten(0, (count, window)) for view in views],
            torch.from_numpy(codes).long().view(count, window).to(device),
            torch.from_numpy(taught).view(count, window, -1).to(device),
        )

    def _excerpt(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Some windows of one real night, recoloured. The teacher's word on the clean night stands."""
        night = self.windows.night_of(int(random.integers(len(self.windows))))
        excerpts = self.windows.read(random.choice(self.windows.numbers_in(night), count).tolist())
        size, margin = self._front.epoch_samples, self._front.margin
        length = round(size * random.choice(WARPS))
        wide = np.pad(excerpts.waveforms, ((0, 0), (0, 0), (size, size)), "reflect")
        starts = size + margin + size * np.arange(self.windows.window) + (size - length) // 2
        epochs = np.stack([row[:, start : start + length] for row in wide for start in starts])
        coloured = recolour(epochs, np.zeros((len(epochs), len(KNOTS))), self._rate, random)
        return coloured, excerpts.codes.reshape(-1), excerpts.taught.reshape(len(epochs), -1)

    def _teach(self, waveform: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """One teacher at a time: over a run, the student learns their mean."""
        teacher = self._teachers[int(random.integers(len(self._teachers)))]
        inputs = teacher.config.inputs
        if not inputs.any_channels and len(inputs.channels) > len(waveform):
            raise SleepzooError(f"On composed nights, {teacher.name} cannot take more channels than its student.")
        rows = waveform if inputs.any_channels else waveform[: len(inputs.channels)]
        pipeline = pipeline_of(teacher, "Teaching on composed nights")
        return pipeline.predict(resample(rows, self._rate, inputs.rate), stride=teacher.config.window)
