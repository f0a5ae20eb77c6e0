"""The models that are being scored: what to call each, and whose nights it has already seen."""

import json
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.text import fold, read_text
from sleepzoo.runtime.model import Model
from sleepzoo.runtime.staging import Models, load_all

# Where a run records its subjects. A cross-validated run's own weights are its first fold's.
SPLIT_FILES = ("training/split.json", "fold-1/training/split.json")
SEEN_AS = {"training": "was trained on", "validation": "was validated during its training on"}
SUBJECTS_NAMED = 5


@dataclass(frozen=True)
class Candidate:
    """One model, or several whose probabilities are averaged."""

    name: str
    models: list[Model]


def load_candidates(choices: Sequence[Models]) -> list[Candidate]:
    """No two have one name. Runs of one architecture share theirs, so their paths tell them apart."""
    groups = [load_all(choice) for choice in choices]
    names = [name_of(models) for models in groups]
    candidates, uses = [], Counter[str]()
    for name, models in zip(names, groups, strict=True):
        namesakes = [other for other_name, other in zip(names, groups, strict=True) if other_name == name]
        if len({_paths(other) for other in namesakes}) > 1:
            name = f"{name} ({_paths(models)})"
        uses[name] += 1
        candidates.append(Candidate(name if uses[name] == 1 else f"{name} #{uses[name]}", models))
    return candidates


def name_of(models: Sequence[Model]) -> str:
    return " + ".join(model.name for model in models)


def seen_subjects(candidate: Candidate, subjects: Collection[str]) -> dict[str, list[str]]:
    """Those of `subjects` that the candidate's run used for training or validation, with a warning."""
    splits = [_split_of(model) for model in candidate.models]
    seen = {}
    for role, verb in SEEN_AS.items():
        used = {name for split in splits for name in split.get(role, ())}
        seen[role] = sorted(subject for subject in subjects if fold(subject) in used)
        if names := seen[role]:
            listed = ", ".join(names[:SUBJECTS_NAMED]) + (", ..." if len(names) > SUBJECTS_NAMED else "")
            warn(
                f"{candidate.name} {verb} {len(names)} of these {len(subjects)} subject(s) ({listed}), by its "
                "split.json, so its figures are optimistic. Choose other subjects with --subject."
            )
    return seen


def _paths(models: Sequence[Model]) -> str:
    return " + ".join(str(model.path) for model in models)


def _split_of(model: Model) -> dict[str, set[str]]:
    path = next((path for name in SPLIT_FILES if (path := model.path / name).is_file()), None)
    if path is None:
        return {}
    try:
        split = json.loads(read_text(path))
        return {role: {fold(name) for name in split.get(role, ())} for role in SEEN_AS}
    except (SleepzooError, ValueError, TypeError, AttributeError, RecursionError):
        warn(f"{path} cannot be read, so it is not known whether {model.name} was trained on these subjects.")
        return {}
