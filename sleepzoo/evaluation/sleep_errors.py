"""A model's errors in the sleep statistics: its value minus the reference's, in minutes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepzoo.domain import intervals
from sleepzoo.domain.hypnogram import likeliest
from sleepzoo.domain.stages import STAGES, UNSCORED
from sleepzoo.domain.statistics import statistics_of
from sleepzoo.evaluation.predictions import Prediction, by_subject

STATISTICS = {
    "total_sleep_time_min": "Total sleep time",
    "sleep_latency_min": "Sleep latency",
    "rem_latency_min": "REM latency",
    "waso_min": "Wake after sleep onset",
    **{f"{stage}_min": f"Time in {stage}" for stage in STAGES},
}
# The outliers that the intervals allow for, in minutes. One wrong epoch can move REM latency by a whole sleep cycle.
OUTLIER_MINUTES = dict.fromkeys(STATISTICS, 150.0) | {"rem_latency_min": 500.0}

Statistics = dict[str, Any]


def sleep_errors(predictions: Sequence[Prediction]) -> dict[str, dict[str, Any]]:
    subjects = [
        [pair for prediction in own if (pair := _both_statistics(prediction))]
        for own in by_subject(predictions).values()
    ]
    return {name: _summary(name, subjects) for name in STATISTICS}


def error_interval(name: str, subjects: Sequence[Sequence[float]]) -> intervals.Interval:
    """Make an interval for the mean of the nights' errors. One person's nights are alike, so they form one unit."""
    sums, counts = np.array([sum(own) for own in subjects]), np.array([len(own) for own in subjects])
    return intervals.of_mean(sums, counts, OUTLIER_MINUTES[name])


def _both_statistics(prediction: Prediction) -> tuple[Statistics, Statistics] | None:
    """Compute the model's statistics and the reference's, over the epochs in bed that the reference scores."""
    truth = prediction.truth if prediction.in_bed is None else np.where(prediction.in_bed, prediction.truth, UNSCORED)
    scored = np.flatnonzero(truth != UNSCORED)
    if not len(scored):
        return None
    predicted, night = (
        np.where(truth == UNSCORED, UNSCORED, likeliest(prediction.probabilities)),
        slice(scored[0], scored[-1] + 1),
    )
    return statistics_of(predicted[night]), statistics_of(truth[night])


def _summary(name: str, subjects: list[list[tuple[Statistics, Statistics]]]) -> dict[str, Any]:
    # A latency is None in a night with no such sleep.
    values = [[(model[name], reference[name]) for model, reference in own] for own in subjects]
    errors = [[ours - theirs for ours, theirs in own if None not in (ours, theirs)] for own in values]
    pooled = [error for own in errors for error in own]
    return {
        "mean": float(np.mean(pooled)) if pooled else None,
        "interval": error_interval(name, [own for own in errors if own]),
        "mean_absolute": float(np.mean(np.abs(pooled))) if pooled else None,
        "nights": len(pooled),
        "one_sided_nights": sum((ours is None) != (theirs is None) for own in values for ours, theirs in own),
    }
