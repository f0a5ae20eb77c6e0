"""The network and its recipe. Inside, tensors are [batch, features, 1, time]: small runtimes want 2-D convolutions."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sleepzoo.nn import Network, Options, Recipe, TimeConv
from sleepzoo_spectraltcn.spectrum import FEATURES

FRAME_WIDTH, FRAME_DILATIONS = 48, (1, 2)
EPOCH_DILATIONS = (1, 2, 4, 8)

RECIPE = Recipe(
    optimizer="adamw",
    learning_rate=4e-3,
    weight_decay=0.02,
    clip=1.0,
    schedule="cosine",
    warmup=0.04,
    batch_size=16,
    passes=4,
)


def convolution(inputs: int, outputs: int, kernel: int = 1, dilation: int = 1) -> nn.Sequential:
    return nn.Sequential(TimeConv(inputs, outputs, kernel, dilation=dilation), nn.BatchNorm2d(outputs), nn.ReLU())


class DilatedStack(nn.Module):
    """A 1×1 convolution to `width`, the maximum of each `pooling` steps, and a residual convolution per dilation."""

    def __init__(self, inputs: int, width: int, dilations: Sequence[int], pooling: int = 1) -> None:
        super().__init__()
        self.pooling = pooling
        self.entry = convolution(inputs, width)
        self.layers = nn.ModuleList(convolution(width, width, 3, dilation) for dilation in dilations)

    def forward(self, features: Tensor) -> Tensor:
        features = self.entry(features)
        if self.pooling > 1:
            features = nn.functional.max_pool2d(features, (1, self.pooling), padding=(0, self.pooling // 2))
        for layer in self.layers:
            features = features + layer(features)
        return features


class EpochEncoder(nn.Module):
    """From an epoch's frames to its encoding [epochs, width], and the attention [epochs, frames]."""

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.stack = DilatedStack(len(options.channels) * FEATURES, FRAME_WIDTH, FRAME_DILATIONS, options.frame_pooling)
        self.score = TimeConv(FRAME_WIDTH, 1, 1)
        self.project = nn.Linear(2 * FRAME_WIDTH, options.width)

    def forward(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        frames = self.stack(spectrum)
        attention = self.score(frames).flatten(1).softmax(1)
        # The weighted mean holds the background. The maximum keeps one spindle or K-complex from being averaged away.
        mean = (frames.flatten(2) @ attention[:, :, None]).flatten(1)
        peak = nn.functional.max_pool2d(frames, (1, int(frames.shape[3]))).flatten(1)
        return self.project(torch.cat([mean, peak], 1)), attention


class SpectralTcn(Network):
    """Members that differ in their random start. One alone varies a lot on unfamiliar EEG; their mean is steadier."""

    parts = {"epoch": ("encoders",), "sequence": ("contexts",), "softmax": ("classifiers",)}

    def __init__(self, options: Options) -> None:
        super().__init__()
        for name, most in (("members", 64), ("width", 1024), ("frame_pooling", 8)):
            if not 1 <= getattr(options, name) <= most:
                raise ValueError(f"{name} must be from 1 to {most}, not {getattr(options, name)}")
        members = range(options.members)
        self.inputs, self.width = len(options.channels) * FEATURES, options.width
        self.encoders = nn.ModuleList(EpochEncoder(options) for _ in members)
        self.contexts = nn.ModuleList(DilatedStack(2 * self.width, self.width, EPOCH_DILATIONS) for _ in members)
        self.classifiers = nn.ModuleList(TimeConv(self.width, 5, 1) for _ in members)
        self.dropout = nn.Dropout(options.dropout)

    def encode(self, spectrum: Tensor) -> Tensor:
        spectrum = spectrum.reshape(-1, self.inputs, 1, int(spectrum.shape[3]))
        if self.training:
            spectrum = spectrum.contiguous(memory_format=torch.channels_last)
        encodings, attention = zip(*(encoder(spectrum) for encoder in self.encoders), strict=True)
        self.reveal("frames", torch.stack(attention).mean(0))
        return torch.cat(encodings, 1)

    def combine(self, encoded: Tensor) -> Tensor:
        return self._each_member(encoded).mean(0)

    def heads(self, encoded: Tensor) -> Tensor:
        logits = self._each_member(encoded)
        # The mean is validated but not trained, so that no member learns to depend on another.
        return torch.cat([logits, logits.mean(0, keepdim=True).detach()])

    def _each_member(self, encoded: Tensor) -> Tensor:
        """Logits [members, batch, window, 5]."""
        shares = self.dropout(encoded).transpose(1, 2)[:, :, None].split(self.width, 1)
        logits = []
        for epochs, context, classify in zip(shares, self.contexts, self.classifiers, strict=True):
            against_window = epochs - epochs.mean(3, keepdim=True)
            logits.append(classify(context(torch.cat([epochs, against_window], 1))).flatten(2).transpose(1, 2))
        return torch.stack(logits)
