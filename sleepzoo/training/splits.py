"""Dividing nights by subject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.stages import STAGES, UNSCORED
from sleepzoo.training.night_cache import Prepared
from sleepzoo.zoo.recipe import Recipe

# N1, the rarest stage, is about 4% of a healthy night.
RARE_SHARE = 0.01


@dataclass(frozen=True)
class Split:
    training: list[Prepared]
    validation: list[Prepared]
    test: list[Prepared]

    def subjects(self) -> dict[str, list[str]]:
        return {role: subjects_of(getattr(self, role)) for role in ("training", "validation", "test")}


def subjects_of(nights: Sequence[Prepared]) -> list[str]:
    return sorted({night.subject for night in nights})


def make_splits(
    nights: Sequence[Prepared], recipe: Recipe, held_out: Sequence[str] = (), population: Sequence[str] = ()
) -> list[Split]:
    """Make one split, or one for each fold.

    `held_out` names the validation subjects, in place of a draw. `population` names the subjects to draw from, in
    place of those with a usable scored night: runs that share it have the same folds, whichever nights each can use.
    """
    scored = sorted(population) or subjects_of([night for night in nights if night.scored])
    if unknown := sorted(set(held_out) - set(scored)):
        raise SleepzooError(
            f"No scored night is of subject {unknown[0]!r}. Subjects are named like {', '.join(scored[:3])}."
        )
    shuffled = [scored[at] for at in np.random.default_rng(recipe.seed).permutation(len(scored))]
    shuffled = [subject for subject in shuffled if subject not in held_out]
    splits = []
    for fold, test in enumerate(_test_sets(shuffled, recipe)):
        validation = list(held_out) or _validation_set(shuffled, test, fold, recipe)
        splits.append(_split(nights, set(validation), set(test)))
    return splits


def rare_stages(nights: Sequence[Prepared], recipe: Recipe, taught: bool) -> str:
    """Describe the stages that the training nights lack, or nearly lack. Empty if there are none."""
    counts = np.zeros(len(STAGES), int)
    for night in nights:
        codes = night.array("codes")
        if taught:
            teacher = night.array("teacher")
            codes = np.where((codes == UNSCORED) & teacher.any(1), teacher.argmax(1), codes)
        counts += np.bincount(codes[codes != UNSCORED], minlength=len(STAGES))
    # Composed nights have each stage in its usual share, however few epochs there are to take it from.
    enough = 1 if recipe.compose else max(RARE_SHARE * counts.sum(), 1)
    rare = [
        f"only {count:,} epoch(s) of {stage}" if count else f"no {stage}"
        for stage, count in zip(STAGES, counts, strict=True)
        if count < enough
    ]
    if not rare:
        return ""
    return (
        f"The training nights have {', '.join(rare)}, in {counts.sum():,} epochs. Training on them can teach a model "
        "never to give such a stage."
    )


def _test_sets(subjects: list[str], recipe: Recipe) -> list[list[str]]:
    if not recipe.folds:
        return [subjects[: _count(recipe.test, len(subjects), len(subjects) - 1, "test")]]
    if not 2 <= recipe.folds <= len(subjects):
        raise SleepzooError(
            f"Cross-validation needs from 2 folds to one for each of the {len(subjects)} scored subjects."
        )
    # Subjects go to each fold in turn, so that the folds' sizes differ by one at most.
    return [subjects[fold :: recipe.folds] for fold in range(recipe.folds)]


def _validation_set(subjects: list[str], test: list[str], fold: int, recipe: Recipe) -> list[str]:
    # Each fold starts one place further on, so that the same few people do not choose every fold's checkpoint.
    rotated = subjects[fold:] + subjects[:fold]
    candidates = [subject for subject in rotated if subject not in test]
    return candidates[: _count(recipe.validation, len(candidates), len(candidates) // 2, "validation")]


def _split(nights: Sequence[Prepared], validation: set[str], test: set[str]) -> Split:
    # An unscored night of a held-out subject is used for nothing: a teacher would leak that person into training.
    training = [night for night in nights if night.subject not in validation | test]
    if not training:
        raise SleepzooError("No subject is left to train on.")
    scored = [night for night in nights if night.scored]
    return Split(
        training,
        validation=[night for night in scored if night.subject in validation],
        test=[night for night in scored if night.subject in test],
    )


def _count(amount: float, subjects: int, most: int, role: str) -> int:
    """Count a role's subjects. `amount` is a share of them if below 1, and otherwise their number."""
    if amount == 0:
        return 0
    wanted = int(amount) if amount >= 1 else max(round(amount * subjects), 1)
    if subjects and wanted > most:
        warn(f"With {subjects} scored subject(s), the {role} set has {most} and not {wanted}.")
    return max(min(wanted, most), 0)
