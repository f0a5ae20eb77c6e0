"""The samples of a WFDB record, as signal(5) of the WFDB Applications Guide defines them.

The wfdb package reads them too, but it needs pandas, aiohttp and more, and imports for longer than a night is staged.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.limits import MAX_RATE
from sleepzoo.domain.recording import Recording, Signal
from sleepzoo.io.recordings.frames import as_integers, read_strided
from sleepzoo.io.recordings.pieces import Piece, placed_together, read_pieces
from sleepzoo.io.recordings.wfdb_header import Header, SignalLine, read_header

# The bits of a sample in each format that is read. The lowest value marks a sample as missing.
BITS = {16: 16, 61: 16, 160: 16, 24: 24, 32: 32, 80: 8, 212: 12}
BIG_ENDIAN, PACKED, UNSIGNED = 61, 212, (80, 160)
NO_FILE = "~"
MAX_SEGMENT_SIGNALS = 40_000


def read_recording(path: Path) -> Recording:
    header = read_header(path)
    if not header.segments:
        return _read_segment(path, header)
    parts = [
        (onset / header.rate, _read_segment(file, its)) for onset, file, its in _segments(path, header) if its.length
    ]
    if not parts:
        raise SleepzooError(f"{path} is not a recording: none of its segments holds a signal.")
    seconds = sum(length for _, length in header.segments) / header.rate
    return replace(placed_together(parts, seconds), name=str(path), start=header.start)


def files_of(path: Path) -> list[Path]:
    """List the data files and the segments' headers that a header names."""
    try:
        header = read_header(path)
        segments = list(_segments(path, header))
    except SleepzooError:
        return []
    lines = [*header.signals, *(line for _, _, its in segments for line in its.signals)]
    return [*(file for _, file, _ in segments), *dict.fromkeys(path.parent / line.file for line in lines)]


def _segments(path: Path, header: Header) -> Iterator[tuple[int, Path, Header]]:
    """Yield each segment's first frame, file and header. A first segment of no length only lists the signals."""
    onset = signals = 0
    for name, length in header.segments:
        if name != NO_FILE:
            file = path.with_name(f"{name}.hea")
            its = replace(read_header(file), length=length)
            if (signals := signals + len(its.signals)) > MAX_SEGMENT_SIGNALS:
                raise SleepzooError(
                    f"The segments of {path} have more than the limit of {MAX_SEGMENT_SIGNALS:,} signals."
                )
            yield onset, file, its
        onset += length


def _read_segment(path: Path, header: Header) -> Recording:
    signals: list[Signal] = []
    seconds = 0.0
    for name, group in groupby(header.signals, lambda line: line.file):
        lines, file = list(group), path.parent / name
        width, stored, fault = sum(line.per_frame for line in lines), 0, ""
        if lines[0].format not in BITS:
            fault = f"WFDB's format {lines[0].format} is not read, only {', '.join(map(str, sorted(BITS)))}"
        elif not file.is_file():
            fault = f"its data file {name} is not beside the header"
        else:
            stored = max(file.stat().st_size - lines[0].offset, 0) * 8 // (BITS[lines[0].format] * width)
            if stored < header.length:
                warn(f"{file} is truncated: the last {(header.length - stored) / header.rate:g} s are lost.")
        frames, column = min(stored, header.length or stored), 0
        seconds = max(seconds, frames / header.rate)
        for line in lines:
            read = partial(_read, file, replace(line, format=lines[0].format, offset=lines[0].offset), column, width)
            piece = Piece(0, min(frames, stored - line.skew) * line.per_frame, read, line.skew * line.per_frame)
            rate = header.rate * line.per_frame
            too_fast = f"its rate is {rate:g} Hz, and the limit is {MAX_RATE:,}" if rate > MAX_RATE else ""
            signals.append(Signal(line.label, rate, line.unit, 0, partial(read_pieces, [piece]), fault or too_fast))
            column += line.per_frame
    if not seconds:
        cause = next((signal.fault for signal in signals if signal.fault), "it has no samples")
        raise SleepzooError(f"{path} cannot be read: {cause}.")
    whole = tuple(replace(signal, length=round(seconds * signal.rate)) for signal in signals)
    return Recording(str(path), whole, seconds, header.start)


def _read(file: Path, line: SignalLine, column: int, width: int, start: int, stop: int) -> np.ndarray:
    """Read a signal whose samples begin at `column` in each frame of `width` samples."""
    bits = BITS[line.format]
    if line.format == PACKED:
        frame, within = np.divmod(np.arange(start, stop), line.per_frame)
        pair, is_second = np.divmod(frame * width + column + within, 2)
        # Two samples share three bytes. The middle byte holds the high four bits of each.
        packed = np.memmap(file, np.uint8, "r", line.offset)
        high = (packed[3 * pair + 1] >> 4 * is_second) & 0xF
        digital = ((high << 8 | packed[3 * pair + 2 * is_second]) ^ 0x800) - 0x800
    else:
        size, first, last = bits // 8, start // line.per_frame, -(-stop // line.per_frame)
        offset = line.offset + size * (first * width + column)
        digital = as_integers(read_strided(file, offset, size * width, size * line.per_frame, last - first), size)
        digital = digital[start - first * line.per_frame :][: stop - start]
        if line.format == BIG_ENDIAN:
            digital = digital.byteswap()
        elif line.format in UNSIGNED:
            digital = digital ^ -(2 ** (bits - 1))
    samples = ((digital - float(line.baseline)) / line.gain).astype(np.float32)
    samples[digital == -(2 ** (bits - 1))] = np.nan
    return samples
