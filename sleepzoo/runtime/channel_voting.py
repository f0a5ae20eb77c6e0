"""Staging with a model whose channels are optional: each pairing of the signals apart, and then a vote."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import STAGES
from sleepzoo.runtime.model import Model, is_bundle, pipeline_of, run
from sleepzoo.runtime.pipeline import Pipeline
from sleepzoo.signals.channels import split_input
from sleepzoo.signals.loading import LoadedSignal, Loader, usable_in_all

# For each of the model's channels, the signals that may fill it.
Choices = Sequence[Sequence[LoadedSignal]]
# For each of the model's channels, a signal or none.
Pairing = Sequence[LoadedSignal | None]


def choose_signals(
    loader: Loader, model: Model, wanted: Mapping[str, Sequence[str]], needs_first: bool = False
) -> Choices:
    """Just the signals that the user named. If none were, the best one of the first kind that has a live one.

    With `needs_first`, the first kind gets its best signal even if only others were named.
    """
    specs, recording = model.config.inputs.channels, loader.recording
    if recording.positional:
        by_position = loader.channel_sets(specs[: len(recording.signals)], False, wanted, model.rate)
        return [[signals[at] for signals in by_position if at < len(signals)] for at in range(len(specs))]

    def signals_for(spec: str) -> list[LoadedSignal]:
        return [signal for (signal,) in loader.channel_sets([spec], False, wanted, model.rate)]

    named = [spec for spec in specs if wanted.get(split_input(spec)[0])]
    if named:
        return [signals_for(spec) if spec in named or (needs_first and spec == specs[0]) else [] for spec in specs]
    found, errors = [], []
    for spec in specs:
        try:
            signals = signals_for(spec)
        except SleepzooError as error:
            errors.append(error)
            continue
        found.append([signals if each == spec else [] for each in specs])
        if signals[0].usable.any():
            return found[-1]
    if not found:
        raise errors[0]
    return found[0]


def fullest_pairings(choices: Choices) -> list[list[LoadedSignal]]:
    """The pairings that have a signal wherever there is one, as rows that the model's graphs take."""
    candidates: list[Pairing] = [signals if signals else (None,) for signals in choices]
    return [_filled(pairing) for pairing in product(*candidates)]


def vote(model: Model, choices: Choices, stride: int | None) -> np.ndarray:
    """[epochs, 5]. For each epoch, the pairing with the highest top probability wins."""
    pairings = [pairing for pairing in product(*([None, *signals] for signals in choices)) if any(pairing)]
    if is_bundle(model) and len(pairings) > 1:
        # Encoding takes most of the time, so each signal is encoded once, however many pairings it is in.
        pipeline = pipeline_of(model, "A vote")
        encodings = {
            (place, signal): _encode_alone(pipeline, place, signal)
            for place, signals in enumerate(choices)
            for signal in signals
            if signal.usable.any()
        }
        votes = np.stack([_combine(pipeline, pairing, encodings, stride) for pairing in pairings])
    else:
        rows = [_filled(pairing) for pairing in pairings]
        votes = np.stack([run(model, [one.waveform for one in each], usable_in_all(each), stride) for each in rows])
    winners = np.nan_to_num(votes.max(2), nan=-1).argmax(0)
    return votes[winners, np.arange(votes.shape[1])]


def _filled(pairing: Pairing) -> list[LoadedSignal]:
    """An absent channel is zeros. It goes by a present signal's name and faults, so that it adds none of its own."""
    present = next(signal for signal in pairing if signal)
    absent = replace(present, waveform=np.broadcast_to(np.float32(0), present.waveform.shape))
    return [signal or absent for signal in pairing]


def _encode_alone(pipeline: Pipeline, place: int, signal: LoadedSignal) -> np.ndarray:
    """[usable epochs, ...]: the encodings of one signal as the model's channel number `place`."""
    pairing = [signal if at == place else None for at in range(len(pipeline.config.inputs.channels))]
    blocks = pipeline.encodings([each.waveform for each in _filled(pairing)], signal.usable)
    return np.concatenate([block[:, place] for block in blocks])


def _combine(
    pipeline: Pipeline, pairing: Pairing, encodings: Mapping[tuple[int, LoadedSignal], np.ndarray], stride: int | None
) -> np.ndarray:
    usable = usable_in_all([signal for signal in pairing if signal])
    probabilities = np.full((len(usable), len(STAGES)), np.nan, np.float32)
    if usable.any():
        parts = {at: encodings[at, signal][usable[signal.usable]] for at, signal in enumerate(pairing) if signal}
        absent = np.zeros_like(next(iter(parts.values())))
        encoded = np.stack([parts.get(at, absent) for at in range(len(pairing))], 1)
        probabilities[usable] = pipeline.combine(iter([encoded]), len(encoded), stride or pipeline.config.stride)
    return probabilities
