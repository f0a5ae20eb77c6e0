"""The faults that both kinds of exported file find: samples that are not finite, and flat seconds."""

from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.exporting import flags
from sleepzoo.exporting.graphs import Builder
from sleepzoo.signals.live_quality import MAX_MICROVOLTS
from sleepzoo.signals.quality import MAX_LOST

# As in `stage`, an epoch with more lost seconds than this gets no answer.
MAX_LOST_SECONDS = int(MAX_LOST * EPOCH_SECONDS)
# What `few_valued` allows for rounding. A waveform scores about 0.06.
ROUNDING = 1e-4


def finite(build: Builder, signal: str, limit: float = MAX_MICROVOLTS) -> str:
    """Give booleans. NaN fails both comparisons, so no runtime needs `IsNaN`."""
    return build.op("And", build.op("Less", signal, limit), build.op("Greater", signal, -limit))


def few_valued(build: Builder, seconds: str) -> tuple[str, str, str]:
    """Flag the seconds that are constant, or only flicker between two or three values.

    `seconds` is [channels, seconds, samples]. It also gives each second's range, and each sample's height within it.
    """
    low = build.op("ReduceMin", seconds, axes=[2])
    spread = build.sub(build.op("ReduceMax", seconds, axes=[2]), low)
    height = build.div(build.sub(seconds, low), build.add(spread, 1e-30))
    # With heights from 0 to 1, h(1 - h)(1 - 4h(1 - h)) is zero at the bottom, the middle and the top alone.
    arch = build.mul(height, build.sub(1.0, height))
    between_steps = build.mul(arch, build.sub(1.0, build.mul(arch, 4.0)))
    furthest = build.op("ReduceMax", between_steps, axes=[2], keepdims=0)
    return flags.at_most(build, furthest, ROUNDING), build.op("Squeeze", spread, [2]), height
