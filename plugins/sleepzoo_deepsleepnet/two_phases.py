"""DeepSleepNet as it was first published: the CNN is trained alone, and then the whole network."""

from typing import Any

import torch
from torch import Tensor, nn

from sleepzoo.nn import Network, Options, Recipe, TimeNorm
from sleepzoo_deepsleepnet.convolutions import Style, TwoBranches
from sleepzoo_deepsleepnet.deepsleepnet import DeepSleepNet

WINDOW = 25
CNN_RATE_SHARE = 0.01
# The only weights that the authors' code decays: the fine branch's first kernel.
DECAYED = "branches.fine.layers.1.weight"


def adam_with_slow_cnn(groups: list[dict[str, Any]], lr: float) -> torch.optim.Optimizer:
    return torch.optim.Adam(
        {
            "params": [parameter],
            "weight_decay": group["weight_decay"],
            "lr": lr * (CNN_RATE_SHARE if name.startswith("branches.") else 1),
        }
        for group in groups
        for name, parameter in zip(group["names"], group["params"], strict=True)
    )


FIRST_PHASE = Recipe(learning_rate=1e-4, weight_decay=1e-3, batch_size=100, balance=True, passes=100, keep="last")
# The authors sum the loss over the window, and this trainer averages it. Decay and clipping are scaled to match.
SECOND_PHASE = Recipe(
    optimizer=adam_with_slow_cnn,
    learning_rate=1e-4,
    weight_decay=1e-3 / WINDOW,
    clip=10 / WINDOW,
    batch_size=10,
    window_stride=WINDOW,
    passes=200,
    keep="last",
)


def network(options: Options) -> Network:
    built = FirstPhase(options) if options.window == 1 else SecondPhase(options)
    built.undecayed = [name for name, _ in built.named_parameters() if name != DECAYED]
    return built


class FirstPhase(Network):
    """The CNN under a temporary head."""

    parts = {"epoch": ("branches",), "softmax": ("temporary_head",)}

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.branches = TwoBranches(Style(TimeNorm, nn.init.kaiming_normal_, bias=False), options)
        self.temporary_head = nn.Sequential(nn.Dropout(options.dropout), nn.Linear(self.branches.size, 5))

    def encode(self, waveform: Tensor) -> Tensor:
        return self.branches(waveform)

    def combine(self, encoded: Tensor) -> Tensor:
        return self.temporary_head(encoded)


class SecondPhase(DeepSleepNet):
    def __init__(self, options: Options) -> None:
        super().__init__(options, bias=False)
        self.register_load_state_dict_pre_hook(_accept_first_phase)


def _accept_first_phase(module: nn.Module, weights: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Take the CNN from a first phase's weights. Its head is dropped, and the other layers stay random."""
    if head := [name for name in weights if name.startswith(f"{prefix}temporary_head.")]:
        for name in head:
            del weights[name]
        for name, value in module.state_dict().items():
            if not name.startswith("branches."):
                weights[prefix + name] = value
