"""The report as one HTML page that needs no other file."""

import base64
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from sleepzoo.domain import metrics
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.reports.summary import TITLES, clock, least_confident, shown
from sleepzoo.version import __version__

Cells = Sequence[object]


def render_page(
    hypnogram: Hypnogram,
    reference: Hypnogram | None,
    statistics: list[dict[str, Any]],
    pictures: tuple[bytes, bytes],
    subtitle: str,
    notices: Sequence[str],
) -> str:
    """`statistics` are the hypnogram's and then the reference's; `pictures` are the wide and the narrow one."""
    wide, narrow = (f"data:image/png;base64,{base64.b64encode(each).decode()}" for each in pictures)
    header = ["", "This scoring", "Reference"] if reference is not None else []
    overview = [[title, *(shown(name, each[name]) for each in statistics)] for name, title in TITLES.items()]
    sections = {
        "Sleep": _table(header, overview),
        "Stages": _table(header, [[stage, *(_time_in(stage, each) for each in statistics)] for stage in STAGES])
        + _note("Shares are of total sleep time."),
        "Agreement with the reference": reference is not None and _agreement(hypnogram, reference),
        "Stretches to review": hypnogram.probabilities is not None and _review(hypnogram),
        "Signal quality": _quality(hypnogram),
    }
    body = "\n".join(f"<section><h2>{title}</h2>{content}</section>" for title, content in sections.items() if content)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Sleep report</title>
<style>{Path(__file__).with_suffix(".css").read_text("utf-8")}</style>
</head>
<body>
<h1>Sleep report</h1>
{_note(subtitle)}
{"".join(f'<p class="notice">{escape(notice)}</p>' for notice in notices)}
<picture><source media="screen and (max-width: 600px)" srcset="{narrow}">
<img src="{wide}" alt="The hypnogram and the EEG spectrogram over the night"></picture>
<div class="sections">
{body}
</div>
{_note(f"Made by sleepzoo {__version__}, a research tool and not a medical device.")}
</body>
</html>
"""


def _time_in(stage: str, statistics: dict[str, Any]) -> str:
    share = statistics.get(f"{stage}_pct")
    return shown("_min", statistics[f"{stage}_min"]) + ("" if share is None else f" ({share:.0f}%)")


def _agreement(hypnogram: Hypnogram, reference: Hypnogram) -> str:
    scores = metrics.agreement(metrics.confusion(reference.codes, hypnogram.codes))
    rows = [
        [stage, *counts, "n/a" if (f1 := scores["f1"][stage]) is None else f"{f1:.2f}"]
        for stage, counts in zip(STAGES, scores["confusion"], strict=True)
    ]
    words = f"Over {scores['epochs']:,} epochs: {metrics.headline(scores) or 'none is scored in both'}."
    return _table(["Reference", *STAGES, "F1"], rows) + _note(words)


def _review(hypnogram: Hypnogram) -> str:
    rows = [
        [
            f"{clock(hypnogram, hypnogram.onsets[first])}–{clock(hypnogram, hypnogram.onsets[last] + EPOCH_SECONDS)}",
            f"{first}–{last}",
            " or ".join(rivals),
            f"{confidence:.0%}",
        ]
        for first, last, confidence, rivals in least_confident(hypnogram)
    ]
    return _table(["Time", "Epochs", "Likeliest", "Confidence"], rows) if rows else _note("No stretch is in doubt.")


def _quality(hypnogram: Hypnogram) -> str:
    counts = Counter(fault for note in hypnogram.quality or () for fault in (note or "clean").split("+"))
    counts["unscored"] = hypnogram.stages.count("?")
    titles = {
        "clean": "Clean",
        "missing": "With missing samples",
        "flat": "With a flat stretch",
        "clipped": "With clipping",
    }
    rows = [
        [title, counts[fault], f"{counts[fault] / len(hypnogram):.1%}"]
        for fault, title in (titles | {"unscored": "Unscored"}).items()
    ]
    return _table(["", "Epochs", "Share"], rows)


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _table(header: Cells, rows: Sequence[Cells]) -> str:
    head = "".join(f'<th scope="col">{escape(str(cell))}</th>' for cell in header)
    body = "".join(
        f'<tr><th scope="row">{escape(str(first))}</th>{"".join(f"<td>{escape(str(cell))}</td>" for cell in rest)}</tr>'
        for first, *rest in rows
    )
    return f"<table>{f'<thead><tr>{head}</tr></thead>' if head else ''}<tbody>{body}</tbody></table>"
