"""Whole processes against version 0.2.0 and YASA: one night, a cohort, the slower options, and start-up."""

import shutil
import sys
import tomllib
from functools import partial
from pathlib import Path

import numpy as np

import sleepzoo
from harness import CHANNEL, ROOT, SLEEPZOO, Bench, Command, output_of, print_table, process, usage_of
from sleepzoo.io.recordings import open_recording

COHORT = 100
OURS, RELEASED, YASA = "sleepzoo", "sleepzoo 0.2.0", "YASA 0.8.1"


def night(bench: Bench) -> None:
    for title, recording, channel in _recordings(bench):
        output = bench.work / "night.csv"
        commands = {
            OURS: _stage(ROOT, recording, "-o", output),
            RELEASED: _stage(bench.released, recording, "-o", bench.work / "released.csv"),
            YASA: bench.yasa(recording, channel, bench.work / "yasa.csv"),
        }
        results = bench.interleaved({name: partial(usage_of, command) for name, command in commands.items()})
        rows = [
            [name, seconds, processor, f"{peak:.0f}", f"{seconds / results[OURS][0]:.2f}"]
            for name, (seconds, peak, processor) in results.items()
        ]
        print_table([title, "Seconds", "Processor seconds", "Peak MB", "Times our seconds"], rows)


def cohort(bench: Bench) -> None:
    title, recording, channel = _recordings(bench)[0]
    folder, output = bench.work / f"cohort-of-{recording.stem}", bench.work / "cohort-out"
    folder.mkdir(exist_ok=True)
    for number in range(COHORT):
        if not (link := folder / f"night-{number}.edf").exists():
            link.symlink_to(recording)

    def staged(source: Path) -> tuple[float, float]:
        shutil.rmtree(output, ignore_errors=True)
        seconds, _, processor = usage_of(_stage(source, folder, "-o", output, "--jobs", 2))
        return seconds / COHORT, processor / COHORT

    def peer() -> tuple[float, float]:
        seconds = output_of(bench.yasa(recording, channel, bench.work / "yasa.csv", 3)).split()
        return float(np.median(np.array(seconds, float))), np.nan

    rivals = {OURS: partial(staged, ROOT), RELEASED: partial(staged, bench.released)}
    results = bench.interleaved({**rivals, f"{YASA}, one process": peer}, warm_up=False)
    rows = [
        [name, seconds, "" if np.isnan(processor) else processor, f"{seconds / results[OURS][0]:.2f}"]
        for name, (seconds, processor) in results.items()
    ]
    heading = f"{title}, {COHORT} times, `--jobs 2`"
    print_table([heading, "Seconds a night", "Processor seconds", "Times our seconds"], rows)


def options(bench: Bench) -> None:
    title, recording, _ = _recordings(bench)[0]
    sleepzoo.pull("ensemble")
    commands: dict[str, Command] = {
        f"`stage {flags}`".replace(" `", "`"): [recording, *flags.split()]
        for flags in ("", "--lights-off 1800", "--report", "-m robustsleepnet", "-m ensemble")
    }
    commands["`stage`, 80 simulated hours"] = [bench.long_file]
    # Each has its own output, since `stage` reads a file before it replaces it.
    rivals = {
        name: process(*_stage(ROOT, *arguments, "-o", bench.work / f"option-{number}.csv"))
        for number, (name, arguments) in enumerate(commands.items())
    }
    results = bench.interleaved(rivals)
    rows = [[name, seconds, f"{peak:.0f}"] for name, (seconds, peak) in results.items()]
    print_table([title, "Seconds", "Peak MB"], rows)


def startup(bench: Bench) -> None:
    baseline = '`python -c "import numpy"`'
    commands = {f"`sleepzoo {word}`": process(SLEEPZOO, word) for word in ("--help", "list")}
    results = bench.interleaved({baseline: process(sys.executable, "-c", "import numpy"), **commands})
    rows = [[name, seconds, f"{seconds / results[baseline][0]:.2f}"] for name, (seconds, _) in results.items()]
    print_table(["Start-up", "Seconds", "Times NumPy's import"], rows)


def _recordings(bench: Bench) -> list[tuple[str, Path, str]]:
    """List each recording's title, path and EEG. A real night comes first, since only real EEG needs every check."""
    real = sorted(bench.real("train/night").glob("*.edf")) if bench.data else []
    found = [("A real night", path, open_recording(path).signals[0].label) for path in real]
    return [*found, ("A simulated night", bench.usual_file, CHANNEL)]


def _stage(source: Path, *arguments: object) -> Command:
    """Make the `stage` command of the version in `source`. It starts as that version's installed program does."""
    paths = [str(source), str(source / "plugins")]
    program = tomllib.loads((source / "pyproject.toml").read_text())["project"]["scripts"]["sleepzoo"]
    module, function = program.split(":")
    script = f"import sys; sys.path[:0] = {paths}; from {module} import {function}; {function}()"
    return [sys.executable, "-P", "-c", script, "stage", *arguments]
