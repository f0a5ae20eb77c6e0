"""Reading one lead: checking its quality, resampling it, and converting it to microvolts."""

import contextvars
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sleepzoo.domain.recording import Signal, Span
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.signals.channels import Lead
from sleepzoo.signals.quality import SPIKE, bridge, fill_lost_seconds, seconds_within
from sleepzoo.signals.quality_check import QualityCheck, Verdict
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
    # The epochs that passed the quality checks. The others have finite samples too, so they can still be staged.
    usable: np.ndarray
    # Each epoch's fault bits.
    faults: np.ndarray
    # Whether the amplitude is believable in microvolts.
    plausible: bool
    # What the user should be told if this lead is staged: which unit was assumed, and what was removed or repaired.
    notes: tuple[str, ...] = ()
    # Likewise, for what makes its stages doubtful.
    warnings: tuple[str, ...] = ()


def read_lead(
    lead: Lead,
    rate: int,
    onset: float,
    epochs: int,
    *,
    bad_spans: Sequence[Span] = (),
    microvolts: float | None = None,
    read_ahead: bool = False,
) -> LoadedSignal:
    """Read and check `epochs` epochs from `onset` seconds on. No sample outside them affects the result.

    `bad_spans` are the recording's own. `microvolts` is the size of the unit, if the user gave one.
    `read_ahead` allows a second thread, which only helps where a core is free.
    """
    # Posture or saturation can be constant, so only EEG, EOG and EMG are checked.
    check = None if lead.kind == "other" else QualityCheck(lead.signal.rate, lead.kind)
    blocks, seconds, every_epoch = _blocks(lead, onset, epochs, check), epochs * EPOCH_SECONDS, np.ones(epochs, bool)
    waveform = resample_blocks(_one_ahead(blocks) if read_ahead else blocks, lead.signal.rate, rate, seconds * rate)
    if check is None:
        return LoadedSignal(lead, waveform, every_epoch, np.zeros(epochs, np.uint8), True)

    annotated = seconds_within((*bad_spans, *lead.bad_spans), onset, seconds)
    verdict = check.verdict(microvolts or microvolts_per(lead.signal.unit), annotated)
    usable = fill_lost_seconds(waveform, verdict.lost)
    scale, unit_note = (microvolts, ()) if microvolts else _find_unit(lead, verdict.usual_range)
    if scale != 1:
        waveform *= scale
    low, high = PLAUSIBLE_RANGE[lead.kind]
    plausible = low <= verdict.usual_range * scale <= high
    notes = (*unit_note, *_repair_notes(lead, verdict))
    warnings = (_aliasing_warning(lead),) if check.has_aliased_hum and verdict.epochs_with_hum > epochs / 10 else ()
    return LoadedSignal(lead, waveform, usable, verdict.faults, plausible, notes, warnings)


def _blocks(lead: Lead, onset: float, total: int, check: QualityCheck | None) -> Iterator[np.ndarray]:
    """Read some whole epochs at a time, and let the check measure and repair them."""
    rate, step = lead.signal.rate, max(int(BLOCK_SAMPLES / (lead.signal.rate * EPOCH_SECONDS)), 1)
    held = 0.0
    for first in range(0, total, step):
        epochs = min(step, total - first)
        start, stop = (round((onset + epoch * EPOCH_SECONDS) * rate) for epoch in (first, first + epochs))
        block, electrode = _read(lead.signal, start, max(stop, start + 1)), None
        if lead.reference:
            ratio = (microvolts_per(lead.reference.unit) or 0) / (microvolts_per(lead.signal.unit) or np.inf)
            electrode = block
            block = electrode - _read(lead.reference, start, max(stop, start + 1)) * np.float32(ratio or 1)
        if check:
            check.repair(block, epochs, electrode)
        else:
            bridge(block, held)
            held = float(block[-1])
        yield block


def _repair_notes(lead: Lead, verdict: Verdict) -> Iterator[str]:
    if verdict.epochs_with_hum:
        yield f"Strong mains hum was removed from {verdict.epochs_with_hum} epoch(s) of {lead.name}."
    if with_spikes := np.count_nonzero(verdict.faults & SPIKE):
        yield f"Spikes of a few samples were repaired in {with_spikes} epoch(s) of {lead.name}."


def _aliasing_warning(lead: Lead) -> str:
    return (
        f"{lead.name} has strong mains hum, which at {lead.signal.rate:g} Hz is aliased into the EEG's frequencies. "
        "It cannot all be removed, so the stages may be wrong. Use a recording at 100 Hz or more."
    )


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
    """Read and check the next block on another thread, while the caller resamples this one."""
    from concurrent.futures import ThreadPoolExecutor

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
