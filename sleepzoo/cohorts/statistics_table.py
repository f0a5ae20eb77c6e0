"""A table of sleep statistics for hypnograms of any format."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from sleepzoo.cohorts import ledger, messages, rows
from sleepzoo.cohorts.ledger import LEDGER, REVIEWED, Entry, Row
from sleepzoo.cohorts.staging_job import summarise
from sleepzoo.cohorts.table import stored_outcomes
from sleepzoo.datasets.pairing import SUFFIXES, holds_own_stages
from sleepzoo.domain.clock import Moment, parse_moment
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, log, quiet, warn
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.lights import place_lights, stated_lights
from sleepzoo.io.atomic import PathLike, protect
from sleepzoo.io.hypnograms.names import CodingNeeded, UnreadableStage
from sleepzoo.io.hypnograms.reading import read_hypnogram
from sleepzoo.io.outputs import write_output
from sleepzoo.io.recordings import companions, first_bytes, recordings_among, visible_files
from sleepzoo.signals.options import ReadingOptions

COLUMNS = (
    "hypnogram", "epochs", *rows.STATISTICS, "start", "lights_off_s", "lights_on_s", "lights_source",
    "doubtful_latencies", "reviewed", "checked_epochs", "warnings", "error",
)  # fmt: skip
NAMED_AS_STAGES = re.compile(r"hypno|stag|scor|reviewed", re.IGNORECASE)
Source = PathLike | Hypnogram


def stats(
    hypnograms: Source | Sequence[Source],
    output: PathLike | None = None,
    *,
    coding: str | None = None,
    lights_off: Moment = None,
    lights_on: Moment = None,
) -> list[dict[str, Any]]:
    """Compute one row of sleep statistics for each hypnogram.

    A hypnogram that cannot be read gives a warning and a row with its ``error``. The other warnings are in the rows,
    and each kind is logged once.

    Parameters
    ----------
    hypnograms : path, Hypnogram or a list of them
        Files in any format that `read_hypnogram` takes, or folders to search. In a folder, ``NAME.reviewed.csv``
        takes the place of ``NAME``'s hypnogram.
    output : path, optional
        A CSV file to write the table to.
    coding : str, optional
        What a hypnogram's integers mean, and its step or column if needed, as in "rk" or "rk,step=5".
    lights_off, lights_on : float, str, datetime.time or datetime.datetime, optional
        Seconds from the start, or a time such as "23:15". They override all lights but those that a reviewer set.

    Returns
    -------
    list of dict
        The rows, unrounded: "hypnogram", "epochs", the keys of `sleep_statistics`, the lights and their source, and
        any "warnings". ``pandas.DataFrame(rows)`` makes a table of them.

    Examples
    --------
    >>> (row,) = sleepzoo.stats("night.hypnogram.csv", "statistics.csv")
    >>> row["epochs"], row["time_in_bed_min"], row["lights_source"]
    (60, 30.0, 'none')
    """
    table = tabulate(hypnograms, output, ReadingOptions(coding=coding, lights_off=lights_off, lights_on=lights_on))
    if failures := failures_in(table):
        warn(failures)
    return table


@dataclass(frozen=True)
class _Candidate:
    name: str
    source: Path | Hypnogram
    # It was found in a folder, and may be no hypnogram at all.
    is_guess: bool = False


def tabulate(hypnograms: Source | Sequence[Source], output: PathLike | None, options: ReadingOptions) -> list[Row]:
    sources = [hypnograms] if isinstance(hypnograms, str | os.PathLike | Hypnogram) else list(hypnograms)
    if output is not None:
        if Path(output).suffix.lower() != ".csv":
            raise SleepzooError(f"{output} must end in .csv.")
        protect(output, sources)
    off, on = (None if each is None else parse_moment(each) for each in (options.lights_off, options.lights_on))
    options = replace(options, lights_off=off, lights_on=on)
    table, warnings, skipped = [], [], []
    for candidate in {each.name: each for each in _candidates(sources)}.values():
        row: Row = dict.fromkeys(COLUMNS) | {"hypnogram": candidate.name, "warnings": "", "error": ""}
        with quiet(), collecting_warnings() as raised:
            try:
                row |= _measure(candidate.source, options)
            except SleepzooError as error:
                has_stages = isinstance(error, CodingNeeded | UnreadableStage | _HasStages)
                if candidate.is_guess and not (has_stages or NAMED_AS_STAGES.search(Path(candidate.name).name)):
                    skipped.append(candidate.name)
                    continue
                row["error"] = str(error)
        if output is not None:
            protect(output, [candidate.source])
        table.append(row | {"warnings": " ".join(raised)})
        warnings.append((candidate.name, raised, ()))
    if skipped:
        warn(f"These files could not be read as hypnograms, and have no row: {messages.listed(skipped)}.")
    if not table:
        raise SleepzooError(f"There are no hypnograms in {', '.join(map(str, sources)) or 'an empty list'}.")
    for line in messages.warnings_by_kind(warnings):
        log.warning(line)
    if output is not None:
        write_output(output, rows.as_csv(table, COLUMNS))
    return table


def failures_in(table: Sequence[Row]) -> str:
    return messages.failures([(row["hypnogram"], row["error"]) for row in table if row["error"]], "hypnogram")


class _HasStages(SleepzooError):
    """The file is a hypnogram, but its statistics cannot be computed."""


def _measure(source: Path | Hypnogram, options: ReadingOptions) -> Row:
    hypnogram = source if isinstance(source, Hypnogram) else read_hypnogram(source, coding=options.coding)
    is_review = isinstance(source, Path) and source.name.endswith(REVIEWED)
    if isinstance(source, Path) and not is_review and (corrections := source.with_suffix(REVIEWED)).exists():
        warn(f"This row does not have the corrections in {corrections.name}.")
    try:
        # A cohort's ledger knows the start, and the lights that apply now.
        stated = stated_lights(hypnogram)
        if isinstance(source, Path) and (entry := _entry_of(source)):
            if start := entry.row.get("start"):
                hypnogram = replace(hypnogram, start=datetime.fromisoformat(start))
            details = entry.details
            stated = place_lights(hypnogram, *details.lights, details.lights_sources).over(entry.stated_lights)
        given = place_lights(hypnogram, options.lights_off, options.lights_on)
        row = rows.sleep_columns(summarise(hypnogram, given, stated))
    except SleepzooError as error:
        raise _HasStages(str(error)) from error
    return row | {"reviewed": is_review or row["checked_epochs"] > 0}


def _entry_of(path: Path) -> Entry | None:
    """Find the night that a file belongs to, if it lies in a cohort's results."""
    path = Path(os.path.abspath(path))
    stem = path.name.removesuffix(REVIEWED)
    names = [path.name] if stem == path.name else [f"{stem}.{suffix}" for suffix in ("csv", "tsv", "json", "edf")]
    for folder in (folder for folder in path.parents if (folder / LEDGER).is_dir()):
        for name in names:
            if entry := ledger.read_entry(folder, path.with_name(name).relative_to(folder).as_posix()):
                return entry
    return None


def _candidates(sources: Sequence[Source]) -> Iterator[_Candidate]:
    for number, source in enumerate(sources, 1):
        if isinstance(source, Hypnogram):
            yield _Candidate(f"#{number}", source)
        elif not isinstance(source, str | os.PathLike):
            raise SleepzooError(f"A hypnogram is a path or a Hypnogram, not {type(source).__name__}.")
        elif (path := Path(source)).is_dir():
            yield from (_Candidate(str(each), each, is_guess=True) for each in _search(path))
        elif _is_table_of_statistics(path):
            log.info(f"{path} is a table of statistics, and is skipped.")
        else:
            yield _Candidate(str(path), path)


def _search(folder: Path) -> Iterator[Path]:
    """List the files that may be hypnograms, without those that are known to be something else."""
    files = visible_files(folder)
    # A study keeps a night's results in other formats, and those of its parts from before they were joined.
    entries = ledger.readable_entries(folder)
    counted = {outcome.entry.hypnogram for outcome in stored_outcomes(folder, entries)}
    present = set(files) - {folder / entry.hypnogram for entry in entries if entry.hypnogram not in counted}
    signals = {each for recording in recordings_among(files) for each in companions(recording)}
    for path in sorted(present):
        is_replaced = not path.name.endswith(REVIEWED) and path.with_suffix(REVIEWED) in present
        is_sidecar = path.name.endswith(("_events.json", "_eeg.json", "dataset_description.json"))
        if not path.name.lower().endswith(SUFFIXES) or is_replaced or is_sidecar or _is_table_of_statistics(path):
            continue
        if path not in signals or (path.suffix.lower() == ".edf" and holds_own_stages(path)):
            yield path


def _is_table_of_statistics(path: Path) -> bool:
    is_readable = path.suffix.lower() == ".csv" and path.is_file() and os.access(path, os.R_OK)
    return is_readable and b"total_sleep_time_min" in first_bytes(path)
