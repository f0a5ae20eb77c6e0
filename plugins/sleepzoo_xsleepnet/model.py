"""The networks and their preprocessing."""

import torch
from torch import Tensor, nn

from sleepzoo.nn import BiLSTM, Network, Options, Preprocessing, TimeConv, TimeFrequencyEncoder, Waveform

WIDTHS = (16, 16, 32, 32, 64, 64, 128, 128, 256)
KERNEL, SLOPE, GRU_SIZE = 31, 0.3, 256


def raw_view(options: Options) -> Preprocessing:
    return Preprocessing(options, Waveform(options.scaling), filters=TimeFrequencyEncoder.filters(options))


def both_views(options: Options) -> Preprocessing:
    views = Waveform(options.scaling), TimeFrequencyEncoder.view(options)
    return Preprocessing(options, *views, filters=TimeFrequencyEncoder.filters(options))


def convolution_dropout(options: Options) -> float:
    """Use conv_dropout, or else twice the recurrent layers' rate as in the paper, up to the paper's 0.5."""
    # An option with no default is not converted, so it may be text.
    rate = min(2 * options.dropout, 0.5) if options.conv_dropout is None else float(str(options.conv_dropout))
    if not (0 <= rate < 1 and 0 <= options.dropout < 1):
        raise ValueError("dropout and conv_dropout must be numbers from 0 to below 1")
    return rate


class RawEncoder(nn.Module):
    """Nine convolutions that each halve the length, from 3000 samples to 6."""

    def __init__(self, options: Options) -> None:
        super().__init__()
        if not (1 <= len(options.channels) <= 3 and 0 < options.width <= 8):
            raise ValueError("it takes 1 to 3 channels, and a width above 0 and at most 8")
        dropout = convolution_dropout(options)
        self.layers, inputs, length = nn.Sequential(), len(options.channels), 3000
        for full_width in WIDTHS:
            outputs = max(round(full_width * options.width), 8)
            convolution = TimeConv(inputs, outputs, KERNEL, stride=2, padding=0)
            # The authors' σ suits microvolts at full width. Otherwise the signal would fade out.
            sigma = 0.02 if (options.width, options.scaling) == (1, "none") else (1.8 / (KERNEL * inputs)) ** 0.5
            nn.init.trunc_normal_(convolution.weight, std=sigma, a=-2 * sigma, b=2 * sigma)
            nn.init.zeros_(convolution.get_parameter("bias"))
            padding = nn.ZeroPad2d((14 + length % 2, 15, 0, 0))
            self.layers.extend([padding, convolution, nn.LeakyReLU(SLOPE), nn.Dropout(dropout)])
            inputs, length = outputs, (length + 1) // 2
        del self.layers[-1]
        self.size = inputs * length

    def forward(self, waveform: Tensor) -> Tensor:
        return self.layers(waveform[:, :, None]).permute(0, 2, 3, 1).flatten(1)


class RawSequence(nn.Module):
    """A two-layer GRU in each direction. The directions meet only at the end."""

    def __init__(self, inputs: int, options: Options) -> None:
        super().__init__()
        size = max(round(GRU_SIZE * options.width), 8)
        self.onward, self.backward = (nn.GRU(inputs, size, 2, batch_first=True) for _ in range(2))
        self.dropout, self.size = nn.Dropout(options.dropout), 2 * size

    def forward(self, epochs: Tensor) -> Tensor:
        onward, backward = (
            self.onward(self.dropout(epochs))[0],
            self.backward(self.dropout(epochs).flip(1))[0],
        )
        return self.dropout(torch.cat([onward, backward.flip(1)], 2))


class FixedPooling(nn.Module):
    """For the ablation of attention: pool the frames with weights that are not learned."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        if kind not in ("mean", "last"):
            raise ValueError(f"frame_pooling must be attention, mean or last, not {kind!r}")
        self.kind = kind

    def forward(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Pool [epochs, frames, features] as `Attention` does. Both kinds depend on all frames, so none stands out."""
        weights = torch.ones_like(frames[:, :, 0]) / frames.shape[1]
        if self.kind == "mean":
            return frames.mean(1), weights
        # The backward direction ends at the first frame.
        half = frames.shape[2] // 2
        return torch.cat([frames[:, -1, :half], frames[:, 0, half:]], 1), weights


class FcnnRnn(Network):
    parts = {"epoch": ("raw_epoch",), "sequence": ("raw_sequence",), "softmax": ("classify",)}

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.raw_epoch = RawEncoder(options)
        self.raw_sequence = RawSequence(self.raw_epoch.size, options)
        self.classify = nn.Linear(self.raw_sequence.size, 5)

    def encode(self, waveform: Tensor) -> Tensor:
        return self.raw_epoch(waveform)

    def combine(self, encoded: Tensor) -> Tensor:
        return self.classify(self.raw_sequence(encoded))


class NaiveFusion(Network):
    parts = {
        "epoch": ("raw_epoch", "image_epoch"),
        "sequence": ("raw_sequence", "image_sequence"),
        "softmax": ("classify",),
    }
    undecayed = ("image_epoch.filterbank",)

    def __init__(self, options: Options) -> None:
        super().__init__()
        self.raw_epoch, self.image_epoch = RawEncoder(options), TimeFrequencyEncoder(options)
        if options.frame_pooling != "attention":
            self.image_epoch.add_module("attention", FixedPooling(options.frame_pooling))
        self.raw_sequence = RawSequence(self.raw_epoch.size, options)
        self.image_sequence = BiLSTM(128, 64, options.window, options.lstm == "batchnorm", options.dropout)
        self.classify = nn.Linear(self.raw_sequence.size + 128, 5)

    def encode(self, waveform: Tensor, spectrogram: Tensor) -> Tensor:
        image, attention = self.image_epoch(spectrogram)
        self.reveal("frames", attention)
        return torch.cat([self.raw_epoch(waveform), image], 1)

    def streams(self, encoded: Tensor) -> list[Tensor]:
        raw, image = encoded.split([self.raw_epoch.size, 128], 2)
        return [self.raw_sequence(raw), self.image_sequence(image)]

    def combine(self, encoded: Tensor) -> Tensor:
        return self.classify(torch.cat(self.streams(encoded), 2))


class XSleepNet(NaiveFusion):
    parts = {**NaiveFusion.parts, "softmax": ("classify", "raw_classify", "image_classify")}

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.raw_classify, self.image_classify = nn.Linear(self.raw_sequence.size, 5), nn.Linear(128, 5)
        self.self_ensemble = options.self_ensemble

    def heads(self, encoded: Tensor) -> Tensor:
        raw, image = self.streams(encoded)
        joint = self.classify(torch.cat([raw, image], 2))
        return torch.stack([self.raw_classify(raw), self.image_classify(image), joint])

    def combine(self, encoded: Tensor) -> Tensor:
        if self.self_ensemble:
            return (self.heads(encoded).softmax(3).mean(0) + 1e-12).log()
        return super().combine(encoded)
