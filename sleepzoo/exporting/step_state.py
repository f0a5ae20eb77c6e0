"""The state of a step graph: one flat vector, which the device passes from each step to the next."""

import math

from sleepzoo.exporting import faults, flags
from sleepzoo.exporting.graphs import Builder

# Nothing that the graph stores is this large, unless it is damaged.
LARGEST_VALUE = 1e18


class State:
    """Hands out the parts of the state, and gathers their next values."""

    def __init__(self, build: Builder) -> None:
        self._build = build
        self._next: dict[str, str] = {}
        self.size = 0
        # A NaN would stay for ever, and the parts depend on each other. So a damaged state starts again from zeros.
        known = faults.finite(build, "state", LARGEST_VALUE)
        is_damaged = build.op("ReduceMax", build.op("Where", known, 0.0, 1.0), axes=[0])
        self._values = build.mul(build.op("Where", known, "state", 0.0), flags.negated(build, is_damaged))

    def read(self, *shape: int) -> str:
        """Add a part, which is zeros at the first step."""
        start, self.size = self.size, self.size + math.prod(shape)
        part = self._build.reshape(self._build.slice(self._values, start, self.size, axis=0), shape)
        self._next[part] = part
        return part

    def write(self, part: str, value: str) -> None:
        self._next[part] = value

    def next(self) -> str:
        return self._build.concat([self._build.reshape(value, [-1]) for value in self._next.values()], 0)
