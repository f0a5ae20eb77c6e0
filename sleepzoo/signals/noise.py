"""Measuring each epoch's spectrum, to find white noise, mains hum, and an amplifier with no lead on it.

Wake with much muscle can have as flat a spectrum as noise. But muscle comes and goes, and has slow waves under it.
`exporting/step_checks.py` computes the same measures inside a step graph.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.signals.hum import MAINS_HERTZ

# Below this rate too little of the spectrum is left to tell noise from EEG.
LOWEST_RATE = 40
# The spectrum is measured in frames of half a second, at these frequencies.
FRAMES = 2 * EPOCH_SECONDS
HERTZ = range(2, 25, 2)
# An epoch's level is the mean in decibels of this many of them, 2 to 12 Hz. Muscle hardly changes it.
LEVEL_BINS = 6
# A density at that level, times this width in hertz, is about the power of EEG from 2 to 28 Hz.
LEVEL_WIDTH = 16

# Three measures grow with the distance from white noise: the power's variation over frequency, its variation over
# time, and the power of slow waves. Each is divided by its standard deviation in white noise. For white noise their
# sum is 17.7, with a standard deviation of 1.9.
DEVIATIONS = (0.029, 0.039, 0.26)
WHITE_LIMIT = 26.0
# Hum is removed where its power is this many times that of the spectrum's median.
STRONG_HUM = 1e3
# There is nothing under hum if its power is this many times what remains, or if less than this many µV remain.
PURE_HUM, EMPTY_MICROVOLTS = 10**8.5, 1.0
# Decibels below the recording's usual level at which an epoch may be the amplifier's own noise, and certainly is.
FAINT, VERY_FAINT = 14.0, 30.0
# An amplifier's noise has one level: the middle half of the epochs that are QUIET decibels down lie within STEADY.
QUIET, STEADY = 7.0, 1.2
# In a calibrated recording, the amplitude above which an epoch is never faint, and below which there is no EEG.
# The quietest real epoch in the training data has 3.2 µV.
LOUD_MICROVOLTS, SILENT_MICROVOLTS = 3.0, 2.0
TINY = 1e-30


class Spectra(NamedTuple):
    """What the spectrum says about each epoch."""

    # The power density from 2 to 12 Hz, in decibels.
    levels: np.ndarray
    is_white: np.ndarray
    # [epochs, mains frequencies]: the power density of strong hum, and 0 where there is none.
    hum: np.ndarray


def measure(epochs: np.ndarray, rate: float) -> Spectra:
    """Measure [epochs, samples]."""
    basis = fourier_basis(rate)
    frames = epochs[:, : FRAMES * len(basis)].reshape(len(epochs), FRAMES, len(basis))
    # For so few frequencies a matrix product is faster than the FFT. One product for each epoch is small enough
    # that BLAS starts no threads, whose waiting would take far more processor time than the work.
    parts = basis.T @ frames.transpose(0, 2, 1)
    waves, bins = parts[:, 1:].reshape(len(epochs), 2, -1, FRAMES), len(frequencies(rate))
    power = np.einsum("epbf,epbf->eb", waves, waves) / FRAMES + TINY
    spectrum, mains = power[:, :bins], power[:, bins:]
    hum = mains * (mains / STRONG_HUM > median(spectrum)[:, None])

    # The first measure alone rules out most epochs.
    weights, mean = white_weights(rate), spectrum.mean(1, keepdims=True)
    distances = weights[0] * (spectrum / mean).std(1)
    if (close := distances < WHITE_LIMIT).any():
        by_frame = np.square(waves[close, :, :bins]).sum((1, 2)) / (bins * mean[close])
        slow = np.square(np.diff(parts[close, 0], 2)).mean(1) / mean[close, 0]
        distances[close] += weights[1] * by_frame.std(1) + weights[2] * slow
    is_white = (distances < WHITE_LIMIT) & (rate >= LOWEST_RATE)
    return Spectra(10 * np.log10(spectrum[:, :LEVEL_BINS]).mean(1), is_white, hum)


def is_faint(levels: np.ndarray, usual: np.ndarray, microvolts: float | None) -> np.ndarray:
    """Tell which epochs are too faint for EEG, given the levels of the recording's other epochs."""
    if len(usual) == 0:
        return np.zeros(len(levels), bool)
    faint = levels < median(usual) - FAINT
    if microvolts is None:
        # Sleep is faint too, in a recording that is mostly a loud day. But its level varies.
        quiet = np.sort(usual[usual < median(usual) - QUIET])
        is_steady = len(quiet) > 0 and quiet[len(quiet) * 3 // 4] - quiet[len(quiet) // 4] < STEADY
        return faint if is_steady else levels < median(usual) - VERY_FAINT
    # A lead that is off for most of the night sets the usual level. The rest still shows what its EEG was like.
    loud, upper = level_of(LOUD_MICROVOLTS / microvolts), np.sort(usual)[len(usual) * 9 // 10]
    silent = (levels < min(level_of(SILENT_MICROVOLTS / microvolts), upper - FAINT)) & (upper > loud)
    return (faint & (levels < loud)) | silent


def is_empty(levels: np.ndarray, hum: np.ndarray, microvolts: float | None) -> np.ndarray:
    """Tell which epochs have too little left for EEG, once hum of this power density is removed."""
    floor = level_of(EMPTY_MICROVOLTS / microvolts) if microvolts else -np.inf
    return (hum > 0) & (levels < np.maximum(10 * np.log10(hum / PURE_HUM + TINY), floor))


def level_of(amplitude: float) -> float:
    """Give the level of EEG that has this RMS amplitude."""
    return float(10 * np.log10(amplitude**2 / LEVEL_WIDTH))


def median(values: np.ndarray) -> np.ndarray:
    """Give the median along the last axis. NumPy's own imports masked arrays, which slows a cold start."""
    return np.sort(values)[..., values.shape[-1] // 2]


@lru_cache(maxsize=8)
def white_weights(rate: float) -> np.ndarray:
    """Give the weights of the three measures. With fewer frequencies, a frame's power varies more."""
    return np.asarray(np.divide([1, np.sqrt(len(frequencies(rate)) / len(HERTZ)), 1], DEVIATIONS), np.float32)


def frequencies(rate: float) -> list[int]:
    """Give those of `HERTZ` that lie below the recorder's anti-aliasing filter."""
    return [hertz for hertz in HERTZ if hertz <= max(0.4 * rate, HERTZ[0])]


@lru_cache(maxsize=8)
def fourier_basis(rate: float) -> np.ndarray:
    """Give [a frame's samples, columns]: the frame's mean, then cosines, then sines, for the EEG and the mains.

    The squares of a cosine's and a sine's result add up to a one-sided power density. The mean is scaled so that
    the square of its second difference from frame to frame is such a density too.
    """
    length = max(int(rate / 2), 1)
    window = np.hanning(length + 2)[1:-1, None]
    waves = np.exp(2j * np.pi * np.outer(np.arange(length) / rate, [*frequencies(rate), *MAINS_HERTZ]))
    # An offset or a steady drift must add nothing.
    line = np.vander(np.linspace(-1, 1, length), 2)
    waves -= line @ np.linalg.pinv(line.T @ (window * line)) @ line.T @ (window * waves)
    columns = window * np.concatenate([np.ones((length, 1)), waves], 1)
    columns *= np.sqrt(2 / rate) / (np.linalg.norm(columns, axis=0) + 1e-6)
    return np.concatenate([columns[:, :1].real / np.sqrt(6), columns[:, 1:].real, columns[:, 1:].imag], 1).astype("f4")
