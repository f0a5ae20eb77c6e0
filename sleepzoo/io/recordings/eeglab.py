"""EEGLAB's datasets: a MATLAB file that holds the samples, or names a .fdt file that does."""

import math
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache, partial
from itertools import zip_longest
from pathlib import Path, PureWindowsPath

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.recording import Annotation, Pause, Recording, Signal, check_rate, check_size
from sleepzoo.io.matlab.process import read_in_process
from sleepzoo.io.recordings.frames import read_strided
from sleepzoo.io.recordings.memory import KINDS
from sleepzoo.io.recordings.pieces import with_pauses
from sleepzoo.io.text import number

# Older files have these fields in a struct named EEG, and newer ones have them as variables.
VARIABLES = ("EEG", "srate", "nbchan", "pnts", "trials", "data", "chanlocs", "event", "etc")
# The types of an event that marks a cut. Its duration is the number of samples that were removed.
BOUNDARIES = ("boundary", "-99")


def read_recording(path: Path) -> Recording:
    fields = _fields(path, (path.resolve(), path.stat().st_mtime_ns, path.stat().st_size))
    rate, count, length, trials = (_numbers(fields, name, 1)[0] for name in ("srate", "nbchan", "pnts", "trials"))
    if "data" not in fields or not (rate > 0 and count >= 1 and 1 <= length < math.inf):
        raise SleepzooError(
            f"{path} is a MATLAB file, but not an EEGLAB recording: it needs data, srate, nbchan and pnts. If a WFDB "
            "header (.hea) is beside it, give that."
        )
    if trials > 1:
        raise SleepzooError(f"{path} is cut into {trials:,.0f} trials. Staging needs the continuous recording.")
    check_rate(str(path), rate)
    count, length, data = int(count), int(length), fields["data"]
    check_size(str(path), count, length / rate)
    if data.dtype.kind == "U":
        file = _data_file(path, _texts(fields, "data")[0])
        if (stored := file.stat().st_size // (4 * count)) < length:
            warn(f"{file} is truncated: the last {(length - stored) / rate:,.0f} s are lost.")
        length, read = min(length, stored), partial(_read_file, file, count)
    elif np.atleast_2d(data).shape == (count, length):
        read = partial(_read_array, np.atleast_2d(data))
    else:
        raise SleepzooError(
            f"{path} is damaged: it states {count:,} channels of {length:,} samples, but has {data.shape}."
        )
    channels = zip_longest(
        range(count), _texts(fields, "chanlocs.labels")[:count], _texts(fields, "chanlocs.type")[:count]
    )
    signals = tuple(
        Signal(label or f"EEG {at:03}", rate, "uV", length, partial(read, at), kind=KINDS.get((kind or "").lower(), ""))
        for at, label, kind in channels
    )
    events = _events(fields, rate)
    cuts = [Pause(each.onset, each.duration) for each in events if each.text == "boundary" and each.duration > 0]
    return with_pauses(Recording(str(path), signals, length / rate, _start(fields)), events, cuts)


@lru_cache(maxsize=1)
def _fields(path: Path, version: object) -> dict[str, np.ndarray]:
    """Read each version of the file once, though a night is opened for its annotations, its stages and its report."""
    return {
        name.removeprefix("EEG.").removeprefix("EEG."): array
        for name, array in read_in_process(path, VARIABLES).items()
    }


def _texts(fields: dict[str, np.ndarray], name: str) -> list[str]:
    values = np.ravel(fields.get(name, [])).tolist()
    return [value.strip() if isinstance(value, str) else f"{value:.15g}" for value in values] or [""]


def _numbers(fields: dict[str, np.ndarray], name: str, count: int) -> list[float]:
    """Return `count` numbers, with NaN for any that is missing."""
    values = [math.nan if (value := number(text)) is None else value for text in _texts(fields, name)]
    return (values + [math.nan] * count)[:count]


def _events(fields: dict[str, np.ndarray], rate: float) -> list[Annotation]:
    types = ["boundary" if text.lower() in BOUNDARIES else text for text in _texts(fields, "event.type")]
    latencies, durations = (_numbers(fields, f"event.{name}", len(types)) for name in ("latency", "duration"))
    # Latencies count samples from 1. A cut lies half-way between two samples.
    return [
        Annotation(math.ceil(latency - 1) / rate, duration / rate if duration > 0 else 0.0, text)
        for text, latency, duration in zip(types, latencies, durations, strict=True)
        if not math.isnan(latency)
    ]


def _start(fields: dict[str, np.ndarray]) -> datetime | None:
    """Return the start, which EEGLAB keeps only when it imports a file through BioSig."""
    year, month, day, hour, minute, second = _numbers(fields, "etc.T0", 6)
    with suppress(ValueError, OverflowError):
        return datetime(int(year), int(month), int(day)) + timedelta(hours=hour, minutes=minute, seconds=second)
    return None


def _data_file(path: Path, stated: str) -> Path:
    """Find the samples. Renaming a pair of files leaves the old name inside the .set file."""
    name = PureWindowsPath(stated).name
    if name.lower().endswith(".dat"):
        raise SleepzooError(f"{path} keeps its samples in EEGLAB's old .dat format. Save it again in EEGLAB.")
    for file in (path.parent / name, path.with_suffix(".fdt")):
        if file.is_file():
            return file
    raise SleepzooError(f"{path} names the data file {name}, which is not beside it.")


def _read_file(file: Path, count: int, channel: int, start: int, stop: int) -> np.ndarray:
    return read_strided(file, 4 * (start * count + channel), 4 * count, 4, stop - start).view("<f4")[:, 0]


def _read_array(samples: np.ndarray, channel: int, start: int, stop: int) -> np.ndarray:
    return samples[channel, start:stop].astype(np.float32)
