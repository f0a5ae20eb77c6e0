"""The network, its preprocessing and its recipe."""

import numpy as np
import torch
from torch import Tensor, nn

from sleepzoo.nn import (
    FIR,
    Attention,
    HighPass,
    Network,
    Options,
    Preprocessing,
    Recipe,
    Spectrogram,
    Waveform,
)

BINS, FRAMES, DROPOUT = 65, 28, 0.5
# The authors clip at 20 interquartile ranges. One is 1.69 mean absolute deviations of a normal distribution.
CLIP = 20 * 1.69

RECIPE = Recipe(learning_rate=1e-3, batch_size=32, passes=10, patience=10)


def preprocessing(options: Options) -> Preprocessing:
    filters = [HighPass(options.rate, 0.2, order=2), FIR(options.rate, _low_pass())]
    return Preprocessing(options, HalfRate("robust", CLIP), filters=filters)


class HalfRate(Waveform):
    def forward(self, epochs: Tensor) -> Tensor:
        return torch.nn.functional.max_pool1d(epochs, kernel_size=1, stride=2)


def _low_pass() -> np.ndarray:
    """The authors' 30 Hz Butterworth, forward and backward, and then their polyphase resampler's filter.

    That filter lets a little fold back around 30 Hz, and the network has learned to expect it. This is why
    the model takes 120 Hz and halves the rate itself.
    """
    warped = np.tan(np.pi * np.fft.rfftfreq(1024))
    butterworth = np.roll(np.fft.irfft(1 / (1 + warped**4)), 12)[:25]
    return np.convolve(butterworth, np.sinc(np.arange(-20, 21) / 2) / 2 * np.kaiser(41, 5.0))


class SkipGRU(nn.Module):
    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.skip = nn.Linear(inputs, 100)
        self.gru = nn.GRU(inputs, 50, batch_first=True, bidirectional=True)

    def forward(self, sequence: Tensor) -> Tensor:
        return (self.skip(sequence) + self.gru(sequence)[0]) / 2


class RobustSleepNet(Network):
    """Each window is standardised by its own statistics, so an epoch must be encoded again in each window."""

    parts = {
        "epoch": ("bands", "channel_heads", "frames", "reduce", "frame_attention"),
        "sequence": ("context",),
        "softmax": ("classify",),
    }

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.window = options.window
        self.spectrogram = Spectrogram(128, 60, 128, "hann", normalisation="none")
        self.bands = nn.Linear(BINS, 32)
        self.channel_heads = nn.ModuleList(Attention(32, 30) for _ in range(4))
        self.frames = nn.GRU(128, 64, batch_first=True, bidirectional=True)
        self.reduce = nn.Linear(128, 50)
        self.frame_attention = Attention(50, 25)
        self.context = nn.Sequential(SkipGRU(50), nn.Dropout(DROPOUT), SkipGRU(100), nn.Dropout(DROPOUT))
        self.classify = nn.Linear(100, 5)
        self.dropout = nn.Dropout(DROPOUT)

    def encode(self, waveform: Tensor) -> Tensor:
        with torch.autocast(waveform.device.type, enabled=False):
            return self.spectrogram(waveform).transpose(2, 3)

    def combine(self, encoded: Tensor) -> Tensor:
        batch, channels = encoded.shape[0], encoded.shape[2]
        # [channels, batch, every frame of the window, bins]
        frames = encoded.permute(2, 0, 1, 3, 4).reshape(channels, batch, self.window * FRAMES, BINS)
        centred, count = frames - frames.mean(2, keepdim=True), self.window * FRAMES
        variance = (centred * centred).mean(2, keepdim=True) * (count / (count - 1))
        bands = self.bands(centred * (variance + 1e-8).rsqrt())

        scores = torch.cat([head.energies(bands) for head in self.channel_heads if isinstance(head, Attention)], 3)
        # A softmax over the leading axis, written out because the operator is slow along a short one.
        odds = (scores - scores.amax(0, keepdim=True)).exp()
        shares = odds / odds.sum(0, keepdim=True)
        # A sum over the channels, as a product for the same reason.
        weighted = (shares[..., None] * bands[..., None, :]).flatten(1)
        mixed = (torch.ones_like(weighted[:, :1]).T @ weighted).reshape(-1, FRAMES, 128)
        self.reveal("channels", shares.reshape(channels, batch, self.window, -1).mean(3).permute(1, 2, 0))

        states = self.dropout(self.frames(self.dropout(mixed))[0])
        epochs, attention = self.frame_attention(self.reduce(states))
        self.reveal("frames", attention.reshape(-1, self.window, FRAMES))
        return self.classify(self.context(epochs.reshape(-1, self.window, 50)))
