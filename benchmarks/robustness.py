"""Held-out subjects, strides and personalization, all built from the training folders."""

import shutil
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import butter, sosfiltfilt

import sleepzoo
from accuracy import samples_of, scores, starters
from harness import Bench, print_table
from sleepzoo.datasets.finding import find_nights
from sleepzoo.datasets.nights import Night
from sleepzoo.domain.hypnogram import labels_of
from sleepzoo.domain.stages import W
from sleepzoo.io.recordings import open_recording
from sleepzoo.io.simulated import simulated_edf
from sleepzoo.zoo.defaults import DEFAULT_MODEL

NIGHT, SCORING, RATE = "train/night/ucddb022.edf", "train/night/ucddb022.hypnogram.csv", 128
EPOCH, HALF_HOUR = 30 * RATE, 60
# The subjects that scripts/train_starter.py keeps out of training.
HELD_OUT = ("DL008", "DL027", "DL086", "ucddb003", "ucddb009", "ucddb021")
HELD_OUT_DEVICE = "seqlearn"


def held_out(bench: Bench) -> None:
    """Stage the people whom no starter saw, one lead at a time. Count the mistakes in both directions."""
    muse = [night for night in find_nights(bench.real("awake")) if night.subject.startswith(HELD_OUT_DEVICE)]
    clips, laboratory = (
        [night for night in find_nights(bench.real(f"train/{folder}")) if night.subject in HELD_OUT]
        for folder in ("headband-clips", "wake-and-n3")
    )
    groups = {
        "Awake, Muse": muse,
        "Awake, few blinks": [each for night in muse for each in _with_few_blinks(night, bench)],
        "Asleep, headband": clips,
        "W and N3": laboratory,
    }
    rows = []
    for title, nights in groups.items():
        leads = [(night, lead.label) for night in nights for lead in open_recording(night.recording).signals]
        truth = np.concatenate([sleepzoo.read_hypnogram(night.hypnogram).codes for night, _ in leads])
        for name in (DEFAULT_MODEL, "spectraltcn-starter", "seqsleepnet-starter", "robustsleepnet"):
            model = sleepzoo.load(name)
            staged = np.concatenate([sleepzoo.stage(night.recording, model, eeg=label).codes for night, label in leads])
            accuracy, kappa, _ = scores(truth, staged)
            mistakes = [_share(staged[truth == W] > W), _share(staged[truth > W] == W)]
            rows.append([title, f"`{name}`", (truth >= 0).sum(), accuracy, kappa if truth.max() > W else "", *mistakes])
    header = ["People", "Weights", "Epochs", "Accuracy", "κ", "Wake taken for sleep", "Sleep taken for wake"]
    print_table(header, rows)


def _with_few_blinks(night: Night, bench: Bench) -> Iterator[Night]:
    """For each lead of an awake person, join the third of its 2-second pieces that have the least slow activity."""
    for number, lead in enumerate(open_recording(night.recording).signals):
        rate = round(lead.rate)
        samples = sosfiltfilt(butter(2, 0.5, "highpass", fs=rate, output="sos"), lead.read(0, lead.length))
        pieces = samples[: len(samples) // (2 * rate) * 2 * rate].reshape(-1, 2 * rate)
        slow = sosfiltfilt(butter(2, 4, fs=rate, output="sos"), pieces.ravel()).reshape(pieces.shape)
        # Seventeen pieces make one epoch.
        quietest = np.sort(np.argsort(np.abs(slow).max(1))[: max(len(pieces) // 3, 17)])
        joined, angle = pieces[quietest[0]], np.linspace(0, np.pi / 2, rate // 5)
        for piece in pieces[quietest[1:]]:
            fade = joined[-len(angle) :] * np.cos(angle) + piece[: len(angle)] * np.sin(angle)
            joined = np.concatenate([joined[: -len(angle)], fade, piece[len(angle) :]])
        if epochs := len(joined) // (30 * rate):
            recording = bench.work / f"{night.subject}-{number}.edf"
            recording.write_bytes(simulated_edf({lead.label: (joined[: epochs * 30 * rate], rate)}))
            recording.with_suffix(".txt").write_text("W\n" * epochs)
            yield replace(night, recording=recording, hypnogram=recording.with_suffix(".txt"))


def _share(mistakes: np.ndarray) -> str:
    return f"{mistakes.mean():.1%}" if len(mistakes) else ""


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
