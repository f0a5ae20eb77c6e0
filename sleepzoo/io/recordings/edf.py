"""The data records of an EDF, EDF+ or BDF file: one signal at a time, in bounded memory."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.limits import MAX_ANNOTATIONS, MAX_RATE
from sleepzoo.domain.recording import Annotation, Recording, Signal, check_gaps, check_size
from sleepzoo.io.recordings.annotations import KEYWORDS, with_annotations
from sleepzoo.io.recordings.cohort_leads import with_derivations
from sleepzoo.io.recordings.edf_header import Column, Header, decode, read_header
from sleepzoo.io.recordings.frames import as_integers, read_strided
from sleepzoo.io.recordings.pieces import Piece, read_pieces

TIME_STAMP = re.compile(rb"[+-]\d+(\.\d*)?")
# Writers round their time stamps; less than this is no gap.
JITTER_SECONDS = 0.02
ANNOTATION_BLOCK_BYTES = 2**20
# An onset, perhaps a duration, and texts that each end in 0x14. A record's time stamp has no text, and does not match.
ANNOTATION = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{0,12}(?:\.\d*)?))?\x14\x14?([^\x00\x14][^\x00]*)")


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
    check_gaps(str(path), seconds, header.records * header.record_seconds)
    start = header.start and header.start + timedelta(seconds=first_stamp)
    signals = tuple(_signal(header, column, stretches, seconds) for column in header.signals)
    recording = Recording(str(path), signals, seconds, start, simulated=header.simulated)
    # MNE exports "BAD_". A technician's "bad SpO2 probe" says nothing of the EEG.
    found = read_annotations(header, first_stamp, KEYWORDS)
    annotations = [each for each in found if not re.match("(?i)bad(?!_| boundary)", each.text)]
    return with_annotations(with_derivations(recording, path.name), annotations)


def annotation_texts(path: Path) -> set[str]:
    """List the distinct texts. This is much faster than parsing, since most records hold only a time stamp."""
    blocks = _annotation_blocks(read_header(path))
    return {decode(text) for block in blocks for text in set(re.findall(rb"\x14([^\x14\x00]+)", block))}


def read_annotations(header: Header, origin: float, keywords: Sequence[bytes] = (b"",)) -> list[Annotation]:
    """Read the annotations, timed from `origin`. A part of the file that holds none of the keywords is skipped."""
    annotations: list[Annotation] = []
    for block in _annotation_blocks(header):
        lower = block.lower()
        for onset, duration, texts in ANNOTATION.findall(block) if any(word in lower for word in keywords) else ():
            seconds = float(duration) if duration.strip(b".") else 0.0
            for text in filter(None, texts.split(b"\x14")):
                # MNE writes an annotation for one channel as "text@@label".
                name, _, label = decode(text).partition("@@")
                annotations.append(
                    Annotation(round(float(onset) - origin, 6), seconds, name, (label,) if label else ())
                )
        if len(annotations) > MAX_ANNOTATIONS:
            raise SleepzooError(f"{header.path} has more than the limit of {MAX_ANNOTATIONS:,} annotations.")
    return annotations


def time_stamps(header: Header, first: int, last: int) -> np.ndarray:
    """Read when these records start, in seconds from the header's time. NaN where a record does not say."""
    clock = header.annotation_columns[0]
    rows = _column_bytes(header, clock, first, last, min(clock.samples * header.sample_bytes, 32))
    found = (TIME_STAMP.match(row.tobytes()) for row in rows)
    return np.array([float(match[0]) if match else np.nan for match in found])


def _column_bytes(header: Header, column: Column, first: int, last: int, width: int | None = None) -> np.ndarray:
    """Read the first `width` bytes of one signal in each of the records `first` to `last`."""
    offset = header.data_offset + first * header.record_bytes + column.offset
    width = column.samples * header.sample_bytes if width is None else width
    return read_strided(header.path, offset, header.record_bytes, width, last - first)


def _annotation_blocks(header: Header) -> Iterator[bytes]:
    for column in header.annotation_columns:
        step = max(ANNOTATION_BLOCK_BYTES // (column.samples * header.sample_bytes), 1)
        for first in range(0, header.records, step):
            yield _column_bytes(header, column, first, min(first + step, header.records)).tobytes()


def _signal(header: Header, column: Column, stretches: list[Stretch], seconds: float) -> Signal:
    rate = column.samples / header.record_seconds
    fault = ""
    if not (math.isfinite(column.gain) and column.gain != 0):
        fault = "its physical or digital range is empty"
    elif not 0 < rate <= MAX_RATE:
        fault = f"its rate is {rate:g} Hz, and the limit is {MAX_RATE:,}"

    @cache
    def pieces() -> list[Piece]:
        stored, size = partial(_read, header, column), column.samples
        return [Piece(round(onset * rate), count * size, stored, record * size) for onset, record, count in stretches]

    def read(start: int, stop: int) -> np.ndarray:
        return read_pieces(pieces(), start, stop)

    return Signal(column.label, rate, column.unit, round(seconds * rate), read, fault)


def _read(header: Header, column: Column, start: int, stop: int) -> np.ndarray:
    first, last = start // column.samples, -(-stop // column.samples)
    digital = as_integers(_column_bytes(header, column, first, last), header.sample_bytes)
    samples = digital[start - first * column.samples :][: stop - start].astype(np.float32)
    samples *= column.gain
    samples += column.shift
    return samples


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
    """Return the first time stamp, and the stretches between the gaps."""
    unbroken = [Stretch(0.0, 0, header.records)]
    if not header.annotation_columns:
        if header.discontinuous:
            warn(f"{header.path} is marked EDF+D but has no time stamps; it is read as continuous.")
        return 0.0, unbroken
    # The flag is often wrong both ways. The first and last stamps tell whether there is any gap.
    first, last = time_stamps(header, 0, 1)[0], time_stamps(header, header.records - 1, header.records)[0]
    check_size(str(header.path), 0, float(np.nan_to_num(max(abs(first), last - first))))
    excess = last - first - (header.records - 1) * header.record_seconds
    if abs(excess) <= JITTER_SECONDS or not (header.discontinuous or excess > 0):
        return float(np.nan_to_num(first)), unbroken
    onsets = time_stamps(header, 0, header.records) - first
    jumps = np.diff(onsets) - header.record_seconds
    if len(wrong := np.flatnonzero(~(jumps > -JITTER_SECONDS))):
        raise SleepzooError(
            f"{header.path} is damaged: the time stamp of record {wrong[0] + 2} is missing or runs backwards."
        )
    edges = [0, *(np.flatnonzero(jumps > JITTER_SECONDS) + 1).tolist(), header.records]
    return first, [Stretch(float(onsets[begin]), begin, end - begin) for begin, end in pairwise(edges)]
