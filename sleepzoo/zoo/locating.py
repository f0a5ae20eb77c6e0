"""How a model's name becomes a place on disk."""

import os
from pathlib import Path

import msgspec

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.atomic import PathLike
from sleepzoo.zoo.bundle import CONFIG
from sleepzoo.zoo.cache import HUB_PREFIX, folder_of, status_of
from sleepzoo.zoo.cards import about_entry
from sleepzoo.zoo.config import Config
from sleepzoo.zoo.contract import Setup
from sleepzoo.zoo.registry import Entry, find_entry, find_weights, installed


def local_path(model: PathLike) -> Path | None:
    """Give the path, if `model` means one. A folder with a model's name counts only if it holds a bundle."""
    name, path = str(model), Path(model).expanduser()
    if name.startswith(HUB_PREFIX):
        return None
    if isinstance(model, os.PathLike) or "/" in name or os.sep in name or name.lower().endswith(".onnx"):
        if not path.exists():
            hub_like = name.count("/") == 1 and not name.startswith((".", "/"))
            raise SleepzooError(f"{name} does not exist." + (f" For the Hub, write hf:{name}." if hub_like else ""))
        return path
    is_other_folder = os.path.isdir(path) and not (installed(name) or find_entry(name))
    return path if is_other_folder or os.path.exists(path / CONFIG) else None


def catalogue_entry(model: PathLike) -> Entry | None:
    """The weights that `model` names, unless it is a path or a Hub address."""
    return None if local_path(model) or str(model).startswith(HUB_PREFIX) else find_weights(str(model))


def as_declared(model: PathLike, stored: Config) -> Config:
    """Update a config with what the plugin now says of these weights, and warn of a trial under a paper's name."""
    entry = catalogue_entry(model)
    if entry is None:
        return stored
    if isinstance(entry.weights, Setup):
        from sleepzoo.zoo.departures import departures_of

        if (departures := departures_of(stored.about)).major:
            warn(str(departures))
        return stored
    return msgspec.structs.replace(stored, about=about_entry(entry))


def locate(model: PathLike) -> Path:
    """The bundle folder or ONNX file that `model` means. It never downloads."""
    if path := local_path(model):
        return path
    if str(model).startswith(HUB_PREFIX):
        from sleepzoo.zoo import hub

        if path := hub.cached(hub.parse_address(str(model))):
            return path
    elif status_of(entry := find_weights(str(model))) in ("embedded", "cached"):
        return folder_of(entry)
    elif isinstance(entry.weights, Setup):
        related = "".join(f" Use {name} instead: {how}." for name, how in list(entry.weights.related.items())[:1])
        raise SleepzooError(
            f"{model} is not on this machine, and no such weights are known to be published.{related} "
            f"`sleepzoo pull {model}` looks for them on the Hub, and says how to make them."
        )
    raise SleepzooError(f"{model} is not on this machine. Get it with `sleepzoo pull {model}`.")
