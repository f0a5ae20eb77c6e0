"""The network, its preprocessing and its recipe."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.nn import HighPass, Network, Objective, Options, Preprocessing, Recipe, Spectrogram
from sleepzoo_hybridatt.encoders import Encoder

# The paper's p, q and r are all this.
SIZE = 128
BINS, FRAMES = 65, 30


class BinaryCrossEntropy(Objective):
    """The paper's cost, which also counts the stages that an epoch is not."""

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


def preprocessing(options: Options) -> Preprocessing:
    filters = [HighPass(options.rate, options.highpass)] if options.highpass else []
    return Preprocessing(options, Spectrogram(128, 128, 128, "blackman", options.normalisation), filters=filters)


class HybridAttention(nn.Module):
    """Weights [..., queries, items]. Location attention scores each item alone; fusion mixes in the query."""

    def __init__(self, size: int, fusion: bool) -> None:
        super().__init__()
        self.energy = nn.Linear(size, 1)
        self.rates = nn.ModuleList([nn.Linear(size, 1, bias=False), nn.Linear(size, 1)] if fusion else [])

    def forward(self, queries: Tensor, items: Tensor) -> Tensor:
        of_query, of_item = self.energy(queries), self.energy(items).transpose(-1, -2)
        if not self.rates:
            return (of_item + 0 * of_query).softmax(-1)
        rate = torch.sigmoid(self.rates[0](queries) + self.rates[1](items).transpose(-1, -2))
        # The energy is linear, so mixing two energies equals the energy of equation 4's mixed vector.
        return ((1 - rate) * of_query + rate * of_item).softmax(-1)


class HybridAtt(Network):
    parts = {
        "epoch": ("channel_encoders", "global_encoder", "channel_attention"),
        "sequence": ("gru", "time_attention", "attend"),
        "softmax": ("classify",),
    }

    def __init__(self, options: Options) -> None:
        super().__init__()
        rates = [float(rate) for rate in options.rates] or [options.rate] * len(options.channels)
        if len(rates) != len(options.channels) or options.attention not in ("fusion", "location"):
            raise ValueError("attention is fusion or location, and rates is empty or has one rate for each channel")
        # The bins are 1 Hz apart.
        self.bins = [min(max(int(rate / 2) + 1, 3), BINS) for rate in rates]
        self.channel_encoders = nn.ModuleList(Encoder(bins * FRAMES) for bins in self.bins)
        self.global_encoder = Encoder(max(self.bins) * FRAMES, rows=len(rates))
        self.channel_attention = HybridAttention(SIZE, options.attention == "fusion")
        self.gru = nn.GRU(2 * SIZE, SIZE, 2, batch_first=True, bidirectional=True, dropout=options.dropout)
        self.time_attention = HybridAttention(2 * SIZE, options.attention == "fusion")
        self.attend, self.classify = nn.Linear(4 * SIZE, SIZE), nn.Linear(SIZE, 5)
        self.dropout = nn.Dropout(options.dropout)

    def encode(self, spectrogram: Tensor) -> Tensor:
        rows = [spectrogram[:, row, :bins].reshape(-1, 1, 1, bins * FRAMES) for row, bins in enumerate(self.bins)]
        channels = torch.stack([encoder(row) for encoder, row in zip(self.channel_encoders, rows, strict=True)], 1)
        size = (1, max(self.bins) * FRAMES)
        aligned = [
            row if bins == max(self.bins) else functional.interpolate(row, size, mode="bilinear")
            for row, bins in zip(rows, self.bins, strict=True)
        ]
        overall = self.global_encoder(torch.cat(aligned, 2))
        weights = self.channel_attention(overall[:, None], channels)
        self.reveal("channels", weights[:, 0])
        return torch.cat([overall, (weights @ channels)[:, 0]], 1)

    def combine(self, encoded: Tensor) -> Tensor:
        states = self.gru(self.dropout(encoded))[0]
        weights = self.time_attention(states, states)
        self.reveal("epochs", weights)
        return self.classify(self.dropout(torch.tanh(self.attend(torch.cat([weights @ states, states], 2)))))
