"""From a waveform to probabilities through a model's three graphs, a block at a time.

front:   a padded waveform -> each epoch's features, and its measures
encoder: features, and the mean of the measures over the recording -> each epoch's encoding
context: windows of encodings -> logits
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.runtime.sessions import Arrays, Session, default_threads
from sleepzoo.runtime.telemetry import import_onnxruntime
from sleepzoo.zoo.bundle import GRAPHS, Bundle
from sleepzoo.zoo.config import Config

Item = TypeVar("Item")
Result = TypeVar("Result")
Graph = Callable[[Arrays], dict[str, np.ndarray]]
# One row of samples for each channel.
Rows = Sequence[np.ndarray] | np.ndarray

# Larger blocks take more memory, and are hardly faster.
BLOCK_EPOCHS = 24
# The features are needed twice: to measure the recording, and to encode it. Past this size they are not kept
# in between, but computed again.
KEPT_BYTES = 64 * 2**20
# The values that the context graph is given at once.
BATCH_VALUES = 2**16
# In stored graphs: the encoder's input for the mean of the measures, and the start of an explanation's name.
MEAN_INPUT, EXPLAIN = "night", "explain_"


class MeasureMean:
    """The mean of the epochs' measures so far, by which a model normalises a recording."""

    def __init__(self) -> None:
        self.total, self.epochs = np.zeros(1), 0

    def add(self, measures: np.ndarray) -> None:
        """Count [epochs, channels, measures]."""
        self.total = self.total + measures.sum(0, dtype=np.float64, keepdims=True)
        self.epochs += len(measures)

    @property
    def value(self) -> np.ndarray:
        """[1, channels, measures], as the encoder takes it."""
        return np.asarray(self.total / self.epochs, np.float32)


def mean_measures(blocks: Iterable[Arrays]) -> np.ndarray:
    """Average the measures of the blocks that `Pipeline.features` gives, as [1, channels, measures]."""
    mean = MeasureMean()
    for block in blocks:
        mean.add(block["measures"])
    return mean.value


@dataclass(frozen=True)
class Pipeline:
    config: Config
    front: Graph
    encoder: Graph
    context: Graph
    # Whole blocks go to separate threads, which scales far better than threads inside a recurrent operator.
    threads: int = 1

    def predict(
        self,
        waveform: Rows,
        usable: np.ndarray | None = None,
        stride: int | None = None,
        explanation: dict[str, np.ndarray] | None = None,
        measured: np.ndarray | None = None,
    ) -> np.ndarray:
        """Give [epochs, 5]. Unusable epochs are NaN, and are left out of the other epochs' context.

        A dict given as `explanation` is filled with the model's explanations, epoch by epoch.
        """
        epochs = len(waveform[0]) // (EPOCH_SECONDS * self.config.inputs.rate)
        usable = np.ones(epochs, bool) if usable is None else usable
        probabilities = np.full((epochs, len(STAGES)), np.nan, np.float32)
        if usable.any():
            explanations = None if explanation is None else _Explanations(usable, explanation)
            encodings = self.encodings(waveform, usable, measured, explanations)
            stride = stride or self.config.stride_for(len(waveform))
            probabilities[usable] = self.combine(encodings, int(usable.sum()), stride, explanations)
        return probabilities

    def features(self, waveform: Rows, usable: np.ndarray) -> Iterator[Arrays]:
        """Run the front on the usable epochs, in blocks."""
        size, margin = EPOCH_SECONDS * self.config.inputs.rate, self.config.margin
        step = max(BLOCK_EPOCHS // len(waveform), 1)
        firsts = [first for first in range(0, len(usable), step) if usable[first : first + step].any()]
        ends = ((first * size - margin, min(first + step, len(usable)) * size + margin) for first in firsts)
        feeds = ({"waveform": padded(waveform, start, stop, len(usable) * size)} for start, stop in ends)
        for first, outputs in zip(firsts, _in_threads(self.front, feeds, self.threads), strict=True):
            yield _selected(outputs, usable[first : first + step])

    def encodings(
        self,
        waveform: Rows,
        usable: np.ndarray,
        measured: np.ndarray | None = None,
        explanations: "_Explanations | None" = None,
    ) -> Iterator[np.ndarray]:
        """Encode the usable epochs, in blocks. They are normalised by the `measured` ones, if there are any."""
        measured = measured if measured is not None and measured.any() else usable
        places = np.flatnonzero(measured | usable)
        mean, kept, size = MeasureMean(), list[Arrays](), 0
        for block in self.features(waveform, measured | usable):
            epochs, places = np.split(places, [len(block["measures"])])
            mean.add(block["measures"][measured[epochs]])
            if usable[epochs].any():
                block = _selected(block, usable[epochs])
                size += sum(value.nbytes for value in block.values())
                kept = [*kept, block] if size <= KEPT_BYTES else []
        feeds = ({**block, MEAN_INPUT: mean.value} for block in kept or self.features(waveform, usable))
        done = 0
        for outputs in _in_threads(self.encoder, feeds, self.threads):
            count = len(outputs["encoded"])
            if explanations:
                explanations.record(outputs, np.arange(done, done + count), slice(None))
            done += count
            yield outputs["encoded"]

    def combine(
        self, encodings: Iterator[np.ndarray], epochs: int, stride: int, explanations: "_Explanations | None" = None
    ) -> np.ndarray:
        """Turn blocks of encodings into [epochs, 5], by averaging the windows that hold each epoch."""
        window = epochs if self.config.whole_recording else self.config.window
        index = window_index(epochs, window, stride)
        opening = next(encodings)
        size = max(BATCH_VALUES // (opening[0].size * window), 1)
        batches = [index[row : row + size] for row in range(0, len(index), size)]
        total = np.zeros((epochs, len(STAGES)))
        results = _in_threads(self.context, _windows(opening, encodings, batches), self.threads)
        for rows, outputs in zip(batches, results, strict=True):
            scores = log_softmax(outputs["logits"])
            np.add.at(total, rows, scores if self.config.pooling == "log" else np.exp(scores))
            if explanations:
                explanations.record_windows(outputs, rows)
        mean = total / np.bincount(index.ravel())[:, None]
        return np.exp(log_softmax(mean)) if self.config.pooling == "log" else mean


def _selected(block: Arrays, wanted: np.ndarray) -> Arrays:
    return block if wanted.all() else {name: value[wanted] for name, value in block.items()}


def _windows(held: np.ndarray, encodings: Iterator[np.ndarray], batches: list[np.ndarray]) -> Iterator[Arrays]:
    """Yield each batch of windows, and drop the encodings that no later batch needs."""
    first = 0
    for rows in batches:
        blocks, first = [held[rows.min() - first :]], rows.min()
        missing = rows.max() + 1 - first - len(blocks[0])
        while missing > 0:
            blocks.append(next(encodings))
            missing -= len(blocks[-1])
        held = np.concatenate(blocks) if len(blocks) > 1 else blocks[0]
        del blocks
        yield {"windows": held[rows - first]}


class _Explanations:
    """Gathers the graphs' explanations by epoch, taking each from the window most nearly centred on it."""

    def __init__(self, usable: np.ndarray, arrays: dict[str, np.ndarray]) -> None:
        self._places, self._epochs, self._arrays = np.flatnonzero(usable), len(usable), arrays
        self._off_centre = np.full(len(self._places), np.inf)

    def record(self, outputs: Arrays, epochs: np.ndarray, selection: slice | tuple[int, np.ndarray]) -> None:
        for name, value in outputs.items():
            if name.startswith(EXPLAIN):
                kind, chosen = name.removeprefix(EXPLAIN), value[selection]
                if kind not in self._arrays:
                    self._arrays[kind] = np.full((self._epochs, *chosen.shape[1:]), np.nan, np.float32)
                self._arrays[kind][self._places[epochs]] = chosen

    def record_windows(self, outputs: dict[str, np.ndarray], rows: np.ndarray) -> None:
        window = rows.shape[1]
        if (attention := outputs.get(f"{EXPLAIN}epochs")) is not None:
            # From places in the window to distances from the epoch, which is the middle column.
            by_distance = np.zeros((*rows.shape, 2 * window - 1), np.float32)
            batch, place, _ = np.indices(attention.shape)
            np.add.at(by_distance, (batch, place, rows[:, None, :] - rows[:, :, None] + window - 1), attention)
            outputs = outputs | {f"{EXPLAIN}epochs": by_distance}
        off_centre = np.abs(np.arange(window) - (window - 1) / 2)
        for number, epochs in enumerate(rows):
            better = np.flatnonzero(off_centre < self._off_centre[epochs])
            self._off_centre[epochs[better]] = off_centre[better]
            self.record(outputs, epochs[better], (number, better))


def open_pipeline(bundle: Bundle, threads: int | None = None) -> Pipeline:
    def open_graph(name: str) -> Session:
        return Session(bundle.read(name), str(bundle.folder / name), 1)

    # Its reports must be off before any thread makes a session.
    import_onnxruntime()
    threads = threads or default_threads()
    front, encoder, context = _in_threads(open_graph, GRAPHS, threads)
    return Pipeline(bundle.config, front, encoder, context, threads)


def _in_threads(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Call the function on each item, in order, and only a few items ahead of the caller."""
    if threads == 1:
        yield from map(function, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    running: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def window_index(epochs: int, window: int, stride: int) -> np.ndarray:
    """Give the epoch numbers of [windows, window]. A recording shorter than the window is mirrored to fill it."""
    last = max(epochs - window, 0)
    starts = np.minimum(np.arange(0, last + stride, stride), last)
    index = (starts[:, None] + np.arange(window)) % (2 * epochs)
    return np.minimum(index, 2 * epochs - 1 - index)


def padded(waveform: Rows, start: int, stop: int, end: int) -> np.ndarray:
    """Cut a stretch from each channel. Outside 0 to `end`, the first or the last value is repeated."""
    inside = np.stack([row[max(start, 0) : min(stop, end)] for row in waveform])
    if start < 0 or stop > end:
        return np.pad(inside, ((0, 0), (max(-start, 0), max(stop - end, 0))), "edge")
    return inside


def log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits - logits.max(-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(-1, keepdims=True))
