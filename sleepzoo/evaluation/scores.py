"""Scores of predictions, pooled and by subject or fold, for `evaluate`, `compare`, `train` and `reproduce`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepzoo.domain import metrics
from sleepzoo.domain.stages import STAGES
from sleepzoo.evaluation.predictions import Prediction, by_subject, joined
from sleepzoo.zoo.experiments import METRICS

Scores = dict[str, Any]
Figures = dict[str, float | None]


def pooled(predictions: Sequence[Prediction]) -> Scores:
    """Compute every metric over all the nights' epochs at once."""
    return metrics.score(*joined(predictions))


def cross_validation(folds: Sequence[Sequence[Prediction]]) -> Scores:
    """Compute the pooled scores, and each fold's and each subject's, with their means and standard deviations."""
    numbered = {number: predictions for number, predictions in enumerate(folds, 1) if predictions}
    of_folds = {str(number): pooled(predictions) for number, predictions in numbered.items()}
    of_subjects = {
        subject: {"fold": number} | pooled(own)
        for number, predictions in numbered.items()
        for subject, own in by_subject(predictions).items()
    }
    return pooled([each for predictions in folds for each in predictions]) | {
        "over_folds": _mean_and_sd(list(of_folds.values())),
        "over_subjects": _mean_and_sd(list(of_subjects.values())),
        "folds": of_folds,
        "subjects": dict(sorted(of_subjects.items())),
    }


def paired_t_tests(first: Mapping[str, Scores], second: Mapping[str, Scores]) -> dict[str, dict[str, Any]]:
    """Test `first` minus `second` in each headline metric. Their keys are the subjects or folds that are paired."""
    return {
        metric: metrics.paired_t_test([first[key][metric] for key in first], [second[key][metric] for key in first])
        for metric in metrics.HEADLINE
    }


def figures_of(scores: Mapping[str, Any]) -> Figures:
    """Flatten scores into plain numbers, under the names that an experiment gives a paper's figures."""
    flat = {**scores, **{f"f1_{stage}": scores["f1"][stage] for stage in STAGES}}
    return {metric: flat[metric] for metric in METRICS}


def _mean_and_sd(units: Sequence[Scores]) -> dict[str, Figures]:
    """Average each metric over the folds or subjects in which it is defined. The deviation is the sample's."""
    rows, means, deviations = [figures_of(each) for each in units], Figures(), Figures()
    for metric in METRICS:
        values = [value for row in rows if (value := row[metric]) is not None]
        means[metric] = float(np.mean(values)) if values else None
        deviations[metric] = float(np.std(values, ddof=1)) if len(values) > 1 else None
    return {"mean": means, "sd": deviations}
