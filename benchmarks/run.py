"""Run benchmarks and print their tables: python benchmarks/run.py [NAME]... [--data FOLDER]"""

import importlib
import os
import platform
import warnings
from pathlib import Path

import click

from harness import Bench
from sleepzoo import SleepzooWarning

SIMULATED = {
    "night": "staging_speed",
    "cohort": "staging_speed",
    "startup": "staging_speed",
    "runtime": "runtime_speed",
    "training": "training_speed",
    "memory": "training_speed",
}
REAL = {
    "accuracy": "accuracy",
    "streaming": "accuracy",
    "int8": "accuracy",
    "robustness": "robustness",
    "strides": "robustness",
    "personalization": "robustness",
    "statistics": "yasa_agreement",
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*SIMULATED, *REAL]))
@click.option(
    "--data", type=click.Path(exists=True, path_type=Path), help="The folder with train/, test/ and hypnograms/."
)
@click.option("--work", type=click.Path(path_type=Path), default="runs/benchmarks", help="For about 15 GB of files.")
@click.option("--repeats", default=5, show_default=True)
def main(names: tuple[str, ...], data: Path | None, work: Path, repeats: int) -> None:
    warnings.simplefilter("ignore", SleepzooWarning)
    work.mkdir(parents=True, exist_ok=True)
    bench = Bench(work.absolute(), data, repeats)
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for name in names or [*SIMULATED, *(REAL if data else ())]:
        getattr(importlib.import_module((SIMULATED | REAL)[name]), name)(bench)


if __name__ == "__main__":
    main()
