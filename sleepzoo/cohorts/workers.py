"""Running a function over many items in other processes, on this machine or on a Dask cluster."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any, TypeVar

from sleepzoo.domain.errors import SleepzooError, log, require_extra
from sleepzoo.startup import prepare_to_stage

CONNECT_SECONDS, POLL_SECONDS, REMINDER_SECONDS = 10, 0.1, 60

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], processes: int
) -> Generator[tuple[int, Result | SleepzooError], None, None]:
    """Each item's index and result as they come, or an error where its worker was lost."""
    import multiprocessing
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed

    lost = SleepzooError(
        "A worker process died before this night was done, perhaps for lack of memory. Run again with fewer --jobs."
    )
    # A fork would copy ONNX Runtime's threads in mid-step, so each worker starts afresh.
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _start_worker)
    try:
        futures = {}
        with _main_module_hidden(), suppress(BrokenExecutor):
            for index, item in enumerate(items):
                futures[pool.submit(function, item)] = index
        for future in as_completed(futures):
            yield futures[future], lost if isinstance(future.exception(), BrokenExecutor) else future.result()
        yield from ((index, lost) for index in range(len(futures), len(items)))
    finally:
        pool.shutdown(cancel_futures=True)


def on_dask(
    function: Callable[[Item], Result], items: Sequence[Item], address: str
) -> Generator[tuple[int, Result | SleepzooError], None, None]:
    """Like `in_processes`. If the scheduler stops, each unfinished item gets an error that says so."""
    stopped = SleepzooError(f"The Dask scheduler at {address} stopped before this night was done. Run again to go on.")
    unfinished = set(range(len(items)))
    with _client(address) as client:
        for index, result in _dask_results(client, function, items, address):
            unfinished.remove(index)
            yield index, result
    yield from ((index, stopped) for index in sorted(unfinished))


def _dask_results(
    client: Any, function: Callable[[Item], Result], items: Sequence[Item], address: str
) -> Generator[tuple[int, Result | SleepzooError], None, None]:
    """Ends early if the scheduler stops."""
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
    # Dask logs a lost connection with a traceback, where one message says all.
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
    """None if the scheduler does not answer."""
    try:
        return len(client.nthreads()) if client.status == "running" else None
    except Exception:  # What a closing client raises depends on how far it has come.
        return None


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """A new worker imports the caller's script, which without a `__main__` guard would start the cohort again.

    Workers need nothing from it, and they start sooner without it.
    """
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _start_worker() -> None:
    prepare_to_stage()
    _die_with_parent()


def _die_with_parent() -> None:
    import multiprocessing
    import signal

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
