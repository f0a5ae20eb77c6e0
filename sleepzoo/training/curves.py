"""A run's log and the plot of its curves."""

from pathlib import Path

from sleepzoo.files.atomic import write_atomically
from sleepzoo.files.text import write_rows
from sleepzoo.reports.drawing import as_png, new_figure

PANELS = {
    "Loss": ("loss", "validation_loss"),
    "Accuracy": ("validation_accuracy",),
    "Learning rate": ("learning_rate",),
}

Log = list[dict[str, float]]


def write_log(folder: Path, log: Log) -> None:
    names = list(dict.fromkeys(name for row in log for name in row)) or ["step"]
    rows: list[list[object]] = [[f"{row[name]:.6g}" if name in row else "" for name in names] for row in log]
    write_atomically(folder / "log.csv", write_rows([list(names), *rows]))


def plot_curves(folder: Path, log: Log) -> None:
    if not log:
        return
    standard = {"step", "seconds", *(name for names in PANELS.values() for name in names)}
    panels = PANELS | {"Objective": tuple(name for name in log[-1] if name not in standard)}
    panels = {title: present for title, names in panels.items() if (present := tuple(n for n in names if n in log[-1]))}
    figure = new_figure(7, 2 * len(panels))
    for axes, (title, names) in zip(figure.subplots(len(panels), sharex=True), panels.items(), strict=True):
        for name in names:
            axes.plot([row["step"] for row in log], [row.get(name) for row in log], ".-", label=name.replace("_", " "))
        axes.set_ylabel(title)
        axes.legend(frameon=False)
    axes.set_xlabel("Step")
    write_atomically(folder / "curves.png", as_png(figure))
