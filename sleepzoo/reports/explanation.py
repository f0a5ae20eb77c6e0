"""Drawing what a model attended to, over the signal of one confident epoch of each stage."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.pictures import ACCENT, INK, STAGE_COLOURS
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.io.outputs import write_output
from sleepzoo.reports.drawing import as_png, new_figure
from sleepzoo.signals.lead_reader import LoadedSignal

MAX_TRACES = 4


def write_explanation(
    arrays: dict[str, np.ndarray], signals: list[LoadedSignal], hypnogram: Hypnogram, stem: Path
) -> list[Path]:
    """Write the arrays as STEM.npz, and their picture as STEM.png."""
    return [
        write_output(f"{stem}.npz", _as_npz(arrays)),
        write_output(f"{stem}.png", _draw(arrays, signals, hypnogram)),
    ]


def _as_npz(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    # Arrays of numbers are never pickled. Saying so with allow_pickle would, before NumPy 2.2, store it as an array.
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _draw(arrays: dict[str, np.ndarray], signals: list[LoadedSignal], hypnogram: Hypnogram) -> bytes:
    """Draw a row for each stage: the signal of its most confident epoch, and bars for the other attention."""
    probabilities = np.nan_to_num(np.asarray(hypnogram.probabilities))
    present = [code for code in range(len(STAGES)) if code in hypnogram.codes]
    epochs = [int(np.where(hypnogram.codes == code, probabilities[:, code], -1).argmax()) for code in present]
    # Attention over a single channel is always 1.
    sides = [kind for kind in ("channels", "epochs") if kind in arrays and arrays[kind].shape[1] > 1]
    figure = new_figure(9 + 2.6 * len(sides), 0.5 + len(epochs) * (1.1 + 0.4 * min(len(signals), MAX_TRACES)))
    grid = figure.subplots(
        len(epochs), 1 + len(sides), squeeze=False, sharex="col", width_ratios=[3.5] + [1] * len(sides)
    )
    for row, epoch in zip(grid, epochs, strict=True):
        _signal(row[0], arrays, signals[:MAX_TRACES], epoch)
        row[0].set_title(
            f"Epoch {epoch}: {hypnogram.stages[epoch]} ({probabilities[epoch].max():.0%})", loc="left", fontsize=10
        )
        for axes, kind in zip(row[1:], sides, strict=True):
            if kind == "channels":
                axes.barh(range(len(signals)), arrays[kind][epoch], color=ACCENT)
                axes.set_yticks(range(len(signals)), [signal.lead.name for signal in signals], parse_math=False)
                axes.set(xlim=(0, 1), ylim=(len(signals) - 0.3, -0.7))
            else:
                _neighbours(axes, arrays[kind][epoch], hypnogram, epoch)
    shading = {"frames": "; darker shading is more attention", "samples": "; darker shading is more salient"}
    grid[-1, 0].set_xlabel("Seconds" + next((words for kind, words in shading.items() if kind in arrays), ""))
    for axes, kind in zip(grid[-1, 1:], sides, strict=True):
        axes.set_xlabel("Attention to each channel" if kind == "channels" else "Attention by distance in epochs")
    if "epochs" in sides:
        handles = [Patch(color=colour, label=stage) for stage, colour in zip(STAGES, STAGE_COLOURS, strict=True)]
        figure.legend(handles=handles, loc="outside upper right", ncols=5, frameon=False, handlelength=1)
    return as_png(figure, dpi=120)


def _signal(axes: Axes, arrays: dict[str, np.ndarray], signals: list[LoadedSignal], epoch: int) -> None:
    for row, signal in enumerate(signals):
        epochs = signal.waveform.reshape(len(signal.usable), -1)
        # One scale for the night, so that stages can be compared.
        spread = 10 * np.median(epochs[signal.usable][:2000].std(1)) + 1e-20
        samples = (epochs[epoch] - np.median(epochs[epoch])) / spread
        axes.plot(np.linspace(0, EPOCH_SECONDS, len(samples)), samples - row, color=INK, linewidth=0.5)
        if "samples" in arrays or "frames" in arrays:
            weights = arrays["samples"][:, row] if "samples" in arrays else arrays["frames"]
            low, high = np.nanpercentile(weights[:: len(weights) // 200 + 1], [5, 99.5])
            extent = (0, EPOCH_SECONDS, -row - 0.5, -row + 0.5)
            axes.imshow(
                weights[epoch][None], "Oranges", vmin=low, vmax=high + (high - low) / 2, aspect="auto", extent=extent
            )
    axes.set_yticks(-np.arange(len(signals)), [signal.lead.name for signal in signals], parse_math=False)
    axes.set(xlim=(0, EPOCH_SECONDS), ylim=(0.5 - len(signals), 0.5))


def _neighbours(axes: Axes, weights: np.ndarray, hypnogram: Hypnogram, epoch: int) -> None:
    distances = np.flatnonzero(weights) - len(weights) // 2
    # The model saw the usable epochs with their gaps closed.
    staged = np.flatnonzero(hypnogram.codes >= 0)
    neighbours = staged[np.clip(np.searchsorted(staged, epoch) + distances, 0, len(staged) - 1)]
    axes.bar(distances, weights[weights != 0], color=[STAGE_COLOURS[code] for code in hypnogram.codes[neighbours]])
