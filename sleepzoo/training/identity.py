"""What makes two runs the same run, so that a checkpoint is only ever continued by the run that wrote it."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.networks.torch_model import resolve_options
from sleepzoo.runtime.model import Model
from sleepzoo.training.checkpoints import CHECKPOINT, load_state
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.plan import Plan
from sleepzoo.training.splits import Split
from sleepzoo.zoo.bundle import CONFIG, WEIGHTS, open_bundle
from sleepzoo.zoo.cache import folder_of
from sleepzoo.zoo.locating import catalogue_entry
from sleepzoo.zoo.recipe import Recipe, override, settings_of
from sleepzoo.zoo.registry import Entry, find_ensemble
from sleepzoo.zoo.run_folder import RUN_FOLDER

Identity = dict[str, Any]

# A run may be given more steps or more time.
LENGTHS = ("passes", "steps", "minutes", "patience")
# The entry that lists the settings and options that were asked for, as opposed to the plugin's defaults.
STATED = "stated"
# The settings of a run whose checkpoint was written before they existed.
BEFORE_THEY_EXISTED = settings_of(Recipe(validation_limit=1))
# How a message names the entries that are hashes.
HASHED = {
    "data": "data",
    "starting weights": "starting weights",
    "teachers": "teachers",
    "channels": "channels (--eeg, --eog, --emg)",
    "stages": "stages (--coding)",
    "unit": "unit (--unit)",
}


def identity_of(plan: Plan, split: Split, teachers: Sequence[Model], unit: str | None) -> Identity:
    # By content and not by cache key, so that a run can be resumed after an upgrade or a move.
    def digest(fact: Callable[[Prepared], object]) -> str:
        facts = [[fact(night) for night in nights] for nights in (split.training, split.validation)]
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()

    identity = {
        "architecture": plan.architecture.name,
        "options": plan.all_options(),
        "data": digest(lambda night: [night.subject, night.content]),
        "channels": digest(lambda night: night.leads),
        "stages": digest(lambda night: night.scoring),
        "unit": digest(lambda night: microvolts_per(night.unit or unit or "")),
        "starting weights": plan.starting_weights,
        "teachers": [teacher.config.files[WEIGHTS] for teacher in teachers],
        STATED: sorted(plan.stated),
    }
    identity |= {name: value for name, value in settings_of(plan.recipe).items() if name not in LENGTHS}
    return _as_stored(identity)


def earlier_identity(output: Path) -> Identity | None:
    """Read the identity of the run in `output`, if it has written a checkpoint."""
    paths = (folder / RUN_FOLDER / CHECKPOINT for folder in (output, output / "fold-1"))
    return next((load_state(path).identity for path in paths if path.is_file()), None)


def as_begun(model: PathLike, output: Path) -> PathLike:
    """Resolve an architecture's bare name to the weights that it meant when the run in `output` began."""
    earlier = earlier_identity(output)
    entry = catalogue_entry(model) if earlier and isinstance(model, str) and not find_ensemble(model) else None
    if not (entry and earlier and model == entry.architecture.name):
        return model
    used = {earlier["starting weights"], *earlier["teachers"]}
    for each in (entry, *(Entry(entry.architecture, weights) for weights in entry.architecture.weights)):
        if (folder_of(each) / CONFIG).is_file() and open_bundle(folder_of(each)).config.files[WEIGHTS] in used:
            return each.name
    return model


def with_earlier_defaults(plan: Plan, earlier: Identity) -> Plan:
    """Keep the defaults that a run began with, even if an upgrade has changed the plugin's."""
    if earlier.get("architecture") != plan.architecture.name:
        return plan
    stated = plan.stated | set(earlier.get(STATED, ()))
    then = _as_stored(BEFORE_THEY_EXISTED) | earlier
    settings = {
        name: then[name]
        for name, value in _as_stored(settings_of(plan.recipe)).items()
        if name not in stated
        and name not in LENGTHS
        and then[name] != value
        # A plugin's own optimizer is stored only by name, so it cannot be brought back.
        and not (name == "optimizer" and "(" in then[name])
    }
    options = {
        name: earlier["options"][name]
        for name, value in _as_stored(plan.all_options()).items()
        if name not in stated and earlier["options"].get(name, value) != value
    }
    if not (settings or options):
        return plan
    kept = ", ".join(f"{name} = {value}" for name, value in (settings | options).items())
    log.info(f"The run keeps what it began with: {kept}.")
    return replace(plan, recipe=override(plan.recipe, settings), options={**plan.options, **options})


def require_same_run(earlier: Identity, now: Identity, plan: Plan, split: Split, folder: Path) -> None:
    """Refuse to continue another run's checkpoint. `folder` is where the run's bundle goes."""
    defaults = _as_stored(BEFORE_THEY_EXISTED)
    default_options = _as_stored(resolve_options(plan.architecture, {}))
    changes = []
    for name, value in now.items():
        if name == "options":
            before = default_options | earlier[name]
            differing = [f"{key} was {before[key]}" for key in value if before[key] != value[key]]
            changes += [f"options ({', '.join(differing)})"] if differing else []
        elif name != STATED and (was := earlier.get(name, defaults.get(name, value))) != value:
            changes.append(HASHED.get(name) or f"{name} (it was {was})")
    if "data" in changes:
        # Other nights have other channels and stages too, so those need not be listed.
        changes = [each for each in changes if each not in (HASHED["channels"], HASHED["stages"], HASHED["unit"])]
    elif "channels" not in earlier and _card_names_other_channels(folder, split):
        changes.append(HASHED["channels"])
    if changes:
        raise SleepzooError(
            f"{folder} holds a run with other {', '.join(changes)}. Repeat its command to resume it, "
            "or choose another output folder."
        )
    if "channels" not in earlier:
        warn(
            f"The checkpoint in {folder} does not record its --eeg, --eog, --emg, --coding or --unit. "
            "They are taken to be the same as now."
        )


def _card_names_other_channels(folder: Path, split: Split) -> bool:
    """Check the bundle's channels, for a checkpoint that does not record its own."""
    if not (folder / CONFIG).is_file():
        return False
    named = open_bundle(folder).config.about.derivations
    return bool(named) and named != sorted({name for night in split.training for name in night.channels})


def _as_stored(values: dict[str, Any]) -> dict[str, Any]:
    """Turn tuples into lists, as a checkpoint does."""
    return json.loads(json.dumps(values))
