"""What a trained bundle says about itself: counts and settings, never a subject's id or a path."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sleepzoo.domain.errors import warn
from sleepzoo.runtime.model import Model
from sleepzoo.training.checkpoints import Standing
from sleepzoo.training.plan import Plan
from sleepzoo.training.prepared import Prepared
from sleepzoo.training.splits import Split, subjects_of
from sleepzoo.zoo.cards import describe
from sleepzoo.zoo.config import About, Result
from sleepzoo.zoo.recipe import settings_of


@dataclass(frozen=True)
class Credits:
    """What only the user can say."""

    data: str | None = None
    licence: str | None = None
    personal: bool = False


def describe_run(plan: Plan, credits: Credits, split: Split, teachers: Sequence[Model], standing: Standing) -> About:
    nights, base = split.training, plan.base.config.about if plan.base else None
    source = credits.data or (plan.setup.dataset if plan.setup else "An unnamed dataset")
    story = [
        f"{'Simulated data. ' if any(night.simulated for night in nights) else ''}{source.rstrip('.')}: "
        f"{len(subjects_of(nights))} subject(s), {sum(night.scored for night in nights):,} scored epochs in "
        f"{len(nights)} signal(s)."
    ]
    if base:
        story.append(f"It started from {base.name}, which was trained on: {base.training_data}")
    taught_by = [teacher.config.about for teacher in teachers]
    if others := [about.name for about in taught_by if about != base]:
        story.append(f"It also learned from epochs that were model-labelled by {', '.join(others)}.")
    parents = [*([base] if base else []), *taught_by]
    derivations = sorted({name for night in nights for name in night.channels})
    kept = standing.step if plan.recipe.keep == "last" or not split.validation else standing.best_step
    return describe(
        plan.architecture,
        plan.name,
        plan.setup.figures if plan.setup else (),
        licence=_licence(credits.licence, base, parents),
        attribution=" ".join(dict.fromkeys(about.attribution for about in parents if about.attribution)),
        training_data=" ".join(story),
        # If some lead did not name its electrodes, no derivation can be called unfamiliar.
        derivations=derivations if all(derivations) else [],
        training=settings_of(plan.recipe) | {"steps_run": standing.step, "step_kept": kept},
        personal=credits.personal or any(about.personal for about in parents),
    )


def result_of(role: str, nights: Sequence[Prepared], scores: dict[str, Any], plan: Plan) -> Result:
    chose = role == "validation" and plan.recipe.keep != "last"
    method = f"Pooled over {len(subjects_of(nights))} subject(s) who were not trained on"
    return Result(
        f"{'Simulated ' if any(night.simulated for night in nights) else ''}{role} subjects".capitalize(),
        method + (", but who chose the checkpoint, so this is optimistic." if chose else "."),
        *(scores[key] for key in ("epochs", "accuracy", "kappa", "macro_f1")),
    )


def _licence(chosen: str | None, base: About | None, parents: list[About]) -> str:
    for parent in parents:
        if "-nc" in parent.licence.lower():
            warn(f"These weights derive from {parent.name}, so they keep its licence, {parent.licence}.")
            return parent.licence
    return chosen or (base.licence if base else "unknown")
