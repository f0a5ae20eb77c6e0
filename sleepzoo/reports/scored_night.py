"""A recording with its scorings, and what both the report and the review page say about them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any

from sleepzoo.domain.clock import Moment
from sleepzoo.domain.errors import SleepzooError, quiet
from sleepzoo.domain.hypnogram import CHANGED, CONFIRMED, SAME_EPOCH_SECONDS, Hypnogram, model_labelled
from sleepzoo.domain.lights import Lights, choose_lights, place_lights, stated_lights
from sleepzoo.domain.recording import Recording
from sleepzoo.reports.spectrogram import RATE
from sleepzoo.runtime.advice import doubts_about, lights_hint
from sleepzoo.signals import quality
from sleepzoo.signals.channels import find_lead
from sleepzoo.signals.lead_reader import LoadedSignal
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.strategies import ChannelStrategy

SIMULATED = "This night is simulated. It shows how sleepzoo works, not how accurate it is."


@dataclass(frozen=True)
class ScoredNight:
    recording: Recording
    hypnogram: Hypnogram
    reference: Hypnogram | None
    # The EEG that the spectrogram shows.
    signal: LoadedSignal
    lights: Lights

    @property
    def models(self) -> str:
        """Their names, or "" if they are unknown. An ensemble's name stands for its members."""
        names = (model.get("ensemble") or model.get("name") for model in _listed(self.hypnogram, "models"))
        return " + ".join(dict.fromkeys(str(name) for name in names if name))

    @property
    def members(self) -> str:
        """Which of an ensemble's members voted and which were skipped, in sentences; "" without an ensemble."""
        voted = [str(model.get("name")) for model in _listed(self.hypnogram, "models") if model.get("ensemble")]
        sentences = [f"The ensemble's members that voted: {', '.join(voted)}."] if voted else []
        for member in _listed(self.hypnogram, "sat_out"):
            reason = _without_name(str(member.get("reason")), self.recording.name)
            sentences.append(f"{member.get('name')} was skipped: {reason.rstrip('.')}.")
        return " ".join(sentences)

    @property
    def authorship(self) -> str:
        """Who gave the stages, as a phrase; "" for a scoring that shows no sign of a model or a review."""
        marks, parts = self.hypnogram.review or (), []
        if count := int(model_labelled(self.hypnogram).sum()):
            by = f" by {self.models}" if self.models else ""
            parts.append(f"{count:,} model-labelled{by}" if any(marks) else f"model-labelled{by}")
        if any(marks):
            parts.append(f"{marks.count(CONFIRMED):,} confirmed and {marks.count(CHANGED):,} changed by a person")
        return ", ".join(parts)

    @cached_property
    def warnings(self) -> list[str]:
        """What staging warned of, without the file's name, which may be a patient's."""
        raised = self.hypnogram.provenance.get("warnings")
        # A table, or a scorer's file, carries no warnings. The signal may deserve one all the same.
        messages = [str(each) for each in raised] if raised and isinstance(raised, list) else doubts_about(self.signal)
        return list(dict.fromkeys(_without_name(message, self.recording.name) for message in messages))

    @property
    def notices(self) -> list[str]:
        """What a reader must see before anything else."""
        hint = None if self.lights else lights_hint(self.hypnogram)
        warnings = [f"Warning: {message}" for message in self.warnings]
        return [SIMULATED] * self.recording.simulated + warnings + ([f"Hint: {hint}"] if hint else [])

    @property
    def faults(self) -> list[str]:
        """Each epoch's faults: those that the scoring records, and those that the signal shows now."""
        found = quality.describe(self.signal.faults)
        recorded = self.hypnogram.quality or [""] * len(found)
        return [_joined(*notes) for notes in zip(recorded, found, strict=True)]


def scored_night(
    loader: Loader,
    hypnogram: Hypnogram,
    reference: Hypnogram | None,
    eeg: str | None,
    lights: Lights | tuple[Moment, Moment],
) -> ScoredNight:
    """Gather a night. `loader` is on the hypnogram's epochs, and a signal that it holds is not read again.

    `lights` are either the chosen ones, or a user's times, which the lights that the files state then complete.
    """
    if reference is not None:
        apart = abs(reference.onset - hypnogram.onset)
        if apart > SAME_EPOCH_SECONDS or len(reference) != len(hypnogram):
            raise SleepzooError(
                f"The two scorings' epochs start {apart:g} s apart, so they cannot be compared. "
                "`sleepzoo stage --reference` stages on the reference's own epochs."
            )
    if not isinstance(lights, Lights):
        stated = stated_lights(hypnogram), stated_lights(reference, loader.recording)
        lights = choose_lights(hypnogram, place_lights(hypnogram, *lights), *stated)
    return ScoredNight(loader.recording, hypnogram, reference, _main_signal(loader, hypnogram, eeg), lights)


def _main_signal(loader: Loader, hypnogram: Hypnogram, eeg: str | None) -> LoadedSignal:
    """Load the named EEG, or else the channel that was staged, or else the best EEG."""
    staged = _staged_channels(hypnogram)
    for name in [eeg] if eeg else staged[:1]:
        for signal in loader.already_read():
            if signal.lead.name == name:
                return signal
    if not eeg and staged and _has_channel(loader.recording, staged[0]):
        eeg = staged[0]
    with quiet():
        return loader.with_channels(eeg=[eeg] if eeg else []).signals(ChannelStrategy(["eeg"]), RATE)[0][0]


def _has_channel(recording: Recording, name: str) -> bool:
    try:
        find_lead(recording, "eeg", name)
    except SleepzooError:
        return False
    return True


def _listed(hypnogram: Hypnogram, key: str) -> list[dict[str, Any]]:
    # A JSON file may hold anything as its provenance.
    entries = hypnogram.provenance.get(key)
    return [entry for entry in entries if isinstance(entry, dict)] if isinstance(entries, list) else []


def _staged_channels(hypnogram: Hypnogram) -> Sequence[str]:
    lists = (model.get("channels") for model in _listed(hypnogram, "models"))
    return [str(name) for names in lists if isinstance(names, list) for name in names]


def _without_name(message: str, name: str) -> str:
    # The file may have been staged from another folder, so the path before its name is removed too.
    spellings = rf"{re.escape(name)}|(?:\S*[/\\])?{re.escape(PurePath(name).name)}"
    scrubbed = re.sub(rf"(?<!\w)(?:{spellings})(?!\w)", "the recording", message)
    return scrubbed if scrubbed == message else scrubbed[:1].upper() + scrubbed[1:]


def _joined(*notes: str) -> str:
    return "+".join(dict.fromkeys(fault for note in notes for fault in note.split("+") if fault))
