"""FIF and BrainVision files, which MNE reads."""

import re
import warnings
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import mne

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.recording import Pause, Recording
from sleepzoo.io.recordings.memory import from_raw
from sleepzoo.io.text import read_text

# The marker's position counts samples from 1. Its time, to the microsecond, is optional.
NEW_SEGMENT = re.compile(r"(?im)^Mk\d+=New Segment,[^,\n]*, *(\d{1,15}),[^,\n]*,[^,\n]*, *(\d{14}|\d{20})[ ,]*$")
# The computer's clock and the amplifier's differ by a few seconds in a night.
CLOCK_DRIFT_SECONDS = 5


def read_recording(path: Path, kind: str) -> Recording:
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "vhdr":
                raw = mne.io.read_raw_brainvision(path, verbose="error")
            elif kind == "fif" and not path.name.endswith(".fif"):
                with path.open("rb") as file:
                    raw = mne.io.read_raw_fif(file, preload=True, verbose="error")
            else:
                raw = mne.io.read_raw_fif(path, verbose="error")
    except Exception as error:  # MNE raises many kinds, bare Exception among them.
        title = "BrainVision" if kind == "vhdr" else "FIF"
        hint = "" if path.name.endswith(f".{kind}") else f" MNE needs its name to end in .{kind}."
        raise SleepzooError(f"{path} cannot be read as a recording in {title} format: {error}{hint}") from error
    return from_raw(raw, str(path), _pauses(path, raw.info["sfreq"]) if kind == "vhdr" else ())


def _pauses(header: Path, rate: float) -> list[Pause]:
    """Find BrainVision's pauses. MNE keeps the markers of new segments, but not their times."""
    named = re.search(r"(?im)^MarkerFile *=(.+)", read_text(header))
    files = [header.parent / named[1].strip(), header.with_suffix(".vmrk")] if named else []
    markers = next((read_text(file) for file in files if file.is_file()), "")
    segments = []
    for position, stamp in NEW_SEGMENT.findall(markers):
        try:
            segments.append(((int(position) - 1) / rate, datetime.strptime(stamp.ljust(20, "0"), "%Y%m%d%H%M%S%f")))
        except ValueError:  # An anonymised file has zeros here.
            continue
    pauses = [
        Pause(at, (moment - earlier).total_seconds() - (at - before))
        for (before, earlier), (at, moment) in pairwise(sorted(segments))
    ]
    return [Pause(at, max(seconds, 0.0)) for at, seconds in pauses if seconds > -CLOCK_DRIFT_SECONDS]
