"""The checks for noise and for likeness to EEG, for a signal that arrives one epoch at a time."""

import numpy as np

from sleepzoo.domain.errors import warn
from sleepzoo.signals import noise, plausibility
from sleepzoo.signals.quality import NOISE

# The usual level is that of the last two hours of EEG.
REMEMBERED_EPOCHS = 240
# Fewer epochs than this set no usual level: a recording often opens with the loud wake of settling in.
FEWEST_EPOCHS = 10


class LiveNoiseCheck:
    """Judges one EEG or EOG channel in microvolts. `levels` is all the state that its verdicts depend on."""

    def __init__(self, rate: float, name: str, is_eeg: bool, levels: np.ndarray | None = None) -> None:
        self._rate, self._name, self.levels = rate, name, levels
        # The first epochs, until there are enough to say once whether the whole is like EEG.
        self._opening: list[np.ndarray] | None = [] if is_eeg else None

    def judge(self, samples: np.ndarray) -> int:
        """The fault bits of one epoch of finite samples, which is neither flat nor clipped."""
        levels, (fault,) = noise.measure(samples[None], self._rate)
        usual = levels[:0] if self.levels is None else self.levels
        if not fault and len(usual) >= FEWEST_EPOCHS and noise.is_faint(levels, usual, 1.0)[0]:
            fault = NOISE
        if not fault:
            self.levels = np.concatenate([usual, levels])[-REMEMBERED_EPOCHS:]
            self._compare_with_eeg(samples)
        return int(fault)

    def _compare_with_eeg(self, samples: np.ndarray) -> None:
        if self._opening is None:
            return
        self._opening.append(samples.copy())
        if len(self._opening) == plausibility.SAMPLED_EPOCHS:
            length = min(map(len, self._opening))
            epochs, self._opening = np.stack([epoch[:length] for epoch in self._opening]), None
            for doubt in plausibility.doubts(epochs, self._name, self._rate):
                warn(doubt)
