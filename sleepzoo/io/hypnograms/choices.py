"""What a user may state about a hypnogram that its file does not: the coding, the step and the column."""

import math
from dataclasses import dataclass

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.hypnograms.names import CODINGS, CODINGS_HELP, Coding, integer, stage_named
from sleepzoo.io.hypnograms.time_cells import parse_seconds


@dataclass(frozen=True)
class Choices:
    coding: Coding | None = None
    # Seconds that each value lasts.
    step: float | None = None
    # A column's name or number, a workbook's sheet, or a MATLAB variable.
    column: str | None = None
    # Each stage holds until the next one, as `--step changes` says.
    holds: bool = False


def parse_choices(text: str | None, column: str | int | None = None, step: float | str | None = None) -> Choices:
    """Parse a text such as "rk,step=5,column=scorer 2". Of two parts of a kind the later wins, and then the arguments.

    All three travel in one text, so that whatever takes a coding (a function, a manifest, a cache's key) takes them.
    """
    if not isinstance(text, str | None):
        raise SleepzooError(f"A coding is a text, not {type(text).__name__}. The codings are: {CODINGS_HELP}.")
    coding: dict[int, int] = {}
    stated: dict[str, str] = {}
    previous = ""
    for part in text.split(",") if text else ():
        key, equals, value = (each.strip() for each in part.partition("="))
        key, number, code = key.lower(), integer(key), stage_named(value)
        if equals and key in ("step", "column"):
            stated[key] = value
        elif not equals and key in CODINGS:
            coding = dict(CODINGS[key])
        elif number is not None and code is not None:
            coding = ({} if previous in CODINGS else coding) | {number: code}
        elif previous in ("step", "column") and not equals:
            # The comma was in a column's name, or was a decimal one.
            stated[previous] += f",{part}"
            continue
        else:
            raise SleepzooError(f"There is no coding {part.strip()!r}. The codings are: {CODINGS_HELP}.")
        previous = key
    seconds = stated.get("step") if step is None else str(step)
    name = stated.get("column") if column is None else str(column)
    if seconds is None or seconds.lower() == "changes":
        return Choices(coding or None, None, name, holds=seconds is not None)
    return Choices(coding or None, _step(seconds), name)


def ambiguous(readings: dict[str, str]) -> SleepzooError:
    """Make the error for a file that can be read in several ways. It lists each option and its result."""
    listed = "; or ".join(f"{reading} ({option})" for option, reading in list(readings.items())[:6])
    return SleepzooError(f"it can be read in more than one way. Say which is right: {listed}.")


def divides_or_spans_epochs(step: float) -> bool:
    """Tell whether a whole number of steps make an epoch, or a whole number of epochs make a step."""
    ratio = max(step / EPOCH_SECONDS, EPOCH_SECONDS / step) if step > 0 else math.inf
    return ratio < 1e6 and abs(ratio - round(ratio)) < 1e-6


def _step(text: str) -> float:
    step = parse_seconds(text)
    if step is None or not divides_or_spans_epochs(step):
        raise SleepzooError(
            f"The step must be a number of seconds that divides 30, such as 1, 5 or 10, or a multiple of 30; "
            f"not {text!r}."
        )
    return step
