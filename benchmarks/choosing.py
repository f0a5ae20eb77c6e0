"""The measurements in docs/choosing.md: how short a recording may be, and GSSC against its own package."""

import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import sleepzoo
from harness import CHANNEL, PEERS, SLEEPZOO, Bench, output_of, print_table, process
from sleepzoo.domain import metrics
from sleepzoo.io.recordings import open_recording
from sleepzoo.signals.resampling import resample
from sleepzoo.zoo.cards import duration

# The only training night with all five stages. Nothing here looks at the test night.
NIGHT = "train/night/ucddb022.edf"
# The starters were trained on that night, so they are also tried on subjects that they never saw. These have only W
# and N3.
HELD_OUT = [f"train/wake-and-n3/ucddb{subject}.edf" for subject in ("003", "009", "021")]
MINUTES = (10, 30, 60, 120, 180, 240, 300)
# A length suits weights if it, and every longer one, costs them no more kappa than this.
TOLERATED_LOSS = 0.05
PULLED = ("robustsleepnet-no-dodh", "seqsleepnet-shhs", "seqsleepnet-mass", "gssc-v1")
EOG = "E1-M2"


def shortest(bench: Bench) -> None:
    """Stage pieces of a night apart, and compare with the same epochs staged within the whole night."""
    embedded = [row["name"] for row in sleepzoo.list_models() if row["status"] == "embedded"]
    _by_length([*PULLED, *embedded], [bench.real(NIGHT)], MINUTES)
    _by_length(embedded, [bench.real(night) for night in HELD_OUT], MINUTES[:4])


def gssc(bench: Bench) -> None:
    """Whole processes on the usual file, each with the same channels."""
    sleepzoo.pull("gssc")
    peer, ours, theirs = _gssc_python(bench), bench.work / "gssc.csv", bench.work / "gssc.txt"
    rows = []
    for title, eog in (("One EEG", []), ("EEG and EOG, with the vote", [EOG])):
        flags = ["--eeg", CHANNEL, *(["--eog", *eog] if eog else [])]
        results = bench.interleaved(
            {
                "GSSC 0.0.9": process(peer, PEERS / "gssc_stage.py", bench.usual_file, theirs, CHANNEL, *eog),
                "`sleepzoo stage -m gssc`": process(
                    SLEEPZOO, "stage", bench.usual_file, "-m", "gssc", *flags, "-o", ours
                ),
            }
        )
        # GSSC's package may leave out the last epoch.
        expected = np.loadtxt(theirs, int)
        same = np.mean(sleepzoo.read_hypnogram(ours).codes[: len(expected)] == expected)
        for name, (seconds, peak) in results.items():
            faster = f"{results['GSSC 0.0.9'][0] / seconds:.1f}"
            rows.append([title, name, f"{seconds:.1f}", f"{peak:.0f}", faster, "" if "GSSC" in name else f"{same:.1%}"])
    print_table(["Channels", "Whole process", "Seconds", "Peak MB", "Times faster", "Same stage"], rows)


def _by_length(names: Sequence[str], nights: Sequence[Path], lengths: Sequence[int]) -> None:
    rows = []
    for name in names:
        sleepzoo.pull(name)
        model = sleepzoo.load(name)
        staged = [_stage_whole(model, night) for night in nights]
        cells, too_short = [], []
        for minutes in lengths:
            truth, whole, apart = np.concatenate([_stage_apart(model, *night, 2 * minutes) for night in staged], 1)
            kappa, within_whole = _kappa(truth, apart), _kappa(truth, whole)
            cells.append(f"{kappa:.2f} ({kappa - within_whole:+.2f})")
            too_short += [minutes] if within_whole - kappa > TOLERATED_LOSS else []
        longer = [duration(minutes) for minutes in lengths if minutes > max(too_short, default=0)]
        rows.append([f"`{name}`", *cells, [*longer, "Longer"][0] if too_short else "Any"])
    print_table(["Weights", *map(duration, lengths), "Shortest"], rows)


def _stage_whole(model: sleepzoo.Model, night: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The samples of each epoch, the scorer's stages, and the model's."""
    truth = sleepzoo.read_hypnogram(night.with_suffix(".hypnogram.csv")).codes
    source = open_recording(night).signals[0]
    signal = resample(source.read(0, source.length)[None], source.rate, model.rate)
    return signal.reshape(len(truth), -1), truth, model.predict(signal).argmax(1)


def _stage_apart(
    model: sleepzoo.Model, epochs: np.ndarray, truth: np.ndarray, whole: np.ndarray, length: int
) -> np.ndarray:
    """Over all pieces: the scorer's stages, the model's within the whole night, and its stages for the piece alone."""
    pieces = _pieces(len(truth), min(length, len(truth)))
    apart = np.concatenate([model.predict(epochs[piece].ravel()).argmax(1) for piece in pieces])
    return np.stack([truth[pieces.ravel()], whole[pieces.ravel()], apart])


def _pieces(epochs: int, length: int) -> np.ndarray:
    """[pieces, length] epoch numbers. The pieces overlap by half or more, and reach both ends of the night."""
    starts = np.linspace(0, epochs - length, math.ceil(2 * epochs / length) - 1).round().astype(int)
    return starts[:, None] + np.arange(length)


def _kappa(truth: np.ndarray, predicted: np.ndarray) -> float:
    return metrics.agreement(metrics.confusion(truth, predicted))["kappa"]


def _gssc_python(bench: Bench) -> Path:
    """An environment that has GSSC's package, and otherwise sees ours: so torch and MNE are not installed twice."""
    folder = bench.work / "gssc"
    python = folder / "bin" / "python"
    if not any(folder.glob("lib/*/site-packages/gssc")):
        output_of([sys.executable, "-m", "venv", folder])
        output_of([python, "-m", "pip", "install", "--no-deps", "gssc==0.0.9", "importlib-resources"])
    (packages,) = folder.glob("lib/*/site-packages")
    (packages / "ours.pth").write_text("".join(f"{path}\n" for path in sys.path if os.path.isdir(path)))
    return python
