"""The review page: this folder's HTML, CSS and scripts, joined with one night's data into a single file."""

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

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.hypnogram import DOUBTFUL_BELOW, Hypnogram, confidence, model_labelled, timeline_of
from sleepzoo.domain.latencies import doubtful_latencies
from sleepzoo.domain.lights import Lights, choose_lights, lights_in
from sleepzoo.domain.pictures import ROWS, STAGE_COLOURS
from sleepzoo.io.hypnograms.writing import as_csv
from sleepzoo.reports.canvas import png_of
from sleepzoo.reports.page import png_address
from sleepzoo.reports.scored_night import ScoredNight
from sleepzoo.reports.spectrogram import TOP_HERTZ, spectrogram, spectrogram_image
from sleepzoo.reports.summary import TITLES, fault_title
from sleepzoo.reports.traces import Trace
from sleepzoo.version import __version__

FOLDER = Path(__file__).parent
# Each script may use what those before it declare. The store, which keeps the edits, goes between the two groups.
DATA_SCRIPTS = ("night.js", "statistics.js", "scoring.js")
DISPLAY_SCRIPTS = ("view.js", "channels.js", "overview.js", "traces.js", "panels.js", "actions.js", "controls.js")
MOST_SPECTROGRAM_COLUMNS = 4000


def offline_page(night: ScoredNight, traces: Sequence[Trace]) -> str:
    """Render the page that needs no server."""
    hypnogram = night.hypnogram
    scoring = json.dumps([hypnogram.stages, hypnogram.review, float(hypnogram.onset), str(hypnogram.start)])
    # The page saves this table with the edits filled in, so that only Python defines the format.
    blank = replace(
        hypnogram,
        review=hypnogram.review or [""] * len(hypnogram),
        provenance=hypnogram.provenance | {"reviewed_lights": [None, None]},
    )
    data = {"key": storage_key(night, traces, scoring), "table": list(csv.reader(io.StringIO(as_csv(blank))))}
    return render_page(night, traces, FOLDER / "offline.js", data)


def render_page(night: ScoredNight, traces: Sequence[Trace], store: Path, more: dict[str, Any]) -> str:
    """Render the page with the `store` script that keeps its edits, and `more` data for that script.

    The night's `lights` must be those that apply where a person has set none.
    """
    data = _describe_night(night) | describe_scoring(night.hypnogram, night.lights) | more
    data["channels"] = [describe_trace(trace) for trace in traces]
    power = spectrogram_image(spectrogram(night.signal))
    power = power.resize((min(power.width, MOST_SPECTROGRAM_COLUMNS), power.height), Image.Resampling.BOX)
    scripts = [*(FOLDER / name for name in DATA_SCRIPTS), store, *(FOLDER / name for name in DISPLAY_SCRIPTS)]
    return Template((FOLDER / "page.html").read_text("utf-8")).substitute(
        version=__version__,
        connections="'self'" if "study" in more else "'none'",
        style=(FOLDER / "page.css").read_text("utf-8"),
        spectrogram=png_address(png_of(power)),
        # Text from the files reaches the page only as JSON, in which no "<" is left to close its element.
        night=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
        signals="\n".join(f'<script type="text/plain" class="signal">{trace.base64}</script>' for trace in traces),
        scripts="\n".join(f"<script>\n{path.read_text('utf-8')}</script>" for path in scripts),
    )


def describe_scoring(hypnogram: Hypnogram, lights: Lights) -> dict[str, Any]:
    """Give the scripts the part of a night that an edit can change."""
    try:
        latencies = doubtful_latencies(hypnogram, choose_lights(hypnogram, lights))
    except SleepzooError:
        # Lights that were edited by hand may leave no time in bed. The page must open, so that they can be corrected.
        latencies = []
    return {
        "stages": hypnogram.codes.tolist(),
        "marks": list(hypnogram.review or [""] * len(hypnogram)),
        "modelLabelled": model_labelled(hypnogram).tolist(),
        "reviewedLights": lights_in(hypnogram.provenance, "reviewed_lights"),
        "doubtfulLatencies": [
            {"title": latency.title, "message": latency.message, "epochs": latency.epochs} for latency in latencies
        ],
    }


def describe_trace(trace: Trace) -> dict[str, Any]:
    return {
        "name": trace.lead.name,
        "kind": trace.lead.kind,
        "rate": trace.rate,
        "calibrated": trace.calibrated,
        "filters": trace.filters,
    }


def storage_key(night: ScoredNight, traces: Sequence[Trace], scoring: str) -> str:
    """Make the key under which the browser keeps a page's edits.

    Pages may all share one store, and two nights may have the same stages or file name. So the key is a hash of the
    whole main EEG, and of a text that identifies the scoring. The same page made again has the same key, even with
    other EOG or EMG.
    """
    main = next((trace for trace in traces if trace.lead.name == night.signal.lead.name), traces[0])
    return f"sleepzoo-review-{hashlib.sha256(main.packed + scoring.encode()).hexdigest()[:32]}"


def _describe_night(night: ScoredNight) -> dict[str, Any]:
    """Give the scripts the part that no edit changes. It has the time of day, but no date and no name."""
    hypnogram, lights, timeline = night.hypnogram, night.lights, timeline_of(night.hypnogram)
    probabilities = None
    if hypnogram.probabilities is not None:
        rows = hypnogram.probabilities.astype(float).round(3)
        probabilities = [None if np.isnan(row).any() else row.tolist() for row in rows]
    # Where a light falls does not depend on the stages, and the page may score epochs that are unscored now.
    first, stop = lights.epochs(hypnogram.with_stages(slice(None), "W"))
    return {
        "models": night.models,
        "notices": night.notices,
        "reference": None if night.reference is None else night.reference.codes.tolist(),
        "probabilities": probabilities,
        "confidence": [None if np.isnan(value) else value for value in confidence(hypnogram).tolist()],
        "doubtfulBelow": DOUBTFUL_BELOW,
        "faults": [", ".join(fault_title(fault) for fault in note.split("+") if fault) for note in night.faults],
        "lights": [None if lights.off is None else first, None if lights.on is None else stop],
        "onset": float(hypnogram.onset),
        "firstEpochSeconds": timeline.seconds_after_midnight + hypnogram.onset,
        "hasClock": hypnogram.start is not None,
        "ticks": [(timeline.share(seconds), label) for seconds, label in timeline.ticks(10)],
        "rows": ROWS,
        "colours": STAGE_COLOURS,
        "topHertz": TOP_HERTZ,
        "titles": TITLES,
    }
