"""Staging many recordings into one folder, with a table of them all."""

import os
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import date, time
from pathlib import Path
from typing import Any

from sleepzoo.cohorts import bids, ledger, rows, workers
from sleepzoo.cohorts.ledger import INDEX, SUMMARY, Details, Entry, Row
from sleepzoo.cohorts.naming import assign_entries, identity
from sleepzoo.cohorts.sources import find_study
from sleepzoo.cohorts.staging_job import StagingJob
from sleepzoo.cohorts.tasks import ModelChoice, Outcome, Task
from sleepzoo.datasets.finding import Data
from sleepzoo.datasets.nights import Night, lights_of
from sleepzoo.domain.errors import SleepzooError, require_extra, warn
from sleepzoo.domain.statistics import Moment
from sleepzoo.evaluation.candidates import name_of
from sleepzoo.io.atomic import PathLike, protect
from sleepzoo.io.hypnograms.writing import FORMATS
from sleepzoo.io.outputs import digest_of, using_receipts, write_output
from sleepzoo.progress import progress
from sleepzoo.runtime.model import Model
from sleepzoo.runtime.sessions import available_cores
from sleepzoo.runtime.staging import Models, load_all
from sleepzoo.signals.channels import Names, wanted_channels
from sleepzoo.zoo.locating import local_path

FAILURES_LISTED = 20


@dataclass(frozen=True)
class CohortRun:
    # The rows of the nights that this run was given, and of every night in the folder.
    rows: list[Row]
    table: list[Row]
    files: list[Path]

    @property
    def failures(self) -> str:
        """A list of the nights that failed, or nothing."""
        lines = [f"  {row['recording']}: {row['error']}" for row in self.rows if row["error"]]
        count = len(lines)
        if count > FAILURES_LISTED:
            lines[FAILURES_LISTED:] = [f"  and {count - FAILURES_LISTED:,} more, which {SUMMARY} lists."]
        return "\n".join([f"{count} recording(s) failed:", *lines]) if lines else ""


def stage_cohort(
    data: Data,
    output: PathLike,
    model: Models = None,
    *,
    format: str = "csv",
    report: bool = False,
    explain: bool = False,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    stride: int | None = None,
    lights_off: float | str | time | None = None,
    lights_on: float | str | time | None = None,
    coding: str | None = None,
    jobs: int = 1,
    dask: str | None = None,
) -> list[dict[str, Any]]:
    """Stage a study's recordings into a folder, and write its ``summary.csv``.

    A night that is already done is skipped. A result that was edited is kept, and its row and its report are
    computed from it. A night that fails gives a warning and a row with its ``error``, and the others go on.

    Parameters
    ----------
    data : path or list of paths
        Folders, recordings or manifests. A manifest may give each night's subject, scoring, lights and channels.
    output : path
        The folder for the results.
    model : str, path, Model or list of these, optional
        The model; the default model if omitted. Several are averaged.
    format : {"csv", "json", "edf", "tsv"}
        The hypnograms' format. With "tsv" the folder is a BIDS derivative dataset.
    report : bool
        Also write each night's report, and an ``index.html`` of them.
    explain : bool
        Also write what the model attended to.
    eeg, eog, emg : str or list of str, optional
        The channels to use, where a manifest names none. By default they are chosen by their labels.
    unit : {"V", "mV", "uV", "nV"}, optional
        The signals' true unit, whatever the files say.
    stride : int, optional
        Epochs between windows; the model's own if omitted.
    lights_off, lights_on : float, str or datetime.time, optional
        Seconds from the start, or a clock time such as "23:15", for the nights that have none of their own.
    coding : str, optional
        What a scoring's integers mean, and its step or column if needed, as in "rk" or "rk,step=5".
    jobs : int
        Recordings to stage at once, each in its own process.
    dask : str, optional
        The address of a Dask scheduler, whose workers then do the staging.

    Returns
    -------
    list of dict
        The rows of ``summary.csv``, unrounded: one for each night in the folder, those of earlier runs too.
        ``pandas.DataFrame(rows)`` makes a table of them.

    Examples
    --------
    >>> rows = sleepzoo.stage_cohort("nights", "results")
    >>> [rows[0][name] for name in ("subject", "hypnogram", "status", "epochs")]
    ['p1', 'p1_night1.csv', 'staged', 60]
    """
    lights = _as_stored(lights_off), _as_stored(lights_on)
    job = StagingJob(wanted_channels(eeg, eog, emg), unit, stride, lights, report, explain, coding=coding)
    run = run_cohort(data, Path(output), model, job, format, jobs, dask)
    if run.failures:
        warn(run.failures)
    return run.table


def run_cohort(
    data: Data, output: Path, model: Models, job: StagingJob, suffix: str, processes: int, dask: str | None
) -> CohortRun:
    """`job` has the options for every night, which a manifest's own cells override."""
    folder = Path(os.path.abspath(output))
    _check_options(folder, suffix, processes, dask)
    study = find_study(data, job.coding)
    if job.reference and len(study.nights) > 1:
        raise SleepzooError("--reference is the scoring of one recording. A manifest names each night's scoring.")
    protect(folder / SUMMARY, study.manifests)
    # Any download happens here, once, and a wrong name fails before anything is written.
    models = load_all(model)
    job.check(models)
    threads = 1 if dask else max(available_cores() // processes, 1)
    choice = ModelChoice(name_of(models), _portable_names(model), tuple(each.digest for each in models), threads)

    with ledger.sole_use_of(folder):
        known = _read_entries(folder)
        entries = assign_entries(study.nights, study.root, suffix, known)
        results = {identity(folder / entry.hypnogram) for entry in known if entry.has_result}
        tasks = [
            _task(folder, entry, night, choice, job, results)
            for entry, night in zip(entries, study.nights, strict=True)
        ]
        given = {entry.hypnogram for entry in entries}
        earlier = _earlier_outcomes(folder, [entry for entry in known if entry.hypnogram not in given], choice)
        done = {index: Outcome(task.entry, "skipped") for index, task in enumerate(tasks) if task.is_done()}
        waiting = [index for index in range(len(tasks)) if index not in done]
        try:
            with (
                progress("Staging", len(waiting)) as advance,
                closing(_run([tasks[index] for index in waiting], models, processes, dask)) as finishing,
            ):
                for position, outcome in finishing:
                    done[waiting[position]] = _announced(outcome)
                    advance()
        finally:
            # However the run ends, the table holds what is in the folder.
            unreached = [Task(folder, tasks[index].entry, choice) for index in waiting if index not in done]
            earlier += filter(None, map(_standing_outcome, unreached))
            outcomes = [done[index] for index in sorted(done)]
            table, files = _write_tables(folder, _one_for_each_recording(earlier, outcomes), job.report, suffix)
    own = [rows.full_row(outcome.entry, outcome.status, outcome.error) for outcome in outcomes]
    return CohortRun(own, table, [output / path.name for path in files])


def _check_options(folder: Path, suffix: str, processes: int, dask: str | None) -> None:
    if folder.exists() and not folder.is_dir():
        raise SleepzooError(f"{folder} is a file. Several recordings need a folder for their results.")
    if suffix not in FORMATS:
        raise SleepzooError(f"The format must be one of {', '.join(FORMATS)}, not {suffix!r}.")
    if processes < 1:
        raise SleepzooError(f"jobs must be 1 or more, not {processes}.")
    if dask:
        require_extra("dask", "--dask", "distributed")


def _as_stored(moment: Moment) -> str | float | None:
    """A time as plain data, for the ledger."""
    if isinstance(moment, date | time):
        return moment.isoformat()
    return moment if moment is None or isinstance(moment, str) else float(moment)


def _portable_names(model: Models) -> tuple[str, ...]:
    """A worker may have its own working folder, so paths are made absolute."""
    choices = model if isinstance(model, Sequence) and not isinstance(model, str) else [model]
    names = []
    for choice in filter(None, choices):
        if isinstance(choice, Model):
            # An ensemble has no folder of its own.
            names.append(choice.name if choice.members else str(choice.path.absolute()))
        else:
            names.append(str(path.absolute() if (path := local_path(choice)) else choice))
    return tuple(names)


def _read_entries(folder: Path) -> list[Entry]:
    records = ledger.read_records(folder)
    entries = [entry for record in records.values() if (entry := ledger.as_entry(record))]
    if first_release := {path: record for path, record in records.items() if "hypnogram" not in record}:
        from sleepzoo.cohorts.migrate_v1 import take_up

        entries += take_up(folder, first_release)
    return sorted(entries, key=lambda entry: entry.hypnogram)


def _task(folder: Path, entry: Entry, night: Night, choice: ModelChoice, job: StagingJob, results: set[str]) -> Task:
    """A night's own settings, over those for the whole run. `results` are the folder's own hypnograms."""
    own_off, own_on = lights_of(night)
    off, on = _as_stored(own_off or job.lights[0]), _as_stored(own_on or job.lights[1])
    reference = job.reference and job.reference.absolute()
    scoring = reference or night.hypnogram
    # Results that lie beside their recordings look like scorings, and would agree perfectly with themselves.
    if scoring and identity(scoring.absolute()) in results:
        scoring = None
    scoring_path = str(scoring.absolute()) if scoring else None
    coding = job.coding if reference else night.coding
    entry.details = Details(night.subject, scoring_path, night.look_inside, coding, (off, on))
    own = replace(job, wanted=night.wanted(job.wanted), unit=night.unit or job.unit, lights=(off, on))
    return Task(folder, entry, choice, replace(own, reference=reference))


def _earlier_outcomes(folder: Path, entries: Sequence[Entry], choice: ModelChoice) -> list[Outcome]:
    """The nights that this run was not given. Their results too may have been edited, or deleted."""
    outcomes = []
    for entry in entries:
        task = Task(folder, entry, choice)
        if standing := _standing_outcome(task):
            outcomes.append(standing)
        elif entry.has_result and task.target.is_file():
            outcomes.append(outcome := _announced(task.run()))
            if outcome.error:
                warn(f"{entry.hypnogram}, from an earlier run, cannot be tabulated: {outcome.error}")
    return outcomes


def _standing_outcome(task: Task) -> Outcome | None:
    """What the ledger already says of a night, if that still holds."""
    if task.entry.error and task.recording.exists():
        return Outcome(task.entry, "failed", task.entry.error)
    return Outcome(task.entry, "skipped") if task.is_done() else None


def _run(
    tasks: Sequence[Task], models: list[Model], processes: int, dask: str | None
) -> Generator[tuple[int, Outcome], None, None]:
    if not tasks or (not dask and (processes == 1 or len(tasks) == 1)):
        yield from ((index, task.run(models)) for index, task in enumerate(tasks))
        return
    if dask:
        results = workers.on_dask(Task.run, tasks, dask)
    else:
        results = workers.in_processes(Task.run, tasks, min(processes, len(tasks)))
    with closing(results):
        for index, result in results:
            yield index, result if isinstance(result, Outcome) else Outcome(tasks[index].entry, "failed", str(result))


def _announced(outcome: Outcome) -> Outcome:
    for message in outcome.moves:
        warn(message)
    return outcome


def _one_for_each_recording(earlier: Sequence[Outcome], own: Sequence[Outcome]) -> list[Outcome]:
    """A night may have results in several formats. An edited one speaks for it, or else this run's."""

    def is_edited(outcome: Outcome) -> bool:
        return not outcome.error and bool(outcome.entry.row.get("edited"))

    chosen: dict[str, Outcome] = {}
    for outcome in (*earlier, *own):
        recording = identity(outcome.entry.recording)
        rival = chosen.pop(recording, None)
        chosen[recording] = rival if rival and is_edited(rival) and not is_edited(outcome) else outcome
    return list(chosen.values())


def _write_tables(folder: Path, outcomes: Sequence[Outcome], report: bool, suffix: str) -> tuple[list[Row], list[Path]]:
    table = [rows.full_row(outcome.entry, outcome.status, outcome.error) for outcome in outcomes]
    receipts = ledger.folder_receipts(folder)
    with using_receipts(receipts):
        files = [write_output(folder / SUMMARY, rows.as_csv(table))]
        # Like a report, an index of ours is kept up to date whether or not this run asks for it.
        if report or receipts.has(folder / INDEX, digest_of(folder / INDEX) or ""):
            from sleepzoo.cohorts.index import render_index

            sketches = [outcome.entry.sketch for outcome in outcomes]
            files.append(write_output(folder / INDEX, render_index(table, sketches)))
        if suffix == "tsv":
            bids.describe_dataset(folder)
    return table, files
