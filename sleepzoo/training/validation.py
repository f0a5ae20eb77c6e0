"""Each head's loss, and the last head's agreement with the scorer, on a fixed set of windows."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor
from torch.nn import functional

from sleepzoo.domain import metrics
from sleepzoo.domain.stages import STAGES
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.read_ahead import read_ahead
from sleepzoo.training.stopping import StopRequest
from sleepzoo.training.windows import Excerpts, Windows

# About 200 nights. Past this, an evenly spread sample is used.
MAX_WINDOWS = 10_000
SMALLEST_BATCH = 8
# With no gradients a GPU holds several training batches, and small ones leave it idle. A CPU gains nothing by more.
TRAINING_BATCHES_ON_A_GPU = 8


@dataclass(frozen=True)
class Scores:
    losses: list[float]
    accuracy: float
    macro_f1: float


def validation_batch(training_batch: int, device: torch.device) -> int:
    """Choose how many windows a process validates at once, given those that it trains on at once."""
    return max(training_batch * (1 if device.type == "cpu" else TRAINING_BATCHES_ON_A_GPU), SMALLEST_BATCH)


class Validator:
    """The processes share the windows, and all get the same scores."""

    def __init__(
        self, nights: Sequence[Prepared], torch_model: TorchModel, accelerator: Accelerator, batch_size: int
    ) -> None:
        self._windows = Windows(nights, torch_model, torch_model.options["window"])
        self._numbers = np.linspace(0, len(self._windows) - 1, min(len(self._windows), MAX_WINDOWS)).round().astype(int)
        self._network, self._accelerator = torch_model.network, accelerator
        self._batch = validation_batch(batch_size // accelerator.num_processes, accelerator.device)

    def __len__(self) -> int:
        return len(self._numbers)

    def run(self, stop: StopRequest | None = None) -> Scores:
        """Score every window, or only some if `stop` gets a signal meanwhile."""
        accelerator = self._accelerator
        # Only the first process's running statistics are saved, so those are the ones to judge.
        if accelerator.num_processes > 1:
            for buffer in self._network.buffers():
                torch.distributed.broadcast(buffer, 0)
        self._network.eval()
        mine = self._numbers[accelerator.process_index :: accelerator.num_processes].tolist()
        # A process with no share still runs one window, which counts for nothing, to learn the number of heads.
        losses, confusion = self._totals(mine, stop) if mine else (0 * each for each in self._totals([0], stop))
        losses, confusion = accelerator.reduce(losses, "sum"), accelerator.reduce(confusion, "sum")
        agreement = metrics.agreement(confusion.cpu().numpy().astype(np.int64))
        mean_losses = (losses / max(agreement["epochs"], 1)).tolist()
        return Scores(mean_losses, agreement["accuracy"] or 0.0, agreement["macro_f1"] or 0.0)

    def _totals(self, numbers: list[int], stop: StopRequest | None) -> tuple[Tensor, Tensor]:
        """Sum each head's loss and the last head's confusion matrix. Halve the batch if it does not fit."""
        scored, size = [], self._batch
        chunks = (numbers[first : first + size] for first in range(0, len(numbers), size))
        try:
            with closing(read_ahead(self._windows.read, chunks)) as batches:
                for excerpts in batches:
                    scored.append(self._score(excerpts))
                    if stop and stop.number:
                        break
        except torch.OutOfMemoryError:
            if size == 1:
                raise
        else:
            losses, confusions = zip(*scored, strict=True)
            return torch.stack(losses).sum(0), torch.stack(confusions).sum(0)
        self._batch //= 2
        return self._totals(numbers, stop)

    @torch.no_grad()
    def _score(self, excerpts: Excerpts) -> tuple[Tensor, Tensor]:
        """Mask the unscored epochs. Selecting the scored ones would make the CPU wait for a GPU."""
        batch = self._windows.preprocess(excerpts)
        scores = self._network(*batch.views).float().log_softmax(-1).flatten(1, 2)
        codes = batch.codes.flatten()
        truth = functional.one_hot(codes.clamp(min=0), len(STAGES)) * (codes >= 0)[:, None]
        predicted = functional.one_hot(scores[-1].argmax(1), len(STAGES))
        return -torch.where(truth > 0, scores, 0).sum((1, 2)), truth.T.float() @ predicted.float()
