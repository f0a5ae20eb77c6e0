"""An experiment's results as plain data: our figures, the paper's, and the paired tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.evaluation.predictions import Prediction, count_epochs, on_shared_epochs
from sleepzoo.evaluation.scores import Scores, cross_validation, figures_of, paired_t_tests
from sleepzoo.training.reproduction.planning import CLASSIFIER, Request
from sleepzoo.zoo.experiments import Arm, Experiment, Personalization

BEFORE = "Before adapting"

Folds = list[list[Prediction]]
Row = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """One arm's predictions, fold by fold, and the logs that its curves are drawn from."""

    folds: Folds
    logs: list[list[dict[str, float]]]


@dataclass(frozen=True)
class Before:
    """The starting weights' results for each subject, in a personalization experiment."""

    weights: str
    first_night_accuracy: dict[str, float]
    second_nights: list[Prediction]


def summarise(request: Request, outcomes: Mapping[str, Outcome], before: Before | None) -> dict[str, Any]:
    experiment, personalization = request.experiment, request.experiment.personalization
    arms, folds = list(experiment.arms), {name: outcome.folds for name, outcome in outcomes.items()}
    if before and personalization:
        arms.insert(0, Arm(label=BEFORE, model=before.weights, figures=personalization.figures))
        folds[arms[0].name] = [before.second_nights]
    scores, notes = _score_alike(arms, folds)
    by_subject = experiment.average == "subjects" or all(len(each) == 1 for each in folds.values())
    spread = "subjects" if by_subject else "folds"
    results: dict[str, Any] = {
        "experiment": experiment.name,
        "summary": experiment.summary,
        "citation": experiment.citation,
        "dataset": experiment.dataset,
        "simulated": any(night.simulated for each in folds.values() for fold in each for night in fold),
        "changes": request.changes(),
        "average": experiment.average,
        "sd_over": spread,
        "baseline": experiment.baseline,
        "rows": [_row(experiment, arm, scores, spread) for arm in arms],
        "notes": [*notes, *experiment.notes],
    }
    if before and personalization:
        results |= {"beta": personalization.beta, "first_night_accuracy": before.first_night_accuracy}
        for arm, row in zip(arms[1:], results["rows"][1:], strict=True):
            if arm.name in scores:
                row["groups"] = _groups(personalization, arm, before, scores[arms[0].name], scores[arm.name])
    return results


def _score_alike(arms: Sequence[Arm], folds: Mapping[str, Folds]) -> tuple[dict[str, Scores], list[str]]:
    """Score each group's arms on the epochs that all of them staged, so that a lost night decides no comparison."""
    scores, notes = {}, []
    for group in dict.fromkeys(arm.group for arm in arms):
        names = [arm.name for arm in arms if arm.group == group and arm.name in folds]
        if not names:
            continue
        everything = [[night for fold in folds[name] for night in fold] for name in names]
        shared = on_shared_epochs(everything)
        if not (count := count_epochs(shared[0])):
            raise SleepzooError(f"No test epoch was staged by all of {', '.join(names)}, so they cannot be compared.")
        for name, own, kept in zip(names, everything, shared, strict=True):
            tested = [{night.subject for night in fold} for fold in folds[name]]
            usable = [night for night in kept if night.counted.any()]
            scores[name] = cross_validation([[night for night in usable if night.subject in each] for each in tested])
            if lost := count_epochs(own) - count:
                notes.append(f"{lost:,} epochs that {name} staged are left out, since another run could not use them.")
    return scores, notes


def _row(experiment: Experiment, arm: Arm, scores: Mapping[str, Scores], spread: str) -> Row:
    model = CLASSIFIER if arm.classifier else arm.model
    row: Row = {"name": arm.name, "group": arm.group, "label": arm.label, "model": model, "note": arm.note}
    row |= {"paper": dict(arm.figures), "ours": None, "sd": None, "paired_t_tests": None, "scores": None}
    if (own := scores.get(arm.name)) is None:
        return row
    ours = figures_of(own) if experiment.average == "pooled" else own[f"over_{experiment.average}"]["mean"]
    row |= {"ours": ours, "sd": own[f"over_{spread}"]["sd"], "scores": own}
    for rival in experiment.arms:
        if (rival.label, rival.group) == (experiment.baseline, arm.group) and rival != arm and rival.name in scores:
            units = ("folds", "subjects") if len(own["folds"]) > 1 else ("subjects",)
            row["paired_t_tests"] = {unit: _paired(own[unit], scores[rival.name][unit]) for unit in units}
    return row


def _paired(ours: Mapping[str, Scores], theirs: Mapping[str, Scores]) -> dict[str, dict[str, Any]]:
    """Test ours minus theirs, over the folds or subjects that the keys name."""
    tests = paired_t_tests(ours, theirs)
    return {metric: {"pairs": test.pop("subjects")} | test for metric, test in tests.items()}


def _groups(design: Personalization, arm: Arm, before: Before, unadapted: Scores, adapted: Scores) -> list[Row]:
    """Compute the second night's mean accuracy, for subjects whose first night's was below β and for the rest."""
    groups = []
    for is_below, gain in zip((True, False), design.gains.get(arm.label, (None, None)), strict=True):
        subjects = [
            subject
            for subject in adapted["subjects"]
            if (before.first_night_accuracy[subject] < design.beta) == is_below
        ]
        first, last = (
            float(np.mean([each["subjects"][subject]["accuracy"] for subject in subjects])) if subjects else None
            for each in (unadapted, adapted)
        )
        ours = None if first is None or last is None else last - first
        figures = {"before": first, "after": last, "gain": ours, "paper_gain": gain}
        groups.append({"below_beta": is_below, "subjects": subjects} | figures)
    return groups
