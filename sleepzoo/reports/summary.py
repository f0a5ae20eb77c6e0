"""What a report says in words and numbers, for the page and for the terminal."""

from datetime import timedelta
from typing import Any

import numpy as np

from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.stages import EPOCH_SECONDS, LABELS, N1, N2, N3, REM, STAGES, UNSCORED, W

# Top to bottom, as sleep laboratories draw them.
ROWS = (W, REM, N1, N2, N3)
TITLES = {
    "time_in_bed_min": "Time in bed",
    "total_sleep_time_min": "Total sleep time",
    "sleep_efficiency_pct": "Sleep efficiency",
    "sleep_latency_min": "Sleep latency",
    "rem_latency_min": "REM latency",
    "waso_min": "Wake after sleep onset",
    "awakenings": "Awakenings",
    "transitions": "Stage transitions",
}
REVIEW_EPOCHS, REVIEW_STRETCHES, CONFIDENT = 10, 6, 0.8


def clock(hypnogram: Hypnogram, seconds: float) -> str:
    """The time of day, or the time since the start if that is unknown."""
    if hypnogram.start:
        return f"{hypnogram.start + timedelta(seconds=seconds):%H:%M}"
    return f"{int(seconds // 3600)}:{int(seconds // 60 % 60):02}"


def shown(name: str, value: Any) -> str:
    if value is None:
        return "n/a"
    if name.endswith("_min"):
        return f"{value:g} min"
    return f"{value:.1f}%" if name.endswith("_pct") else str(value)


def least_confident(hypnogram: Hypnogram) -> list[tuple[int, int, float, list[str]]]:
    """Five-minute stretches, worst first: their first and last epoch, mean confidence and likeliest stages."""
    if hypnogram.probabilities is None:
        return []
    size = min(REVIEW_EPOCHS, len(hypnogram))
    confidence = np.nan_to_num(hypnogram.probabilities.max(1), nan=1)
    means = np.convolve(confidence, np.ones(size) / size, "valid")
    stretches: list[tuple[int, int, float, list[str]]] = []
    while len(stretches) < REVIEW_STRETCHES and means.min() < CONFIDENT:
        first = int(means.argmin())
        rivals = np.argsort(-np.nansum(hypnogram.probabilities[first : first + size], 0))[:2]
        stretches.append((first, first + size - 1, float(means[first]), [STAGES[code] for code in rivals]))
        means[max(first - size + 1, 0) : first + size] = 1
    return stretches


def terminal_summary(hypnogram: Hypnogram, statistics: dict[str, Any], width: int = 72, block: str = "█") -> str:
    columns = np.array_split(hypnogram.codes, min(width, len(hypnogram)))
    commonest = [int(np.bincount(column + 1).argmax()) - 1 for column in columns]
    lines = []
    for code in (*ROWS, *([UNSCORED] if UNSCORED in hypnogram.codes else [])):
        minutes = statistics["unscored_min" if code == UNSCORED else f"{STAGES[code]}_min"]
        lines.append(
            f"{LABELS[code]:>3} {''.join(block if each == code else ' ' for each in commonest)} {minutes:5g} min"
        )
    first, last = (clock(hypnogram, hypnogram.onset + EPOCH_SECONDS * epoch) for epoch in (0, len(hypnogram)))
    lines.append(f"    {first} {last:>{max(len(columns) - len(first) - 1, 0)}}")
    facts = [f"{title} {shown(name, statistics[name])}" for name, title in list(TITLES.items())[:6]]
    return "\n".join([*lines, ", ".join(facts[:3]), ", ".join(facts[3:])])
