"""Finding a dataset's nights: from a manifest, a provider's layout, or hypnograms named after recordings."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from sleepzoo.datasets.layouts import is_companion, provider_night
from sleepzoo.datasets.manifests import is_manifest, join_codings, read_manifest
from sleepzoo.datasets.nights import Night
from sleepzoo.datasets.pairing import FileIndex, holds_own_stages
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.recordings import SUFFIXES, is_recording, recordings_among, stem_of, visible_files

NIGHT_ENDING = re.compile(
    r"(?i)([._ -]+(night|nacht|nuit|ses|session|visit|run|part|teil|partie|seg|segment)[._ -]?\d+)+$"
)
SLEEP_EDF_20 = re.compile(r"SC4[01]\d")

Data = PathLike | Sequence[PathLike]


def find_nights(data: Data, coding: str | None = None, dataset: str | None = None) -> list[Night]:
    """Find every recording once, scored or not. `dataset` selects one of the papers' datasets."""
    sources = [data] if isinstance(data, str) or not isinstance(data, Sequence) else data
    by_file: dict[Path, Night] = {}
    # Recordings that are named one by one are paired together, so that their folder is listed only once.
    for are_recordings, group in groupby(map(Path, sources), _is_one_recording):
        paths = list(group)
        found = (
            nights_of(paths, coding) if are_recordings else [each for path in paths for each in nights_in(path, coding)]
        )
        for night in found:
            by_file.setdefault(night.recording.resolve(), night)
    nights = list(by_file.values())
    return [with_own_stages(night) for night in (_only(nights, dataset) if dataset else nights)]


def only_subjects(nights: Sequence[Night], subjects: Sequence[str]) -> list[Night]:
    """Select the nights of the named subjects. Each subject must have one."""
    chosen = {subjects} if isinstance(subjects, str) else set(subjects)
    known = sorted({night.subject for night in nights})
    if unknown := sorted(chosen - set(known)):
        raise SleepzooError(f"No night is of subject {unknown[0]!r}. Subjects are named like {', '.join(known[:3])}.")
    return [night for night in nights if night.subject in chosen]


def nights_in(source: Path, coding: str | None = None) -> list[Night]:
    """Find the nights of one folder, recording or manifest. This opens no recording: see `with_own_stages`."""
    if not source.exists():
        raise SleepzooError(f"{source} does not exist.")
    if source.is_dir():
        files = visible_files(source)
        recordings = [path for path in recordings_among(files) if not is_companion(path)]
        index = FileIndex(files, recordings)
        nights = _paired([(recording, index, source) for recording in recordings], coding)
    elif _is_one_recording(source):
        nights = nights_of([source], coding)
    else:
        nights = _in_manifest(source, coding)
    if not nights:
        raise SleepzooError(f"{source} holds no recordings ({', '.join(SUFFIXES)}, or a table of EEG samples).")
    return nights


def nights_of(recordings: Sequence[Path], coding: str | None = None) -> list[Night]:
    """Make a night for each path, in order. A path that is not a recording fails only when it is opened."""
    indices = {folder: _folder_index(folder) for folder in {path.parent for path in recordings}}
    return _paired([(path, indices[path.parent], path.parent) for path in recordings], coding)


def with_own_stages(night: Night) -> Night:
    """Use the recording's own annotations as its scoring, if they hold stages and no other file does."""
    if night.look_inside and holds_own_stages(night.recording):
        return replace(night, hypnogram=night.recording)
    return night


def night_of(recording: Path, hypnogram: Path, coding: str | None = None) -> Night:
    """Make a night from a recording and a named scoring, with whatever its provider's layout adds."""
    night = _named_night(recording, _folder_index(recording.parent), recording.parent)
    return _with_hypnogram(night, hypnogram, coding)


def _is_one_recording(path: Path) -> bool:
    return path.is_file() and not is_manifest(path) and is_recording(path)


def _paired(places: list[tuple[Path, FileIndex, Path]], coding: str | None) -> list[Night]:
    """Pair each recording with its scoring. A place is a recording, the files near it, and the user's folder."""
    pairs = [_pair(_named_night(recording, files, root), files, coding) for recording, files, root in places]
    _warn_of_rivals([night for night, has_rivals in pairs if has_rivals])
    return [night for night, _ in pairs]


def _named_night(recording: Path, files: FileIndex, root: Path) -> Night:
    """Make a night from what the recording's name says."""
    if night := provider_night(recording, files):
        return replace(night, is_subject_stated=True)
    return Night(recording, None, _subject_of(recording, root), is_subject_stated=recording.name.startswith("sub-"))


def _pair(night: Night, files: FileIndex, coding: str | None) -> tuple[Night, bool]:
    """Add the night's scoring, and tell whether there were other candidates."""
    if night.hypnogram:
        return _with_hypnogram(night, night.hypnogram, coding), False
    if scorings := files.scorings(night.recording, coding):
        return _with_hypnogram(night, scorings[0], coding), len(scorings) > 1
    return replace(_with_hypnogram(night, files.namesake(night.recording), coding), look_inside=True), False


def _with_hypnogram(night: Night, hypnogram: Path | None, coding: str | None) -> Night:
    """Set the night's scoring. A provider's coding applies only to the provider's own file."""
    is_providers = hypnogram and night.hypnogram and hypnogram.resolve() == night.hypnogram.resolve()
    return replace(night, hypnogram=hypnogram, coding=join_codings(coding, night.coding if is_providers else None))


def _warn_of_rivals(nights: list[Night]) -> None:
    if nights and (used := nights[0].hypnogram):
        others = f", and so have {len(nights) - 1:,} more recording(s)" if len(nights) > 1 else ""
        warn(
            f"{nights[0].recording.name} has several hypnograms{others}; {used.name} is used. "
            "A manifest chooses another."
        )


def _in_manifest(manifest: Path, coding: str | None) -> list[Night]:
    nights, with_rivals = [], []
    indices: dict[Path, FileIndex] = {}
    for row in read_manifest(manifest):
        folder, fields = row.recording.parent, dict(row.fields)
        if folder not in indices:
            indices[folder] = _folder_index(folder)
        night = _named_night(row.recording, indices[folder], manifest.parent)
        night = replace(night, is_subject_stated=night.is_subject_stated or "subject" in fields)
        own_coding = fields.pop("coding", None)
        if "hypnogram" in fields:
            night = _with_hypnogram(night, fields["hypnogram"], coding)
        else:
            night, has_rivals = _pair(night, indices[folder], join_codings(coding, own_coding))
            with_rivals += [night] if has_rivals else []
        nights.append(replace(night, coding=join_codings(night.coding, own_coding), **fields))
    _warn_of_rivals(with_rivals)
    return nights


def _folder_index(folder: Path) -> FileIndex:
    try:
        files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError:
        # Opening the recording will say what is wrong, and only that night is lost.
        files = []
    return FileIndex(files, [path for path in files if path.name.lower().endswith(SUFFIXES)])


def _subject_of(recording: Path, root: Path) -> str:
    stem = stem_of(recording)
    if named := re.match(r"sub-[A-Za-z0-9]+|(SC4|ST7)\d\d(?=\d)", stem):
        return named[0]
    # A name that is only a night's, as in anna/night1.edf, leaves the subject to the folder.
    if recording.parent != root and re.fullmatch(r"(?i)(night|nacht|nuit|psg|eeg|recording)[._ -]?\d*", stem):
        return recording.parent.name
    return NIGHT_ENDING.sub("", stem)


def _only(nights: list[Night], dataset: str) -> list[Night]:
    layout = dataset.removesuffix("-20").removesuffix("-78").removesuffix("-ss3")
    kept = [night for night in nights if night.layout == layout]
    if dataset == "sleep-edf-20":
        kept = [night for night in kept if SLEEP_EDF_20.match(night.recording.name.upper())]
    elif dataset == "mass-ss3":
        kept = [night for night in kept if night.recording.name.startswith("01-03-")]
    elif dataset == "shhs":
        kept = [night for night in kept if night.recording.name.lower().startswith("shhs1")]
    if not kept:
        raise SleepzooError(f"No recording is laid out as {dataset}'s provider lays them out. See docs/datasets.md.")
    return kept
