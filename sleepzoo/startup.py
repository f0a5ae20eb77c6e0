"""Settings that make a new process of ours stage sooner: a command, or a cohort's worker."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# Python's default is 700, at which the imports alone set off dozens of collections that find nothing.
OBJECTS_BETWEEN_COLLECTIONS = 100_000
# For glibc's mallopt: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX. All threads then reuse the blocks that
# were freed, and do not ask the kernel for new pages.
MALLOC_SETTINGS = {-1: 64 * 2**20, -3: 4 * 2**20, -8: 1}


def prepare_to_stage() -> None:
    """Tune the process. One that has imported NumPy already belongs to a caller, and is left as it is."""
    if "numpy" in sys.modules:
        return
    # Staging's few matrix products are small, and OpenBLAS's idle threads spin on the cores that we need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    # This skips the last collection, at exit.
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        import ctypes

        # Other C libraries may have no mallopt.
        with suppress(AttributeError, OSError):
            for parameter, value in MALLOC_SETTINGS.items():
                ctypes.CDLL(None).mallopt(parameter, value)


@contextmanager
def quick_exit() -> Iterator[None]:
    """End a program that has staged without unloading every module first, which takes 5% of its time.

    Threads are still joined, and the exit functions that were registered inside the block still run.
    """
    succeeded, frozen = False, gc.get_freeze_count()

    def leave() -> None:
        has_staged = gc.get_freeze_count() > frozen
        # A tool that measures coverage still has its results to write.
        if succeeded and has_staged and "coverage" not in sys.modules:
            # If the output cannot be written, the usual exit reports that.
            with suppress(OSError, ValueError, AttributeError):
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(0)

    atexit.register(leave)
    try:
        yield
    except SystemExit as request:
        succeeded = not request.code
        raise
