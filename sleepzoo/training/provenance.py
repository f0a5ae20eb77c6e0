"""What a trained bundle says about itself: counts and settings, never a subject's id or a path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
from torch import nn

from sleepzoo.domain import metrics
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.runtime.model import Model
from sleepzoo.training.checkpoints import TrainingState
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.plan import Plan
from sleepzoo.training.results import Scores
from sleepzoo.training.splits import Split, subjects_of
from sleepzoo.zoo.cards import describe
from sleepzoo.zoo.config import About, Result
from sleepzoo.zoo.licences import UNKNOWN, pass_on_licence
from sleepzoo.zoo.recipe import DROPPED_AND_MENDED, POOLED_TARGET, SHARED_BATCH, settings_of


@dataclass(frozen=True)
class Credits:
    """What only the user can say."""

    data: str | None = None
    licence: str | None = None
    personal: bool = False

    def bound_by(self, base: About | None, teachers: Sequence[About] = ()) -> "Credits":
        """With the licence that the starting weights and the teachers leave, and a warning if they impose theirs."""
        parents = [*([base] if base else []), *teachers]
        return replace(self, licence=pass_on_licence(parents, self.licence, base.licence if base else UNKNOWN))


@dataclass(frozen=True)
class Fitted:
    """A model after training, and how that went."""

    model: TorchModel
    state: TrainingState
    processes: int
    # Why the recipe's objective never took effect, if it did not.
    idle_objective: str


def describe_run(plan: Plan, credits: Credits, split: Split, teachers: Sequence[Model], fitted: Fitted) -> About:
    nights, state = split.training, fitted.state
    base = plan.base.config.about if plan.base else None
    taught_by = [teacher.config.about for teacher in teachers]
    source = credits.data or (plan.setup.dataset if plan.setup else "An unnamed dataset")
    story = [
        f"{'Simulated data. ' if any(night.simulated for night in nights) else ''}{source.rstrip('.')}: "
        f"{len(subjects_of(nights))} subject(s), {sum(night.scored for night in nights):,} scored epochs in "
        f"{len(nights)} signal(s)."
    ]
    if unchecked := sum(night.model_labelled for night in nights):
        story.append(f"Of those epochs, {unchecked:,} are model-labelled, and no person has checked them.")
    if base:
        story.append(_started_from(base))
    if others := [about.name for about in taught_by if about != base]:
        story.append(f"It also learned from epochs that were model-labelled by {', '.join(others)}.")
    derivations = sorted({name for night in nights for name in night.channels})
    kept = state.step if plan.recipe.keep == "last" or not split.validation else state.best_step
    about = describe(
        plan.architecture,
        plan.name,
        plan.setup.figures if plan.setup else (),
        training_data=" ".join(story),
        # If some lead did not name its electrodes, no derivation can be called unfamiliar.
        derivations=derivations if all(derivations) else [],
        training=settings_of(plan.recipe) | {"steps_run": state.step, "step_kept": kept},
        caution=fitted.idle_objective,
        **_inherited(credits, base, taught_by),
    )
    departures = [*about.departures, *_departures(plan, credits, fitted)]
    return msgspec.structs.replace(about, departures=list(dict.fromkeys(departures)))


def describe_own_loop(model: TorchModel, name: str, credits: Credits) -> About:
    story = [f"{(credits.data or 'An unnamed dataset').rstrip('.')}. It was not trained by sleepzoo's trainer."]
    if model.origin:
        story.append(_started_from(model.origin))
    return describe(model.architecture, name, training_data=" ".join(story), **_inherited(credits, model.origin, []))


def result_of(role: str, nights: Sequence[Prepared], scores: Scores, plan: Plan, fold: int = 0) -> Result:
    """These weights' figures on the subjects who have the role. `fold` is 0 outside a cross-validation."""
    method = f"Pooled over {len(subjects_of(nights))} subject(s) who were not trained on"
    if role == "validation" and plan.recipe.keep != "last":
        method += ", but who chose the checkpoint, so this is optimistic"
    if any(night.model_labelled for night in nights):
        method += ". Some of the reference is model-labelled"
    title = f"fold {fold} of {plan.recipe.folds}, {role} subjects" if fold else f"{role} subjects"
    return _result(title, f"{method}.", scores, scores["epochs"], any(night.simulated for night in nights))


def describe_cross_validation(first_fold: About, scores: Scores, folds: int, simulated: bool) -> About:
    """The first fold's weights stand for the run, with the figures of all folds before their own."""
    everyone = f"{len(scores['subjects'])} subjects, each staged by the fold that left that subject out"
    epochs = scores["epochs"]
    results = [_result("cross-validation, pooled", f"All epochs of {everyone}.", scores, epochs, simulated)]
    for unit in ("folds", "subjects"):
        spread = scores[f"over_{unit}"]
        method = f"The mean of {len(scores[unit])} {unit}' own figures. SD: {metrics.headline(spread['sd']) or 'none'}."
        results.append(_result(f"cross-validation, mean over {unit}", method, spread["mean"], epochs, simulated))
    caution = (
        f"These are the weights of fold 1 of a {folds}-fold cross-validation, so they were not trained on every "
        "subject. The cross-validation's figures are of all folds' weights, and only fold 1's are of these."
    )
    return msgspec.structs.replace(
        first_fold, results=[*results, *first_fold.results], caution=f"{caution} {first_fold.caution}".strip()
    )


def _result(title: str, method: str, scores: Scores, epochs: int, simulated: bool) -> Result:
    dataset = f"{'simulated ' if simulated else ''}{title}".capitalize()
    return Result(dataset, method, epochs, scores["accuracy"], scores["kappa"], scores["macro_f1"])


def _started_from(base: About) -> str:
    return f"It started from {base.name}, which was trained on: {base.training_data}"


def _departures(plan: Plan, credits: Credits, fitted: Fitted) -> list[str]:
    """Where the trainer, and not the architecture, differs from the papers."""
    departures = [DROPPED_AND_MENDED] if plan.architecture.paper else []
    normalises = any(isinstance(each, nn.modules.batchnorm._BatchNorm) for each in fitted.model.network.modules())
    if fitted.processes > 1 and normalises:
        departures.append(SHARED_BATCH)
    if credits.personal and plan.recipe.alpha:
        departures.append(POOLED_TARGET)
    return departures


def _inherited(credits: Credits, base: About | None, teachers: Sequence[About]) -> dict[str, Any]:
    """What passes to weights from those that they started from or were taught by."""
    parents = [*([base] if base else []), *teachers]
    return {
        "licence": credits.licence or UNKNOWN,
        "attribution": " ".join(dict.fromkeys(about.attribution for about in parents if about.attribution)),
        "personal": credits.personal or any(about.personal for about in parents),
        # It comes of how a night is normalised, which fine-tuning leaves as it is.
        "shortest_minutes": base.shortest_minutes if base else 0,
    }
