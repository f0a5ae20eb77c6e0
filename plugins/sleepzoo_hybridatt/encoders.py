"""Table I's convolutional encoders, over [epochs, 1, rows, points]."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.nn import TimeConv, TimeNorm

PLACES = 4


class Cell(nn.Module):
    """Kernels of several sizes side by side, then pooling."""

    def __init__(self, convolutions: list[nn.Conv2d], pool: nn.Module) -> None:
        super().__init__()
        self.convolutions, self.pool, self.norm = nn.ModuleList(convolutions), pool, TimeNorm(32)

    def forward(self, features: Tensor) -> Tensor:
        maps = torch.cat([convolution(features) for convolution in self.convolutions], 1)
        return self.norm(self.pool(maps.relu_()))


def square(size: int, rows: int) -> nn.Conv2d:
    # With one row, the other rows of a square kernel would only multiply padding.
    return nn.Conv2d(32, 16, size, padding=size // 2) if rows > 1 else TimeConv(32, 16, size)


class Encoder(nn.Module):
    """The channel view takes one row and pools by maximum. The global view takes all, and pools by mean."""

    spread: Tensor

    def __init__(self, points: int, rows: int | None = None) -> None:
        super().__init__()
        pool = nn.AvgPool2d if rows else nn.MaxPool2d
        self.cells = nn.Sequential(
            Cell([TimeConv(1, 8, size, stride=2) for size in (8, 16, 32, 64)], pool((1, 6), (1, 4), (0, 1))),
            *(Cell([square(size, rows or 1) for size in (3, 5)], pool((1, 3), (1, 2), (0, 1))) for _ in range(2)),
        )
        length = -(-((points // 2 - 4) // 4 + 1) // 4)
        self.register_buffer("spread", functional.adaptive_avg_pool1d(torch.eye(length), PLACES), persistent=False)

    def forward(self, points: Tensor) -> Tensor:
        return (self.cells(points).mean(2) @ self.spread).flatten(1)
