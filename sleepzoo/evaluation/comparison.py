"""Several models on the same epochs: their agreement, their errors in sleep statistics, and paired tests."""

import itertools
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.datasets.finding import Data
from sleepzoo.domain import intervals, metrics
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.hypnogram import likeliest
from sleepzoo.domain.stages import UNSCORED
from sleepzoo.evaluation.candidates import load_candidates
from sleepzoo.evaluation.comparison_table import as_csv
from sleepzoo.evaluation.dataset_staging import choose_nights, stage_nights
from sleepzoo.evaluation.evaluate import scores_of, unit_matrices
from sleepzoo.evaluation.predictions import Prediction, count_epochs, on_shared_epochs
from sleepzoo.evaluation.scores import paired_t_tests
from sleepzoo.evaluation.sleep_errors import sleep_errors
from sleepzoo.io.atomic import PathLike, protect
from sleepzoo.io.outputs import write_output
from sleepzoo.io.text import table_bytes
from sleepzoo.runtime.model import Models
from sleepzoo.signals.options import Names, ReadingOptions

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
    stage_all: bool = False,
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
        Epochs between windows; each model's own if omitted.
    stage_all : bool
        Also stage and score the epochs that fail the signal checks.

    Returns
    -------
    dict
        ``models`` has, for each, the keys of `evaluate` and its ``errors`` in the sleep statistics. ``pairs`` has
        the differences and paired tests of every two. docs/evaluation.md lists every key.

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
    options = ReadingOptions(eeg=eeg, eog=eog, emg=emg, unit=unit, stage_all=stage_all)
    staged, problems = stage_nights(nights, candidates, options, trim, stride)
    shared = on_shared_epochs([each.predictions for each in staged])
    if not (epochs := count_epochs(shared[0])):
        raise SleepzooError("No scored epoch was staged by every model, so there is nothing to compare.")
    if left_out := sum(int((each.truth != UNSCORED).sum()) for each in staged[0].predictions) - epochs:
        warn(f"{left_out:,} scored epoch(s) had no usable signal for some model, and are left out for all.")
    scores = [scores_of(each, kept) | {"errors": sleep_errors(kept)} for each, kept in zip(staged, shared, strict=True)]
    result = {
        "nights": len(shared[0]),
        "epochs": epochs,
        "left_out_epochs": left_out,
        "models": scores,
        "pairs": _pairs(scores, shared),
        **problems,
    }
    for target in targets:
        write_output(target, _render(result, target.suffix.lower()))
    return result


def targets_of(output: PathLike) -> list[Path]:
    """List the files that `output` asks for."""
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
    return table_bytes(as_csv(result)) if suffix == ".csv" else json.dumps(result, indent=2) + "\n"


def _pairs(scores: list[dict[str, Any]], shared: list[list[Prediction]]) -> list[dict[str, Any]]:
    """Subtract from each model each one before it."""
    matrices, pairs = [unit_matrices(predictions) for predictions in shared], []
    for earlier, later in itertools.combinations(range(len(scores)), 2):
        between = sum(map(_disagreement, shared[earlier], shared[later]))
        limits = intervals.of_differences(matrices[later], matrices[earlier], np.asarray(between))
        pair = {"model": scores[later]["model"], "against": scores[earlier]["model"]}
        for metric, test in paired_t_tests(scores[later]["subjects"], scores[earlier]["subjects"]).items():
            ours, theirs = scores[later][metric], scores[earlier][metric]
            difference = None if None in (ours, theirs) else ours - theirs
            pair[metric] = {"difference": difference, "interval": limits[metric], **test}
        pairs.append(pair)
    for metric in metrics.HEADLINE:
        for pair, corrected in zip(pairs, metrics.holm([pair[metric]["p"] for pair in pairs]), strict=True):
            pair[metric]["p_holm"] = corrected
    return pairs


def _disagreement(first: Prediction, second: Prediction) -> np.ndarray:
    """Count the confusion matrix of one model against the other, over a night's counted epochs."""
    return metrics.confusion(*(likeliest(each.probabilities[each.counted]) for each in (first, second)))
