"""Applying a page's changes to a night's NAME.reviewed.csv, without losing anything that the file holds."""

from dataclasses import dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.hypnogram import SAME_EPOCH_SECONDS, Hypnogram
from sleepzoo.domain.lights import Lights, lights_in
from sleepzoo.domain.stages import LABELS
from sleepzoo.io.hypnograms.writing import as_csv
from sleepzoo.io.outputs import using_receipts, write_output

# A stage's code, and the mark that says what a person did with it.
Scored = tuple[Literal[-1, 0, 1, 2, 3, 4], Literal["", "confirmed", "changed"]]
Seconds = tuple[float | None, float | None]


class EpochChange(msgspec.Struct):
    was: Scored
    now: Scored


class LightsChange(msgspec.Struct):
    was: Seconds
    now: Seconds


class Changes(msgspec.Struct, forbid_unknown_fields=True):
    """What a page sends. Each change says what it replaces, so that it cannot overwrite what the page has not seen."""

    # The first epoch's onset and the number of epochs, as the page has them.
    layout: tuple[float, int]
    epochs: dict[Annotated[int, msgspec.Meta(ge=0)], EpochChange] = {}
    lights: LightsChange | None = None


def with_changes(hypnogram: Hypnogram, changes: Changes) -> Hypnogram | None:
    """Apply all the changes, or return None if something else was stored where one of them applies.

    A change that is already there is no conflict, so a page may repeat a request whose answer it did not get.
    """
    onset, epochs = changes.layout
    if epochs != len(hypnogram) or abs(onset - hypnogram.onset) > SAME_EPOCH_SECONDS:
        raise SleepzooError("This night's epochs have changed since the page was opened. Reload the page.")
    stages, marks = list(hypnogram.stages), list(hypnogram.review or [""] * epochs)
    for epoch, change in changes.epochs.items():
        if epoch >= epochs:
            raise SleepzooError(f"This night has no epoch {epoch}.")
        if (hypnogram.codes[epoch], marks[epoch]) not in (change.was, change.now):
            return None
        stages[epoch], marks[epoch] = LABELS[change.now[0]], change.now[1]
    provenance = dict(hypnogram.provenance)
    if changes.lights:
        if lights_in(provenance, "reviewed_lights") not in (changes.lights.was, changes.lights.now):
            return None
        provenance.pop("reviewed_lights", None)
        if lights := Lights(*changes.lights.now):
            # This raises if no epoch lies between them.
            lights.epochs(hypnogram)
            provenance["reviewed_lights"] = list(lights)
    return replace(hypnogram, stages=stages, review=marks, provenance=provenance)


def save_reviewed(path: Path, before: Hypnogram, after: Hypnogram) -> None:
    """Replace the file that `before` was read from.

    If the file holds more than `before` does, such as a column of notes, it is first moved aside, with a warning.
    """
    with using_receipts(_OnlyReplace(sha256(as_csv(before).encode()).hexdigest())):
        write_output(path, as_csv(after), replaceable=False)


@dataclass(frozen=True)
class _OnlyReplace:
    """Receipts that allow one content to be replaced, and record nothing."""

    digest: str

    def has(self, path: Path, digest: str) -> bool:
        return digest == self.digest

    def add(self, path: Path, digest: str) -> None: ...

    def discard(self, path: Path, digest: str) -> None: ...
