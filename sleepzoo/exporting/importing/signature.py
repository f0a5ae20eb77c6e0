"""What a third-party network takes and gives. `sleepzoo import` and `sleepzoo.nn.wrap` share it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.domain.limits import MAX_SIGNALS, MAX_WINDOW
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.signals.channels import split_input

# The order of the axes of the windows that a bundle's context graph is given.
AXES = ("batch", "epoch", "channel", "sample")
MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
SCALINGS, OUTPUTS = ("none", "zscore", "iqr"), ("logits", "probabilities")
STAGE_ALIASES = {"WAKE": "W", "R": "REM"}
MAX_MODEL_RATE = 4096
# The values in one window. U-Sleep's have 0.3 million.
MAX_WINDOW_VALUES = 2**27
# Two runs of one network may differ by this much in a probability, through rounding alone.
ROUNDING = 1e-3
# The smallest probability of which a logarithm is taken.
LEAST_PROBABILITY = 1e-30

Names = str | Sequence[str]
Shape = Sequence[int | str]


def names_in(names: Names) -> tuple[str, ...]:
    """Accept a sequence of names, or one text with commas between them."""
    return tuple(str(name).strip() for name in (names.split(",") if isinstance(names, str) else names))


def parse_layout(layout: Names) -> tuple[str, ...]:
    axes = tuple(axis for name in names_in(layout) for axis in name.lower().strip("[]()").split())
    if not set(axes) <= set(AXES) or len(set(axes)) < len(axes) or "sample" not in axes:
        raise SleepzooError(
            f"A layout names the input's axes in order, each once, from {', '.join(AXES)}. It must have sample, as "
            f"in batch,channel,sample. It cannot be {layout!r}."
        )
    return axes


def whole_number(name: str, value: object, most: int) -> int:
    if not (isinstance(value, Real) and 1 <= float(value) <= most and float(value).is_integer()):
        raise SleepzooError(f"The {name} must be a whole number from 1 to {most}, not {value!r}.")
    return int(float(value))


def show(shape: Shape) -> str:
    return f"[{', '.join(map(str, shape))}]"


@dataclass(frozen=True, kw_only=True)
class Signature:
    """The arguments of `wrap` and `import_onnx`. `make_signature` checks them."""

    rate: int
    layout: tuple[str, ...]
    channels: tuple[str, ...]
    window: int
    unit: str
    scaling: str
    stages: tuple[str, ...]
    outputs: str

    @property
    def epoch_samples(self) -> int:
        return EPOCH_SECONDS * self.rate

    @property
    def permutation(self) -> list[int]:
        """The transposition of windows after which a reshape to `input_shape` gives the network's input."""
        order = list(self.layout)
        if "epoch" not in order:
            order.insert(order.index("sample"), "epoch")
        return [AXES.index(axis) for axis in (*(axis for axis in AXES if axis not in order), *order)]

    @property
    def stage_columns(self) -> list[int]:
        """Where the network puts W, N1, N2, N3 and REM."""
        return [self.stages.index(stage) for stage in STAGES]

    def input_shape(self, batch: int) -> list[int]:
        samples = self.epoch_samples * (1 if "epoch" in self.layout else self.window)
        sizes = {"batch": batch, "epoch": self.window, "channel": len(self.channels), "sample": samples}
        return [sizes[axis] for axis in self.layout]

    def arrange(self, windows: np.ndarray) -> np.ndarray:
        """Turn windows [batch, epoch, channel, sample] into the network's input."""
        return np.ascontiguousarray(windows.transpose(self.permutation)).reshape(self.input_shape(len(windows)))

    def expected_input(self, batch: int | None = None) -> str:
        """Describe the input, and the arguments that its shape follows from."""
        sizes = zip(self.layout, self.input_shape(batch or 0), strict=True)
        return (
            f"With the layout {','.join(self.layout)}, {len(self.channels)} channel(s) and a window of {self.window} "
            f"epoch(s) at {self.rate} Hz, the expected input is {show([size or axis for axis, size in sizes])}"
        )


def make_signature(
    *, rate: int, layout: Names, channels: Names, window: int, unit: str, scaling: str, stages: Names, outputs: str
) -> Signature:
    signature = Signature(
        rate=whole_number("rate in hertz", rate, MAX_MODEL_RATE),
        layout=parse_layout(layout),
        channels=names_in(channels),
        window=whole_number("window in epochs", window, MAX_WINDOW),
        unit=_choice("unit", str(unit).replace("µ", "u").replace("μ", "u"), list(MICROVOLTS)),
        scaling=_choice("scaling", scaling, SCALINGS),
        stages=tuple(STAGE_ALIASES.get(name.upper(), name.upper()) for name in names_in(stages)),
        outputs=_choice("outputs", outputs, OUTPUTS),
    )
    if sorted(signature.stages) != sorted(STAGES):
        raise SleepzooError(
            f"The stages must be {', '.join(STAGES)}, each once, in the order of the model's outputs. "
            f"They cannot be {', '.join(signature.stages)}."
        )
    if not 1 <= len(signature.channels) <= MAX_SIGNALS:
        raise SleepzooError(f"A model takes from 1 to {MAX_SIGNALS} channels.")
    for channel in signature.channels:
        split_input(channel)
    if len(signature.channels) > 1 and "channel" not in signature.layout:
        raise SleepzooError(f"With {len(signature.channels)} channels, the layout needs a channel axis.")
    if math.prod(signature.input_shape(1)) > MAX_WINDOW_VALUES:
        raise SleepzooError(f"{signature.expected_input()}, which is beyond the limit of {MAX_WINDOW_VALUES:,} values.")
    return signature


def _choice(name: str, value: str, allowed: Sequence[str]) -> str:
    for each in allowed:
        if each.lower() == str(value).lower():
            return each
    raise SleepzooError(f"The {name} must be one of {', '.join(allowed)}, not {value!r}.")


@dataclass(frozen=True)
class OutputLayout:
    """Which of a network's outputs has the scores, and the order of its batch, epoch and stage axes."""

    index: int
    axes: tuple[str, ...]
    window: int

    @property
    def permutation(self) -> list[int]:
        """The transposition that gives [batch, epoch, stage], after a reshape to `shape`."""
        return [self.axes.index(axis) for axis in ("batch", "epoch", "stage")]

    def shape(self, batch: int = -1) -> list[int]:
        return [{"batch": batch, "epoch": self.window, "stage": len(STAGES)}[axis] for axis in self.axes]

    def scores(self, outputs: Sequence[np.ndarray]) -> np.ndarray:
        return outputs[self.index].astype(np.float32).reshape(self.shape()).transpose(self.permutation)

    def fits(self, found: Shape, batch: int) -> bool:
        """Tell whether an output has this layout. Axes of size 1 do not count, and epochs may join the batch."""
        shape = self.shape(batch)
        forms = [shape, [shape[0] * shape[1], shape[2]]] if self.axes[2] == "stage" else [shape]
        return any([size for size in form if size != 1] == [size for size in found if size != 1] for form in forms)


# From windows [batch, epoch, channel, sample] to all of a network's outputs.
Run = Callable[[np.ndarray], Sequence[np.ndarray]]


def find_output(signature: Signature, run: Run, windows: np.ndarray, source: str) -> OutputLayout:
    """Run a network on some windows, and find the stages' scores among its outputs."""
    batch, window, outputs = len(windows), signature.window, run(windows)
    orders = [("batch", "epoch", "stage"), ("batch", "stage", "epoch")]
    if signature.permutation.index(AXES.index("epoch")) < signature.permutation.index(AXES.index("batch")):
        orders.insert(0, ("epoch", "batch", "stage"))
    candidates = [OutputLayout(index, axes, window) for index in range(len(outputs)) for axes in orders]
    fitting = [each for each in candidates if each.fits(outputs[each.index].shape, batch)]
    if not fitting:
        expected = [batch, len(STAGES)] if window == 1 else [batch, window, len(STAGES)]
        raise SleepzooError(
            f"For an input of {show(signature.input_shape(batch))}, the expected output is {show(expected)}, with a "
            f"score for each of the {len(STAGES)} stages in each epoch, but {source} gives "
            f"{' and '.join(show(each.shape) for each in outputs) or 'no tensor'}. "
            "Check the layout, the rate and the window."
        )
    if len({each.index for each in fitting}) > 1:
        log.info(f"Several outputs of {source} have the shape of the stages' scores. The first is used.")
    fitting = [each for each in fitting if each.index == fitting[0].index]
    if window != len(STAGES) or len(fitting) == 1:
        return fitting[0]
    # The shape cannot tell five epochs from five stages. Copies of one epoch get nearly the same scores.
    repeated = run(windows[:, :1].repeat(window, 1))
    found = min(fitting, key=lambda each: float(each.scores(repeated).std(1).mean()))
    log.info(f"The axes of the output of {source} were found to be {', '.join(found.axes)}.")
    return found


def kind_of_scores(scores: np.ndarray, stated: str | None, source: str) -> str:
    """Tell logits from probabilities, and refuse scores that are not of the stated kind."""
    if not np.isfinite(scores).all():
        raise SleepzooError(f"{source} gives scores that are not numbers. Check the unit and the scaling.")
    are_probabilities = scores.min() >= 0 and np.allclose(scores.sum(-1), 1, atol=10 * ROUNDING)
    found = "probabilities" if are_probabilities else "logits"
    if stated not in (None, found):
        reason = "sum to 1" if are_probabilities else "are negative or do not sum to 1"
        raise SleepzooError(
            f"The outputs of {source} are not {stated}: the scores of an epoch {reason}. Set outputs to {found}."
        )
    return found


def require_independent_windows(
    scores_of: Callable[[np.ndarray], np.ndarray], windows: np.ndarray, source: str
) -> None:
    """Refuse a network whose scores for one window change with the other windows of its batch."""
    first, with_copies = (scores_of(each)[0] for each in (windows, windows[:1].repeat(len(windows), 0)))
    if not np.allclose(first, with_copies, rtol=ROUNDING, atol=ROUNDING):
        raise SleepzooError(
            f"The output of {source} for one window depends on the other windows in its batch, or is random. Check "
            "that the layout names the batch axis correctly, and that the network does not normalise over its batch "
            "or use dropout."
        )
