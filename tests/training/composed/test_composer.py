"""Composed nights. Each stage of a donor is one pure tone here, so a signal shows which stage it came from."""

from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest

from sleepzoo import SleepzooError
from sleepzoo.domain.stages import N1, N2, N3, REM, UNSCORED, W
from sleepzoo.nn import Recipe
from sleepzoo.training.composed import variation
from sleepzoo.training.composed.composer import TENSE_MUSCLES, Composer
from sleepzoo.training.composed.stage_sequences import draw_stages, falling_asleep
from sleepzoo.training.composed.variation import without_blinks

ALL_STAGES = np.ones(5, bool)
RATE, EPOCH = 100, 3000
# Far enough apart to survive a change of speed. Wake's is alpha.
TONES = np.array([10.0, 4.0, 16.0, 2.0, 25.0])


@dataclass
class Donor:
    content: str
    codes: np.ndarray
    gain: float = 1.0

    def array(self, name):
        epochs = len(self.codes)
        return {"codes": self.codes, "usable": np.ones(epochs, bool), "teacher": np.full((epochs, 5), 0.2)}[name]

    def waveform(self):
        time = np.arange(len(self.codes) * EPOCH) / RATE
        noise = np.random.default_rng(0).standard_normal(len(time))
        return (self.gain * (np.sin(2 * np.pi * TONES[self.codes].repeat(EPOCH) * time) + noise))[None].astype("f4")


SLEEPER = Donor("sleeper", np.repeat([W, N1, N2, N3, REM, N2], 8))


def compose(donors, count, taught=False, epochs=40, **settings):
    composer = Composer(donors, RATE, taught, Recipe(compose=True, **settings))
    return [composer.compose(epochs, np.random.default_rng(seed)) for seed in range(count)]


def tone_heights(epochs):
    """[epochs, stages]: how many times each stage's tone stands above the noise around it."""
    spectra, hertz = np.abs(np.fft.rfft(epochs[:, 0])), np.fft.rfftfreq(EPOCH, 1 / RATE)
    bands = [spectra[:, np.abs(hertz / tone - 1) < 0.15] for tone in TONES]
    return np.stack([band.max(1) / np.median(band, 1) for band in bands], 1)


@pytest.mark.parametrize("settings", [{}, {"wake_only": 0.3, "sleep_only": 0.7}])
def test_each_label_is_that_of_the_signal_in_its_place(settings):
    for night in compose([SLEEPER], 30, **settings):
        assert tone_heights(night.epochs).argmax(1).tolist() == night.codes.tolist()


def test_single_stage_nights_come_in_the_recipes_shares_and_have_no_teacher():
    nights = compose([SLEEPER], 200, taught=True, epochs=4, wake_only=0.2, sleep_only=0.4)
    single = [night.codes for night in nights if not night.for_teacher.any()]
    assert all(len(set(codes)) == 1 for codes in single)
    shares = np.bincount([codes[0] for codes in single], minlength=5) / len(nights)
    assert (shares[W], shares[1:].sum(), shares[N1]) == pytest.approx((0.2, 0.4, 0), abs=0.07)


def test_only_a_single_stage_night_keeps_its_donors_own_spectrum():
    donors = [SLEEPER, Donor("loud", np.full(40, W), gain=1000)]
    for wake_only in (0, 1):
        assert any(night.epochs.std() > 50 for night in compose(donors, 12, wake_only=wake_only)) == wake_only


def test_a_single_stage_night_is_never_made_from_a_teachers_guess():
    unscored = Donor("unscored", np.full(40, UNSCORED), gain=1000)
    assert all(night.epochs.std() < 50 for night in compose([SLEEPER, unscored], 12, taught=True, wake_only=1))


def test_wake_with_open_eyes_is_longer_has_less_alpha_and_keeps_the_scorers_label():
    def wake_of(eyes_open):
        nights = compose([SLEEPER], 30, taught=True, eyes_open=eyes_open)
        assert all((night.for_teacher == ((night.codes != W) | (not eyes_open))).all() for night in nights)
        wake = np.concatenate([night.epochs[night.codes == W] for night in nights])
        power, hertz = np.abs(np.fft.rfft(wake[:, 0])), np.fft.rfftfreq(EPOCH, 1 / RATE)
        alpha, beside = (np.log(power[:, np.abs(hertz - centre) < 1.5]).mean() for centre in (10, 6))
        return len(wake), alpha - beside

    (usual_epochs, usual_alpha), (epochs, alpha) = wake_of(0), wake_of(1)
    assert epochs > 1.3 * usual_epochs
    assert alpha < usual_alpha / 2


def test_wake_can_lose_its_blinks_and_keeps_its_faster_rhythms():
    time = np.arange(EPOCH) / RATE
    alpha, blinks = np.sin(2 * np.pi * 10 * time), 30 * np.exp(-(((time % 6 - 3) / 0.15) ** 2))
    epochs = (alpha + blinks + 0.2 * np.random.default_rng(0).standard_normal((4, 1, EPOCH))).astype("f4")
    quiet = without_blinks(epochs, np.random.default_rng(0))
    assert np.abs(quiet).max() < 3
    assert (quiet * alpha).mean() == pytest.approx(0.5, abs=0.02)


def test_only_wake_gets_tense_muscles():
    def own_tone_heights(**settings):
        nights = compose([SLEEPER], 60, epochs=4, **settings)
        return [np.median(tone_heights(night.epochs)[:, night.codes[0]]) for night in nights]

    with mock.patch.object(variation, "MUSCLE_DECIBELS", (40, 40)):
        assert np.mean(np.less(own_tone_heights(wake_only=1), 5)) == pytest.approx(TENSE_MUSCLES, abs=0.15)
        assert min(own_tone_heights(sleep_only=1, eyes_open=1)) > 5


def test_shares_above_one_are_refused():
    with pytest.raises(SleepzooError, match="sum cannot be above 1"):
        compose([SLEEPER], 1, wake_only=0.6, sleep_only=0.6)


def test_falling_asleep_runs_from_lasting_wake_to_deeper_sleep():
    stages = np.array([W, W, N1, N2, W, W, W, W, N1, W, N1, N2, N1])
    assert np.flatnonzero(falling_asleep(stages)).tolist() == [7, 8, 9, 10]


def test_only_the_onset_rule_keeps_rem_from_following_lasting_wake():
    for onset_rule in (True, False):
        nights = [draw_stages(300, ALL_STAGES, onset_rule, np.random.default_rng(seed)) for seed in range(20)]
        assert any((stages == REM).any() for stages in nights)
        assert any((stages[falling_asleep(stages)] == REM).any() for stages in nights) != onset_rule
