"""Staging a dataset's scored nights with several models: the first step of `evaluate` and `compare`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sleepzoo.datasets.finding import Data, find_nights, only_subjects
from sleepzoo.datasets.nights import Night, check_trim, lights_of, open_night
from sleepzoo.domain.errors import SleepzooError, quiet, warn
from sleepzoo.domain.hypnogram import Hypnogram, model_labelled
from sleepzoo.domain.lights import Lights, lights_for
from sleepzoo.evaluation.candidates import Candidate
from sleepzoo.evaluation.fingerprints import all_hashes
from sleepzoo.evaluation.predictions import Prediction
from sleepzoo.progress import progress
from sleepzoo.runtime.staging import stage_recording
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.options import ReadingOptions


@dataclass(frozen=True)
class Staged:
    """One candidate's results for the nights."""

    candidate: Candidate
    predictions: list[Prediction] = field(default_factory=list)
    # The subjects that it has already seen, each with "training" or "validation".
    seen: set[tuple[str, str]] = field(default_factory=set)


def choose_nights(data: Data, subjects: Sequence[str], dataset: str | None, coding: str | None) -> list[Night]:
    nights = find_nights(data, coding, dataset)
    return only_subjects(nights, subjects) if subjects else nights


def stage_nights(
    nights: Sequence[Night], candidates: Sequence[Candidate], options: ReadingOptions, trim: str, stride: int | None
) -> tuple[list[Staged], dict[str, list[object]]]:
    """Stage each night with every candidate. A night that one of them cannot stage is skipped for all.

    The second result lists the `skipped` nights and the `model_labelled_references`.
    """
    check_trim(nights, trim)
    results, skipped, unchecked = [Staged(each) for each in candidates], list[object](), list[object]()
    with progress("Scoring nights", len(nights)) as advance:
        for night in nights:
            try:
                with quiet(len(nights) > 1):
                    scoring = _add_night(results, night, options, trim, stride)
            except SleepzooError as error:
                warn(f"Skipping {night.recording}: {error}")
                skipped.append({"recording": str(night.recording), "reason": str(error)})
            else:
                unchecked += [str(night.hypnogram)] if model_labelled(scoring).any() else []
            advance()
    if not any((prediction.truth >= 0).any() for prediction in results[0].predictions):
        raise SleepzooError("No night could be scored. docs/datasets.md says what a dataset is.")
    if unchecked:
        warn(
            f"{len(unchecked)} reference(s), such as {unchecked[0]}, are model-labelled, wholly or in part. "
            "Agreement with a model's stages does not measure accuracy."
        )
    return results, {"skipped": skipped, "model_labelled_references": unchecked}


def _add_night(
    results: Sequence[Staged], night: Night, options: ReadingOptions, trim: str, stride: int | None
) -> Hypnogram:
    """Add the night to every result, or to none, and return its reference."""
    if night.hypnogram is None:
        raise SleepzooError("it has no hypnogram.")
    loader, scoring = open_night(night, trim, options)
    lights, in_bed = _lights(night, replace(scoring, start=loader.recording.start))
    # A whole night is staged as `stage` does it. A trimmed one is staged in one piece, as in training.
    if trim == "none" and lights:
        options = replace(loader.options, lights_off=lights.off, lights_on=lights.on)
        loader = Loader(loader.recording, options, loader.onset)
    hypnograms = [stage_recording(loader, each.candidate.models, stride) for each in results]
    needs_hashes = any(record.owners for each in results for record in each.candidate.records)
    hashes = all_hashes(night.open()) if needs_hashes else set()
    for result, hypnogram in zip(results, hypnograms, strict=True):
        probabilities, key = np.asarray(hypnogram.probabilities), str(night.recording)
        result.predictions.append(Prediction(night.subject, key, scoring.codes, probabilities, in_bed=in_bed))
        for record in result.candidate.records:
            result.seen.update((night.subject, role) for role in record.roles_of(night.subject, hashes))
    return scoring


def _lights(night: Night, reference: Hypnogram) -> tuple[Lights, np.ndarray | None]:
    """Find the night's lights, and mark the epochs between them."""
    try:
        lights = lights_for(reference, *lights_of(night))
        first, stop = lights.epochs(reference)
    except SleepzooError as error:
        warn(f"The lights of {night.recording} are not used: {error}")
        return Lights(), None
    epochs = np.arange(len(reference))
    return lights, (first <= epochs) & (epochs < stop)
