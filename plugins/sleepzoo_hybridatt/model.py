"""The network, its preprocessing and its recipe."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.nn import HighPass, Network, Objective, Options, Preprocessing, Recipe, Spectrogram
from sleepzoo_hybridatt.attention import KINDS, make_attention
from sleepzoo_hybridatt.encoders import Encoder

# The paper's p, q and r.
SIZE = 128
BINS, FRAMES = 65, 30


class Variant(NamedTuple):
    """Which parts a model has. With neither CNNs nor dense layers, the GRU reads the spectrograms themselves."""

    cnn: bool = False
    dense: bool = False
    channel_attention: bool = False
    gru: bool = False
    time_attention: bool = False


# The paper's model, and its neural baselines.
VARIANTS = {
    "hybridatt": Variant(cnn=True, channel_attention=True, gru=True, time_attention=True),
    "channelatt": Variant(cnn=True, channel_attention=True, gru=True),
    "crnnatt": Variant(cnn=True, gru=True, time_attention=True),
    "crnn": Variant(cnn=True, gru=True),
    "cnn": Variant(cnn=True),
    "rnnatt": Variant(gru=True, time_attention=True),
    "rnn": Variant(gru=True),
    "dnn": Variant(dense=True),
}
PARTS = {
    "epoch": ("channel_encoders", "global_encoder", "channel_attention", "dense"),
    "sequence": ("gru", "time_attention", "attend"),
    "softmax": ("classify",),
}


class BinaryCrossEntropy(Objective):
    """The paper's cost, which also penalises the probabilities of the wrong stages."""

    def loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        weights, scores = targets.sum(-1, keepdim=True), logits[-1].float().log_softmax(-1)
        costs = targets * scores + (weights - targets) * torch.log1p(-scores.exp().clamp(max=1 - 1e-6))
        return -costs.sum() / (weights > 0).sum().clamp(min=1)


RECIPE = Recipe(
    optimizer="adadelta",
    learning_rate=1.0,
    weight_decay=1e-3,
    batch_size=16,
    window_stride=10,
    passes=50,
    objective=BinaryCrossEntropy,
)
# A tenth of the rate still harmed the starter weights: see docs/training.md.
FINE_TUNING = RECIPE.for_fine_tuning(learning_rate=0.01)


def preprocessing(options: Options) -> Preprocessing:
    filters = [HighPass(options.rate, options.highpass)] if options.highpass else []
    return Preprocessing(options, Spectrogram(128, 128, 128, "blackman", options.normalisation), filters=filters)


class HybridAtt(Network):
    def __init__(self, options: Options) -> None:
        super().__init__()
        rates = [float(rate) for rate in options.rates] or [options.rate] * len(options.channels)
        if len(rates) != len(options.channels):
            raise ValueError("rates must be empty or have one rate for each channel")
        for name, allowed in (("variant", VARIANTS), ("attention", KINDS)):
            if getattr(options, name) not in allowed:
                raise ValueError(f"{name} must be one of {', '.join(allowed)}, not {getattr(options, name)!r}")
        self.has = VARIANTS[options.variant]
        # The bins are 1 Hz apart.
        self.bins = [min(max(int(rate / 2) + 1, 3), BINS) for rate in rates]

        # The number of features so far, as each part is added.
        size = sum(self.bins) * FRAMES
        if self.has.cnn:
            self.channel_encoders = nn.ModuleList(Encoder(bins * FRAMES) for bins in self.bins)
            self.global_encoder = Encoder(max(self.bins) * FRAMES, rows=len(rates))
            size = 2 * SIZE
        if self.has.channel_attention:
            self.channel_attention = make_attention(options.attention, SIZE)
        if self.has.dense:
            self.dense = nn.Sequential(nn.Linear(size, SIZE), nn.ReLU())
            for _ in range(2):
                self.dense.extend([nn.Dropout(options.dropout), nn.Linear(SIZE, SIZE), nn.ReLU()])
            size = SIZE
        if self.has.gru:
            self.gru = nn.GRU(size, SIZE, 2, batch_first=True, bidirectional=True, dropout=options.dropout)
            size = 2 * SIZE
        if self.has.time_attention:
            self.time_attention = make_attention(options.attention, size)
            self.attend = nn.Linear(2 * size, SIZE)
            size = SIZE
        self.classify, self.dropout = nn.Linear(size, 5), nn.Dropout(options.dropout)
        present = {part: [name for name in names if hasattr(self, name)] for part, names in PARTS.items()}
        self.parts = {part: names for part, names in present.items() if names}

    def encode(self, spectrogram: Tensor) -> Tensor:
        rows = [spectrogram[:, row, :bins].reshape(-1, 1, 1, bins * FRAMES) for row, bins in enumerate(self.bins)]
        if self.has.cnn:
            return self._two_views(rows)
        joined = torch.cat(rows, 3).flatten(1)
        return self.dense(joined) if self.has.dense else joined

    def _two_views(self, rows: list[Tensor]) -> Tensor:
        """Equation 6: the features of all channels together, beside a weighted mean of each channel's own."""
        channels = torch.stack([encoder(row) for encoder, row in zip(self.channel_encoders, rows, strict=True)], 1)
        size = (1, max(self.bins) * FRAMES)
        aligned = [
            row if bins == max(self.bins) else functional.interpolate(row, size, mode="bilinear")
            for row, bins in zip(rows, self.bins, strict=True)
        ]
        overall = self.global_encoder(torch.cat(aligned, 2))
        if not self.has.channel_attention:
            return torch.cat([overall, channels.mean(1)], 1)
        weights = self.channel_attention(overall[:, None], channels)
        self.reveal("channels", weights[:, 0])
        return torch.cat([overall, (weights @ channels)[:, 0]], 1)

    def combine(self, encoded: Tensor) -> Tensor:
        states = self.gru(self.dropout(encoded))[0] if self.has.gru else encoded
        if self.has.time_attention:
            weights = self.time_attention(states, states)
            self.reveal("epochs", weights)
            states = torch.tanh(self.attend(torch.cat([weights @ states, states], 2)))
        return self.classify(self.dropout(states))
