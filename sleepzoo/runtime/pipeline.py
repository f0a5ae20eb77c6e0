"""From a waveform to probabilities through a model's three graphs, a block at a time.

front:   a padded waveform -> each epoch's features, and what it adds to the night's statistics
encoder: features and the night's statistics -> each epoch's encoding
context: windows of encodings -> logits
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.runtime.sessions import Arrays, Session, default_threads
from sleepzoo.zoo.bundle import GRAPHS, Bundle
from sleepzoo.zoo.config import Config

Graph = Callable[[Arrays], dict[str, np.ndarray]]

BLOCK_EPOCHS = 64
# Up to this size the features are kept from the first pass. Past it they are computed again.
KEPT_BYTES = 64 * 2**20
# The values that the context graph is given at once.
BATCH_VALUES = 2**17
EXPLAIN = "explain_"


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
        waveform: Sequence[np.ndarray] | np.ndarray,
        usable: np.ndarray | None = None,
        stride: int | None = None,
        explanation: dict[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """[epochs, 5]. Unusable epochs are NaN and the gap is closed, so they touch nothing else.

        A dict given as `explanation` is filled with the model's explanations, epoch by epoch.
        """
        epochs = len(waveform[0]) // (EPOCH_SECONDS * self.config.inputs.rate)
        usable = np.ones(epochs, bool) if usable is None else usable
        probabilities = np.full((epochs, len(STAGES)), np.nan, np.float32)
        if usable.any():
            notes = _Notes(np.flatnonzero(usable), epochs, explanation)
            encodings = self._encodings(waveform, usable, notes)
            stride = stride or self.config.stride_for(len(waveform))
            probabilities[usable] = self._pool(encodings, int(usable.sum()), stride, notes)
        return probabilities

    def features(self, waveform: Sequence[np.ndarray] | np.ndarray, usable: np.ndarray) -> Iterator[Arrays]:
        size, margin = EPOCH_SECONDS * self.config.inputs.rate, self.config.margin
        step = max(BLOCK_EPOCHS // len(waveform), 1)
        firsts = [first for first in range(0, len(usable), step) if usable[first : first + step].any()]
        ends = ((first * size - margin, min(first + step, len(usable)) * size + margin) for first in firsts)
        feeds = ({"waveform": padded(waveform, start, stop, len(usable) * size)} for start, stop in ends)
        for first, outputs in zip(firsts, self._map(self.front, feeds), strict=True):
            wanted = usable[first : first + step]
            yield outputs if wanted.all() else {name: value[wanted] for name, value in outputs.items()}

    def _map(self, graph: Graph, feeds: Iterable[Arrays]) -> Iterator[dict[str, np.ndarray]]:
        """In order, and only a little ahead of the reader."""
        if self.threads == 1:
            yield from map(graph, feeds)
            return
        from concurrent.futures import Future, ThreadPoolExecutor

        running: deque[Future[dict[str, np.ndarray]]] = deque()
        with ThreadPoolExecutor(self.threads) as pool:
            for feed in feeds:
                running.append(pool.submit(graph, feed))
                if len(running) > self.threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()

    def _encodings(
        self, waveform: Sequence[np.ndarray] | np.ndarray, usable: np.ndarray, notes: "_Notes"
    ) -> Iterator[np.ndarray]:
        kept, size, total = list[Arrays](), 0, np.float64(0)
        for block in self.features(waveform, usable):
            total = total + block["measures"].sum(0, dtype=np.float64, keepdims=True)
            size += sum(value.nbytes for value in block.values())
            kept = [*kept, block] if size <= KEPT_BYTES else []
        night, done = np.asarray(total / usable.sum(), np.float32), 0
        feeds = ({**block, "night": night} for block in kept or self.features(waveform, usable))
        for outputs in self._map(self.encoder, feeds):
            count = len(outputs["encoded"])
            notes.record(outputs, np.arange(done, done + count), slice(None))
            done += count
            yield outputs["encoded"]

    def _pool(self, encodings: Iterator[np.ndarray], epochs: int, stride: int, notes: "_Notes") -> np.ndarray:
        index = window_index(epochs, self.config.window, stride)
        total = np.zeros((epochs, len(STAGES)))
        opening = next(encodings)
        size = max(BATCH_VALUES // (opening[0].size * self.config.window), 1)
        batches = [index[row : row + size] for row in range(0, len(index), size)]
        for rows, outputs in zip(batches, self._map(self.context, _windows(opening, encodings, batches)), strict=True):
            scores = log_softmax(outputs["logits"])
            np.add.at(total, rows, scores if self.config.pooling == "log" else np.exp(scores))
            notes.record_windows(outputs, rows)
        mean = total / np.bincount(index.ravel())[:, None]
        return np.exp(log_softmax(mean)) if self.config.pooling == "log" else mean


def _windows(held: np.ndarray, encodings: Iterator[np.ndarray], batches: list[np.ndarray]) -> Iterator[Arrays]:
    """Each batch of windows, holding on to no encoding that is already behind."""
    first = 0
    for rows in batches:
        held, first = held[rows.min() - first :], rows.min()
        while first + len(held) <= rows.max():
            held = np.concatenate([held, next(encodings)])
        yield {"windows": held[rows - first]}


class _Notes:
    """Gathers the graphs' explanations by epoch, taking each from the window most nearly centred on it."""

    def __init__(self, places: np.ndarray, epochs: int, arrays: dict[str, np.ndarray] | None) -> None:
        self._places, self._epochs, self._arrays = places, epochs, arrays
        self._off_centre = np.full(len(places), np.inf)

    def record(self, outputs: Arrays, epochs: np.ndarray, selection: slice | tuple[int, np.ndarray]) -> None:
        if self._arrays is None:
            return
        for name, value in outputs.items():
            if name.startswith(EXPLAIN):
                kind, chosen = name.removeprefix(EXPLAIN), value[selection]
                if kind not in self._arrays:
                    self._arrays[kind] = np.full((self._epochs, *chosen.shape[1:]), np.nan, np.float32)
                self._arrays[kind][self._places[epochs]] = chosen

    def record_windows(self, outputs: dict[str, np.ndarray], rows: np.ndarray) -> None:
        if self._arrays is None:
            return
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
    front, encoder, context = (Session(bundle.read(name), str(bundle.folder / name), 1) for name in GRAPHS)
    return Pipeline(bundle.config, front, encoder, context, threads or default_threads())


def window_index(epochs: int, window: int, stride: int) -> np.ndarray:
    """[windows, window] epoch numbers. A recording shorter than the window is mirrored to fill it."""
    last = max(epochs - window, 0)
    starts = np.minimum(np.arange(0, last + stride, stride), last)
    index = (starts[:, None] + np.arange(window)) % (2 * epochs)
    return np.minimum(index, 2 * epochs - 1 - index)


def padded(waveform: Sequence[np.ndarray] | np.ndarray, start: int, stop: int, end: int) -> np.ndarray:
    """A stretch of each channel, holding its end values where the stretch lies outside 0 to `end`."""
    inside = np.stack([row[max(start, 0) : min(stop, end)] for row in waveform])
    if start < 0 or stop > end:
        return np.pad(inside, ((0, 0), (max(-start, 0), max(stop - end, 0))), "edge")
    return inside


def log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits - logits.max(-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(-1, keepdims=True))
