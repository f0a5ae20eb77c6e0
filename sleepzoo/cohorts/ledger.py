"""A cohort folder's record of its nights: whose each result is, how it was made, and what was written.

Each night has a file of its own, so workers write theirs with no lock, and a kill loses no finished night.
"""

import hashlib
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec

from sleepzoo.domain.errors import log, warn
from sleepzoo.domain.lights import Lights
from sleepzoo.io.atomic import WriteError, replacing
from sleepzoo.io.recordings import companions

LEDGER, SUMMARY, INDEX = ".sleepzoo", "summary.csv", "index.html"
REVIEWED = ".reviewed.csv"
SIGNATURE_BYTES = 2**16
# The review server holds a folder only briefly, so a run waits this long before it says that it is waiting.
QUIET_WAIT_SECONDS = 1

Row = dict[str, Any]
# For each file's name, the digests of what sleepzoo wrote there.
Digests = dict[str, list[str]]


class Details(msgspec.Struct, frozen=True):
    """What the study says of a night, which its row and its report need besides the hypnogram."""

    subject: str = ""
    scoring: str | None = None
    # With no file that scores it, the recording's own annotations may.
    look_inside: bool = False
    coding: str | None = None
    # Those of the files that were joined to the recording.
    later_scorings: list[str | None] = []
    # As they were given, and by whom. Records from before 0.3 do not say by whom.
    lights: tuple[str | float | None, str | float | None] = (None, None)
    lights_sources: tuple[str, str] = ("flag or manifest", "flag or manifest")
    # The manifest's other columns.
    columns: dict[str, str] = {}


class Entry(msgspec.Struct):
    """One recording's result in one format."""

    recording: str
    # Relative to the cohort's folder.
    hypnogram: str
    details: Details = Details()
    # The names of the files beside the recording that were joined to it.
    later_parts: list[str] = []
    written: Digests = {}
    # The digest of a hypnogram from before there were receipts, in which no edit was found, though one is possible.
    unproven: str = ""
    # All that decided the stages, and what the hypnogram's own file may have no place for.
    staged_with: dict[str, Any] = {}
    provenance: dict[str, Any] = {}
    signature: str = ""
    # The recording's length and channels, from which adjoining files are found, and the lights that its files state.
    seconds: float = 0.0
    labels: list[str] = []
    stated_lights: Lights = Lights()
    # The names of the night's files, and a hash of each thing that they and the row were computed from.
    files: list[str] = []
    inputs: dict[str, str] = {}
    # The report was not made again after a change, and has a notice that says so.
    report_is_old: bool = False
    # The row was computed while the recording was out of reach.
    lacked_recording: bool = False
    row: Row = {}
    warnings: list[str] = []
    # A character for each epoch, from which the index draws the night.
    sketch: str = ""
    error: str = ""

    @property
    def name(self) -> str:
        return PurePosixPath(self.hypnogram).name

    @property
    def recordings(self) -> list[Path]:
        first = Path(self.recording)
        return [first, *(first.parent / name for name in self.later_parts)]

    @property
    def has_result(self) -> bool:
        """Whether sleepzoo ever wrote this hypnogram. Until it has, a file of that name is someone else's."""
        return self.name in self.written

    def is_edited(self, digest: str) -> bool:
        return self.has_result and digest not in (*self.written[self.name], self.unproven)


class LedgerReceipts:
    """Receipts for `write_output`. Each is saved before its file is replaced, so a kill never looks like an edit."""

    def __init__(self, digests: Digests, save: Callable[[], None]) -> None:
        self._digests, self._save = digests, save

    def has(self, path: Path, digest: str) -> bool:
        return digest in self._digests.get(path.name, ())

    def add(self, path: Path, digest: str) -> None:
        # The newest goes last. The one before it counts until it is discarded, once the file has been replaced.
        earlier = [each for each in self._digests.get(path.name, ()) if each != digest]
        self._digests[path.name] = [*earlier, digest]
        self._save()

    def discard(self, path: Path, digest: str) -> None:
        if self.has(path, digest):
            self._digests[path.name].remove(digest)


def entry_path(folder: Path, hypnogram: str) -> Path:
    return folder / LEDGER / f"{short_hash(str(Path(hypnogram)).lower())}.json"


def report_path(folder: Path, entry: Entry) -> Path:
    page = (folder / entry.hypnogram).with_suffix(".html")
    return page.with_suffix(".report.html") if str(page).lower() == str(folder / INDEX).lower() else page


def reviewed_path(folder: Path, entry: Entry) -> Path:
    """Give the path of a person's corrections. A run reads this file, and never writes it."""
    return (folder / entry.hypnogram).with_suffix(REVIEWED)


def short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]


def states_of(*paths: Path) -> list[list[int]]:
    """List the size and modification time of these files and of those that hold their samples."""
    states = [each.stat() for path in paths for each in companions(path) if each.exists()]
    return [[state.st_size, state.st_mtime_ns] for state in states]


def signature_of(recording: Path) -> str:
    """Hash the start, the middle and the end of a recording, to recognise it after a move."""
    digest = hashlib.sha256()
    try:
        for path in companions(recording):
            size = path.stat().st_size
            with path.open("rb") as file:
                for offset in (0, size // 2, max(size - SIGNATURE_BYTES, 0)):
                    file.seek(offset)
                    digest.update(file.read(SIGNATURE_BYTES))
    except OSError:
        return ""
    return digest.hexdigest()[:24]


def read_records(folder: Path) -> dict[Path, dict[str, Any]]:
    """Read every night's file as plain data, and skip those that cannot be read."""
    paths = sorted((folder / LEDGER).glob(f"{'?' * 24}.json"))
    return {path: record for path in paths if "recording" in (record := read_json(path))}


def as_entry(record: dict[str, Any]) -> Entry | None:
    """Return None for a damaged record. Its result then counts as someone else's, and so is kept."""
    try:
        entry = msgspec.convert(record, Entry)
    except msgspec.ValidationError:
        return None
    path = Path(entry.hypnogram)
    return entry if path.name and not path.anchor and ".." not in path.parts else None


def readable_entries(folder: Path) -> list[Entry]:
    """Read the entries that need no migration, and so no lock."""
    return list(filter(None, map(as_entry, read_records(folder).values())))


def read_entry(folder: Path, hypnogram: str) -> Entry | None:
    return as_entry(read_json(entry_path(folder, hypnogram)))


def save_entry(folder: Path, entry: Entry) -> None:
    save_json(entry_path(folder, entry.hypnogram), msgspec.to_builtins(entry))


def folder_receipts(folder: Path) -> LedgerReceipts:
    """Load the receipts of the files that belong to no one night."""
    path = folder / LEDGER / "receipts.json"
    # A discarded digest is only saved with the next new one, so no more than two can still count.
    digests = {name: each[-2:] for name, each in read_json(path).items() if isinstance(each, list)}
    return LedgerReceipts(digests, lambda: save_json(path, digests))


@contextmanager
def sole_use_of(folder: Path, wait: bool = True) -> Iterator[bool]:
    """Lock a folder, so that those who write to it take turns. The lock ends with its process.

    It yields False if another has the lock and `wait` is False.
    """
    from filelock import FileLock, Timeout

    try:
        (folder / LEDGER).mkdir(parents=True, exist_ok=True)
        (folder / LEDGER / "README").write_text("sleepzoo's record of which recordings are staged here.\n")
    except OSError as error:
        raise WriteError(f"Cannot write to {folder}: {error.strerror}.") from error
    lock, is_ours = FileLock(folder / LEDGER / "lock"), True
    with ExitStack() as stack:
        try:
            stack.enter_context(lock.acquire(timeout=QUIET_WAIT_SECONDS if wait else 0))
        except Timeout:
            if is_ours := wait:
                log.warning(f"Another run is writing to {folder}. Waiting for it to finish.")
                stack.enter_context(lock.acquire())
        except (OSError, NotImplementedError):
            warn(f"{folder} cannot be locked on this file system. Start no other run into it until this one ends.")
        yield is_ours


def read_json(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def save_json(path: Path, record: object) -> None:
    # This does not wait for the disk: a record that a power cut loses costs one night's staging, and no file.
    with replacing(path) as draft:
        draft.write_text(json.dumps(record))
