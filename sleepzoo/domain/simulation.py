"""Simulated sleep, for demonstrations and checks. It is never evidence of accuracy."""

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS, N1, N2, N3, REM, W

FREQUENCIES = (0.1, 0.5, 1, 2, 4, 6, 8, 10, 12, 16, 20, 30, 45, 256)
# Power density in dB re 1 µV²/Hz at those frequencies, without the rhythms that come in bursts.
SPECTRA = {
    W: (8, 17, 15, 10, 6, 4, 5, 7, 3, 1, 1, -2, -6, -25),
    N1: (12, 20, 17, 13, 10, 7, 5, 4, 2, 0, -2, -6, -10, -28),
    N2: (10, 20, 19, 15, 11, 8, 6, 4, 2, -3, -7, -11, -15, -32),
    N3: (14, 29, 30, 23, 15, 10, 7, 4, 1, -7, -11, -15, -18, -32),
    REM: (6, 15, 15, 12, 9, 7, 4, 1, -3, -5, -6, -12, -18, -34),
}
# Frequency in Hz, width in seconds, amplitude in µV, and the mean number in an epoch.
BURSTS = {
    W: [(10.0, 1.2, 18, 7), (27.0, 0.5, 9, 1)],
    N1: [(5.5, 0.5, 12, 2), (9.0, 0.7, 8, 1)],
    N2: [(13.0, 0.3, 22, 3), (0.9, 0.35, 85, 1)],
    N3: [(0.9, 0.8, 70, 5), (12.5, 0.3, 10, 1)],
    REM: [(3.0, 0.5, 12, 1)],
}


def simulate_stages(epochs: int, random: np.random.Generator) -> np.ndarray:
    """Simulate cycles of about 90 minutes, with deep sleep early and REM late."""
    plan = [(W, 28)]
    for cycle in range(epochs // 80 + 1):
        late = min(cycle % 6, 4)
        plan += [(N1, 8), (N2, 40 + 5 * late), (N3, max(70 - 22 * late, 0)), (N2, 25), (W, 2), (N1, 3)]
        plan += [(N2, 18), (REM, 18 + 11 * late), (W, 4)]
    stages, lengths = np.array(plan).T
    return np.repeat(stages, np.round(lengths * random.uniform(0.7, 1.3, len(plan))).astype(int))[:epochs]


def simulate_eeg(stages: np.ndarray, rate: int, random: np.random.Generator) -> np.ndarray:
    """Simulate one channel in microvolts."""
    samples = EPOCH_SECONDS * rate
    time, frequency = np.arange(samples) / rate, np.fft.rfftfreq(samples, 1 / rate)
    gains = {stage: 10 ** (np.interp(frequency, FREQUENCIES, decibels) / 20) for stage, decibels in SPECTRA.items()}
    eeg = np.empty((len(stages), samples), np.float32)
    for epoch, stage in enumerate(np.maximum(stages, 0).tolist()):
        noise = np.fft.rfft(random.standard_normal(samples)) * np.sqrt(rate / 2)
        wave = np.fft.irfft(noise * gains[stage], samples) * random.lognormal(0, 0.08)
        for hertz, width, amplitude, count in BURSTS[stage]:
            for centre in random.uniform(1, EPOCH_SECONDS - 1, random.poisson(count)):
                near = np.abs(time - centre) < 4 * width
                lag = time[near] - centre
                rhythm = np.sin(2 * np.pi * hertz * random.normal(1, 0.04) * lag)
                wave[near] += amplitude * random.lognormal(0, 0.25) * np.exp(-0.5 * (lag / width) ** 2) * rhythm
        eeg[epoch] = wave
    return eeg.reshape(-1)


def probe(channels: int, epochs: int, rate: int, seed: int = 0) -> np.ndarray:
    """Simulate [channels, samples] that pass quickly through every stage, for comparing two computations."""
    random = np.random.default_rng(seed)
    stages = np.arange(epochs) // max(min(epochs // 5, 8), 1) % 5
    return np.stack([simulate_eeg(stages, rate, random) for _ in range(channels)])
