"""The report as one HTML page that needs no other file."""

import base64
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from sleepzoo.domain import metrics
from sleepzoo.domain.hypnogram import DOUBTFUL_BELOW, Hypnogram, mean_confidence, timeline_of
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.domain.statistics import SleepSummary
from sleepzoo.reports.scored_night import ScoredNight
from sleepzoo.reports.summary import TITLES, fault_title, figure, least_confident, shown
from sleepzoo.version import __version__

Cells = Sequence[object]


def render_page(night: ScoredNight, wide: bytes, narrow: bytes) -> str:
    """Build the page. The figure comes as a wide PNG and a narrow one."""
    hypnogram, reference = night.hypnogram, night.reference
    summaries = [SleepSummary(each, night.lights) for each in (hypnogram, reference) if each is not None]
    statistics, notices = [each.statistics for each in summaries], night.notices
    notices += [f"Warning: {message}" for message in summaries[0].warnings]
    lights = night.lights.describe(hypnogram) if night.lights else "No lights are known, so all scored time is in bed"
    epochs = ", ".join(filter(None, [f"{len(hypnogram):,} epochs of 30 s", night.authorship]))
    subtitle = f"{epochs}. Spectrogram of {night.signal.lead.name}. {night.members}".strip()
    header = ["", "This scoring", "Reference"] if reference is not None else []
    overview = [[title, *(figure(name, each) for each in summaries)] for name, title in TITLES.items()]
    sections = {
        "Sleep": _table(header, overview) + _note(f"{lights}."),
        "Stages": _table(header, [[stage, *(_time_in(stage, each) for each in statistics)] for stage in STAGES])
        + _note("Shares are of total sleep time."),
        "Agreement with the reference": reference is not None and _agreement(hypnogram, reference),
        "Confidence": _confidence(summaries[0]),
        "Stretches to review": _stretches(summaries[0]),
        "Signal quality": _quality(night),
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
<picture><source media="screen and (max-width: 600px)" srcset="{png_address(narrow)}">
<img src="{png_address(wide)}" alt="The hypnogram and the EEG spectrogram over the night"></picture>
<div class="sections">
{body}
</div>
{_note(f"Made by sleepzoo {__version__}, a research tool and not a medical device.")}
</body>
</html>
"""


def png_address(png: bytes) -> str:
    """Make an address that holds the picture itself, so that the page needs no other file."""
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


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


def _confidence(summary: SleepSummary) -> str:
    if (mean := mean_confidence(summary.hypnogram)) is None:
        return ""
    unsure = summary.to_review
    rows = [["Mean confidence", f"{mean:.0%}"], ["Epochs to review", f"{unsure.sum():,} ({unsure.mean():.1%})"]]
    return _table([], rows) + _note(
        f"Epochs to review have a probability below {DOUBTFUL_BELOW:.0%} or end a doubtful latency, and nobody has "
        "checked them. sleepzoo review steps through them. A model can also be confident and wrong."
    )


def _stretches(summary: SleepSummary) -> str:
    hypnogram, clock = summary.hypnogram, timeline_of(summary.hypnogram).clock
    stretches = [
        (latency.epochs[0], latency.epochs[-1], latency.probability, latency.title)
        for latency in summary.doubtful_latencies
    ]
    stretches += [(first, last, mean, " or ".join(rivals)) for first, last, mean, rivals in least_confident(hypnogram)]
    onsets = hypnogram.onsets
    rows = [
        [f"{clock(onsets[first])}–{clock(onsets[last] + EPOCH_SECONDS)}", f"{first}–{last}", doubt, f"{mean:.0%}"]
        for first, last, mean, doubt in stretches
    ]
    return _table(["Time", "Epochs", "In doubt", "Confidence"], rows) if rows else ""


def _quality(night: ScoredNight) -> str:
    faults = night.faults
    counts = Counter(fault for note in faults for fault in note.split("+") if fault)
    found = [(fault_title(fault), count) for fault, count in counts.most_common()]
    # Each epoch of a heartbeat, or of steady noise, can pass its own checks. So under a warning none is called clean.
    if not night.warnings:
        found.insert(0, ("No fault found", faults.count("")))
    found.append(("Unscored", night.hypnogram.stages.count("?")))
    table = _table(["", "Epochs", "Share"], [[title, count, f"{count / len(faults):.1%}"] for title, count in found])
    return table + (_note("These count faults of single epochs. See the warnings above too.") if night.warnings else "")


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _table(header: Cells, rows: Sequence[Cells]) -> str:
    head = "".join(f'<th scope="col">{escape(str(cell))}</th>' for cell in header)
    body = "".join(
        f'<tr><th scope="row">{escape(str(first))}</th>{"".join(f"<td>{escape(str(cell))}</td>" for cell in rest)}</tr>'
        for first, *rest in rows
    )
    return f"<table>{f'<thead><tr>{head}</tr></thead>' if head else ''}<tbody>{body}</tbody></table>"
