"""Removing strong mains hum. Each epoch is treated by itself, so a stream gives the same result as a whole night.

A notch filter would ring at the ends of the signal, and would miss harmonics that alias into the EEG. So the hum is
fitted and subtracted: first as lines that follow its size and phase, and then second by second for what is left.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sleepzoo.domain.stages import EPOCH_SECONDS

MAINS_HERTZ = (50, 60)
HARMONICS = 5
# The hum's size and phase are measured in windows of half a second, this many times a second.
MEASURES_A_SECOND = 8
# Where the hum aliases into the EEG, they are smoothed to below about 0.5 Hz, or the EEG would be removed with it.
SMOOTHING = 300.0
# How many polynomials describe, over one epoch, what remains of a line.
REMAINDER_TERMS = 16
# A term is hum if its power is this many times that of the last terms, which hold only EEG.
HUM_TERM_POWER = 8.0
# A line this close to 0 Hz or to half the rate has no phase that can be measured.
EDGE_HERTZ = 1.5
# The fit to each second has this many polynomials. It also takes about 4 Hz of signal on each side of the hum.
SECOND_TERMS = 6
# Hum that appears at this frequency or above is clear of the EEG.
ABOVE_EEG_HERTZ = 35


def as_sampled(hertz: float, rate: float) -> float:
    """Give the frequency at which a tone appears: one above half the rate is aliased."""
    return abs(hertz - rate * round(hertz / rate))


def is_above_eeg(hertz: float, rate: float) -> bool:
    return as_sampled(hertz, rate) >= ABOVE_EEG_HERTZ


def remove_hum(block: np.ndarray, chosen: np.ndarray, rate: float, hertz: float) -> None:
    """Subtract hum near `hertz`, in place, from the epochs of the block for which `chosen` is true."""
    windows, starts = _covering(block, len(chosen))
    epochs = windows[starts[chosen]]
    offsets = epochs.mean(1, keepdims=True)
    epochs -= offsets
    if _has_phase(hertz, rate):
        _subtract_lines(epochs, rate, hertz)
    if is_above_eeg(hertz, rate):
        _subtract_by_second(epochs, rate, hertz)
    windows[starts[chosen]] = epochs + offsets


@lru_cache(maxsize=8)
def second_basis(length: int, rate: float, mains: tuple[float, ...]) -> np.ndarray:
    """Give [length, shapes] for the hum within one second. The shapes' steps from sample to sample are orthonormal.

    Fitting the steps, and not the samples, keeps slow waves out of the fit.
    """
    angles = 2 * np.pi * np.outer(mains, np.arange(length) / rate)
    waves = np.concatenate([np.cos(angles), np.sin(angles)])
    shapes = np.hstack([_polynomials(length, SECOND_TERMS) * wave[:, None] for wave in waves])
    _, sizes, directions = np.linalg.svd(np.diff(shapes, axis=0), full_matrices=False)
    # Shapes that nearly repeat others, or are zero as sines are at half the rate, would magnify rounding errors.
    kept = sizes > 1e-3 * sizes[0]
    return np.asarray(shapes @ directions[kept].T / sizes[kept], np.float32)


def _has_phase(hertz: float, rate: float) -> bool:
    return EDGE_HERTZ < as_sampled(hertz, rate) < rate / 2 - EDGE_HERTZ


def _subtract_lines(epochs: np.ndarray, rate: float, hertz: float) -> None:
    size, phase = _follow(epochs, rate, hertz)
    harmonics = [number for number in range(1, HARMONICS + 1) if _has_phase(number * hertz, rate)]
    # A harmonic has the hum's own changes in size and phase, so fitting it takes almost nothing from the EEG.
    for number in harmonics:
        for wave in (size * np.cos(number * phase), size * np.sin(number * phase)):
            epochs -= wave * (np.vecdot(epochs, wave) / np.vecdot(wave, wave))[:, None]
    # Its share of the hum can change slowly too.
    shapes = _polynomials(epochs.shape[1], REMAINDER_TERMS)
    for number in harmonics:
        for wave in (np.cos(number * phase), np.sin(number * phase)):
            terms = 2 * (epochs * wave) @ shapes
            power = np.square(terms)
            floor = np.sort(power[:, REMAINDER_TERMS // 2 :])[:, REMAINDER_TERMS // 4, None]
            epochs -= wave * ((terms * (power > HUM_TERM_POWER * floor)) @ shapes.T)


def _follow(epochs: np.ndarray, rate: float, hertz: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the hum's relative size and its phase at each sample."""
    length, width, hop = epochs.shape[1], int(rate / 2), math.ceil(rate / MEASURES_A_SECOND)
    steady = 2 * np.pi * (hertz * np.arange(length) / rate % 1)
    frames = sliding_window_view(epochs, width, 1)[:, ::hop]
    # A weighted least-squares fit of a tone and an offset, in each frame.
    tone = np.stack([np.cos(steady[:width]), -np.sin(steady[:width]), np.ones(width)], 1)
    weights = np.sqrt(np.hanning(width + 2)[1:-1])
    parts = frames @ (np.linalg.pinv(tone * weights[:, None]) * weights).T
    measured = (parts[..., 0] + 1j * parts[..., 1]) * np.exp(-1j * steady[::hop][: frames.shape[1]])
    courses = np.stack([np.abs(measured) / np.abs(measured).max(1, keepdims=True), np.unwrap(np.angle(measured))])
    if not is_above_eeg(hertz, rate):
        courses = courses @ _smoother(frames.shape[1])
    # Straight lines between the frames' middles, which go on to the epoch's ends.
    places = (np.arange(length) - (width - 1) / 2) / hop
    before = places.astype(int).clip(0, frames.shape[1] - 2)
    courses, share = courses.astype(np.float32), (places - before).astype(np.float32)
    size, drift = courses.take(before, 2) + np.diff(courses).take(before, 2) * share
    return size, drift + steady.astype(np.float32)


@lru_cache(maxsize=8)
def _smoother(length: int) -> np.ndarray:
    """Give the matrix of Whittaker's smoother, which has no error at the ends for a steady drift."""
    roughness = np.diff(np.eye(length), 3)
    return np.linalg.inv(np.eye(length) + SMOOTHING * roughness @ roughness.T)


def _subtract_by_second(epochs: np.ndarray, rate: float, hertz: float) -> None:
    windows, starts = _covering(epochs, EPOCH_SECONDS)
    seconds = windows[:, starts]
    basis, steps = second_basis(seconds.shape[2], rate, (hertz,)), np.diff(seconds)
    terms = steps @ np.diff(basis, axis=0)
    is_mostly_hum = np.square(terms).sum(2, keepdims=True) > np.square(steps).sum(2, keepdims=True) / 2
    windows[:, starts] = seconds - (terms * is_mostly_hum) @ basis.T


def _covering(samples: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give writable windows along the last axis, and the starts of `count` of them that leave out no sample."""
    length = samples.shape[-1]
    width = math.ceil(length / count)
    starts = np.linspace(0, length - width, count).round().astype(int)
    return sliding_window_view(samples, width, -1, writeable=True), starts


@lru_cache(maxsize=8)
def _polynomials(length: int, count: int) -> np.ndarray:
    """Give [length, count]: orthonormal polynomials of rising degree."""
    angles = np.arccos(np.linspace(-1, 1, length))
    return np.linalg.qr(np.cos(np.outer(angles, np.arange(count))))[0].astype(np.float32)
