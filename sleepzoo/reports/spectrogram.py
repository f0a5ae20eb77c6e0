"""A night's spectrogram, as numbers and as an image with one column for each epoch."""

import numpy as np
from PIL import Image, ImageColor

from sleepzoo.domain.pictures import PALE
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.signals.lead_reader import LoadedSignal

# The rate at which to read a signal for this alone. One that staging has read is used at its own rate.
RATE = 100
SEGMENT_SECONDS, TOP_HERTZ = 3, 25
BLOCK_EPOCHS = 120
# Evenly spaced colours of cividis (Nuñez, Anderton and Renslow), which reads the same with colour blindness.
CIVIDIS = (
    (0, 34, 78), (8, 51, 112), (53, 69, 108), (79, 87, 108), (102, 105, 112), (125, 124, 120),
    (148, 142, 119), (174, 163, 113), (200, 184, 102), (229, 207, 82), (254, 232, 56),
)  # fmt: skip


def spectrogram(signal: LoadedSignal) -> np.ndarray:
    """[frequencies, epochs] in decibels, from 0 Hz to TOP_HERTZ: the mean periodogram of each epoch's segments.

    It is NaN in unusable epochs, and above half the signal's rate.
    """
    segments = signal.waveform.reshape(len(signal.usable), EPOCH_SECONDS // SEGMENT_SECONDS, -1)
    taper = np.hanning(segments.shape[2]).astype(np.float32)
    power = np.full((len(segments), TOP_HERTZ * SEGMENT_SECONDS + 1), np.nan)
    for first in range(0, len(segments), BLOCK_EPOCHS):
        block = segments[first : first + BLOCK_EPOCHS]
        spectra = np.fft.rfft((block - block.mean(2, keepdims=True)) * taper)[..., : power.shape[1]]
        power[first : first + BLOCK_EPOCHS, : spectra.shape[2]] = np.square(np.abs(spectra), dtype=float).mean(1)
    return np.where(signal.usable, 10 * np.log10(power.T + 1e-30), np.nan)


def spectrogram_image(decibels: np.ndarray) -> Image.Image:
    """Draw with low frequencies at the bottom, and grey where there is no signal."""
    known = np.isfinite(decibels)
    ranked = np.sort(decibels[known]) if known.any() else np.zeros(1)
    # The colours span all but the extremes, so that one artefact does not dim the night.
    low, high = ranked[len(ranked) * 3 // 100], ranked[len(ranked) * 98 // 100]
    levels = np.clip((np.nan_to_num(decibels) - low) / max(high - low, 1e-6), 0, 1)
    steps, anchors = np.linspace(0, 1, 256), np.linspace(0, 1, len(CIVIDIS))
    palette = np.stack([np.interp(steps, anchors, channel) for channel in zip(*CIVIDIS, strict=True)], 1)
    colours = palette.round().astype(np.uint8)[(255 * levels).round().astype(np.uint8)]
    colours[~known] = ImageColor.getrgb(PALE)
    return Image.fromarray(colours[::-1].copy())
