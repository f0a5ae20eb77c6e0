"""The contents of a bundle's config.json."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_SIGNALS, MAX_WINDOW

# A bundle is written in the oldest format that can say what it needs, so that older versions open it too.
FORMAT_VERSION = 1
# Format 2 adds `whole_recording` and `optional_channels`. A reader that ignored them would give wrong stages.
NEWEST_FORMAT = 2
# The `architecture` of a bundle that was imported or wrapped. No plugin can rebuild its network.
IMPORTED = "imported"
IMPORTED_LIMITS = (
    "An imported or wrapped model can be used to stage, compare, teach, export, stream and push, also in an ensemble. "
    "It cannot be fine-tuned, personalized or restored in torch, and it gives no embeddings or explanations."
)

Name = Annotated[str, Meta(pattern=r"^[a-z0-9][a-z0-9_.-]{0,191}\Z")]
Epochs = Annotated[int, Meta(ge=1, le=MAX_WINDOW)]


class Result(Struct, frozen=True):
    """Figures that were measured, as opposed to those that a paper reports.

    Attributes
    ----------
    dataset : str
        What was scored, in a few words.
    method : str
        How, on which weights if not on these very ones, and what flatters the figures.
    epochs : int
        How many epochs were scored.
    accuracy : float or None
        The share of epochs that were given the scorer's stage.
    kappa : float or None
        Cohen's kappa.
    macro_f1 : float or None
        The mean of the stages' F1 scores.

    Examples
    --------
    >>> from sleepzoo.plugin import Result
    >>> Result("One night", "Scored once; a small sample.", 800, 0.88, 0.83, 0.75).kappa
    0.83
    """

    dataset: str
    method: str
    epochs: int
    accuracy: float | None
    kappa: float | None
    macro_f1: float | None


class About(Struct, frozen=True, kw_only=True):
    """Where weights came from. It never holds a subject's name or id, or a path."""

    name: Name
    licence: str = "unknown"
    attribution: str = ""
    training_data: str = ""
    derivations: list[str] = []
    training: dict[str, Any] = {}
    # Adapted to one person, so health data.
    personal: bool = False
    caution: str = ""
    # Below this much usable signal the weights warn, or are skipped in an ensemble.
    shortest_minutes: Annotated[float, Meta(ge=0, le=1e6)] = 0
    results: list[Result] = []
    citation: str = ""
    paper_figures: list[str] = []
    departures: list[str] = []


class Inputs(Struct, frozen=True, kw_only=True):
    channels: Annotated[list[str], Meta(min_length=1, max_length=MAX_SIGNALS)]
    any_channels: bool
    rate: Annotated[int, Meta(ge=1, le=4096)]
    unit: Literal["uV"] = "uV"
    needs_calibration: bool
    # Any channel may be absent, and is then all zeros.
    optional_channels: bool = False


class Config(Struct, frozen=True, kw_only=True):
    format_version: int = FORMAT_VERSION
    architecture: Name
    options: dict[str, Any]
    parameters: int
    inputs: Inputs
    stages: tuple[Literal["W"], Literal["N1"], Literal["N2"], Literal["N3"], Literal["REM"]] = (
        "W", "N1", "N2", "N3", "REM",
    )  # fmt: skip
    window: Epochs
    stride: Epochs
    pooling: Literal["log", "probability"]
    # The context graph is given the whole recording as one window, whatever `window` and `stride` say.
    whole_recording: bool = False
    # Samples on each side of a stretch that its filters need.
    margin: Annotated[int, Meta(ge=0, le=2**22)]
    about: About
    files: dict[str, str] = {}

    @property
    def is_imported(self) -> bool:
        return self.architecture == IMPORTED

    def refuse_imported(self, purpose: str) -> None:
        """Raise an error if the model was imported, for a purpose that needs the network's plugin."""
        if self.is_imported:
            raise needs_a_plugin(purpose, self.about.name)

    def stride_for(self, channels: int) -> int:
        """Give the stride. It is 1 for several freely chosen channels, whose windows differ more from each other."""
        return 1 if self.inputs.any_channels and channels > 1 else self.stride

    def __post_init__(self) -> None:
        if self.stride > self.window:
            raise ValueError("stride exceeds window")
        kinds = [spec.partition(":")[0] for spec in self.inputs.channels]
        if self.inputs.optional_channels and len(set(kinds)) < len(kinds):
            raise ValueError("optional channels must each be of another kind")


def needs_a_plugin(purpose: str, name: str) -> SleepzooError:
    return SleepzooError(f"{purpose} needs a plugin, and {name} has none. {IMPORTED_LIMITS}")
