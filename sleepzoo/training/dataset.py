"""The night cache as a torch Dataset, for people with their own training loop."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from sleepzoo.datasets.finding import find_nights, only_subjects
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.stages import UNSCORED
from sleepzoo.io.atomic import PathLike
from sleepzoo.networks.torch_model import TorchModel, build_model
from sleepzoo.signals.options import Names, ReadingOptions
from sleepzoo.training.night_cache import Preparation, cohort_statistics
from sleepzoo.training.preparing import prepare_all
from sleepzoo.training.splits import subjects_of
from sleepzoo.training.windows import WindowReader

# What torch's losses ignore by default.
IGNORED = -100


class WindowDataset(Dataset[tuple[Tensor, Tensor, Tensor]]):
    """Every window of a dataset's scored nights, read from the night cache as it is needed.

    An item is `(waveform, statistics, stages)`. The waveform is [channels, samples], in microvolts at the model's
    rate. The statistics are those of the window's whole night: pass them on, as in `model(waveform, statistics)`.
    The stages are [window], from 0 to 4 for W, N1, N2, N3 and REM. An epoch that is unscored or has no usable signal
    is -100, which torch's losses ignore.

    Parameters
    ----------
    data : str, Path or a sequence of them
        Folders of recordings with hypnograms beside them, or manifests.
    model : torch.nn.Module
        A model from `create` or `restore`, which decides the channels, the rate and the window. If it standardises
        by its training cohort and has seen none yet, it is given the statistics of these nights. So make the
        training set first.
    subjects : sequence of str, optional
        Keep to these subjects. This is how to split a dataset: windows of one night must not be on both sides.
    stride : int, optional
        Epochs between windows. By default they do not overlap.
    trim : {"none", "in-bed", "in-bed+30", "sleep+30"}
        The part of each night that counts.
    dataset : str, optional
        Keep to one of the papers' datasets, such as `sleep-edf-78`.
    coding : str, optional
        What a hypnogram's integers mean, and its step or column if needed, as in `rk` or `rk,step=5,column=scorer_2`.
    eeg, eog, emg : str or sequence of str, optional
        The channels to use, in place of the automatic choice.
    unit : str, optional
        The signals' true unit, whatever the files say.
    jobs : int, optional
        How many nights to prepare at once. By default, a large dataset uses one process for each core, up to eight.

    Attributes
    ----------
    subjects : list of str
        The subjects whose nights it holds.

    Examples
    --------
    >>> import sleepzoo.nn
    >>> model = sleepzoo.nn.create("seqsleepnet", window=10)
    >>> windows = sleepzoo.nn.WindowDataset("nights", model, subjects=["p1", "p2"])
    >>> waveform, statistics, stages = windows[0]
    >>> len(windows), tuple(waveform.shape), tuple(stages.shape)
    (18, (1, 30000), (10,))
    """

    def __init__(
        self,
        data: PathLike | Sequence[PathLike],
        model: TorchModel,
        *,
        subjects: Sequence[str] | None = None,
        stride: int | None = None,
        trim: str = "none",
        dataset: str | None = None,
        coding: str | None = None,
        eeg: Names = None,
        eog: Names = None,
        emg: Names = None,
        unit: str | None = None,
        jobs: int | None = None,
    ) -> None:
        if not isinstance(model, TorchModel):
            raise SleepzooError(f"The model must come from sleepzoo.nn.create or restore, and not be {model!r:.40}.")
        if stride is not None and stride < 1:
            raise SleepzooError(f"The stride must be at least 1, not {stride}.")
        nights = find_nights(data, coding, dataset)
        if subjects is not None:
            nights = only_subjects(nights, subjects)
        if unscored := sum(night.hypnogram is None for night in nights):
            warn(f"{unscored} recording(s) have no hypnogram and are left out.")
        # A copy measures the nights, so that the caller's model keeps its mode, and the caller its random numbers.
        with torch.random.fork_rng(devices=[]):
            copy = build_model(model.architecture, model.options)
        preparation = Preparation(copy, ReadingOptions(eeg=eeg, eog=eog, emg=emg, unit=unit), trim)
        prepared = prepare_all([night for night in nights if night.hypnogram], preparation, jobs)
        prepared = [night for night in prepared if night.scored]
        if not prepared:
            raise SleepzooError("There is no usable scored night. docs/datasets.md says what a dataset is.")
        self.subjects = subjects_of(prepared)
        front, window = model.preprocessing, model.options["window"]
        # It holds paths and numbers and no model, so that a DataLoader's workers can be sent it.
        self._reader = WindowReader(prepared, window, stride or window, front.epoch_samples, margin=0)
        if front.by_cohort and not front.cohort.any():
            front.cohort[0] = torch.tensor(cohort_statistics(prepared))

    def __len__(self) -> int:
        return len(self._reader)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        excerpts = self._reader.read([range(len(self))[index]])
        stages = np.where(excerpts.codes == UNSCORED, IGNORED, excerpts.codes).astype(np.int64)
        waveform, statistics = torch.from_numpy(excerpts.waveforms[0]), torch.from_numpy(excerpts.statistics[0])
        return waveform, statistics, torch.from_numpy(stages[0])
