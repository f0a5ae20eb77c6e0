"""Several models on the same epochs: their agreement, their errors in sleep statistics, and paired tests."""

import itertools
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.datasets.finding import Data
from sleepzoo.domain import metrics
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.hypnogram import Hypnogram, labels_of, likeliest
from sleepzoo.domain.stages import UNSCORED
from sleepzoo.domain.statistics import sleep_statistics
from sleepzoo.evaluation.candidates import load_candidates
from sleepzoo.evaluation.comparison_table import STATISTICS, as_csv
from sleepzoo.evaluation.evaluate import scores_of, units_to_resample
from sleepzoo.evaluation.predictions import Prediction, by_subject, on_shared_epochs
from sleepzoo.evaluation.scores import paired_t_tests
from sleepzoo.evaluation.staged_nights import choose_nights, predict
from sleepzoo.io.atomic import PathLike, protect
from sleepzoo.io.outputs import write_output
from sleepzoo.runtime.staging import Models
from sleepzoo.signals.channels import Names, wanted_channels

SUFFIXES = (".csv", ".json", ".png")


def compare(
    data: Data,
    models: Sequence[Models],
    output: PathLike | None = None,
    *,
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
    """Score any number of models side by side, on the epochs that all of them staged.

    Parameters
    ----------
    data : path or list of paths
        Folders, recordings or manifests of scored nights.
    models : list of str, path or Model
        The models. An item that is itself a list is averaged into one. The table tests each against the first.
    output : path, optional
        A folder, which gets comparison.csv, comparison.json and comparison.png, or one file of those kinds.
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
        Epochs between windows; each model's own if omitted.

    Returns
    -------
    dict
        ``models`` has, for each, the keys of `evaluate` and its ``errors`` in the sleep statistics. ``pairs`` has
        the differences and paired tests of every two. docs/studies.md lists every key.

    Examples
    --------
    >>> result = sleepzoo.compare("night.edf", ["seqsleepnet-starter", "sam-starter"], "comparison.csv")
    >>> [(each["model"], each["epochs"]) for each in result["models"]]
    [('seqsleepnet-starter', 60), ('sam-starter', 60)]
    """
    if not models:
        raise SleepzooError("Name the models to compare, as in -m seqsleepnet-starter -m sam-starter.")
    targets = [] if output is None else targets_of(output)
    nights = choose_nights(data, subjects, dataset, coding)
    for target in targets:
        protect(target, [*_as_list(data), *(night.hypnogram for night in nights)])
    candidates = load_candidates(_as_list(models))
    predictions = predict(nights, candidates, wanted_channels(eeg, eog, emg), trim, unit, stride)
    shared = on_shared_epochs(predictions.by_candidate)

    scores: list[dict[str, Any]] = []
    for candidate, own, narrowed in zip(candidates, predictions.by_candidate, shared, strict=True):
        unstaged = _scored_epochs(own) - _scored_epochs(on_shared_epochs([own])[0])
        scores.append(scores_of(candidate, narrowed) | {"unstaged_epochs": unstaged, "errors": _errors(narrowed)})
    if not scores[0]["epochs"]:
        raise SleepzooError("No scored epoch was staged by every model, so there is nothing to compare.")
    if left_out := _scored_epochs(predictions.by_candidate[0]) - scores[0]["epochs"]:
        warn(f"{left_out:,} scored epoch(s) had no usable signal for some model, and are left out for all.")
    result = {
        "nights": len(shared[0]),
        "epochs": scores[0]["epochs"],
        "left_out_epochs": left_out,
        "models": scores,
        "pairs": _pairs(scores, shared),
        "skipped": predictions.skipped,
        "model_labelled_references": predictions.model_labelled_references,
    }
    for target in targets:
        write_output(target, _render(result, target.suffix.lower()))
    return result


def targets_of(output: PathLike) -> list[Path]:
    """The files that `output` asks for."""
    path = Path(output)
    if path.is_dir() or not path.suffix or str(output).endswith(("/", os.sep)):
        if path.exists() and not path.is_dir():
            raise SleepzooError(f"{path} is a file. Name a folder, or a file that ends in {', '.join(SUFFIXES)}.")
        return [path / f"comparison{suffix}" for suffix in SUFFIXES]
    if path.suffix.lower() not in SUFFIXES:
        raise SleepzooError(f"{path} must be a folder, or end in one of {', '.join(SUFFIXES)}.")
    return [path]


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def _render(result: dict[str, Any], suffix: str) -> bytes | str:
    if suffix == ".png":
        from sleepzoo.evaluation.comparison_picture import draw_comparison

        return draw_comparison(result)
    return as_csv(result) if suffix == ".csv" else json.dumps(result, indent=2) + "\n"


def _scored_epochs(predictions: Sequence[Prediction]) -> int:
    return sum(int((prediction.truth != UNSCORED).sum()) for prediction in predictions)


def _errors(predictions: Sequence[Prediction]) -> dict[str, Any]:
    """The model's sleep statistics less the reference's, over the nights."""
    subjects = [
        [_both_statistics(prediction) for prediction in own if (prediction.truth != UNSCORED).any()]
        for own in by_subject(predictions).values()
    ]
    errors = {}
    for name in STATISTICS:
        values = [[(model[name], reference[name]) for model, reference in own] for own in subjects]
        errors[name] = _error_summary(values)
    return errors


def _both_statistics(prediction: Prediction) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's and the reference's, both over the epochs in bed that the reference scores."""
    truth = np.where(prediction.in_bed, prediction.truth, UNSCORED)
    predicted = np.where(truth == UNSCORED, UNSCORED, likeliest(prediction.probabilities))
    return sleep_statistics(Hypnogram(labels_of(predicted))), sleep_statistics(Hypnogram(labels_of(truth)))


def _error_summary(subjects: list[list[tuple[Any, Any]]]) -> dict[str, Any]:
    """From each subject's nights, as the model's value and the reference's. A latency is None with no such sleep."""
    differences = [[ours - theirs for ours, theirs in own if None not in (ours, theirs)] for own in subjects]
    differences = [own for own in differences if own]
    pooled = [difference for own in differences for difference in own]
    # One person's nights are alike, so they are resampled together.
    sums, counts = np.array([sum(own) for own in differences]), np.array([len(own) for own in differences])
    means = [sums[chosen].sum() / counts[chosen].sum() for chosen in metrics.resamples(len(differences))]
    return {
        "mean": float(np.mean(pooled)) if pooled else None,
        "interval": metrics.interval(np.array(means)),
        "mean_absolute": float(np.mean(np.abs(pooled))) if pooled else None,
        "nights": len(pooled),
        "one_sided_nights": sum((ours is None) != (theirs is None) for own in subjects for ours, theirs in own),
    }


def _pairs(scores: list[dict[str, Any]], shared: list[list[Prediction]]) -> list[dict[str, Any]]:
    """Each model less each one before it."""
    resampled = [metrics.resampled_scores(units_to_resample(predictions)) for predictions in shared]
    pairs = []
    for earlier, later in itertools.combinations(range(len(scores)), 2):
        pair = {"model": scores[later]["model"], "against": scores[earlier]["model"]}
        for metric, test in paired_t_tests(scores[later]["subjects"], scores[earlier]["subjects"]).items():
            ours, theirs = scores[later][metric], scores[earlier][metric]
            pair[metric] = {
                "difference": None if None in (ours, theirs) else ours - theirs,
                "interval": metrics.interval(resampled[later][metric] - resampled[earlier][metric]),
                **test,
            }
        pairs.append(pair)
    for metric in metrics.HEADLINE:
        for pair, corrected in zip(pairs, metrics.holm([pair[metric]["p"] for pair in pairs]), strict=True):
            pair[metric]["p_holm"] = corrected
    return pairs
