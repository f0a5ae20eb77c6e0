"""The data records of an EDF, EDF+ or BDF file: one signal at a time, in bounded memory."""

import math
import mmap
import re
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.limits import MAX_RATE
from sleepzoo.domain.recording import Recording, Signal, check_size
from sleepzoo.io.recordings.bad_spans import Annotation, with_bad_spans
from sleepzoo.io.recordings.edf_header import Column, Header, decode, read_header
from sleepzoo.io.recordings.montages import with_derivations

MAPPED_BYTES = 16 * 2**20
TIME_STAMP = re.compile(rb"[+-]\d+(\.\d*)?")
# Writers round their time stamps; less than this is no gap.
JITTER_SECONDS = 0.02
ANNOTATION_BLOCK_BYTES = 2**20
# An onset, a duration and texts, each of which ends in 0x14.
LASTING_ANNOTATION = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)\x15(\d{1,12}(?:\.\d*)?)\x14([^\x00]*)")


class Stretch(NamedTuple):
    """Records that follow each other with no gap."""

    onset: float
    first_record: int
    records: int


def read_recording(path: Path) -> Recording:
    header = read_header(path)
    if not header.signals:
        raise SleepzooError(f"{path} is not a recording: it holds annotations and no signal.")
    if not header.record_seconds > 0:
        raise SleepzooError(f"{path} is damaged: its header gives no duration for a data record.")
    if header.records == 0:
        raise SleepzooError(
            f"{path} holds no whole data record: its header claims {header.record_bytes:,} bytes for each, "
            f"and {header.data_bytes:,} follow."
        )
    check_size(str(path), len(header.signals), header.records * header.record_seconds)
    _report_size(header)
    first_stamp, stretches = _stretches(header)
    seconds = stretches[-1].onset + stretches[-1].records * header.record_seconds
    check_size(str(path), len(header.signals), seconds)
    start = header.start and header.start + timedelta(seconds=first_stamp)
    signals = tuple(_signal(header, column, stretches, seconds) for column in header.signals)
    recording = Recording(str(path), signals, seconds, start, simulated=header.simulated)
    return with_bad_spans(with_derivations(recording, path.name), _bad_annotations(header, first_stamp))


def annotation_texts(path: Path) -> set[str]:
    """Each text once. This is far quicker than parsing, since most records hold only their time stamp."""
    blocks = _annotation_blocks(read_header(path))
    return {decode(text) for block in blocks for text in set(re.findall(rb"\x14([^\x14\x00]+)", block))}


def column_bytes(header: Header, column: Column, first: int, last: int, width: int | None = None) -> np.ndarray:
    """The first `width` bytes of one signal in each of the records `first` to `last`."""
    width = column.samples * header.sample_bytes if width is None else width
    rows = np.empty((last - first, width), np.uint8)
    step = max(MAPPED_BYTES // header.record_bytes, 1)
    # Mapping a little at a time keeps other signals' pages out of the resident memory.
    with header.path.open("rb") as file:
        for row in range(0, len(rows), step):
            count = min(step, len(rows) - row)
            begin = header.data_offset + (first + row) * header.record_bytes + column.offset
            slack = begin % mmap.ALLOCATIONGRANULARITY
            size = slack + (count - 1) * header.record_bytes + width
            with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=begin - slack) as mapped:
                rows[row : row + count] = np.ndarray((count, width), np.uint8, mapped, slack, (header.record_bytes, 1))
    return rows


def _annotation_blocks(header: Header) -> Iterator[bytes]:
    for column in header.columns:
        if column.is_annotation and column.samples:
            step = max(ANNOTATION_BLOCK_BYTES // (column.samples * header.sample_bytes), 1)
            for first in range(0, header.records, step):
                yield column_bytes(header, column, first, min(first + step, header.records)).tobytes()


def _bad_annotations(header: Header, first_stamp: float) -> Iterator[Annotation]:
    """Those that MNE exports. A technician's "bad SpO2 probe" says nothing of the EEG, so the underscore counts."""
    for block in _annotation_blocks(header):
        if b"\x14bad_" not in block.lower():
            continue
        for onset, duration, texts in LASTING_ANNOTATION.findall(block):
            for text in map(decode, texts.split(b"\x14")):
                # MNE writes an annotation for one channel as "text@@label".
                text, _, label = text.partition("@@")
                if text.lower().startswith("bad_"):
                    yield Annotation(float(onset) - first_stamp, float(duration), text, [label] if label else [])


def _signal(header: Header, column: Column, stretches: list[Stretch], seconds: float) -> Signal:
    rate = column.samples / header.record_seconds
    fault = ""
    if not (math.isfinite(column.gain) and column.gain != 0):
        fault = "its physical or digital range is empty"
    elif not 0 < rate <= MAX_RATE:
        fault = f"its rate is {rate:g} Hz, and the limit is {MAX_RATE:,}"
    read = partial(_read, header, column, stretches)
    return Signal(column.label, rate, column.unit, round(seconds * rate), read, fault)


def _read(header: Header, column: Column, stretches: list[Stretch], start: int, stop: int) -> np.ndarray:
    samples = np.empty(stop - start, np.float32)
    if len(stretches) > 1:
        samples[:] = np.nan
    for onset, record, count in stretches:
        origin = round(onset * column.samples / header.record_seconds)
        low, high = max(start - origin, 0), min(stop - origin, count * column.samples)
        if low >= high:
            continue
        first, last = low // column.samples, -(-high // column.samples)
        digital = _integers(column_bytes(header, column, record + first, record + last), header.sample_bytes)
        part = samples[origin + low - start : origin + high - start]
        part[:] = digital[low - first * column.samples :][: high - low]
        part *= column.gain
        part += column.shift
    return samples


def _integers(raw: np.ndarray, sample_bytes: int) -> np.ndarray:
    if sample_bytes == 2:
        return raw.reshape(-1).view("<i2")
    # With a sample's three bytes at the top of an int32, shifting them down keeps the sign.
    wide = np.zeros((raw.size // 3, 4), np.uint8)
    wide[:, 1:] = raw.reshape(-1, 3)
    return wide.view("<i4")[:, 0] >> 8


def _report_size(header: Header) -> None:
    whole, rest = divmod(header.data_bytes, header.record_bytes)
    claimed, seconds = header.claimed_records, header.record_seconds
    if whole < claimed:
        warn(
            f"{header.path} is truncated: it holds {whole:,} whole records of the {claimed:,} that its header "
            f"claims, so the last {(claimed - whole) * seconds:,.0f} s are lost."
        )
    elif 0 < claimed < whole:
        warn(
            f"{header.path} holds {(whole - claimed) * seconds:,.0f} s of data beyond the {claimed:,} records "
            "that its header claims; they are not read."
        )
    elif claimed < 0 and rest:
        warn(f"{header.path} is truncated inside its last record; that record ({seconds:g} s) is lost.")


def _stretches(header: Header) -> tuple[float, list[Stretch]]:
    """The first time stamp, and the stretches between the gaps."""
    unbroken = [Stretch(0.0, 0, header.records)]
    clock = next((column for column in header.columns if column.is_annotation and column.samples), None)
    if clock is None:
        if header.discontinuous:
            warn(f"{header.path} is marked EDF+D but has no time stamps; it is read as continuous.")
        return 0.0, unbroken

    def stamps(first: int, last: int) -> np.ndarray:
        rows = column_bytes(header, clock, first, last, min(clock.samples * header.sample_bytes, 32))
        found = (TIME_STAMP.match(row.tobytes()) for row in rows)
        return np.array([float(match[0]) if match else np.nan for match in found])

    # The flag is often wrong both ways. The first and last stamps tell whether there is any gap.
    first, last = stamps(0, 1)[0], stamps(header.records - 1, header.records)[0]
    check_size(str(header.path), 0, float(np.nan_to_num(max(abs(first), last - first))))
    excess = last - first - (header.records - 1) * header.record_seconds
    if abs(excess) <= JITTER_SECONDS or not (header.discontinuous or excess > 0):
        return float(np.nan_to_num(first)), unbroken
    onsets = stamps(0, header.records) - first
    jumps = np.diff(onsets) - header.record_seconds
    if len(wrong := np.flatnonzero(~(jumps > -JITTER_SECONDS))):
        raise SleepzooError(
            f"{header.path} is damaged: the time stamp of record {wrong[0] + 2} is missing or runs backwards."
        )
    edges = [0, *(np.flatnonzero(jumps > JITTER_SECONDS) + 1).tolist(), header.records]
    return first, [Stretch(float(onsets[begin]), begin, end - begin) for begin, end in pairwise(edges)]
