"""Staging many recordings into one folder, with a table of them all."""

import os
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import date, time
from pathlib import Path
from typing import Any

from sleepzoo.cohorts import bids, ledger, messages, naming, parts, table, workers
from sleepzoo.cohorts.ledger import REVIEWED, SUMMARY, Details, Entry, Row
from sleepzoo.cohorts.naming import identity
from sleepzoo.cohorts.sources import find_study
from sleepzoo.cohorts.staging_job import StagingJob
from sleepzoo.cohorts.tasks import ModelChoice, Order, Outcome, Task
from sleepzoo.datasets.finding import Data
from sleepzoo.datasets.nights import Night, lights_of
from sleepzoo.domain.clock import Moment
from sleepzoo.domain.errors import SleepzooError, log, require_extra, warn
from sleepzoo.domain.lights import DATASET, FLAG, MANIFEST
from sleepzoo.io.atomic import PathLike, protect
from sleepzoo.io.hypnograms import writing
from sleepzoo.progress import progress
from sleepzoo.runtime.model import Model, Models, load_all
from sleepzoo.runtime.sessions import available_cores
from sleepzoo.signals.options import Names, ReadingOptions
from sleepzoo.zoo.ensembles import MEMBERS
from sleepzoo.zoo.locating import local_path

FORMATS = (*writing.FORMATS, "bids")


@dataclass(frozen=True)
class CohortOptions:
    """The options of `sleepzoo stage` that apply to a whole study."""

    format: str = "csv"
    jobs: int = 1
    dask: str | None = None
    join: bool = False

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise SleepzooError(f"The format must be one of {', '.join(FORMATS)}, not {self.format!r}.")
        if self.jobs < 1:
            raise SleepzooError(f"jobs must be 1 or more, not {self.jobs}.")
        if self.dask:
            require_extra("dask", "--dask", "distributed")


@dataclass(frozen=True)
class CohortRun:
    # The nights that this run was given, and every night in the folder.
    given: list[Outcome]
    nights: list[Outcome]
    files: list[Path]

    @property
    def table(self) -> list[Row]:
        return table.table_of(self.nights)

    @property
    def failures(self) -> str:
        return messages.failures([(each.entry.recording, each.error) for each in self.given if each.error])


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
    lights_off: Moment = None,
    lights_on: Moment = None,
    coding: str | None = None,
    jobs: int = 1,
    dask: str | None = None,
    join: bool = False,
    stage_all: bool = False,
) -> list[dict[str, Any]]:
    """Stage a study's recordings into a folder, and write its ``summary.csv``.

    A night that is already done is skipped. A person's corrections always count: ``NAME.reviewed.csv`` beside a
    result, or an edit of the result itself, is kept, and the night's row and report are computed from it. A night that
    fails gives a warning and a row with its ``error``, and the others go on. The other warnings are in the rows, and
    each kind is logged once.

    Parameters
    ----------
    data : path or list of paths
        Folders, recordings or manifests. A manifest may give each night's subject, scoring, lights and channels.
        Its other columns are copied to the table.
    output : path
        The folder for the results.
    model : str, path, Model or list of these, optional
        The model; the default model if omitted. Several are averaged.
    format : {"csv", "json", "edf", "tsv", "bids"}
        The hypnograms' format. With "bids" the folder is a BIDS derivative dataset of TSV files.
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
    lights_off, lights_on : float, str, datetime.time or datetime.datetime, optional
        Seconds from the start, or a time such as "23:15". They override the lights that a recording or its scoring
        states, but not a manifest's or a reviewer's.
    coding : str, optional
        What a scoring's integers mean, and its step or column if needed, as in "rk" or "rk,step=5".
    jobs : int
        Recordings to stage at once, each in its own process.
    dask : str, optional
        The address of a Dask scheduler, whose workers then do the staging.
    join : bool
        Stage files as one night where each begins when another ends. Otherwise such files get a warning.
    stage_all : bool
        Stage every epoch, also those that fail the quality checks.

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
    options = ReadingOptions(
        eeg=eeg,
        eog=eog,
        emg=emg,
        unit=unit,
        lights_off=lights_off,
        lights_on=lights_on,
        stage_all=stage_all,
        coding=coding,
    )
    job = StagingJob(options, stride, report, explain)
    run = run_cohort(data, Path(output), model, job, CohortOptions(format, jobs, dask, join))
    if run.failures:
        warn(run.failures)
    return run.table


def run_cohort(data: Data, output: Path, model: Models, job: StagingJob, options: CohortOptions) -> CohortRun:
    """Stage a study. `job` has the options for every night, which a manifest's own cells override."""
    folder = Path(os.path.abspath(output))
    if folder.exists() and not folder.is_dir():
        raise SleepzooError(f"{folder} is a file. Several recordings need a folder for their results.")
    study = find_study(data, job.options.coding)
    if job.reference and len(study.nights) > 1:
        raise SleepzooError("--reference is the scoring of one recording. A manifest names each night's scoring.")
    protect(folder / SUMMARY, study.manifests)
    order = Order(job, _choose_models(model, job, options))

    with ledger.sole_use_of(folder):
        known = table.read_entries(folder)
        naming.follow_moves(study.nights, known)
        nights = parts.group_nights(folder, study.nights, known, options.jobs if options.join else None)
        entries = naming.assign_entries(nights, study.root, options.format, known)
        given = {entry.hypnogram for entry in entries}
        earlier = _earlier_outcomes(folder, [entry for entry in known if entry.hypnogram not in given])
        naming.share_receipts([*entries, *(each.entry for each in earlier)])
        ours = {identity(folder / entry.hypnogram) for entry in known if entry.has_result}
        ours |= {identity(ledger.reviewed_path(folder, entry)) for entry in (*known, *entries)}
        # Results that lie beside their recordings look like scorings, and would agree perfectly with themselves.
        scorings = {
            night.recording: str(path.absolute())
            for night in study.nights
            if (path := job.reference or night.hypnogram) and identity(path.absolute()) not in ours
        }
        tasks = [_task(folder, entry, night, order, scorings) for entry, night in zip(entries, nights, strict=True)]
        done = {index: outcome for index, task in enumerate(tasks) if (outcome := task.if_done())}
        waiting = [index for index in range(len(tasks)) if index not in done]
        try:
            with (
                progress("Staging", len(waiting)) as advance,
                closing(_run([tasks[index] for index in waiting], options)) as finishing,
            ):
                for position, outcome in finishing:
                    done[waiting[position]] = outcome
                    advance()
        finally:
            # However the run ends, the table holds what is in the folder, with the corrections made in the meantime.
            unreached = [_reloaded(tasks[index]) for index in waiting if index not in done]
            earlier += filter(None, map(_standing_outcome, unreached))
            own = table.with_corrections(folder, [done[index] for index in sorted(done)])
            everything = table.one_for_each_night([*table.with_corrections(folder, earlier), *own])
            files = table.write_table(folder, everything, job.report)
            if options.format in ("tsv", "bids"):
                bids.describe_dataset(folder)
    _report_warnings(own)
    _warn_of_unused_reviews(folder, ours)
    if not options.join:
        parts.warn_of_adjoining(nights, own)
    return CohortRun(own, everything, [output / path.name for path in files])


def _choose_models(model: Models, job: StagingJob, options: CohortOptions) -> ModelChoice:
    # Any download happens here, once, and a wrong name fails before anything is written.
    models = load_all(model, threads=1)
    job.check(models)
    choices = model if isinstance(model, Sequence) and not isinstance(model, str) else [model]
    return ModelChoice(
        " + ".join(each.name for each in models),
        tuple(map(_portable_name, filter(None, choices))),
        tuple(each.digest for each in models),
        threads=1 if options.dask else max(available_cores() // options.jobs, 1),
    )


def _portable_name(choice: PathLike | Model) -> str:
    """Name a model for a worker, which may have its own working folder."""
    if isinstance(choice, Model):
        # An ensemble has a folder only if it was pulled.
        has_no_folder = choice.members and not (choice.path / MEMBERS).is_file()
        return choice.name if has_no_folder else str(choice.path.absolute())
    return str(path.absolute() if (path := local_path(choice)) else choice)


def _task(folder: Path, entry: Entry, night: Night, order: Order, scorings: dict[Path, str]) -> Task:
    """Put a night's own settings over those for the whole run."""
    job, (off, on) = order.job, lights_of(night)
    own = ReadingOptions(eeg=night.eeg, eog=night.eog, emg=night.emg, unit=night.unit, lights_off=off, lights_on=on)
    options = job.options.overridden_by(own)
    reference = job.reference and job.reference.absolute()
    entry.later_parts = [path.name for path in night.later_parts]
    entry.details = Details(
        subject=night.subject,
        scoring=scorings.get(night.recording),
        later_scorings=[scorings.get(path) for path in night.later_parts],
        look_inside=night.look_inside,
        coding=options.coding if reference else night.coding,
        lights=(_as_stored(options.lights_off), _as_stored(options.lights_on)),
        lights_sources=(MANIFEST if night.lights_off else DATASET if off else FLAG, MANIFEST if on else FLAG),
        columns=dict(night.other_columns),
    )
    return Task(folder, entry, replace(order, job=replace(job, options=options, reference=reference)))


def _as_stored(moment: Moment) -> str | float | None:
    """Turn a time into plain data, for the ledger."""
    if isinstance(moment, date | time):
        return moment.isoformat()
    return moment if moment is None or isinstance(moment, str) else float(moment)


def _earlier_outcomes(folder: Path, entries: Sequence[Entry]) -> list[Outcome]:
    """Update the nights that this run was not given. Their results too may have been corrected, or deleted."""
    tasks = [Task(folder, entry) for entry in entries]
    outcomes = {index: outcome for index, task in enumerate(tasks) if (outcome := _standing_outcome(task))}
    waiting = [index for index, task in enumerate(tasks) if index not in outcomes and any(task.files.revision)]
    with closing(_run([tasks[index] for index in waiting], CohortOptions())) as finishing:
        for position, outcome in finishing:
            outcomes[waiting[position]] = outcome
            if outcome.error:
                warn(f"{outcome.entry.hypnogram}, from an earlier run, has no statistics: {outcome.error}")
    return [outcomes[index] for index in sorted(outcomes)]


def _standing_outcome(task: Task) -> Outcome | None:
    """Give what the ledger already says of a night, if that is still true."""
    if task.entry.error and task.files.has_recording:
        return Outcome(task.entry, "failed", task.entry.error, revision=task.files.revision)
    return task.if_done()


def _reloaded(task: Task) -> Task:
    """Read a night's entry again, since a worker that did not finish may have changed it."""
    return Task(task.folder, ledger.read_entry(task.folder, task.entry.hypnogram) or task.entry)


def _run(tasks: Sequence[Task], options: CohortOptions) -> Generator[tuple[int, Outcome], None, None]:
    """Run tasks in other processes, even with one job, so that a crash in native code costs only its own night."""
    if options.dask and tasks:
        results = workers.on_dask(Task.run, tasks, options.dask)
    else:
        results = workers.in_processes(Task.run, tasks, options.jobs, may_fork=True)
    with closing(results):
        for index, result in results:
            outcome = result if isinstance(result, Outcome) else _reloaded(tasks[index]).fail(str(result))
            yield index, table.announced(outcome)


def _report_warnings(outcomes: Sequence[Outcome]) -> None:
    nights = (
        (messages.name_of(each), each.entry.warnings, [*each.entry.row["channels"].split(", "), *each.entry.labels])
        for each in outcomes
        if not each.error
    )
    for line in messages.warnings_by_kind(nights):
        log.warning(line)


def _warn_of_unused_reviews(folder: Path, ours: set[str]) -> None:
    """Point out files such as a browser's "night.reviewed (1).csv", whose corrections would otherwise be missed."""
    paths = sorted(folder.rglob("[!.]*.[rR]eviewed*.csv"))
    names = [path.relative_to(folder).as_posix() for path in paths if identity(path) not in ours]
    if unused := [name for name in names if ledger.read_entry(folder, name) is None]:
        warn(
            f"These files belong to no night, and are not used: {messages.listed(unused)}. Corrections must lie "
            f"beside their hypnogram and have its name, with the ending {REVIEWED}."
        )
