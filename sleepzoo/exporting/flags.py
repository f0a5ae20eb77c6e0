"""Logic as arithmetic on flags, which are floats of exactly 0 or 1.

NNAPI and Core ML take no comparisons from ONNX Runtime, and a graph that leaves the accelerator for each one is
slower than one that never enters it.
"""

from functools import reduce
from typing import Any

import numpy as np

from sleepzoo.exporting.graphs import Builder

# Steep enough that what is compared here, if above zero at all, reaches 1. A power of two rounds nothing.
STEEP = 2.0**60


def negated(build: Builder, flag: str) -> str:
    return build.sub(1.0, flag)


def not_positive(build: Builder, value: str) -> str:
    return build.op("Relu", build.sub(1.0, build.mul(build.op("Relu", value), STEEP)))


def at_most(build: Builder, value: Any, limit: Any) -> str:
    return not_positive(build, build.sub(value, limit))


def equal(build: Builder, left: Any, right: Any) -> str:
    """Compare whole numbers."""
    difference = build.sub(left, right)
    return build.op("Relu", build.sub(1.0, build.mul(difference, difference)))


def any_of(build: Builder, *flags: str) -> str:
    return negated(build, build.op("Relu", reduce(build.sub, flags[1:], negated(build, flags[0]))))


def choose(build: Builder, flag: str, if_set: Any, otherwise: Any) -> str:
    """Choose exactly, provided that both values are finite."""
    return build.add(build.mul(if_set, flag), build.mul(otherwise, negated(build, flag)))


def count(build: Builder, flags: str, length: int) -> str:
    """Sum along the last axis, which has this length and is kept."""
    return build.op("MatMul", flags, np.ones((length, 1), np.float32))
