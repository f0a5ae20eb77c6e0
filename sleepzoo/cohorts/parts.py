"""Nights that were recorded in several files: joining them, or pointing them out."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from sleepzoo.cohorts import messages, workers
from sleepzoo.cohorts.ledger import Entry
from sleepzoo.cohorts.naming import identity
from sleepzoo.cohorts.night_files import NightFiles
from sleepzoo.cohorts.tasks import Outcome
from sleepzoo.datasets.joining import Part, adjoining, as_one, part_of
from sleepzoo.datasets.nights import Night
from sleepzoo.domain.errors import warn


def group_nights(folder: Path, nights: Sequence[Night], known: Sequence[Entry], jobs: int | None) -> list[Night]:
    """Join adjoining files, unless `jobs` is None. A night with corrections keeps the files that it had."""
    corrected = {
        identity(entry.recording): entry
        for entry in known
        if (jobs or entry.later_parts) and NightFiles(folder, entry).is_corrected
    }
    changed = {
        night: replace(night, later_parts=tuple(night.recording.parent / name for name in entry.later_parts))
        for night in nights
        if (entry := corrected.get(identity(night.recording)))
    }
    if jobs:
        # Opening a damaged file can crash the process.
        read = workers.in_processes(part_of, nights, jobs, may_fork=True)
        for group in adjoining([part for _, part in read if isinstance(part, Part)]):
            whole = as_one(group)
            if changed.get(group[0], whole).later_parts == whole.later_parts and not changed.keys() & group[1:]:
                changed[group[0]] = whole
            else:
                warn(f"{_names(group)} are not joined, since the corrections of one of them would no longer fit.")
    later = {identity(path) for night in changed.values() for path in night.later_parts}
    return [changed.get(night, night) for night in nights if identity(night.recording) not in later]


def warn_of_adjoining(nights: Sequence[Night], outcomes: Sequence[Outcome]) -> None:
    entries = {outcome.entry.recording: outcome.entry for outcome in outcomes if not outcome.error}
    found = [
        Part(night, datetime.fromisoformat(entry.row["start"]), entry.seconds, frozenset(entry.labels))
        for night in nights
        if (entry := entries.get(str(night.recording))) and entry.row.get("start")
    ]
    if groups := adjoining(found):
        warn(
            f"These files adjoin in time, and may be parts of one night: {messages.listed(list(map(_names, groups)))}. "
            "Each has its own row and statistics. Use --join to stage them as one night."
        )


def _names(group: Sequence[Night]) -> str:
    return " + ".join(night.recording.name for night in group)
