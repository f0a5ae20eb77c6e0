"""What a user says about how a recording is to be read."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

from sleepzoo.domain.clock import Moment
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.channel_labels import KINDS, microvolts_per

# What a user may give for one kind of channel.
Names = str | Sequence[str] | None


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """The options that public functions and commands take one by one, under the same names."""

    eeg: Names = ()
    eog: Names = ()
    emg: Names = ()
    # The signals' true unit, whatever the file says.
    unit: str | None = None
    # The rate of an array or of a table with no time stamps, and the names of an array's rows.
    rate: float | None = None
    labels: Sequence[str] = ()
    # These take the place of the lights that the recording states.
    lights_off: Moment = None
    lights_on: Moment = None
    # Stage the epochs that fail the quality checks too.
    stage_all: bool = False
    # How to read the recording's scoring, such as "rk,step=5".
    coding: str | None = None

    def __post_init__(self) -> None:
        for kind in KINDS:
            names = getattr(self, kind) or ()
            object.__setattr__(self, kind, (names,) if isinstance(names, str) else tuple(names))
        if self.unit is not None and microvolts_per(self.unit) is None:
            raise SleepzooError(f"The unit must be V, mV, uV or nV, not {self.unit!r}.")

    @property
    def channels(self) -> dict[str, list[str]]:
        """The channels that were named, by kind. A kind with no name is left out."""
        return {kind: list(names) for kind in KINDS if (names := getattr(self, kind))}

    def overridden_by(self, other: "ReadingOptions") -> "ReadingOptions":
        """Combine with options that are more specific, such as one night's. Whatever they state wins."""
        values = {field: getattr(other, field.name) for field in fields(other)}
        return replace(self, **{field.name: value for field, value in values.items() if value != field.default})
