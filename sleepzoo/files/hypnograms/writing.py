"""Writing a hypnogram as CSV, JSON, EDF+ annotations or BIDS events."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.hypnogram import ANNOTATIONS, Hypnogram
from sleepzoo.domain.stages import EPOCH_SECONDS, LABELS, STAGES, runs
from sleepzoo.domain.statistics import Moment, sleep_statistics
from sleepzoo.files.atomic import PathLike, write_atomically
from sleepzoo.files.recordings import first_bytes, format_of, holds_signals
from sleepzoo.files.recordings.edf_header import UNKNOWN_DATE
from sleepzoo.files.text import write_rows

FORMATS = ("csv", "json", "edf", "tsv")
DESCRIPTIONS = ("Wake", "Non-REM stage 1", "Non-REM stage 2", "Non-REM stage 3", "REM sleep", "Unscored")


def write_hypnogram(
    hypnogram: Hypnogram, path: PathLike, *, lights_off: Moment = None, lights_on: Moment = None
) -> Path:
    """The extension picks the format: .csv, .json, .edf (EDF+ annotations) or .tsv (BIDS events).

    JSON also has the sleep statistics, which the lights bound.
    """
    target = Path(path)
    content: str | bytes
    match check_target(target):
        case "json":
            content = _as_json(hypnogram, sleep_statistics(hypnogram, lights_off, lights_on))
        case "edf":
            content = _as_edf(hypnogram)
        case "tsv":
            content = write_rows(_rows(hypnogram, "n/a"), "\t")
        case _:
            content = as_csv(hypnogram)
    write_atomically(target, content)
    sidecar = target.with_suffix(".json")
    if target.name.lower().endswith("events.tsv") and not sidecar.exists():
        levels = dict(zip(LABELS, DESCRIPTIONS, strict=True))
        write_atomically(sidecar, json.dumps({"stage": {"Description": "Sleep stage", "Levels": levels}}, indent=2))
    return target


def check_target(target: Path) -> str:
    """The format that `target` asks for."""
    kind = target.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise SleepzooError(f"{target} must end in one of {', '.join(f'.{each}' for each in FORMATS)}.")
    if target.is_file() and format_of(first_bytes(target)) and holds_signals(target):
        raise SleepzooError(f"{target} is a recording, and is never overwritten. Choose another output.")
    return kind


def as_csv(hypnogram: Hypnogram) -> str:
    header, *rows = _rows(hypnogram, "")
    return write_rows([["epoch", *header], *([epoch, *row] for epoch, row in enumerate(rows))])


def _rows(hypnogram: Hypnogram, blank: str) -> list[list[object]]:
    rows: list[list[object]] = [["onset", "duration", "stage"]]
    for onset, stage in zip(hypnogram.onsets.tolist(), hypnogram.stages, strict=True):
        rows.append([f"{onset:.6f}".rstrip("0").rstrip("."), EPOCH_SECONDS, stage])
    if hypnogram.probabilities is not None:
        rows[0] += [f"p_{stage}" for stage in STAGES]
        for row, values in zip(rows[1:], hypnogram.probabilities.tolist(), strict=True):
            row += [f"{value:.6f}" if value == value else blank for value in values]
    if hypnogram.quality is not None:
        for row, note in zip(rows, ["quality", *hypnogram.quality], strict=True):
            row.append(note or "ok")
    return rows


def _as_json(hypnogram: Hypnogram, statistics: dict[str, Any]) -> bytes:
    import msgspec

    from sleepzoo.files.hypnograms.documents import Document
    from sleepzoo.version import __version__

    rows = None
    if hypnogram.probabilities is not None:
        rows = [None if np.isnan(row).any() else row.tolist() for row in hypnogram.probabilities.astype(float).round(6)]
    document = Document(
        provenance={"sleepzoo": __version__} | hypnogram.provenance,
        start=hypnogram.start,
        onset=hypnogram.onset,
        statistics=statistics,
        stages=list(hypnogram.stages),
        probabilities=rows,
        quality=None if hypnogram.quality is None else list(hypnogram.quality),
    )
    return msgspec.json.format(msgspec.json.encode(document), indent=1) + b"\n"


def _as_edf(hypnogram: Hypnogram) -> bytes:
    import edfio

    start, onsets = hypnogram.start or UNKNOWN_DATE, hypnogram.onsets.tolist()
    # EDF's two-digit year runs from 1985 to 2084.
    dated = start.date() != UNKNOWN_DATE.date() and 1985 <= start.year <= 2084
    notes = [
        edfio.EdfAnnotation(onsets[first], EPOCH_SECONDS * (last - first), ANNOTATIONS[hypnogram.codes[first]])
        for first, last in runs(hypnogram.codes)
    ]
    recording, buffer = edfio.Recording(startdate=start.date() if dated else None), io.BytesIO()
    edfio.Edf([], recording=recording, starttime=start.time(), annotations=notes).write(buffer)
    return buffer.getvalue()
