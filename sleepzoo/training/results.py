"""Staging the held-out nights of a run. Each night's probabilities are saved, so that the work can be resumed."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy

from sleepzoo.evaluation.predictions import Prediction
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
