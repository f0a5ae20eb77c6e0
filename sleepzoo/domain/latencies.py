"""Finding the latencies that rest on a short run of epochs which the model is not sure of.

The stages are never changed. docs/statistics.md gives the rule and how its limits were chosen.
"""

from dataclasses import dataclass

import numpy as np

from sleepzoo.domain.hypnogram import Hypnogram, model_labelled
from sleepzoo.domain.lights import Lights
from sleepzoo.domain.stages import EPOCH_MINUTES, N1, N2, N3, REM, stretches_of

# Each latency's title, and the stages that end it. The first counts from lights-off, and the others from its end.
LATENCIES = {
    "sleep_latency_min": ("Sleep latency", [N1, N2, N3, REM]),
    "rem_latency_min": ("REM latency", [REM]),
    "n2_latency_min": ("N2 latency", [N2]),
    "n3_latency_min": ("N3 latency", [N3]),
}
# On the training night, short runs below this mean probability were more often wrong than right.
LONGEST_SHORT_RUN_EPOCHS, LEAST_PROBABILITY = 6, 0.8
# Scorers too differ by a few minutes, so a smaller change is not worth a warning.
SMALLEST_CHANGE_MINUTES = 5


@dataclass(frozen=True)
class DoubtfulLatency:
    key: str
    title: str
    minutes: float
    # None if the night has no other epoch of those stages.
    minutes_without: float | None
    # The epochs of the short runs, counted from the hypnogram's first. A person should review them first.
    epochs: tuple[int, ...]
    # The mean probability, over those epochs, of the stages that end the latency.
    probability: float

    @property
    def message(self) -> str:
        without = "undefined" if self.minutes_without is None else f"{self.minutes_without:g} min"
        others = " The other latencies count from its end." if self.key == "sleep_latency_min" else ""
        return (
            f"{self.title} is {self.minutes:g} min, but rests on {len(self.epochs)} doubtful epoch(s), beginning at "
            f"epoch {self.epochs[0]} (probability {self.probability:.2f}). Without them it is {without}.{others} "
            "Review those epochs first."
        )


def doubtful_latencies(hypnogram: Hypnogram, lights: Lights) -> list[DoubtfulLatency]:
    """Find the latencies that would be much longer without the short, doubtful runs that end them."""
    if hypnogram.probabilities is None:
        return []
    first, stop = lights.epochs(hypnogram)
    codes, unchecked = hypnogram.codes[first:stop], model_labelled(hypnogram)[first:stop]
    found, origin = [], 0
    for key, (title, stages) in LATENCIES.items():
        probability = hypnogram.probabilities[first:stop, stages].sum(1)
        runs = stretches_of(np.isin(codes, stages))
        weak: list[int] = []
        minutes_without = None
        for start, end in runs:
            if not _is_short_and_doubtful(probability[start:end], unchecked[start:end]):
                minutes_without = (start - origin) * EPOCH_MINUTES
                break
            weak += range(start, end)
        if weak:
            minutes = (weak[0] - origin) * EPOCH_MINUTES
            if minutes_without is None or minutes_without - minutes >= SMALLEST_CHANGE_MINUTES:
                epochs = tuple(first + epoch for epoch in weak)
                mean = float(probability[weak].mean())
                found.append(DoubtfulLatency(key, title, minutes, minutes_without, epochs, mean))
        if key == "sleep_latency_min" and runs:
            origin = runs[0][0]
    return found


def _is_short_and_doubtful(probability: np.ndarray, unchecked: np.ndarray) -> bool:
    is_short = len(probability) <= LONGEST_SHORT_RUN_EPOCHS
    return bool(is_short and unchecked.all() and probability.mean() < LEAST_PROBABILITY)
