"""Comparing an exported file with what Python gives, before it is written."""

from collections.abc import Callable

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.simulation import probe
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.exporting.resampler import resampler_alone
from sleepzoo.exporting.running import run_file
from sleepzoo.runtime.model import TOLERANCE, Model
from sleepzoo.runtime.sessions import Session
from sleepzoo.runtime.stream import Stream
from sleepzoo.signals.resampling import resample


def check_whole_night(model: Model, content: bytes, rate: int) -> float:
    """Find the largest difference from `stage`, at three lengths."""
    session, inputs, window = Session(content, model.name), model.config.inputs, model.config.window
    resampler = Session(resampler_alone(rate, model.rate), model.name) if rate != model.rate else None
    overall, by_part = [], []
    for epochs in (1, window // 3 + 1, 2 * window + 3):
        channels = 1 + epochs % 2 if inputs.any_channels else len(inputs.channels)
        # A tail of part of an epoch is to be ignored.
        signal = probe(channels, epochs + 1, rate)[:, : (epochs * EPOCH_SECONDS + 7) * rate]
        whole, exported = signal[:, : epochs * EPOCH_SECONDS * rate], run_file(session, signal)
        overall.append(_difference(exported, model.predict(resample(whole, rate, model.rate))))
        if resampler:
            inside = resampler({"signal": whole})["resampled"]
            by_part += [_resampler_error(inside, whole, rate, model.rate), _difference(exported, model.predict(inside))]
    return _judge(model, "`stage`", rate, max(overall), max(by_part or overall))


def check_step_graph(
    model: Model, content: bytes, rate: int, lookahead: int, channels: int, at_own_rate: Callable[[], bytes]
) -> float:
    """Find the largest difference from `Stream`, until the window has filled and moved on.

    `at_own_rate` makes the same graph with no resampler, for telling a fault from the resampler's rounding.
    """

    def difference(graph: bytes, rate: int) -> float:
        signal, size = probe(channels, model.config.window + 5, rate), EPOCH_SECONDS * rate
        signal[:, 2 * size : 3 * size] = 0
        signal[:, -3 * size : -2 * size] = np.nan
        signal[:, size : 2 * size] = np.random.default_rng(0).normal(0, 100, size)
        stream = Stream(model, rate=rate, unit="uV", lookahead=lookahead)
        expected = np.array([each.probabilities for each in (*stream.push(signal), *stream.close())])
        return _difference(run_file(Session(graph, model.name, 1), signal), expected)

    overall = by_part = difference(content, rate)
    if TOLERANCE < overall < np.inf and rate != model.rate:
        signal = probe(1, 2, rate)
        inside = Session(resampler_alone(rate, model.rate), model.name)({"signal": signal})["resampled"]
        by_part = max(_resampler_error(inside, signal, rate, model.rate), difference(at_own_rate(), model.rate))
    return _judge(model, "`Stream`", rate, overall, by_part)


def _difference(exported: np.ndarray, expected: np.ndarray) -> float:
    """Give the largest difference. It is infinite unless both have the same rows of NaN, and some that are not."""
    missing = np.isnan(expected)
    if missing.all() or not np.array_equal(np.isnan(exported), missing):
        return np.inf
    return float(np.abs(exported - expected)[~missing].max())


def _resampler_error(inside: np.ndarray, signal: np.ndarray, source: int, target: int) -> float:
    expected = resample(signal, source, target)
    return _difference(inside, expected) / float(np.abs(expected).max())


def _judge(model: Model, reference: str, rate: int, overall: float, by_part: float) -> float:
    """Refuse a file that differs. No two resamplers round alike, so one with a resampler is compared in parts."""
    if by_part > TOLERANCE:
        raise SleepzooError(
            f"The exported {model.name} differs from {reference} by {by_part:.2g}, so it was not written."
        )
    if overall > TOLERANCE:
        warn(
            f"{model.name} magnifies the resampler's rounding in nearly empty frequency bands, so from {rate} Hz its "
            f"probabilities differ from those of {reference} by up to {overall:.1g}."
        )
    return overall
