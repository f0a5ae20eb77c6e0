"""From a recording to the waveforms that a model takes: the leads are chosen, and each is read once."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.lights import Lights, choose_lights, place_lights, stated_lights
from sleepzoo.domain.recording import Recording, Signal, Span
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.io.recordings import open_recording
from sleepzoo.signals.channels import Lead
from sleepzoo.signals.lead_choice import GOOD_SHARE, UsableShare
from sleepzoo.signals.lead_reader import LoadedSignal, read_lead
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.signals.strategies import ChannelStrategy, LeadSet, leads_in


class Loader:
    """Reads the epochs of one recording from `onset` seconds on. A lead is read once, however many models ask."""

    def __init__(self, recording: Recording, options: ReadingOptions | None = None, onset: float = 0.0) -> None:
        self.recording, self.options, self.onset = recording, options or ReadingOptions(), onset
        self.epochs = math.floor((recording.seconds - onset) / EPOCH_SECONDS + 1e-6)
        if self.epochs < 1:
            raise SleepzooError(
                f"{recording.name} lasts {recording.seconds:g} s; staging needs one whole epoch of 30 s."
            )
        # Whether a second thread may be used. It only costs time where every core is busy already.
        self.reads_ahead = False
        # No sample outside these times is read. They may lie inside the first epoch and the last.
        self._limits: Span | None = None
        self._loaded: dict[tuple[Lead, int], LoadedSignal] = {}
        self._shares: dict[Lead, float] = {}
        self._reported: set[str] = set()

    def with_channels(self, **names: Sequence[str]) -> "Loader":
        """Make a loader that has other names for `eeg`, `eog` or `emg`, and shares what this one has read."""
        other, changes = copy.copy(self), dict[str, Any](names)
        other.options = replace(self.options, **changes)
        return other

    def part(self, start: float, stop: float) -> "Loader":
        """Make a loader for the epochs whose middles lie between two times. It reads nothing outside those times."""
        middles = self.onset + EPOCH_SECONDS * (np.arange(self.epochs) + 0.5)
        first, last = np.searchsorted(middles, (start, stop)).tolist()
        if first >= last:
            raise SleepzooError(
                "No epoch lies between lights-off and lights-on. Check their order and the recording's times."
            )
        if start <= self.onset and stop >= self.onset + self.epochs * EPOCH_SECONDS:
            return self
        part = copy.copy(self)
        part.onset, part.epochs = self.onset + first * EPOCH_SECONDS, last - first
        earliest, latest = self._limits or (0, self.recording.seconds)
        part._limits, part._loaded, part._shares = (max(start, earliest), min(stop, latest)), {}, {}
        return part

    @cached_property
    def lights(self) -> Lights:
        """The lights of the options, or else those that the recording states."""
        epochs = Hypnogram(["W"] * self.epochs, onset=self.onset, start=self.recording.start)
        given = place_lights(epochs, self.options.lights_off, self.options.lights_on)
        return choose_lights(epochs, given, stated_lights(None, self.recording))

    def in_bed(self) -> "Loader":
        """Make a loader for the epochs between the lights. With no lights, that is this loader."""
        off, on = self.lights
        return self.part(-math.inf if off is None else off, math.inf if on is None else on)

    def choose(self, strategy: ChannelStrategy, rate: int) -> list[LeadSet]:
        """Choose the leads for each run of a model, and report what was assumed in reading them."""
        lead_sets = strategy.choose(self.recording, self.options.channels, self.usable_share(rate))
        notes = [
            f"{lead.name} is usable in only {share:.0%} of the epochs."
            for lead, share in self._shares.items()
            if share < GOOD_SHARE
        ]
        for lead in leads_in(lead_sets):
            notes += self.load(lead, rate).notes
            label = lead.signal.label
            if sum(signal.label == label for signal in self.recording.signals) > 1:
                notes.append(f"Several channels are labelled {label!r}; '{label}#2' names the second.")
        # Several models may ask for one lead.
        for note in notes:
            if note not in self._reported:
                self._reported.add(note)
                log.info(note)
        return lead_sets

    def signals(self, strategy: ChannelStrategy, rate: int) -> list[list[LoadedSignal]]:
        """Choose the leads for each run of a model, and read them."""
        return [self.load_set(leads, rate) for leads in self.choose(strategy, rate)]

    def load(self, lead: Lead, rate: int) -> LoadedSignal:
        if (lead, rate) not in self._loaded:
            loaded = read_lead(
                Lead(lead.kind, *(self._limited(signal) for signal in lead.signals)),
                rate,
                self.onset,
                self.epochs,
                bad_spans=self.recording.bad_spans,
                microvolts=microvolts_per(self.options.unit or ""),
                read_ahead=self.reads_ahead,
            )
            self._loaded[lead, rate] = replace(loaded, lead=lead)
        return self._loaded[lead, rate]

    def load_set(self, leads: LeadSet, rate: int) -> list[LoadedSignal]:
        """Read the leads of one run. An absent channel is zeros, under the name and faults of a present one."""
        present = self.load(next(filter(None, leads)), rate)
        absent = replace(present, waveform=np.broadcast_to(np.float32(0), present.waveform.shape))
        return [self.load(lead, rate) if lead else absent for lead in leads]

    def already_read(self) -> list[LoadedSignal]:
        return list(self._loaded.values())

    def usable_share(self, rate: int) -> UsableShare:
        """Make the function by which leads are compared. It keeps the samples of a good lead only."""

        def share(lead: Lead) -> float:
            if lead not in self._shares:
                self._shares[lead] = float(self.load(lead, rate).usable.mean())
                if self._shares[lead] < GOOD_SHARE:
                    del self._loaded[lead, rate]
            return self._shares[lead]

        return share

    def _limited(self, signal: Signal) -> Signal:
        if self._limits is None:
            return signal
        first, last = (round(seconds * signal.rate) for seconds in self._limits)
        return replace(signal, read=partial(_read_mirrored, signal, first, last))


def open_loader(source: Any, options: ReadingOptions) -> Loader:
    """Open a path, an `mne.io.Raw` or an array."""
    recording = open_recording(source, options.rate, options.labels)
    if options.rate is not None and options.unit is None:
        raise SleepzooError("An array needs its unit, as in unit='uV' or unit='V'.")
    return Loader(recording, options)


def usable_in_all(signals: Sequence[LoadedSignal]) -> np.ndarray:
    return np.logical_and.reduce([signal.usable for signal in signals])


def _read_mirrored(signal: Signal, first: int, last: int, start: int, stop: int) -> np.ndarray:
    """Read from `start` to `stop`. Samples before `first` or from `last` on are the mirror image of those inside."""
    before, after = max(first - start, 0), max(stop - last, 0)
    if before + after >= stop - start or not (before or after):
        return signal.read(start, stop)
    return np.pad(signal.read(start + before, stop - after), (before, after), "symmetric")
