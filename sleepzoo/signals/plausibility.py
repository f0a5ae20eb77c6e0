"""Checking that a whole signal is like sleep EEG. It can be something else although each of its epochs passes."""

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.signals.noise import TINY, median

# This many epochs, spread over the recording, stand for it. Some checks need at least the second number.
SAMPLED_EPOCHS, ENOUGH_EPOCHS = 48, 40
FRAME_SECONDS = 4
# The range that every model reads, and that tells the stages apart.
LOWEST_HERTZ, HIGHEST_HERTZ = 1, 25
BANDS = ((1, 4), (4, 8), (8, 16), (16, 23))
# Decibels between the 10th and 90th percentile of the band that varies most. Unchanging noise has 1.5, and twenty
# minutes of the training night at least 2.6.
STEADY_RANGE = 2.0
# Decibels by which 20 to 23 Hz may lie below each of these bands. The training data stay well inside.
STEEPEST_FALLS = {(14, 17): 11.0, (9, 13): 21.0, (4, 7): 35.0}
# Decibels by which 1 Hz may lie below 4 to 7 Hz. In all the training data it lies above.
SLOW_DEFICIT = 3.0
# A signal is spiky if the mean of its squared slope is this many times the median. White noise has 2.2, an EEG with
# a strong heartbeat artefact 6, and an ECG 90.
SPIKY = 15.0
# A heartbeat is spiky, and comes back every 0.35 to 1.7 s.
BEAT_SECONDS, BEAT_CORRELATION = (0.35, 1.7), 0.25


def sample_epochs(waveform: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Take [epochs, samples], evenly from the usable ones."""
    places = np.flatnonzero(usable)
    chosen = places[np.linspace(0, len(places) - 1, min(len(places), SAMPLED_EPOCHS)).astype(int)]
    return waveform.reshape(len(usable), -1)[chosen]


def doubts(epochs: np.ndarray, name: str, recorded_rate: float) -> list[str]:
    """Give a warning for each way in which usable EEG [epochs, samples], at any rate, is unlike sleep."""
    if len(epochs) == 0:
        return []
    rate = epochs.shape[1] / EPOCH_SECONDS
    spectrum, found = _Spectrum(epochs, rate), []
    slopes = np.square(np.diff(epochs), dtype=float)
    spiky = slopes[slopes.mean(1) > SPIKY * median(slopes)]
    if len(spiky) > len(epochs) / 2 and _count_regular(spiky, rate) > len(epochs) / 2:
        found.append(
            f"{name} looks like a heartbeat, not like EEG, so do not trust its stages. Name an EEG with --eeg."
        )
    elif len(epochs) >= ENOUGH_EPOCHS and len(spiky) > len(epochs) / 2:
        found.append(
            f"Most epochs of {name} have sharp spikes that could not be repaired, so its stages may be wrong. "
            "Look at the signal, or name another EEG with --eeg."
        )
    elif len(epochs) >= ENOUGH_EPOCHS and spectrum.largest_variation() < STEADY_RANGE:
        found.append(
            f"The spectrum of {name} never changes, which is like noise and unlike sleep EEG, so do not trust its "
            "stages. Check that the electrodes were on."
        )
    missing = []
    if recorded_rate < 2 * HIGHEST_HERTZ:
        missing.append(f"above {recorded_rate / 2:g} Hz, since its rate is {recorded_rate:g} Hz")
    elif rate >= 2 * HIGHEST_HERTZ and (ceiling := spectrum.ceiling()):
        missing.append(f"above about {ceiling} Hz, as after a low-pass filter")
    if spectrum.level(0.75, 1.5) < spectrum.level(4, 7) - SLOW_DEFICIT:
        missing.append("below about 2 Hz, as after a high-pass filter")
    return found + [
        f"{name} lacks the band {band}. Models read {LOWEST_HERTZ} to {HIGHEST_HERTZ} Hz and more, and may miss whole "
        "stages such as N3 without it. Use the unfiltered recording, at 64 Hz or more."
        for band in missing
    ]


class _Spectrum:
    """Each epoch's spectrum in decibels, by Welch's method."""

    def __init__(self, epochs: np.ndarray, rate: float) -> None:
        width = int(FRAME_SECONDS * rate)
        frames = epochs[:, : epochs.shape[1] // width * width].reshape(len(epochs), -1, width)
        spectra = np.fft.rfft((frames - frames.mean(2, keepdims=True)) * np.hanning(width))
        self._decibels = 10 * np.log10(np.square(np.abs(spectra)).mean(1) + TINY)
        self._hertz = np.arange(self._decibels.shape[1]) * rate / width

    def level(self, low: float, high: float) -> float:
        """Give the band's median over the epochs. Of two middle ones it takes the lower, which has fewer artefacts."""
        levels = self._sorted_levels(low, high)
        return float(levels[(len(levels) - 1) // 2])

    def largest_variation(self) -> float:
        tenth = len(self._decibels) // 10
        bands = (self._sorted_levels(low, high) for low, high in BANDS if low < self._hertz[-1])
        return max(levels[-1 - tenth] - levels[tenth] for levels in bands)

    def ceiling(self) -> int | None:
        """Find the frequency from which the spectrum falls fastest, if it falls faster than any EEG's."""
        top = self.level(20, 23)
        if all(self.level(*band) - top < fall for band, fall in STEEPEST_FALLS.items()):
            return None
        falls = {hertz: self.level(hertz - 1, hertz) - self.level(hertz + 2, hertz + 3) for hertz in range(4, 22)}
        return min(hertz for hertz, fall in falls.items() if fall >= 0.7 * max(falls.values())) + 1

    def _sorted_levels(self, low: float, high: float) -> np.ndarray:
        return np.sort(self._decibels[:, (self._hertz >= low) & (self._hertz <= high)].mean(1))


def _count_regular(slopes: np.ndarray, rate: float) -> int:
    """Count the epochs whose squared slopes repeat at a heart's rate. Electrode pops and twitches do not."""
    hertz = np.fft.rfftfreq(slopes.shape[1], 1 / rate)
    # The beats are smoothed, since their pace varies.
    power = np.square(np.abs(np.fft.rfft(slopes))) * (hertz > 0.5) * np.exp(-np.square(hertz / 4))
    correlation = np.fft.irfft(power)
    first, last = (int(seconds * rate) for seconds in BEAT_SECONDS)
    return int((correlation[:, first:last].max(1) > BEAT_CORRELATION * correlation[:, 0]).sum())
