"""The quality checks: which epochs get no stage, and which signals get a warning."""

import re
import warnings

import mne
import numpy as np
import pytest
from scipy import signal as dsp

import sleepzoo
from sleepzoo import Hypnogram, SleepzooWarning
from sleepzoo.domain.simulation import simulate_eeg
from sleepzoo.io.recordings import open_recording
from sleepzoo.runtime.advice import advise_on_result, doubts_about, lights_hint
from sleepzoo.signals.channels import Lead
from sleepzoo.signals.lead_reader import read_lead
from sleepzoo.signals.quality import HUM, NOISE
from sleepzoo.signals.resampling import resample
from support import channel, cli, eeg, write_edf


def staged(samples, model, rate=100, **options):
    """The hypnogram, and its warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        hypnogram = sleepzoo.stage(samples, model, rate=rate, unit="uV", **options)
    return hypnogram, " ".join(str(each.message) for each in caught)


def white(count, size=1.0):
    return size * np.random.default_rng(0).standard_normal(count)


def pink(count, size=1.0):
    wave = np.fft.irfft(np.fft.rfft(white(count)) / np.sqrt(np.arange(count // 2 + 1) + count / 3000), count)
    return size * wave / wave.std()


def hum(count, rate, hertz, size=300):
    return size * np.sin(2 * np.pi * hertz * np.arange(count) / rate + 1)


def heartbeat(epochs, rate):
    time = np.arange(epochs * 30 * rate) / rate
    beats = np.cumsum(np.random.default_rng(0).normal(0.9, 0.04, epochs * 40))
    since = time - beats[np.searchsorted(beats, time + 0.3) - 1]
    return 900 * np.exp(-((since / 0.015) ** 2)) + 200 * np.exp(-(((since - 0.25) / 0.06) ** 2)) + white(len(time), 8)


NO_EEG = {
    "loud white noise": ("noise", lambda count, rate: white(count, 40)),
    "an amplifier's white noise": ("noise", lambda count, rate: white(count, 1.5)),
    "an amplifier's pink noise": ("noise", lambda count, rate: pink(count, 1.5)),
    "noise on a drift": ("noise", lambda count, rate: white(count, 20) + hum(count, rate, 0.02)),
    "50 Hz": ("hum", lambda count, rate: hum(count, rate, 50.03)),
    "60 Hz": ("hum", lambda count, rate: hum(count, rate, 60)),
    "hum on noise": ("hum", lambda count, rate: hum(count, rate, 59.95, 80) + white(count, 3)),
    "hum with a harmonic": ("hum", lambda count, rate: hum(count, rate, 49.9) + hum(count, rate, 149.7, 10)),
}


@pytest.mark.parametrize("rate", [128, 200, 487.5])
@pytest.mark.parametrize("kind", NO_EEG)
def test_epochs_that_are_no_eeg_are_unscored_with_their_reason(model, kind, rate):
    reason, make = NO_EEG[kind]
    night, size = resample(eeg(50)[None], 100, rate)[0], int(30 * rate)
    night[20 * size : 35 * size] = make(15 * size, rate)
    hypnogram, said = staged(night, model, rate)
    assert np.flatnonzero(hypnogram.codes < 0).tolist() == list(range(20, 35))
    assert all(reason in note for note in hypnogram.quality[20:35])
    assert reason in said.split("15 of 50 epochs have no usable signal")[1]


@pytest.mark.parametrize("rate", [64, 100, 256])
def test_a_night_of_white_noise_gets_no_stage(model, rate):
    hypnogram, _ = staged(white(200 * 30 * rate, 20), model, rate)
    assert set(hypnogram.stages) == {"?"}
    assert set(hypnogram.quality) == {"noise"}


def test_a_lead_that_is_off_for_most_of_the_night_is_found(model):
    hypnogram, _ = staged(np.concatenate([eeg(30), pink(3000 * 90, 1.5)]), model)
    assert (hypnogram.codes < 0).tolist() == [False] * 30 + [True] * 90


def test_quiet_sleep_in_a_night_of_artefacts_is_kept(model):
    hypnogram, _ = staged(np.concatenate([eeg(20), 30 * eeg(40)]), model)
    assert "?" not in hypnogram.stages


def test_bursts_of_muscle_are_no_noise(model):
    bursts = np.repeat(np.random.default_rng(1).lognormal(0, 0.5, 600), 100)
    assert "?" not in staged(white(60_000, 30) * bursts, model)[0].stages


@pytest.mark.parametrize("change", ["50 Hz", "60 Hz", "drift", "64 Hz rate", "512 Hz rate"])
def test_hum_drift_and_rate_leave_the_defaults_stages_alone(model, change):
    clean = resample(eeg(60)[None], 100, 128)[0]
    rate = int(change.split()[0]) if "rate" in change else 128
    added = {"50 Hz": (50, 100), "60 Hz": (60, 100), "drift": (0.05, 300)}.get(change, (1, 0))
    changed = resample((clean + hum(len(clean), 128, *added))[None], 128, rate)[0]
    hypnogram, said = staged(changed, model, rate)
    assert (hypnogram.stages, said) == (staged(clean, model, 128)[0].stages, "")


def test_bad_annotations_reach_quality(model):
    raw = mne.io.RawArray(eeg(30)[None] * 1e-6, mne.create_info(["C4-M1"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([65, 150, 400], [3, 60, 30], ["BAD_blink", "bad_lead", "arousal"]))
    with pytest.warns(SleepzooWarning, match="2 of 29 epochs have no usable signal"):
        hypnogram = sleepzoo.stage(raw.crop(tmin=30), model)
    assert {at: note for at, note in enumerate(hypnogram.quality) if note} == dict.fromkeys([1, 4, 5], "annotated")
    assert np.flatnonzero(hypnogram.codes < 0).tolist() == [4, 5]


def read(*rows, kind="eeg", onset=0.0, microvolts=1.0, **options):
    """One row as a lead, or the difference of two."""
    recording = open_recording(np.stack(rows), 100, ())
    epochs = int((recording.seconds - onset) / 30)
    return read_lead(Lead(kind, *recording.signals), 100, onset, epochs, microvolts=microvolts, **options)


def read_file(path):
    recording = open_recording(path)
    return read_lead(Lead("eeg", recording.signals[0]), 100, 0, recording.epochs)


@pytest.mark.parametrize("microvolts", [1.0, None])
def test_sleep_after_a_loud_day_is_not_faint_but_a_lead_that_is_off_is(microvolts):
    day = simulate_eeg(np.zeros(80, int), 100, np.random.default_rng(0))
    assert read(np.concatenate([12 * day, eeg(30)]), microvolts=microvolts).usable.all()
    signal = read(np.concatenate([eeg(30), pink(30_000, 1.5)]), microvolts=microvolts)
    assert np.flatnonzero(~signal.usable).tolist() == list(range(30, 40))


def test_an_epoch_may_lose_half_of_its_seconds_and_no_more():
    night = eeg(6)
    night[3000:4500] = night[9000:10_600] = 0
    assert read(night).usable.tolist() == [True, True, True, False, True, True]


def test_seconds_that_lack_a_fifth_of_their_samples_are_lost_and_a_twentieth_is_bridged():
    night = eeg(4)
    night[3000:6000:5] = night[6000:9000:20] = np.nan
    assert read(night).usable.tolist() == [True, False, True, True]


def test_a_dead_electrode_is_found_though_its_reference_works():
    electrode = eeg(6)
    electrode[6000:9000] = 0
    signal = read(electrode, eeg(6, seed=1))
    assert np.flatnonzero(~signal.usable).tolist() == [2]


def test_annotations_keep_their_time_when_epochs_start_late():
    assert np.flatnonzero(read(eeg(6), onset=20, bad_spans=[(80.0, 110.0)]).faults).tolist() == [2]


def test_a_quiet_chin_may_look_like_noise():
    assert read(white(18_000, 3), kind="emg").usable.all()


def test_irregular_pops_are_no_heartbeat(model):
    night = eeg(40)
    night[np.random.default_rng(0).integers(len(night) - 5, size=(160, 1)) + np.arange(5)] += 500
    assert "heartbeat" not in staged(night, model)[1]


def filtered(cutoff, kind):
    return dsp.filtfilt(*dsp.butter(4, cutoff, kind, fs=100), eeg(60))


@pytest.mark.parametrize(
    ("samples", "rate", "expected"),
    [
        (lambda: heartbeat(60, 200), 200, "heartbeat"),
        (lambda: pink(180_000, 30), 100, "never changes"),
        (lambda: np.cumsum(white(180_000)), 100, "never changes"),
        (lambda: resample(eeg(60)[None], 100, 32)[0], 32, "lacks the band above 16 Hz"),
        (lambda: filtered(15, "low"), 100, "lacks the band above about 1[3-7] Hz"),
        (lambda: filtered(3, "high"), 100, "lacks the band below"),
    ],
)
def test_a_signal_unlike_sleep_eeg_is_warned_of(model, samples, rate, expected):
    hypnogram, said = staged(samples(), model, rate)
    assert re.search(expected, said)
    assert any(expected[:14] in message for message in hypnogram.provenance["warnings"])


@pytest.mark.parametrize(
    ("samples", "expected"),
    [
        (lambda: heartbeat(50, 100), "heartbeat"),
        (lambda: pink(150_000, 30), "never changes"),
        (lambda: filtered(15, "low"), "lacks the band above"),
    ],
)
def test_a_stream_unlike_sleep_eeg_is_warned_of(model, samples, expected):
    with pytest.warns(SleepzooWarning, match=f"Channel 1 of the stream.*{expected}"):
        sleepzoo.Stream(model, rate=100, unit="uV").push(samples())


def test_a_streams_low_confidence_is_warned_of_after_two_hours_even_across_a_restart(model, monkeypatch):
    monkeypatch.setattr("sleepzoo.runtime.stream.BundleSteps.step", lambda *_: np.array([0.4, 0.3, 0.1, 0.1, 0.1]))
    first, second = (sleepzoo.Stream(model, rate=100, unit="uV") for _ in range(2))
    with warnings.catch_warnings(action="error"):
        first.push(eeg(239))
    second.restore_state(first.save_state())
    with pytest.warns(SleepzooWarning, match="last two hours is 40%"):
        second.push(eeg(1))


def test_a_real_night_streams_with_no_warning(shared, model):
    raw = mne.io.read_raw(shared / "data" / "train" / "night" / "ucddb022.edf", verbose="error")
    with warnings.catch_warnings(action="error"):
        assert len(sleepzoo.Stream(model, rate=raw.info["sfreq"], unit="V").push(raw.get_data()[0])) > 700


def test_the_usual_clinical_filters_are_not_warned_of(model):
    hypnogram, said = staged(dsp.filtfilt(*dsp.butter(4, [0.5, 30], "band", fs=100), eeg(60)), model)
    assert said == ""
    assert "warnings" not in hypnogram.provenance


@pytest.mark.parametrize(("label", "expected"), [("ECG II", "says ECG"), ("Chin1-Chin2", "not that of an EEG")])
def test_a_label_that_is_no_eegs_is_warned_of(model, label, expected):
    assert expected in staged(eeg(30), model, labels=[label], eeg=label)[1]


def test_a_low_mean_confidence_is_warned_of():
    faults = np.zeros(40, np.uint8)
    with pytest.warns(SleepzooWarning, match="mean confidence is 40%"):
        advise_on_result([], faults, np.tile([0.4, 0.3, 0.1, 0.1, 0.1], (40, 1)))
    with warnings.catch_warnings(action="error"):
        advise_on_result([], faults, np.tile([0.6, 0.1, 0.1, 0.1, 0.1], (40, 1)))


def test_hours_of_wake_at_the_ends_bring_a_hint_of_the_lights():
    day = ["W"] * 100 + ["N1"] + ["W"] * 80
    assert "3.0 hours" in lights_hint(Hypnogram(day + ["N2"] * 500 + day))
    assert lights_hint(Hypnogram(["W"] * 60 + ["N2"] * 200 + day * 2 + ["N2"] * 200 + ["W"] * 60)) is None
    assert lights_hint(Hypnogram(["W"] * 3)) is None


def test_the_hint_reaches_the_terminal_and_a_cohorts_table(tmp_path):
    stages = np.repeat([0, 2, 3], [270, 30, 30])
    write_edf(tmp_path / "a.edf", [channel("C4-M1", simulate_eeg(stages, 100, np.random.default_rng(0)))])
    assert "Hint: The recording has 2." in cli("stage", "a.edf").stderr
    assert "Hint" not in cli("stage", "a.edf", "--lights-off", 7000).stderr
    assert "give --lights-off" in sleepzoo.stage_cohort("a.edf", "out")[0]["warnings"]


def test_real_muscle_is_not_taken_for_noise(shared):
    signal = read_file(shared / "data" / "train" / "daytime-unscored" / "SC4031E0.edf")
    assert signal.usable.all()


def test_under_one_in_a_thousand_real_scored_epochs_is_taken_for_noise(shared):
    faults = np.concatenate([read_file(path).faults for path in (shared / "data" / "train").glob("*/ucddb*.edf")])
    assert len(faults) > 7000
    assert np.count_nonzero(faults & (NOISE | HUM)) < len(faults) / 1000


def test_a_real_eeg_with_a_heartbeat_artefact_is_still_an_eeg(shared):
    assert doubts_about(read_file(shared / "data" / "train" / "wake-and-n3" / "ucddb015.edf")) == []


@pytest.mark.parametrize("name", ["train/night/ucddb022.edf", "test/ucddb018.edf"])
def test_real_whole_nights_bring_no_warning(shared, model, name):
    with warnings.catch_warnings(action="error"):
        assert "warnings" not in sleepzoo.stage(shared / "data" / name, model).provenance


def test_a_real_ecg_is_taken_for_a_heartbeat_and_its_eeg_is_not(shared, model):
    path = shared / "formats" / "recordings" / "rsleep_subject1.edf"
    assert "heartbeat" in staged(path, model, rate=None, eeg="ECG")[1]
    assert "heartbeat" not in staged(path, model, rate=None, eeg="C4-M1")[1]
