"""Staging the held-out nights of a run. Each night's probabilities are saved, so that the work can be resumed."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy

from sleepzoo.evaluation.predictions import Prediction
from sleepzoo.evaluation.scores import Scores, cross_validation, pooled  # noqa: F401
from sleepzoo.io.atomic import write_atomically
from sleepzoo.progress import progress
from sleepzoo.runtime.pipeline import Pipeline
from sleepzoo.training.night_cache import Prepared

PREDICTIONS = "predictions"

Stager = Callable[[Prepared], np.ndarray]


def predict_nights(stage: Stager, model: str, nights: Sequence[Prepared], folder: Path) -> list[Prediction]:
    """Stage the nights that are not yet saved under `folder`, and return the predictions for all of them.

    `model` identifies what `stage` computes, as a bundle's digest does. A night that another model staged is
    staged again, and its file is replaced.
    """
    saved = {night.folder: _load(folder, night, model) for night in nights}
    missing = [night for night in nights if saved[night.folder] is None]
    with progress("Scoring nights", len(missing)) as advance:
        for night in missing:
            saved[night.folder] = probabilities = np.ascontiguousarray(stage(night))
            content = safetensors.numpy.save({"probabilities": probabilities}, _stamp(night, model))
            write_atomically(_path(folder, night), content)
            advance()
    return [prediction_of(night, np.asarray(saved[night.folder])) for night in nights]


def stager(pipeline: Pipeline) -> Stager:
    return lambda night: pipeline.predict(night.waveform(), night.array("usable"))


def prediction_of(night: Prepared, probabilities: np.ndarray) -> Prediction:
    return Prediction(night.subject, night.content, night.array("codes"), probabilities, night.simulated)


def _path(folder: Path, night: Prepared) -> Path:
    name = hashlib.sha256(json.dumps([night.content, night.leads]).encode()).hexdigest()[:32]
    return folder / PREDICTIONS / f"{name}.safetensors"


def _stamp(night: Prepared, model: str) -> dict[str, str]:
    # The night cache names a folder after everything that decides the signal in it.
    return {"model": model, "signal": "/".join(night.folder.parts[-2:])}


def _load(folder: Path, night: Prepared, model: str) -> np.ndarray | None:
    with suppress(OSError, safetensors.SafetensorError), safetensors.safe_open(_path(folder, night), "np") as file:
        if file.metadata() == _stamp(night, model):
            return file.get_tensor("probabilities")
    return None


# The calls below are kept only until runs.py uses `predict_nights`.
def predict(pipeline: Pipeline, night: Prepared) -> Prediction:
    return prediction_of(night, stager(pipeline)(night))


def save_predictions(folder: Path, predictions: Sequence[Prediction], stamp: str) -> None:
    arrays: dict[str, np.ndarray] = {}
    for number, each in enumerate(predictions):
        arrays |= {f"{number}/truth": each.truth, f"{number}/probabilities": np.ascontiguousarray(each.probabilities)}
    nights = [{"subject": each.subject, "night": each.night, "simulated": each.simulated} for each in predictions]
    metadata = {"stamp": stamp, "nights": json.dumps(nights)}
    write_atomically(folder / "predictions.safetensors", safetensors.numpy.save(arrays, metadata))


def load_predictions(folder: Path, stamp: str) -> list[Prediction] | None:
    try:
        with safetensors.safe_open(folder / "predictions.safetensors", "np") as file:
            if file.metadata()["stamp"] != stamp:
                return None
            return [
                Prediction(**night, **{name: file.get_tensor(f"{at}/{name}") for name in ("truth", "probabilities")})
                for at, night in enumerate(json.loads(file.metadata()["nights"]))
            ]
    except (OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError):
        return None
