"""What the two U-Nets share. Features are [batch, features, 1, samples]."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.nn import HighPass, Options, Preprocessing, TimeConv, TimeNorm, Waveform

# A normal distribution's interquartile range, in mean absolute deviations.
IQR = 1.349 / 0.798
# In interquartile ranges.
OUTLIER = 20


class InterquartileScaling(Waveform):
    """The samples in units of the night's interquartile range. Outliers are clipped, or zero their whole epoch."""

    def __init__(self, outliers: Literal["clip", "zero"]) -> None:
        # Twice the limit, so that an outlier is still one after the base class has clipped it.
        super().__init__("robust", clip=2 * OUTLIER * IQR)
        self.outliers = outliers

    def normalise(self, features: Tensor, mean: Tensor) -> Tensor:
        scaled = super().normalise(features, mean) / IQR
        if self.outliers == "clip":
            return scaled.clamp(-OUTLIER, OUTLIER)
        return scaled * (scaled.abs().amax(2, keepdim=True) <= OUTLIER).to(scaled.dtype)


def scaled_view(options: Options, outliers: Literal["clip", "zero"]) -> Preprocessing:
    filters = [HighPass(options.rate, options.highpass)] if options.highpass else []
    return Preprocessing(options, InterquartileScaling(outliers), filters=filters)


def convolution(inputs: int, outputs: int, kernel: int, dilation: int = 1) -> nn.Module:
    """It keeps the length, puts an even kernel's extra zero at the end, and is initialised as in Keras."""
    layer = TimeConv(inputs, outputs, kernel, dilation=dilation)
    nn.init.xavier_uniform_(layer.weight)
    nn.init.zeros_(layer.get_parameter("bias"))
    return layer if kernel % 2 else nn.Sequential(nn.ZeroPad2d((0, 1, 0, 0)), layer)


def block(inputs: int, outputs: int, kernel: int, activation: type[nn.Module], dilation: int = 1) -> nn.Sequential:
    # The authors normalise after the activation.
    return nn.Sequential(convolution(inputs, outputs, kernel, dilation), activation(), TimeNorm(outputs, eps=1e-3))


def as_one_signal(epochs: Tensor) -> Tensor:
    """Reshape [batch, window, channels, samples] to [batch, channels, 1, window × samples]."""
    window, channels, samples = map(int, epochs.shape[1:])
    return epochs.transpose(1, 2).reshape(-1, channels, 1, window * samples)


def repeat_samples(features: Tensor, times: int) -> Tensor:
    return functional.interpolate(features, scale_factor=(1, times), mode="nearest")


def side_by_side(skip: Tensor, features: Tensor) -> Tensor:
    """Join both sets of features, with the longer one cut to the other's length about its centre."""
    length = min(int(skip.shape[3]), int(features.shape[3]))
    starts = [(int(each.shape[3]) - length) // 2 for each in (skip, features)]
    return torch.cat([skip[..., starts[0] : starts[0] + length], features[..., starts[1] : starts[1] + length]], 1)


def mean_by_epoch(features: Tensor, window: int) -> Tensor:
    """Reduce [batch, features, 1, window × samples] to [batch, window, features]."""
    width, length = int(features.shape[1]), int(features.shape[3])
    return features.permute(0, 2, 3, 1).reshape(-1, window, length // window, width).mean(2)
