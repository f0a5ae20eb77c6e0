"""A cohort's table: which outcome stands for each night, and the files that show them all."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

import msgspec

from sleepzoo.cohorts import ledger, rows
from sleepzoo.cohorts.ledger import INDEX, LEDGER, SUMMARY, Entry, Row
from sleepzoo.cohorts.naming import identity
from sleepzoo.cohorts.tasks import Outcome, Task
from sleepzoo.domain.errors import warn
from sleepzoo.io.outputs import digest_of, using_receipts, write_output

_NEWER = rows.STATISTICS.index("sleep_period_min")
# New columns go last, since scripts may count them. A manifest's own columns follow these.
COLUMNS = (
    "recording", "hypnogram", "status", "model", "channels", "epochs", *rows.STATISTICS[:_NEWER], "warnings", "error",
    "subject", "start", "to_review_pct", "mean_confidence", "edited", "scoring", "accuracy", "kappa", "macro_f1",
    "report", *rows.STATISTICS[_NEWER:], "lights_off_s", "lights_on_s", "lights_source", "doubtful_latencies",
    "reviewed", "checked_epochs", "to_review_epochs", "joined_with", "changed_because",
)  # fmt: skip
# The order of the rows and what the latest run did, so that the table can be written again without a run.
STATE = Path(LEDGER, "table.json")


class _Stored(TypedDict):
    status: str
    error: str
    reason: str
    revision: list[str]


def read_entries(folder: Path) -> list[Entry]:
    """Read the ledger. This migrates records of the first release, so it needs the folder's lock."""
    records = ledger.read_records(folder)
    entries = [entry for record in records.values() if (entry := ledger.as_entry(record))]
    if first_release := {path: record for path, record in records.items() if "hypnogram" not in record}:
        from sleepzoo.cohorts.migrate_v1 import migrate

        entries += migrate(folder, first_release)
    return sorted(entries, key=lambda entry: entry.hypnogram)


def stored_outcomes(folder: Path, entries: Sequence[Entry]) -> list[Outcome]:
    """Restore the table as it was last written, with any nights that a killed run or an older version left out."""
    try:
        state = msgspec.convert(ledger.read_json(folder / STATE), dict[str, _Stored])
    except msgspec.ValidationError:
        state = {}
    by_name = {entry.hypnogram: entry for entry in entries}
    outcomes = [
        Outcome(entry, "failed" if entry.error else "skipped", entry.error)
        for entry in entries
        if entry.hypnogram not in state
    ]
    outcomes += [Outcome(by_name[name], **stored) for name, stored in state.items() if name in by_name]
    return one_for_each_night(outcomes)


def with_corrections(folder: Path, outcomes: Sequence[Outcome], redraws: bool = True) -> list[Outcome]:
    """Update the nights whose hypnogram or corrections have changed since their outcomes. Nothing is staged."""
    current = []
    for outcome in outcomes:
        task = Task(folder, outcome.entry, redraws=redraws)
        has_changed = task.files.revision != tuple(outcome.revision)
        if any(task.files.revision) and (has_changed or (redraws and task.entry.report_is_old and not outcome.error)):
            new = task.if_done() or announced(task.run())
            # The status and the reason stay those of the latest run.
            is_fine = not (new.error or outcome.error)
            current.append(replace(outcome, entry=new.entry, revision=new.revision) if is_fine else new)
        elif any(task.files.revision) or outcome.error:
            current.append(outcome)
    return current


def announced(outcome: Outcome) -> Outcome:
    for message in outcome.moves:
        warn(message)
    return outcome


def one_for_each_night(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Choose among a night's results in several formats: a corrected one, or else the last.

    A file that is joined to another has no row of its own.
    """

    def corrections(outcome: Outcome) -> list[bool]:
        return [not outcome.error and bool(outcome.entry.row.get(column)) for column in ("reviewed", "edited")]

    chosen: dict[str, Outcome] = {}
    for outcome in outcomes:
        recording = identity(outcome.entry.recording)
        rival = chosen.pop(recording, outcome)
        chosen[recording] = max(outcome, rival, key=corrections)
    joined = {identity(path) for outcome in chosen.values() for path in outcome.entry.recordings[1:]}
    return [outcome for recording, outcome in chosen.items() if recording not in joined]


def table_of(outcomes: Sequence[Outcome]) -> list[Row]:
    """Give each night a row with every column, and None where there is no value."""
    headings = dict.fromkeys(heading for outcome in outcomes for heading in outcome.entry.details.columns)
    table = []
    for outcome in outcomes:
        entry = outcome.entry
        row: Row = dict.fromkeys(COLUMNS) | {"hypnogram": "", "warnings": ""}
        if not outcome.error:
            row |= {name: value for name, value in entry.row.items() if name in row} | {"hypnogram": entry.hypnogram}
        row |= {"recording": entry.recording, "subject": entry.details.subject, "status": outcome.status}
        row |= {"error": outcome.error, "joined_with": "; ".join(entry.later_parts), "changed_because": outcome.reason}
        for heading in headings:
            row[f"manifest_{heading}" if heading in row else heading] = entry.details.columns.get(heading)
        table.append(row)
    return table


def write_table(folder: Path, outcomes: Sequence[Outcome], with_index: bool = False) -> list[Path]:
    table, receipts = table_of(outcomes), ledger.folder_receipts(folder)
    with using_receipts(receipts):
        files = [write_output(folder / SUMMARY, rows.as_csv(table, COLUMNS))]
        # Like a report, an index of ours is kept up to date whether or not this run asks for it.
        if with_index or receipts.has(folder / INDEX, digest_of(folder / INDEX) or ""):
            from sleepzoo.cohorts.index import render_index

            files.append(write_output(folder / INDEX, render_index(table, [each.entry.sketch for each in outcomes])))
    # This comes last: if the table could not be written, the nights still count as changed.
    state = {each.entry.hypnogram: {key: getattr(each, key) for key in _Stored.__annotations__} for each in outcomes}
    ledger.save_json(folder / STATE, state)
    return files
