"""The preprocessing: a spectrogram, normalised in two ways that both hold on a short recording."""

import torch
from torch import Tensor

from sleepzoo.nn import HighPass, Options, Preprocessing, Spectrogram

FRAME_SECONDS = 2
# Up to 25 Hz, so that neither mains hum nor a rate as low as 64 Hz changes what the network sees.
BINS = 25 * FRAME_SECONDS + 1
# Rows of zeros round the features up to a multiple of four, which ONNX Runtime's fast convolution needs.
PADDING = -2 * BINS % 4
FEATURES = 2 * BINS + PADDING
# EEG power falls by about this much for each tenfold rise in frequency.
DECIBELS_A_DECADE = 15
# Decibels that bring each of the two forms to a spread of about 1.
SHAPE_SCALE, CHANGE_SCALE = 10, 7


def preprocessing(options: Options) -> Preprocessing:
    return Preprocessing(
        options, RelativeSpectrum(options.rate, options.frame_hop), filters=[HighPass(options.rate, 0.3)]
    )


class RelativeSpectrum(Spectrogram):
    """Gives [epochs, channels, FEATURES, frames]: the spectrum's shape, and its change from the recording's mean.

    No bin is divided by its spread. A nap may hold only one stage, and that would amplify its noise.
    """

    usual_slope: Tensor

    def __init__(self, rate: int, hop_seconds: float) -> None:
        if not 0.1 <= hop_seconds <= FRAME_SECONDS:
            raise ValueError(f"frame_hop must be from 0.1 to {FRAME_SECONDS} seconds, not {hop_seconds}")
        length, hop = FRAME_SECONDS * rate, round(hop_seconds * rate)
        super().__init__(length, hop=hop, fft=length, window="hann", normalisation="none", bins=BINS)
        self.measures = BINS
        hertz = (torch.arange(BINS) / FRAME_SECONDS).clamp(min=1 / FRAME_SECONDS)
        slope = -DECIBELS_A_DECADE * hertz.log10()
        self.register_buffer("usual_slope", (slope - slope[FRAME_SECONDS:].mean())[:, None], persistent=False)

    def measure(self, features: Tensor) -> Tensor:
        return features.mean(3)

    def normalise(self, features: Tensor, mean: Tensor) -> Tensor:
        mean = mean[..., None]
        # Below 1 Hz the level says more about the recorder's filter than about its gain.
        gain = mean[:, :, FRAME_SECONDS:].mean(2, keepdim=True)
        shape = (features - (gain + self.usual_slope)) * (1 / SHAPE_SCALE)
        change = (features - mean) * (1 / CHANGE_SCALE)
        return torch.cat([shape, change, 0 * change[:, :, :PADDING]], 2)
