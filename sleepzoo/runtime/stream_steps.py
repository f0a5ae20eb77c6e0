"""The two things that a stream can run, one epoch at a time: a bundle's three graphs, or an exported step graph."""

from typing import Protocol

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.runtime.pipeline import MEAN_INPUT, MeasureMean, Pipeline, log_softmax, padded, window_index
from sleepzoo.runtime.sessions import Arrays, Session
from sleepzoo.zoo.bundle import STATE_SIZE_KEY


class Steps(Protocol):
    def step(self, waveform: np.ndarray | None) -> np.ndarray | None:
        """Take an epoch, and give the probabilities of the one `lookahead` steps ago. None stands for an unusable one.

        `waveform` is at the model's rate and ends with the epoch. It starts with the one before, if that was usable.
        """

    def save(self) -> dict[str, np.ndarray]: ...

    def restore(self, arrays: Arrays) -> None: ...


class BundleSteps:
    """Keeps the features of one window of usable epochs, and the mean of the measures of all of them."""

    def __init__(self, pipeline: Pipeline, lookahead: int) -> None:
        self._pipeline, self._config = pipeline, pipeline.config
        # Which of the last epochs were usable, from the one that is due to the newest.
        self._usable = np.zeros(lookahead + 1, bool)
        self._mean = MeasureMean()
        # Newest first.
        self._features: dict[str, np.ndarray] = {}

    def step(self, waveform: np.ndarray | None) -> np.ndarray | None:
        self._usable = np.append(self._usable[1:], waveform is not None)
        if waveform is not None:
            measures, self._features = self._with_epoch(waveform)
            self._mean.add(measures)
        if not self._usable[0]:
            return None
        return self._stage(self._features, self._mean.value, age=int(self._usable[1:].sum()))

    def stage_aside(self, waveform: np.ndarray) -> np.ndarray:
        """Stage an epoch at once, after the usable ones so far, and remember nothing of it."""
        measures, features = self._with_epoch(waveform)
        return self._stage(features, self._mean.value if self._mean.epochs else measures, age=0)

    def save(self) -> dict[str, np.ndarray]:
        features = {f"features.{name}": value for name, value in self._features.items()}
        return {"usable": self._usable, "count": np.array([self._mean.epochs]), "total": self._mean.total, **features}

    def restore(self, arrays: Arrays) -> None:
        self._usable = arrays["usable"]
        self._mean.epochs, self._mean.total = int(arrays["count"][0]), arrays["total"]
        self._features = {
            name.removeprefix("features."): value for name, value in arrays.items() if name.startswith("features.")
        }

    def _with_epoch(self, waveform: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Give a new epoch's measures, and the window's features with its own added."""
        size, margin, end = EPOCH_SECONDS * self._config.inputs.rate, self._config.margin, waveform.shape[1]
        # The filters get the real past. The future is not waited for: the last value is held instead.
        new = self._pipeline.front({"waveform": padded(waveform, end - size - margin, end + margin, end)})
        measures, older = new.pop("measures"), self._config.window - 1
        return measures, {
            name: np.concatenate([value, self._features.get(name, value[:0])[:older]]) for name, value in new.items()
        }

    def _stage(self, features: Arrays, mean: np.ndarray, age: int) -> np.ndarray:
        window = self._config.window
        encoded = self._pipeline.encoder({**features, MEAN_INPUT: mean})["encoded"]
        logits = self._pipeline.context({"windows": encoded[window_ages(len(encoded), window)][None]})["logits"][0]
        return np.exp(log_softmax(logits[window - 1 - age]))


class GraphSteps:
    """Feeds a step graph its own state. An unusable epoch is fed as a flat one."""

    def __init__(self, session: Session, channels: int, rate: int) -> None:
        self._session = session
        self._flat = np.zeros((channels, EPOCH_SECONDS * rate), np.float32)
        self._state = np.zeros(int(session.metadata[STATE_SIZE_KEY]), np.float32)

    def step(self, waveform: np.ndarray | None) -> np.ndarray | None:
        samples = self._flat if waveform is None else waveform[:, -self._flat.shape[1] :]
        outputs = self._session({"samples": np.ascontiguousarray(samples), "state": self._state})
        # A file from version 0.2 does not recover from NaN by itself.
        self._state = outputs["next_state"] if np.isfinite(outputs["next_state"]).all() else np.zeros_like(self._state)
        return outputs["probabilities"] if outputs["valid"][0] else None

    def save(self) -> dict[str, np.ndarray]:
        return {"state": self._state}

    def restore(self, arrays: Arrays) -> None:
        self._state = arrays["state"]


def window_ages(epochs: int, window: int) -> np.ndarray:
    """Give the age of the epoch at each place of a window. The newest is last, and a short history is mirrored."""
    return window_index(epochs, window, 1)[0, ::-1]
