"""What a plugin declares. Declarations are light: they name their torch parts and do not import them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,95}")


@dataclass(frozen=True)
class Paper:
    citation: str
    # The paper's own figures, a line each. They are always shown as the paper's.
    figures: Sequence[str] = ()
    departures: Sequence[str] = ()


@dataclass(frozen=True)
class Embedded:
    """A bundle that ships inside the plugin's package."""

    tag: str
    folder: Path


@dataclass(frozen=True)
class Download:
    name: str
    url: str
    sha256: str


@dataclass(frozen=True, kw_only=True)
class Converted:
    """The authors' checkpoint, which `pull` downloads and converts on the user's machine."""

    tag: str
    files: Sequence[Download]
    # "module:function", from the folder of downloads to the network's state dict.
    convert: str
    licence: str
    attribution: str
    training_data: str
    options: Mapping[str, Any] = field(default_factory=dict)
    derivations: Sequence[str] = ()
    figures: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A paper's experiment. `train` runs it by name, and `pull` looks for its weights on the Hub."""

    tag: str
    dataset: str
    options: Mapping[str, Any] = field(default_factory=dict)
    recipe: Mapping[str, Any] = field(default_factory=dict)
    figures: Sequence[str] = ()


Weights = Embedded | Converted | Setup


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The object that an entry point of the group `sleepzoo.plugins` names."""

    name: str
    summary: str
    # "module:name" of two callables that take the options, and of a Recipe.
    network: str
    preprocessing: str
    recipe: str
    # The recipe for `train --from`, where it differs.
    fine_tuning: str | None = None
    rate: int = 100
    window: int = 20
    channels: Sequence[str] = ("eeg",)
    # One set of weights takes any number of channels.
    any_channels: bool = False
    # How far apart the windows are when staging, and what is averaged where they overlap.
    stride: int = 1
    pooling: Literal["log", "probability"] = "log"
    options: Mapping[str, Any] = field(default_factory=dict)
    paper: Paper | None = None
    # The bare name means the first of these that is not a Setup.
    weights: Sequence[Weights] = ()
    # Modules needed beyond torch, each with what to install for it.
    requires: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in (self.name, *(each.tag for each in self.weights)):
            if not NAME.fullmatch(name):
                raise ValueError(f"{name!r} must be lower-case letters, digits, '-', '_' or '.'")
        for reference in (self.network, self.preprocessing, self.recipe):
            if not (isinstance(reference, str) and ":" in reference):
                raise ValueError(f"{reference!r} must be a string like 'module:name'")
        if not 1 <= self.stride <= self.window:
            raise ValueError("stride must be from 1 to window")

    @property
    def defaults(self) -> dict[str, Any]:
        """Every option, with the three that all architectures have."""
        return {"channels": list(self.channels), "window": self.window, "stride": self.stride, **self.options}
