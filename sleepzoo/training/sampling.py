"""The stream of training batches: real windows, or augmented short nights cut into windows."""

import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import TypeVar

import numpy as np
import torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import N1, REM, STAGES
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.runtime.model import Model, load_bundle
from sleepzoo.runtime.pipeline import window_index
from sleepzoo.signals.resampling import resample
from sleepzoo.training.augmentation import KNOTS, WARPS, disturb, recolour
from sleepzoo.training.composed.composer import Composer
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.read_ahead import read_ahead
from sleepzoo.training.windows import Batch, Excerpts, Windows, join
from sleepzoo.zoo.recipe import Recipe

# Augmented windows are made this many batches at a time, so that each batch mixes many nights.
ROUND_BATCHES = 16
# The lengths of augmented nights, in windows. The short ones teach the model about naps.
NIGHT_WINDOWS = (1, 1, 1, 1, 2, 3, 3, 3, 6, 8, 12)
# The share of one-window nights that are clips of a few epochs, mirrored as staging mirrors them.
CLIP_SHARE = 0.7

T = TypeVar("T")


class Sampler:
    """Makes this process's share of each batch. A batch follows from the seed and the step alone."""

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
        # Seconds that training has waited for reading and augmenting.
        self.waited = 0.0
        self._recipe, self._teachers, self._rank, self._processes = recipe, teachers, rank, processes
        self._rate, self._front = torch_model.architecture.rate, torch_model.preprocessing
        self._composer = None
        if recipe.compose:
            self._composer = Composer(nights, self._rate, bool(teachers), recipe)

    def batches(self, first: int, stop: int) -> Generator[Batch, None, None]:
        """Yield the batches of the steps from `first` up to `stop`. Close it to stop reading ahead."""
        if self._recipe.augment or self._recipe.compose:
            yield from self._augmented(first, stop)
            return
        with closing(read_ahead(self._read, range(first, stop))) as coming:
            for _ in range(first, stop):
                yield self.windows.preprocess(self._wait_for(coming))

    def _read(self, step: int) -> Excerpts:
        size = self._recipe.batch_size
        numbers = self.windows.shuffled(step * size, size, self._recipe.seed)
        return self.windows.read(numbers[self._rank :: self._processes])

    def _augmented(self, first: int, stop: int) -> Iterator[Batch]:
        recipe = self._recipe
        size, steps = len(range(self._rank, recipe.batch_size, self._processes)), ROUND_BATCHES * recipe.reuse
        numbers = range(first // steps, (stop - 1) // steps + 1)
        # Augmenting is computation, and training on a CPU leaves no core free for it.
        workers = 0 if self._front.cohort.device.type == "cpu" else 1
        with closing(read_ahead(lambda each: self._make_round(each, ROUND_BATCHES * size), numbers, workers)) as coming:
            for number in numbers:
                windows = self._wait_for(coming)
                for step in range(max(first, number * steps), min(stop, (number + 1) * steps)):
                    repeat, place = divmod(step % steps, ROUND_BATCHES)
                    order = np.random.default_rng([recipe.seed, number, repeat]).permutation(ROUND_BATCHES * size)
                    yield windows.take(torch.from_numpy(order[place * size : (place + 1) * size]))

    def _wait_for(self, coming: Iterator[T]) -> T:
        began = time.perf_counter()
        result = next(coming)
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
        if self._composer and self._teachers and night.for_teacher.any():
            taught = self._teach(waveform, random)
            taught[drowsy, N1] += taught[drowsy, REM]
            taught[drowsy, REM] = 0
            # With so little context a teacher is far worse than the label.
            taught[is_clip & (codes >= 0)] = 0
            taught[~night.for_teacher[order]] = 0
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
        """Recolour some windows of one real night, and reuse the teacher's labels from the unaugmented night."""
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
        """Ask one teacher at a time. Over a run, the student learns their mean."""
        teacher = self._teachers[int(random.integers(len(self._teachers)))]
        inputs = teacher.config.inputs
        if not inputs.any_channels and len(inputs.channels) > len(waveform):
            raise SleepzooError(f"On composed nights, {teacher.name} cannot take more channels than its student.")
        rows = waveform if inputs.any_channels else waveform[: len(inputs.channels)]
        pipeline = load_bundle(teacher, "Teaching on composed nights").pipeline
        return pipeline.predict(resample(rows, self._rate, inputs.rate), stride=teacher.config.window)
