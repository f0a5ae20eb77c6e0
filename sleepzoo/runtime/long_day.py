"""Finding the nights in a recording that also holds the day. docs/staging.md describes the rule."""

import numpy as np

from sleepzoo.domain.errors import SleepzooError, collecting_warnings
from sleepzoo.domain.stages import EPOCH_SECONDS, W
from sleepzoo.runtime.model import load_one
from sleepzoo.signals.loading import Loader

HOUR = 3600 // EPOCH_SECONDS
# A recording is staged as one night unless it is longer than the first, and has the second outside its nights.
LONGEST_NIGHT, SHORTEST_DAY = 10 * HOUR, 3 * HOUR
# The first look stages pieces of this length separately, so that a loud day cannot hide the night from it.
PIECE = HOUR // 2
# A sleep period gains 1 for each epoch of sleep, and loses this much for each other epoch.
WAKE_COST = 0.5
# It ends when it has lost as much as in this many epochs of wake.
LONGEST_AWAKENING = 3 * HOUR
# It is a night if it has gained this much, and this share of what the best period gained.
LEAST_SLEEP, LEAST_SHARE = HOUR, 1 / 3
# Wake on each side is part of the night for up to this long, while it is about as loud: its amplitude is within
# this factor of the range that holds 90% of the sleep period's epochs.
LONGEST_MARGIN, AMPLITUDE_FACTOR = HOUR, 1.5


def find_nights(loader: Loader) -> list[range]:
    """Give the epochs of each night. An ordinary night, or a recording with no EEG or no sleep, gives none."""
    if loader.epochs <= LONGEST_NIGHT:
        return []
    # Whichever model is to stage, the default finds the night: it is quick, and knows wake in short recordings.
    model = load_one(None, "Finding the night", threads=1)
    try:
        with collecting_warnings():
            leads = model.channels.choose(loader.recording, loader.options.channels, loader.usable_share(model.rate))
    except SleepzooError:
        return []
    (signal,) = loader.load_set(leads[0], model.rate)
    epochs = signal.waveform.reshape(loader.epochs, -1)
    pieces = [slice(first, first + PIECE) for first in range(0, loader.epochs, PIECE)]
    votes = [model.run([epochs[piece].ravel()], signal.usable[piece], model.config.window) for piece in pieces]
    stages = np.nan_to_num(np.concatenate(votes)).argmax(1)
    amplitudes = np.concatenate([_amplitudes(epochs[piece]) for piece in pieces])
    nights = [_with_margins(period, amplitudes, signal.usable) for period in sleep_periods(stages != W)]
    day = signal.usable.sum() - sum(signal.usable[night].sum() for night in nights)
    return nights if day >= SHORTEST_DAY else []


def sleep_periods(asleep: np.ndarray) -> list[range]:
    """Find the long stretches that are mostly sleep. Naps and scattered mistakes are left out."""
    gains: dict[range, float] = {}
    start, stop, total, best = 0, 0, 0.0, 0.0
    # The wake that is added at the end closes the last period.
    for epoch, is_asleep in enumerate([*asleep.tolist(), *[False] * LONGEST_AWAKENING]):
        total += 1 if is_asleep else -WAKE_COST
        if total > best:
            stop, best = epoch + 1, total
        elif total <= max(best - LONGEST_AWAKENING * WAKE_COST, 0):
            if best >= LEAST_SLEEP:
                gains[range(start, stop)] = best
            start, total, best = epoch + 1, 0.0, 0.0
    return [period for period, gain in gains.items() if gain >= LEAST_SHARE * max(gains.values())]


def _with_margins(period: range, amplitudes: np.ndarray, usable: np.ndarray) -> range:
    """Add the quiet wake before and after sleep, which the nights that models learn from have too."""
    low, high = np.percentile(amplitudes[period][usable[period]], (5, 95), axis=0)
    is_alike = (low / AMPLITUDE_FACTOR <= amplitudes) & (amplitudes <= high * AMPLITUDE_FACTOR)
    scores = np.where(is_alike.all(1), 1, -1)
    before, after = (
        int(np.cumsum([0, *side[:LONGEST_MARGIN]]).argmax())
        for side in (scores[: period.start][::-1], scores[period.stop :])
    )
    return range(period.start - before, period.stop + after)


def _amplitudes(epochs: np.ndarray) -> np.ndarray:
    """Measure [epochs, 2]: the size of the waveform, which slow waves set, and of its slope, which muscle sets."""
    return np.stack([epochs.std(1), np.diff(epochs).std(1)], 1)
