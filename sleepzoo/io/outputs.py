"""Writing the files that users name or may edit, without ever destroying a person's work.

Each output leaves a receipt. An existing file is replaced only if a receipt shows that sleepzoo wrote exactly that
content at that path; any other is first moved aside. So a lost receipt only causes an extra copy.
"""

import hashlib
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Protocol

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.atomic import PathLike, as_bytes, replacing, sha256, write_durably
from sleepzoo.io.home import home

# File systems allow 255 bytes in a name, and the ending of a kept file needs a few.
LONGEST_NAME_BYTES = 240
KEPT_BECAUSE = "was not written by sleepzoo, or was changed since. It is kept as"


class Receipts(Protocol):
    """A record of which content, known by its SHA-256 digest, sleepzoo wrote at which path."""

    def has(self, path: Path, digest: str) -> bool: ...

    def add(self, path: Path, digest: str) -> None: ...

    def discard(self, path: Path, digest: str) -> None: ...


class CachedReceipts:
    """Receipts as empty files in the cache, which processes can add and remove with no lock.

    A receipt's name is one hash of the path and the content together, so it gives away no patient's name. A cache
    that cannot be used holds no receipts: `Path.home()` raises RuntimeError where there is no home folder.
    """

    def has(self, path: Path, digest: str) -> bool:
        with suppress(OSError, RuntimeError):
            return self._receipt(path, digest).is_file()
        return False

    def add(self, path: Path, digest: str) -> None:
        with suppress(OSError, RuntimeError):
            receipt = self._receipt(path, digest)
            receipt.parent.mkdir(parents=True, exist_ok=True)
            receipt.touch()

    def discard(self, path: Path, digest: str) -> None:
        with suppress(OSError, RuntimeError):
            self._receipt(path, digest).unlink()

    @staticmethod
    def _receipt(path: Path, digest: str) -> Path:
        place = os.path.normcase(os.path.join(os.path.realpath(path.parent), path.name))
        return home() / "outputs" / hashlib.sha256(os.fsencode(place) + digest.encode()).hexdigest()[:32]


_receipts: ContextVar[Receipts | None] = ContextVar("receipts", default=None)


@contextmanager
def using_receipts(receipts: Receipts) -> Iterator[None]:
    """Keep receipts elsewhere than in the cache. A cohort keeps them in its folder, which other machines share."""
    token = _receipts.set(receipts)
    try:
        yield
    finally:
        _receipts.reset(token)


def write_output(target: PathLike, content: bytes | str, *, replaceable: bool = True) -> Path:
    """Write a file atomically. An existing file is moved aside, with a warning, unless it is our untouched output.

    Content that holds a person's corrections is not `replaceable`: it gets no receipt, so a later output keeps it.
    """
    path, data = Path(target), as_bytes(content)
    if os.path.isdir(path):
        raise SleepzooError(f"{path} is a folder; name a file to write.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise SleepzooError(f"{path} is a device or a pipe; name a file to write.")
    receipts = _receipts.get() or CachedReceipts()
    new = hashlib.sha256(data).hexdigest()
    if digest_of(path) == new:
        if replaceable:
            receipts.add(path, new)
        return path
    kept = None
    try:
        with replacing(path) as draft:
            # The draft comes first, so that a full disk leaves the old file where it is. That takes a while, in
            # which an editor may have saved, so the old file is looked at again.
            write_durably(draft, data)
            old = digest_of(path)
            if os.path.lexists(path) and not (old and receipts.has(path, old)):
                kept = _move_aside(path)
            if replaceable:
                receipts.add(path, new)
        if old and old != new:
            receipts.discard(path, old)
    finally:
        if kept:
            warn(f"{path} {KEPT_BECAUSE} {kept}.")
    return path


def digest_of(path: Path) -> str | None:
    """Return the file's SHA-256 digest, or None if it is missing or cannot be read."""
    try:
        return sha256(path) if path.is_file() else None
    except OSError:
        return None


def _move_aside(path: Path) -> Path | None:
    """Rename to NAME.kept-1, or the next free number. No search for recordings or hypnograms takes that ending."""
    name = os.fsencode(path.name)[:LONGEST_NAME_BYTES].decode(errors="ignore")
    for number in itertools.count(1):
        kept = path.with_name(f"{name}.kept-{number}")
        with suppress(FileExistsError):
            # Of several processes, only one can create a name.
            kept.touch(exist_ok=False)
            break
    try:
        return path.replace(kept)
    except OSError as error:
        kept.unlink()
        if isinstance(error, FileNotFoundError):  # Another process has just moved it.
            return None
        raise
