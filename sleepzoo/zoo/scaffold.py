"""Writing a new plugin's package from the template."""

import re
from pathlib import Path
from string import Template

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.zoo.cache import drafting
from sleepzoo.zoo.config import IMPORTED
from sleepzoo.zoo.registry import find_entry, installed

TEMPLATE = Path(__file__).parent / "template"


def new_plugin(name: str, parent: Path) -> Path:
    if not re.fullmatch(r"[a-z][a-z0-9]*([_-][a-z0-9]+)*", name) or len(name) > 40:
        raise SleepzooError(f"A plugin's name is up to 40 lower-case letters, digits, '-' or '_', not {name!r}.")
    if name == IMPORTED or installed(name) or find_entry(name):
        raise SleepzooError(f"The name {name} is taken; see `sleepzoo list`.")
    folder, package = parent / f"sleepzoo-{name}", f"sleepzoo_{name.replace('-', '_')}"
    if folder.exists():
        raise SleepzooError(f"{folder} already exists.")
    with drafting(folder) as draft:
        for place in (
            "pyproject.toml",
            "README.md",
            f"{package}/__init__.py",
            f"{package}/model.py",
            "tests/test_plugin.py",
        ):
            target = draft / place
            target.parent.mkdir(exist_ok=True)
            text = (TEMPLATE / f"{target.name}.txt").read_text("utf-8")
            target.write_text(Template(text).substitute(name=name, package=package), "utf-8")
    return folder
