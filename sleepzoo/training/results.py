"""What a run's models made of its test subjects, and the figures of a cross-validation."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from sleepzoo.domain import metrics
from sleepzoo.domain.stages import STAGES
from sleepzoo.io.atomic import write_atomically
from sleepzoo.runtime.pipeline import Pipeline
from sleepzoo.training.night_cache import Prepared
from sleepzoo.zoo.experiments import METRICS

PREDICTIONS = "predictions.safetensors"

Scores = dict[str, Any]
Figures = dict[str, float | None]


@dataclass(frozen=True)
class Prediction:
    """One night's scoring, beside a model's probabilities."""

    subject: str
    # The hash of the night's files.
    content: str
    codes: np.ndarray
    probabilities: np.ndarray
    simulated: bool


def predict(pipeline: Pipeline, night: Prepared) -> Prediction:
    probabilities = pipeline.predict(night.waveform(), night.array("usable"))
    return Prediction(night.subject, night.content, night.array("codes"), probabilities, night.simulated)


def save_predictions(folder: Path, predictions: Sequence[Prediction], stamp: str) -> None:
    """`stamp` identifies the weights and the nights, so that a repeated command need not stage them again."""
    arrays: dict[str, np.ndarray] = {}
    for number, each in enumerate(predictions):
        arrays |= {f"{number}/codes": each.codes, f"{number}/probabilities": np.ascontiguousarray(each.probabilities)}
    nights = [{"subject": each.subject, "content": each.content, "simulated": each.simulated} for each in predictions]
    metadata = {"stamp": stamp, "nights": json.dumps(nights)}
    write_atomically(folder / PREDICTIONS, safetensors.numpy.save(arrays, metadata))


def load_predictions(folder: Path, stamp: str) -> list[Prediction] | None:
    """None unless they are there, whole, and have this stamp."""
    try:
        with safetensors.safe_open(folder / PREDICTIONS, "np") as file:
            if file.metadata()["stamp"] != stamp:
                return None
            return [
                Prediction(**night, **{name: file.get_tensor(f"{at}/{name}") for name in ("codes", "probabilities")})
                for at, night in enumerate(json.loads(file.metadata()["nights"]))
            ]
    except (OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError):
        return None


def pooled(predictions: Sequence[Prediction]) -> Scores:
    """Every metric, over all the nights' epochs at once."""
    codes = np.concatenate([each.codes for each in predictions])
    return metrics.score(codes, np.concatenate([each.probabilities for each in predictions]))


def cross_validation(folds: Sequence[Sequence[Prediction]]) -> Scores:
    """The pooled scores, and beside them each fold's and each subject's, with their means and deviations."""
    by_fold, by_subject = dict[str, Scores](), dict[str, Scores]()
    for number, predictions in enumerate(folds, 1):
        if predictions:
            by_fold[str(number)] = pooled(predictions)
        for subject in {each.subject for each in predictions}:
            by_subject[subject] = {"fold": number} | pooled([each for each in predictions if each.subject == subject])
    return pooled([each for predictions in folds for each in predictions]) | {
        "over_folds": mean_and_sd(list(by_fold.values())),
        "over_subjects": mean_and_sd(list(by_subject.values())),
        "folds": by_fold,
        "subjects": dict(sorted(by_subject.items())),
    }


def mean_and_sd(units: Sequence[Scores]) -> dict[str, Figures]:
    """For each metric, over the folds or subjects in which it is defined. The deviation is the sample's."""
    rows, means, deviations = [figures_of(each) for each in units], Figures(), Figures()
    for metric in METRICS:
        values = [value for row in rows if (value := row[metric]) is not None]
        means[metric] = float(np.mean(values)) if values else None
        deviations[metric] = float(np.std(values, ddof=1)) if len(values) > 1 else None
    return {"mean": means, "sd": deviations}


def figures_of(scores: Mapping[str, Any]) -> Figures:
    """Scores as plain numbers, under the names that an experiment gives a paper's figures."""
    flat = {**scores, **{f"f1_{stage}": scores["f1"][stage] for stage in STAGES}}
    return {metric: flat[metric] for metric in METRICS}
