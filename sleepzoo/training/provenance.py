"""What a trained bundle says about itself: counts and settings, never a subject's id or a path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import msgspec
from torch import nn

from sleepzoo.domain import metrics
from sleepzoo.evaluation.scores import Scores
from sleepzoo.evaluation.training_record import read_record
from sleepzoo.exporting.importing.bundle import with_paper
from sleepzoo.networks.torch_model import TorchModel, resolve_options
from sleepzoo.runtime.model import Model
from sleepzoo.training.checkpoints import TrainingState
from sleepzoo.training.identity import LENGTHS
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.plan import Plan, recipe_of
from sleepzoo.training.schedule import Schedule, steps_of
from sleepzoo.training.splits import Split, subjects_of
from sleepzoo.training.windows import window_counts
from sleepzoo.zoo.cards import describe
from sleepzoo.zoo.config import About, Result
from sleepzoo.zoo.departures import DROPPED_EPOCHS, POOLED_TARGET, SHARED_BATCH
from sleepzoo.zoo.licences import UNKNOWN, pass_on_licence
from sleepzoo.zoo.recipe import override, settings_of

# A run may change these and still be the paper's: the papers do not fix them.
FREE_SETTINGS = ("seed", "precision", "validation_limit")
NOT_OUR_TRAINER = "It was not trained by sleepzoo's trainer."


@dataclass(frozen=True)
class Credits:
    """What only the user can say."""

    data: str | None = None
    licence: str | None = None
    personal: bool = False
    citation: str | None = None
    figures: Sequence[str] = ()

    def bound_by(self, base: About | None, teachers: Sequence[About] = ()) -> "Credits":
        """Apply the licences of the starting weights and the teachers, with a warning if they overrule the user's."""
        parents = [*([base] if base else []), *teachers]
        return replace(self, licence=pass_on_licence(parents, self.licence, base.licence if base else UNKNOWN))


@dataclass(frozen=True)
class Fitted:
    """A model after training, and how that went."""

    model: TorchModel
    state: TrainingState
    schedule: Schedule
    processes: int
    # The step whose weights the model has. 0 means the starting weights.
    step_kept: int
    # The warnings that belong on the card too, unless the starting weights were kept.
    cautions: Sequence[str]


def describe_run(
    plan: Plan, credits: Credits, split: Split, teachers: Sequence[Model], fitted: Fitted, flags: Sequence[str] = ()
) -> About:
    """Describe a run's weights. `flags` are those that the user gave to choose the channels or the subjects."""
    base, taught_by = fitted.model.origin, [teacher.config.about for teacher in teachers]
    derivations = sorted({name for night in split.training for name in night.channels})
    cautions = list(fitted.cautions)
    if not fitted.step_kept:
        derivations, cautions = (base.derivations, [base.caution]) if base else ([], [])
    record = _record_of(plan, split, fitted, [*flags, *(["--teacher"] if teachers else [])])
    about = _describe(
        fitted.model,
        plan.name,
        credits,
        taught_by,
        plan.setup.figures if plan.setup else (),
        training_data=_training_data(plan, credits, split.training, taught_by, fitted),
        # If some lead did not name its electrodes, no derivation can be called unfamiliar.
        derivations=derivations if all(derivations) else [],
        training=record,
        caution=" ".join(filter(None, [_unlike_setup(plan, record), *cautions])),
    )
    departures = [*about.departures, *(_departures(plan, credits, fitted) if fitted.step_kept else [])]
    return msgspec.structs.replace(about, departures=list(dict.fromkeys(departures)))


def describe_own_loop(model: TorchModel, name: str, credits: Credits) -> About:
    story = [f"{(credits.data or 'An unnamed dataset').rstrip('.')}. {NOT_OUR_TRAINER}"]
    if model.origin:
        story.append(_started_from(model.origin))
    return _describe(model, name, credits, training_data=" ".join(story))


def result_of(role: str, nights: Sequence[Prepared], scores: Scores, plan: Plan, fold: int = 0) -> Result:
    """Describe the figures on the subjects who have the role. `fold` is 0 outside a cross-validation."""
    method = f"Pooled over {len(subjects_of(nights))} subject(s) who were not trained on"
    if plan.starting_weights:
        method += " in this run"
    if role == "validation" and plan.recipe.keep != "last" and (plan.recipe.steps or plan.recipe.passes):
        method += ", but who chose the checkpoint, so this is optimistic"
    if seen := seen_by_starting_weights(plan, nights):
        method += f". The starting weights were trained on {len(seen)} of them, which makes the figures too high"
    if any(night.model_labelled for night in nights):
        method += ". Some of the reference is model-labelled"
    title = f"fold {fold} of {plan.recipe.folds}, {role} subjects" if fold else f"{role} subjects"
    return _result(title, f"{method}.", scores, scores["epochs"], any(night.simulated for night in nights))


def seen_by_starting_weights(plan: Plan, nights: Sequence[Prepared]) -> list[str]:
    """List the subjects of these nights whom the starting weights are known to have been trained on."""
    if plan.base is None:
        return []
    record = read_record(plan.base.folder, plan.base.config)
    return subjects_of(
        [each for each in nights if "training" in record.roles_of(each.subject, each.fingerprint.split())]
    )


def describe_cross_validation(first_fold: About, scores: Scores, folds: int, simulated: bool) -> About:
    """Describe the first fold's weights, with the figures of all folds before their own."""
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


def _training_data(
    plan: Plan, credits: Credits, nights: Sequence[Prepared], teachers: Sequence[About], fitted: Fitted
) -> str:
    base = fitted.model.origin
    source = (credits.data or (plan.setup.dataset if plan.setup else "An unnamed dataset")).rstrip(".")
    if plan.weight_file and not fitted.state.step:
        return f"{source}. {NOT_OUR_TRAINER}"
    data = (
        f"{'Simulated data. ' if any(night.simulated for night in nights) else ''}{source}: "
        f"{len(subjects_of(nights))} subject(s), {sum(night.scored for night in nights):,} scored epochs in "
        f"{len(nights)} signal(s)."
    )
    if not fitted.step_kept:
        origin = "Not known. These are weights from a file"
        if base:
            origin = f"{base.training_data} These are the weights of {base.name}"
        tried = f" Fine-tuning did not improve them, on: {data}" if fitted.state.step else ""
        return f"{origin}, unchanged.{tried}".strip()
    story = [data]
    if unchecked := sum(night.model_labelled for night in nights):
        story.append(f"Of those epochs, {unchecked:,} are model-labelled, and no person has checked them.")
    if base:
        story.append(_started_from(base))
    elif plan.weight_file:
        story.append("It started from a file of weights, whose training data is not known.")
    if others := [about.name for about in teachers if not (base and about.name == base.name)]:
        story.append(f"It also learned from epochs that were model-labelled by {', '.join(others)}.")
    return " ".join(story)


def _started_from(base: About) -> str:
    return f"It started from {base.name}, which was trained on: {base.training_data}"


def _record_of(plan: Plan, split: Split, fitted: Fitted, flags: Sequence[str]) -> dict[str, Any]:
    """Record the settings, and all that `push` needs to compare the run with a set-up of the catalogue."""
    state, setup, base = fitted.state, plan.setup, fitted.model.origin
    nights = [*split.training, *split.validation, *split.test]
    started_from = base.name if base else "a file of weights" if plan.weight_file else None
    planned, changes = fitted.schedule.steps, []
    if setup:
        recipe = override(recipe_of(plan.architecture), setup.recipe)
        options = resolve_options(plan.architecture, setup.options)
        planned = steps_of(recipe, sum(window_counts(split.training, options["window"], recipe.window_stride)))
        pairs = (settings_of(plan.recipe), settings_of(recipe)), (plan.all_options(), options)
        changes = [
            # A length of 0 means that the recipe has no such limit.
            f"{name} is set to {value}"
            if name in LENGTHS and not wanted[name]
            else f"{name} is {value}, not {wanted[name]}"
            for used, wanted in pairs
            for name, value in used.items()
            if name not in FREE_SETTINGS and msgspec.to_builtins([value]) != msgspec.to_builtins([wanted[name]])
        ]
        changes += [f"it started from {started_from}"] if started_from else []
        changes += [f"it was given {flag}" for flag in flags]
    return settings_of(plan.recipe) | {
        "steps_run": state.step,
        "step_kept": fitted.step_kept,
        "steps_planned": planned,
        "stopped_early": fitted.schedule.done(state.step, state.seconds) < 1,
        "setup": f"{plan.architecture.name}-{setup.tag}" if setup else None,
        "changes": changes,
        "started_from": started_from,
        "dataset": setup.dataset if setup else None,
        "nights": len({night.content for night in nights}),
        "subjects": len(subjects_of(nights)),
        "simulated": any(night.simulated for night in nights),
    }


def _unlike_setup(plan: Plan, record: dict[str, Any]) -> str:
    # Under the set-up's own name, the differences are at the top of the card already.
    if plan.name == record["setup"]:
        return ""
    changes = list(record["changes"])
    if plan.setup and plan.setup.nights not in (0, record["nights"]):
        changes.append(f"it has {record['nights']:,} night(s), not {plan.setup.nights:,}")
    return f"This run differs from the paper's set-up {record['setup']}: {'; '.join(changes)}." if changes else ""


def _departures(plan: Plan, credits: Credits, fitted: Fitted) -> list[str]:
    """List where the trainer, and not the architecture, differs from the papers."""
    departures = [DROPPED_EPOCHS, fitted.schedule.departure] if plan.architecture.paper else []
    normalises = any(isinstance(each, nn.modules.batchnorm._BatchNorm) for each in fitted.model.network.modules())
    if fitted.processes > 1 and normalises:
        departures.append(SHARED_BATCH)
    if credits.personal and plan.recipe.alpha:
        departures.append(POOLED_TARGET)
    return list(filter(None, departures))


def _describe(
    model: TorchModel,
    name: str,
    credits: Credits,
    teachers: Sequence[About] = (),
    figures: Sequence[str] = (),
    **facts: Any,
) -> About:
    """Add the user's credits, and what weights inherit from those that they started from or were taught by."""
    base = model.origin
    parents = [*([base] if base else []), *teachers]
    about = describe(
        model.architecture,
        name,
        figures,
        licence=credits.licence or UNKNOWN,
        attribution=" ".join(dict.fromkeys(about.attribution for about in parents if about.attribution)),
        personal=credits.personal or any(about.personal for about in parents),
        # This depends on how a night is normalised, which fine-tuning does not change.
        shortest_minutes=base.shortest_minutes if base else 0,
        **facts,
    )
    return with_paper(about, credits.citation, credits.figures)
