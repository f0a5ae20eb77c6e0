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
from sleepzoo.io.atomic import WriteError, replacing
from sleepzoo.io.recordings import companions

LEDGER, SUMMARY, INDEX = ".sleepzoo", "summary.csv", "index.html"
SIGNATURE_BYTES = 2**16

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
    lights: tuple[str | float | None, str | float | None] = (None, None)


class Entry(msgspec.Struct):
    """One recording's result in one format."""

    recording: str
    # Relative to the cohort's folder.
    hypnogram: str
    details: Details = Details()
    written: Digests = {}
    # The digest of a hypnogram from before there were receipts, in which no edit was found but none is ruled out.
    unproven: str = ""
    # All that decided the stages, and what the hypnogram's own file may have no place for.
    staged_with: dict[str, Any] = {}
    provenance: dict[str, Any] = {}
    signature: str = ""
    # The names of the files that are up to date, and a hash of all that they and the row were computed from.
    files: list[str] = []
    computed_from: str = ""
    row: Row = {}
    # A character for each epoch, from which the index draws the night.
    sketch: str = ""
    error: str = ""

    @property
    def name(self) -> str:
        return PurePosixPath(self.hypnogram).name

    @property
    def has_result(self) -> bool:
        """Whether sleepzoo ever wrote this hypnogram. Until it has, a file of that name is someone else's."""
        return self.name in self.written

    def is_edited(self, digest: str) -> bool:
        return self.has_result and digest not in (*self.written[self.name], self.unproven)


class LedgerReceipts:
    """Receipts for `write_output`. Each is saved before its file is replaced, so a kill never makes a false edit."""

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


def short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]


def states_of(path: Path) -> list[list[int]]:
    """The size and modification time of a file and of those that hold its samples."""
    states = [each.stat() for each in companions(path) if each.exists()]
    return [[state.st_size, state.st_mtime_ns] for state in states]


def signature_of(recording: Path) -> str:
    """A hash of the start, the middle and the end of a recording, by which it is known again after a move."""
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
    """Every night's file that can be read, as plain data."""
    paths = sorted((folder / LEDGER).glob(f"{'?' * 24}.json"))
    return {path: record for path in paths if "recording" in (record := _read(path))}


def as_entry(record: dict[str, Any]) -> Entry | None:
    """None for a damaged record. Its result then counts as someone else's, and so is kept."""
    try:
        entry = msgspec.convert(record, Entry)
    except msgspec.ValidationError:
        return None
    path = Path(entry.hypnogram)
    return entry if path.name and not path.anchor and ".." not in path.parts else None


def save_entry(folder: Path, entry: Entry) -> None:
    _save(entry_path(folder, entry.hypnogram), msgspec.to_builtins(entry))


def folder_receipts(folder: Path) -> LedgerReceipts:
    """The receipts of the files that belong to no one night."""
    path = folder / LEDGER / "receipts.json"
    # A discarded digest is only saved with the next new one, so no more than two can still count.
    digests = {name: each[-2:] for name, each in _read(path).items() if isinstance(each, list)}
    return LedgerReceipts(digests, lambda: _save(path, digests))


@contextmanager
def sole_use_of(folder: Path) -> Iterator[None]:
    """Runs into one folder take turns. The lock dies with its process."""
    from filelock import FileLock, Timeout

    try:
        (folder / LEDGER).mkdir(parents=True, exist_ok=True)
        (folder / LEDGER / "README").write_text("sleepzoo's record of which recordings are staged here.\n")
    except OSError as error:
        raise WriteError(f"Cannot write to {folder}: {error.strerror}.") from error
    lock = FileLock(folder / LEDGER / "lock")
    with ExitStack() as stack:
        try:
            stack.enter_context(lock.acquire(timeout=0))
        except Timeout:
            log.warning(f"Another run is writing to {folder}. Waiting for it to finish.")
            stack.enter_context(lock.acquire())
        except (OSError, NotImplementedError):
            warn(f"{folder} cannot be locked on this file system. Start no other run into it until this one ends.")
        yield


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _save(path: Path, record: object) -> None:
    # This does not wait for the disk: a record that a power cut loses costs one night's staging, and no file.
    with replacing(path) as draft:
        draft.write_text(json.dumps(record))
