"""Where in a cohort's folder each recording's result goes."""

import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path, PurePosixPath

from sleepzoo.cohorts import bids
from sleepzoo.cohorts.ledger import SUMMARY, Entry, short_hash, signature_of, states_of
from sleepzoo.datasets.nights import Night
from sleepzoo.io.recordings import stem_of


def identity(recording: Path | str) -> str:
    """The same however its folder is reached. Links of different names to one file stay different nights."""
    folder, name = os.path.split(recording)
    return os.path.join(os.path.realpath(folder), name)


def assign_entries(nights: Sequence[Night], root: Path, suffix: str, known: Sequence[Entry]) -> list[Entry]:
    """An entry for each night. One that has a result here keeps it, edits and all; another gets a free name."""
    _follow_moves(nights, known)
    owners, by_recording = {}, defaultdict(list)
    for earlier in known:
        owner = identity(earlier.recording)
        owners[_place(earlier.hypnogram)] = owner
        by_recording[owner].append(earlier)
    proposals = _bids_names(nights, known) if suffix == "tsv" else _mirrored_names(nights, root)

    entries = []
    for night, names in zip(nights, proposals, strict=True):
        owner = identity(night.recording)
        own = by_recording[owner]
        entry = next((each for each in own if each.hypnogram.endswith(f".{suffix}")), None)
        if entry is None:
            name = next(f"{name}.{suffix}" for name in names if owners.get(name.lower(), owner) == owner)
            entry = Entry(str(night.recording), name)
            owners[_place(name)] = owner
        entry.recording = str(night.recording)
        # A night's results in several formats share one report.
        for other in own:
            for name, digests in other.written.items():
                if name.endswith((".html", ".png", ".npz")) and other is not entry:
                    entry.written[name] = sorted({*entry.written.get(name, ()), *digests})
        entries.append(entry)
    return entries


def _place(hypnogram: str) -> str:
    """Results that differ only in format or letter case would share a report, or on some disks a file."""
    return str(PurePosixPath(hypnogram).with_suffix("")).lower()


def _follow_moves(nights: Sequence[Night], known: Sequence[Entry]) -> None:
    """Give the results of a recording that is gone to the same recording in its new place."""
    recorded = {identity(entry.recording) for entry in known}
    newcomers = defaultdict(list)
    for night in nights:
        if identity(night.recording) not in recorded:
            newcomers[night.recording.name].append(night.recording)
    signature, states = cache(signature_of), cache(states_of)
    for entry in known:
        namesakes = newcomers[Path(entry.recording).name]
        if not namesakes or os.path.exists(entry.recording):
            continue
        if entry.signature:
            matches = [path for path in namesakes if signature(path) == entry.signature]
        else:
            matches = [path for path in namesakes if states(path) == entry.staged_with.get("recording")]
        if len(matches) == 1:
            entry.recording = str(matches[0])


def _mirrored_names(nights: Sequence[Night], root: Path) -> list[Iterator[str]]:
    """The folders are mirrored, which keeps apart files of the same name."""
    paths = [night.recording for night in nights]
    plain = [(path.parent.relative_to(root) / stem_of(path)).as_posix() for path in paths]
    uses = Counter(name.lower() for name in [*plain, Path(SUMMARY).stem])

    def choices(path: Path, name: str) -> Iterator[str]:
        if uses[name.lower()] > 1:
            name = path.relative_to(root).as_posix()
        yield name
        mark = short_hash(str(path))[:8]
        yield f"{name}-{mark}"
        yield from (f"{name}-{mark}-{number}" for number in itertools.count(2))

    return [choices(path, name) for path, name in zip(paths, plain, strict=True)]


def _bids_names(nights: Sequence[Night], known: Sequence[Entry]) -> list[Iterator[str]]:
    earlier = {entry.details.subject: entry.hypnogram for entry in known if entry.hypnogram.endswith("_events.tsv")}
    labels = bids.subject_labels([night.subject for night in nights], earlier)
    return [bids.event_names(stem_of(night.recording), night.subject, labels[night.subject]) for night in nights]
