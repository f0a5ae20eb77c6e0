"""How a row of stages is drawn: the shape and colours that all pictures share, and a `Hypnogram`'s own two pictures.

These need nothing but the stages and their times. Whatever also shows a signal belongs in `reports`.
"""

from typing import TYPE_CHECKING

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS, N1, N2, N3, REM, STAGES, UNSCORED, W, runs, stretches_of
from sleepzoo.domain.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Top to bottom, as sleep laboratories draw them.
ROWS = (W, REM, N1, N2, N3)
# From Okabe and Ito's palette, which stays distinct with any kind of colour blindness.
STAGE_COLOURS = ("#E69F00", "#56B4E9", "#0072B2", "#1B2A49", "#CC79A7")
INK, PALE, ACCENT = "#1B2A49", "#DBDEE2", "#D55E00"


def staircases(codes: np.ndarray) -> list[list[tuple[int, int]]]:
    """Trace a hypnogram's line as corners (epoch, row). An unscored epoch breaks it, so there may be several."""
    lines = []
    for first, last in stretches_of(codes != UNSCORED):
        corners = []
        for start, stop in runs(codes[first:last]):
            row = ROWS.index(codes[first + start])
            corners += [(first + start, row), (first + stop, row)]
        lines.append(corners)
    return lines


def plot_stages(codes: np.ndarray, timeline: Timeline, axes: "Axes | None") -> "Axes":
    """Draw with matplotlib. The x axis counts hours from the recording's start."""
    if axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(figsize=(10, 2.4), layout="constrained")
    hours = (timeline.onset + EPOCH_SECONDS * np.arange(len(codes) + 1)) / 3600

    def spans(code: int) -> list[tuple[float, float]]:
        return [(hours[start], hours[stop] - hours[start]) for start, stop in stretches_of(codes == code)]

    # An unscored epoch's code, -1, picks the NaN at the end, which leaves a gap in the line.
    rows = np.append(np.argsort(ROWS), np.nan)[codes]
    axes.plot(np.repeat(hours, 2)[1:-1], np.repeat(rows, 2), color=INK, linewidth=0.9)
    axes.broken_barh(spans(REM), (ROWS.index(REM) - 0.2, 0.4), color=STAGE_COLOURS[REM], zorder=3)
    axes.broken_barh(spans(UNSCORED), (-0.5, 5), color=PALE, linewidth=0)
    ticks = timeline.ticks(10)
    axes.set_xticks([seconds / 3600 for seconds, _ in ticks], [label for _, label in ticks])
    axes.set_yticks(range(len(ROWS)), [STAGES[code] for code in ROWS])
    axes.set(xlim=(hours[0], max(hours[-1], hours[0] + EPOCH_SECONDS / 3600)), ylim=(4.5, -0.5), xlabel=timeline.title)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def stages_as_svg(codes: np.ndarray, timeline: Timeline) -> str:
    """Draw with no library, on white so that the picture can also be read in a dark notebook."""
    left, top, width, row_height = 44, 6, 690, 20
    bottom = top + row_height * len(ROWS)

    def x(epoch: float) -> float:
        return round(left + width * epoch / max(len(codes), 1), 2)

    def y(row: float) -> float:
        return top + row_height * (row + 0.5)

    def bars(code: int, upper: float, height: float, colour: str) -> list[str]:
        return [
            f'<rect x="{x(start)}" y="{upper}" width="{x(stop) - x(start):.2f}" height="{height}" fill="{colour}"/>'
            for start, stop in stretches_of(codes == code)
        ]

    parts = ['<rect width="100%" height="100%" fill="#fff"/>', *bars(UNSCORED, top, bottom - top, PALE)]
    for corners in staircases(codes):
        points = " ".join(f"{x(epoch)},{y(row)}" for epoch, row in corners)
        parts.append(f'<polyline points="{points}" fill="none" stroke="{INK}"/>')
    parts += bars(REM, y(ROWS.index(REM)) - 4, 8, STAGE_COLOURS[REM])
    for row, code in enumerate(ROWS):
        parts.append(f'<text x="{left - 8}" y="{y(row) + 4}" text-anchor="end">{STAGES[code]}</text>')
    parts.append(f'<path d="M{left} {bottom}h{width}" stroke="{INK}"/>')
    for seconds, label in timeline.ticks(10):
        place = x(timeline.share(seconds) * len(codes))
        parts.append(f'<path d="M{place} {bottom}v4" stroke="{INK}"/>')
        parts.append(f'<text x="{place}" y="{bottom + 17}" text-anchor="middle">{label}</text>')
    size = (left + width + 26, bottom + 24)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{size[0]}" height="{size[1]}" '
        f'viewBox="0 0 {size[0]} {size[1]}" role="img" aria-label="A hypnogram of {len(codes)} epochs" '
        f'font-family="sans-serif" font-size="12" fill="{INK}">{"".join(parts)}</svg>'
    )
