"""The time-frequency stream that SeqSleepNet and XSleepNet share, with its front end."""

import math

import torch
from torch import Tensor, nn

from sleepzoo.networks.filters import BandPass, Filter, HighPass, PerChannel
from sleepzoo.networks.layers import Attention
from sleepzoo.networks.preprocessing import Options
from sleepzoo.networks.recurrent import BiLSTM
from sleepzoo.networks.views import Spectrogram

FFT, FRAMES, FILTERS, SIZE = 256, 29, 32, 64


class TimeFrequencyEncoder(nn.Module):
    """Learned filterbank, LSTM over the frames, and attention: an epoch's spectrogram to 128 features.

    It reads the options `channels`, `lstm`, `dropout`, `max_frequency`, `highpass` and `normalisation`.
    """

    triangles: Tensor

    def __init__(self, options: Options) -> None:
        super().__init__()
        channels, bins = len(options.channels), _bins(options)
        self.filterbank = nn.Parameter(torch.randn(channels, bins, FILTERS))
        self.register_buffer("triangles", _triangles(bins), persistent=False)
        self.frames = BiLSTM(channels * FILTERS, SIZE, FRAMES, options.lstm == "batchnorm", options.dropout)
        self.attention = Attention(2 * SIZE, SIZE)

    def forward(self, spectrogram: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and the attention over the frames."""
        bands = (self.filterbank.sigmoid() * self.triangles).transpose(1, 2) @ spectrogram
        return self.attention(self.frames(bands.flatten(1, 2).transpose(1, 2)))

    @staticmethod
    def view(options: Options) -> Spectrogram:
        return Spectrogram(200, 100, FFT, "hamming", options.normalisation, _bins(options))

    @staticmethod
    def filters(options: Options) -> list[Filter]:
        top = min(40, options.max_frequency + 2)
        bands = [
            BandPass(options.rate, 10, None) if spec.startswith("emg") else BandPass(options.rate, 0.3, top)
            for spec in options.channels
        ]
        # An FIR of order 100 barely touches offsets and drift at 0.3 Hz.
        return [*([HighPass(options.rate, options.highpass)] if options.highpass else []), PerChannel(bands)]


def _bins(options: Options) -> int:
    if options.lstm not in ("batchnorm", "plain"):
        raise ValueError(f"lstm must be batchnorm or plain, not {options.lstm!r}")
    if not 15 <= options.max_frequency <= options.rate / 2:
        raise ValueError(f"max_frequency must be from 15 to {options.rate / 2:g} Hz")
    return math.floor((FFT + 1) * options.max_frequency / options.rate) + 1


def _triangles(bins: int) -> Tensor:
    """[bins, filters]: triangles of height 1, evenly spaced on a linear axis."""
    edges = torch.linspace(0, bins - 0.5, FILTERS + 2, dtype=torch.float64).floor().float()
    low, peak, high, position = edges[:-2], edges[1:-1], edges[2:], torch.arange(bins)[:, None]
    return torch.minimum((position - low) / (peak - low), (high - position) / (high - peak)).clamp(min=0)
