"""Reading one lead: checking its quality, resampling it, and converting it to microvolts."""

import contextvars
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from sleepzoo.domain.recording import Signal, Span
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.signals.channels import Lead
from sleepzoo.signals.noise import NoiseMeter
from sleepzoo.signals.quality import ANNOTATED, MAX_LOST, QualityMeter, mend, seconds_within
from sleepzoo.signals.resampling import resample_blocks

BLOCK_SAMPLES = 2**18
# The median peak-to-peak range of one second, in µV: what is usual, and what is believable.
USUAL_RANGE = {"eeg": 70.0, "eog": 70.0, "emg": 30.0}
PLAUSIBLE_RANGE = {"eeg": (10.0, 500.0), "eog": (5.0, 1000.0), "emg": (1.0, 500.0)}
# A stated unit is overruled only when the amplitude is this many times outside the believable range.
BEYOND_DOUBT = 25


@dataclass(frozen=True, eq=False)
class LoadedSignal:
    """One lead's whole epochs, ready for a model."""

    lead: Lead
    waveform: np.ndarray
    # The epochs to stage: those that `passed`, or all of them if the user asked for that.
    usable: np.ndarray
    # Each epoch's fault bits.
    faults: np.ndarray
    # Whether the amplitude is believable in microvolts.
    plausible: bool
    # The epochs that passed the quality checks.
    passed: np.ndarray
    # What the user should be told if this lead is staged: which unit was assumed, and what was removed or repaired.
    notes: tuple[str, ...] = ()


def read_lead(
    lead: Lead,
    rate: int,
    onset: float,
    epochs: int,
    *,
    bad_spans: Sequence[Span] = (),
    microvolts: float | None = None,
    stage_all: bool = False,
    read_ahead: bool = False,
) -> LoadedSignal:
    """Read and check `epochs` epochs from `onset` seconds on. No sample outside them affects the result.

    `bad_spans` are the recording's own. `microvolts` is the size of the unit, if the user gave one.
    `read_ahead` allows a second thread, which only helps where a core is free.
    """
    length, every_epoch = epochs * EPOCH_SECONDS * rate, np.ones(epochs, bool)
    if lead.kind == "other":
        # Posture or saturation may rightly stand still, so only EEG, EOG and EMG are judged.
        waveform = resample_blocks(_blocks(lead, onset, epochs, [], None), lead.signal.rate, rate, length)
        return LoadedSignal(lead, waveform, every_epoch, np.zeros(epochs, np.uint8), True, every_epoch)
    # A dead electrode leaves its derivation alive, with the reference's signal, so it is judged apart too.
    meters = [QualityMeter(lead.signal.rate) for _ in range(2 if lead.reference else 1)]
    # A quiet muscle rightly looks like noise.
    noise_meter = None if lead.kind == "emg" else NoiseMeter(lead.signal.rate)
    blocks = _blocks(lead, onset, epochs, meters, noise_meter)
    waveform = resample_blocks(_one_ahead(blocks) if read_ahead else blocks, lead.signal.rate, rate, length)
    annotated = seconds_within((*bad_spans, *lead.bad_spans), onset, epochs * EPOCH_SECONDS)
    faults, lost, spreads = _judge_seconds(annotated, meters)
    if noise_meter:
        stated = microvolts or microvolts_per(lead.signal.unit)
        noisy = noise_meter.verdict(lost.mean(1) <= MAX_LOST, stated)[:, None]
        faults, lost = faults | noisy, lost | (noisy > 0)
    passed = mend(waveform, lost)
    live = np.sort(spreads[~lost])
    spread = float(live[len(live) // 2]) if len(live) else 0.0
    scale, notes = (microvolts, ()) if microvolts else _find_unit(lead, spread)
    if scale != 1:
        waveform *= scale
    low, high = PLAUSIBLE_RANGE[lead.kind]
    usable, plausible = every_epoch if stage_all else passed, low <= spread * scale <= high
    return LoadedSignal(lead, waveform, usable, np.bitwise_or.reduce(faults, axis=1), plausible, passed, notes)


def _judge_seconds(lost: np.ndarray, meters: list[QualityMeter]) -> list[np.ndarray]:
    """Each second's fault bits, whether it is lost, and its range. All are [epochs, seconds]."""
    faults = lost * np.uint8(ANNOTATED)
    verdicts = [meter.verdict() for meter in meters]
    for its_faults, its_lost, _ in verdicts:
        faults, lost = faults | its_faults, lost | its_lost
    _, _, ranges = verdicts[0]
    return [each.reshape(-1, EPOCH_SECONDS) for each in (faults, lost, ranges)]


def _blocks(
    lead: Lead, onset: float, total: int, meters: list[QualityMeter], noise_meter: NoiseMeter | None
) -> Iterator[np.ndarray]:
    """The lead's samples, some whole epochs at a time, shown to the meters on the way."""
    rate, held = lead.signal.rate, 0.0
    step = max(int(BLOCK_SAMPLES / (rate * EPOCH_SECONDS)), 1)
    for first in range(0, total, step):
        epochs = min(step, total - first)
        start, stop = (round((onset + epoch * EPOCH_SECONDS) * rate) for epoch in (first, first + epochs))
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


def _find_unit(lead: Lead, spread: float) -> tuple[float, tuple[str, ...]]:
    """Find the unit's size in µV: the stated one if the amplitude agrees, or else the likeliest, with a note."""
    stated, (low, high) = microvolts_per(lead.signal.unit), PLAUSIBLE_RANGE[lead.kind]
    if spread == 0 or (stated and low / BEYOND_DOUBT <= spread * stated <= high * BEYOND_DOUBT):
        return stated or 1.0, ()
    units = {"V": 1e6, "mV": 1e3, "µV": 1.0, "nV": 1e-3, "pV": 1e-6}
    name = min(units, key=lambda unit: abs(math.log(spread * units[unit] / USUAL_RANGE[lead.kind])))
    if stated == units[name]:
        return stated, ()
    if stated:
        reason = f"cannot be in {lead.signal.unit}, as stated"
    else:
        reason = f"has the unknown unit {lead.signal.unit!r}" if lead.signal.unit else "has no unit"
    return units[name], (f"{lead.name} {reason}; taken as {name}, by its amplitude. --unit overrides this.",)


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
