"""The forms in which a network sees an epoch, each with its normalisation."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from sleepzoo.networks.filters import frame_products

WINDOWS = {"hamming": np.hamming, "hann": np.hanning, "blackman": np.blackman}
TINY = 1e-20


class View(nn.Module):
    """Turns epochs [epochs, channels, samples] into features [epochs, channels, ...].

    A view that normalises by the night says what to `measure` in each epoch. `normalise` is then given
    the mean of that over the night's usable epochs.
    """

    # The number of values that `measure` gives for each channel.
    measures: int = 1
    # Whether the mean is over the training data, fixed with the weights, instead of over the night.
    by_cohort: bool = False

    def forward(self, epochs: Tensor) -> Tensor:
        return epochs

    def measure(self, features: Tensor) -> Tensor:
        """[epochs, channels, measures]."""
        return features.flatten(2)[..., :1] * 0

    def normalise(self, features: Tensor, mean: Tensor) -> Tensor:
        """`mean` is [epochs or 1, channels, measures]."""
        return features


class Waveform(View):
    """The samples: in microvolts, as a z-score over the night, or scaled in a way that artefacts barely move.

    The robust scale is the geometric mean of the epochs' mean absolute deviations; `clip` is in that unit.
    """

    def __init__(self, scaling: Literal["none", "zscore", "robust"] = "robust", clip: float = 20) -> None:
        super().__init__()
        require_choice("scaling", scaling, "none", "zscore", "robust")
        self.scaling, self.clip, self.measures = scaling, clip, 3

    def measure(self, features: Tensor) -> Tensor:
        level = features.mean(2, keepdim=True)
        log_spread = ((features - level).abs().mean(2, keepdim=True) + TINY).log()
        return torch.cat([level, (features * features).mean(2, keepdim=True), log_spread], 2)

    def normalise(self, features: Tensor, mean: Tensor) -> Tensor:
        if self.scaling == "none":
            return features
        level, power, log_spread = mean[..., :1], mean[..., 1:2], mean[..., 2:]
        if self.scaling == "zscore":
            return (features - level) / (power - level * level).clamp(min=TINY).sqrt()
        return ((features - level) * (-log_spread).exp()).clamp(-self.clip, self.clip)


class Spectrogram(View):
    """Power in decibels, [epochs, channels, bins, frames], from uncentred frames and an unscaled FFT.

    Each channel's bins are standardised by the night, by the training cohort, or not at all.
    """

    kernel: Tensor

    def __init__(
        self,
        length: int = 200,
        hop: int = 100,
        fft: int = 256,
        window: Literal["hamming", "hann", "blackman"] = "hamming",
        normalisation: Literal["night", "cohort", "none"] = "night",
        bins: int | None = None,
    ) -> None:
        super().__init__()
        require_choice("normalisation", normalisation, "night", "cohort", "none")
        self.hop, self.bins = hop, bins or fft // 2 + 1
        self.standardises, self.by_cohort = normalisation != "none", normalisation == "cohort"
        self.measures = 2 * self.bins if self.standardises else 1
        # A convolution runs on every ONNX runtime, and faster here than the STFT operator.
        angle = 2 * np.pi * np.outer(np.arange(self.bins), np.arange(length)) / fft
        kernel = np.concatenate([np.cos(angle), np.sin(angle)]) * WINDOWS[window](length)
        self.register_buffer("kernel", torch.tensor(kernel[:, None], dtype=torch.float32), persistent=False)

    def forward(self, epochs: Tensor) -> Tensor:
        parts = frame_products(epochs.flatten(0, 1)[:, None], self.kernel, self.hop)
        squares = parts * parts
        power = squares[:, : self.bins] + squares[:, self.bins :]
        decibels = (power + TINY).log() * (10 / np.log(10))
        return decibels.reshape(-1, epochs.shape[1], self.bins, int(parts.shape[2]))

    def measure(self, features: Tensor) -> Tensor:
        if not self.standardises:
            return features[:, :, :1, 0] * 0
        return torch.cat([features.mean(3), (features * features).mean(3)], 2)

    def normalise(self, features: Tensor, mean: Tensor) -> Tensor:
        if not self.standardises:
            return features
        level, square = mean[..., : self.bins, None], mean[..., self.bins :, None]
        return (features - level) * (square - level * level).clamp(min=1e-2).rsqrt()


def require_choice(option: str, value: object, *allowed: object) -> None:
    if value not in allowed:
        raise ValueError(f"{option} must be one of {', '.join(map(str, allowed))}, not {value!r}")
