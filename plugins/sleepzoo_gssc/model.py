"""The network, its preprocessing and its recipe."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.nn import FIR, HighPass, Network, Options, Preprocessing, Recipe, Waveform
from sleepzoo_gssc.encoder import FEATURES, Encoder, NormAndActivate

MIXED = 512
# The authors' band-pass from 0.3 to 30 Hz is a Hamming-window FIR filter. Its gain is a half at these frequencies,
# and the lower edge is this many seconds long and the upper this many taps.
LOW_HERTZ, LOW_SECONDS = 0.15, 11
HIGH_HERTZ, HIGH_TAPS = 33.75, 113

RECIPE = Recipe(optimizer="adamw", learning_rate=1e-4, weight_decay=1e-2, clip=1, batch_size=4, window_stride=7)


def preprocessing(options: Options) -> Preprocessing:
    lag = np.arange(HIGH_TAPS) - HIGH_TAPS // 2
    low_pass = np.sinc(2 * HIGH_HERTZ * lag / options.rate) * np.hamming(HIGH_TAPS)
    high_pass = HighPass(options.rate, LOW_HERTZ, hamming_seconds=LOW_SECONDS)
    return Preprocessing(
        options, ThirdRate("zscore"), filters=[high_pass, FIR(options.rate, low_pass / low_pass.sum())]
    )


class ThirdRate(Waveform):
    """The network takes 85⅓ Hz, which is no whole number. So the model takes 256 Hz, and keeps every third sample."""

    def forward(self, epochs: Tensor) -> Tensor:
        return functional.max_pool1d(epochs, kernel_size=1, stride=3)


class Dense(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.norm, self.linear = NormAndActivate(inputs), nn.Linear(inputs, outputs)

    def forward(self, features: Tensor) -> Tensor:
        return self.linear(self.norm(features))


class Gssc(Network):
    """Has three paths: EEG alone, EOG alone, and both. Which channels are not zeros decides which is taken."""

    parts = {"epoch": ("encoders", "mixers"), "sequence": ("gru",), "softmax": ("norm", "classify")}

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.kinds = [spec.partition(":")[0] for spec in options.channels]
        if self.kinds not in (["eeg"], ["eog"], ["eeg", "eog"]):
            raise ValueError("its channels are eeg, eog, or eeg,eog")
        if not (0 <= options.blocks <= 16 and 1 <= options.layers <= 16):
            raise ValueError("blocks must be from 0 to 16, and layers from 1 to 16")
        self.encoders = nn.ModuleDict({"eeg": Encoder(options.blocks), "eog": Encoder(0)})
        widths = {"eeg": (FEATURES, MIXED), "eog": (FEATURES, MIXED), "both": (2 * FEATURES, 1024, MIXED, MIXED)}
        self.mixers = nn.ModuleDict(
            {path: nn.Sequential(*(Dense(*pair) for pair in pairwise(sizes))) for path, sizes in widths.items()}
        )
        self.gru = nn.GRU(MIXED, MIXED // 2, options.layers, batch_first=True, bidirectional=True)
        self.norm, self.classify = NormAndActivate(MIXED), nn.Linear(MIXED, 5)
        # With one channel the other paths are kept, so that the same weights fit, but they do not learn.
        if len(self.kinds) == 1:
            for path, module in [*self.encoders.items(), *self.mixers.items()]:
                module.requires_grad_(path in self.kinds)

    def encode(self, waveform: Tensor) -> Tensor:
        """[epochs, channels, FEATURES], with zeros for a channel that is absent."""
        encoded = []
        for row, kind in enumerate(self.kinds):
            samples = waveform[:, row]
            present = _is_present(samples)
            # An exported graph cannot skip the encoder of an absent channel, so it gives it only one epoch.
            count = (present.max() * present.shape[0]).clamp(min=1).long()
            encoded.append(_first_rows(self.encoders[kind], samples, count) * present)
        return torch.stack(encoded, 1)

    def combine(self, encoded: Tensor) -> Tensor:
        if len(self.kinds) == 1:
            return self._stage(self._mix(encoded)[0], encoded)
        eeg, eog, both = self._mix(encoded)
        has_eeg, has_eog = (_is_present(encoded[:, :, row].flatten(0, 1)) for row in range(2))
        return self._stage(has_eog * (has_eeg * both + (1 - has_eeg) * eog) + (1 - has_eog) * eeg, encoded)

    def heads(self, encoded: Tensor) -> Tensor:
        """Every path learns, so that the weights still take either channel alone."""
        return torch.stack([self._stage(mixed, encoded) for mixed in self._mix(encoded)])

    def _mix(self, encoded: Tensor) -> list[Tensor]:
        """[batch × window, MIXED] for each path that the channels allow. The joint one is last."""
        epochs = encoded.flatten(0, 1)
        alone = [self.mixers[kind](epochs[:, row]) for row, kind in enumerate(self.kinds)]
        return alone if len(alone) == 1 else [*alone, self.mixers["both"](epochs.flatten(1))]

    def _stage(self, mixed: Tensor, encoded: Tensor) -> Tensor:
        window = encoded.shape[1]
        states = self.gru(mixed.reshape(-1, window, MIXED))[0]
        return self.classify(self.norm(states.reshape(-1, MIXED))).reshape(-1, window, 5)


def _first_rows(encoder: nn.Module, samples: Tensor, count: Tensor) -> Tensor:
    """Encode `count` epochs, which is all of them or one. The result can be broadcast to all the epochs."""
    if not torch.compiler.is_compiling():
        return encoder(samples[:count])
    # torch.export must be told the range of a size that depends on the signal, and cannot broadcast over it.
    rows, epochs = count.item(), samples.shape[0]
    torch._check(rows >= 1)
    torch._check(rows <= epochs)
    return encoder(samples[:rows])[torch.arange(epochs).minimum(count - 1)]


def _is_present(rows: Tensor) -> Tensor:
    """[epochs, 1]: 0 for a row of zeros, and otherwise 1."""
    return (rows.abs().amax(1, keepdim=True) > 0).float()
