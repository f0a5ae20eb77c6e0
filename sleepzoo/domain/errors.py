"""The one error and the one warning that users are meant to see."""

import importlib.util
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("sleepzoo")


class SleepzooError(Exception):
    """A mistake that the user can fix. The message gives the cause, and says what to do.

    Examples
    --------
    >>> try:
    ...     sleepzoo.load("no-such-model")
    ... except sleepzoo.SleepzooError as error:
    ...     print(error)
    No model is named 'no-such-model'...
    """


class SleepzooWarning(UserWarning):
    """Something was assumed, was lost or is doubtful, but it did not stop the work.

    Examples
    --------
    Stop at the first warning:

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=sleepzoo.SleepzooWarning):
    ...     hypnogram = sleepzoo.stage("night.edf")
    """


# Unlike the `warnings` module's state, these are safe in a Dask worker's threads.
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_copied: ContextVar[tuple[list[str], ...]] = ContextVar("copied", default=())
_quiet = ContextVar("quiet", default=False)
log.addFilter(lambda record: not _quiet.get())


def warn(message: str) -> None:
    for copies in _copied.get():
        copies.append(message)
    if (messages := _collected.get()) is None:
        warnings.warn(message, SleepzooWarning, stacklevel=3)
    else:
        messages.append(message)


def hint(message: str) -> None:
    """Give advice that is not a warning. It is collected with the warnings, and is otherwise logged."""
    if (messages := _collected.get()) is None:
        log.info(f"Hint: {message}")
    else:
        messages.append(f"Hint: {message}")


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Keep a copy of each warning. Unlike collected ones, they are still shown."""
    copies: list[str] = []
    token = _copied.set((*_copied.get(), copies))
    try:
        yield copies
    finally:
        _copied.reset(token)


@contextmanager
def quiet(wanted: bool = True) -> Iterator[None]:
    """Hide the notes on each recording, which are too many in a large dataset."""
    token = _quiet.set(wanted)
    try:
        yield
    finally:
        _quiet.reset(token)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Write a sentence with the known names that resemble `name`. It is empty if none does."""
    import difflib

    names = sorted(set(known))
    near = difflib.get_close_matches(name.lower(), names, n=3, cutoff=0.6)
    near = near or [each for each in names if len(name) > 2 and name.lower() in each][:3]
    return f" Did you mean {' or '.join(near)}?" if near else ""


def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    for module in modules:
        if not is_installed(module):
            raise SleepzooError(
                f"{purpose} needs {module}, which is not installed. Install sleepzoo[{extra}]: "
                f'in a checkout, pip install ".[{extra}]"'
            )
