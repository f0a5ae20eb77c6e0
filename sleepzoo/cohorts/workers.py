"""Running a function over many items in other processes, on this machine or on a Dask cluster."""

import glob
import logging
import os
import signal
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

from sleepzoo.domain.errors import SleepzooError, log, require_extra
from sleepzoo.startup import prepare_to_stage

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

CONNECT_SECONDS, POLL_SECONDS, REMINDER_SECONDS, SECONDS_TO_STOP = 10, 0.1, 60, 3

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], processes: int, *, may_fork: bool = False
) -> Generator[tuple[int, Result | SleepzooError], None, None]:
    """Yield each item's index and result as they finish. A worker that dies costs only its own item.

    That item's result is an error that says so. An exception from `function` is raised here. The standard library's
    pool is not used, since one death ends all its work, and on Windows it takes at most 61 workers.
    """
    import multiprocessing
    from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

    if multiprocessing.current_process().daemon or getattr(sys, "frozen", False):
        # Such a process cannot start workers.
        yield from enumerate(map(function, items))
        return
    waiting = deque(enumerate(items))
    running: dict[Future[Result | SleepzooError], tuple[int, _Worker]] = {}
    with ThreadPoolExecutor(processes) as threads, ExitStack() as stack:

        def new_worker() -> _Worker:
            return stack.enter_context(closing(_Worker(may_fork)))

        idle = [new_worker() for _ in items[:processes]]
        while waiting or running:
            while waiting and len(running) < processes:
                (index, item), worker = waiting.popleft(), idle.pop() if idle else new_worker()
                running[threads.submit(worker.call, function, item)] = index, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, worker = running.pop(future)
                idle += [worker] if worker.process.is_alive() else []
                yield index, future.result()


class _Worker:
    """A process that runs one call at a time."""

    def __init__(self, may_fork: bool) -> None:
        import multiprocessing

        # A fork saves the imports. It is safe only on Linux, and with no other thread whose locks it would copy.
        forks = may_fork and sys.platform == "linux" and len(glob.glob("/proc/self/task/*")) == 1
        context = multiprocessing.get_context("fork") if forks else multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with _main_module_hidden(), theirs:
            self.process.start()

    def call(self, function: Callable[[Item], Result], item: Item) -> Result | SleepzooError:
        try:
            self._connection.send((function, item))
            result, error = self._connection.recv()
        except (EOFError, OSError):
            self.process.join()
            return SleepzooError(_cause_of_death(self.process.exitcode or 0))
        if error:
            raise error
        return result

    def close(self) -> None:
        self.process.terminate()
        self.process.join(SECONDS_TO_STOP)
        self.process.kill()
        self.process.join()


def _cause_of_death(code: int) -> str:
    if code == -getattr(signal, "SIGKILL", 9):
        return "The worker process was killed, perhaps for lack of memory. Run again with fewer --jobs."
    cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    return f"The worker process crashed ({cause}). The file may be damaged, so that it cannot be read."


def _serve(connection: "Connection") -> None:
    prepare_to_stage()
    # Ctrl-C is for the parent. It then ends the workers, which leave by an exception and so remove their drafts.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, BrokenPipeError):
        while True:
            function, item = connection.recv()
            try:
                answer: tuple[Any, Exception | None] = function(item), None
            except Exception as error:
                error.add_note(f"In a worker process:\n{traceback.format_exc()}")
                answer = None, error
            connection.send(answer)


def _exit_with_parent() -> None:
    import multiprocessing

    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def on_dask(
    function: Callable[[Item], Result], items: Sequence[Item], address: str
) -> Generator[tuple[int, Result | SleepzooError], None, None]:
    """Like `in_processes`. If the scheduler stops, each unfinished item gets an error that says so."""
    stopped = SleepzooError(f"The Dask scheduler at {address} stopped before this night was done. Run again to finish.")
    unfinished = set(range(len(items)))
    with _client(address) as client:
        for index, result in _dask_results(client, function, items, address):
            unfinished.remove(index)
            yield index, result
    yield from ((index, stopped) for index in sorted(unfinished))


def _dask_results(
    client: Any, function: Callable[[Item], Result], items: Sequence[Item], address: str
) -> Generator[tuple[int, Result | SleepzooError], None, None]:
    """Yield the results, and end early if the scheduler stops."""
    try:
        pending = {index: client.submit(function, item, pure=False) for index, item in enumerate(items)}
    except Exception:
        if _count_workers(client) is None:
            return
        raise
    next_check = 0.0
    while pending and client.status == "running":
        for index in [index for index, future in pending.items() if future.done()]:
            try:
                result = pending.pop(index).result()
            except Exception as error:  # A worker may die, or lack sleepzoo, in any number of ways.
                if _count_workers(client) is None:
                    return
                result = SleepzooError(f"A Dask worker could not stage this night: {error!r}")
            yield index, result
        if pending and time.monotonic() >= next_check:
            if (workers := _count_workers(client)) is None:
                return
            if workers == 0:
                # This is no error: a cluster may still be starting, or queueing for its machines.
                log.warning(f"The Dask scheduler at {address} has no workers. Waiting for one; Ctrl-C stops.")
            next_check = time.monotonic() + (CONNECT_SECONDS if workers else REMINDER_SECONDS)
        time.sleep(POLL_SECONDS)


@contextmanager
def _client(address: str) -> Iterator[Any]:
    require_extra("dask", "--dask", "distributed")
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SleepzooError(f"No Dask scheduler answers at {address}: {error}") from error
    # Dask logs a lost connection with a traceback, but one message is enough.
    levels = {logger: logger.level for logger in map(logging.getLogger, ("distributed", "distributed.client"))}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield client
    finally:
        with suppress(Exception):
            client.close(timeout=2)
        for logger, level in levels.items():
            logger.setLevel(level)


def _count_workers(client: Any) -> int | None:
    """Count the workers, or return None if the scheduler does not answer."""
    try:
        return len(client.nthreads()) if client.status == "running" else None
    except Exception:  # What a closing client raises depends on how far it has come.
        return None


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep a new worker from importing the caller's script.

    Without a `__main__` guard that would start the cohort again, and workers need nothing from it.
    """
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
