import os
import signal

import torch
from torch import nn

from sleepzoo.nn import Network, Preprocessing, Recipe, Spectrogram

RECIPE = Recipe(learning_rate=0.02, batch_size=8, steps=40, validate_every=10, precision="fp32")


def preprocessing(options):
    return Preprocessing(options, Spectrogram(100, 100, 100, normalisation=options.normalisation, bins=24))


class Tiny(Network):
    parts = {"epoch": ("bands",), "sequence": ("gru",), "softmax": ("classify",)}

    def __init__(self, options):
        super().__init__()
        self.fault, self.steps = options.fault, 0
        self.bands = nn.Sequential(nn.Linear(24 * len(options.channels), 12), nn.BatchNorm1d(12), nn.Dropout(0.1))
        self.gru = nn.GRU(12, 6, batch_first=True, bidirectional=True)
        self.classify = nn.Linear(12, 4 if self.fault == "classes" else 5)
        self.spare = nn.Linear(1, 1) if self.fault == "unused" else None

    def encode(self, spectrogram):
        features = self.bands(spectrogram.mean(3).flatten(1))
        return features - features.mean(0) if self.fault == "mixing" else features

    def combine(self, encoded):
        self.steps += self.training
        if self.steps == int(os.environ.get("TINY_STOP_AT", -1)):
            os.kill(os.getpid(), signal.SIGTERM)
        logits = self.classify(self.gru(encoded)[0] + encoded)
        if self.fault == "operator":
            return logits + torch.special.zeta(logits.abs() + 2, 1.0)
        if self.fault == "branching" and len(encoded) > 2:
            return -logits
        return logits * torch.nan if self.fault == "nan" and self.steps > 25 else logits
