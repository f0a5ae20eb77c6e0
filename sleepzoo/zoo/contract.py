"""What a plugin declares. Declarations are light: they name their torch parts and do not import them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from sleepzoo.zoo.config import Result

if TYPE_CHECKING:
    from sleepzoo.zoo.experiments import Experiment

NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,95}")


@dataclass(frozen=True)
class Paper:
    """What cards and `sleepzoo info` say of an architecture's source.

    Parameters
    ----------
    citation : str
        The paper, as it should be cited.
    figures : sequence of str
        The paper's own figures, a line each. They are always shown as the paper's.
    departures : sequence of str
        Where the plugin differs from the paper, a line each.

    Examples
    --------
    >>> from sleepzoo.plugin import Paper
    >>> paper = Paper("Guillot and Thorey. RobustSleepNet. IEEE TNSRE, 2021.", departures=["The filters are finite."])
    """

    citation: str
    figures: Sequence[str] = ()
    departures: Sequence[str] = ()


@dataclass(frozen=True)
class Embedded:
    """A bundle that ships inside the plugin's package.

    Parameters
    ----------
    tag : str
        The weights are named `ARCHITECTURE-TAG`.
    folder : pathlib.Path
        The bundle's folder.
    shortest_minutes : float
        The shortest recording that suits these weights, where the bundle does not state it itself.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sleepzoo.plugin import Embedded
    >>> weights = Embedded("starter", Path("weights") / "starter", shortest_minutes=120)
    """

    tag: str
    folder: Path
    shortest_minutes: float = 0


@dataclass(frozen=True)
class Download:
    """One file of the authors' checkpoint.

    Parameters
    ----------
    name : str
        What the file is called in the folder of downloads, and in a mirror.
    url : str
        An address whose content never changes, such as one that names a commit.
    sha256 : str
        The file's hash. Any other content is refused.
    size : int
        The file's length in bytes, which `sleepzoo list` shows.

    Examples
    --------
    >>> from sleepzoo.plugin import Download
    >>> file = Download("best.pt", "https://example.org/v1/best.pt", "0" * 64, size=747_520)
    """

    name: str
    url: str
    sha256: str
    size: int = 0


@dataclass(frozen=True, kw_only=True)
class Converted:
    """The authors' checkpoint, which `pull` downloads and converts on the user's machine.

    Parameters
    ----------
    tag : str
        The weights are named `ARCHITECTURE-TAG`.
    files : sequence of Download
        The files to download.
    convert : str
        "module:function", from the folder of downloads to the network's state dict. Its values may be
        NumPy arrays or torch tensors.
    licence : str
        An SPDX name. MIT and BSD weights are pulled on first use; all others wait for `pull`.
    attribution : str
        The credit that the licence asks for.
    training_data : str
        What the weights were trained on. `sleepzoo list` shows the first sentence.
    options : mapping
        The options that differ from the architecture's defaults.
    derivations : sequence of str
        The derivations that were trained on. Staging warns of any other.
    figures : sequence of str
        The authors' own figures, a line each.
    template : pathlib.Path, optional
        The network's graphs without weights, as `sleepzoo.nn.write_templates` writes them. With it, and a
        `convert` that imports no torch, pulling needs no torch.
    results : sequence of Result
        Figures that you measured on these weights. `sleepzoo list` shows the first.
    shortest_minutes : float
        The shortest recording that suits these weights. Below it they warn, and an ensemble skips them.
    caution : str
        What else a user should know, for the card's limits.

    Examples
    --------
    >>> from sleepzoo.plugin import Converted, Download
    >>> weights = Converted(
    ...     tag="shhs", files=[Download("best.pt", "https://example.org/v1/best.pt", "0" * 64)],
    ...     convert="sleepzoo_mine.importer:read_checkpoint", licence="MIT", attribution="", training_data="SHHS.",
    ... )
    """

    tag: str
    files: Sequence[Download]
    convert: str
    licence: str
    attribution: str
    training_data: str
    options: Mapping[str, Any] = field(default_factory=dict)
    derivations: Sequence[str] = ()
    figures: Sequence[str] = ()
    template: Path | None = None
    results: Sequence[Result] = ()
    shortest_minutes: float = 0
    caution: str = ""


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A paper's way of training on one dataset. `train` runs it by name, and `pull` looks for its weights on the Hub.

    Parameters
    ----------
    tag : str
        The weights are named `ARCHITECTURE-TAG`.
    dataset : str
        The dataset that it trains on, such as `shhs`.
    options : mapping
        The options that differ from the architecture's defaults.
    recipe : mapping
        The fields that differ from the architecture's recipe.
    figures : sequence of str
        The paper's figures, a line each.
    related : mapping
        Weights that exist and come nearest, best first: each name, with a phrase that says how it is related.
    nights, subjects : int
        The size of the dataset as the paper used it, or 0 if that is not known. `push` compares a run with them.

    Examples
    --------
    >>> from sleepzoo.plugin import Setup
    >>> setup = Setup(tag="shhs", dataset="shhs", recipe={"test": 0.3}, related={"seqsleepnet-shhs": "the same data"})
    """

    tag: str
    dataset: str
    options: Mapping[str, Any] = field(default_factory=dict)
    recipe: Mapping[str, Any] = field(default_factory=dict)
    figures: Sequence[str] = ()
    related: Mapping[str, str] = field(default_factory=dict)
    nights: int = 0
    subjects: int = 0


Weights = Embedded | Converted | Setup


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """A model family: the object that an entry point of the group `sleepzoo.plugins` names.

    Parameters
    ----------
    name : str
        The same as the entry point's.
    summary : str
        One line, for `sleepzoo list`.
    network : str
        "module:name" of a callable that takes the options and gives a `sleepzoo.nn.Network`.
    preprocessing : str
        "module:name" of a callable that takes the options and gives a `sleepzoo.nn.Preprocessing`.
    recipe : str
        "module:name" of a `sleepzoo.nn.Recipe`.
    fine_tuning : str, optional
        Likewise, the recipe for `train --from`. The default is the recipe's own `for_fine_tuning()`.
    rate : int
        The input's rate in hertz.
    window : int
        How many epochs the network's `combine` is given at once.
    channels : sequence of str
        The kinds of signal that it takes: `eeg`, `eog`, `emg`, `KIND:LABEL` or `other:LABEL`.
    any_channels : bool
        One set of weights takes any number of channels. An encoding that keeps them has them first.
    stride : int
        How far apart the windows are when staging.
    pooling : {"log", "probability"}
        What is averaged where windows overlap. An option named `pooling`, with one of these values, overrides it.
    options : mapping
        The plugin's own options, with their defaults. They may come from an untrusted bundle, so never import
        or open what they name.
    paper : Paper, optional
        The source.
    weights : sequence of Embedded, Converted or Setup
        The known weights. The bare name means the first that is not a `Setup`.
    requires : mapping
        Modules needed beyond torch, each with what to install for it.
    experiments : sequence of Experiment
        What `sleepzoo reproduce` can run.
    whole_recording : bool
        When staging, `combine` is given the whole recording as one window, so it must take any length.
        `window` is then for training alone.
    optional_channels : bool
        Any of the channels, each of another kind, may be absent, and is then all zeros. An epoch's encoding is
        [channels, ...], with each channel encoded apart and an absent one as zeros. Staging tries every pairing
        of the signals, and for each epoch the most confident one wins.

    Examples
    --------
    >>> from sleepzoo.plugin import Architecture
    >>> architecture = Architecture(
    ...     name="mine", summary="A small network", network="sleepzoo_mine.model:Mine",
    ...     preprocessing="sleepzoo_mine.model:preprocessing", recipe="sleepzoo_mine.model:RECIPE",
    ... )
    """

    name: str
    summary: str
    network: str
    preprocessing: str
    recipe: str
    fine_tuning: str | None = None
    rate: int = 100
    window: int = 20
    channels: Sequence[str] = ("eeg",)
    any_channels: bool = False
    stride: int = 1
    pooling: Literal["log", "probability"] = "log"
    options: Mapping[str, Any] = field(default_factory=dict)
    paper: Paper | None = None
    weights: Sequence[Weights] = ()
    requires: Mapping[str, str] = field(default_factory=dict)
    experiments: Sequence["Experiment"] = ()
    whole_recording: bool = False
    optional_channels: bool = False

    def __post_init__(self) -> None:
        _check_names(self.name, *(each.tag for each in self.weights))
        for reference in (self.network, self.preprocessing, self.recipe):
            if not (isinstance(reference, str) and ":" in reference):
                raise ValueError(f"{reference!r} must be a string like 'module:name'")
        if not 1 <= self.stride <= self.window:
            raise ValueError("stride must be from 1 to window")
        if self.any_channels and self.optional_channels:
            raise ValueError("any_channels and optional_channels exclude each other")

    @property
    def defaults(self) -> dict[str, Any]:
        """Every option, with the three that all architectures have.

        Returns
        -------
        dict
            `channels`, `window`, `stride` and the plugin's own options, with their defaults.

        Examples
        --------
        >>> from sleepzoo.plugin import Architecture
        >>> Architecture(name="mine", summary="", network="m:N", preprocessing="m:p", recipe="m:R").defaults
        {'channels': ['eeg'], 'window': 20, 'stride': 1}
        """
        return {"channels": list(self.channels), "window": self.window, "stride": self.stride, **self.options}


@dataclass(frozen=True, kw_only=True)
class Ensemble:
    """Several sets of weights under one name, whose probabilities are averaged. An entry point may name one.

    Its licence is that of its strictest member. A member is skipped on a recording that is too short for it.

    Parameters
    ----------
    name : str
        The same as the entry point's.
    summary : str
        One line, for `sleepzoo info` and the card.
    members : sequence of str
        Two or more names of weights, from any plugin. Full names are best, since a default may change.
    results : sequence of Result
        Figures that you measured on the ensemble. `sleepzoo list` shows the first.

    Examples
    --------
    >>> from sleepzoo.plugin import Ensemble
    >>> pair = Ensemble(name="pair", summary="Two starters", members=["sam-starter", "seqsleepnet-starter"])
    """

    name: str
    summary: str
    members: Sequence[str]
    results: Sequence[Result] = ()

    def __post_init__(self) -> None:
        if isinstance(self.members, str) or not 2 <= len(set(self.members)) == len(self.members):
            raise ValueError("members must be a list of two or more different names")
        _check_names(self.name, *self.members)


def pooling_of(architecture: Architecture, options: Mapping[str, Any]) -> Literal["log", "probability"]:
    """Find what is averaged where windows overlap. A plugin's option `pooling` may also mean something else."""
    return options["pooling"] if options.get("pooling") in ("log", "probability") else architecture.pooling


def _check_names(*names: str) -> None:
    for name in names:
        if not NAME.fullmatch(name):
            raise ValueError(f"{name!r} must be lower-case letters, digits, '-', '_' or '.'")
