"""What a report says in words and numbers, for the page and for the terminal."""

from typing import Any

import numpy as np

from sleepzoo.domain.hypnogram import Hypnogram, confidence, doubtful, model_labelled, timeline_of
from sleepzoo.domain.pictures import ROWS
from sleepzoo.domain.stages import LABELS, STAGES, UNSCORED
from sleepzoo.domain.statistics import SleepSummary

TITLES = {
    "time_in_bed_min": "Time in bed",
    "total_sleep_time_min": "Total sleep time",
    "sleep_efficiency_pct": "Sleep efficiency",
    "sleep_latency_min": "Sleep latency",
    "rem_latency_min": "REM latency",
    "waso_min": "Wake after sleep onset",
    "awakenings": "Awakenings",
    "transitions": "Stage transitions",
    "sleep_period_min": "Sleep period",
    "persistent_sleep_latency_min": "Latency to persistent sleep",
    "waso_within_sleep_period_min": "Wake within the sleep period",
    "n2_latency_min": "N2 latency",
    "n3_latency_min": "N3 latency",
}
FAULT_TITLES = {
    "missing": "Missing samples",
    "flat": "A flat stretch",
    "clipped": "Clipping",
    "noise": "Noise, not EEG",
    "hum": "Mains hum with no EEG",
    "spike": "Repaired spikes",
    "annotated": "Annotated as bad",
}
STRETCH_EPOCHS, MOST_STRETCHES = 10, 6


def fault_title(fault: str) -> str:
    """Name a fault for a reader. One that a file names and we do not know is shown unchanged."""
    return FAULT_TITLES.get(fault, fault)


def shown(name: str, value: Any) -> str:
    if value is None:
        return "n/a"
    if name.endswith("_min"):
        return f"{value:g} min"
    return f"{value:.1f}%" if name.endswith("_pct") else str(value)


def figure(name: str, summary: SleepSummary) -> str:
    """Format one of a night's statistics, with a mark if it is a doubtful latency."""
    is_doubtful = any(latency.key == name for latency in summary.doubtful_latencies)
    return shown(name, summary.statistics[name]) + " (doubtful)" * is_doubtful


def least_confident(hypnogram: Hypnogram) -> list[tuple[int, int, float, list[str]]]:
    """Find the five-minute stretches that hold doubtful epochs, worst first.

    Each comes as its first and last epoch, its mean confidence and its two likeliest stages.
    """
    if hypnogram.probabilities is None or len(hypnogram) == 0:
        return []
    size = min(STRETCH_EPOCHS, len(hypnogram))
    # An epoch that is unscored, or that a person has checked, leaves nothing to doubt.
    certainty = np.where(model_labelled(hypnogram), confidence(hypnogram), 1)
    ranks = np.convolve(certainty, np.ones(size), "valid")
    ranks[np.convolve(doubtful(hypnogram), np.ones(size), "valid") == 0] = np.inf
    stretches: list[tuple[int, int, float, list[str]]] = []
    while len(stretches) < MOST_STRETCHES and ranks.min() < np.inf:
        first = int(ranks.argmin())
        rows = hypnogram.probabilities[first : first + size]
        rivals = [STAGES[code] for code in np.argsort(-np.nansum(rows, 0))[:2]]
        stretches.append((first, first + size - 1, float(np.nanmean(rows.max(1))), rivals))
        # The next stretch must not overlap this one.
        ranks[max(first - size + 1, 0) : first + size] = np.inf
    return stretches


def terminal_summary(summary: SleepSummary, width: int = 72, block: str = "█") -> str:
    """Draw a hypnogram in characters, with the main statistics below it."""
    hypnogram, statistics, timeline = summary.hypnogram, summary.statistics, timeline_of(summary.hypnogram)
    columns = np.array_split(hypnogram.codes, min(width, len(hypnogram)))
    commonest = [int(np.bincount(column + 1).argmax()) - 1 for column in columns]
    lines = []
    for code in (*ROWS, *([UNSCORED] if UNSCORED in hypnogram.codes else [])):
        minutes = statistics["unscored_min" if code == UNSCORED else f"{STAGES[code]}_min"]
        lines.append(
            f"{LABELS[code]:>3} {''.join(block if each == code else ' ' for each in commonest)} {minutes:5g} min"
        )
    first, last = timeline.clock(timeline.onset), timeline.clock(timeline.end)
    lines.append(f"    {first} {last:>{max(len(columns) - len(first) - 1, 0)}}")
    facts = [f"{title} {figure(name, summary)}" for name, title in list(TITLES.items())[:6]]
    lines += [", ".join(facts[:3]), ", ".join(facts[3:])]
    return "\n".join([*lines, summary.lights.describe(hypnogram)] if summary.lights else lines)
