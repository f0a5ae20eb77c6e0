"""WFDB records of 16-bit samples, as the PhysioNet 2018 challenge stores them."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.recording import Recording, Signal, check_rate, check_size
from sleepzoo.io.text import read_text

SIGNAL_LINE = re.compile(
    r"(?P<file>[^\s/\\]+) 16(\+(?P<offset>\d+))? (?P<gain>-?[\d.]+(e[+-]?\d+)?)(\((?P<baseline>-?\d+)\))?"
    r"(/(?P<unit>\S+))? \d+ (?P<zero>-?\d+) \S+ \S+ \S+ (?P<label>.+)"
)
INVALID_SAMPLE = -32768
DEFAULT_GAIN = 200


def read_header(path: Path) -> tuple[float, int, list[str]]:
    """The rate, the number of samples and the signal lines."""
    lines = [" ".join(line.split()) for line in read_text(path).splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    try:
        _, count, rate, length, *_ = lines[0].split()
        header = float(rate.split("/")[0]), int(length), lines[1 : 1 + int(count)]
    except (ValueError, IndexError) as error:
        raise SleepzooError(f"{path} is not a WFDB header with a rate and a length.") from error
    check_rate(str(path), header[0])
    check_size(str(path), int(count), header[1] / header[0])
    return header


def read_recording(path: Path) -> Recording:
    rate, claimed, lines = read_header(path)
    specs = [match for line in lines if (match := SIGNAL_LINE.fullmatch(line))]
    if len(specs) != len(lines) or len({spec["file"] for spec in specs}) != 1:
        raise SleepzooError(f"{path}: only WFDB records in format 16, in one file beside the header, are read.")
    data, offset, width = path.with_name(specs[0]["file"]), int(specs[0]["offset"] or 0), len(specs)
    if not data.is_file():
        raise SleepzooError(f"{path} names the data file {data.name}, which is not beside it.")
    length = min(claimed, max(data.stat().st_size - offset, 0) // (2 * width))
    if length < claimed:
        warn(f"{data} is cut short: the last {(claimed - length) / rate:g} s are lost.")

    def read(column: int, start: int, stop: int) -> np.ndarray:
        spec = specs[column]
        frames = np.fromfile(data, "<i2", (stop - start) * width, offset=offset + 2 * width * start)
        digital = frames[column::width].astype(np.float32)
        digital[digital == INVALID_SAMPLE] = np.nan
        return (digital - int(spec["baseline"] or spec["zero"])) / (float(spec["gain"]) or DEFAULT_GAIN)

    signals = (
        Signal(spec["label"], rate, spec["unit"] or "mV", length, partial(read, column))
        for column, spec in enumerate(specs)
    )
    return Recording(str(path), tuple(signals), length / rate)
