"""Variants of real epochs that no training subject happens to show, for a teacher to label.

With few subjects a student soon knows every epoch by heart, and then learns nothing more of its teacher.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from sleepzoo.domain.stages import EPOCH_SECONDS, N1, N2, N3, REM, W
from sleepzoo.training.augmentation import gain_curve, knot_weights


@dataclass(frozen=True)
class _Rhythm:
    """Ranges from which a run of epochs draws its bursts."""

    hertz: tuple[float, float]
    seconds: tuple[float, float]
    in_an_epoch: tuple[float, float]
    # The stages that are no less themselves for having more of it.
    stages: tuple[int, ...]


RHYTHMS = (
    _Rhythm((11.0, 15.5), (0.2, 0.45), (0.7, 6), (N2, N3)),  # Spindles
    _Rhythm((0.6, 1.4), (0.25, 0.5), (0.4, 2), (N2, N3)),  # K-complexes
    _Rhythm((0.5, 1.8), (0.5, 1.2), (3, 14), (N3,)),  # Slow waves
    _Rhythm((8.0, 11.5), (0.3, 1.5), (2, 20), (W, N3)),  # Alpha
    _Rhythm((18.0, 32.0), (0.02, 0.08), (3, 60), (W,)),  # Muscle
    _Rhythm((2.5, 7.0), (0.25, 0.8), (1, 10), (N1, N2, N3, REM)),  # Theta
)
# The alpha band, with a margin on each side.
ALPHA_HERTZ = (6.5, 13.5)
# Blinks and eye movements lie below this frequency.
BLINK_HERTZ = 5
# Muscle tone is added at this many decibels above the EEG in this band.
MUSCLE_DECIBELS, MUSCLE_HERTZ = (-3, 9), (16, 24)


def vary(epochs: np.ndarray, stage: int, rate: int, random: np.random.Generator) -> tuple[np.ndarray, bool]:
    """A run of [epochs, channels, samples] changed in one way, and whether it keeps its label."""
    spectra, choice = fft.rfft(epochs), random.random()
    hertz = np.arange(spectra.shape[-1], dtype=np.float32) / EPOCH_SECONDS
    if choice < 0.55:
        rhythm = RHYTHMS[random.integers(len(RHYTHMS))]
        _add_bursts(spectra, hertz, rhythm, random)
        return fft.irfft(spectra, epochs.shape[-1]), stage in rhythm.stages
    if choice < 0.8:
        # Another spectrum, reached gradually, as sleep deepens or lightens.
        first, last = gain_curve(random, 1.5, 2.0, 2)
        curves = np.linspace(first * random.random(), last, len(epochs) + 1)[1:]
        keeps_stage = stage in (N3, REM)
        spectra *= 10 ** (curves.astype(np.float32) @ knot_weights(rate, len(hertz)) / 20)[:, None]
    else:
        # Someone with little alpha or few spindles: the band loses its peak and its bursts.
        keeps_stage = stage not in (W, N2)
        band = np.abs(hertz - random.uniform(8.5, 14)) < random.uniform(1.5, 3)
        sides = [np.median(np.abs(spectra[..., at : at + 30]), -1) for at in np.flatnonzero(band)[[0, -1]] + [-30, 0]]
        level = np.moveaxis(np.geomspace(sides[0] + 1e-20, sides[1] + 1e-20, band.sum()), 0, -1)
        noise = random.standard_normal((*level.shape, 2)).view(complex)[..., 0]
        kept = random.uniform(0, 0.6)
        spectra[..., band] = kept * spectra[..., band] + np.sqrt(1 - kept**2) * 0.85 * level * noise
    return fft.irfft(spectra, epochs.shape[-1]), keeps_stage


def without_alpha(epochs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Remove most or all of the alpha peak from [epochs, channels, samples] of wake, as opening the eyes does."""
    spectra = fft.rfft(epochs)
    band = slice(*(round(hertz * EPOCH_SECONDS) for hertz in ALPHA_HERTZ))
    # The mean spectrum in natural logarithms, smoothed over half a hertz.
    level = ndimage.uniform_filter1d(np.log(np.abs(spectra) + 1e-20).mean(0), EPOCH_SECONDS // 2)[:, band]
    peak = np.maximum(level - np.linspace(level[:, 0], level[:, -1], level.shape[1], axis=1), 0)
    spectra[..., band] *= np.exp(-peak * random.uniform(0.6, 1.1))
    return fft.irfft(spectra, epochs.shape[-1])


def without_blinks(epochs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Lower the slow activity in [epochs, channels, samples] of wake to that of its quiet moments."""
    spectra = fft.rfft(epochs)
    hertz = np.arange(spectra.shape[-1], dtype=np.float32) / EPOCH_SECONDS
    slow = fft.irfft(spectra * np.exp(-((hertz / BLINK_HERTZ) ** 4)), epochs.shape[-1])
    second = epochs.shape[-1] // EPOCH_SECONDS
    size = ndimage.uniform_filter1d(ndimage.maximum_filter1d(np.abs(slow), second // 2), second // 2) + 1e-20
    quiet = np.quantile(size[..., ::second], random.uniform(0.05, 0.4), axis=(0, 2), keepdims=True)
    return epochs - slow * np.maximum(1 - quiet.astype(np.float32) / size, 0)


def with_muscle_tone(epochs: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Add steady muscle activity, which is close to white noise, to [epochs, channels, samples] of wake."""
    band = slice(*(hertz * EPOCH_SECONDS for hertz in MUSCLE_HERTZ))
    level = np.median(np.abs(fft.rfft(epochs, norm="ortho")[..., band]), axis=(0, 2), keepdims=True)
    gain = 10 ** (random.uniform(*MUSCLE_DECIBELS) / 20)
    return epochs + gain * level * random.standard_normal(epochs.shape, np.float32)


def _add_bursts(spectra: np.ndarray, hertz: np.ndarray, rhythm: _Rhythm, random: np.random.Generator) -> None:
    centre, width = min(random.uniform(*rhythm.hertz), hertz[-1]), random.uniform(*rhythm.seconds)
    density, strength = np.exp(random.uniform(*np.log(rhythm.in_an_epoch))), random.uniform(1.5, 4)
    shape = np.exp(-2 * np.minimum((np.pi * width * (hertz - centre)) ** 2, 20))
    band = shape > 0.02
    # Each burst stands this many times above the background in its own band.
    height = strength * np.median(np.abs(spectra[..., shape > 0.5])) * np.sqrt(3.5 * width / EPOCH_SECONDS)
    for epoch in spectra:
        count = random.poisson(density)
        turns = np.outer(random.uniform(0, EPOCH_SECONDS, count), hertz[band]) + random.random((count, 1))
        epoch[:, band] += height * shape[band] * (random.lognormal(0, 0.3, count) @ np.exp(-2j * np.pi * turns))
