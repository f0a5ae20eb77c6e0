"""An experiment's results as pictures."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sleepzoo.domain.metrics import HEADLINE
from sleepzoo.domain.pictures import ACCENT, INK, PALE
from sleepzoo.reports.drawing import as_png, new_figure
from sleepzoo.training.reproduction.tables import AVERAGES, TITLES, Results, cautions, title_of

# For each arm's name: the log of its first fold, or of each subject.
Logs = Mapping[str, list[list[dict[str, float]]]]

OURS: dict[str, Any] = {"marker": "o", "color": INK, "linestyle": "none"}
PAPERS: dict[str, Any] = {"marker": "D", "color": ACCENT, "markerfacecolor": "none", "linestyle": "none"}
PANELS_IN_A_ROW = 3


def figures_picture(results: Results) -> bytes:
    """Draw each set-up's headline figures, with ours just above the paper's."""
    rows = results["rows"]
    figure = _figure(results, 11, 1.9 + 0.34 * len(rows))
    panels = figure.subplots(1, len(HEADLINE), sharey=True)
    for axes, metric in zip(panels, HEADLINE, strict=True):
        for place, row in enumerate(rows):
            if row["ours"] and row["ours"][metric] is not None:
                axes.errorbar(row["ours"][metric], place - 0.14, xerr=row["sd"][metric], **OURS)
            if metric in row["paper"]:
                axes.plot(row["paper"][metric], place + 0.14, **PAPERS)
            if place:
                is_new_group = row["group"] != rows[place - 1]["group"]
                axes.axhline(place - 0.5, color=PALE, linewidth=2 if is_new_group else 0.5)
        axes.set_xlabel(TITLES[metric])
    titles = [title_of(row) + ("" if row["ours"] else " (not run)") for row in rows]
    panels[0].set_yticks(range(len(rows)), titles, parse_math=False)
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    labels = [f"Ours: {AVERAGES[results['average']]}, ± SD over {results['sd_over']}", "The paper's figure, as quoted"]
    handles = [Line2D([], [], **OURS), Line2D([], [], **PAPERS)]
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return as_png(figure)


def losses_picture(results: Results, logs: Logs) -> bytes:
    """Draw each set-up's validation loss in the first fold, head by head where it has several."""
    rows = [row for row in results["rows"] if row["name"] in logs]
    if not rows:
        return as_png(_figure(results, 7, 1, "None of these runs trains a network, so there is no curve."))
    columns = min(len(rows), PANELS_IN_A_ROW)
    lines = math.ceil(len(rows) / columns)
    figure = _figure(results, max(3.7 * columns, 7), 1 + 2.4 * lines)
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    for axes, row in zip(panels, rows, strict=False):
        (log,) = logs[row["name"]]
        heads = [name for name in log[-1] if name.startswith("validation_loss_")]
        for name in heads or ["validation_loss"]:
            values = [entry.get(name, np.nan) for entry in log]
            axes.plot([entry["step"] for entry in log], values, ".-", label=name.removeprefix("validation_loss_"))
        if heads:
            axes.legend(frameon=False, fontsize="small", title="Head", title_fontsize="small")
        axes.set_title(title_of(row), fontsize="medium", parse_math=False)
        axes.set_xlabel("Step")
    for axes in panels[len(rows) :]:
        axes.remove()
    figure.supylabel("Validation loss in the first fold", fontsize="medium")
    return as_png(figure)


def adapting_picture(results: Results, logs: Logs) -> bytes:
    """Draw the second night's accuracy as adapting goes on, averaged over the subjects."""
    figure = _figure(results, 9, 5)
    axes = figure.subplots()
    for row in results["rows"]:
        if row["name"] in logs:
            # No point is drawn from before every subject had been validated once.
            earliest = max(log[0]["step"] / log[-1]["step"] for log in logs[row["name"]])
            shares = np.linspace(earliest, 1, min(map(len, logs[row["name"]])))
            curves = [_accuracy_at(shares, log) for log in logs[row["name"]]]
            axes.plot(shares, np.mean(curves, 0), ".-", label=title_of(row).replace("$", r"\$"))
    axes.set_xlabel("Share of the run")
    axes.set_ylabel("Accuracy on the second night, in windows that do not overlap")
    figure.legend(loc="outside right center", frameon=False)
    return as_png(figure)


def groups_picture(results: Results) -> bytes:
    """Draw each subject's gain against the first night's accuracy, which decides the side of β."""
    unadapted, *rows = (row for row in results["rows"] if row["scores"])
    columns = min(len(rows), PANELS_IN_A_ROW + 1)
    lines = math.ceil(len(rows) / columns)
    figure = _figure(results, max(3 * columns, 7), 1.5 + 2.4 * lines)
    panels = figure.subplots(lines, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, row in zip(panels, rows, strict=False):
        before, after = unadapted["scores"]["subjects"], row["scores"]["subjects"]
        for group in row["groups"]:
            accuracies = [results["first_night_accuracy"][subject] for subject in group["subjects"]]
            gains = [after[subject]["accuracy"] - before[subject]["accuracy"] for subject in group["subjects"]]
            axes.plot(accuracies, gains, "o", markersize=4, color=ACCENT if group["below_beta"] else INK)
        axes.axhline(0, color=PALE, linewidth=0.8)
        axes.axvline(results["beta"], color=INK, linestyle="--", linewidth=0.8)
        axes.set_title(title_of(row), fontsize="medium", parse_math=False)
    for axes in panels[len(rows) :]:
        axes.remove()
    figure.supxlabel(f"Accuracy on the first night, before adapting. Dashed: β = {results['beta']}", fontsize="medium")
    figure.supylabel("Gain on the second night", fontsize="medium")
    return as_png(figure)


def _accuracy_at(shares: np.ndarray, log: list[dict[str, float]]) -> np.ndarray:
    """Interpolate by the share of the run, because nights of different lengths take different numbers of steps."""
    steps = np.array([entry["step"] for entry in log])
    return np.interp(shares, steps / steps[-1], [entry["validation_accuracy"] for entry in log])


def _figure(results: Results, width: float, height: float, *notes: str) -> Figure:
    """Make a figure. It may be shown alone, so its title says if the data was simulated or the experiment changed."""
    lines = [f"{results['experiment']}: {results['summary']}", *cautions(results), *notes]
    wrapped = [part for line in lines for part in textwrap.wrap(line, round(12 * width))]
    figure = new_figure(width, height + 0.18 * len(wrapped))
    figure.suptitle("\n".join(wrapped), fontsize="medium", parse_math=False)
    return figure
