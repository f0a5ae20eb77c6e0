"""A cohort's index page: each night with a small hypnogram, those most in need of a look first."""

from collections.abc import Sequence
from html import escape
from pathlib import Path, PurePath
from string import Template
from typing import Any
from urllib.parse import quote

import numpy as np

from sleepzoo.cohorts.ledger import SUMMARY, Row
from sleepzoo.cohorts.rows import DOUBTFUL, SURE
from sleepzoo.domain.hypnogram import DOUBTFUL_BELOW
from sleepzoo.domain.pictures import ROWS, staircases, stretches_of
from sleepzoo.domain.stages import REM, UNSCORED
from sleepzoo.io.recordings.edf_header import UNKNOWN_DATE
from sleepzoo.version import __version__

# A drawing is one unit wide for each epoch. Its heights are pixels from the top.
FIRST_ROW, ROW_HEIGHT, MARKS_HEIGHT, HEIGHT = 3, 8, 44, 48
# Warnings count as this share of a night. A model can be sure and wrong, as on a heartbeat, so they must lift a night
# above the ordinary ones; but many are mild, so not above one that is mostly doubtful.
WEIGHT_OF_WARNINGS = 0.25
CODE_OF = {letter: code for letters in (SURE, DOUBTFUL) for code, letter in enumerate(letters)} | {"?": UNSCORED}


def render_index(rows: Sequence[Row], sketches: Sequence[str]) -> str:
    nights = sorted(zip(rows, sketches, strict=True), key=lambda night: _need(*night), reverse=True)
    counts = {
        "failed": sum(bool(row["error"]) for row in rows),
        "with warnings": sum(bool(row["warnings"]) for row in rows),
        "edited": sum(bool(row["edited"]) for row in rows),
    }
    overview = [f"{len(rows):,} night{'s' * (len(rows) != 1)}"]
    overview += [f"{count:,} {kind}" for kind, count in counts.items() if count]
    models = sorted({row["model"] for row in rows if row["model"]})
    scored = any(row["scoring"] for row in rows)
    here = Path(__file__)
    return Template(here.with_suffix(".html").read_text("utf-8")).substitute(
        style=here.with_suffix(".css").read_text("utf-8"),
        overview=", ".join(overview),
        models=escape(", ".join(models) or "no model"),
        agreement_heading='<th scope="col">κ with scoring</th>' * scored,
        nights="\n".join(_night(row, sketch, scored) for row, sketch in nights),
        threshold=f"{DOUBTFUL_BELOW:.0%}",
        summary=SUMMARY,
        version=__version__,
    )


def _need(row: Row, sketch: str) -> tuple[bool, float]:
    """Failures, and then the share of epochs that are doubtful or have no stage."""
    unsure = sum(sketch.count(letter) for letter in DOUBTFUL)
    return bool(row["error"]), unsure / max(len(sketch), 1) + WEIGHT_OF_WARNINGS * bool(row["warnings"])


def _night(row: Row, sketch: str, scored: bool) -> str:
    figures = [
        _figure(row["to_review_pct"], "{:.0f}%"),
        _figure(row["mean_confidence"], "{:.0%}"),
        _figure(row["total_sleep_time_min"], "{:.0f} min"),
        _figure(row["sleep_efficiency_pct"], "{:.0f}%"),
        *([_figure(row["kappa"], "{:.2f}")] if scored else []),
    ]
    across = len(figures) + 1
    if row["error"]:
        lines = [f'{_heading(row)}<td class="error" colspan="{across}">Failed: {escape(row["error"])}</td>']
    else:
        lines = [f"{_heading(row)}<td>{_drawing(sketch)}</td>{''.join(f'<td>{figure}</td>' for figure in figures)}"]
    if row["warnings"]:
        lines.append(f'<td class="warning" colspan="{across}">{escape(row["warnings"])}</td>')
    return f"<tbody>{''.join(f'<tr>{line}</tr>' for line in lines)}</tbody>"


def _heading(row: Row) -> str:
    name = escape(PurePath(row["recording"]).name)
    if row["report"]:
        name = f'<a href="{quote(row["report"], errors="surrogateescape")}">{name}</a>'
    mark = ' <span class="edited">edited</span>' if row["edited"] else ""
    start = (row["start"] or "").replace("T", " ")[:16].removeprefix(f"{UNKNOWN_DATE:%Y-%m-%d} ")
    details = escape(" · ".join(filter(None, [row["subject"], start])))
    return f'<th scope="rowgroup" rowspan="{2 if row["warnings"] else 1}">{name}{mark}<small>{details}</small></th>'


def _figure(value: Any, style: str) -> str:
    return "–" if value is None else style.format(value)


def _drawing(sketch: str) -> str:
    codes = np.array([CODE_OF.get(letter, UNSCORED) for letter in sketch])
    lines = ("M" + " ".join(f"{epoch} {_height(row)}" for epoch, row in corners) for corners in staircases(codes))
    paths = {
        "unscored": _bars(codes == UNSCORED, HEIGHT // 2),
        "stages": "".join(lines),
        "rem": _bars(codes == REM, _height(ROWS.index(REM))),
        "doubtful": _bars(np.array([letter not in SURE for letter in sketch]), MARKS_HEIGHT),
    }
    drawn = "".join(f'<path class="{name}" d="{path}"/>' for name, path in paths.items() if path)
    box = f'viewBox="0 0 {len(codes)} {HEIGHT}" preserveAspectRatio="none"'
    return f'<svg role="img" aria-label="Hypnogram" {box}>{drawn}</svg>'


def _height(row: int) -> int:
    return FIRST_ROW + ROW_HEIGHT * row


def _bars(marked: np.ndarray, height: int) -> str:
    return "".join(f"M{first} {height}H{last}" for first, last in stretches_of(marked))
