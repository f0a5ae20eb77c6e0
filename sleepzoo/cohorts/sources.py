"""The nights that a cohort is asked to stage, from folders, recordings and manifests."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sleepzoo.cohorts.naming import identity
from sleepzoo.datasets.finding import Data, nights_in, nights_of
from sleepzoo.datasets.manifests import is_manifest
from sleepzoo.datasets.nights import Night
from sleepzoo.domain.errors import SleepzooError, warn


@dataclass(frozen=True)
class Study:
    nights: list[Night]
    # The deepest folder that holds every recording. The results mirror what is below it.
    root: Path
    manifests: list[Path]


def find_study(data: Data, coding: str | None) -> Study:
    given = data if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    sources = [Path(os.path.abspath(source)) for source in given]
    manifests = [source for source in sources if is_manifest(source)]
    # One that is missing, or is no recording, fails when it is staged and does not stop the others.
    files = [source for source in sources if not source.is_dir() and source not in manifests]
    named = dict(zip(files, nights_of(files, coding), strict=True))
    nights: dict[str, Night] = {}
    folders = []
    for source in sources:
        listed = [named[source]] if source in named else _listed(source, coding, is_alone=len(sources) == 1)
        found = [replace(night, recording=Path(os.path.abspath(night.recording))) for night in listed]
        folders += [source] if source.is_dir() else [night.recording.parent for night in found]
        for night in found:
            first = nights.setdefault(identity(night.recording), night)
            if first != night and source in manifests:
                warn(f"{night.recording} is named twice. It is staged once, with what was said of it first.")
    if not nights:
        raise SleepzooError(f"There are no recordings in {', '.join(map(str, sources)) or 'an empty list'}.")
    return Study(list(nights.values()), Path(os.path.commonpath(folders)), manifests)


def _listed(source: Path, coding: str | None, is_alone: bool) -> list[Night]:
    try:
        return nights_in(source, coding)
    except SleepzooError as error:
        # Of many folders, as a shell's wildcard gives them, one may be empty.
        if is_alone or not source.is_dir():
            raise
        warn(str(error))
        return []
