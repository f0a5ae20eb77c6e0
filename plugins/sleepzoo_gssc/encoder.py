"""The residual encoder, from one channel's 2,560 samples of an epoch to 1,280 features.

Its tensors are [epochs, width, 1, time]: ONNX Runtime has its fast convolutions only in two dimensions.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

STEM_WIDTH = 16
# Each group of blocks ends by halving the length, at this width.
WIDTHS = (16, 32, 32, 48, 80, 96, 144, 192, 256)
BOTTLENECK_AFTER_GROUP = 6
FEATURES = 256 * 5
SLOPE = 0.2


class NormAndActivate(nn.GroupNorm):
    def __init__(self, width: int) -> None:
        super().__init__(max(2, width // 16), width)

    def forward(self, features: Tensor) -> Tensor:
        if not ((torch.jit.is_tracing() or torch.compiler.is_compiling()) and features.dim() == 4):
            return functional.leaky_relu(super().forward(features), SLOPE)
        # The same sums, with the scale and the offset as a convolution of each feature alone. ONNX Runtime then does
        # those and the activation in one pass, where it would make three.
        width, length = self.num_channels, int(features.shape[3])
        groups = features.reshape(-1, self.num_groups, width // self.num_groups * length)
        groups = functional.instance_norm(groups, weight=torch.ones(self.num_groups), bias=torch.zeros(self.num_groups))
        scale = self.weight.reshape(width, 1, 1, 1)
        scaled = functional.conv2d(groups.reshape(-1, width, 1, length), scale, self.bias, groups=width)
        return functional.leaky_relu(scaled, SLOPE)


def convolution(inputs: int, outputs: int, stride: int = 1, bias: bool = False) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, (1, 3), (1, stride), (0, 1), bias=bias)


class Branch(nn.Module):
    """Two convolutions, each after a normalisation and an activation."""

    def __init__(self, inputs: int, middle: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.norm1, self.conv1 = NormAndActivate(inputs), convolution(inputs, middle, stride)
        self.norm2, self.conv2 = NormAndActivate(middle), convolution(middle, outputs)

    def forward(self, features: Tensor) -> Tensor:
        return self.conv2(self.norm2(self.conv1(self.norm1(features))))


class Block(Branch):
    """A branch plus its shortcut."""

    def __init__(self, inputs: int, outputs: int, halves: bool = False) -> None:
        super().__init__(inputs, outputs, outputs, 2 if halves else 1)
        self.pool = nn.AvgPool2d((1, 3), (1, 2), (0, 1)) if halves else nn.Identity()
        self.widen = nn.Conv2d(inputs, outputs, 1) if inputs != outputs else nn.Identity()

    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features) + self.widen(self.pool(features))


class Encoder(nn.Module):
    """With `plain_blocks` of 0 it has only the halving blocks, as for EOG."""

    def __init__(self, plain_blocks: int) -> None:
        super().__init__()
        self.stem = convolution(1, STEM_WIDTH, bias=True)
        self.blocks, width = nn.Sequential(), STEM_WIDTH
        for group, next_width in enumerate(WIDTHS, 1):
            self.blocks.extend([Block(width, width) for _ in range(plain_blocks)])
            self.blocks.append(Block(width, next_width, halves=True))
            width = next_width
            if group == BOTTLENECK_AFTER_GROUP and plain_blocks:
                self.blocks.append(Branch(width, width // 2, width))
        self.blocks.extend([Block(width, width) for _ in range(plain_blocks)])

    def forward(self, samples: Tensor) -> Tensor:
        return self.blocks(self.stem(samples[:, None, None])).flatten(1)
