"""Listing the entry points of one group.

Importing `importlib.metadata` takes a tenth of a whole `sleepzoo stage`, so packages that are installed in the
ordinary way, as folders, are read directly. Any other kind of installation is left to that module.
"""

import importlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, reduce
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple


class EntryPoint(NamedTuple):
    name: str
    # "module:attribute"
    value: str
    package: str

    def load(self) -> Any:
        module, _, attributes = self.value.partition("[")[0].partition(":")
        return reduce(getattr, attributes.replace(".", " ").split(), importlib.import_module(module.strip()))


def entry_points(group: str) -> list[EntryPoint]:
    finders = [finder for finder in sys.meta_path if hasattr(finder, "find_distributions")]
    if finders == [PathFinder] and not any(os.path.isfile(path) or str(path).endswith(".egg") for path in sys.path):
        return [point for folder in _metadata_folders() for point in _points_in(folder, group)]
    from importlib import metadata

    found = metadata.entry_points(group=group)
    return [EntryPoint(each.name, each.value, each.dist.name if each.dist else each.module) for each in found]


def _metadata_folders() -> list[Path]:
    """Give each package's folder of metadata. Of two copies of a package, the first on the path counts."""
    folders: dict[str, Path] = {}
    for path in sys.path:
        with suppress(OSError):
            for name in os.listdir(path or "."):
                if name.lower().endswith((".dist-info", ".egg-info")):
                    package = name.rpartition(".")[0].partition("-")[0].lower().replace(".", "_")
                    folders.setdefault(package, Path(path, name))
    return list(folders.values())


def _points_in(folder: Path, group: str) -> Iterator[EntryPoint]:
    _, _, rest = _text_of(folder / "entry_points.txt").partition(f"[{group}]")
    for line in map(str.strip, rest.splitlines()):
        if line.startswith("["):
            return
        name, equals, value = line.partition("=")
        if equals and not line.startswith("#"):
            yield EntryPoint(name.strip(), value.strip(), _package_name(folder))


@cache
def _package_name(folder: Path) -> str:
    stated = re.search(r"^Name: *(\S+)", _text_of(folder / "METADATA") or _text_of(folder / "PKG-INFO"), re.MULTILINE)
    return stated[1] if stated else folder.stem.partition("-")[0]


def _text_of(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""
