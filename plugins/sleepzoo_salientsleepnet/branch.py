"""One signal's U²-structure, over [batch, features, 1, samples]."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.nn import TimeConv, TimeNorm

# By level: a U-unit's width, the pooling inside it and after it, and the multi-scale module's width.
WIDTHS = (16, 32, 64, 128, 256)
POOLS = (10, 8, 6, 4, 4)
MSE_WIDTHS = (32, 24, 16, 8, 5)
INNER, KERNEL = 8, 5


def block(inputs: int, outputs: int, dilation: int = 1) -> nn.Sequential:
    return nn.Sequential(
        TimeConv(inputs, outputs, KERNEL, dilation=dilation), nn.ReLU(inplace=True), TimeNorm(outputs, eps=1e-3)
    )


def join(lower: Tensor, skip: Tensor) -> Tensor:
    """Resize the lower level linearly to the skip's length, and join the two."""
    length = int(skip.shape[3])
    # Training takes torch's operator, which is quicker. But it finds each sample's position in float32, and at
    # 60,000 samples every runtime rounds those its own way, so an exported model would not agree with itself.
    # With gradients off (validation, staging and export) the positions are constants, worked out in float64.
    if torch.is_grad_enabled():
        resized = functional.interpolate(lower, (1, length), mode="bilinear")
    elif length % int(lower.shape[3]) == 0:
        resized = _stretch(lower, length // int(lower.shape[3]))
    else:
        resized = _resize(lower, length)
    return torch.cat([resized, skip], 1)


def _positions(short: int, long: int) -> np.ndarray:
    """Find where the centre of each of `long` samples lies among `short` ones."""
    return (np.arange(long) + 0.5) * short / long - 0.5


def _stretch(features: Tensor, factor: int) -> Tensor:
    """Resize linearly by a whole factor: each sample becomes the same mixes of itself and its two neighbours."""
    width, length = int(features.shape[1]), int(features.shape[3])
    distances = np.abs(_positions(1, factor) - np.array([[-1], [0], [1]]))
    shares = features.new_tensor(np.maximum(1 - distances, 0))
    padded = torch.cat([features[..., :1], features, features[..., -1:]], 3)
    neighbours = torch.cat([padded[..., :-2], features, padded[..., 2:]], 2).transpose(2, 3)
    return (neighbours @ shares).reshape(-1, width, 1, length * factor)


def _resize(features: Tensor, length: int) -> Tensor:
    """Resize linearly to any length. It stores two indices for each sample, so it suits the short, deep levels."""
    last = int(features.shape[3]) - 1
    share, left = np.modf(_positions(last + 1, length).clip(0, last))
    before = features[..., left.astype(int).tolist()]
    after = features[..., np.minimum(left + 1, last).astype(int).tolist()]
    return before + (after - before) * features.new_tensor(share)


class UUnit(nn.Module):
    def __init__(self, inputs: int, width: int, pool: int) -> None:
        super().__init__()
        self.entry, self.pool = block(inputs, width), nn.MaxPool2d((1, pool))
        self.down = nn.ModuleList(block(each, INNER) for each in (width, INNER, INNER))
        self.bottom = block(INNER, INNER)
        self.up = nn.ModuleList(block(2 * INNER, each) for each in (INNER, INNER, width))

    def forward(self, features: Tensor) -> Tensor:
        entry = self.entry(features)
        skips = [self.down[0](entry)]
        for down in self.down[1:]:
            skips.append(down(self.pool(skips[-1])))
        features = self.bottom(skips[-1])
        for up, skip in zip(self.up, reversed(skips), strict=True):
            features = up(join(features, skip))
        return entry + features


class MultiScale(nn.Module):
    """Four dilations side by side. The bottleneck brings their features down to a quarter."""

    def __init__(self, inputs: int, width: int, bottleneck: bool) -> None:
        super().__init__()
        self.scales = nn.ModuleList(block(inputs, width, dilation) for dilation in (1, 2, 3, 4))
        if bottleneck:
            layers = [TimeConv(4 * width, 2 * width, KERNEL), nn.ReLU(inplace=True), *block(2 * width, width)]
        else:
            layers = [TimeNorm(4 * width, eps=1e-3)]
        self.bottleneck = nn.Sequential(*layers)

    def forward(self, features: Tensor) -> Tensor:
        return self.bottleneck(torch.cat([scale(features) for scale in self.scales], 1))


class Branch(nn.Module):
    def __init__(self, nested: bool, mse_width: float, bottleneck: bool) -> None:
        """With an `mse_width` of 0 there is no multi-scale module. With no `bottleneck`, nothing is narrowed."""
        super().__init__()

        def unit(inputs: int, level: int, halve: bool) -> nn.Module:
            width = WIDTHS[level]
            body = (
                UUnit(inputs, width, POOLS[level])
                if nested
                else nn.Sequential(block(inputs, width), block(width, width))
            )
            return nn.Sequential(body, TimeConv(width, width // 2, 1), nn.ReLU(inplace=True)) if halve else body

        # By level, the features that a unit gives, and those that cross to the decoder.
        outputs = [width // 2 if bottleneck else width for width in WIDTHS]
        self.encoder = nn.ModuleList(unit(inputs, level, bottleneck) for level, inputs in enumerate([1, *outputs[:-1]]))
        if mse_width:
            widths = [max(round(width * mse_width), 5) for width in MSE_WIDTHS]
            self.multi_scale = nn.ModuleList(
                MultiScale(inputs, width, bottleneck) for inputs, width in zip(outputs, widths, strict=True)
            )
            skips = [width if bottleneck else 4 * width for width in widths]
        else:
            self.multi_scale, skips = nn.ModuleList(nn.Identity() for _ in outputs), outputs
        from_below = [*outputs[1:4], skips[4]]
        self.decoder = nn.ModuleList(
            unit(from_below[level] + skips[level], level, halve=bottleneck and level > 0) for level in (3, 2, 1, 0)
        )

    def forward(self, features: Tensor) -> Tensor:
        skips = []
        for level, (unit, multi_scale) in enumerate(zip(self.encoder, self.multi_scale, strict=True)):
            features = unit(functional.max_pool2d(features, (1, POOLS[level - 1])) if level else features)
            skips.append(multi_scale(features))
        features = skips.pop()
        for unit in self.decoder:
            features = unit(join(features, skips.pop()))
        return features
