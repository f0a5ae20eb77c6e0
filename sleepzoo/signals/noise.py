"""Finding the epochs that are plainly no EEG: white noise, pure mains hum, or an amplifier with no lead on it.

Wake with much muscle can have as flat a spectrum as noise. What tells them apart is that muscle comes and goes.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.signals.quality import HUM, NOISE, cut

# Below this rate too little of the spectrum is left to judge.
LOWEST_RATE = 40
MAINS_HERTZ = (50, 60)
# Every epoch gets a quick look at a few of its seconds, in these bands. Only suspects get a close one.
GLANCE_STEP_SECONDS = 5
GLANCE_EDGES = (2, 7, 13, 20, 29)
CLOSE_EDGES = (0.5, 2, 4, 8, 12, 16, 20, 24, 28)

# The rest are in decibels. At a glance, white noise's bands lie within this of each other, and hum stands this high.
SUSPECT_RANGE, SUSPECT_PEAK = 8.0, 40.0
# On a close look: the range of its bands, and the standard deviation of its seconds' power.
WHITE_RANGE, WHITE_UNSTEADINESS = 4.5, 1.35
# Mains this far above the usual bin leaves no EEG to read. Over real EEG that would take millivolts.
PURE_HUM = 70.0
# An epoch this far below the recording's usual level is the amplifier's own noise.
FAINT = 14.0
# In a calibrated recording, the RMS from 2 to 28 Hz above which an epoch is never faint, and below which no EEG is.
LOUD_MICROVOLTS, SILENT_MICROVOLTS = 6.0, 2.0
TINY = 1e-30


class NoiseMeter:
    """Takes a signal in blocks of whole epochs, and then judges each epoch against the recording."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._levels: list[np.ndarray] = []
        self._faults: list[np.ndarray] = []

    def add(self, block: np.ndarray, epochs: int) -> None:
        levels, faults = measure(cut(block, epochs, self._rate * EPOCH_SECONDS), self._rate)
        self._levels.append(levels)
        self._faults.append(faults)

    def verdict(self, sound: np.ndarray, microvolts: float | None) -> np.ndarray:
        """Each epoch's fault bits. Only the `sound` ones are judged. `microvolts` is the unit's size, if known."""
        levels, faults = np.concatenate(self._levels), np.concatenate(self._faults) * sound
        living = levels[sound & (faults == 0)]
        faults[sound & (faults == 0) & is_faint(levels, living, microvolts)] = NOISE
        return faults


def measure(epochs: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Each epoch's power density in decibels [epochs, bands], and the faults that it shows by itself."""
    width, faults = int(rate), np.zeros(len(epochs), np.uint8)
    seconds = epochs[:, : width * EPOCH_SECONDS].reshape(len(epochs), EPOCH_SECONDS, width)[:, ::GLANCE_STEP_SECONDS]
    # Only a few frequencies are wanted, and for those a matrix product beats the FFT.
    parts = (seconds - seconds[:, :, :1]) @ _fourier_basis(rate)
    power = np.square(parts, dtype=float).reshape(len(epochs), -1, parts.shape[2] // 2).sum(1) / parts.shape[1] + TINY
    bands = [power[:, low:high] for low, high in _bands(GLANCE_EDGES, rate)]
    levels = _decibels(np.stack([_median(band) for band in bands], 1))
    if rate >= LOWEST_RATE:
        mains = power[:, -len(MAINS_HERTZ) :].max(1)
        is_level = np.ptp(levels, axis=1) < SUSPECT_RANGE
        suspects = is_level | (_decibels(mains) - levels.mean(1) > SUSPECT_PEAK)
        if suspects.any():
            faults[suspects] = _look_closely(epochs[suspects], rate)
    return levels, faults


def is_faint(levels: np.ndarray, usual: np.ndarray, microvolts: float | None) -> np.ndarray:
    """Which epochs are too faint for EEG, beside the levels of the recording's other epochs."""
    if len(usual) == 0:
        return np.zeros(len(levels), bool)
    faint = levels.mean(1) < _median(usual.mean(1)) - FAINT
    if microvolts is None:
        return faint
    amplitude, others = _rms(levels) * microvolts, np.sort(_rms(usual)) * microvolts
    # A lead that is off for most of the night sets the usual level. The rest still shows what its EEG was like.
    silent = (amplitude < SILENT_MICROVOLTS) & (others[len(others) * 9 // 10] > 10 ** (FAINT / 20) * amplitude)
    was_calibrated = others[len(others) * 9 // 10] > LOUD_MICROVOLTS
    return (faint & (amplitude < LOUD_MICROVOLTS)) | (silent & was_calibrated)


def _look_closely(epochs: np.ndarray, rate: float) -> np.ndarray:
    # A loose lead drifts. Taking that away, and fading the ends, keeps it from leaking into every bin.
    drifts = _drifts(epochs.shape[1])
    spectra = np.fft.rfft((epochs - (epochs @ drifts) @ drifts.T) * _faded_ends(epochs.shape[1]))
    hertz = np.arange(spectra.shape[1]) * rate / epochs.shape[1]
    is_mains = np.abs(hertz[:, None] - _mains_as_sampled(rate)).min(1) < 0.7
    power = np.square(np.abs(spectra), dtype=float) + TINY
    bands = _bands(CLOSE_EDGES, rate)
    slow, *others = (_decibels(power[:, (hertz >= low) & (hertz < high) & ~is_mains].mean(1)) for low, high in bands)
    # The recorder's high-pass may lower the slowest band, so only an excess there speaks for EEG.
    is_level = (np.ptp(others, axis=0) < WHITE_RANGE) & (slow - np.mean(others, 0) < WHITE_RANGE)

    # The inverse transform of one band is that band's envelope. The faded seconds are left out.
    first, last = 2 * EPOCH_SECONDS, int(bands[-1][1]) * EPOCH_SECONDS
    envelope = np.square(np.abs(np.fft.ifft((spectra * ~is_mains)[:, first:last])), dtype=float)
    by_second = envelope.reshape(len(epochs), EPOCH_SECONDS, -1).mean(2)[:, 1:-1]
    is_white = is_level & (_decibels(by_second + TINY).std(1) < WHITE_UNSTEADINESS)

    mains = power[:, is_mains]
    is_pure_hum = _decibels(mains.max(1) / _median(power[:, first:last])) > PURE_HUM
    mostly_mains = mains.sum(1) > power[:, hertz >= 2].sum(1) / 2
    return np.where(is_pure_hum | (is_white & mostly_mains), HUM, NOISE * is_white)


def _mains_as_sampled(rate: float) -> list[float]:
    """Above half the rate, a frequency folds back."""
    return [abs(hertz - rate * round(hertz / rate)) for hertz in MAINS_HERTZ]


def _bands(edges: tuple[float, ...], rate: float) -> list[tuple]:
    """The bands that lie clear of the recorder's anti-aliasing filter."""
    top = int(0.45 * rate)
    return [(low, min(high, top)) for low, high in pairwise(edges) if low + 1 < top]


def _rms(levels: np.ndarray) -> np.ndarray:
    return np.sqrt(10 ** (levels / 10) @ np.diff(GLANCE_EDGES)[: levels.shape[1]])


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis. NumPy's own would import its masked arrays, which a cold start cannot afford."""
    return np.sort(values)[..., values.shape[-1] // 2]


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power)


@lru_cache(maxsize=8)
def _fourier_basis(rate: float) -> np.ndarray:
    """[a second's samples, cosines then sines] for each whole hertz of the glance's bands, and for the mains.

    It has a Hann window, ignores an offset, and is scaled so that its squares are a one-sided density.
    """
    window = np.hanning(int(rate))
    angles = 2 * np.pi * np.outer(np.arange(len(window)) / rate, [*range(GLANCE_EDGES[-1]), *MAINS_HERTZ])
    basis = np.concatenate([np.cos(angles), np.sin(angles)], 1) * window[:, None]
    return ((basis - basis.mean(0)) * np.sqrt(2 / (rate * np.square(window).sum()))).astype(np.float32)


@lru_cache(maxsize=8)
def _drifts(length: int) -> np.ndarray:
    """[length, shapes]: orthonormal polynomials, which follow anything slower than about 0.1 Hz."""
    return np.linalg.qr(np.vander(np.linspace(-1, 1, length), 12))[0].astype(np.float32)


@lru_cache(maxsize=8)
def _faded_ends(length: int) -> np.ndarray:
    seconds_from_an_end = np.minimum(np.arange(length), np.arange(length)[::-1]) * EPOCH_SECONDS / length
    return np.square(np.sin(np.pi / 2 * np.minimum(seconds_from_an_end, 1))).astype(np.float32)
