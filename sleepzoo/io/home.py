"""The folder in which sleepzoo keeps what it can make again."""

import os
from pathlib import Path


def home() -> Path:
    if chosen := os.environ.get("SLEEPZOO_HOME"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sleepzoo"
