"""How many of a night's stages stay the same when 14 hours of real wake are recorded with it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import sleepzoo
from harness import Bench, print_table
from sleepzoo.domain.stages import W
from sleepzoo.signals.loading import open_loader
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.signals.strategies import ChannelStrategy

RATE, DAY_EPOCHS = 100, 14 * 120
# How many of the day's epochs come before the night.
LAYOUTS = {"before": DAY_EPOCHS, "around": DAY_EPOCHS // 2, "after": 0}
MODELS = (None, "spectraltcn-starter", "seqsleepnet-starter", "seqsleepnet-shhs", "ensemble")


def epochs_of(path: Path) -> np.ndarray:
    """[epochs, samples] of a recording's best EEG."""
    ((signal,),) = open_loader(path, ReadingOptions()).signals(ChannelStrategy(["eeg"]), RATE)
    return signal.waveform.reshape(-1, 30 * RATE)


def wake_of(path: Path) -> np.ndarray:
    epochs, scoring = epochs_of(path), path.with_suffix(".hypnogram.csv")
    return epochs[sleepzoo.read_hypnogram(scoring).codes[: len(epochs)] == W] if scoring.exists() else epochs


def amplitude(epochs: np.ndarray) -> float:
    return float(np.median(epochs.std(1)))


def days(bench: Bench, night: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Real wake, repeated to the day's length. Each person's is scaled to a multiple of the night's own wake."""
    sources = {
        "The night's own wake": ([night], (1, 2.5)),
        "Other UCDDB subjects": (sorted(bench.real("train/wake-and-n3").glob("*.edf")), (1, 2.5)),
        "Sleep-EDF, by day": (sorted(bench.real("train/daytime-unscored").glob("*.edf")), (2.5,)),
        "Tasks, on six devices": (sorted(bench.real("awake").glob("*.edf")), (1, 2.5)),
    }
    own = amplitude(wake_of(night))
    for name, (paths, gains) in sources.items():
        people = [epochs - epochs.mean() for epochs in map(wake_of, paths) if len(epochs)]
        day = np.resize(np.concatenate([each * own / amplitude(each) for each in people]), (DAY_EPOCHS, 30 * RATE))
        yield from ((f"{name}, × {gain}", day * gain) for gain in gains)


def long_day(bench: Bench) -> None:
    (path,) = bench.real("train/night").glob("*.edf")
    night, models = epochs_of(path), {model.name: model for model in map(sleepzoo.load, MODELS)}

    def stages(epochs: np.ndarray, model: sleepzoo.Model) -> np.ndarray:
        return sleepzoo.stage(epochs.ravel(), model, rate=RATE, unit="uV").codes

    alone, rows = {name: stages(night, model) for name, model in models.items()}, []
    for title, day in days(bench, path):
        cells = []
        for name, model in models.items():
            staged = (stages(np.insert(day, at, night, 0), model)[at : at + len(night)] for at in LAYOUTS.values())
            cells.append(" / ".join(f"{(each == alone[name]).mean():.0%}" for each in staged))
        rows.append([title, *cells])
    print_table([f"Day ({' / '.join(LAYOUTS)})", *(f"`{name}`" for name in models)], rows)
