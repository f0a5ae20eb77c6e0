"""Recordings that the caller already holds: arrays and `mne.io.Raw` objects."""

import os
from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.recording import Annotation, Pause, Recording, Signal, check_rate, check_size
from sleepzoo.io.recordings.cohort_leads import with_derivations
from sleepzoo.io.recordings.pieces import with_pauses

# MNE fills the skipped parts of an acquisition with zeros, and gives them this annotation.
SKIP = "BAD_ACQ_SKIP"
# MNE calls every unknown channel "eeg", so that type says nothing.
KINDS = {"eeg": "", "misc": "", "eog": "eog", "emg": "emg", "ecg": "other", "resp": "other", "stim": "other"}


def from_array(samples: Any, rate: float | None, labels: Sequence[str] = ()) -> Recording:
    try:
        rows = np.atleast_2d(np.asarray(samples))
    except ValueError as error:
        raise SleepzooError("Every row of the array must have the same length.") from error
    if rows.dtype.kind not in "fiu":
        raise SleepzooError(
            f"A recording is a path, an mne.io.Raw or an array of real numbers, not {type(samples).__name__} "
            f"of {rows.dtype}."
        )
    if rate is None:
        raise SleepzooError("An array needs its sampling rate and unit, as in rate=256, unit='uV'.")
    if rows.ndim != 2 or rows.shape[0] > rows.shape[1]:
        raise SleepzooError(f"An array must be [samples] or [channels, samples]; this one is {rows.shape}.")
    if labels and len(labels) != len(rows):
        raise SleepzooError(f"The array has {len(rows)} rows but {len(labels)} labels.")
    check_rate("The array", rate)
    check_size("The array", len(rows))

    def read(row: int, start: int, stop: int) -> np.ndarray:
        return rows[row, start:stop].astype(np.float32)

    names = labels or [f"row {row}" for row in range(len(rows))]
    signals = (Signal(name, rate, "", rows.shape[1], partial(read, row)) for row, name in enumerate(names))
    return Recording("the array", tuple(signals), rows.shape[1] / rate, positional=not labels)


def from_raw(raw: Any, name: str, pauses: Sequence[Pause] = ()) -> Recording:
    if not hasattr(raw, "n_times"):
        raise SleepzooError(f"Staging needs a continuous mne.io.Raw, not {type(raw).__name__}.")
    rate = float(raw.info["sfreq"])
    check_rate(name, rate)
    # Cropping leaves the annotations' times as they were, and moves `first_time`.
    first_time, notes = float(raw.first_time), raw.annotations
    annotations = [
        Annotation(round(onset - first_time, 6), duration, str(text).removeprefix("Comment/"), channels)
        for onset, duration, text, channels in zip(
            notes.onset, notes.duration, notes.description, notes.ch_names, strict=True
        )
    ]
    skips = [(round(each.onset * rate), round(each.duration * rate)) for each in annotations if each.text == SKIP]

    def read(index: int, start: int, stop: int) -> np.ndarray:
        samples = raw.get_data(picks=[index], start=start, stop=stop, verbose="error")[0].astype(np.float32)
        for first, count in skips:
            samples[max(first - start, 0) : max(first + count - start, 0)] = np.nan
        return samples

    signals = tuple(
        Signal(
            label,
            rate,
            "V",
            int(raw.n_times),
            partial(read, index),
            fault="it is marked as bad" if label in raw.info["bads"] else "",
            kind=KINDS.get(kind, "other"),
        )
        for index, (label, kind) in enumerate(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    )
    start = raw.info["meas_date"]
    start = start and start.replace(tzinfo=None) + timedelta(seconds=first_time)
    recording = Recording(name, signals, int(raw.n_times) / rate, start, first_time=first_time)
    # A Raw that MNE read still knows its file, whose name may tell the cohort.
    recording = with_derivations(recording, os.path.basename(str(next(iter(raw.filenames), ""))))
    return with_pauses(recording, [each for each in annotations if each.text != SKIP], pauses)
