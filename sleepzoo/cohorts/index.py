"""A cohort's index page: each night with a small hypnogram, those that most need a review first."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from html import escape
from pathlib import Path, PurePath
from string import Template
from typing import Any
from urllib.parse import quote

import numpy as np

from sleepzoo.cohorts.ledger import SUMMARY, Row
from sleepzoo.cohorts.rows import DOUBTFUL, SURE, codes_in
from sleepzoo.domain.clock import UNKNOWN_DATE
from sleepzoo.domain.hypnogram import DOUBTFUL_BELOW
from sleepzoo.domain.pictures import ROWS, staircases
from sleepzoo.domain.stages import REM, UNSCORED, stretches_of
from sleepzoo.version import __version__

# A drawing is one unit wide for each epoch. Its heights are pixels from the top.
FIRST_ROW, ROW_HEIGHT, MARKS_HEIGHT, HEIGHT = 3, 8, 44, 48
# Warnings count as this share of a night. A model can be sure and wrong, as on a heartbeat, so they must lift a night
# above the ordinary ones. But many are mild, so they must not lift it above one that is mostly doubtful.
WEIGHT_OF_WARNINGS = 0.25
Links = Callable[[Row], str]


def render_index(rows: Sequence[Row], sketches: Sequence[str], links: Links | None = None) -> str:
    """Build the page. With `links`, each night leads to the address that it gives, and nothing leads to a file."""
    nights = sorted(zip(rows, sketches, strict=True), key=lambda night: _need_of_review(*night), reverse=True)
    counts = {
        "failed": sum(bool(row["error"]) for row in rows),
        "with warnings": sum(bool(row["warnings"]) for row in rows),
        "edited": sum(bool(row["edited"]) for row in rows),
        "reviewed": sum(bool(row["reviewed"]) for row in rows),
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
        nights="\n".join(_night(row, sketch, scored, links or _report_address) for row, sketch in nights),
        threshold=f"{DOUBTFUL_BELOW:.0%}",
        summary=SUMMARY if links else f'<a href="{SUMMARY}">{SUMMARY}</a>',
        version=__version__,
    )


def _need_of_review(row: Row, sketch: str) -> tuple[bool, bool, bool, float]:
    """Rank a night: failures, doubtful latencies, then the share of doubtful epochs. A finished review comes last."""
    is_finished = bool(row["reviewed"]) and row["to_review_epochs"] == 0
    share = sum(sketch.count(letter) for letter in DOUBTFUL) / max(len(sketch), 1)
    share += WEIGHT_OF_WARNINGS * bool(row["warnings"])
    return bool(row["error"]), bool(row["doubtful_latencies"]), not is_finished, share


def _report_address(row: Row) -> str:
    return quote(row["report"] or "", errors="surrogateescape")


def _night(row: Row, sketch: str, scored: bool, links: Links) -> str:
    figures = [
        _figure(row["to_review_epochs"], "{:,}"),
        _figure(row["checked_epochs"], "{:,}"),
        _figure(row["mean_confidence"], "{:.0%}"),
        _figure(row["total_sleep_time_min"], "{:.0f} min"),
        _figure(row["sleep_efficiency_pct"], "{:.0f}%"),
        *([_figure(row["kappa"], "{:.2f}")] if scored else []),
    ]
    across, heading = len(figures) + 1, _heading(row, "" if row["error"] else links(row))
    if row["error"]:
        lines = [f'{heading}<td class="error" colspan="{across}">Failed: {escape(row["error"])}</td>']
    else:
        lines = [f"{heading}<td>{_drawing(sketch)}</td>{''.join(f'<td>{figure}</td>' for figure in figures)}"]
    if row["warnings"]:
        lines.append(f'<td class="warning" colspan="{across}">{escape(row["warnings"])}</td>')
    return f"<tbody>{''.join(f'<tr>{line}</tr>' for line in lines)}</tbody>"


def _heading(row: Row, address: str) -> str:
    name = escape(PurePath(row["recording"]).name)
    if address:
        name = f'<a href="{escape(address)}">{name}</a>'
    mark = "".join(f' <span class="edited">{word}</span>' for word in ("edited", "reviewed") if row[word])
    start = (row["start"] or "").replace("T", " ")[:16].removeprefix(f"{UNKNOWN_DATE:%Y-%m-%d} ")
    details = escape(" · ".join(filter(None, [row["subject"], start])))
    return f'<th scope="rowgroup" rowspan="{2 if row["warnings"] else 1}">{name}{mark}<small>{details}</small></th>'


def _figure(value: Any, style: str) -> str:
    return "–" if value is None else style.format(value)


# The review server draws every night again after each correction.
@lru_cache(maxsize=8192)
def _drawing(sketch: str) -> str:
    codes = codes_in(sketch)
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
