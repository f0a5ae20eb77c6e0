"""Listing the runs of an experiment. This needs no torch, so that a dry run works on any machine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import PurePath
from typing import Any

from sleepzoo.domain.errors import SleepzooError, suggestion
from sleepzoo.zoo.contract import Architecture, Setup
from sleepzoo.zoo.experiments import PROTOCOL, Arm, Experiment, Pretraining
from sleepzoo.zoo.recipe import Recipe, override, settings_of
from sleepzoo.zoo.registry import find_architecture, find_entry

# How a run comes to its predictions.
TRAINING, CLASSIFIER, STAGING = "training", "scikit-learn", "staging only"


@dataclass(frozen=True)
class Request:
    """An experiment, and the user's changes to it."""

    experiment: Experiment
    only: Sequence[str]
    options: Mapping[str, Any]
    settings: Mapping[str, Any]
    start_from: str | None

    def changes(self) -> dict[str, Any]:
        # Pictures show these, so a folder is given by its name alone.
        weights = {"start_from": PurePath(self.start_from).name} if self.start_from else {}
        return {**self.settings, **self.options, **weights}


@dataclass(frozen=True)
class PlannedRun:
    # Within the experiment's output folder.
    folder: str
    model: str
    dataset: str | None
    options: dict[str, Any]
    settings: dict[str, Any]
    # The weights to start from or to stage with: by name, or as the run that makes them.
    weights: str | None = None
    source: "PlannedRun | None" = None
    # None for a pretraining run, which is not a row of the table.
    arm: Arm | None = None

    def as_data(self) -> dict[str, Any]:
        start_from = self.source.folder if self.source else self.weights
        facts = {"folder": self.folder, "model": self.model, "dataset": self.dataset, "start_from": start_from}
        return facts | {"options": self.options, "settings": self.settings, "method": self.method}

    @property
    def method(self) -> str:
        if self.arm and self.arm.classifier:
            return CLASSIFIER
        return STAGING if self.arm and self.arm.weights_of else TRAINING


def plan_runs(request: Request) -> list[PlannedRun]:
    """List the runs in order. A run that makes weights comes before the first run that needs them."""
    _check(request)
    runs = list[PlannedRun]()
    for arm in _chosen_arms(request):
        run = _personal_run(request, arm) if request.experiment.personalization else _run_of(request, arm)
        runs += [each for each in _with_sources(run) if each not in runs]
    known = {name for run in runs for name in run.options}
    if unused := [name for name in request.options if name not in known]:
        names = {name for run in runs for name in _resolve(run.model)[0].defaults}
        raise SleepzooError(f"None of these runs has the option {unused[0]!r}.{suggestion(unused[0], names)}")
    return runs


def _with_sources(run: PlannedRun) -> list[PlannedRun]:
    return [*(_with_sources(run.source) if run.source else ()), run]


def _check(request: Request) -> None:
    experiment = request.experiment
    override(Recipe(), request.settings)
    if experiment.personalization:
        # The first two are what the arms compare, and the rest would let the second night into the adapting.
        for name in ("alpha", "strategy", "keep", "patience", "folds", "test", "validation"):
            if name in request.settings:
                raise SleepzooError(f"{experiment.name} sets {name} itself. To choose some of its runs, use --only.")
    elif request.start_from and not any(map(_takes_other_weights, experiment.arms)):
        raise SleepzooError(f"Every run of {experiment.name} starts from random weights, so --from cannot be used.")


def _takes_other_weights(arm: Arm) -> bool:
    """Tell whether --from replaces the arm's starting weights. It never replaces a first phase."""
    return bool(arm.start_from.dataset if isinstance(arm.start_from, Pretraining) else arm.start_from)


def _chosen_arms(request: Request) -> list[Arm]:
    arms = [arm for arm in request.experiment.arms if arm.model]
    for pattern in request.only:
        if not any(_matches(arm, pattern) for arm in arms):
            names = ", ".join(arm.name for arm in arms)
            raise SleepzooError(f"No run of {request.experiment.name} matches {pattern!r}. It has: {names}.")
    return [arm for arm in arms if not request.only or any(_matches(arm, pattern) for pattern in request.only)]


def _matches(arm: Arm, pattern: str) -> bool:
    return any(name and fnmatchcase(name.lower(), pattern.lower()) for name in (arm.name, arm.label, arm.group))


def _run_of(request: Request, arm: Arm) -> PlannedRun:
    experiment, model = request.experiment, str(arm.model)
    options = {**experiment.options, **arm.options, **_options_for(model, request)}
    settings = _settings_of(request, arm.recipe)
    run = PlannedRun(arm.name, model, experiment.dataset, options, settings, arm=arm)
    if arm.weights_of:
        trained = next(each for each in experiment.arms if (each.group, each.label) == (arm.group, arm.weights_of))
        return replace(run, source=_run_of(request, trained))
    if request.start_from and _takes_other_weights(arm):
        return replace(run, weights=request.start_from)
    if not isinstance(first := arm.start_from, Pretraining):
        return replace(run, weights=first)
    if first.dataset:
        return replace(run, source=_pretraining_of(request, arm, first))
    # A first phase's own options are what make it one, so the user's do not replace them.
    first_options, first_settings = {**options, **first.options}, _settings_of(request, first.recipe)
    folder = f"pretraining/{arm.name}"
    return replace(run, source=PlannedRun(folder, model, experiment.dataset, first_options, first_settings))


def _settings_of(request: Request, own: Mapping[str, Any]) -> dict[str, Any]:
    # Stated in full, so that no architecture's or set-up's own can give one arm other folds than the rest.
    protocol = {name: value for name, value in settings_of(Recipe()).items() if name in PROTOCOL}
    settings = _layered(protocol, request.experiment.recipe, own, request.settings)
    recipe = override(Recipe(), settings)
    if not (recipe.folds or recipe.test):
        raise SleepzooError(f"With no folds and no test subjects, {request.experiment.name} would test no subject.")
    return settings


def _pretraining_of(request: Request, arm: Arm, source: Pretraining) -> PlannedRun:
    architecture, setup = _resolve(str(arm.model))
    declared = {**(setup.options if setup else {}), **request.experiment.options, **arm.options}
    # The user's channels, folds and trim are those of the dataset that is tested on.
    changed = {name: value for name, value in _options_for(architecture.name, request).items() if name != "channels"}
    settings = {name: value for name, value in request.settings.items() if name not in ("folds", "test", "trim")}
    # Arms that differ only in how they are fine-tuned share one pretraining, in the folder of the first.
    first = next(
        each
        for each in request.experiment.arms
        if (each.model, each.options, each.start_from) == (arm.model, arm.options, source)
    )
    return PlannedRun(
        f"pretraining/{first.name}",
        architecture.name,
        source.dataset,
        {**declared, **source.options, **changed},
        _layered({"folds": 0}, source.recipe, settings),
    )


def _personal_run(request: Request, arm: Arm) -> PlannedRun:
    experiment = request.experiment
    assert experiment.personalization
    settings = _layered(experiment.recipe, arm.recipe, request.settings)
    weights = request.start_from or experiment.personalization.weights
    options = {**experiment.options, **request.options}
    return PlannedRun(arm.name, str(arm.model), experiment.dataset, options, settings, weights, arm=arm)


def _layered(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Merge settings. A later layer wins, also where its `passes` meets `steps`, or its `test` meets `folds`."""
    settings: dict[str, Any] = {}
    for layer in layers:
        if "passes" in layer:
            settings.pop("steps", None)
        if layer.get("test"):
            settings["folds"] = 0
        settings |= layer
    return settings


def _options_for(model: str, request: Request) -> dict[str, Any]:
    known = _resolve(model)[0].defaults
    return {name: value for name, value in request.options.items() if name in known}


def _resolve(model: str) -> tuple[Architecture, Setup | None]:
    entry = find_entry(model)
    if entry and isinstance(entry.weights, Setup):
        return entry.architecture, entry.weights
    return find_architecture(model), None
