"""The network, its preprocessing and its recipe."""

import torch
from torch import Tensor, nn

from sleepzoo.nn import Attention, Network, Options, Preprocessing, Recipe, Spectrogram, TimeFrequencyEncoder

# An epoch's spectrogram, without its bin at 0 Hz.
FRAMES, BINS = 29, 128
RANGE_DECIBELS = 80
HEADS, FEED_FORWARD, MAX_BLOCKS = 8, 1024, 32

# The authors' L2 coefficient of 1e-4 is for a loss that is summed over the batch of 32.
RECIPE = Recipe(learning_rate=1e-4, weight_decay=1e-4 / 32, batch_size=32, passes=10, validate_every=100, patience=200)


class FlooredSpectrogram(Spectrogram):
    """Far below an epoch's peak, float32 leaves mostly rounding, which differs between runtimes.

    SeqSleepNet's filterbank averages that away. This network reads each bin, so it is given a floor.
    """

    def forward(self, epochs: Tensor) -> Tensor:
        decibels = super().forward(epochs)
        return decibels.maximum(decibels.amax((2, 3), keepdim=True) - RANGE_DECIBELS)


def preprocessing(options: Options) -> Preprocessing:
    """Build SeqSleepNet's filters and spectrogram."""
    filters = TimeFrequencyEncoder.filters(Options(**vars(options), max_frequency=options.rate / 2))
    return Preprocessing(options, FlooredSpectrogram(200, 100, 256, "hamming", options.normalisation), filters=filters)


class Block(nn.Module):
    """A post-norm Transformer block. The heads are joined with no output projection."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.project = nn.Linear(width, 3 * width)
        self.feed_forward = nn.Sequential(nn.Linear(width, FEED_FORWARD), nn.ReLU(), nn.Linear(FEED_FORWARD, width))
        self.attention_norm, self.output_norm = nn.LayerNorm(width, 1e-8), nn.LayerNorm(width, 1e-8)
        self.dropout = nn.Dropout(dropout)

    def forward(self, items: Tensor) -> tuple[Tensor, Tensor]:
        """Return the items [batch, length, width], and the attention [batch, heads, length, length]."""
        length, width = int(items.shape[1]), int(items.shape[2])
        size = width // HEADS
        parts = self.project(items).split(width, 2)
        queries, keys, values = (part.reshape(-1, length, HEADS, size).transpose(1, 2) for part in parts)
        weights = (queries @ keys.transpose(2, 3) / size**0.5).softmax(3)
        context = (self.dropout(weights) @ values).transpose(1, 2).reshape(-1, length, width)
        items = self.attention_norm(items + context)
        return self.dropout(self.output_norm(items + self.feed_forward(items))), weights


class Encoder(nn.Module):
    positions: Tensor

    def __init__(self, length: int, width: int, options: Options) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(Block(width, options.dropout) for _ in range(options.blocks))
        self.gain = width**0.5
        angles = torch.arange(length)[:, None] / 10_000 ** (torch.arange(0, width, 2) / width)
        self.register_buffer("positions", torch.stack([angles.sin(), angles.cos()], 2).flatten(1), persistent=False)

    def forward(self, items: Tensor) -> tuple[Tensor, Tensor]:
        """Return the items [batch, length, width], and the last block's attention, averaged over its heads."""
        items = items * self.gain + self.positions
        for block in self.blocks:
            items, weights = block(items)
        return items, weights.mean(1)


class SleepTransformer(Network):
    parts = {"epoch": ("frames", "pool"), "sequence": ("epochs",), "softmax": ("classify",)}

    def __init__(self, options: Options) -> None:
        super().__init__()
        if not 1 <= options.blocks <= MAX_BLOCKS:
            raise ValueError(f"blocks must be from 1 to {MAX_BLOCKS}")
        width = BINS * len(options.channels)
        self.frames = Encoder(FRAMES, width, options)
        self.pool = Attention(width, 64)
        self.epochs = Encoder(options.window, width, options)
        self.classify = nn.Sequential()
        for inputs in (width, FEED_FORWARD):
            self.classify.extend([nn.Linear(inputs, FEED_FORWARD), nn.ReLU(), nn.Dropout(options.dropout)])
        self.classify.append(nn.Linear(FEED_FORWARD, 5))

    def encode(self, spectrogram: Tensor) -> Tensor:
        frames = spectrogram[:, :, 1:].flatten(1, 2).transpose(1, 2)
        features, weights = self.pool(self.frames(frames)[0])
        self.reveal("frames", weights)
        return features

    def combine(self, encoded: Tensor) -> Tensor:
        epochs, weights = self.epochs(encoded)
        self.reveal("epochs", weights)
        return self.classify(epochs)
