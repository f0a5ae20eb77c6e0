"""95% intervals for figures that are pooled over subjects, or over the half-hours of one subject.

Each is a jackknife t-interval with a margin for an outlier. A few subjects are staged much worse than the others, and
a small sample often holds none of them. Its spread then looks small, so the bootstrap and the plain t-interval are
too narrow. benchmarks/interval_coverage.py measures the coverage, and the constants here were chosen with it.
"""

from collections.abc import Callable

import numpy as np

from sleepzoo.domain import metrics

Interval = list[float] | None

LEAST_UNITS = 5
# Where one long recording outweighs many short ones, the sample counts as fewer units than it has.
LEAST_EFFECTIVE_UNITS = 3
# Neighbouring epochs are alike, so within one subject the units are whole half-hours.
BLOCK_EPOCHS = 60
# The margin is an outlier's size divided by the number of units plus this.
MARGIN_UNITS = 10
# An outlier's size for a metric: a multiple of the metric's distance from 1, limited by a multiple of the metric.
OUTLIER_PER_ERROR, OUTLIER_PER_SCORE = 7.5, 3.0
# For a difference: a multiple of how much the two models disagree with each other.
OUTLIER_PER_DISAGREEMENT = 1.5
LOWEST = {"accuracy": 0.0, "kappa": -1.0, "macro_f1": 0.0}


def of_metrics(matrices: np.ndarray) -> dict[str, Interval]:
    """Make an interval for each headline metric, from each unit's confusion matrix."""
    values, errors = _jackknife(matrices, metrics.headline_values)
    intervals = {}
    for name, value, error in zip(metrics.HEADLINE, values, errors, strict=True):
        # Outliers lie below the other subjects, and hardly ever above them.
        below = np.clip(OUTLIER_PER_SCORE * value, 1 - value, OUTLIER_PER_ERROR * (1 - value))
        interval = _interval(value, error, matrices.sum((1, 2)), below, 1 - value)
        intervals[name] = interval and [max(interval[0], LOWEST[name]), min(interval[1], 1.0)]
    return intervals


def of_differences(first: np.ndarray, second: np.ndarray, between: np.ndarray) -> dict[str, Interval]:
    """Make an interval for each metric of `first` minus `second`, which are two models' matrices for the same units.

    `between` is the confusion matrix of one model against the other.
    """
    pairs = np.stack([first, second], 1)
    values, errors = _jackknife(pairs, lambda each: -np.diff(metrics.headline_values(each), axis=-2)[..., 0, :])
    outliers = OUTLIER_PER_DISAGREEMENT * (1 - metrics.headline_values(between))
    return {
        name: _interval(value, error, first.sum((1, 2)), outlier, outlier)
        for name, value, error, outlier in zip(metrics.HEADLINE, values, errors, outliers, strict=True)
    }


def of_mean(sums: np.ndarray, counts: np.ndarray, outlier: float) -> Interval:
    """Make an interval for a pooled mean, from each unit's sum of values and their number."""
    value, error = _jackknife(np.stack([sums, counts], 1), lambda each: each[..., 0] / each[..., 1])
    return _interval(float(value), float(error), counts, outlier, outlier)


def half_hours(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Count the confusion matrix of each half-hour that has a counted epoch."""
    blocks = (slice(start, start + BLOCK_EPOCHS) for start in range(0, len(truth), BLOCK_EPOCHS))
    matrices = (metrics.confusion(truth[block], predicted[block]) for block in blocks)
    return np.array([matrix for matrix in matrices if matrix.any()]).reshape(-1, metrics.CLASSES, metrics.CLASSES)


def _jackknife(units: np.ndarray, figure: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Compute a figure of the units' total, and its standard error from leaving out each unit in turn."""
    total = units.sum(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = figure(total)
        if len(units) < LEAST_UNITS:
            return value, value * np.nan
        return value, np.sqrt((len(units) - 1) * figure(total - units).var(0))


def _interval(value: float, error: float, sizes: np.ndarray, below: float, above: float) -> Interval:
    """`sizes` are the units' weights. `below` and `above` are the sizes of an outlier on each side."""
    if not np.isfinite([value, error, below]).all():
        return None
    units = sizes.sum() ** 2 / np.square(sizes, dtype=float).sum()
    # With no error and no spread at all, the sample says nothing of how far off another one could be.
    if units < LEAST_EFFECTIVE_UNITS or not below:
        return None
    from scipy.special import stdtrit

    down, up = np.hypot(stdtrit(units - 1, 0.975) * error, np.array([below, above]) / (units + MARGIN_UNITS))
    return [float(value - down), float(value + up)]
