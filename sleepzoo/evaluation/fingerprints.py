"""Recognising a recording by its samples, whatever its name, header, format or unit.

At each whole second, the next two seconds of an EEG channel are hashed by the rank order of their slopes. The
fingerprint is the few smallest hashes of each channel. They lie at random times, so a cropped copy usually still has
some of them. A copy that was filtered, resampled or re-referenced may have none.
"""

import hashlib

import numpy as np

from sleepzoo.domain.recording import Recording, Signal
from sleepzoo.signals.channels import eeg_labels

MOST_CHANNELS = 8
HASHES_PER_CHANNEL = 16
# One hash could match by chance in a large cohort.
MATCHES_NEEDED = 2
# Means over a tenth of a second hold no mains hum, which would look the same in any recording.
MEANS_PER_SECOND = 10
SLOPES = 20
BLOCK_SECONDS = 3600


def fingerprint(recording: Recording) -> str:
    """Make a short text that identifies the recording. The signal cannot be recovered from it."""
    smallest = (sorted(_hashes_of(signal))[:HASHES_PER_CHANNEL] for signal in _channels(recording))
    return " ".join(each for hashes in smallest for each in hashes)


def all_hashes(recording: Recording) -> set[str]:
    return {each for signal in _channels(recording) for each in _hashes_of(signal)}


def _channels(recording: Recording) -> list[Signal]:
    readable = {signal.label: signal for signal in recording.signals if not signal.fault}
    eeg = [readable[label] for label in eeg_labels(recording) if label in readable]
    return (eeg or list(readable.values()))[:MOST_CHANNELS]


def _hashes_of(signal: Signal) -> set[str]:
    hashes = set[str]()
    # Blocks overlap, so that every second is followed by enough signal in one of them.
    for second in range(0, int(signal.length / signal.rate), BLOCK_SECONDS - 3):
        first = round(second * signal.rate)
        samples = signal.read(first, min(first + round(BLOCK_SECONDS * signal.rate), signal.length))
        hashes.update(hashlib.blake2s(order, digest_size=6).hexdigest() for order in _rank_orders(samples, signal.rate))
    return hashes


def _rank_orders(samples: np.ndarray, rate: float) -> list[bytes]:
    edges = np.round(np.arange(int(len(samples) / rate * MEANS_PER_SECOND) + 1) * rate / MEANS_PER_SECOND).astype(int)
    if len(edges) <= SLOPES + 1 or rate < MEANS_PER_SECOND:
        return []
    finite = np.nan_to_num(samples[: edges[-1]].astype(float), posinf=0, neginf=0)
    means = np.add.reduceat(finite, edges[:-1]) / np.diff(edges)
    slopes = np.lib.stride_tricks.sliding_window_view(np.diff(means), SLOPES)[::MEANS_PER_SECOND]
    # A flat, clipped or missing stretch can be the same in two recordings.
    is_varied = np.count_nonzero(np.diff(np.sort(slopes)), axis=1) >= SLOPES - 3
    return [order.tobytes() for order in np.argsort(slopes[is_varied], kind="stable").astype(np.uint8)]
