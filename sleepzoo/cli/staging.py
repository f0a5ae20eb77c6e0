"""`stage` and `demo`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sleepzoo.cli import shared
from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.startup import prepare_to_stage

if TYPE_CHECKING:
    from sleepzoo.cohorts.cohort import CohortRun
    from sleepzoo.domain.statistics import SleepSummary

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
@shared.stage_all_option
@shared.stride_option
@click.option("--join", is_flag=True, help="Stage files as one night where each begins when another ends.")
@click.option(
    "--format",
    type=click.Choice([*FORMATS, "bids"]),
    default="csv",
    help="The format, unless -o names a file. bids writes a BIDS derivative dataset.",
)
@click.option("-j", "--jobs", type=click.IntRange(1, 1024), default=1, help="Recordings to stage at once.")
@click.option("--dask", metavar="ADDRESS", help="Stage on this Dask scheduler's workers.")
def stage(
    recordings: tuple[Path, ...],
    models: tuple[str, ...],
    output: str | None,
    report: bool,
    reference: Path | None,
    explain: bool,
    stride: int | None,
    join: bool,
    format: str,
    jobs: int,
    dask: str | None,
    **reading: Any,
) -> None:
    """Stage recordings, folders of them, or the nights of a manifest."""
    prepare_to_stage()
    from sleepzoo.cohorts.staging_job import StagingJob
    from sleepzoo.io.recordings import stem_of
    from sleepzoo.runtime.model import load_all
    from sleepzoo.signals.options import ReadingOptions

    job = StagingJob(ReadingOptions(**reading), stride, report or reference is not None, explain, reference)
    if not models:
        shared.mention_default()
    is_one_night = (len(recordings) == 1 or join) and not any(map(_names_nights, recordings))
    if dask or format == "bids" or _names_a_folder(output) or not is_one_night:
        from sleepzoo.cohorts.cohort import CohortOptions, run_cohort

        if output is None or output == "-" or (Path(output).suffix[1:] in FORMATS and not _names_a_folder(output)):
            what = "A BIDS dataset needs a folder" if format == "bids" else "Several recordings need a folder"
            raise click.UsageError(f"{what} for the results: -o FOLDER.")
        _show_cohort(run_cohort(recordings, Path(output), models, job, CohortOptions(format, jobs, dask, join)))
    elif output == "-":
        from sleepzoo.io.hypnograms.writing import as_csv

        if job.report or job.explain:
            raise click.UsageError("--report and --explain write files beside the hypnogram, so -o must name one.")
        click.echo(as_csv(job.run(recordings, None, load_all(models))[0].hypnogram), nl=False)
    else:
        target = Path(output or f"{stem_of(recordings[0])}.sleepzoo.{format}")
        _show_night(*job.run(recordings, target, load_all(models)))
        if (reviewed := target.with_name(f"{target.stem.removesuffix('.sleepzoo')}.reviewed.csv")).exists():
            warn(f"These are the model's stages. For those of {reviewed}, use sleepzoo stats or sleepzoo report.")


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
    from sleepzoo.runtime.model import load_all

    recording, random = output / "simulated-night.edf", np.random.default_rng(1)
    if recording.exists() and not open_recording(recording).simulated:
        raise SleepzooError(f"{recording} is a real recording, and is never overwritten. Choose another folder.")
    click.echo("This night is simulated. It shows how sleepzoo works, not how accurate it is.")
    eeg = simulate_eeg(simulate_stages(DEMO_EPOCHS, random), DEMO_RATE, random)
    write_output(recording, simulated_edf({"EEG C4-M1": (eeg, DEMO_RATE)}))
    shared.mention_default()
    _show_night(*StagingJob(report=True).run([recording], recording.with_suffix(".sleepzoo.csv"), load_all(None)))


def _names_a_folder(output: str | None) -> bool:
    if output is None or output == "-":
        return False
    return os.path.isdir(output) or output.endswith(("/", os.sep)) or not Path(output).suffix


def _names_nights(source: Path) -> bool:
    """Whether this is a folder or a manifest. An EDF file is recognised with no further import."""
    if source.is_dir() or source.suffix.lower() == ".edf":
        return source.is_dir()
    from sleepzoo.datasets.manifests import is_manifest

    return is_manifest(source)


def _show_night(summary: "SleepSummary", files: list[Path]) -> None:
    from sleepzoo.reports.summary import terminal_summary

    # shutil can do this, but it imports three compression libraries.
    stated = os.environ.get("COLUMNS", "")
    columns = int(stated) if stated.isdecimal() else os.get_terminal_size().columns if os.isatty(1) else 0
    width = min(max((columns or 80) - 15, 20), 96)
    block = "█" if (sys.stdout.encoding or "").lower().startswith("utf") else "#"
    click.echo(terminal_summary(summary, width, block))
    for path in sorted(files, key=lambda path: path.suffix == ".html"):
        click.echo(f"Wrote {path}")


def _show_cohort(run: "CohortRun") -> None:
    from collections import Counter

    from sleepzoo.cohorts import messages

    counts = Counter(outcome.status for outcome in run.given)
    if len(run.given) == 1 and not run.given[0].error:
        log.info("Staged with {model} on {channels}.".format_map(run.given[0].entry.row))
    click.echo(f"{counts['staged']} staged, {counts['skipped']} skipped as already done, {counts['failed']} failed.")
    for line in (*messages.changes(run.nights), *messages.kept(run.nights)):
        click.echo(shared.printable(line))
    if (others := len(run.nights) - len(run.given)) > 0:
        click.echo(f"The summary also has {others} night(s) from earlier runs.")
    for path in run.files:
        click.echo(f"Wrote {path}")
    if run.failures:
        raise SleepzooError(run.failures)


COMMANDS = (demo, stage)
