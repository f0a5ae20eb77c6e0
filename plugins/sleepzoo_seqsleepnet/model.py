"""The network, its preprocessing and its recipe."""

from torch import Tensor, nn

from sleepzoo.nn import BiLSTM, Network, Options, Preprocessing, Recipe, TimeFrequencyEncoder

# The authors' L2 coefficient of 0.001 stands beside a loss that is summed over the batch of 32.
RECIPE = Recipe(learning_rate=1e-4, weight_decay=1e-3 / 32, batch_size=32, passes=10, validate_every=100)


def preprocessing(options: Options) -> Preprocessing:
    return Preprocessing(options, TimeFrequencyEncoder.view(options), filters=TimeFrequencyEncoder.filters(options))


class SeqSleepNet(Network):
    parts = {"epoch": ("epoch",), "sequence": ("sequence",), "softmax": ("classify",)}
    undecayed = ("epoch.filterbank",)

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.epoch = TimeFrequencyEncoder(options)
        self.sequence = BiLSTM(128, 64, options.window, options.lstm == "batchnorm", options.dropout)
        self.classify = nn.Linear(128, 5)

    def encode(self, spectrogram: Tensor) -> Tensor:
        features, attention = self.epoch(spectrogram)
        self.reveal("frames", attention)
        return features

    def combine(self, encoded: Tensor) -> Tensor:
        return self.classify(self.sequence(encoded))
