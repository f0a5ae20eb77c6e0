"""`stage` and `demo`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sleepzoo.cli import shared
from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.startup import prepare_to_stage

if TYPE_CHECKING:
    from sleepzoo.cohorts.cohort import CohortRun
    from sleepzoo.cohorts.staging_job import Staged

FORMATS = ("csv", "json", "edf", "tsv")
DEMO_EPOCHS, DEMO_RATE = 960, 128


@click.command()
@click.argument("recordings", nargs=-1, required=True, type=click.Path(path_type=Path))
@shared.models_option
@click.option(
    "-o",
    "--output",
    metavar="PATH",
    help="A file (.csv, .json, .edf or .tsv), a folder, or - for CSV on standard output. [default: NAME.sleepzoo.csv]",
)
@shared.signal_options
@click.option("--report", is_flag=True, help="Also write an HTML report and a PNG, and for a folder index.html.")
@click.option("--reference", type=click.Path(path_type=Path), help="A scoring for the report to compare with.")
@shared.coding_option
@click.option("--explain", is_flag=True, help="Also write what the model attended to, as arrays and a picture.")
@shared.lights_options
@shared.stride_option
@click.option("--format", "suffix", type=click.Choice(FORMATS), default="csv", help="For a folder. tsv makes it BIDS.")
@click.option("-j", "--jobs", type=click.IntRange(1, 1024), default=1, help="Recordings to stage at once.")
@click.option("--dask", metavar="ADDRESS", help="Stage on this Dask scheduler's workers.")
def stage(
    recordings: tuple[Path, ...],
    models: tuple[str, ...],
    output: str | None,
    suffix: str,
    jobs: int,
    dask: str | None,
    **choices: Any,
) -> None:
    """Stage recordings, folders of them, or the nights of a manifest."""
    prepare_to_stage()
    from sleepzoo.cohorts.staging_job import StagingJob
    from sleepzoo.io.recordings import stem_of
    from sleepzoo.runtime.staging import load_all
    from sleepzoo.signals.channels import wanted_channels

    wanted = wanted_channels(*(choices.pop(kind) for kind in ("eeg", "eog", "emg")))
    lights = choices.pop("lights_off"), choices.pop("lights_on")
    choices["report"] |= choices["reference"] is not None
    job = StagingJob(wanted, lights=lights, **choices)
    if not models:
        shared.mention_default()
    if dask or _names_a_folder(output) or len(recordings) > 1 or _names_nights(recordings[0]):
        from sleepzoo.cohorts.cohort import run_cohort

        if output is None or output == "-" or (Path(output).suffix[1:] in FORMATS and not _names_a_folder(output)):
            raise click.UsageError("Several recordings need a folder for their results: -o FOLDER.")
        _show_cohort(run_cohort(recordings, Path(output), models, job, suffix, jobs, dask))
    elif output == "-":
        from sleepzoo.io.hypnograms.writing import as_csv

        if job.report or job.explain:
            raise click.UsageError("--report and --explain write files beside the hypnogram, so -o must name one.")
        click.echo(as_csv(job.stage(recordings[0], load_all(models)).hypnogram), nl=False)
    else:
        target = Path(output or f"{stem_of(recordings[0])}.sleepzoo.{suffix}")
        _show_night(*job.run(recordings[0], target, load_all(models)))


@click.command()
@click.option(
    "-o", "--output", type=click.Path(path_type=Path), default="sleepzoo-demo", show_default=True, metavar="DIR"
)
def demo(output: Path) -> None:
    """Simulate a night, stage it and write the report."""
    import numpy as np

    from sleepzoo.cohorts.staging_job import StagingJob
    from sleepzoo.domain.simulation import simulate_eeg, simulate_stages
    from sleepzoo.io.outputs import write_output
    from sleepzoo.io.recordings import open_recording
    from sleepzoo.io.simulated import simulated_edf
    from sleepzoo.runtime.staging import load_all

    recording, random = output / "simulated-night.edf", np.random.default_rng(1)
    if recording.exists() and not open_recording(recording).simulated:
        raise SleepzooError(f"{recording} is a real recording, and is never overwritten. Choose another folder.")
    click.echo("This night is simulated. It shows how sleepzoo works, not how accurate it is.")
    eeg = simulate_eeg(simulate_stages(DEMO_EPOCHS, random), DEMO_RATE, random)
    write_output(recording, simulated_edf({"EEG C4-M1": (eeg, DEMO_RATE)}))
    shared.mention_default()
    _show_night(*StagingJob(report=True).run(recording, recording.with_suffix(".sleepzoo.csv"), load_all(None)))


def _names_a_folder(output: str | None) -> bool:
    if output is None or output == "-":
        return False
    return os.path.isdir(output) or output.endswith(("/", os.sep)) or not Path(output).suffix


def _names_nights(source: Path) -> bool:
    """Whether this is a folder or a manifest. The usual recording is settled with no further import."""
    if source.is_dir() or source.suffix.lower() == ".edf":
        return source.is_dir()
    from sleepzoo.datasets.manifests import is_manifest

    return is_manifest(source)


def _show_night(staged: "Staged", files: list[Path]) -> None:
    import shutil

    from sleepzoo.reports.summary import terminal_summary

    width = min(max(shutil.get_terminal_size().columns - 15, 20), 96)
    block = "█" if (sys.stdout.encoding or "").lower().startswith("utf") else "#"
    click.echo(terminal_summary(staged.hypnogram, staged.statistics, width, block))
    for path in sorted(files, key=lambda path: path.suffix == ".html"):
        click.echo(f"Wrote {path}")


def _show_cohort(run: "CohortRun") -> None:
    from collections import Counter

    rows, counts = run.rows, Counter(row["status"] for row in run.rows)
    if len(rows) == 1 and not rows[0]["error"]:
        log.info(f"Staged with {rows[0]['model']} on {rows[0]['channels']}.")
        if rows[0]["warnings"]:
            log.warning(f"Warning: {rows[0]['warnings']}")
    elif warned := sum(bool(row["warnings"]) for row in rows):
        log.warning(f"Warning: {warned} recording(s) have warnings, which the summary lists.")
    click.echo(f"{counts['staged']} staged, {counts['skipped']} skipped as already done, {counts['failed']} failed.")
    if edited := sum(bool(row["edited"]) for row in run.table):
        click.echo(f"{edited} edited result(s) are kept, and tabulated as edited. Move one away to stage it again.")
    if others := len(run.table) - len(rows):
        click.echo(f"The summary also has {others} night(s) from earlier runs.")
    for path in run.files:
        click.echo(f"Wrote {path}")
    if run.failures:
        raise SleepzooError(run.failures)


COMMANDS = (demo, stage)
