"""Scoring a model on a dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepzoo.datasets.finding import Data
from sleepzoo.domain import metrics
from sleepzoo.domain.hypnogram import likeliest
from sleepzoo.evaluation.candidates import Candidate, load_candidates, seen_subjects
from sleepzoo.evaluation.predictions import Prediction, by_subject, joined
from sleepzoo.evaluation.scores import paired_t_tests
from sleepzoo.evaluation.staged_nights import choose_nights, predict
from sleepzoo.runtime.staging import Models
from sleepzoo.signals.channels import Names, wanted_channels

# A cohort has thousands of subjects, so each one's own interval gets fewer resamples.
SUBJECT_DRAWS = 300


def evaluate(
    data: Data,
    model: Models = None,
    *,
    against: Models = None,
    subjects: Sequence[str] = (),
    dataset: str | None = None,
    trim: str = "none",
    coding: str | None = None,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    stride: int | None = None,
) -> dict[str, Any]:
    """Score a model against reference scorings, pooled and for each subject.

    It warns if the model was trained on some of the subjects, or if a reference is itself model-labelled.

    Parameters
    ----------
    data : path or list of paths
        Folders, recordings or manifests of scored nights.
    model : str, path, Model or list of these, optional
        The model to score; the default model if omitted. Several are averaged.
    against : str, path, Model or list of these, optional
        A second model, to score on the same nights and compare by paired t-tests.
    subjects : list of str, optional
        Score only these subjects.
    dataset : str, optional
        Keep to one of the papers' datasets, such as "sleep-edf-20".
    trim : {"none", "in-bed", "in-bed+30", "sleep+30"}
        The part of each night that counts.
    coding : str, optional
        What a hypnogram's integers mean, and its step or column if needed, as in "rk" or "rk,step=5".
    eeg, eog, emg : str or list of str, optional
        The channels to use, where a manifest names none. By default they are chosen by their labels.
    unit : {"V", "mV", "uV", "nV"}, optional
        The signals' true unit, whatever the files say.
    stride : int, optional
        Epochs between windows; the model's own if omitted.

    Returns
    -------
    dict
        ``accuracy``, ``kappa``, ``macro_f1`` and the other pooled metrics, their 95% ``intervals``, and the same
        for each of the ``subjects``. An undefined value is None. docs/studies.md lists every key.

    Examples
    --------
    >>> scores = sleepzoo.evaluate("nights", subjects=["p1", "p2"])
    >>> scores["epochs"], list(scores["subjects"])
    (180, ['p1', 'p2'])
    """
    nights = choose_nights(data, subjects, dataset, coding)
    candidates = load_candidates([model, against] if against else [model])
    predictions = predict(nights, candidates, wanted_channels(eeg, eog, emg), trim, unit, stride)
    result, *others = map(scores_of, candidates, predictions.by_candidate)
    for other in others:
        result |= {"against": other, "paired_t_test": paired_t_tests(result["subjects"], other["subjects"])}
    return result | {"skipped": predictions.skipped, "model_labelled_references": predictions.model_labelled_references}


def scores_of(candidate: Candidate, predictions: Sequence[Prediction]) -> dict[str, Any]:
    subjects = {}
    for subject, own in by_subject(predictions).items():
        intervals = metrics.bootstrap(units_to_resample(own), SUBJECT_DRAWS)
        subjects[subject] = metrics.score(*joined(own)) | {"intervals": intervals}
    truth, probabilities = joined(predictions)
    return {
        "model": candidate.name,
        **metrics.score(truth, probabilities),
        "unstaged_epochs": int(((truth >= 0) & np.isnan(probabilities[:, 0])).sum()),
        "intervals": metrics.bootstrap(units_to_resample(predictions)),
        "resampled": "subjects" if len(_subject_matrices(predictions)) > 1 else "half-hours",
        "subjects": subjects,
        "seen_subjects": seen_subjects(candidate, subjects),
    }


def units_to_resample(predictions: Sequence[Prediction]) -> list[np.ndarray]:
    """The confusion matrix of each subject or, if only one has any counted epoch, of each half-hour."""
    if len(matrices := _subject_matrices(predictions)) > 1:
        return matrices
    truth, probabilities = joined(predictions)
    return metrics.half_hour_blocks(truth, likeliest(probabilities))


def _subject_matrices(predictions: Sequence[Prediction]) -> list[np.ndarray]:
    nights = map(joined, by_subject(predictions).values())
    matrices = (metrics.confusion(truth, likeliest(probabilities)) for truth, probabilities in nights)
    return [matrix for matrix in matrices if matrix.any()]
