"""The network, its preprocessing and its recipe."""

from torch import Tensor, nn

from sleepzoo.nn import BiLSTM, Network, Options, Preprocessing, Recipe, TimeFrequencyEncoder

# The authors' L2 coefficient of 0.001 is for a loss that is summed over the batch of 32.
RECIPE = Recipe(learning_rate=1e-4, weight_decay=1e-3 / 32, batch_size=32, passes=10, validate_every=100)
CHOICES = {"sequence": ("lstm", "gru"), "spectrogram": ("matlab", "scipy"), "pooling": ("log", "probability")}


def preprocessing(options: Options) -> Preprocessing:
    view = TimeFrequencyEncoder.view(options, like_scipy=options.spectrogram == "scipy")
    return Preprocessing(options, view, filters=TimeFrequencyEncoder.filters(options))


class BiGRU(nn.Module):
    """Like BiLSTM, it has dropout on its inputs and its outputs."""

    def __init__(self, inputs: int, size: int, dropout: float) -> None:
        super().__init__()
        self.cells, self.dropout = nn.GRU(inputs, size, batch_first=True, bidirectional=True), nn.Dropout(dropout)

    def forward(self, sequence: Tensor) -> Tensor:
        return self.dropout(self.cells(self.dropout(sequence))[0])


class SeqSleepNet(Network):
    parts = {"epoch": ("epoch",), "sequence": ("sequence",), "softmax": ("classify",)}
    undecayed = ("epoch.filterbank",)

    def __init__(self, options: Options) -> None:
        super().__init__()
        for name, allowed in CHOICES.items():
            if getattr(options, name) not in allowed:
                raise ValueError(f"{name} must be {' or '.join(allowed)}, not {getattr(options, name)!r}")
        if options.attention < 1:
            raise ValueError("attention must be at least 1")
        self.epoch = TimeFrequencyEncoder(options, options.attention)
        self.sequence = (
            BiGRU(128, 64, options.dropout)
            if options.sequence == "gru"
            else BiLSTM(128, 64, options.window, options.lstm == "batchnorm", options.dropout)
        )
        self.classify = nn.Linear(128, 5)

    def encode(self, spectrogram: Tensor) -> Tensor:
        features, attention = self.epoch(spectrogram)
        self.reveal("frames", attention)
        return features

    def combine(self, encoded: Tensor) -> Tensor:
        return self.classify(self.sequence(encoded))
