"""DeepSleepNet in its end-to-end form, and its recipe."""

import torch
from torch import Tensor, nn

from sleepzoo.nn import Network, Options, Recipe, TimeNorm
from sleepzoo_deepsleepnet.convolutions import Style, TwoBranches, scaled
from sleepzoo_deepsleepnet.lstm import Stack

# The authors' L2 coefficient of 0.001 goes with a loss that is summed over the batch of 32.
RECIPE = Recipe(learning_rate=1e-4, weight_decay=1e-3 / 32, batch_size=32, passes=10, validate_every=100)


class DeepSleepNet(Network):
    parts = {"epoch": ("branches",), "sequence": ("directions", "shortcut"), "softmax": ("classify",)}

    def __init__(self, options: Options, bias: bool = True) -> None:
        super().__init__()
        size = scaled(512, options)
        self.branches = TwoBranches(Style(TimeNorm, nn.init.kaiming_normal_, bias), options)
        # Each direction is its own stack: they meet only at the end.
        self.directions = nn.ModuleList(
            Stack(self.branches.size, size, peepholes=True, backward=backward) for backward in (False, True)
        )
        self.shortcut = nn.Sequential(
            nn.Linear(self.branches.size, 2 * size, bias), nn.BatchNorm1d(2 * size), nn.ReLU()
        )
        self.dropout = nn.Dropout(options.dropout)
        self.classify = nn.Linear(2 * size, 5)

    def encode(self, waveform: Tensor) -> Tensor:
        return self.branches(waveform)

    def combine(self, encoded: Tensor) -> Tensor:
        context = torch.cat([self.dropout(stack(self.dropout(encoded))[0]) for stack in self.directions], 2)
        shortcut = self.shortcut(self.dropout(encoded).flatten(0, 1))
        return self.classify(self.dropout(context + shortcut.reshape(context.shape)))
