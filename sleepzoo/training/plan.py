"""What a `train` command asks for: the architecture, its options and the recipe, after every override."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.text import read_text
from sleepzoo.networks.torch_model import TorchModel, build_model, bundle_of, new_model, resolve_options, restore_bundle
from sleepzoo.training.weight_files import WeightFile, is_weight_file, read_weight_file
from sleepzoo.zoo.bundle import WEIGHTS, Bundle
from sleepzoo.zoo.contract import NAME, Architecture, Embedded, Setup
from sleepzoo.zoo.recipe import Recipe, override
from sleepzoo.zoo.registry import find_architecture, find_ensemble, find_entry, load_part, not_one_model


@dataclass(frozen=True)
class Plan:
    architecture: Architecture
    options: Mapping[str, Any]
    recipe: Recipe
    name: str
    # The starting weights are a bundle, or a file of weights, or neither.
    base: Bundle | None
    setup: Setup | None
    # The settings and options that are not the plugin's defaults.
    stated: frozenset[str] = frozenset()
    weight_file: WeightFile | None = None

    @property
    def starting_weights(self) -> str | None:
        """The SHA-256 of the starting weights, if there are any."""
        if self.base:
            return self.base.config.files[WEIGHTS]
        return self.weight_file.digest if self.weight_file else None

    def all_options(self) -> dict[str, Any]:
        inherited = self.base.config.options if self.base else {}
        return resolve_options(self.architecture, {**inherited, **self.options})

    def fresh_model(self) -> TorchModel:
        torch.manual_seed(self.recipe.seed)
        if self.base:
            return restore_bundle(self.base, self.options)
        if self.weight_file is None:
            return new_model(self.architecture, self.options)
        model = build_model(self.architecture, self.options)
        model.load_state_dict(model.state_dict() | self.weight_file.state)
        return model


def make_plan(
    target: str,
    base: PathLike | None,
    config: PathLike | None,
    options: Mapping[str, Any],
    settings: Mapping[str, Any],
    tag: str | None,
) -> Plan:
    """Take the plugin's recipe, and override it by a catalogue set-up, then the TOML file, then the arguments."""
    architecture, setup = _find_target(target)
    file = Path(base) if base and is_weight_file(base) else None
    bundle = bundle_of(base, "Training from weights") if base and not file else None
    if bundle and bundle.config.architecture != architecture.name:
        raise SleepzooError(f"{bundle.config.about.name} is a {bundle.config.architecture}, not a {architecture.name}.")
    filed = _read_toml(Path(config)) if config else {}
    filed_options = filed.pop("options", {})
    if not isinstance(filed_options, dict):
        raise SleepzooError(f"In {config}, options must be a table: [options].")
    layers = (setup.recipe if setup else {}, filed, settings)
    recipe = recipe_of(architecture, fine_tuning=bool(base))
    for layer in layers:
        # Whichever length is given last is the one that is meant.
        recipe = override(recipe, ({"steps": 0} if "passes" in layer else {}) | dict(layer))
    asked = {*filed, *settings}
    # The user's own spacing of validations is kept, whatever it costs.
    if "validation_limit" not in asked and any(
        getattr(recipe, name) for name in asked & {"validate_every", "validate_passes"}
    ):
        recipe = replace(recipe, validation_limit=1.0)
    if file and "steps" in asked and "passes" not in asked and not recipe.steps:
        recipe = replace(recipe, passes=0.0)
    # Random weights are of no use without a step.
    if not (base or recipe.steps or recipe.passes):
        recipe = replace(recipe, steps=1)
    name = name_of_weights(architecture, tag, setup)
    chosen = {**(setup.options if setup else {}), **filed_options, **options}
    weight_file = read_weight_file(file, build_model(architecture, chosen)) if file else None
    return Plan(architecture, chosen, recipe, name, bundle, setup, frozenset(chosen).union(*layers), weight_file)


def _find_target(target: str) -> tuple[Architecture, Setup | None]:
    if ensemble := find_ensemble(target):
        raise not_one_model("Training", target, ensemble.members)
    if (entry := find_entry(target)) is None:
        return find_architecture(target), None
    if not isinstance(entry.weights, Setup):
        raise SleepzooError(
            f"{target} names weights. To fine-tune them: sleepzoo train {entry.architecture.name} DATA --from {target}"
        )
    return entry.architecture, entry.weights


def recipe_of(architecture: Architecture, fine_tuning: bool = False) -> Recipe:
    """Load the plugin's recipe for training from random weights, or for fine-tuning."""
    recipe = load_part(architecture, (fine_tuning and architecture.fine_tuning) or architecture.recipe)
    if not isinstance(recipe, Recipe):
        raise SleepzooError(f"The plugin {architecture.name} is broken: its recipe is not a sleepzoo.nn.Recipe.")
    return recipe.for_fine_tuning() if fine_tuning and not architecture.fine_tuning else recipe


def name_of_weights(architecture: Architecture, tag: str | None, setup: Setup | None = None) -> str:
    if tag is not None and not NAME.fullmatch(tag):
        raise SleepzooError(f"A tag is lower-case letters, digits, '-', '_' or '.', not {tag!r}.")
    name = f"{architecture.name}-{tag or (setup.tag if setup else 'custom')}"
    taken = find_entry(name)
    if not taken or taken.weights is setup or name == f"{architecture.name}-starter":
        return name
    # A plugin's author declares embedded weights first, and then trains them.
    if isinstance(taken.weights, Embedded) and not taken.weights.folder.exists():
        return name
    raise SleepzooError(f"{name} is the name of particular weights in the catalogue. Choose another tag.")


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        settings = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise SleepzooError(f"{path} is not valid TOML: {error}.") from error
    return {name.replace("-", "_"): value for name, value in settings.items()}
