"""A model's probabilities for one night, beside the reference stages. Everything that is scored takes this form."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sleepzoo.domain.stages import UNSCORED


@dataclass(frozen=True)
class Prediction:
    subject: str
    # Identifies the night, so that different models' predictions can be matched.
    night: str
    # The reference's stage codes.
    truth: np.ndarray
    # [epochs, 5], with NaN where the model gave no stage.
    probabilities: np.ndarray
    simulated: bool = False
    # The epochs that sleep statistics count; None for all of them.
    in_bed: np.ndarray | None = None

    @property
    def counted(self) -> np.ndarray:
        """The epochs that have both a reference stage and a prediction."""
        return (self.truth != UNSCORED) & ~np.isnan(self.probabilities[:, 0])


def by_subject(predictions: Sequence[Prediction]) -> dict[str, list[Prediction]]:
    groups = defaultdict(list)
    for prediction in predictions:
        groups[prediction.subject].append(prediction)
    return groups


def joined(predictions: Sequence[Prediction]) -> tuple[np.ndarray, np.ndarray]:
    """Join the nights end to end, and return the reference stages and the probabilities."""
    truth = np.concatenate([prediction.truth for prediction in predictions])
    return truth, np.concatenate([prediction.probabilities for prediction in predictions])


def count_epochs(predictions: Sequence[Prediction]) -> int:
    return sum(int(prediction.counted.sum()) for prediction in predictions)


def on_shared_epochs(by_model: Sequence[Sequence[Prediction]]) -> list[list[Prediction]]:
    """Keep only the epochs that every model staged, so that no model gains by leaving out difficult ones."""
    counted = [{each.night: each.counted for each in predictions} for predictions in by_model]
    shared = {
        night: np.logical_and.reduce([each[night] for each in counted])
        for night in set(counted[0]).intersection(*counted)
    }
    return [
        [
            replace(each, truth=np.where(shared[each.night], each.truth, UNSCORED))
            for each in own
            if each.night in shared
        ]
        for own in by_model
    ]
