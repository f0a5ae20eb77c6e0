"""Layers that several plugins share."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class Attention(nn.Module):
    """Pools [..., items, features] by the softmax of u·tanh(Wz + b). Also gives the weights [..., items]."""

    def __init__(self, features: int, size: int) -> None:
        super().__init__()
        self.project = nn.Linear(features, size)
        self.score = nn.Linear(size, 1, bias=False)

    def forward(self, items: Tensor) -> tuple[Tensor, Tensor]:
        weights = self.energies(items).squeeze(-1).softmax(-1)
        return (weights[..., None] * items).sum(-2), weights

    def energies(self, items: Tensor) -> Tensor:
        """[..., items, 1], before the softmax."""
        return self.score(torch.tanh(self.project(items)))


class TimeConv(nn.Conv2d):
    """A convolution along the last axis of [batch, features, rows, time], padded to keep the length.

    On a CPU, 2-D kernels on channels-last memory train several times faster than `nn.Conv1d`.
    """

    def __init__(
        self, inputs: int, outputs: int, kernel: int, stride: int = 1, dilation: int = 1, padding: int | None = None
    ) -> None:
        self.margin = dilation * (kernel - 1) // 2 if padding is None else padding
        super().__init__(inputs, outputs, (1, kernel), (1, stride), (0, self.margin), (1, dilation))
        self.weight.data = self.weight.data.to(memory_format=torch.channels_last)
        self.folds = dilation == 1 and inputs < 16 and (inputs == 1 or stride > 1)

    def forward(self, features: Tensor) -> Tensor:
        return self._folded(features) if self.folds and self.training and features.is_cpu else super().forward(features)

    def _folded(self, features: Tensor) -> Tensor:
        """The same sums, with neighbouring samples side by side as features: few features waste the vector lanes."""
        (batch, inputs, rows, length), kernel, stride = features.shape, self.kernel_size[1], self.stride[1]
        outputs, group = (length + 2 * self.margin - kernel) // stride + 1, 2 * stride
        taps, pairs = math.ceil((kernel + stride) / group), math.ceil(outputs / 2)
        shifted = [functional.pad(self.weight[:, :, 0], (lag, taps * group - kernel - lag)) for lag in (0, stride)]
        weight = torch.cat(shifted).transpose(1, 2).reshape(-1, 1, taps, group * inputs).permute(0, 3, 1, 2)
        after = (pairs + taps - 1) * group - length - self.margin
        padded = functional.pad(features.permute(0, 2, 3, 1), (0, 0, self.margin, after))
        grouped = padded.reshape(batch, rows, -1, group * inputs).permute(0, 3, 1, 2)
        result = functional.conv2d(grouped, weight, self.get_parameter("bias").repeat(2))
        return result.permute(0, 2, 3, 1).reshape(batch, rows, 2 * pairs, -1)[:, :, :outputs].permute(0, 3, 1, 2)


class TimeNorm(nn.BatchNorm2d):
    """Batch normalisation to follow a TimeConv.

    With few features, torch's CPU kernel is slow. So in training, long inputs are normalised as up to
    16 interleaved samples of the same signal, each with statistics of its own.
    """

    def forward(self, features: Tensor) -> Tensor:
        batch, width, rows, length = features.shape
        count = batch * rows * length
        if not (self.training and features.is_cpu and count >= 2**15):
            return super().forward(features)
        lanes = math.gcd(count, 16)
        running = [self.get_buffer(name) for name in ("running_mean", "running_var")]
        mean, variance = (each.repeat(lanes) for each in running)
        wide = features.permute(0, 2, 3, 1).reshape(-1, lanes * width)
        scale, offset = self.weight.repeat(lanes), self.bias.repeat(lanes)
        result = functional.batch_norm(wide, mean, variance, scale, offset, True, self.momentum or 0.1, self.eps)
        for each, updated in zip(running, (mean, variance), strict=True):
            each.copy_(updated.view(lanes, width).mean(0))
        self.get_buffer("num_batches_tracked").add_(1)
        return result.view(batch, rows, length, width).permute(0, 3, 1, 2)
