"""Writing a hypnogram as CSV, JSON, EDF+ annotations or BIDS events."""

import io
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.domain.clock import UNKNOWN_DATE, Moment, is_dated
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.hypnogram import ANNOTATIONS, CHANGED, CONFIRMED, Hypnogram, model_labelled
from sleepzoo.domain.lights import lights_in, place_lights, stated_lights, stating
from sleepzoo.domain.stages import EPOCH_SECONDS, LABELS, STAGES, UNSCORED, runs
from sleepzoo.domain.statistics import sleep_statistics
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.hypnograms.marks import (
    LIGHTS_COLUMNS,
    MODEL_COLUMN,
    MODEL_EQUIPMENT,
    REVIEW_ANNOTATIONS,
    SOURCE_COLUMN,
    model_names,
)
from sleepzoo.io.outputs import write_output
from sleepzoo.io.recordings import first_bytes, format_of, holds_signals
from sleepzoo.io.text import table_bytes, write_rows

FORMATS = ("csv", "json", "edf", "tsv")
DESCRIPTIONS = ("Wake", "Non-REM stage 1", "Non-REM stage 2", "Non-REM stage 3", "REM sleep", "Unscored")
# What is left of the 80 characters of EDF+'s recording field.
LONGEST_EDF_NAME = 38


def write_hypnogram(
    hypnogram: Hypnogram, path: PathLike, *, lights_off: Moment = None, lights_on: Moment = None
) -> Path:
    """Write a hypnogram in the format that the path's extension names.

    A file that is already there is moved aside, with a warning, unless sleepzoo wrote it and nobody changed it since.

    Parameters
    ----------
    hypnogram : Hypnogram
        The stages, with whatever probabilities, quality notes and review marks they have.
    path : str or path
        Ends in .csv, .json, .edf (EDF+ annotations) or .tsv (BIDS events). A name that ends in events.tsv also gets
        a JSON sidecar, which defines every column.
    lights_off : float, str, time or datetime, optional
        Seconds from the recording's start, or a clock time. It is written in the file, and bounds the statistics
        that JSON holds. A clock time is left out, with a warning, if the hypnogram has no start time.
    lights_on : float, str, time or datetime, optional
        Likewise. Either light overrides the one that the hypnogram's own file stated.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> hypnogram = sleepzoo.Hypnogram(["W", "N1"])
    >>> print(sleepzoo.write_hypnogram(hypnogram, "nap.csv").read_text(), end="")
    epoch,onset,duration,stage
    0,0,30,W
    1,30,30,N1
    """
    target = Path(path)
    if given := place_lights(hypnogram, lights_off, lights_on):
        hypnogram = stating(hypnogram, given.over(stated_lights(hypnogram)))
    content: str | bytes
    match check_target(target):
        case "json":
            content = _as_json(hypnogram, sleep_statistics(hypnogram, *given))
        case "edf":
            content = _as_edf(hypnogram)
        case "tsv":
            content = _as_table(_columns(hypnogram, "n/a", "\t"), "\t")
        case _:
            content = table_bytes(as_csv(hypnogram))
    # A person's corrections are their work, although it is sleepzoo that writes them.
    is_reviewed = any(hypnogram.review or ()) or "reviewed_lights" in hypnogram.provenance
    write_output(target, content, replaceable=not is_reviewed)
    if sidecar := sidecar_of(target):
        write_output(sidecar, _as_sidecar(hypnogram))
    return target


def check_target(target: Path) -> str:
    """Return the format that `target` asks for, and refuse to overwrite a recording."""
    kind = target.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise SleepzooError(f"{target} must end in one of {', '.join(f'.{each}' for each in FORMATS)}.")
    if target.is_file() and format_of(first_bytes(target)) and holds_signals(target):
        raise SleepzooError(f"{target} is a recording, and is never overwritten. Choose another output.")
    return kind


def sidecar_of(target: Path) -> Path | None:
    """Return the BIDS sidecar that is written with `target`, if it gets one."""
    return target.with_suffix(".json") if target.name.lower().endswith("events.tsv") else None


def left_out(hypnogram: Hypnogram, kind: str) -> list[str]:
    """List what the hypnogram has that a format cannot hold."""
    parts = {"probabilities": hypnogram.probabilities is not None, "quality notes": hypnogram.quality is not None}
    return [name for name, present in parts.items() if present and kind == "edf"]


def as_csv(hypnogram: Hypnogram) -> str:
    return _as_table({"epoch": list(map(str, range(len(hypnogram))))} | _columns(hypnogram, "", ","), ",")


def _as_table(columns: dict[str, list[str]], delimiter: str) -> str:
    return "\n".join(map(delimiter.join, [columns, *zip(*columns.values(), strict=True)])) + "\n"


def _columns(hypnogram: Hypnogram, blank: str, delimiter: str) -> dict[str, list[str]]:
    def as_cells(texts: list[str]) -> list[str]:
        """Quote free text and guard it against formulas. This is slow, so each distinct text is done once."""
        cells = {text: text and write_rows([[text]], delimiter).removesuffix("\n") for text in set(texts)}
        return [cells[text] for text in texts]

    columns = {
        "onset": list(map(_seconds, hypnogram.onsets.tolist())),
        "duration": [str(EPOCH_SECONDS)] * len(hypnogram),
        "stage": list(hypnogram.stages),
    }
    if hypnogram.probabilities is not None:
        for stage, values in zip(STAGES, hypnogram.probabilities.T.tolist(), strict=True):
            columns[f"p_{stage}"] = [blank if math.isnan(value) else f"{value:.6f}" for value in values]
    if hypnogram.quality is not None:
        columns["quality"] = as_cells([note or "ok" for note in hypnogram.quality])
    if hypnogram.review is not None:
        columns["review"] = [mark or blank for mark in hypnogram.review]
    if _needs_model_column(hypnogram):
        columns[MODEL_COLUMN] = as_cells([model_names(hypnogram)] * len(hypnogram))
    for name, cell in _lights_cells(hypnogram).items():
        columns[name] = as_cells([cell or blank, *[blank] * (len(hypnogram) - 1)])
    return columns


def _lights_cells(hypnogram: Hypnogram) -> dict[str, str]:
    """Give the first row's cell for each column of lights."""
    provenance, cells = hypnogram.provenance if len(hypnogram) else {}, {}
    for key, names in LIGHTS_COLUMNS.items():
        for name, seconds in zip(names, lights_in(provenance, key), strict=True) if key in provenance else ():
            cells[name] = "" if seconds is None else _seconds(seconds)
    return cells | ({SOURCE_COLUMN: stated_lights(hypnogram).source} if "lights" in provenance else {})


def _seconds(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")


def _needs_model_column(hypnogram: Hypnogram) -> bool:
    """Tell whether a column must name the model, because there are no probabilities to show that it is one."""
    return hypnogram.probabilities is None and bool(model_labelled(hypnogram).any())


def _as_sidecar(hypnogram: Hypnogram) -> str:
    stage: dict[str, Any] = {"Description": "Sleep stage", "Levels": dict(zip(LABELS, DESCRIPTIONS, strict=True))}
    columns: dict[str, Any] = {
        "Description": "A sleep stage for every 30 seconds",
        "onset": {"Description": "Start of the epoch, from the start of the recording", "Units": "s"},
        "duration": {"Description": "Length of the epoch", "Units": "s"},
        "stage": stage,
    }
    if model_labelled(hypnogram).any():
        stage["Description"] = "Sleep stage, model-labelled"
        if models := hypnogram.provenance.get("models"):
            stage["Models"] = models
    if hypnogram.probabilities is not None:
        for label, description in zip(STAGES, DESCRIPTIONS, strict=False):
            columns[f"p_{label}"] = {"Description": f"The model's probability, from 0 to 1, of: {description}"}
    if hypnogram.quality is not None:
        columns["quality"] = {"Description": "The faults that were found in the epoch's signals, or ok"}
    if hypnogram.review is not None:
        columns["review"] = {
            "Description": "What a person did with the epoch's stage; n/a if nothing",
            "Levels": {CONFIRMED: "Checked and kept", CHANGED: "Checked and changed"},
        }
    if _needs_model_column(hypnogram):
        columns[MODEL_COLUMN] = {"Description": "The model that gave the stages"}
    for name in _lights_cells(hypnogram):
        if name == SOURCE_COLUMN:
            columns[name] = {"Description": "Where the stated lights came from; in the first row"}
        else:
            how = "As stated" if name in LIGHTS_COLUMNS["lights"] else "As a person set it"
            columns[name] = {"Description": f"{how}, from the start of the recording; in the first row", "Units": "s"}
    return json.dumps(columns, indent=2, default=str) + "\n"


def _as_json(hypnogram: Hypnogram, statistics: dict[str, Any]) -> bytes:
    import msgspec

    from sleepzoo.io.hypnograms.json_files import Document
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
        review=msgspec.UNSET if hypnogram.review is None else list(hypnogram.review),
    )
    return msgspec.json.format(msgspec.json.encode(document), indent=1) + b"\n"


def _as_edf(hypnogram: Hypnogram) -> bytes:
    import edfio

    onsets = hypnogram.onsets.tolist()

    def annotate(texts: list[str]) -> list[edfio.EdfAnnotation]:
        return [
            edfio.EdfAnnotation(onsets[first], EPOCH_SECONDS * (last - first), texts[first])
            for first, last in runs(np.array(texts))
            if texts[first]
        ]

    notes = annotate([ANNOTATIONS[code] for code in hypnogram.codes])
    notes += annotate([REVIEW_ANNOTATIONS.get(mark, "") for mark in _marks_without_probabilities(hypnogram)])
    lights = zip(lights_in(hypnogram.provenance, "reviewed_lights"), lights_in(hypnogram.provenance), strict=True)
    for text, (reviewed, stated) in zip(("Lights off", "Lights on"), lights, strict=True):
        if (seconds := stated if reviewed is None else reviewed) is not None:
            notes.append(edfio.EdfAnnotation(seconds, None, text))
    start = hypnogram.start or UNKNOWN_DATE
    # EDF's two-digit year runs from 1985 to 2084.
    date = start.date() if is_dated(start) and 1985 <= start.year <= 2084 else None
    if model_labelled(hypnogram).any():
        name = re.sub(r"[^!-~]", "_", model_names(hypnogram).replace(" + ", "+"))[-LONGEST_EDF_NAME:]
        recording = edfio.Recording(startdate=date, equipment_code=MODEL_EQUIPMENT, additional=[name])
    else:
        recording = edfio.Recording(startdate=date)
    buffer = io.BytesIO()
    edfio.Edf([], recording=recording, starttime=start.time(), annotations=notes).write(buffer)
    return buffer.getvalue()


def _marks_without_probabilities(hypnogram: Hypnogram) -> list[str]:
    """Add marks for edits made in another program, which can be recognised only beside the probabilities."""
    marks = list(hypnogram.review or [""] * len(hypnogram))
    by_model = model_labelled(hypnogram)
    if by_model.any():
        for epoch in np.flatnonzero(~by_model & (hypnogram.codes != UNSCORED)):
            marks[epoch] = marks[epoch] or CHANGED
    return marks
