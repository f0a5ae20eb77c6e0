"""The network, its preprocessing and its recipe."""

import numpy as np
import torch
from torch import Tensor, nn

from sleepzoo.nn import FIR, Filter, HighPass, Network, Options, Preprocessing, Recipe, TimeConv, Waveform
from sleepzoo_salientsleepnet.branch import Branch

FEATURES, SAMPLES, MIN_WINDOW = 16, 3000, 11

# The paper's Table A.3.
RECIPE = Recipe(
    learning_rate=1e-3,
    batch_size=8,
    window_stride=20,
    class_weights=(1, 1.8, 1, 1.2, 1.25),
    passes=60,
    validate_passes=1,
    patience=5,
)


def preprocessing(options: Options) -> Preprocessing:
    filters: list[Filter] = [HighPass(options.rate, options.highpass)] if options.highpass else []
    if options.whiten:
        filters.append(FIR(options.rate, _whitening(options.rate)))
    return Preprocessing(options, Waveform(options.scaling), filters=filters)


def _whitening(rate: int) -> np.ndarray:
    """Flattens the EEG's spectrum up to 30 Hz. Kernels of five samples are slow to learn that themselves."""
    hertz = np.fft.rfftfreq(1024, 1 / rate)
    gain = (hertz + 1) ** 0.7 * np.clip((34 - hertz) / 6, 0, 1)
    return np.roll(np.fft.irfft(gain), 50)[:101] * np.hamming(101)


class MultimodalAttention(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.excite = nn.Sequential(nn.Linear(FEATURES, 4), nn.ReLU(), nn.Linear(4, FEATURES), nn.Sigmoid())

    def forward(self, streams: list[Tensor]) -> Tensor:
        fused = streams[0] if len(streams) == 1 else streams[0] + streams[1] + streams[0] * streams[1]
        # Epoch by epoch first: one float32 sum over a whole window loses too many digits.
        average = fused.unflatten(3, (-1, SAMPLES)).mean(4).mean((2, 3))
        return fused * self.excite(average)[:, :, None, None]


class SalientSleepNet(Network):
    """It reads a window as one long signal, so all of the work is in `combine`."""

    parts = {"softmax": ("pointwise", "classify")}

    def __init__(self, options: Options) -> None:
        super().__init__()
        if len(options.channels) > 2 or options.window < MIN_WINDOW or not 0 < options.mse_width <= 8:
            raise ValueError(f"it takes 1 or 2 channels, a window of at least {MIN_WINDOW}, and an mse_width up to 8")
        self.window = options.window
        mse_width = options.mse_width if options.mse else 0
        self.streams = nn.ModuleList(Branch(options.nested, mse_width, options.bottleneck) for _ in options.channels)
        self.attention = MultimodalAttention() if options.mma else None
        self.pointwise = TimeConv(FEATURES * (1 if options.mma else len(self.streams)), FEATURES, 1)
        self.classify = TimeConv(FEATURES, 5, 5)
        # Keras's initialisation. torch's is smaller, which slows a head that tanh already bounds.
        for layer in self.modules():
            if isinstance(layer, TimeConv):
                nn.init.xavier_uniform_(layer.weight)
                nn.init.zeros_(layer.get_parameter("bias"))

    def combine(self, encoded: Tensor) -> Tensor:
        signals = [encoded[:, :, row].reshape(-1, 1, 1, self.window * SAMPLES) for row in range(len(self.streams))]
        streams = [stream(signal) for stream, signal in zip(self.streams, signals, strict=True)]
        fused = self.attention(streams) if self.attention else torch.cat(streams, 1)
        if not self.training:
            strength = torch.stack([each.abs().mean(1).reshape(-1, self.window, SAMPLES) for each in streams], 2)
            self.reveal("samples", strength)
        pointwise = torch.tanh(self.pointwise(fused))
        by_epoch = pointwise.permute(0, 2, 3, 1).reshape(-1, self.window, SAMPLES, FEATURES).mean(2)
        return self.classify(by_epoch.transpose(1, 2)[:, :, None])[:, :, 0].transpose(1, 2)
