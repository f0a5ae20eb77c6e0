"""The models that are being scored: what to call each, and what is known of its training data."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from sleepzoo.evaluation.training_record import TrainingRecord, read_record
from sleepzoo.runtime.model import Model, Models, load_all, members_of


@dataclass(frozen=True)
class Candidate:
    """One model, or several whose probabilities are averaged."""

    name: str
    models: list[Model]

    @cached_property
    def records(self) -> list[TrainingRecord]:
        return [read_record(network.path, network.config) for network in members_of(self.models)]


def load_candidates(choices: Sequence[Models]) -> list[Candidate]:
    """Load the models, and give each a unique name. Runs of one architecture have the same name, so add their paths."""
    groups = [load_all(choice) for choice in choices]
    names = [" + ".join(model.name for model in models) for models in groups]
    candidates, uses = [], Counter[str]()
    for name, models in zip(names, groups, strict=True):
        same_name = [other for other_name, other in zip(names, groups, strict=True) if other_name == name]
        if len({_paths(other) for other in same_name}) > 1:
            name = f"{name} ({_paths(models)})"
        uses[name] += 1
        candidates.append(Candidate(name if uses[name] == 1 else f"{name} #{uses[name]}", models))
    return candidates


def _paths(models: Sequence[Model]) -> str:
    return " + ".join(str(model.path) for model in models)
