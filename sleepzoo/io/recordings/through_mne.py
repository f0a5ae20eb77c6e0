"""FIF, BrainVision and EEGLAB files, which MNE reads."""

import warnings
from pathlib import Path

import mne

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.recording import Recording
from sleepzoo.io.recordings.memory import from_raw

READERS = {
    "fif": ("FIF", mne.io.read_raw_fif),
    "fif.gz": ("FIF", mne.io.read_raw_fif),
    "vhdr": ("BrainVision", mne.io.read_raw_brainvision),
    "set": ("EEGLAB", mne.io.read_raw_eeglab),
}


def read_recording(path: Path, kind: str) -> Recording:
    return from_raw(read_raw(path, kind), str(path))


def read_raw(path: Path, kind: str) -> mne.io.BaseRaw:
    title, reader = READERS[kind]
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "fif" and not path.name.endswith(".fif"):
                with path.open("rb") as file:
                    return reader(file, preload=True, verbose="error")
            return reader(path, verbose="error")
    except Exception as error:  # MNE raises many kinds, bare Exception among them.
        hint = "" if path.name.endswith(f".{kind}") else f" MNE needs its name to end in .{kind}."
        raise SleepzooError(f"{path} cannot be read as a recording in {title} format: {error}{hint}") from error
