"""Writing files so that no half-written one is ever left or read, even if the program is killed."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sleepzoo.domain.errors import SleepzooError

PathLike = str | os.PathLike[str]


class WriteError(SleepzooError):
    """A file could not be written. The input is not the cause."""


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a hidden path beside `target`. On success, the file or folder made there replaces `target`."""
    draft = target.with_name(f".{_shortened(target.name)}.{os.urandom(4).hex()}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if draft.is_dir() and target.is_dir():
            _swap(draft, target)
        else:
            draft.replace(target)
    except OSError as error:
        raise WriteError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        if os.path.isdir(draft):
            _remove_folder(draft)
        elif os.path.exists(draft):
            draft.unlink()


def write_atomically(target: PathLike, content: bytes | str) -> Path:
    """Write a cache or a draft. For a file that a user names or may edit, use `outputs.write_output`."""
    path = Path(target)
    if path.is_dir():
        raise SleepzooError(f"{path} is a folder; name a file to write.")
    with replacing(path) as draft:
        write_durably(draft, as_bytes(content))
    return path


def as_bytes(content: bytes | str) -> bytes:
    return content.encode(errors="replace") if isinstance(content, str) else content


def write_durably(path: Path, content: bytes) -> None:
    """Return only once the content is on the disk, so that a power cut after a rename leaves no empty file."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def protect(target: PathLike, inputs: Iterable[object]) -> None:
    """Refuse a target that is one of the inputs, under whatever name."""
    if not os.path.exists(target):
        return
    for source in inputs:
        if isinstance(source, str | os.PathLike) and os.path.exists(source) and os.path.samefile(source, target):
            raise SleepzooError(f"{target} is an input, and is never overwritten. Choose another output.")


def sha256(path: Path) -> str:
    import hashlib

    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _swap(draft: Path, target: Path) -> None:
    old = draft.with_suffix(".old")
    target.rename(old)
    draft.rename(target)
    _remove_folder(old)


def _remove_folder(folder: Path) -> None:
    import shutil

    shutil.rmtree(folder, ignore_errors=True)


def _shortened(name: str) -> str:
    """Shorten a name. File systems count its bytes, and a letter may take four."""
    return os.fsencode(name[:100])[:200].decode(errors="ignore")
