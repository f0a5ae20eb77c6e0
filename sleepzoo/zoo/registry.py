"""Finding plugins through entry points. A plugin is loaded only when it is asked about."""

import importlib
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from sleepzoo.domain.errors import SleepzooError, is_installed, suggestion
from sleepzoo.zoo.contract import Architecture, Setup, Weights

GROUP = "sleepzoo.plugins"
DEFAULT_MODEL = "seqsleepnet-starter"
STRONGER_MODEL = "robustsleepnet"


@dataclass(frozen=True)
class Plugin:
    name: str
    package: str
    architecture: Architecture | None
    problem: str = ""


@dataclass(frozen=True)
class Entry:
    """A set of weights in the catalogue."""

    architecture: Architecture
    weights: Weights

    @property
    def name(self) -> str:
        return f"{self.architecture.name}-{self.weights.tag}"


def plugins(name: str | None = None) -> list[Plugin]:
    return [plugin for each in sorted(_entry_points()) if name in (None, each) for plugin in _load(each)]


def catalogue(prefix_of: str | None = None) -> list[Entry]:
    """All known weights, or those whose architecture could be the start of the given name."""
    return [
        Entry(plugin.architecture, weights)
        for name in sorted(_entry_points())
        if prefix_of is None or f"{prefix_of}-".startswith(f"{name}-")
        for plugin in _load(name)
        if plugin.architecture
        for weights in plugin.architecture.weights
    ]


def find_architecture(name: str) -> Architecture:
    for plugin in plugins(name):
        if plugin.problem or plugin.architecture is None:
            raise SleepzooError(f"The plugin {name} cannot be used: {plugin.problem}")
        return plugin.architecture
    raise unknown(name)


def find_entry(name: str) -> Entry | None:
    """The weights with exactly this name."""
    matches = [entry for entry in catalogue(name) if entry.name == name]
    if len(matches) > 1:
        raise SleepzooError(f"Several plugins declare the weights {name}. See `sleepzoo plugin list`.")
    return matches[0] if matches else None


def find_weights(name: str) -> Entry:
    """The weights with this name, or the default weights of the architecture with this name."""
    if entry := find_entry(name) or default_entry(find_architecture(name)):
        return entry
    raise SleepzooError(
        f"{name} is an architecture with no weights. Make some with `sleepzoo train {name} DATA -o DIR`."
    )


def default_entry(architecture: Architecture) -> Entry | None:
    """The weights that the architecture's bare name means."""
    return next((Entry(architecture, each) for each in architecture.weights if not isinstance(each, Setup)), None)


def missing_requirements(architecture: Architecture) -> list[str]:
    return sorted({what for module, what in architecture.requires.items() if not is_installed(module)})


def load_part(architecture: Architecture, reference: str) -> Any:
    """Import something that an installed plugin names. Nothing in a bundle ever gets here."""
    if missing := missing_requirements(architecture):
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
            return SleepzooError(f"The plugin {plugin.name} cannot be used: {plugin.problem}")
    names = [*_entry_points(), *(entry.name for entry in catalogue())]
    return SleepzooError(f"No model is named {name!r}.{suggestion(name, names)} `sleepzoo list` shows them all.")


@cache
def _entry_points() -> dict[str, list[EntryPoint]]:
    by_name = defaultdict(list)
    for point in entry_points(group=GROUP):
        by_name[point.name].append(point)
    return dict(by_name)


@cache
def _load(name: str) -> list[Plugin]:
    points = _entry_points()[name]
    packages = [point.dist.name if point.dist else point.module for point in points]
    clash = f"{' and '.join(sorted(packages))} both register this name; uninstall one." if len(points) > 1 else ""
    loaded = []
    for point, package in zip(points, packages, strict=True):
        try:
            declared = point.load()
            if not isinstance(declared, Architecture):
                raise TypeError(f"{point.value} is not a sleepzoo.plugin.Architecture")
            if declared.name != name:
                raise ValueError(f"the entry point is named {name!r} but the architecture {declared.name!r}")
            loaded.append(Plugin(name, package, declared, clash))
        except (Exception, SystemExit) as error:
            loaded.append(Plugin(name, package, None, f"{clash} {type(error).__name__}: {error}".strip()))
    return loaded
