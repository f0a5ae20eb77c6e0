"""Staging a dataset's scored nights with several models, which is where `evaluate` and `compare` begin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sleepzoo.datasets.finding import Data, find_nights, only_subjects
from sleepzoo.datasets.nights import Night, check_trim, lights_of, open_night
from sleepzoo.domain.errors import SleepzooError, quiet, warn
from sleepzoo.domain.hypnogram import Hypnogram, model_labelled
from sleepzoo.domain.statistics import time_in_bed, usable_lights
from sleepzoo.evaluation.candidates import Candidate
from sleepzoo.evaluation.predictions import Prediction
from sleepzoo.progress import progress
from sleepzoo.runtime.staging import stage_with


@dataclass(frozen=True)
class Predictions:
    # For each candidate, the same nights in the same order.
    by_candidate: list[list[Prediction]]
    skipped: list[dict[str, str]]
    model_labelled_references: list[str]


def choose_nights(data: Data, subjects: Sequence[str], dataset: str | None, coding: str | None) -> list[Night]:
    nights = find_nights(data, coding, dataset)
    return only_subjects(nights, subjects) if subjects else nights


def predict(
    nights: Sequence[Night],
    candidates: Sequence[Candidate],
    wanted: dict[str, list[str]],
    trim: str,
    unit: str | None,
    stride: int | None,
) -> Predictions:
    """A night that any candidate cannot stage is skipped for all, so that they meet the same nights."""
    check_trim(nights, trim)
    result = Predictions([[] for _ in candidates], [], [])
    with progress("Scoring nights", len(nights)) as advance:
        for night in nights:
            try:
                if night.hypnogram is None:
                    raise SleepzooError("it has no hypnogram.")
                with quiet(len(nights) > 1):
                    loader, scoring = open_night(night, trim, unit)
                    staged = [stage_with(loader, each.models, night.wanted(wanted), stride) for each in candidates]
            except SleepzooError as error:
                warn(f"Skipping {night.recording}: {error}")
                result.skipped.append({"recording": str(night.recording), "reason": str(error)})
            else:
                truth, in_bed = scoring.codes, _in_bed(night, replace(staged[0], stages=scoring.stages))
                for predictions, hypnogram in zip(result.by_candidate, staged, strict=True):
                    probabilities = np.asarray(hypnogram.probabilities)
                    predictions.append(
                        Prediction(night.subject, str(len(predictions)), truth, probabilities, False, in_bed)
                    )
                if model_labelled(scoring).any():
                    result.model_labelled_references.append(str(night.hypnogram))
            advance()
    if not any((prediction.truth >= 0).any() for prediction in result.by_candidate[0]):
        raise SleepzooError("No night could be scored. docs/datasets.md says what a dataset is.")
    if references := result.model_labelled_references:
        warn(
            f"{len(references)} reference(s), such as {references[0]}, are model-labelled, wholly or in part. "
            "Agreement with a model's stages is no measure of accuracy."
        )
    return result


def _in_bed(night: Night, reference: Hypnogram) -> np.ndarray:
    try:
        first, last = time_in_bed(reference, *usable_lights(reference, *lights_of(night)))
    except SleepzooError as error:
        warn(f"The lights of {night.recording} are not used: {error}")
        first, last = 0, len(reference)
    epochs = np.arange(len(reference))
    return (first <= epochs) & (epochs < last)
