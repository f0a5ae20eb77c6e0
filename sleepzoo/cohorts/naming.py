"""Where in a cohort's folder each recording's result goes."""

import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path, PurePosixPath

from sleepzoo.cohorts import bids
from sleepzoo.cohorts.ledger import REVIEWED, SUMMARY, Entry, short_hash, signature_of, states_of
from sleepzoo.datasets.nights import Night
from sleepzoo.io.recordings import stem_of


def identity(recording: Path | str) -> str:
    """Identify a file however its folder is reached. Links of different names to one file are different nights."""
    folder, name = os.path.split(recording)
    return os.path.join(os.path.realpath(folder), name)


def assign_entries(nights: Sequence[Night], root: Path, format: str, known: Sequence[Entry]) -> list[Entry]:
    """Give each night an entry. A night that has a result here keeps it, and any other gets a free name."""
    owners, by_recording = {}, defaultdict(list)
    for earlier in known:
        owner = identity(earlier.recording)
        owners[_place(earlier.hypnogram)] = owner
        by_recording[owner].append(earlier)
    suffix = "tsv" if format == "bids" else format
    proposals = _bids_names(nights, known, format) if suffix == "tsv" else _mirrored_names(nights, root)

    entries = []
    for night, names in zip(nights, proposals, strict=True):
        owner = identity(night.recording)
        own = by_recording[owner]
        entry = next((each for each in own if _format_of(each) == format), None)
        if entry is None:
            name = next(f"{name}.{suffix}" for name in names if owners.get(name.lower(), owner) == owner)
            entry = Entry(str(night.recording), name)
            owners[_place(name)] = owner
        entry.recording = str(night.recording)
        entries.append(entry)
    return entries


def share_receipts(entries: Sequence[Entry]) -> None:
    """A night's results in several formats have one report, which each of them may therefore replace."""
    by_place = defaultdict(list)
    for entry in entries:
        by_place[_place(entry.hypnogram)].append(entry)
    for entry, other in (pair for group in by_place.values() for pair in itertools.permutations(group, 2)):
        for name, digests in other.written.items():
            if name.endswith((".html", ".png", ".npz")):
                entry.written[name] = sorted({*entry.written.get(name, ()), *digests})


def _format_of(entry: Entry) -> str:
    return "bids" if bids.is_derivative_name(entry.name) else entry.name.rpartition(".")[2]


def _place(hypnogram: str) -> str:
    """Results that differ only in format or letter case would share a report, or on some disks a file."""
    return str(PurePosixPath(hypnogram).with_suffix("")).lower()


def follow_moves(nights: Sequence[Night], known: Sequence[Entry]) -> None:
    """Give the results of a recording that is gone to the same recording in its new place."""
    recorded = {identity(entry.recording) for entry in known}
    newcomers = defaultdict(list)
    for night in nights:
        if identity(night.recording) not in recorded:
            newcomers[night.recording.name].append(night.recording)
    signature, states = cache(signature_of), cache(states_of)
    for entry in known:
        same_name = newcomers[Path(entry.recording).name]
        if not same_name or os.path.exists(entry.recording):
            continue
        if entry.signature:
            matches = [path for path in same_name if signature(path) == entry.signature]
        else:
            matches = [path for path in same_name if states(path) == entry.staged_with.get("recording")]
        if len(matches) == 1:
            entry.recording = str(matches[0])


def _mirrored_names(nights: Sequence[Night], root: Path) -> list[Iterator[str]]:
    """Mirror the recordings' folders, which keeps apart files of the same name."""
    paths = [night.recording for night in nights]
    plain = [(path.parent.relative_to(root) / stem_of(path)).as_posix() for path in paths]
    uses = Counter(name.lower() for name in [*plain, Path(SUMMARY).stem])

    def choices(path: Path, name: str) -> Iterator[str]:
        if uses[name.lower()] > 1 or f"{name.lower()}.csv".endswith(REVIEWED):
            name = path.relative_to(root).as_posix()
        yield name
        mark = short_hash(str(path))[:8]
        yield f"{name}-{mark}"
        yield from (f"{name}-{mark}-{number}" for number in itertools.count(2))

    return [choices(path, name) for path, name in zip(paths, plain, strict=True)]


def _bids_names(nights: Sequence[Night], known: Sequence[Entry], format: str) -> list[Iterator[str]]:
    earlier = {entry.details.subject: entry.hypnogram for entry in known if entry.hypnogram.endswith("_events.tsv")}
    labels = bids.subject_labels([night.subject for night in nights], earlier)
    names = bids.derivative_names if format == "bids" else bids.event_names
    return [names(stem_of(night.recording), night.subject, labels[night.subject]) for night in nights]
