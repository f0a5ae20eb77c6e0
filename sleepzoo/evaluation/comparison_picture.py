"""The picture of a comparison: a panel for each measure, with a line for each model."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sleepzoo.domain.pictures import ACCENT, INK
from sleepzoo.evaluation.comparison_table import METRICS, cautions, describe
from sleepzoo.evaluation.sleep_errors import STATISTICS
from sleepzoo.reports.drawing import as_png, new_figure

COLUMNS = 3
NAME_LETTERS = 32
GREY = "#B8BEC6"


def draw_comparison(result: dict[str, Any]) -> bytes:
    models = result["models"]
    names = [textwrap.fill(scores["model"], NAME_LETTERS) for scores in models]
    line_height = 0.1 + 0.16 * max(name.count("\n") + 1 for name in names)
    rows = (len(METRICS) + len(STATISTICS)) // COLUMNS
    legend = "Grey ticks are subjects. An error is the model minus the reference, averaged over the nights."
    caption = textwrap.wrap(" ".join([describe(result), legend, *cautions(result)]), 150)
    figure = new_figure(11, 0.5 + 0.15 * len(caption) + rows * (0.9 + line_height * len(models)))
    panels = list(figure.subplots(rows, COLUMNS, sharey=True).flat)

    for axes, (metric, title) in zip(panels, METRICS.items(), strict=False):
        for line, scores in enumerate(models):
            values = [own[metric] for own in scores["subjects"].values() if own[metric] is not None]
            axes.plot(values, [line] * len(values), "|", color=GREY, markersize=9)
        _draw_estimates(axes, title, [(scores[metric], scores["intervals"][metric]) for scores in models], INK)
    for axes, (name, title) in zip(panels[len(METRICS) :], STATISTICS.items(), strict=True):
        errors = [scores["errors"][name] for scores in models]
        axes.axvline(0, color=GREY, linewidth=1)
        _draw_estimates(axes, f"{title}: error (min)", [(each["mean"], each["interval"]) for each in errors], ACCENT)
        reach = max(*map(abs, axes.get_xlim()), 1) * 1.05
        axes.set_xlim(-reach, reach)

    # A name may hold a dollar sign, which Matplotlib would read as mathematics.
    for axes in panels[::COLUMNS]:
        axes.set_yticks(range(len(models)), names, fontsize=9, parse_math=False)
    panels[0].set_ylim(len(models) - 0.4, -0.6)
    figure.suptitle("\n".join(caption), x=0.01, ha="left", fontsize=9, color=INK, parse_math=False)
    return as_png(figure)


def _draw_estimates(
    axes: Axes, title: str, estimates: Sequence[tuple[float | None, list[float] | None]], colour: str
) -> None:
    for line, (value, interval) in enumerate(estimates):
        if value is None:
            axes.text(0.52, line, "n/a", transform=axes.get_yaxis_transform(), va="center", fontsize=8)
            continue
        if interval:
            axes.plot(interval, [line, line], color=colour, linewidth=1.8)
        axes.plot(value, line, "o", color=colour, markersize=5)
    axes.set_title(title, loc="left", fontsize=10, color=INK)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.tick_params(axis="x", labelsize=8)
    axes.tick_params(axis="y", length=0)
