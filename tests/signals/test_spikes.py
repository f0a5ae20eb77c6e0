"""Spikes of a few samples are repaired, and wider ones are warned of."""

import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooWarning
from sleepzoo.signals.resampling import resample
from sleepzoo.signals.spikes import repair_spikes
from support import eeg


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("size", [1200, -400])
def test_spikes_are_repaired_wherever_they_lie_and_nothing_else_changes(width, size):
    clean = eeg(4) + 500
    starts = [0, 700, 2999, 6000, len(clean) - width]
    places = np.add.outer(starts, np.arange(width)).ravel()
    signal = clean.copy()
    signal[places] += size
    assert sorted(set(repair_spikes(signal, 4))) == starts
    assert np.flatnonzero(signal != clean).tolist() == places.tolist()
    np.testing.assert_allclose(signal, clean, atol=40)


@pytest.mark.parametrize("event", ["a step", "a burst of muscle", "a sharp wave"])
def test_other_sudden_events_are_left_alone(event):
    signal, time = eeg(2), np.arange(-3000, 3000) / 100
    signal += {
        "a step": 1000 * (time > 1),
        "a burst of muscle": np.random.default_rng(0).normal(0, 300, 6000) * (np.abs(time - 1) < 0.3),
        "a sharp wave": 400 * np.exp(-np.square((time - 1) / 0.03)),
    }[event]
    assert len(repair_spikes(signal, 2)) == 0


def test_stage_and_stream_keep_their_stages_and_name_the_spikes(model):
    signals = eeg(30, 128), eeg(30, 128)
    signals[1][: 20 * 3840 : 7 * 128] += 1200
    clean, spiky = (sleepzoo.stage(each, model, rate=128, unit="uV") for each in signals)
    assert np.abs(spiky.probabilities - clean.probabilities).mean() < 0.005
    streamed = sleepzoo.Stream(model, rate=128, unit="uV").push(signals[1])
    assert spiky.quality == [each.quality for each in streamed] == ["spike"] * 20 + [""] * 10


def test_spikes_that_a_filter_has_widened_are_warned_of(model):
    signal = eeg(40)
    signal[::700] += 1200
    with pytest.warns(SleepzooWarning) as caught:
        sleepzoo.stage(resample(signal[None], 100, 256)[0], model, rate=256, unit="uV")
    assert "sharp spikes that could not be repaired" in str(caught[0].message)
