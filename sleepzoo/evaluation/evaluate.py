"""Scoring a model on a dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sleepzoo.datasets.finding import Data
from sleepzoo.domain import intervals, metrics
from sleepzoo.domain.errors import warn
from sleepzoo.domain.hypnogram import likeliest
from sleepzoo.evaluation.candidates import load_candidates
from sleepzoo.evaluation.dataset_staging import Staged, choose_nights, stage_nights
from sleepzoo.evaluation.predictions import Prediction, by_subject, count_epochs, joined
from sleepzoo.evaluation.scores import paired_t_tests, pooled
from sleepzoo.runtime.model import Models
from sleepzoo.signals.options import Names, ReadingOptions

SEEN_AS = {"training": "was trained on", "validation": "was validated during its training on"}
SUBJECTS_NAMED = 5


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
    stage_all: bool = False,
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
        Use only one of the papers' datasets, such as "sleep-edf-20".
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
    stage_all : bool
        Also stage and score the epochs that fail the signal checks.

    Returns
    -------
    dict
        ``accuracy``, ``kappa``, ``macro_f1`` and the other pooled metrics, their 95% ``intervals``, and the same
        for each of the ``subjects``. An undefined value is None, and so is an interval over two to four
        subjects. docs/evaluation.md lists every key.

    Examples
    --------
    >>> scores = sleepzoo.evaluate("nights", subjects=["p1", "p2"])
    >>> scores["epochs"], list(scores["subjects"])
    (180, ['p1', 'p2'])
    """
    nights = choose_nights(data, subjects, dataset, coding)
    candidates = load_candidates([model, against] if against else [model])
    options = ReadingOptions(eeg=eeg, eog=eog, emg=emg, unit=unit, stage_all=stage_all)
    staged, problems = stage_nights(nights, candidates, options, trim, stride)
    result, *others = (scores_of(each, each.predictions) for each in staged)
    for other in others:
        result |= {"against": other, "paired_t_test": paired_t_tests(result["subjects"], other["subjects"])}
    return result | problems


def scores_of(staged: Staged, predictions: Sequence[Prediction]) -> dict[str, Any]:
    """Score `predictions`, which are the candidate's own or some of their epochs."""
    subjects = {
        subject: pooled(own) | {"intervals": intervals.of_metrics(unit_matrices(own))}
        for subject, own in by_subject(predictions).items()
    }
    scored = sum(int((prediction.truth >= 0).sum()) for prediction in staged.predictions)
    return {
        "model": staged.candidate.name,
        **pooled(predictions),
        "unstaged_epochs": scored - count_epochs(staged.predictions),
        "intervals": intervals.of_metrics(unit_matrices(predictions)),
        "resampled": "subjects" if sum(bool(own["epochs"]) for own in subjects.values()) > 1 else "half-hours",
        "subjects": subjects,
        **_seen_subjects(staged, len(subjects)),
    }


def unit_matrices(predictions: Sequence[Prediction]) -> np.ndarray:
    """Count the confusion matrix of each subject. If only one has a counted epoch, count that of each half-hour."""
    subjects = [joined(own) for own in by_subject(predictions).values() if count_epochs(own)] or [joined(predictions)]
    stages = [(truth, likeliest(probabilities)) for truth, probabilities in subjects]
    return np.array([metrics.confusion(*each) for each in stages]) if stages[1:] else intervals.half_hours(*stages[0])


def _seen_subjects(staged: Staged, total: int) -> dict[str, Any]:
    """List the subjects that the candidate has already seen, and warn of them."""
    seen = {role: sorted(subject for subject, used in staged.seen if used == role) for role in SEEN_AS}
    for role, verb in SEEN_AS.items():
        if names := seen[role]:
            listed = ", ".join(names[:SUBJECTS_NAMED]) + (", ..." if len(names) > SUBJECTS_NAMED else "")
            warn(
                f"{staged.candidate.name} {verb} {len(names)} of these {total} subject(s) ({listed}), so its figures "
                "are optimistic. Score it on other subjects; --subject chooses some."
            )
    is_known = seen["training"] or all(record.complete for record in staged.candidate.records)
    return {"seen_subjects": seen, "trained_on_subjects": len(seen["training"]) if is_known else None}
