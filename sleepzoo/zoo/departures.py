"""How the trainer differs from the papers, and how a run differs from the set-up that it is named for."""

from dataclasses import dataclass
from typing import Any

from sleepzoo.zoo.config import About
from sleepzoo.zoo.contract import Setup
from sleepzoo.zoo.registry import find_entry

# A run with less than this share of the steps or of the subjects is a trial.
TRIAL_SHARE = 0.5

# Where the trainer departs from the papers, for every architecture. Cards list those that apply.
DROPPED_EPOCHS = (
    "An epoch that is mostly flat, clipped, missing, noise or marked as bad is dropped from the loss and from the "
    "figures. In other epochs, lost seconds are filled with copies of valid ones. The papers use the signal as it is."
)
SHARED_BATCH = (
    "Over several processes, batch normalisation outside an LSTM takes its statistics from each process's share of "
    "the batch."
)
POOLED_TARGET = (
    "In personalization, the starting model's share of the target is its probabilities pooled over the windows that "
    "cover an epoch, with no dropout. The paper takes its output for the one training window."
)


@dataclass(frozen=True)
class Departures:
    """The differences between a run and the set-up that it is named for."""

    name: str
    # Each of these alone shows that the weights are not the paper's model.
    major: list[str]
    minor: list[str]

    def __bool__(self) -> bool:
        return bool(self.major or self.minor)

    @property
    def headline(self) -> str:
        if self.major:
            return f"These weights are named {self.name}, but they are not the paper's model."
        return f"These weights were not trained exactly as the recipe of {self.name} says."

    def __str__(self) -> str:
        return " ".join([self.headline, *self.major, *self.minor])


def departures_of(about: About) -> Departures:
    """Compare a bundle's record of its training with the set-up of the same name. Other names have no departures."""
    found, entry = Departures(about.name, [], []), find_entry(about.name)
    if entry is None or not isinstance(entry.weights, Setup):
        return found
    setup, record = entry.weights, about.training
    if record.get("simulated") or about.training_data.startswith("Simulated data."):
        found.major.append("The data was simulated.")
    if "setup" not in record:
        _compare_older_record(setup, record, found)
    elif record["setup"] != about.name:
        found.major.append(f"The run did not use the recipe of {about.name}.")
    else:
        _compare_cohort(setup, record, found)
        steps, planned = _count(record, "steps_run"), _count(record, "steps_planned")
        if steps < planned and not _stopped_as_planned(record):
            kind = found.major if steps < TRIAL_SHARE * planned else found.minor
            kind.append(f"It ran {steps:,} steps, and the recipe has {planned:,} on this data.")
        changes = record.get("changes")
        if changes and isinstance(changes, list):
            found.minor.append(f"Changed settings: {'; '.join(map(str, changes))}.")
    return found


def _compare_cohort(setup: Setup, record: dict[str, Any], found: Departures) -> None:
    if record.get("dataset") != setup.dataset:
        found.major.append(f"The data was not recognised as {setup.dataset}.")
    for unit, expected in (("subjects", setup.subjects), ("nights", setup.nights)):
        if expected and (count := _count(record, unit)) != expected:
            kind = found.major if count < TRIAL_SHARE * expected else found.minor
            kind.append(f"The data had {count:,} {unit}, and the paper's has {expected:,}.")


def _compare_older_record(setup: Setup, record: dict[str, Any], found: Departures) -> None:
    """Bundles of version 0.2, and those from a user's own loop, record no cohort and no planned length."""
    if "steps_run" not in record:
        found.major.append(f"The run did not use the recipe of {found.name}.")
        return
    if any(record.get(name, 0) != setup.recipe.get(name, 0) for name in ("steps", "minutes")):
        found.major.append(f"The run's length was set by hand, and it ran {_count(record, 'steps_run'):,} steps.")
    if changed := [name for name, value in setup.recipe.items() if record.get(name, value) != value]:
        found.minor.append(f"Changed settings: {', '.join(changed)}.")
    found.minor.append("The bundle does not record its cohort, so that cannot be checked.")


def _stopped_as_planned(record: dict[str, Any]) -> bool:
    """Early stopping is part of a recipe, unless the user made it stop sooner."""
    return bool(record.get("stopped_early")) and "patience" not in str(record.get("changes"))


def _count(record: dict[str, Any], key: str) -> int:
    # A bundle from the Hub may hold anything here.
    return value if isinstance(value := record.get(key), int) else 0
