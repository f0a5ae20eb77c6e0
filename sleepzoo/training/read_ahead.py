"""Preparing the next batches on other threads while the device works on this one."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

# Reading a window is mostly waiting for the disk and copying, and neither holds Python's lock. So threads are enough,
# and they share one copy of each night's stages and statistics.
READERS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


def read_ahead(
    read: Callable[[Item], Result], items: Iterable[Item], workers: int = READERS
) -> Generator[Result, None, None]:
    """Work like `map`, in the same order, but up to `workers` items ahead. Close it to stop the workers."""
    if not workers:
        yield from map(read, items)
        return
    remaining, pool = iter(items), ThreadPoolExecutor(workers, "sleepzoo-reader")
    try:
        coming = deque(pool.submit(read, item) for item in islice(remaining, workers))
        while coming:
            result = coming.popleft().result()
            coming.extend(pool.submit(read, item) for item in islice(remaining, 1))
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
