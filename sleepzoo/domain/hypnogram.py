"""A stage for every 30 seconds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import EPOCH_SECONDS, LABELS, STAGES, UNSCORED, runs

if TYPE_CHECKING:
    import mne

# The wording of the EDF+ standard texts, as AASM-scored datasets extend them.
ANNOTATIONS = tuple(f"Sleep stage {name}" for name in ("W", "N1", "N2", "N3", "R", "?"))


@dataclass(frozen=True, eq=False)
class Hypnogram:
    """Stages, with what is known about them.

    `onset` is the first epoch's distance in seconds from `start`, the recording's start.
    `probabilities` is [epochs, 5], and NaN where there is no stage.
    `quality` names each epoch's signal faults, and is "" for a clean one.
    """

    stages: Sequence[str]
    probabilities: np.ndarray | None = field(default=None, repr=False)
    onset: float = 0.0
    start: datetime | None = None
    quality: Sequence[str] | None = field(default=None, repr=False)
    provenance: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stages", tuple(str(stage) for stage in self.stages))
        if unknown := set(self.stages) - set(LABELS):
            raise SleepzooError(f"A stage is one of {', '.join(LABELS)}, not {min(unknown)!r}.")
        if self.probabilities is not None and self.probabilities.shape != (len(self), len(STAGES)):
            raise SleepzooError(
                f"{len(self)} epochs need probabilities of shape ({len(self)}, 5), not {self.probabilities.shape}."
            )
        if self.quality is not None and len(self.quality) != len(self):
            raise SleepzooError(f"{len(self)} epochs need as many quality notes, not {len(self.quality)}.")

    def __len__(self) -> int:
        return len(self.stages)

    def __repr__(self) -> str:
        counts = ", ".join(f"{label} {self.stages.count(label)}" for label in LABELS if label in self.stages)
        return f"<Hypnogram of {len(self)} epochs: {counts}>"

    @cached_property
    def codes(self) -> np.ndarray:
        """0 to 4 for W, N1, N2, N3 and REM; -1 for an unscored epoch."""
        code = {stage: index for index, stage in enumerate(STAGES)}
        return np.array([code.get(stage, UNSCORED) for stage in self.stages], np.int64)

    @property
    def onsets(self) -> np.ndarray:
        return self.onset + EPOCH_SECONDS * np.arange(len(self), dtype=float)

    def to_annotations(self) -> "mne.Annotations":
        """One annotation for each run of a stage, timed from the recording's first sample."""
        import mne

        onsets, spans = self.onsets, runs(self.codes)
        return mne.Annotations(
            [onsets[start] for start, _ in spans],
            [EPOCH_SECONDS * (stop - start) for start, stop in spans],
            [ANNOTATIONS[self.codes[start]] for start, _ in spans],
        )


def labels_of(codes: np.ndarray) -> list[str]:
    return [LABELS[code] for code in codes.tolist()]


def likeliest(probabilities: np.ndarray) -> np.ndarray:
    """Each row's most probable stage code; unscored where the row is NaN."""
    return np.where(np.isnan(probabilities[:, 0]), UNSCORED, np.nan_to_num(probabilities).argmax(1))
