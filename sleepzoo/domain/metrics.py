"""Agreement between a reference scoring and a prediction. An undefined value is None."""

from typing import Any

import numpy as np

from sleepzoo.domain.stages import STAGES

CLASSES = len(STAGES)
CALIBRATION_BINS = 15
HEADLINE = {"accuracy": "accuracy", "kappa": "κ", "macro_f1": "macro-F1"}


def confusion(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Count the confusion matrix. Rows are the reference, and an epoch that either left unscored is not counted."""
    both = (truth >= 0) & (predicted >= 0)
    cells = truth[both].astype(np.int64) * CLASSES + predicted[both]
    return np.bincount(cells, minlength=CLASSES**2).reshape(CLASSES, CLASSES)


def agreement(matrix: np.ndarray) -> dict[str, Any]:
    """Compute the metrics that follow from a confusion matrix."""
    total, hits = int(matrix.sum()), np.diag(matrix)
    actual, called = matrix.sum(1).astype(float), matrix.sum(0).astype(float)
    negatives = total - actual
    true_negatives = negatives - (called - hits)
    in_reference = np.flatnonzero(actual)
    return {
        "epochs": total,
        **dict(zip(HEADLINE, _defined(headline_values(matrix)), strict=True)),
        "f1": dict(zip(STAGES, _defined(_f1(matrix)), strict=True)),
        "sensitivity": _mean([hits[stage] / actual[stage] for stage in in_reference]),
        "specificity": _mean([_ratio(true_negatives[stage], negatives[stage]) for stage in in_reference]),
        "confusion": matrix.tolist(),
    }


def headline_values(matrices: np.ndarray) -> np.ndarray:
    """Compute accuracy, κ and macro-F1 for confusion matrices [..., 5, 5], as [..., 3] with NaN where undefined."""
    actual, called, f1 = matrices.sum(-1, float), matrices.sum(-2, float), _f1(matrices)
    total, hits = actual.sum(-1), np.trace(matrices, axis1=-2, axis2=-1)
    with np.errstate(invalid="ignore"):
        by_chance = (actual * called).sum(-1) / total
        macro_f1 = np.nansum(f1, -1) / np.isfinite(f1).sum(-1)
        return np.stack([hits / total, (hits - by_chance) / (total - by_chance), macro_f1], -1)


def score(truth: np.ndarray, probabilities: np.ndarray) -> dict[str, Any]:
    """Compute every metric over the epochs that have both a reference stage and probabilities."""
    both = (truth >= 0) & ~np.isnan(probabilities[:, 0])
    truth, probabilities = truth[both], probabilities[both]
    areas = [_areas(truth == stage, probabilities[:, stage]) for stage in range(CLASSES)]
    return agreement(confusion(truth, probabilities.argmax(1))) | {
        "auc_roc": _mean([roc for roc, _ in areas]),
        "auc_pr": _mean([pr for _, pr in areas]),
        "calibration_error": _calibration_error(truth, probabilities),
    }


def headline(scores: dict[str, Any]) -> str:
    return ", ".join(f"{title} {scores[key]:.3f}" for key, title in HEADLINE.items() if scores[key] is not None)


def paired_t_test(first: list[float | None], second: list[float | None]) -> dict[str, Any]:
    """Make a two-sided test over the pairs in which both values are defined."""
    differences = [a - b for a, b in zip(first, second, strict=True) if a is not None and b is not None]
    result = {"subjects": len(differences), "mean_difference": _mean(differences), "t": None, "p": None}
    # Differences that vary only by rounding have no spread to test against.
    if len(differences) > 1 and np.ptp(differences) > 1e-12:
        from scipy.stats import ttest_1samp

        test = ttest_1samp(differences, 0)
        result |= {"t": float(test.statistic), "p": float(test.pvalue)}
    return result


def holm(p_values: list[float | None]) -> list[float | None]:
    """Correct p-values for the number of tests, by Holm's method."""
    ranked = sorted((p, index) for index, p in enumerate(p_values) if p is not None)
    corrected: list[float | None] = [None] * len(p_values)
    highest = 0.0
    for rank, (p, index) in enumerate(ranked):
        highest = max(highest, p * (len(ranked) - rank))
        corrected[index] = min(highest, 1.0)
    return corrected


def _areas(positive: np.ndarray, scores: np.ndarray) -> tuple[float | None, float | None]:
    """Compute the area under the ROC curve and the average precision. Tied scores are taken together."""
    if positive.all() or not positive.any():
        return None, None
    order = np.argsort(-scores, kind="stable")
    # Each distinct score is a threshold, which calls positive every epoch down to the last that has that score.
    last_of_each_score = np.append(np.flatnonzero(np.diff(scores[order])), len(scores) - 1)
    called = last_of_each_score + 1
    true_positives = np.cumsum(positive[order])[last_of_each_score]
    false_positives = called - true_positives
    recall = np.append(0, true_positives / true_positives[-1])
    false_positive_rate = np.append(0, false_positives / false_positives[-1])
    precision = true_positives / called
    return float(np.trapezoid(recall, false_positive_rate)), float(np.diff(recall) @ precision)


def _calibration_error(truth: np.ndarray, probabilities: np.ndarray) -> float | None:
    confidence = probabilities.max(1)
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    gaps = np.bincount(bins, weights=confidence - (probabilities.argmax(1) == truth))
    return _ratio(np.abs(gaps).sum(), len(truth))


def _f1(matrices: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return 2 * np.diagonal(matrices, axis1=-2, axis2=-1) / (matrices.sum(-1) + matrices.sum(-2))


def _defined(values: np.ndarray) -> list[float | None]:
    return [None if np.isnan(value) else float(value) for value in values]


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None


def _mean(values: list[Any]) -> float | None:
    defined = [value for value in values if value is not None]
    return float(np.mean(defined)) if defined else None
