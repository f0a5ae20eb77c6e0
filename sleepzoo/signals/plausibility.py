"""Whether a whole signal is like sleep EEG. Each of its epochs may pass, and yet the whole be something else."""

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS

# This many epochs, spread over the recording, stand for it. With fewer than the second, steadiness says nothing.
SAMPLED_EPOCHS, FEWEST_FOR_STEADINESS = 48, 40
FRAME_SECONDS = 4
# What every model reads, and stages are told apart by.
LOWEST_HERTZ, HIGHEST_HERTZ = 1, 25
BANDS = ((1, 4), (4, 8), (8, 16), (16, 23))
# Decibels between the 10th and 90th percentile of the liveliest band. Unchanging noise has 1.5, and twenty minutes of
# the training night at least 2.6.
STEADY_RANGE = 2.0
# Decibels by which 20 to 23 Hz may lie below each of these bands. The training data stay well inside.
STEEPEST_FALLS = {(14, 17): 11.0, (9, 13): 21.0, (4, 7): 35.0}
# Decibels by which 1 Hz may lie below 4 to 7 Hz. In all the training data it lies above.
SLOW_DEFICIT = 3.0
# A heartbeat is sharp (the kurtosis of its slope; EEG has 3 to 5) and comes back every 0.35 to 1.7 s.
BEAT_KURTOSIS, BEAT_SECONDS, BEAT_CORRELATION = 8.0, (0.35, 1.7), 0.25
TINY = 1e-30


def sample_epochs(waveform: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """[epochs, samples], evenly from the usable ones."""
    places = np.flatnonzero(usable)
    chosen = places[np.linspace(0, len(places) - 1, min(len(places), SAMPLED_EPOCHS)).astype(int)]
    return waveform.reshape(len(usable), -1)[chosen]


def doubts(epochs: np.ndarray, name: str, recorded_rate: float) -> list[str]:
    """A warning for each way in which usable EEG epochs [epochs, samples], resampled or not, are unlike sleep."""
    if len(epochs) == 0:
        return []
    rate = epochs.shape[1] / EPOCH_SECONDS
    spectrum, found = _Spectrum(epochs, rate), []
    if _has_heartbeat(epochs, rate):
        found.append(
            f"{name} looks like a heartbeat, not like EEG, so do not trust its stages. Name an EEG with --eeg."
        )
    elif len(epochs) >= FEWEST_FOR_STEADINESS and spectrum.liveliest_range() < STEADY_RANGE:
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
        """The band's median over the epochs."""
        levels = self._sorted_levels(low, high)
        return float(levels[len(levels) // 2])

    def liveliest_range(self) -> float:
        tenth = len(self._decibels) // 10
        bands = (self._sorted_levels(low, high) for low, high in BANDS if low < self._hertz[-1])
        return max(levels[-1 - tenth] - levels[tenth] for levels in bands)

    def ceiling(self) -> int | None:
        """The frequency from which the spectrum falls fastest, if it falls faster than any EEG's."""
        top = self.level(20, 23)
        if all(self.level(*band) - top < fall for band, fall in STEEPEST_FALLS.items()):
            return None
        falls = {hertz: self.level(hertz - 1, hertz) - self.level(hertz + 2, hertz + 3) for hertz in range(4, 22)}
        return min(hertz for hertz, fall in falls.items() if fall >= 0.7 * max(falls.values())) + 1

    def _sorted_levels(self, low: float, high: float) -> np.ndarray:
        return np.sort(self._decibels[:, (self._hertz >= low) & (self._hertz <= high)].mean(1))


def _has_heartbeat(epochs: np.ndarray, rate: float) -> bool:
    energy = np.square(np.diff(epochs), dtype=float)
    is_sharp = np.square(energy).mean(1) > BEAT_KURTOSIS * np.square(energy.mean(1))
    if is_sharp.mean() <= 0.5:
        return False
    # Electrode pops and muscle twitches are sharp too, but keep no time. Beats are widened, since their pace varies.
    hertz = np.fft.rfftfreq(energy.shape[1], 1 / rate)
    power = np.square(np.abs(np.fft.rfft(energy))) * (hertz > 0.5) * np.exp(-np.square(hertz / 4))
    correlation = np.fft.irfft(power)
    first, last = (int(seconds * rate) for seconds in BEAT_SECONDS)
    keeps_time = correlation[:, first:last].max(1) > BEAT_CORRELATION * correlation[:, 0]
    return bool((is_sharp & keeps_time).mean() > 0.5)
