"""Making one recording pass for another person's, from another amplifier."""

from functools import cache

import numpy as np
from scipy import fft

from sleepzoo.domain.stages import EPOCH_SECONDS

# Frequencies in Hz between which a gain curve is interpolated.
KNOTS = np.array([0.25, 0.5, 1, 2, 4, 6.5, 10, 14, 20, 30, 45])
# Lengths, as shares of an epoch, that are played in one epoch's time. They keep the FFT fast.
WARPS = (0.9, 0.96, 1.0, 1.0, 1.024, 1.08, 1.12)
# Standard deviations in decibels.
NIGHT_TILT, NIGHT_RIPPLE, EPOCH_RIPPLE = 2.0, 1.5, 0.4


def gain_curve(random: np.random.Generator, tilt: float, ripple: float, count: int = 1) -> np.ndarray:
    """[count, knots] in decibels: a slope, with smooth bumps on it."""
    bumps = random.standard_normal((count, len(KNOTS) + 1))
    slope = random.standard_normal((count, 1)) * np.linspace(-1.7, 1.7, len(KNOTS))
    return tilt * slope + ripple * (bumps[:, 1:] + bumps[:, :-1]) / np.sqrt(2)


@cache
def knot_weights(rate: int, bins: int) -> np.ndarray:
    """[knots, bins], which interpolates a curve onto an epoch's FFT."""
    position = np.log(np.maximum(np.arange(bins) / EPOCH_SECONDS, 1e-3))
    return np.stack([np.interp(position, np.log(KNOTS), row) for row in np.eye(len(KNOTS))]).astype(np.float32)


def without_ramp(epochs: np.ndarray) -> np.ndarray:
    """Each epoch less the line between its ends, so that it can be joined to any other, or to itself."""
    ramp = np.linspace(0, 1, epochs.shape[-1], dtype=np.float32)
    return epochs - epochs[..., :1] - (epochs[..., -1:] - epochs[..., :1]) * ramp


def recolour(epochs: np.ndarray, curves: np.ndarray, rate: int, random: np.random.Generator) -> np.ndarray:
    """From [epochs, channels, any length] to [epochs, channels, one epoch], with each epoch's gain curve applied.

    The night gets a colour of its own on top, and now and then a lower bandwidth or a noisier amplifier.
    """
    samples = EPOCH_SECONDS * rate
    spectra = fft.rfft(without_ramp(epochs))[..., : samples // 2 + 1]
    hertz = np.arange(spectra.shape[-1], dtype=np.float32) / EPOCH_SECONDS
    curves = curves + gain_curve(random, NIGHT_TILT, NIGHT_RIPPLE) + gain_curve(random, 0.3, EPOCH_RIPPLE, len(epochs))
    gains = np.exp((curves * np.log(10) / 20).astype(np.float32) @ knot_weights(rate, len(hertz)))
    if random.random() < 0.3:
        gains /= np.minimum(1 + (hertz / random.uniform(28, 45)) ** int(random.choice([4, 8, 40])), 1e6)
    coloured = fft.irfft(spectra * gains[:, None], samples)
    if random.random() < 0.3:
        level = np.median(np.abs(np.diff(coloured[..., :200])), axis=(0, 2))[:, None] * random.uniform(0.1, 0.7)
        coloured += random.standard_normal(coloured.shape, np.float32) * level.astype(np.float32)
    return coloured


def disturb(waveform: np.ndarray, rate: int, random: np.random.Generator) -> np.ndarray:
    """[channels, samples] at another gain and polarity, at times with a heartbeat, hum or drift."""
    time = np.arange(waveform.shape[1], dtype=np.float32) / rate
    size = np.median(np.abs(waveform[:, ::211]), axis=1, keepdims=True)
    extra = np.zeros(len(time), np.float32)
    if random.random() < 0.15:
        phase = time * random.uniform(0.8, 1.4) + 0.8 * np.sin(time / 7)
        extra += random.uniform(0.3, 3) * np.maximum(1 - np.abs(phase - np.floor(phase) - 0.5) / 0.03, 0)
    if random.random() < 0.15:
        # Sampled at this rate, mains hum folds to wherever it would in a recorder with no filter.
        cycles = np.arange(rate * 20) * (random.choice([50, 60]) + random.integers(-2, 3) / 20) / rate
        extra += np.resize(random.uniform(0.1, 2) * np.sin(2 * np.pi * cycles + random.random()), len(time))
    if random.random() < 0.2:
        extra += random.uniform(0.5, 5) * np.sin(2 * np.pi * random.uniform(0.01, 0.25) * time)
    return (waveform + size * extra) * np.float32(random.choice([-1, 1]) * random.lognormal(0, 0.15))
