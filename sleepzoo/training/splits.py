"""Dividing nights by subject."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.training.prepared import Prepared
from sleepzoo.zoo.recipe import Recipe


@dataclass(frozen=True)
class Split:
    training: list[Prepared]
    validation: list[Prepared]
    test: list[Prepared]

    def subjects(self) -> dict[str, list[str]]:
        return {role: subjects_of(getattr(self, role)) for role in ("training", "validation", "test")}


def subjects_of(nights: Sequence[Prepared]) -> list[str]:
    return sorted({night.subject for night in nights})


def make_splits(nights: Sequence[Prepared], recipe: Recipe, held_out: Sequence[str] = ()) -> list[Split]:
    """One split, or one for each fold. `held_out` names the validation subjects, in place of a draw."""
    scored = subjects_of([night for night in nights if night.scored])
    if unknown := sorted(set(held_out) - set(scored)):
        raise SleepzooError(
            f"No scored night is of subject {unknown[0]!r}. Subjects are named like {', '.join(scored[:3])}."
        )
    order = [scored[at] for at in np.random.default_rng(recipe.seed).permutation(len(scored))]
    order = [subject for subject in order if subject not in held_out]
    if recipe.folds == 1 or recipe.folds > len(order):
        raise SleepzooError(f"Cross-validation needs from 2 folds to one for each of the {len(order)} scored subjects.")
    if recipe.folds:
        tests = [order[fold :: recipe.folds] for fold in range(recipe.folds)]
    else:
        tests = [order[: _count(recipe.test, len(order), len(order) - 1, "test")]]
    splits = []
    for fold, test in enumerate(tests):
        rest = [subject for subject in order[fold:] + order[:fold] if subject not in test]
        validation = list(held_out) or rest[: _count(recipe.validation, len(rest), len(rest) // 2, "validation")]
        roles = dict.fromkeys(validation, 1) | dict.fromkeys(test, 2)
        training, *others = ([night for night in nights if roles.get(night.subject, 0) == role] for role in range(3))
        if not training:
            raise SleepzooError("No subject is left to train on.")
        splits.append(Split(training, *([night for night in group if night.scored] for group in others)))
    return splits


def _count(amount: float, subjects: int, most: int, role: str) -> int:
    """`amount` is a share of the subjects if below 1, and otherwise their number."""
    wanted = int(amount) if amount >= 1 else max(round(amount * subjects), int(amount > 0))
    if subjects and wanted > most:
        warn(f"With {subjects} scored subject(s), the {role} set has {most} and not {wanted}.")
    return max(min(wanted, most), 0)
