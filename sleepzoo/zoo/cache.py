"""Where pulled models are kept."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import WriteError, replacing
from sleepzoo.io.home import home
from sleepzoo.zoo.bundle import CONFIG, HASHED, open_bundle
from sleepzoo.zoo.contract import Embedded, Setup
from sleepzoo.zoo.registry import Entry

HUB_PREFIX = "hf:"


def folder_of(entry: Entry) -> Path:
    return entry.weights.folder if isinstance(entry.weights, Embedded) else home() / "models" / entry.name


def status_of(entry: Entry) -> str:
    if isinstance(entry.weights, Embedded):
        return "embedded"
    if (folder_of(entry) / CONFIG).is_file():
        return "cached"
    return "unpublished" if isinstance(entry.weights, Setup) else "pullable"


@contextmanager
def locked(target: Path) -> Iterator[None]:
    """Sole right to make `target`. The lock dies with its process, whose drafts are then swept away."""
    import shutil

    from filelock import FileLock

    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(target.with_name(f".{target.name}.lock")).acquire()
    except OSError as error:
        raise WriteError(f"Cannot write to {target.parent}: {error.strerror}.") from error
    with lock:
        for stale in target.parent.glob(f".{target.name[:100]}.????????.*"):
            shutil.rmtree(stale, ignore_errors=True)
        yield


@contextmanager
def drafting(target: Path) -> Iterator[Path]:
    """An empty folder that becomes `target` only if the block succeeds."""
    with replacing(target) as draft:
        draft.mkdir()
        yield draft


def make_once(target: Path, fill: Callable[[Path], None], is_done: Callable[[Path], bool] | None = None) -> None:
    """Of several processes that want `target`, one makes it while the others wait."""
    is_done = is_done or is_whole
    if not is_done(target):
        with locked(target):
            if not is_done(target):
                with drafting(target) as draft:
                    fill(draft)


def is_whole(folder: Path) -> bool:
    try:
        bundle = open_bundle(folder)
        return all(bundle.read(name) for name in HASHED)
    except SleepzooError:
        return False
