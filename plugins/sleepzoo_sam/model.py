"""The network, its preprocessing and its recipe."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from sleepzoo.nn import HighPass, Network, Options, Preprocessing, Recipe, TimeConv, TimeNorm, Waveform

# Table 3: the widths after the groups FC1, FR2, FC3, ... FR10.
WIDTHS = (8, 18, 21, 25, 29, 34, 40, 47, 54, 64)
WIDTH, HEADS, FEED_FORWARD, LAYERS = 64, 4, 200, 5

# The rate rises for four passes and falls for the last four. With no validation set, the final weights are kept.
RECIPE = Recipe(
    optimizer="adamw",
    learning_rate=1e-3,
    weight_decay=1e-4,
    schedule="trapezoid",
    warmup=0.2,
    passes=20,
    batch_size=32,
    window_stride=30,
    validation=0,
    keep="last",
)


def preprocessing(options: Options) -> Preprocessing:
    return Preprocessing(
        options, Waveform(options.scaling), filters=[HighPass(options.rate, options.highpass, order=5)]
    )


def convolution(inputs: int, outputs: int, pool: bool = False) -> nn.Sequential:
    # Pooling and ReLU commute, and in this order the ReLU has half the work.
    pooling = nn.MaxPool2d((1, 2)) if pool else nn.Identity()
    return nn.Sequential(TimeConv(inputs, outputs, 5), TimeNorm(outputs), pooling, nn.ReLU())


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(convolution(width, width), convolution(width, width))

    def forward(self, features: Tensor) -> Tensor:
        return features + self.body(features)


class AttentionLayer(nn.Module):
    def __init__(self, dropout: float) -> None:
        super().__init__()
        self.project, self.merge = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.feed_forward = nn.Sequential(nn.Linear(WIDTH, FEED_FORWARD), nn.ReLU(), nn.Linear(FEED_FORWARD, WIDTH))
        self.attention_norm, self.output_norm = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)
        self.dropout = nn.Dropout(dropout)

    def forward(self, epochs: Tensor) -> tuple[Tensor, Tensor]:
        scope, size = int(epochs.shape[1]), WIDTH // HEADS
        parts = self.project(epochs).split(WIDTH, 2)
        queries, keys, values = (part.reshape(-1, scope, HEADS, size).transpose(1, 2) for part in parts)
        weights = (queries @ keys.transpose(2, 3) / size**0.5).softmax(3)
        context = self.merge((weights @ values).transpose(1, 2).reshape(-1, scope, WIDTH))
        epochs = self.attention_norm(epochs + self.dropout(context))
        return self.output_norm(epochs + self.dropout(self.feed_forward(epochs))), weights


class Sam(Network):
    parts = {"epoch": ("embedder",), "sequence": ("layers",), "softmax": ("classify",)}
    positions: Tensor

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.embedder = nn.Sequential(convolution(len(options.channels), WIDTHS[0]))
        for group, (inputs, outputs) in enumerate(pairwise(WIDTHS), 2):
            self.embedder.append(convolution(inputs, outputs, pool=True))
            if group % 2 == 0:
                self.embedder.append(Residual(outputs))
        self.embedder.extend([nn.MaxPool2d((1, 5)), nn.Flatten()])
        self.layers = nn.ModuleList(AttentionLayer(options.dropout) for _ in range(LAYERS))
        self.classify = nn.Linear(WIDTH, 5)
        angles = torch.arange(options.window)[:, None] / 10_000 ** (torch.arange(0, WIDTH, 2) / WIDTH)
        self.register_buffer("positions", torch.stack([angles.sin(), angles.cos()], 2).flatten(1), persistent=False)

    def encode(self, waveform: Tensor) -> Tensor:
        return self.embedder(waveform[:, :, None])

    def combine(self, encoded: Tensor) -> Tensor:
        epochs, attention = encoded + self.positions, []
        for layer in self.layers:
            epochs, weights = layer(epochs)
            attention.append(weights)
        self.reveal("epochs", sum(attention[1:], attention[0]).mean(1) / LAYERS)
        return self.classify(epochs)
