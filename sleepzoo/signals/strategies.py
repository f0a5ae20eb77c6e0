"""The ways in which a model takes its channels: which leads it gets, and how its runs on them are combined."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.recording import Recording
from sleepzoo.signals.channels import Lead, find_lead, split_input
from sleepzoo.signals.lead_choice import UsableShare, best_lead

# The leads of one run of a model, in the order of its channels. An optional channel that is absent is None.
LeadSet = tuple[Lead | None, ...]
# The names that a user gave, by kind.
Named = Mapping[str, Sequence[str]]
# From leads to probabilities [epochs, 5], which are NaN where any of the leads is not usable.
Run = Callable[[LeadSet], np.ndarray]
# From a lead to whether each of its epochs is usable.
Usable = Callable[[Lead], np.ndarray]


@dataclass(frozen=True)
class ChannelStrategy:
    """The usual strategy: one lead for each channel. Several leads for the main channel are staged in turn."""

    # Each is a kind, or `kind:LABEL|LABEL` with the labels that the model prefers.
    inputs: Sequence[str]
    # Whether a channel's encoding is the same whatever the other channels hold.
    encodes_apart: ClassVar[bool] = False

    @property
    def kinds(self) -> list[str]:
        return [split_input(spec)[0] for spec in self.inputs]

    def room_for(self, kind: str) -> int | None:
        """How many leads of a kind the model reads in one night, or None if there is no limit."""
        return self.kinds.count(kind)

    def in_ensemble(self) -> "ChannelStrategy":
        """The strategy to use when other models are given the same names."""
        return self

    def choose(self, recording: Recording, named: Named, share: UsableShare) -> list[LeadSet]:
        """Choose the leads for each run of the model."""
        if not recording.positional:
            return self._by_label(recording, named, share)
        if named:
            raise SleepzooError("An array's rows have no names to choose by. Pass `labels` as well.")
        return self._by_position(recording)

    def vote(self, lead_sets: Sequence[LeadSet], run: Run, usable: Usable) -> np.ndarray:
        """Run the model, and combine its runs into one [epochs, 5]."""
        return average([run(leads) for leads in lead_sets])

    def usable_epochs(self, lead_sets: Sequence[LeadSet], usable: Usable) -> int:
        """Count the epochs of the run that has most."""
        return max(int(np.all([usable(lead) for lead in leads if lead], 0).sum()) for leads in lead_sets)

    def complete_rows(self, rows: np.ndarray) -> np.ndarray | None:
        """Make [channels, samples] what the graphs take. Return None if the model cannot take that many rows."""
        return rows if len(rows) == len(self.inputs) else None

    def _by_label(self, recording: Recording, named: Named, share: UsableShare) -> list[LeadSet]:
        given, main = self._find(recording, named), self.kinds[0]
        if self.kinds.count(main) == 1 and main in given:
            return [self._fill(recording, given | {main: [lead]}, share) for lead in given[main]]
        return [self._fill(recording, given, share)]

    def _by_position(self, recording: Recording) -> list[LeadSet]:
        if len(self.inputs) == 1:
            return [(Lead(self.kinds[0], signal),) for signal in recording.signals]
        if len(recording.signals) != len(self.inputs):
            raise SleepzooError(
                f"The model takes {len(self.inputs)} rows ({', '.join(self.inputs)}); "
                f"the array has {len(recording.signals)}."
            )
        return [tuple(map(Lead, self.kinds, recording.signals))]

    def _find(self, recording: Recording, named: Named) -> dict[str, list[Lead]]:
        kinds = [kind for kind in named if self.room_for(kind) != 0]
        return {kind: [find_lead(recording, kind, name) for name in named[kind]] for kind in kinds}

    def _fill(self, recording: Recording, given: Mapping[str, list[Lead]], share: UsableShare) -> LeadSet:
        """Give each channel the next named lead of its kind, or else the best lead that is left."""
        for kind, leads in given.items():
            if len(leads) > (room := self.kinds.count(kind)):
                raise SleepzooError(f"The model takes {room} {kind.upper()} channel(s); {len(leads)} were named.")
        waiting, chosen = {kind: list(leads) for kind, leads in given.items()}, list[Lead]()
        for kind, spec in zip(self.kinds, self.inputs, strict=True):
            chosen.append(waiting[kind].pop(0) if waiting.get(kind) else best_lead(recording, spec, chosen, share))
        return tuple(chosen)


class AnyChannels(ChannelStrategy):
    """All the named leads in one run. Where only some are usable, the model goes on with each of those alone."""

    def room_for(self, kind: str) -> int | None:
        return None

    def vote(self, lead_sets: Sequence[LeadSet], run: Run, usable: Usable) -> np.ndarray:
        leads = leads_in(lead_sets)
        probabilities, is_usable = run(lead_sets[0]), np.array([usable(lead) for lead in leads])
        if (partly := is_usable.any(0) & ~is_usable.all(0)).any():
            probabilities[partly] = average([run((lead,)) for lead in leads])[partly]
        return probabilities

    def usable_epochs(self, lead_sets: Sequence[LeadSet], usable: Usable) -> int:
        return max(int(usable(lead).sum()) for lead in leads_in(lead_sets))

    def complete_rows(self, rows: np.ndarray) -> np.ndarray | None:
        return rows

    def _by_label(self, recording: Recording, named: Named, share: UsableShare) -> list[LeadSet]:
        if not named:
            return super()._by_label(recording, named, share)
        leads = [lead for each in self._find(recording, named).values() for lead in each]
        if self.kinds[0] not in named:
            leads.insert(0, best_lead(recording, self.inputs[0], leads, share))
        return [tuple(leads)]

    def _by_position(self, recording: Recording) -> list[LeadSet]:
        return [tuple(Lead(self.kinds[0], signal) for signal in recording.signals)]


@dataclass(frozen=True)
class OptionalChannels(ChannelStrategy):
    """Any channel may be absent. Every combination of the leads is run, and in each epoch the most confident wins."""

    # Whether the first channel gets its best lead even if only the other kinds were named.
    keeps_first: bool = False
    encodes_apart: ClassVar[bool] = True

    def room_for(self, kind: str) -> int | None:
        return None if kind in self.kinds else 0

    def in_ensemble(self) -> ChannelStrategy:
        # Naming an EOG adds it to the other members' EEG, so it must not take this member's EEG away.
        return replace(self, keeps_first=True)

    def vote(self, lead_sets: Sequence[LeadSet], run: Run, usable: Usable) -> np.ndarray:
        choices = [dict.fromkeys([None, *column]) for column in zip(*lead_sets, strict=True)]
        votes = np.stack([run(leads) for leads in product(*choices) if any(leads)])
        winners = np.nan_to_num(votes.max(2), nan=-1).argmax(0)
        return votes[winners, np.arange(votes.shape[1])]

    def usable_epochs(self, lead_sets: Sequence[LeadSet], usable: Usable) -> int:
        return max(int(usable(lead).sum()) for lead in leads_in(lead_sets))

    def complete_rows(self, rows: np.ndarray) -> np.ndarray | None:
        absent = len(self.inputs) - len(rows)
        return np.pad(rows, ((0, absent), (0, 0))) if absent >= 0 else None

    def _by_label(self, recording: Recording, named: Named, share: UsableShare) -> list[LeadSet]:
        choices: list[Sequence[Lead | None]] = [
            self._find(recording, {kind: named[kind]})[kind] if kind in named else [None] for kind in self.kinds
        ]
        if not any(map(any, choices)):
            return [self._first_usable(recording, share)]
        if self.keeps_first and not any(choices[0]):
            choices[0] = [best_lead(recording, self.inputs[0], [], share)]
        return list(product(*choices))

    def _by_position(self, recording: Recording) -> list[LeadSet]:
        present = ChannelStrategy(self.inputs[: len(recording.signals)])._by_position(recording)
        return [leads + (None,) * (len(self.inputs) - len(leads)) for leads in present]

    def _first_usable(self, recording: Recording, share: UsableShare) -> LeadSet:
        """The best lead of the first channel that has a usable one, with every other channel absent."""
        found, errors = [], []
        for spec in self.inputs:
            try:
                lead = best_lead(recording, spec, [], share)
            except SleepzooError as error:
                errors.append(error)
                continue
            found.append(tuple(lead if each == spec else None for each in self.inputs))
            if share(lead):
                return found[-1]
        if not found:
            raise errors[0]
        return found[0]


def leads_in(lead_sets: Sequence[LeadSet]) -> list[Lead]:
    """List each lead once."""
    return list(dict.fromkeys(lead for leads in lead_sets for lead in leads if lead))


def average(votes: Sequence[np.ndarray]) -> np.ndarray:
    """Average the votes [epochs, 5] that each epoch has. A vote is NaN where it gives no stage."""
    stack = np.stack(votes)
    with np.errstate(invalid="ignore"):
        return np.nansum(stack, 0) / (~np.isnan(stack)).sum(0, dtype=np.float32)
