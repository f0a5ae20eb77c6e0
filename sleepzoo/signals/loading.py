"""From a recording's leads to waveforms in microvolts at a model's rate."""

import contextvars
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.domain.recording import Recording, Signal
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.signals.channels import Lead, choose_leads
from sleepzoo.signals.noise import NoiseMeter
from sleepzoo.signals.quality import ANNOTATED, MAX_LOST, QualityMeter, mend, seconds_within
from sleepzoo.signals.resampling import resample_blocks

BLOCK_SAMPLES = 2**18
# The median peak-to-peak range of one second, in µV: what is usual, and what is believable.
USUAL_RANGE = {"eeg": 70.0, "eog": 70.0, "emg": 30.0}
PLAUSIBLE_RANGE = {"eeg": (10.0, 500.0), "eog": (5.0, 1000.0), "emg": (1.0, 500.0)}
# A stated unit is overruled only when the amplitude is this many times beyond belief.
BEYOND_DOUBT = 25


@dataclass(frozen=True, eq=False)
class LoadedSignal:
    """One lead's whole epochs, ready for a model."""

    lead: Lead
    waveform: np.ndarray
    usable: np.ndarray
    faults: np.ndarray
    plausible: bool


class Loader:
    """Reads each lead of one recording once, however many models ask for it."""

    def __init__(self, recording: Recording, unit: str | None = None, onset: float = 0.0) -> None:
        self.recording, self.onset = recording, onset
        self.epochs = math.floor((recording.seconds - onset) / EPOCH_SECONDS + 1e-6)
        if self.epochs < 1:
            raise SleepzooError(
                f"{recording.name} lasts {recording.seconds:g} s; staging needs one whole epoch of 30 s."
            )
        self._scale = None if unit is None else microvolts_per(unit)
        if unit is not None and self._scale is None:
            raise SleepzooError(f"The unit must be V, mV, uV or nV, not {unit!r}.")
        self._loaded: dict[tuple[Lead, int], LoadedSignal] = {}
        self._unit_notes: dict[Lead, str] = {}
        # Whether a second thread may be used. It only costs time where every core is busy already.
        self.reads_ahead = False
        self._announced: set[Lead] = set()
        self._shares: dict[Lead, float] = {}

    def channel_sets(
        self, inputs: Sequence[str], any_channels: bool, wanted: Mapping[str, Sequence[str]], rate: int
    ) -> list[list[LoadedSignal]]:
        def liveliness(lead: Lead) -> float:
            if lead not in self._shares:
                self._shares[lead] = float(self.load(lead, rate).usable.mean())
                if self._shares[lead] < 0.9:
                    log.info(f"{lead.name} is usable in only {self._shares[lead]:.0%} of the epochs.")
                    del self._loaded[lead, rate]
            return self._shares[lead]

        chosen = choose_leads(self.recording, inputs, any_channels, wanted, liveliness)
        for lead in dict.fromkeys(lead for leads in chosen for lead in leads):
            self.load(lead, rate)
            # Several models may ask for one lead, each at its own rate.
            if lead in self._announced:
                continue
            self._announced.add(lead)
            if note := self._unit_notes.get(lead):
                log.info(note)
            if sum(signal.label == lead.signal.label for signal in self.recording.signals) > 1:
                log.info(
                    f"Several channels are labelled {lead.signal.label!r}; '{lead.signal.label}#2' names the second."
                )
        return [[self.load(lead, rate) for lead in leads] for leads in chosen]

    def load(self, lead: Lead, rate: int) -> LoadedSignal:
        if (lead, rate) not in self._loaded:
            self._loaded[lead, rate] = self._read_lead(lead, rate)
        return self._loaded[lead, rate]

    def already_read(self) -> list[LoadedSignal]:
        return list(self._loaded.values())

    def _read_lead(self, lead: Lead, rate: int) -> LoadedSignal:
        length = self.epochs * EPOCH_SECONDS * rate
        if lead.kind == "other":
            # Posture or saturation may rightly stand still, so only EEG, EOG and EMG are judged.
            waveform = resample_blocks(self._blocks(lead, [], None), lead.signal.rate, rate, length)
            return LoadedSignal(lead, waveform, np.ones(self.epochs, bool), np.zeros(self.epochs, np.uint8), True)
        # A dead electrode leaves its derivation alive, with the reference's signal, so it is judged apart too.
        meters = [QualityMeter(lead.signal.rate) for _ in range(2 if lead.reference else 1)]
        # A quiet muscle rightly looks like noise.
        noise_meter = None if lead.kind == "emg" else NoiseMeter(lead.signal.rate)
        blocks = self._blocks(lead, meters, noise_meter)
        waveform = resample_blocks(_one_ahead(blocks) if self.reads_ahead else blocks, lead.signal.rate, rate, length)
        faults, lost, spreads = self._judge_seconds(lead, meters)
        if noise_meter:
            stated = self._scale or microvolts_per(lead.signal.unit)
            noisy = noise_meter.verdict(lost.mean(1) <= MAX_LOST, stated)[:, None]
            faults, lost = faults | noisy, lost | (noisy > 0)
        usable = mend(waveform, lost)
        live = np.sort(spreads[~lost])
        spread = float(live[len(live) // 2]) if len(live) else 0.0
        scale = self._microvolts(lead, spread)
        if scale != 1:
            waveform *= scale
        low, high = PLAUSIBLE_RANGE[lead.kind]
        return LoadedSignal(lead, waveform, usable, np.bitwise_or.reduce(faults, axis=1), low <= spread * scale <= high)

    def _judge_seconds(self, lead: Lead, meters: list[QualityMeter]) -> list[np.ndarray]:
        """Each second's fault bits, whether it is lost, and its range. All are [epochs, seconds]."""
        spans = (*self.recording.bad_spans, *lead.bad_spans)
        lost = seconds_within(spans, self.onset, self.epochs * EPOCH_SECONDS)
        faults = lost * np.uint8(ANNOTATED)
        verdicts = [meter.verdict() for meter in meters]
        for its_faults, its_lost, _ in verdicts:
            faults, lost = faults | its_faults, lost | its_lost
        _, _, ranges = verdicts[0]
        return [each.reshape(self.epochs, EPOCH_SECONDS) for each in (faults, lost, ranges)]

    def _blocks(self, lead: Lead, meters: list[QualityMeter], noise_meter: NoiseMeter | None) -> Iterator[np.ndarray]:
        """The lead's samples, some whole epochs at a time, shown to the meters on the way."""
        rate, held = lead.signal.rate, 0.0
        step = max(int(BLOCK_SAMPLES / (rate * EPOCH_SECONDS)), 1)
        for first in range(0, self.epochs, step):
            epochs = min(step, self.epochs - first)
            start, stop = (round((self.onset + epoch * EPOCH_SECONDS) * rate) for epoch in (first, first + epochs))
            block = electrode = _read(lead.signal, start, max(stop, start + 1))
            if lead.reference:
                ratio = (microvolts_per(lead.reference.unit) or 0) / (microvolts_per(lead.signal.unit) or np.inf)
                block = electrode - _read(lead.reference, start, max(stop, start + 1)) * np.float32(ratio or 1)
            for meter, samples in zip(meters, (block, electrode), strict=False):
                meter.add(samples, epochs * EPOCH_SECONDS)
            block = bridge(block, held)
            held = float(block[-1])
            if noise_meter:
                noise_meter.add(block, epochs)
            yield block

    def _microvolts(self, lead: Lead, spread: float) -> float:
        """The stated unit if the amplitude bears it out; otherwise the likeliest, with a note."""
        if self._scale is not None:
            return self._scale
        stated, (low, high) = microvolts_per(lead.signal.unit), PLAUSIBLE_RANGE[lead.kind]
        if spread == 0 or (stated and low / BEYOND_DOUBT <= spread * stated <= high * BEYOND_DOUBT):
            return stated or 1.0
        units = {"V": 1e6, "mV": 1e3, "µV": 1.0, "nV": 1e-3, "pV": 1e-6}
        name = min(units, key=lambda unit: abs(math.log(spread * units[unit] / USUAL_RANGE[lead.kind])))
        if stated == units[name]:
            return stated
        ending = f"taken as {name}, by its amplitude. --unit overrides this."
        if stated:
            self._unit_notes[lead] = f"{lead.name} cannot be in {lead.signal.unit}, as stated; {ending}"
        else:
            said = f"the unknown unit {lead.signal.unit!r}" if lead.signal.unit else "no unit"
            self._unit_notes[lead] = f"{lead.name} has {said}; {ending}"
        return units[name]


def usable_in_all(signals: Sequence[LoadedSignal]) -> np.ndarray:
    return np.logical_and.reduce([signal.usable for signal in signals])


def _one_ahead(blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """The next block is read and judged on another thread while the caller resamples this one."""
    # The copy carries the caller's way of collecting warnings to that thread.
    context = contextvars.copy_context()

    def read_next() -> np.ndarray | None:
        return context.run(lambda: next(blocks, None))

    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(read_next)
        while (block := coming.result()) is not None:
            coming = reader.submit(read_next)
            yield block


def _read(signal: Signal, start: int, stop: int) -> np.ndarray:
    with np.errstate(over="ignore"):
        samples = signal.read(min(start, signal.length - 1), min(stop, signal.length))
    # Nothing real is this large, and its square would overflow.
    if not (samples.max() < 1e15 and samples.min() > -1e15):
        samples[~(np.abs(samples) < 1e15)] = np.nan
    return np.pad(samples, (0, stop - start - len(samples)), "edge") if len(samples) < stop - start else samples


def bridge(block: np.ndarray, held: float) -> np.ndarray:
    """Draw a line across missing samples, so that the resampler does not spread them."""
    if not np.isnan(block.max()):
        return block
    known = np.flatnonzero(~np.isnan(block))
    if len(known) == 0:
        return np.full_like(block, held)
    return np.interp(np.arange(len(block)), known, block[known]).astype(np.float32)
