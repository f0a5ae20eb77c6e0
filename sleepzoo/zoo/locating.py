"""How a model's name becomes a place on disk."""

import os
from pathlib import Path

import msgspec

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import PathLike
from sleepzoo.zoo.bundle import CONFIG
from sleepzoo.zoo.cache import HUB_PREFIX, folder_of, status_of
from sleepzoo.zoo.cards import about_entry
from sleepzoo.zoo.config import Config
from sleepzoo.zoo.contract import Setup
from sleepzoo.zoo.registry import Entry, find_weights


def local_path(model: PathLike) -> Path | None:
    """The path, if `model` is meant as one. A mere folder that shares a model's name is not."""
    name, path = str(model), Path(model).expanduser()
    if name.startswith(HUB_PREFIX):
        return None
    if isinstance(model, os.PathLike) or "/" in name or os.sep in name or name.lower().endswith(".onnx"):
        if not path.exists():
            hub_like = name.count("/") == 1 and not name.startswith((".", "/"))
            raise SleepzooError(f"{name} does not exist." + (f" For the Hub, write hf:{name}." if hub_like else ""))
        return path
    return path if os.path.exists(path / CONFIG) else None


def catalogue_entry(model: PathLike) -> Entry | None:
    """The weights that `model` names, unless it is a path or a Hub address."""
    return None if local_path(model) or str(model).startswith(HUB_PREFIX) else find_weights(str(model))


def as_declared(model: PathLike, stored: Config) -> Config:
    """The config with what the plugin now says of these weights, which may be more than when they were written."""
    entry = catalogue_entry(model)
    if entry is None or isinstance(entry.weights, Setup):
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
