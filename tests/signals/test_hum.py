"""EEG under mains hum is still EEG."""

import logging

import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooWarning
from sleepzoo.io.recordings import open_recording
from sleepzoo.signals.channels import Lead
from sleepzoo.signals.lead_reader import read_lead
from sleepzoo.signals.quality import describe
from sleepzoo.signals.resampling import resample
from support import eeg
from support.interference import mains

HARMONICS = (0.05, 0.1)


def read(samples, rate, microvolts=1.0):
    recording = open_recording(samples, rate, ["C4-M1"])
    return read_lead(Lead("eeg", recording.signals[0]), 100, 0, recording.epochs, microvolts=microvolts)


def at_rate(rate, epochs=6):
    return resample(eeg(epochs, seed=2)[None], 100, rate, round(30 * epochs * rate))[0]


def error_in_eeg_band(signal, expected):
    """The RMS difference in µV from 0.5 to 30 Hz."""
    difference = signal.waveform - expected.waveform
    hertz = np.fft.rfftfreq(len(difference), 1 / 100)
    return np.fft.irfft(np.fft.rfft(difference) * ((hertz > 0.5) & (hertz < 30))).std()


@pytest.mark.parametrize("hertz", [50, 60])
@pytest.mark.parametrize("rate", [100, 125, 128, 199.81, 250, 512])
def test_drifting_hum_and_its_aliased_harmonics_do_not_reach_the_model(rate, hertz):
    clean = at_rate(rate) + 300
    # At 100 Hz, the second harmonic of 50 Hz is aliased to 0 Hz, where it cannot be told from a drift.
    added = mains(len(clean), rate, hertz, harmonics=() if rate == 2 * hertz else HARMONICS)
    signal, expected = read(clean + added, rate), read(clean, rate)
    assert describe(signal.faults) == [""] * 6
    assert signal.plausible
    assert error_in_eeg_band(signal, expected) < 2
    assert (signal.waveform - expected.waveform).std() < 10


@pytest.mark.parametrize("hertz", [50, 60])
@pytest.mark.parametrize("rate", [100, 128, 250])
@pytest.mark.parametrize("under", ["nothing", "white noise", "rounding"])
def test_hum_with_no_eeg_under_it_is_unscored(rate, hertz, under):
    added = mains(90 * rate, rate, hertz)
    noise = np.random.default_rng(0).normal(0, 5, len(added))
    samples = {"nothing": added, "white noise": added + noise, "rounding": added.round()}[under]
    for microvolts in (1.0, None):
        assert describe(read(samples, rate, microvolts).faults) == ["hum"] * 3


def test_hum_does_not_change_the_unit_that_is_assumed():
    clean = at_rate(200) / 1000
    signal = read(clean + mains(len(clean), 200, 50, size=20), 200, microvolts=None)
    assert "taken as mV" in signal.notes[0]


def test_lost_samples_under_hum_leave_no_spikes():
    clean = at_rate(250)
    damaged = clean + mains(len(clean), 250, 50)
    damaged[100::301] = np.nan
    assert error_in_eeg_band(read(damaged, 250), read(clean, 250)) < 1


def test_a_signal_with_weak_hum_is_not_touched():
    samples = eeg(6) + mains(18_000, 100, 60, size=5)
    np.testing.assert_array_equal(read(samples, 100).waveform, samples)


def test_hum_that_is_aliased_into_the_eeg_is_removed_with_a_warning(model):
    clean = at_rate(64, epochs=24)
    damaged = clean + mains(len(clean), 64, 50)
    assert error_in_eeg_band(read(damaged, 64), read(clean, 64)) < 8
    with pytest.warns(SleepzooWarning, match="at 64 Hz is aliased"):
        assert "?" not in sleepzoo.stage(damaged, model, rate=64, unit="uV").stages


def test_stage_and_stream_keep_their_stages_and_stage_says_what_it_removed(model, caplog):
    clean = at_rate(128, epochs=30)
    signals = clean, clean + mains(len(clean), 128, 50, harmonics=HARMONICS)
    with caplog.at_level(logging.INFO, "sleepzoo"):
        whole = [sleepzoo.stage(each, model, rate=128, unit="uV").probabilities for each in signals]
    streamed = [[e.probabilities for e in sleepzoo.Stream(model, rate=128, unit="uV").push(each)] for each in signals]
    assert np.abs(np.subtract(*whole)).mean() < 0.005
    assert np.abs(np.subtract(*streamed)).mean() < 0.005
    assert caplog.text.count("hum was removed from 30 epoch(s)") == 1


def test_real_headband_clips_with_millivolts_of_hum_are_kept(shared):
    recordings = map(open_recording, sorted((shared / "data" / "train" / "headband-clips").glob("DL086*.edf")))
    signals = [read_lead(Lead("eeg", lead), 100, 0, each.epochs) for each in recordings for lead in each.signals]
    assert sum("hum was removed" in "".join(signal.notes) for signal in signals) >= 5
    assert all(signal.usable.all() for signal in signals)
