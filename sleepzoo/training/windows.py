"""Batches of real windows. Each batch follows from the seed and the step alone, so a run can resume anywhere."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from sleepzoo.domain.stages import STAGES, UNSCORED
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.runtime.pipeline import padded, window_index
from sleepzoo.training.night_cache import Prepared

# The threads that read ahead all need a pass's order at once, and only one should compute it.
_ordering = threading.Lock()


@dataclass(frozen=True)
class Batch:
    """Normalised views [windows, window, channels, ...], stage codes, and the teacher's probabilities."""

    views: list[Tensor]
    codes: Tensor
    # Zero where there is no teacher.
    taught: Tensor

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: Tensor) -> "Batch":
        return Batch([view[rows] for view in self.views], self.codes[rows], self.taught[rows])

    def targets(self, alpha: float) -> Tensor:
        """Compute (1 − α)·label + α·teacher. An epoch with only one of the two takes it; with neither it is masked."""
        labelled, has_teacher = (self.codes >= 0)[..., None], self.taught.sum(-1, keepdim=True) > 0
        labels = torch.nn.functional.one_hot(self.codes.clamp(min=0), len(STAGES)) * labelled
        share = torch.where(labelled, alpha * has_teacher, 1.0)
        return (1 - share) * labels + share * self.taught


def join(batches: Sequence[Batch]) -> Batch:
    views = [torch.cat(parts) for parts in zip(*(batch.views for batch in batches), strict=True)]
    return Batch(views, torch.cat([each.codes for each in batches]), torch.cat([each.taught for each in batches]))


@dataclass(frozen=True)
class Excerpts:
    """Windows as read from the cache, before any preprocessing."""

    waveforms: np.ndarray
    # Each window's night's statistics.
    statistics: np.ndarray
    codes: np.ndarray
    taught: np.ndarray


def window_counts(nights: Sequence[Prepared], window: int, stride: int) -> list[int]:
    return [math.ceil(max(night.epochs - window, 0) / stride) + 1 for night in nights]


class WindowReader:
    """Numbers every window of some nights, without listing them, and reads any of them."""

    def __init__(
        self,
        nights: Sequence[Prepared],
        window: int,
        stride: int,
        epoch_samples: int,
        margin: int,
        taught: bool = False,
    ) -> None:
        self.nights, self.window = nights, window
        self._stride, self._epoch_samples, self._margin, self._taught = stride, epoch_samples, margin, taught
        self._firsts = np.cumsum([0, *window_counts(nights, window, stride)])

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def night_of(self, number: int) -> int:
        return int(np.searchsorted(self._firsts, number, "right")) - 1

    def numbers_in(self, night: int) -> range:
        return range(self._firsts[night], self._firsts[night + 1])

    def shuffled(self, first: int, count: int, seed: int) -> list[int]:
        """Give part of an endless order that visits every window once in each pass."""
        places = (divmod(at, len(self)) for at in range(first, first + count))
        with _ordering:
            return [int(_order(len(self), seed, pass_number)[place]) for pass_number, place in places]

    def read(self, numbers: Sequence[int]) -> Excerpts:
        channels, samples = len(self.nights[0].array("night")), self.window * self._epoch_samples + 2 * self._margin
        waveforms = np.empty((len(numbers), channels, samples), "<f4")
        rows = [self._read(number, waveform) for number, waveform in zip(numbers, waveforms, strict=True)]
        return Excerpts(waveforms, *(np.stack(column) for column in zip(*rows, strict=True)))

    def _read(self, number: int, waveform: np.ndarray) -> tuple[np.ndarray, ...]:
        """Fill `waveform`, and return the window's statistics, stages and teacher's probabilities."""
        at = self.night_of(number)
        night, size, margin = self.nights[at], self._epoch_samples, self._margin
        first = min((number - int(self._firsts[at])) * self._stride, max(night.epochs - self.window, 0))
        epochs = first + window_index(min(night.epochs, self.window), self.window, 1)[0]
        usable = night.array("usable")
        # A night shorter than the window is mirrored to fill it, and the mirrored epochs are masked.
        kept = usable[epochs] & (np.arange(self.window) < night.epochs)
        start, stop = first * size - margin, (first + self.window) * size + margin
        if kept.all() and start >= 0 and stop <= night.epochs * size:
            night.read_into(waveform, start)
        elif kept.all():
            waveform[:] = padded(night.waveform(), start, stop, night.epochs * size)
        else:
            # An unusable epoch is masked, and replaced by a usable one so that it cannot distort batch statistics.
            whole, alive = night.waveform(), np.flatnonzero(usable)
            sources = alive[np.minimum(np.searchsorted(alive, epochs), len(alive) - 1)]
            pieces = whole.reshape(len(whole), -1, size)[:, sources].reshape(len(whole), -1)
            waveform[:] = padded(pieces, -margin, pieces.shape[1] + margin, pieces.shape[1])
        taught = night.array("teacher")[epochs] if self._taught else np.zeros((self.window, len(STAGES)), np.float32)
        return (
            night.array("night"),
            np.where(kept, night.array("codes")[epochs], UNSCORED),
            taught * kept[:, None],
        )


class Windows(WindowReader):
    """A model's windows, with the margins that its filters need."""

    def __init__(self, nights: Sequence[Prepared], torch_model: TorchModel, stride: int, taught: bool = False) -> None:
        front = torch_model.preprocessing
        super().__init__(nights, torch_model.options["window"], stride, front.epoch_samples, front.margin, taught)
        self.torch_model = torch_model

    def preprocess(self, excerpts: Excerpts) -> Batch:
        front = self.torch_model.preprocessing
        device = front.cohort.device
        statistics = torch.from_numpy(excerpts.statistics).to(device).repeat_interleave(self.window, 0)
        with torch.no_grad():
            views = front.normalise(front(torch.from_numpy(excerpts.waveforms).to(device)), statistics)
        codes, taught = torch.from_numpy(excerpts.codes).long(), torch.from_numpy(excerpts.taught)
        return Batch([view.unflatten(0, (-1, self.window)) for view in views], codes.to(device), taught.to(device))


class BalancedWindows(Windows):
    """Windows at every offset, drawn so that each stage is as likely as any other to be the reason for one."""

    def __init__(self, nights: Sequence[Prepared], torch_model: TorchModel, taught: bool = False) -> None:
        super().__init__(nights, torch_model, 1, taught)
        having: dict[int, list[int]] = {}
        for at, night in enumerate(nights):
            for stage in np.unique(self._stages(night)).tolist():
                having.setdefault(stage, []).append(at)
        # For each stage that occurs, the nights that have it.
        self._nights_with = {stage: np.array(having[stage]) for stage in sorted(having) if stage != UNSCORED}

    def shuffled(self, first: int, count: int, seed: int) -> list[int]:
        return [self._draw(np.random.default_rng([seed, at])) for at in range(first, first + count)]

    def _draw(self, random: np.random.Generator) -> int:
        stage = int(random.choice(list(self._nights_with)))
        at = int(random.choice(self._nights_with[stage]))
        epoch = int(random.choice(np.flatnonzero(self._stages(self.nights[at]) == stage)))
        numbers = self.numbers_in(at)
        earliest, latest = max(epoch - self.window + 1, 0), min(epoch, len(numbers) - 1)
        return numbers[random.integers(earliest, latest + 1)]

    def _stages(self, night: Prepared) -> np.ndarray:
        """Give the scorer's stages, or the teachers' in a night that nobody scored."""
        if night.scored or not self._taught:
            return night.array("codes")
        return np.where(night.array("usable"), night.array("teacher").argmax(1), UNSCORED)


@lru_cache(maxsize=2)
def _order(size: int, seed: int, pass_number: int) -> np.ndarray:
    """Shuffle one pass. For all of SHHS at a stride of one, it takes 24 MB."""
    return np.random.default_rng([seed, pass_number]).permutation(np.arange(size, dtype=np.int32))
