"""Agreement between a reference scoring and a prediction. An undefined value is None."""

from typing import Any

import numpy as np

from sleepzoo.domain.stages import STAGES

CLASSES = len(STAGES)
CALIBRATION_BINS = 15
HEADLINE = {"accuracy": "accuracy", "kappa": "κ", "macro_f1": "macro-F1"}


def confusion(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Rows are the reference. Epochs that either side left unscored are not counted."""
    both = (truth >= 0) & (predicted >= 0)
    cells = truth[both].astype(np.int64) * CLASSES + predicted[both]
    return np.bincount(cells, minlength=CLASSES**2).reshape(CLASSES, CLASSES)


def agreement(matrix: np.ndarray) -> dict[str, Any]:
    total, hits = int(matrix.sum()), np.diag(matrix)
    actual, called = matrix.sum(1).astype(float), matrix.sum(0).astype(float)
    chance = float(actual @ called) / max(total, 1)
    f1 = [_ratio(2 * hit, size) for hit, size in zip(hits, actual + called, strict=True)]
    present = np.flatnonzero(actual)
    return {
        "epochs": total,
        "accuracy": _ratio(hits.sum(), total),
        "kappa": _ratio(hits.sum() - chance, total - chance),
        "macro_f1": _mean(f1),
        "f1": dict(zip(STAGES, f1, strict=True)),
        "sensitivity": _mean([hits[k] / actual[k] for k in present]),
        "specificity": _mean([_ratio(total - actual[k] - called[k] + hits[k], total - actual[k]) for k in present]),
        "confusion": matrix.tolist(),
    }


def score(truth: np.ndarray, probabilities: np.ndarray) -> dict[str, Any]:
    """Every metric, over the epochs that have both a reference stage and probabilities."""
    both = (truth >= 0) & ~np.isnan(probabilities[:, 0])
    truth, probabilities = truth[both], probabilities[both]
    areas = [_areas(truth == k, probabilities[:, k]) for k in range(CLASSES)]
    return agreement(confusion(truth, probabilities.argmax(1))) | {
        "auc_roc": _mean([roc for roc, _ in areas]),
        "auc_pr": _mean([pr for _, pr in areas]),
        "calibration_error": _calibration_error(truth, probabilities),
    }


def headline(scores: dict[str, Any]) -> str:
    return ", ".join(f"{title} {scores[key]:.3f}" for key, title in HEADLINE.items() if scores[key] is not None)


def bootstrap(matrices: list[np.ndarray], draws: int = 1000) -> dict[str, list[float] | None]:
    """95% percentile intervals, from resampling the units whose confusion matrices are given."""
    if len(matrices) < 2:
        return dict.fromkeys(HEADLINE)
    stack, random = np.stack(matrices), np.random.default_rng(0)
    samples = [agreement(stack[random.integers(len(stack), size=len(stack))].sum(0)) for _ in range(draws)]
    values = {name: [each[name] for each in samples if each[name] is not None] for name in HEADLINE}
    return {name: np.percentile(each, [2.5, 97.5]).tolist() if each else None for name, each in values.items()}


def paired_t_test(first: list[float | None], second: list[float | None]) -> dict[str, Any]:
    from scipy.special import stdtr

    gaps = np.array([a - b for a, b in zip(first, second, strict=True) if a is not None and b is not None])
    result = {"subjects": len(gaps), "mean_difference": _mean(gaps.tolist()), "t": None, "p": None}
    if len(gaps) > 1 and gaps.std() > 0:
        t = float(gaps.mean() / gaps.std(ddof=1) * np.sqrt(len(gaps)))
        result |= {"t": t, "p": float(2 * stdtr(len(gaps) - 1, -abs(t)))}
    return result


def _areas(positive: np.ndarray, scores: np.ndarray) -> tuple[float | None, float | None]:
    """The area under the ROC curve and the average precision, with tied scores taken together."""
    if positive.all() or not positive.any():
        return None, None
    order = np.argsort(-scores, kind="stable")
    ends = np.append(np.flatnonzero(np.diff(scores[order])), len(scores) - 1)
    true = np.cumsum(positive[order])[ends]
    false = ends + 1 - true
    recall, fallout = np.append(0, true / true[-1]), np.append(0, false / false[-1])
    return float(np.trapezoid(recall, fallout)), float(np.diff(recall) @ (true / (ends + 1)))


def _calibration_error(truth: np.ndarray, probabilities: np.ndarray) -> float | None:
    confidence = probabilities.max(1)
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    gaps = np.bincount(bins, weights=confidence - (probabilities.argmax(1) == truth))
    return _ratio(np.abs(gaps).sum(), len(truth))


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole > 0 else None


def _mean(values: list[Any]) -> float | None:
    defined = [value for value in values if value is not None]
    return float(np.mean(defined)) if defined else None
