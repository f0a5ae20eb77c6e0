"""The quality checks, for a signal that arrives one epoch at a time."""

import numpy as np

from sleepzoo.domain.errors import warn
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.signals import plausibility
from sleepzoo.signals.quality import bridge
from sleepzoo.signals.quality_check import QualityCheck

# A larger sample counts as missing. Nothing real comes near it, and its power would overflow float32.
MAX_MICROVOLTS = 1e12
# The usual level is that of the last two hours of EEG.
REMEMBERED_EPOCHS = 240
# Fewer epochs than this set no usual level: a recording often begins with loud wake.
FEWEST_EPOCHS = 10


class LiveCheck:
    """Checks one channel in microvolts. `levels` is all the state that its results depend on."""

    def __init__(self, rate: float, kind: str, name: str, levels: np.ndarray | None = None) -> None:
        self._rate, self._kind, self._name = rate, kind, name
        self.levels = np.zeros(0, np.float32) if levels is None else levels
        if self.levels.ndim == 2:
            # States from version 0.2 have four bands. The first two cover the range of today's level.
            self.levels = self.levels[:, :2].mean(1)
        # The first epochs, until there are enough to say once whether the whole is like EEG.
        self._opening: list[np.ndarray] | None = [] if kind == "eeg" else None

    def check(self, samples: np.ndarray) -> tuple[np.ndarray, int]:
        """Repair one epoch in place, and give its lost seconds and its fault bits."""
        # Posture or saturation can be constant.
        if self._kind == "other":
            bridge(samples, 0.0)
            return np.zeros(EPOCH_SECONDS, bool), 0
        check = QualityCheck(self._rate, self._kind)
        check.repair(samples, 1)
        verdict = check.verdict(1.0, usual_levels=self.levels if len(self.levels) >= FEWEST_EPOCHS else self.levels[:0])
        if len(verdict.levels):
            self.levels = np.append(self.levels, verdict.levels)[-REMEMBERED_EPOCHS:]
            self._compare_with_eeg(samples)
        return verdict.lost[0], int(verdict.faults[0])

    def _compare_with_eeg(self, samples: np.ndarray) -> None:
        if self._opening is None:
            return
        self._opening.append(samples.copy())
        if len(self._opening) == plausibility.SAMPLED_EPOCHS:
            length = min(map(len, self._opening))
            epochs, self._opening = np.stack([epoch[:length] for epoch in self._opening]), None
            for doubt in plausibility.doubts(epochs, self._name, self._rate):
                warn(doubt)
