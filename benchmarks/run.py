"""Run benchmarks and print their tables: python benchmarks/run.py [NAME]... [--data FOLDER]"""

import compileall
import importlib
import os
import platform
import warnings
from pathlib import Path

import click

from harness import ROOT, Bench
from sleepzoo import SleepzooWarning

SHARED_DATA = ROOT.parent / "shared" / "data"
SIMULATED = {
    "night": "staging_speed",
    "cohort": "staging_speed",
    "options": "staging_speed",
    "startup": "staging_speed",
    "gssc": "choosing",
    "review": "review_page",
    "runtime": "runtime_speed",
    "step": "edge_devices",
    "runtimes": "edge_devices",
    "whole_night_memory": "edge_devices",
    "training": "training_speed",
    "scale": "training_scale",
    "validation_share": "training_scale",
}
REAL = {
    "accuracy": "accuracy",
    "long_day": "long_day",
    "shortest": "choosing",
    "doubt": "review_page",
    "step_accuracy": "edge_devices",
    "int8": "accuracy",
    "held_out": "robustness",
    "strides": "robustness",
    "personalization": "robustness",
    "statistics": "yasa_agreement",
    "latencies": "yasa_agreement",
    "fine_tuning": "fine_tuning",
    "false_alarms": "false_alarms",
    "interference": "false_alarms",
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*SIMULATED, *REAL]))
@click.option(
    "--data",
    type=click.Path(exists=True, path_type=Path),
    default=SHARED_DATA if SHARED_DATA.is_dir() else None,
    help="The folder with train/, test/, awake/ and hypnograms/. [default: ../shared/data, if it exists]",
)
@click.option("--work", type=click.Path(path_type=Path), default="runs/benchmarks", help="For about 15 GB of files.")
@click.option("--repeats", default=5, show_default=True)
@click.option("--peers", type=click.Path(exists=True, path_type=Path), help="A Python that has YASA already.")
def main(names: tuple[str, ...], data: Path | None, work: Path, repeats: int, peers: Path | None) -> None:
    warnings.simplefilter("ignore", SleepzooWarning)
    work.mkdir(parents=True, exist_ok=True)
    # pip compiles what it installs, as it did the peers. A checkout may not have been compiled yet.
    for package in ("sleepzoo", "plugins"):
        compileall.compile_dir(ROOT / package, quiet=1)
    # Every process that is started inherits these.
    os.environ.update(ORT_DISABLE_TELEMETRY="1", OPENVINO_TELEMETRY_OPTOUT="1")
    bench = Bench(work.absolute(), data and data.absolute(), repeats, peers)
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for name in names or [*SIMULATED, *(REAL if data else ())]:
        getattr(importlib.import_module((SIMULATED | REAL)[name]), name)(bench)


if __name__ == "__main__":
    main()
