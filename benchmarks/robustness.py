"""Hard cases, strides and personalization, all built from the training folders."""

import shutil
from collections.abc import Iterator

import numpy as np

import sleepzoo
from accuracy import samples_of, scores, starters
from harness import Bench, print_table
from sleepzoo.domain.hypnogram import labels_of
from sleepzoo.domain.stages import REM
from sleepzoo.files.datasets import find_nights
from sleepzoo.files.recordings import open_recording
from sleepzoo.files.resampling import resample
from sleepzoo.files.simulated import simulated_edf

NIGHT, SCORING, RATE = "train/night/ucddb022.edf", "train/night/ucddb022.hypnogram.csv", 128
EPOCH, HALF_HOUR = 30 * RATE, 60
# The subjects that scripts/train_starter.py keeps out of training.
HELD_OUT = ("DL008", "DL027", "DL086", "ucddb003", "ucddb009", "ucddb021")

# A signal, its rate, and its stages.
Case = tuple[np.ndarray, float, np.ndarray]


def cases(bench: Bench) -> Iterator[tuple[str, list[Case]]]:
    signal, truth = samples_of(bench.real(NIGHT)), sleepzoo.read_hypnogram(bench.real(SCORING)).codes
    time, size = np.arange(len(signal)) / RATE, signal.std()
    yield "The night as recorded", [(signal, RATE, truth)]
    for title, gain in (("Gain 0.001", 1e-3), ("Gain 1,000", 1e3), ("Inverted", -1)):
        yield title, [(signal * gain, RATE, truth)]
    for hertz in (50, 60):
        yield f"{hertz} Hz hum, 3 SD", [(signal + 3 * size * np.sin(2 * np.pi * hertz * time), RATE, truth)]
    yield "0.05 Hz drift, 10 SD, on an offset", [(signal + size * (100 + 10 * np.sin(0.1 * np.pi * time)), RATE, truth)]
    for rate in (64, 512):
        yield f"At {rate} Hz", [(resample(signal[None], RATE, rate)[0], rate, truth)]
    starts = [at for at in range(0, len(truth) - HALF_HOUR, HALF_HOUR // 2) if REM not in truth[at : at + HALF_HOUR]]
    naps = [(signal[at * EPOCH : (at + HALF_HOUR) * EPOCH], float(RATE), truth[at : at + HALF_HOUR]) for at in starts]
    yield f"{len(naps)} naps of 30 min with no REM", naps
    for title, folder in (("W and N3", "train/wake-and-n3"), ("2 min headband clips", "train/headband-clips")):
        nights = [night for night in find_nights(bench.real(folder)) if night.subject in HELD_OUT]
        leads = [
            (lead.read(0, lead.length), lead.rate, sleepzoo.read_hypnogram(night.hypnogram).codes)
            for night in nights
            for lead in open_recording(night.recording).signals
        ]
        yield f"Held-out subjects: {title}", leads


def pooled(group: list[Case], model: sleepzoo.Model) -> list[float]:
    predicted = [sleepzoo.stage(signal, model, rate=rate, unit="uV").codes for signal, rate, _ in group]
    return scores(np.concatenate([truth for *_, truth in group]), np.concatenate(predicted))


def robustness(bench: Bench) -> None:
    models, rows = [sleepzoo.load(), sleepzoo.load(sleepzoo.pull("robustsleepnet"))], []
    for title, group in cases(bench):
        figures = [pooled(group, model)[:2] for model in models]
        rows.append([title, sum(int((truth >= 0).sum()) for *_, truth in group), *figures[0], *figures[1]])
    print_table(["Case", "Epochs", "Default: accuracy", "κ", "`robustsleepnet`: accuracy", "κ"], rows)


def strides(bench: Bench) -> None:
    rows = []
    for name in [*starters(), "robustsleepnet"]:
        model = sleepzoo.load(sleepzoo.pull(name))
        # SalientSleepNet would take an hour over every folder at stride 1.
        data = bench.real("train/night" if "salient" in name else "train")
        dense, usual = (sleepzoo.evaluate(data, model, stride=stride)["kappa"] for stride in (1, None))
        rows.append([f"`{model.name}`", data.name, model.config.stride, dense, usual, f"{dense - usual:.4f}"])
    print_table(["Weights", "Folder", "Stride", "κ at stride 1", "κ", "Cost"], rows)


def personalization(bench: Bench) -> None:
    """Alternating half-hours of one night adapt and score. The paper uses a second night."""
    signal, truth = samples_of(bench.real(NIGHT)), sleepzoo.read_hypnogram(bench.real(SCORING)).codes
    adapting = np.arange(len(truth)) // HALF_HOUR % 2 == 0
    recording, scoring, output = (bench.work / name for name in ("adapt.edf", "adapt.txt", "personal"))
    recording.write_bytes(simulated_edf({"EEG": (100 * signal[adapting.repeat(EPOCH)], RATE)}))
    scoring.write_text("\n".join(labels_of(truth[adapting])))
    source, rest = sleepzoo.pull("seqsleepnet-mass"), signal[~adapting.repeat(EPOCH)]
    rows = [["Before", *scores(truth[~adapting], sleepzoo.stage(rest, source, rate=RATE, unit="mV").codes)]]
    for alpha in (0, 0.2, 0.4, 0.6, 0.8):
        shutil.rmtree(output, ignore_errors=True)
        sleepzoo.personalize(source, recording, scoring, output, alpha=alpha)
        rows.append(
            [f"α = {alpha}", *scores(truth[~adapting], sleepzoo.stage(rest, output, rate=RATE, unit="mV").codes)]
        )
    print_table(["`seqsleepnet-mass`", "Accuracy", "κ", "Macro-F1"], rows)
