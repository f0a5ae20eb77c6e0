"""Which recordings and subjects a model was trained on. This is kept beside its bundle, and never inside it."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.evaluation.fingerprints import MATCHES_NEEDED
from sleepzoo.io.atomic import write_atomically
from sleepzoo.io.text import fold, read_text
from sleepzoo.zoo.bundle import Bundle, open_bundle
from sleepzoo.zoo.config import Config
from sleepzoo.zoo.contract import Embedded
from sleepzoo.zoo.registry import find_entry

RECORDINGS, SUBJECTS = "recordings.json", "split.json"
ROLES = ("training", "validation")
# A cross-validated run's own weights are its first fold's.
RUN_FOLDERS = ("training", "fold-1/training")


class Roles(msgspec.Struct, frozen=True):
    """The contents of either file: recordings' fingerprints, or subjects' names."""

    training: list[str] = []
    validation: list[str] = []
    # False if the run started from weights whose own recordings are not known.
    complete: bool = True


@dataclass(frozen=True)
class TrainingRecord:
    # Whether a night that is not found here is known not to have been trained on.
    complete: bool
    subjects: dict[str, set[str]] = field(default_factory=dict)
    # For each hash, the role and the number of every fingerprint that has it.
    owners: dict[str, list[tuple[str, int]]] = field(default_factory=dict)

    def roles_of(self, subject: str, hashes: Collection[str]) -> set[str]:
        """Find what a night was used for, by its subject's name and by the hashes of its recording."""
        matches = defaultdict[tuple[str, int], int](int)
        for each in hashes:
            for owner in self.owners.get(each, ()):
                matches[owner] += 1
        by_signal = {role for (role, _), count in matches.items() if count >= MATCHES_NEEDED}
        return by_signal | {role for role, names in self.subjects.items() if fold(subject) in names}


def write_record(
    folder: Path, training: Iterable[str], validation: Iterable[str], base: Bundle | None = None, complete: bool = True
) -> None:
    """Write the fingerprints of a run's recordings, with those of the bundle that it started from.

    `complete` is False for a run that started from trained weights that are not a bundle.
    """
    earlier = Roles() if base is None else _recordings(base.folder, base.config) or Roles(complete=False)
    complete = complete and earlier.complete
    record = Roles(sorted({*training, *earlier.training}), sorted({*validation, *earlier.validation}), complete)
    write_atomically(folder / RECORDINGS, msgspec.json.format(msgspec.json.encode(record)) + b"\n")


def read_record(path: Path, config: Config) -> TrainingRecord:
    """Collect what is known of the model at `path`, which may be nothing."""
    recordings, subjects = _recordings(path, config), _in_run(path, SUBJECTS)
    if recordings:
        complete = recordings.complete
    else:
        # Runs of version 0.2 have names alone. Only their card tells of starting weights.
        about = config.about
        complete = bool(subjects) and not about.personal and "It started from " not in about.training_data
    owners = defaultdict(list)
    for role in ROLES:
        for number, hashes in enumerate(getattr(recordings, role, ())):
            for each in set(hashes.split()):
                owners[each].append((role, number))
    names = {role: set(map(fold, getattr(subjects, role, ()))) for role in ROLES}
    return TrainingRecord(complete, names, dict(owners))


def beside_embedded(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.{RECORDINGS}")


def _recordings(path: Path, config: Config) -> Roles | None:
    if own := _in_run(path, RECORDINGS):
        return own
    # A copy of embedded weights, or a file that was exported from them, has their name and their hashes.
    entry = find_entry(config.about.name)
    if not (entry and isinstance(entry.weights, Embedded)):
        return None
    folder = entry.weights.folder
    return _read(beside_embedded(folder)) if open_bundle(folder).config.files == config.files else None


def _in_run(path: Path, name: str) -> Roles | None:
    return next((_read(file) for folder in RUN_FOLDERS if (file := path / folder / name).is_file()), None)


def _read(path: Path) -> Roles | None:
    if not path.is_file():
        return None
    try:
        return msgspec.json.decode(read_text(path), type=Roles)
    except (SleepzooError, msgspec.MsgspecError, RecursionError):
        warn(f"{path} cannot be read, so it is not used to tell which nights the model was trained on.")
        return None
