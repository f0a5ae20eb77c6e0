"""What the benchmarks share: the peers' environment, the usual file, and interleaved measurement."""

import compileall
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.domain.simulation import simulate_eeg, simulate_stages
from sleepzoo.io.simulated import simulated_edf

PEERS = Path(__file__).parent / "peers"
ROOT = Path(__file__).parent.parent
# The commit of version 0.2.0, against which speed is measured.
RELEASED = "5f0b735"
SLEEPZOO = str(Path(sys.executable).with_name("sleepzoo"))
CHANNEL = "EEG C4-M1"
FAST = (
    "EEG F3-M2",
    "EEG F4-M1",
    "EEG C3-M2",
    CHANNEL,
    "EEG O1-M2",
    "EEG O2-M1",
    "E1-M2",
    "E2-M1",
    "Chin1-Chin2",
    "ECG",
)
SLOW = {"Flow": 32, "Thorax": 32, "Abdomen": 32, "SpO2": 1}
# A child inherits its parent's peak memory, so a process with none stands between.
LAUNCHER = (
    "import os, sys, time; began = time.perf_counter(); child = os.spawnv(os.P_NOWAIT, sys.argv[1], sys.argv[1:]);"
    "_, status, usage = os.wait4(child, 0); print('\\n', time.perf_counter() - began, usage.ru_maxrss,"
    "usage.ru_utime + usage.ru_stime); sys.exit(bool(status))"
)

Command = Sequence[object]


@dataclass
class Bench:
    work: Path
    data: Path | None
    repeats: int
    # An interpreter that has YASA already.
    peers: Path | None = None

    @cached_property
    def peer_python(self) -> Path:
        if self.peers:
            return self.peers
        python = self.work / "peers" / "bin" / "python"
        if not (self.work / "peers" / "physioex").is_dir():
            output_of([sys.executable, "-m", "venv", python.parent.parent])
            output_of([python, "-m", "pip", "install", "-r", PEERS / "requirements.txt"])
            # Only its network is timed, under our torch, so that the two differ in nothing else.
            output_of(
                [python, "-m", "pip", "install", "--no-deps", "-t", self.work / "peers" / "physioex", "physioex==2.0.4"]
            )
        return python

    @cached_property
    def usual_file(self) -> Path:
        """Eight simulated hours of 14 signals, ten of them at 256 Hz."""
        path = self.work / "usual.edf"
        if not path.exists():
            random = np.random.default_rng(0)
            eeg = simulate_eeg(simulate_stages(960, random), 256, random)
            signals = {label: (np.roll(eeg, 1000 * at), 256) for at, label in enumerate(FAST)}
            signals |= {label: (eeg[:: 256 // rate], rate) for label, rate in SLOW.items()}
            path.write_bytes(simulated_edf(signals))
        return path

    @cached_property
    def long_file(self) -> Path:
        """The usual file ten times over."""
        path = self.work / "long.edf"
        if not path.exists():
            content = self.usual_file.read_bytes()
            start = int(content[184:192])
            with path.open("wb") as file:
                file.write(content[:236] + str(10 * int(content[236:244])).encode().ljust(8) + content[244:start])
                for _ in range(10):
                    file.write(content[start:])
        return path

    @cached_property
    def released(self) -> Path:
        """The source of version 0.2.0, from this repository's history."""
        folder, archive = self.work / "released", self.work / "released.tar"
        if not folder.is_dir():
            output_of(["git", "-C", ROOT, "archive", "-o", archive, RELEASED, "sleepzoo", "plugins", "pyproject.toml"])
            shutil.unpack_archive(archive, folder)
            compileall.compile_dir(folder, quiet=1)
        return folder

    def real(self, part: str) -> Path:
        if self.data is None:
            raise SystemExit("This benchmark needs real recordings: pass --data.")
        return self.data / part

    def yasa(self, *arguments: object) -> Command:
        return [self.peer_python, PEERS / "yasa_stage.py", *arguments]

    def interleaved(self, rivals: Mapping[str, Callable[[], Any]], warm_up: bool = True) -> dict[str, Any]:
        """Each rival's median, over rounds in which all take a turn."""
        rounds = [{name: run() for name, run in rivals.items()} for _ in range(self.repeats + warm_up)][warm_up:]
        return {name: np.median([each[name] for each in rounds], axis=0) for name in rivals}


def output_of(command: Command, text: str | None = None) -> str:
    result = subprocess.run([str(part) for part in command], capture_output=True, text=True, input=text, check=False)
    if result.returncode:
        raise SystemExit(f"{command} failed:\n{result.stderr}")
    return result.stdout


def process(*command: object) -> Callable[[], tuple[float, float]]:
    """Make a function that runs a whole process, and gives its seconds and its peak megabytes."""
    return lambda: usage_of(command)[:2]


def usage_of(command: Command) -> tuple[float, float, float]:
    """Run a whole process. Give its seconds, its peak megabytes, and its seconds of processor time."""
    seconds, peak, processor = output_of([sys.executable, "-S", "-c", LAUNCHER, *command]).split()[-3:]
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6, float(processor)


def timed(work: Callable[..., object], *arguments: object) -> Callable[[], float]:
    def run() -> float:
        began = time.perf_counter()
        work(*arguments)
        return time.perf_counter() - began

    return run


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row), "|")
    print(flush=True)
