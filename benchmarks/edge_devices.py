"""Exported files on a device: cost, other runtimes, memory and accuracy. The figures of docs/edge.md."""

import json
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

import sleepzoo
from device_runtimes import (
    RUNTIMES,
    WEB,
    Step,
    first_state,
    has_node,
    mobile_verdicts,
    run_steps,
    run_steps_in_node,
    under_onnxruntime,
)
from harness import Bench, print_table, process
from sleepzoo.domain import metrics
from sleepzoo.domain.simulation import probe
from sleepzoo.io.recordings import open_recording

LOOKAHEAD = 2
NIGHT, SCORING, NIGHT_RATE = "test/ucddb018.edf", "test/ucddb018.hypnogram.csv", 128
RUN_WHOLE_FILE = (
    "import sys, numpy, onnxruntime; session = onnxruntime.InferenceSession(sys.argv[1]);"
    "shape = (1, int(sys.argv[2]));"
    "session.run(None, {'signal': numpy.random.default_rng(0).standard_normal(shape, numpy.float32)})"
)


def _by_epoch(signal: np.ndarray, rate: int) -> np.ndarray:
    """Give [epochs, 1, samples] of one channel."""
    size = 30 * rate
    return signal.ravel()[: signal.size // size * size].reshape(-1, 1, size)


def _milliseconds(step: Step, path: Path, epochs: np.ndarray) -> float:
    """Measure the processor time of the median step, on one thread."""
    state, seconds = first_state(path), []
    for samples in epochs:
        began = time.process_time()
        *_, state = step(samples, state)
        seconds.append(time.process_time() - began)
    return 1000 * float(np.median(seconds))


def step(bench: Bench) -> None:
    default, path = sleepzoo.load(), bench.work / "step.onnx"
    rows: list[list[str]] = []
    embedded = [row["name"] for row in sleepzoo.list_models() if row["status"] == "embedded"]
    cases = [(default, None, False), (default, None, True), (default, 250, True), (default, 256, True)]
    cases += [(sleepzoo.load(name), None, False) for name in embedded if name != default.name]
    for model, rate, int8 in cases:
        facts = sleepzoo.export(model, path, streaming=True, lookahead=LOOKAHEAD, input_rate=rate, int8=int8)
        if not rows:
            print(f"Operators of the default: {', '.join(facts['operators'])}\n")
        label = f"`{model.name}`" + (", eight bits" if int8 else "") + (f", from {rate} Hz" if rate else "")
        rate = rate or model.rate
        sizes = [f"{facts[key] / 1e3:,.0f}" for key in ("bytes", "state_bytes", "constant_bytes", "working_bytes")]
        took = _milliseconds(under_onnxruntime(path), path, _by_epoch(probe(1, 8 * bench.repeats, rate), rate))
        verdicts = ", ".join(verdict for verdict, _ in mobile_verdicts(path).values())
        rows.append([label, *sizes, f"{facts['multiplications'] / 1e6:,.0f}", f"{took:.1f}", verdicts])
    sizes = ["File, kB", "State, kB", "Constants, kB", "Working, kB"]
    print_table(["Step graph", *sizes, "Million multiplications", "ms", "Mobile checker"], rows)


def runtimes(bench: Bench) -> None:
    path, rate, rows = bench.work / "step.onnx", sleepzoo.load().rate, []
    sleepzoo.export(output=path, streaming=True, lookahead=LOOKAHEAD)
    epochs = _by_epoch(probe(1, 200, rate), rate)
    epochs[50], epochs[100] = 0, np.nan
    results = sleepzoo.Stream(rate=rate, unit="uV", lookahead=LOOKAHEAD).push(epochs.ravel())
    expected = np.array([each.probabilities for each in results])

    def against_stream(probabilities: np.ndarray) -> list[str]:
        given = probabilities[LOOKAHEAD:]
        same = (given.argmax(1) == expected.argmax(1)) & (np.isnan(given) == np.isnan(expected)).all(1)
        return [f"{same.sum()} of {len(same)}", f"{np.nanmax(np.abs(given - expected)):.0e}"]

    for name, open_file in RUNTIMES.items():
        run = open_file(path)
        figures = against_stream(run_steps(run, first_state(path), epochs))
        rows.append([f"`{name}` {version(name)}", *figures, f"{_milliseconds(run, path, epochs):.1f}"])
    if has_node():
        package = json.loads((WEB / "node_modules/onnxruntime-web/package.json").read_text("utf-8"))
        rows.append([f"`onnxruntime-web` {package['version']}", *against_stream(run_steps_in_node(path, epochs)), ""])
    else:
        print("onnxruntime-web is left out: run `npm install` in examples/web.\n")
    for name, (verdict, partitions) in mobile_verdicts(path).items():
        rows.append([f"{name}, by the mobile checker", f"{verdict}: {partitions}", "", ""])
    print_table(["Runtime", "Same stage as `Stream`, or verdict", "Largest difference", "ms a step"], rows)


def whole_night_memory(bench: Bench) -> None:
    path, rate, rows = bench.work / "whole.onnx", sleepzoo.load().rate, []
    sleepzoo.export(output=path)
    for label, epochs in {"1 epoch": 1, "1 hour": 120, "8 hours": 960, "24 hours": 2880}.items():
        _, megabytes = process(sys.executable, "-c", RUN_WHOLE_FILE, path, epochs * 30 * rate)()
        rows.append([label, f"{megabytes:.0f}"])
    print_table(["Input", "Peak MB of the process"], rows)


def step_accuracy(bench: Bench) -> None:
    """Score the test night. Nothing is chosen by these figures."""
    truth, path = sleepzoo.read_hypnogram(bench.real(SCORING)), bench.work / "step.onnx"
    lead = open_recording(bench.real(NIGHT)).signals[0]
    # The recording is not calibrated. Its numbers are nearest to millivolts.
    epochs = _by_epoch(1000 * lead.read(0, lead.length), NIGHT_RATE)

    def scores(hypnogram: sleepzoo.Hypnogram) -> list[object]:
        result = metrics.agreement(metrics.confusion(truth.codes, hypnogram.codes))
        return [*(result[name] for name in metrics.HEADLINE), hypnogram.stages.count("?")]

    rows = [["`stage`", *scores(sleepzoo.stage(bench.real(NIGHT)))]]
    for lookahead, int8 in ((0, False), (LOOKAHEAD, False), (LOOKAHEAD, True), (10, False)):
        calibrate = [bench.real("train/night")] if int8 else []
        sleepzoo.export(
            output=path, streaming=True, lookahead=lookahead, input_rate=NIGHT_RATE, int8=int8, calibrate=calibrate
        )
        flushed = np.concatenate([epochs, np.zeros_like(epochs[:lookahead])])
        probabilities = run_steps(under_onnxruntime(path), first_state(path), flushed)[lookahead:]
        stages = ["?" if np.isnan(row[0]) else sleepzoo.STAGES[row.argmax()] for row in probabilities]
        label = f"Step graph, look-ahead {lookahead}" + (", eight bits" if int8 else "")
        rows.append([label, *scores(sleepzoo.Hypnogram(stages))])
    print_table(["", "Accuracy", "κ", "Macro-F1", "Epochs with no answer"], rows)
