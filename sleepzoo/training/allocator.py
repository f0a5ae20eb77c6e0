"""Keeping freed memory for the length of a run.

glibc returns large blocks to the kernel at once, and faulting them in again can double a step's time.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# mallopt's parameters, from malloc.h.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX = -1, -3, -4
DURING = {M_TRIM_THRESHOLD: 2**31 - 1, M_MMAP_MAX: 0}
# glibc cannot be asked for its settings. Left alone, it raises both thresholds as large blocks are freed, up to
# these values. So this is its default state in a process that has worked with large arrays.
AFTERWARDS = {M_MMAP_MAX: 65536, M_MMAP_THRESHOLD: 32 * 2**20, M_TRIM_THRESHOLD: 64 * 2**20}


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    if platform.libc_ver()[0] != "glibc" or _tuned_by_the_user():
        yield
        return
    libc = ctypes.CDLL(None)
    for parameter, value in DURING.items():
        libc.mallopt(parameter, value)
    try:
        yield
    finally:
        for parameter, value in AFTERWARDS.items():
            libc.mallopt(parameter, value)
        libc.malloc_trim(0)


def _tuned_by_the_user() -> bool:
    variables = ("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_", "MALLOC_MMAP_MAX_")
    return "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", "") or any(name in os.environ for name in variables)
