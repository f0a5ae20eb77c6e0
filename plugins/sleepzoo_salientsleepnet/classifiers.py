"""The SVM and the random forest of the paper's Table 1. It names no features, so these are common ones."""

from typing import Any

RATE = 100
# Slow waves, delta, theta, alpha, sigma, beta and gamma, in hertz.
BAND_EDGES = (0.5, 2, 4, 8, 12, 16, 30, 40)
FEATURES = (
    "The paper names no features. Here each channel of an epoch has 20: the log power and the share of power in seven "
    "bands from 0.5 to 40 Hz, spectral entropy, the log standard deviation, Hjorth's mobility and complexity, "
    "skewness and log kurtosis. No neighbouring epoch is used."
)
TINY = 1e-12


def features(waveform: Any) -> Any:
    """Compute [epochs, features] from [epochs, channels, samples]."""
    import numpy as np
    from scipy import signal, special

    hertz, density = signal.welch(waveform, RATE, nperseg=4 * RATE)
    bands = np.digitize(hertz, BAND_EDGES)
    powers = np.stack([density[..., bands == band].sum(-1) + TINY for band in range(1, len(BAND_EDGES))], -1)
    total = powers.sum(-1, keepdims=True)
    entropy = special.entr(density[..., (bands > 0) & (bands < len(BAND_EDGES))] / total).sum(-1)

    spread, slope, curvature = (np.diff(waveform, order).std(-1) + TINY for order in range(3))
    standardised = (waveform - waveform.mean(-1, keepdims=True)) / spread[..., None]
    squared, mobility = standardised**2, slope / spread
    skewness, kurtosis = (squared * standardised).mean(-1), (squared**2).mean(-1)
    shape = [entropy, np.log(spread), mobility, curvature / slope / mobility, skewness, np.log(kurtosis + TINY)]
    return np.concatenate([np.log(powers), powers / total, np.stack(shape, -1)], -1).reshape(len(waveform), -1)


def gaussian_svm(seed: int, epochs: int) -> Any:
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    return make_pipeline(StandardScaler(), SVC(cache_size=1000, random_state=seed))


def random_forest(seed: int, epochs: int) -> Any:
    from sklearn.ensemble import RandomForestClassifier

    return RandomForestClassifier(n_jobs=-1, random_state=seed)
