"""A run's log: as a table, as a plot of its curves, and for TensorBoard."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from accelerate import Accelerator

from sleepzoo.io.outputs import write_output
from sleepzoo.io.text import table_bytes, write_rows
from sleepzoo.reports.drawing import as_png, new_figure

Row = dict[str, float]
Log = list[Row]


def write_log(folder: Path, log: Log) -> None:
    names = _columns(log) or ["step"]
    rows: list[list[object]] = [[f"{row[name]:.8g}" if name in row else "" for name in names] for row in log]
    write_output(folder / "log.csv", table_bytes(write_rows([list(names), *rows])))


def plot_curves(folder: Path, log: Log) -> None:
    if not log:
        return
    panels: dict[str, list[str]] = {"Loss": [], "Agreement": [], "Learning rate": [], "Objective": []}
    for name in _columns(log):
        if name not in ("step", "seconds"):
            panels[_panel_of(name)].append(name)
    panels = {title: names for title, names in panels.items() if names}
    figure = new_figure(7, 2 * len(panels))
    for axes, (title, names) in zip(figure.subplots(len(panels), sharex=True), panels.items(), strict=True):
        for name in names:
            axes.plot([row["step"] for row in log], [row.get(name) for row in log], ".-", label=name.replace("_", " "))
        axes.set_ylabel(title)
        axes.legend(frameon=False, fontsize="small")
    axes.set_xlabel("Step")
    write_output(folder / "curves.png", as_png(figure))


@contextmanager
def tracking(accelerator: Accelerator, folder: Path, log: Log) -> Iterator[Callable[[], None]]:
    """Yield a function that sends the log's new rows to the accelerator's trackers, if it has any."""
    events = folder.absolute() / "tensorboard"
    # A run may be tracked only from when it is resumed.
    sent = len(log) if events.exists() else 0

    def track() -> None:
        nonlocal sent
        for row in log[sent:]:
            accelerator.log({name: value for name, value in row.items() if name != "step"}, step=int(row["step"]))
        sent = len(log)

    accelerator.init_trackers(str(events))
    try:
        track()
        yield track
    finally:
        # Not `end_training`, which would also disconnect the processes before the next fold.
        while accelerator.trackers:
            accelerator.trackers.pop().finish()


def _columns(log: Log) -> list[str]:
    return list(dict.fromkeys(name for row in log for name in row))


def _panel_of(name: str) -> str:
    if name == "loss" or name.startswith("validation_loss"):
        return "Loss"
    if name.startswith("validation_"):
        return "Agreement"
    return "Learning rate" if name == "learning_rate" else "Objective"
