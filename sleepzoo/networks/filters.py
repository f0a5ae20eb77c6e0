"""Zero-phase filters over [batch, channels, samples], where the samples are whole seconds."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


class Filter(nn.Module):
    """The base class of filters. `forward` takes [batch, channels, samples], and keeps the length.

    Attributes
    ----------
    seconds : int
        How much of each end of the output may be wrong. The filter is given that much more, which is then cut away.

    Examples
    --------
    >>> from sleepzoo.nn import Filter
    >>> class Inverted(Filter):
    ...     def forward(self, waveform):
    ...         return -waveform
    """

    seconds: int = 0


class FIR(Filter):
    """Any symmetric filter with an odd number of taps, applied with no delay.

    Parameters
    ----------
    rate : int
        The waveform's rate in hertz.
    taps : numpy.ndarray
        The impulse response.

    Examples
    --------
    >>> import numpy as np
    >>> from sleepzoo.nn import FIR
    >>> FIR(100, np.ones(5) / 5).seconds
    1
    """

    def __init__(self, rate: int, taps: np.ndarray) -> None:
        super().__init__()
        self.seconds = math.ceil(len(taps) // 2 / rate)
        self.convolve = _BlockConvolution(taps, _divisor(rate, 64))

    def forward(self, waveform: Tensor) -> Tensor:
        """Filter each channel.

        Parameters
        ----------
        waveform : torch.Tensor
            [batch, channels, samples], where the samples are whole seconds.

        Returns
        -------
        torch.Tensor
            Of the same shape. The first and last `seconds` may be wrong.

        Examples
        --------
        >>> import torch
        >>> from sleepzoo.nn import BandPass
        >>> BandPass(100, 0.3, 40)(torch.randn(1, 2, 3000)).shape
        torch.Size([1, 2, 3000])
        """
        return self.convolve(waveform)


class BandPass(FIR):
    """A Hamming-window FIR filter, as if run forward and backward.

    Parameters
    ----------
    rate : int
        The waveform's rate in hertz.
    low : float
        The lower edge in hertz. 0 makes it a low-pass.
    high : float or None
        The upper edge in hertz. None makes it a high-pass.
    order : int
        The order of one pass, which is even.

    Examples
    --------
    >>> from sleepzoo.nn import BandPass
    >>> BandPass(100, 0.3, 40).seconds
    1
    """

    def __init__(self, rate: int, low: float, high: float | None, order: int = 100) -> None:
        if not 0 <= low < (high or rate / 2) <= rate / 2:
            raise ValueError(f"a band of {low} to {high} Hz does not fit a rate of {rate} Hz")
        lag, top = np.arange(order + 1) - order / 2, high or rate / 2
        taps = (top * np.sinc(2 * top * lag / rate) - low * np.sinc(2 * low * lag / rate)) * np.hamming(order + 1)
        centre = 0 if low == 0 else (low + high) / 2 if high else top
        taps /= taps @ np.cos(2 * np.pi * centre * lag / rate)
        super().__init__(rate, np.convolve(taps, taps))


class HighPass(Filter):
    """A Butterworth high-pass below 1 Hz, as if run forward and backward.

    ONNX has no recursive filter, and an FIR this long is slow. So the drift is found at about 10 Hz,
    interpolated and subtracted.

    Parameters
    ----------
    rate : int
        The waveform's rate in hertz.
    cutoff : float
        Where the gain is a half, from 0.01 to 1 Hz.
    order : int
        The order of one pass.
    hamming_seconds : float, optional
        Gives the response of a Hamming-window FIR filter of this length, in place of Butterworth's.

    Examples
    --------
    >>> from sleepzoo.nn import HighPass
    >>> HighPass(100, 0.3).seconds
    6
    """

    triangle: Tensor

    def __init__(self, rate: int, cutoff: float, order: int = 2, *, hamming_seconds: float | None = None) -> None:
        super().__init__()
        if not 0.01 <= cutoff <= 1:
            raise ValueError(f"the high-pass must be from 0.01 to 1 Hz, not {cutoff}")
        self.factor = _divisor(rate, max(rate // 10, 1))
        slow_rate = rate // self.factor
        # The taps are those of the opposite low-pass, which finds the drift. They reach this many seconds each way.
        if hamming_seconds:
            reach, half = math.ceil(hamming_seconds / 2), round(hamming_seconds * slow_rate / 2)
            taps = np.sinc(2 * cutoff * np.arange(-half, half + 1) / slow_rate) * np.hamming(2 * half + 1)
        else:
            # Six time constants of the slowest pole.
            reach = math.ceil(6 / (2 * math.pi * cutoff * math.sin(math.pi / (2 * order))))
            response = 1 / (1 + (np.fft.rfftfreq(2**16, 1 / slow_rate) / cutoff) ** (2 * order))
            taps = np.roll(np.fft.irfft(response), reach * slow_rate)[: 2 * reach * slow_rate + 1]
        self.seconds = reach + 1
        self.smooth = _BlockConvolution(taps / taps.sum(), slow_rate)
        rising = torch.arange(self.factor) / self.factor
        self.register_buffer("triangle", torch.stack([1 - rising, rising]), persistent=False)

    def forward(self, waveform: Tensor) -> Tensor:
        """Take each channel's offset and drift away.

        Parameters
        ----------
        waveform : torch.Tensor
            [batch, channels, samples], where the samples are whole seconds.

        Returns
        -------
        torch.Tensor
            Of the same shape. The first and last `seconds` may be wrong.

        Examples
        --------
        >>> import torch
        >>> from sleepzoo.nn import HighPass
        >>> bool(HighPass(100, 0.3)(torch.ones(1, 1, 3000))[0, 0, 1500].abs() < 1e-4)
        True
        """
        batch, channels = waveform.shape[:2]
        blocks = waveform.reshape(batch, channels, -1, self.factor)
        # Down to the slow rate: a triangle's mean, whose falling half is in this block and its rising in the last.
        shares = (self.triangle / self.factor) @ blocks.transpose(2, 3)
        drift = self.smooth(shares[:, :, 0] + torch.cat([shares[:, :, 1, :1], shares[:, :, 1, :-1]], 2))
        # And up again, by a straight line between the drift at a block's two ends.
        ends = torch.stack([drift, torch.cat([drift[..., 1:], drift[..., -1:]], 2)], 2)
        return (blocks - ends.transpose(2, 3) @ self.triangle).reshape(batch, channels, -1)


class PerChannel(Filter):
    """One filter for each channel."""

    def __init__(self, filters: Sequence[Filter]) -> None:
        super().__init__()
        self.filters = nn.ModuleList(filters)
        self.seconds = max(each.seconds for each in filters)

    def forward(self, waveform: Tensor) -> Tensor:
        return torch.cat([each(waveform[:, row : row + 1]) for row, each in enumerate(self.filters)], 1)


class _BlockConvolution(nn.Module):
    """A symmetric FIR that computes `block` outputs at each step, which makes it a matrix product."""

    kernel: Tensor

    def __init__(self, taps: np.ndarray, block: int) -> None:
        super().__init__()
        self.block, self.reach = block, len(taps) // 2
        shifted = np.stack([np.pad(taps, (shift, block - 1 - shift)) for shift in range(block)])
        self.register_buffer("kernel", torch.tensor(shifted[:, None], dtype=torch.float32), persistent=False)

    def forward(self, waveform: Tensor) -> Tensor:
        batch, channels = waveform.shape[:2]
        blocks = frame_products(waveform.reshape(batch * channels, 1, -1), self.kernel, self.block, self.reach)
        return blocks.transpose(1, 2).reshape(batch, channels, -1)


def frame_products(rows: Tensor, kernel: Tensor, hop: int, padding: int = 0) -> Tensor:
    """A strided convolution of one input feature. Eager torch does it faster as a matrix product."""
    if torch.jit.is_tracing() or torch.compiler.is_compiling():
        return functional.conv1d(rows, kernel, stride=hop, padding=padding)
    frames = functional.pad(rows[:, 0], (padding, padding)).unfold(1, kernel.shape[2], hop)
    return (frames.contiguous() @ kernel[:, 0].T).transpose(1, 2)


def _divisor(number: int, at_most: int) -> int:
    return max(each for each in range(1, at_most + 1) if number % each == 0)
