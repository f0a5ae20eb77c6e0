"""Preparing a channel for display: filtering it as the AASM advises, and packing it small enough for a page."""

import base64
from dataclasses import dataclass, replace

import numpy as np

from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.signals.channels import MIN_RATE, Lead
from sleepzoo.signals.lead_reader import BEYOND_DOUBT, PLAUSIBLE_RANGE, USUAL_RANGE, read_lead

# Samples a second. A screen has 40 to 80 pixels for each second, and eight hours of six channels must fit in 25 MB.
RATES = {"eeg": 100, "eog": 64, "emg": 128, "other": 100}
# The AASM's display filters, in Hz. A low rate lowers the upper one.
BANDS = {"eeg": (0.3, 35.0), "eog": (0.3, 35.0), "emg": (10.0, 100.0)}
MAINS_HERTZ = (50, 60)
# The resampler passes frequencies up to this share of the rate.
PASSED_SHARE = 0.455
# Days of signal are filtered in blocks, to save memory. Each has margins in which the filters settle.
BLOCK_SECONDS, SETTLING_SECONDS = 3600, 10


@dataclass(frozen=True)
class Trace:
    lead: Lead
    rate: int
    # Whether the samples are microvolts. If not, they are scaled to look like them.
    calibrated: bool
    # What was done to the signal, in words.
    filters: str
    packed: bytes

    @property
    def base64(self) -> str:
        return base64.b64encode(self.packed).decode()


def display_rate(lead: Lead) -> int:
    return min(RATES[lead.kind], max(round(lead.signal.rate), 1))


def packed_second(rate: int) -> np.dtype:
    """Describe one packed second, in which a sample is `middle + step * level`. review_page/channels.js unpacks it.

    Each second has its own scale, so one byte a sample keeps both a quiet second and an artefact to 0.2% of its range.
    """
    return np.dtype([("middle", "<f4"), ("step", "<f4"), ("levels", "i1", (rate,))])


def read_trace(lead: Lead, hypnogram: Hypnogram, unit: str | None) -> Trace:
    """Read a lead on the hypnogram's epochs."""
    rate = display_rate(lead)
    # A lead that is read for a model is repaired and scaled. A person must see what was recorded, so use "other".
    waveform = read_lead(replace(lead, kind="other"), rate, hypnogram.onset, len(hypnogram)).waveform
    if lead.kind == "other":
        # A breath, or a fall in oxygen, takes many seconds. So the range of an epoch sets the scale.
        scale = USUAL_RANGE["eeg"] / (_usual_range(waveform, EPOCH_SECONDS * rate) or 1)
        return Trace(lead, rate, False, "unfiltered", _pack((waveform - np.median(waveform)) * scale, rate))
    stated = microvolts_per(unit or lead.signal.unit)
    if lead.signal.rate < MIN_RATE:
        # An envelope is a slow level, so it is drawn around its median and not filtered.
        level = float(np.median(waveform))
        samples = (waveform - level) * (USUAL_RANGE["emg"] / 2 / (abs(level) or 1))
        return Trace(lead, rate, False, "an envelope, unfiltered", _pack(samples, rate))
    usual, (low, high) = _usual_range(waveform, rate), PLAUSIBLE_RANGE[lead.kind]
    believable = stated and (unit or usual == 0 or low / BEYOND_DOUBT <= usual * stated <= high * BEYOND_DOUBT)
    samples, filters = _filtered(waveform, lead.kind, rate)
    samples *= stated if stated and believable else USUAL_RANGE[lead.kind] / (_usual_range(samples, rate) or 1)
    return Trace(lead, rate, bool(believable), filters, _pack(samples, rate))


def _usual_range(waveform: np.ndarray, length: int) -> float:
    """Find the median range of pieces of `length` samples, leaving out those in which the lead is flat."""
    ranges = np.ptp(waveform.reshape(-1, length), axis=1)
    moving = ranges[ranges > 1e-3 * np.percentile(ranges, 95)]
    return float(np.median(moving)) if len(moving) else 0.0


def _filtered(waveform: np.ndarray, kind: str, rate: int) -> tuple[np.ndarray, str]:
    from scipy import signal

    (low, high), passed = BANDS[kind], PASSED_SHARE * rate
    sections = [signal.butter(2, low, "highpass", fs=rate, output="sos")]
    if high < passed:
        sections.append(signal.butter(4, high, "lowpass", fs=rate, output="sos"))
    # Hum on the chin would hide the atonia of REM sleep.
    notches = [hertz for hertz in MAINS_HERTZ if hertz < min(high, rate / 2)]
    sections += [signal.tf2sos(*signal.iirnotch(hertz, 15, fs=rate)) for hertz in notches]
    words = f"{low:g}–{min(high, passed):.0f} Hz" + (", without mains hum" if notches else "")
    filtered, block, margin = np.empty_like(waveform), BLOCK_SECONDS * rate, SETTLING_SECONDS * rate
    for first in range(0, len(waveform), block):
        before = min(first, margin)
        # Forwards and backwards, so that no wave moves in time.
        part = signal.sosfiltfilt(np.vstack(sections), waveform[first - before : first + block + margin], padlen=margin)
        filtered[first : first + block] = part[before : before + block]
    return filtered, words


def _pack(samples: np.ndarray, rate: int) -> bytes:
    rows = samples.reshape(-1, rate)
    low, high = rows.min(1, keepdims=True), rows.max(1, keepdims=True)
    middle, step = (high + low) / 2, (high - low) / 254
    seconds = np.empty(len(rows), packed_second(rate))
    seconds["middle"], seconds["step"] = middle[:, 0], step[:, 0]
    seconds["levels"] = np.clip(np.round((rows - middle) / np.where(step > 0, step, 1)), -127, 127)
    return seconds.tobytes()
