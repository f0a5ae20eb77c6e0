"""The review page: this folder's HTML, CSS and scripts, joined with one night's data into a single file."""

import base64
import csv
import hashlib
import io
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from PIL import Image

from sleepzoo.domain.hypnogram import DOUBTFUL_BELOW, confidence, model_labelled, timeline_of
from sleepzoo.domain.pictures import ROWS, STAGE_COLOURS
from sleepzoo.domain.statistics import time_in_bed
from sleepzoo.io.hypnograms.writing import as_csv
from sleepzoo.reports.canvas import png_of
from sleepzoo.reports.page import png_address
from sleepzoo.reports.scored_night import ScoredNight
from sleepzoo.reports.spectrogram import TOP_HERTZ, spectrogram, spectrogram_image
from sleepzoo.reports.summary import TITLES, fault_title
from sleepzoo.reports.traces import Trace
from sleepzoo.version import __version__

FOLDER = Path(__file__).parent
# Each may use what those before it declare.
SCRIPTS = ("night.js", "statistics.js", "scoring.js", "overview.js", "traces.js", "panels.js", "controls.js")
MOST_SPECTROGRAM_COLUMNS = 4000


def render_review_page(night: ScoredNight, traces: Sequence[Trace]) -> str:
    # Text from the files reaches the page only as JSON, in which no "<" is left to close its element.
    data = json.dumps(_describe(night, traces), allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    power = spectrogram_image(spectrogram(night.signal))
    power = power.resize((min(power.width, MOST_SPECTROGRAM_COLUMNS), power.height), Image.Resampling.BOX)
    signals = (base64.b64encode(trace.packed).decode() for trace in traces)
    return Template(_read("page.html")).substitute(
        version=__version__,
        style=_read("page.css"),
        spectrogram=png_address(png_of(power)),
        night=data,
        signals="\n".join(f'<script type="text/plain" class="signal">{signal}</script>' for signal in signals),
        scripts="\n".join(f"<script>\n{_read(name)}</script>" for name in SCRIPTS),
    )


def _describe(night: ScoredNight, traces: Sequence[Trace]) -> dict[str, Any]:
    """All that the scripts know of the night. It has the time of day, but no date and no name."""
    hypnogram, timeline = night.hypnogram, timeline_of(night.hypnogram)
    marks = hypnogram.review or [""] * len(hypnogram)
    probabilities = None
    if hypnogram.probabilities is not None:
        rows = hypnogram.probabilities.astype(float).round(3)
        probabilities = [None if np.isnan(row).any() else row.tolist() for row in rows]
    by_model = model_labelled(hypnogram)
    return {
        "key": _storage_key(night, traces),
        "models": night.models,
        "notices": night.notices,
        "stages": hypnogram.codes.tolist(),
        "marks": list(marks),
        "modelLabelled": by_model.tolist(),
        "reference": None if night.reference is None else night.reference.codes.tolist(),
        "probabilities": probabilities,
        "confidence": [None if np.isnan(value) else value for value in confidence(hypnogram).tolist()],
        "doubtfulBelow": DOUBTFUL_BELOW,
        "faults": [", ".join(fault_title(fault) for fault in note.split("+") if fault) for note in night.faults],
        "lights": _lights_as_epochs(night),
        "firstEpochSeconds": timeline.seconds_after_midnight + hypnogram.onset,
        "hasClock": hypnogram.start is not None,
        "ticks": [(timeline.share(seconds), label) for seconds, label in timeline.ticks(10)],
        "rows": ROWS,
        "colours": STAGE_COLOURS,
        "topHertz": TOP_HERTZ,
        "titles": TITLES,
        "channels": [
            {
                "name": trace.lead.name,
                "kind": trace.lead.kind,
                "rate": trace.rate,
                "calibrated": trace.calibrated,
                "filters": trace.filters,
            }
            for trace in traces
        ],
        # The file that the page saves. It only fills in the stages and the marks, so the format has one author.
        "table": list(csv.reader(io.StringIO(as_csv(replace(hypnogram, review=marks))))),
    }


def _lights_as_epochs(night: ScoredNight) -> tuple[int | None, int | None]:
    """The first epoch in bed and one past the last; None for an end that moves with the scored epochs."""
    lights_off, lights_on = night.lights
    # Where a light falls does not depend on the stages, and the page may score epochs that are unscored now.
    first, last = time_in_bed(night.hypnogram.with_stages(slice(None), "W"), lights_off, lights_on)
    return None if lights_off is None else first, None if lights_on is None else last


def _storage_key(night: ScoredNight, traces: Sequence[Trace]) -> str:
    """Where the browser keeps this page's edits.

    Pages that are opened as files may all share one store, and two nights may have the same stages or file name. So
    the key is a hash of the whole main EEG and of the scoring that the edits apply to. The same page made again, even
    with other EOG or EMG, finds them.
    """
    main = next((trace for trace in traces if trace.lead.name == night.signal.lead.name), traces[0])
    hypnogram = night.hypnogram
    scoring = json.dumps([hypnogram.stages, hypnogram.review, float(hypnogram.onset), str(hypnogram.start)])
    return f"sleepzoo-review-{hashlib.sha256(main.packed + scoring.encode()).hexdigest()[:32]}"


def _read(name: str) -> str:
    return (FOLDER / name).read_text("utf-8")
