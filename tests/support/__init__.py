"""Making the files that tests read."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from sleepzoo.cli import main
from sleepzoo.domain.hypnogram import labels_of
from sleepzoo.domain.simulation import simulate_eeg
from sleepzoo.io.simulated import simulated_edf

ROOT = Path(__file__).parents[2]
WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)


def cli(*arguments, fails=False, input=None):
    result = CliRunner().invoke(main, [str(each) for each in arguments], input=input, catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    return result


def command(*arguments):
    return [sys.executable, "-m", "sleepzoo", *map(str, arguments)]


def run(arguments, fails=False, **options):
    result = subprocess.run([str(each) for each in arguments], capture_output=True, text=True, timeout=400, **options)
    assert (result.returncode != 0) == fails, result.stdout + result.stderr
    return result


def cycling_stages(epochs, seed=0):
    return (np.arange(epochs) // 6 + seed) % 5


def eeg(epochs=30, rate=100, seed=0):
    return simulate_eeg(cycling_stages(epochs, seed), rate, np.random.default_rng(seed))


def write_scoring(path, codes):
    rows = "".join(f"{30 * epoch},30,{stage}\n" for epoch, stage in enumerate(labels_of(np.asarray(codes))))
    path.write_text(f"onset,duration,stage\n{rows}")
    return path


def write_night(path, epochs=60, seed=0, label="EEG C4-M1"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(simulated_edf({label: (eeg(epochs, seed=seed), 100)}))
    return write_scoring(path.with_suffix(".hypnogram.csv"), cycling_stages(epochs, seed))


def channel(label, samples, rate=100, unit="uV", **fields):
    return {"label": label, "samples": np.asarray(samples, float), "rate": rate, "unit": unit, **fields}


def write_edf(
    path, channels, record=1, bdf=False, date="20.01.20", time="23.00.00", count=None, stamps=None, reserved="",
    patient="X X X X", notes=b"",
):  # fmt: skip
    """An EDF or BDF file written byte by byte, so that any field can be wrong."""
    top, width, rows, blocks = 2 ** (23 if bdf else 15) - 1, 3 if bdf else 2, [], []
    for each in channels:
        reach = float(f"{np.abs(each['samples']).max() * 1.1 or 1:.2g}")
        low, high = each.get("range", (-reach, reach))
        digital = np.round((each["samples"] - low) / ((high - low) or 1) * 2 * top - top).clip(-top, top)
        size = round(each["rate"] * record)
        blocks.append(digital.astype("<i4").view("u1").reshape(-1, 4)[:, :width].reshape(-1, size * width))
        rows.append([each["label"], "", each["unit"], f"{low:g}", f"{high:g}", -top, top, "", size, ""])
    if stamps is not None:
        lists = [f"+{stamp:g}\x14\x14\0".encode() + (notes if at == 0 else b"") for at, stamp in enumerate(stamps)]
        blocks.append(np.array([list(each.ljust(30 * width, b"\0")) for each in lists], "u1"))
        rows.append(["EDF Annotations", "", "", -1, 1, -top, top, "", 30, ""])

    def field(value, size):
        return (value if isinstance(value, bytes) else str(value).encode()).ljust(size)[:size]

    records = len(blocks[0]) if count is None else count
    fixed = [b"\xffBIOSEMI" if bdf else "0", patient, "", date, time, 256 * (len(rows) + 1), reserved, records, record]
    header = b"".join(map(field, [*fixed, len(rows)], (8, 80, 80, 8, 8, 8, 44, 8, 8, 4)))
    header += b"".join(field(row[at], size) for at, size in enumerate(WIDTHS) for row in rows)
    path.write_bytes(header + np.concatenate(blocks, 1).tobytes())
    return path


def write_shhs(folder, subjects, epochs=24):
    """A simulated cohort in SHHS's layout. Gives the last subject's stages."""
    edfs, scorings = folder / "edfs" / "shhs1", folder / "annotations-events-nsrr" / "shhs1"
    edfs.mkdir(parents=True)
    scorings.mkdir(parents=True)
    concepts = ("Wake|0", "Stage 1 sleep|1", "Stage 2 sleep|2", "Stage 3 sleep|3", "REM sleep|5")
    for seed in range(subjects):
        name, codes = f"shhs1-{200_001 + seed}", cycling_stages(epochs, seed)
        rates = {"EEG(sec)": 125, "EMG": 125, "EOG(L)": 50, "EOG(R)": 50, "EEG": 125}
        signals = {label: (eeg(epochs, rate, seed + 5 * at), rate) for at, (label, rate) in enumerate(rates.items())}
        (edfs / f"{name}.edf").write_bytes(simulated_edf(signals))
        events = "".join(
            f"<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{concepts[code]}</EventConcept>"
            f"<Start>{30 * at}</Start><Duration>30.0</Duration></ScoredEvent>"
            for at, code in enumerate(codes)
        )
        (scorings / f"{name}-nsrr.xml").write_text(
            f"<PSGAnnotation><ScoredEvents>{events}</ScoredEvents></PSGAnnotation>"
        )
    return codes


def stages(hypnogram):
    return " ".join(hypnogram.stages)
