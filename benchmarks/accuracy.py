"""Figures on the test night. They report; nothing is chosen by them."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import sleepzoo
from harness import SLEEPZOO, Bench, print_table, process
from sleepzoo.domain import metrics
from sleepzoo.io.recordings import open_recording
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.nn import create
from sleepzoo.zoo.config import About

NIGHT, SCORING = "test/ucddb018.edf", "test/ucddb018.hypnogram.csv"


def scores(truth: np.ndarray, predicted: np.ndarray) -> list[Any]:
    result = metrics.agreement(metrics.confusion(truth, predicted))
    return [result[name] for name in metrics.HEADLINE]


def samples_of(path: Path) -> np.ndarray:
    signal = open_recording(path).signals[0]
    return signal.read(0, signal.length)


def starters() -> list[str]:
    return [row["name"] for row in sleepzoo.list_models() if row["status"] == "embedded"]


def accuracy(bench: Bench) -> None:
    truth, output, rows = sleepzoo.read_hypnogram(bench.real(SCORING)).codes, bench.work / "night.csv", []

    def add(name: str, size: object, *command: object) -> None:
        seconds, _ = process(*command)()
        rows.append([name, *scores(truth, sleepzoo.read_hypnogram(output).codes), f"{seconds:.2f}", size])

    for row in sleepzoo.list_models():
        if row["status"] in ("embedded", "cached", "pullable"):
            folder = sleepzoo.pull(row["name"])
            members = sleepzoo.load(folder).networks
            if all(each.config.inputs.channels == ["eeg"] or each.config.inputs.optional_channels for each in members):
                size = f"{sum(path.stat().st_size for each in members for path in each.path.glob('*.onnx')) / 1e6:.1f}"
                add(f"`{row['name']}`", size, SLEEPZOO, "stage", bench.real(NIGHT), "-m", folder, "-o", output)
    (classifier,) = bench.peer_python.parent.parent.glob("lib/*/site-packages/yasa/classifiers/clf_eeg_lgb_0.5*")
    size = f"{classifier.stat().st_size / 1e6:.1f}"
    add("YASA 0.8.1, signal scaled to SD 25 µV", size, *bench.yasa(bench.real(NIGHT), "EEG", output, 0, 25))
    print_table(["Weights", "Accuracy", "κ", "Macro-F1", "Seconds", "MB"], rows)


def int8(bench: Bench) -> None:
    rows, path = [], bench.work / "int8.onnx"
    for name in starters():
        facts = sleepzoo.export(name, path, int8=True, calibrate=bench.real("train/night"))
        kept = np.mean(np.equal(*(sleepzoo.stage(bench.real(NIGHT), model).codes for model in (name, path))))
        sizes = (f"{facts[key] / 1e6:.2f}" for key in ("float_bytes", "bytes"))
        speed = f"{facts['float_seconds'] / facts['seconds']:.2f}"
        rows.append([f"`{name}`", facts["quantized"], *sizes, speed, f"{facts['kept']:.1%}", f"{kept:.1%}"])
    with TemporaryDirectory() as folder:
        write_bundle(create("xsleepnet2", normalisation="night"), About(name="xsleepnet2-random"), Path(folder))
        facts = sleepzoo.export(folder, path, int8=True)
    sizes = (f"{facts[key] / 1e6:.2f}" for key in ("float_bytes", "bytes"))
    rows.append(["Full-size `xsleepnet2`, random weights", facts["quantized"], *sizes, "", "", ""])
    header = [
        "Weights",
        "In eight bits",
        "Float MB",
        "Int8 MB",
        "Times as fast",
        "Kept, calibration",
        "Kept, test night",
    ]
    print_table(header, rows)
