"""The quality checks on real recordings: the figures of docs/quality.md.

Run it as `python benchmarks/false_alarms.py DATA`, or through run.py.
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import sleepzoo
from harness import Bench, print_table
from sleepzoo.domain.errors import collecting_warnings
from sleepzoo.io.channel_labels import parse_label
from sleepzoo.io.recordings import open_recording
from sleepzoo.runtime.advice import advise_on_result
from sleepzoo.runtime.model import load_one
from sleepzoo.signals import quality
from sleepzoo.signals.channels import Lead
from sleepzoo.signals.lead_reader import read_lead

FOLDERS = ("train", "psg", "awake")
COUNTED = (quality.FLAT, quality.CLIPPED, quality.NOISE, quality.HUM, quality.SPIKE)


def false_alarms(bench: Bench) -> None:
    """Run every check on every lead of all the data but the test night, and list what is found by source."""
    model, counts, warned = load_one(None, "This benchmark"), defaultdict[str, Counter[object]](Counter), []
    for path in sorted(path for folder in FOLDERS for path in bench.real(folder).rglob("*.edf")):
        # The awake recordings share a folder, and their names begin with their source.
        source = f"awake/{path.stem.split('-')[0]}" if path.parent.name == "awake" else path.parent.name
        recording, count = open_recording(path), counts[source]
        for signal in recording.signals:
            lead = Lead(parse_label(signal.label).kind or "eeg", signal)
            loaded = read_lead(lead, model.rate, 0, recording.epochs)
            count.update(leads=1, epochs=recording.epochs, unscored=int((~loaded.usable).sum()))
            count.update({bit: np.count_nonzero(loaded.faults & bit) for bit in COUNTED})
            if lead.kind != "eeg":
                continue
            probabilities = model.run([loaded.waveform], loaded.usable)[loaded.usable]
            with collecting_warnings() as warnings:
                advise_on_result([loaded], loaded.faults[loaded.usable], probabilities)
            count.update(amplitude=int(not loaded.plausible), warnings=len(warnings))
            warned += [f"{path.stem}: {warning}" for warning in warnings]
    columns = ("leads", "epochs", "unscored", *COUNTED, "amplitude", "warnings")
    faults = [f"`{quality.FAULTS[bit]}`" for bit in COUNTED]
    header = ["Source", "Leads", "Epochs", "`?`", *faults, "Leads with an unlikely amplitude", "Other warnings"]
    print_table(header, [[f"`{name}`", *(f"{count[key]:,}" for key in columns)] for name, count in counts.items()])
    print(*warned, sep="\n")


def drifting_hum(samples: int, rate: float, hertz: float, harmonics: bool) -> np.ndarray:
    """Simulate 2.5 mV of hum, whose size varies by 30% and whose frequency wanders by about 0.1 Hz."""
    time, random = np.arange(samples) / rate, np.random.default_rng(0)

    def wandering(seconds: int) -> np.ndarray:
        knots = np.arange(0, time[-1] + seconds, seconds)
        return np.interp(time, knots, random.uniform(-1, 1, len(knots)))

    phase = 2 * np.pi * np.cumsum(hertz + 0.1 * wandering(60) + 0.02 * wandering(2)) / rate
    wave = np.sin(phase) + harmonics * (0.05 * np.sin(2 * phase) + 0.1 * np.sin(3 * phase + 1))
    return 2500 * (1 + 0.3 * wandering(10)) * wave


def interference(bench: Bench) -> None:
    """Add simulated interference to both whole nights. The checks were developed on the training night alone."""
    from device_runtimes import first_state, run_steps, under_onnxruntime

    model, path, rate, rows = sleepzoo.load(), bench.work / "step.onnx", 128, defaultdict[str, list[str]](list)
    sleepzoo.export(model, path, streaming=True, lookahead=2, input_rate=rate)

    def staged(signal: np.ndarray) -> list[np.ndarray]:
        epochs = signal.astype(np.float32).reshape(-1, 1, 30 * rate)
        steps = run_steps(under_onnxruntime(path), first_state(path), np.concatenate([epochs, 0 * epochs[:2]]))[2:]
        with collecting_warnings():
            whole = sleepzoo.stage(signal, model, rate=rate, unit="uV").codes
        return [whole, np.where(np.isnan(steps[:, 0]), -1, steps.argmax(1))]

    for name in ("train/night/ucddb022.edf", "test/ucddb018.edf"):
        recording = open_recording(bench.real(name))
        night = recording.signals[0].read(0, recording.epochs * 30 * rate)
        # The recordings are not calibrated, so they are scaled to a usual range of 70 µV in a second.
        night *= 70 / np.median(np.ptp(night.reshape(-1, rate), axis=1))
        noise = np.random.default_rng(0).normal(0, 300, 3600 * rate)
        cases = {
            "50 Hz": night + drifting_hum(len(night), rate, 50, harmonics=False),
            "60 Hz": night + drifting_hum(len(night), rate, 60, harmonics=False),
            "50 Hz with harmonics": night + drifting_hum(len(night), rate, 50, harmonics=True),
            "60 Hz with harmonics": night + drifting_hum(len(night), rate, 60, harmonics=True),
            "A spike of 1,200 µV every 7 s": night + 1200 * (np.arange(len(night)) % (7 * rate) == 0),
            "An hour of white noise before the night": np.concatenate([noise, night]),
        }
        clean = staged(night)
        for title, signal in cases.items():
            pairs = zip(staged(signal), clean, strict=True)
            rows[title] += [f"{np.mean(after[-len(before) :] == before):.1%}" for after, before in pairs]
    header = [f"{night} night, {way}" for night in ("Training", "Test") for way in ("`stage`", "step graph")]
    print_table(["Added", *header], [[title, *cells] for title, cells in rows.items()])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    false_alarms(Bench(Path(), Path(sys.argv[1]), repeats=1))
