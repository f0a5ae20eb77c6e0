"""Finding plugins through entry points. A plugin is loaded only when it is asked about."""

import importlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from sleepzoo.domain.errors import SleepzooError, is_installed, suggestion
from sleepzoo.zoo.contract import Architecture, Ensemble, Setup, Weights
from sleepzoo.zoo.defaults import DEFAULT_MODEL as DEFAULT_MODEL
from sleepzoo.zoo.defaults import STRONGER_MODEL as STRONGER_MODEL
from sleepzoo.zoo.entry_points import EntryPoint, entry_points

if TYPE_CHECKING:
    from sleepzoo.zoo.experiments import Experiment

GROUP = "sleepzoo.plugins"


@dataclass(frozen=True)
class Plugin:
    """An entry point, with the architecture or the ensemble that it declares, or why it cannot be used."""

    name: str
    package: str
    architecture: Architecture | None
    problem: str = ""
    ensemble: Ensemble | None = None

    @property
    def status(self) -> str:
        """`ready`, `broken`, or `needs` and what to install."""
        if self.problem:
            return "broken"
        missing = missing_requirements(self.architecture) if self.architecture else []
        return f"needs {' '.join(missing)}" if missing else "ready"


@dataclass(frozen=True)
class Entry:
    """A set of weights in the catalogue."""

    architecture: Architecture
    weights: Weights

    @property
    def name(self) -> str:
        return f"{self.architecture.name}-{self.weights.tag}"


def installed(name: str | None = None) -> list[Plugin]:
    """List every entry point, or those of one name."""
    return [plugin for each in sorted(_entry_points()) if name in (None, each) for plugin in _load(each)]


def plugins(name: str | None = None) -> list[Plugin]:
    """List the entry points that are not ensembles."""
    return [plugin for plugin in installed(name) if plugin.ensemble is None]


def ensembles() -> list[Ensemble]:
    return [plugin.ensemble for plugin in installed() if plugin.ensemble and not plugin.problem]


def experiments() -> list[tuple[Architecture, "Experiment"]]:
    """List each experiment once, with the first architecture that declares it."""
    found: list[tuple[Architecture, Experiment]] = []
    for plugin in plugins():
        if plugin.architecture and not plugin.problem:
            for experiment in plugin.architecture.experiments:
                if all(experiment != other for _, other in found):
                    found.append((plugin.architecture, experiment))
    return found


def catalogue(prefix_of: str | None = None) -> list[Entry]:
    """List all known weights, or those whose architecture could be the start of the given name."""
    return [
        Entry(plugin.architecture, weights)
        for name in sorted(_entry_points())
        if prefix_of is None or f"{prefix_of}-".startswith(f"{name}-")
        for plugin in _load(name)
        if plugin.architecture
        for weights in plugin.architecture.weights
    ]


def find_architecture(name: str) -> Architecture:
    for plugin in installed(name):
        if plugin.problem:
            raise _unusable(plugin)
        if plugin.ensemble:
            raise not_one_model("This", name, plugin.ensemble.members)
        assert plugin.architecture
        return plugin.architecture
    raise unknown(name)


def find_ensemble(name: str) -> Ensemble | None:
    """Find the ensemble with exactly this name."""
    for plugin in installed(name):
        if plugin.ensemble and plugin.problem:
            raise _unusable(plugin)
        if plugin.ensemble and find_entry(name):
            raise SleepzooError(f"Several plugins declare the weights {name}. See `sleepzoo plugin list`.")
        return plugin.ensemble
    return None


def find_experiment(name: str) -> "Experiment":
    known = [experiment for _, experiment in experiments()]
    matches = [experiment for experiment in known if experiment.name == name]
    if len(matches) > 1:
        raise SleepzooError(f"Several plugins declare the experiment {name}. See `sleepzoo plugin list`.")
    if not matches:
        near = suggestion(name, [experiment.name for experiment in known])
        raise SleepzooError(f"No experiment is named {name!r}.{near} `sleepzoo list` shows them all.")
    return matches[0]


def find_entry(name: str) -> Entry | None:
    """Find the weights with exactly this name."""
    matches = [entry for entry in catalogue(name) if entry.name == name]
    if len(matches) > 1:
        raise SleepzooError(f"Several plugins declare the weights {name}. See `sleepzoo plugin list`.")
    return matches[0] if matches else None


def find_weights(name: str) -> Entry:
    """Find the weights with this name, or the default weights of the architecture with this name."""
    if entry := find_entry(name) or default_entry(find_architecture(name)):
        return entry
    raise SleepzooError(
        f"{name} is an architecture with no weights. Make some with `sleepzoo train {name} DATA -o DIR`."
    )


def default_entry(architecture: Architecture) -> Entry | None:
    """Find the weights that the architecture's bare name means."""
    return next((Entry(architecture, each) for each in architecture.weights if not isinstance(each, Setup)), None)


def missing_requirements(architecture: Architecture) -> list[str]:
    return sorted({what for module, what in architecture.requires.items() if not is_installed(module)})


def load_part(architecture: Architecture, reference: str, needs_extras: bool = True) -> Any:
    """Import something that an installed plugin names. Nothing in a bundle ever gets here."""
    if needs_extras and (missing := missing_requirements(architecture)):
        raise SleepzooError(f"{architecture.name} needs more packages: pip install {' '.join(map(repr, missing))}")
    module, _, attribute = reference.partition(":")
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise SleepzooError(
            f"The plugin {architecture.name} is broken: {reference} does not load ({type(error).__name__}: {error})."
        ) from error


def unknown(name: str) -> SleepzooError:
    for plugin in plugins():
        if plugin.architecture is None and name.startswith(f"{plugin.name}-"):
            return _unusable(plugin)
    if any(experiment.name == name for _, experiment in experiments()):
        return SleepzooError(f"{name} is an experiment, not a model. Run it with `sleepzoo reproduce {name}`.")
    names = [*_entry_points(), *(entry.name for entry in catalogue())]
    return SleepzooError(f"No model is named {name!r}.{suggestion(name, names)} `sleepzoo list` shows them all.")


def not_one_model(purpose: str, name: str, members: Sequence[str]) -> SleepzooError:
    """Make the error for a purpose that cannot take an ensemble."""
    return SleepzooError(
        f"{purpose} takes one model, and {name} is an ensemble of {', '.join(members[:-1])} and {members[-1]}. "
        "Name one of its members."
    )


def _unusable(plugin: Plugin) -> SleepzooError:
    return SleepzooError(f"The plugin {plugin.name} cannot be used: {plugin.problem}")


@cache
def _entry_points() -> dict[str, list[EntryPoint]]:
    by_name = defaultdict(list)
    for point in entry_points(group=GROUP):
        by_name[point.name].append(point)
    return dict(by_name)


@cache
def _load(name: str) -> list[Plugin]:
    points = _entry_points()[name]
    packages = [point.package for point in points]
    clash = f"{' and '.join(sorted(packages))} both register this name; uninstall one." if len(points) > 1 else ""
    loaded = []
    for point, package in zip(points, packages, strict=True):
        try:
            declared = point.load()
            if not isinstance(declared, Architecture | Ensemble):
                raise TypeError(f"{point.value} is not a sleepzoo.plugin.Architecture or Ensemble")
            if declared.name != name:
                raise ValueError(f"the entry point is named {name!r} but its declaration {declared.name!r}")
            if isinstance(declared, Ensemble):
                loaded.append(Plugin(name, package, None, clash, declared))
            else:
                loaded.append(Plugin(name, package, declared, clash))
        except (Exception, SystemExit) as error:
            loaded.append(Plugin(name, package, None, f"{clash} {type(error).__name__}: {error}".strip()))
    return loaded
