"""Simulated interference, to add to EEG."""

import numpy as np


def mains(samples, rate, hertz, size=2500, harmonics=()):
    """Hum that drifts in size and in frequency. `harmonics` are the shares of the second, the third and so on."""
    time = np.arange(samples) / rate
    frequency = hertz + 0.15 * np.sin(2 * np.pi * time / 170 + 1) + 0.03 * np.sin(2 * np.pi * time / 23)
    phase = 2 * np.pi * np.cumsum(frequency) / rate
    waves = sum(share * np.sin(number * (phase + 1)) for number, share in enumerate([1, *harmonics], 1))
    return (size * (1 + 0.3 * np.sin(2 * np.pi * time / 47)) * waves).astype(np.float32)
