"""What lies outside the night must not change it, whether the lights are given or the night has to be found."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.domain.lights import lights_for
from sleepzoo.domain.recording import StatedLights
from sleepzoo.domain.simulation import simulate_eeg
from sleepzoo.io.recordings import open_recording
from sleepzoo.runtime.long_day import HOUR, sleep_periods
from sleepzoo.signals.resampling import resample
from support import eeg

RATE, EPOCH = 128, 30 * 128
NIGHT = np.stack([eeg(40, RATE, seed) for seed in range(3)])
WAKE = simulate_eeg(np.zeros(50, int), RATE, np.random.default_rng(0))[None].repeat(3, 0)
LIGHTS = {"lights_off": 1500, "lights_on": 2700}
DAYS = {
    "loud": WAKE * 3,
    # This would change the guess of the unit, and make the night seem flat.
    "in another unit": WAKE * 1e4,
    # This would change the choice of lead.
    "without the best lead": WAKE * [[0], [1], [1]],
    "missing": WAKE * np.nan,
}

pytestmark = pytest.mark.filterwarnings("ignore:The recording is too short", "ignore:.*no usable signal")


def recording_of(*parts, labels=("C4-M1", "O1-M2", "E1-M2"), rate=RATE, **fields):
    """Join the parts in a recording that states no unit."""
    recording = open_recording(np.concatenate(parts, -1), rate, labels)
    return replace(recording, signals=tuple(replace(each, unit="") for each in recording.signals), **fields)


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("name", [None, "seqsleepnet-starter"])
def test_nothing_outside_the_lights_changes_the_stages_between_them(name, day):
    alone = sleepzoo.stage(recording_of(NIGHT), name)
    whole = sleepzoo.stage(recording_of(DAYS[day], NIGHT, DAYS[day]), name, **LIGHTS)
    np.testing.assert_array_equal(whole.probabilities[50:90], alone.probabilities)
    assert whole.quality[50:90] == alone.quality
    assert whole.provenance["models"] == alone.provenance["models"]


@pytest.mark.filterwarnings("ignore:The mean confidence")
@pytest.mark.parametrize("kind", ["any channels", "microvolts", "exported"])
def test_that_holds_for_every_kind_of_model(kind, random_bundle, tmp_path):
    model = {
        "any channels": lambda: random_bundle("robustsleepnet"),
        "microvolts": lambda: random_bundle("tiny", normalisation="none"),
        "exported": lambda: sleepzoo.export(None, tmp_path / "a.onnx") and tmp_path / "a.onnx",
    }[kind]()
    options = {"eeg": "C4-M1", "eog": "E1-M2" if "channels" in kind else None}
    alone = sleepzoo.stage(recording_of(NIGHT[:, : 36 * EPOCH]), model, **options)
    day = WAKE[:, : 2 * EPOCH] * 1e4
    whole = sleepzoo.stage(recording_of(day, NIGHT[:, : 36 * EPOCH]), model, lights_off=60, **options)
    np.testing.assert_array_equal(whole.probabilities[2:], alone.probabilities)


def test_lights_may_be_clock_times_or_be_stated_by_the_recording(model):
    alone, parts = sleepzoo.stage(recording_of(NIGHT), model), (WAKE * 3, NIGHT, WAKE * 3)
    dated = recording_of(*parts, start=datetime(2020, 1, 1, 23, 30), lights=StatedLights(0, 60))
    by_clock = sleepzoo.stage(dated, model, lights_off="23:55", lights_on="00:15")
    stated = sleepzoo.stage(recording_of(*parts, lights=StatedLights(1500, 2700)), model)
    for hypnogram, source in ((by_clock, "flag"), (stated, "recording")):
        np.testing.assert_array_equal(hypnogram.probabilities[50:90], alone.probabilities)
        assert (hypnogram.provenance["lights"], hypnogram.provenance["lights_source"]) == ([1500, 2700], source)
        assert lights_for(hypnogram).epochs(hypnogram) == (50, 90)
        assert hypnogram.stages[:45].count("W") > 40


def test_lights_inside_an_epoch_shut_out_the_rest_of_that_epoch(model):
    loud = NIGHT.copy()
    loud[:, : 40 * RATE] *= 50
    loud[:, 1190 * RATE :] *= 50
    first, second = (sleepzoo.stage(recording_of(each), model, lights_off=40, lights_on=1190) for each in (NIGHT, loud))
    np.testing.assert_array_equal(first.probabilities[1:], second.probabilities[1:])


def test_explanations_and_embeddings_keep_to_the_lights_too(model):
    whole = recording_of(WAKE * 3, NIGHT, WAKE * 3)
    frames, features = sleepzoo.explain(whole, model, **LIGHTS)["frames"], sleepzoo.embed(whole, model, **LIGHTS)
    np.testing.assert_array_equal(frames[50:90], sleepzoo.explain(recording_of(NIGHT), model)["frames"])
    np.testing.assert_array_equal(features[50:90], sleepzoo.embed(recording_of(NIGHT), model))
    assert np.isfinite(features).all()


def test_lights_that_cannot_be_used_are_reported(model):
    with pytest.raises(SleepzooError, match="No epoch lies between"):
        sleepzoo.stage(recording_of(NIGHT), model, lights_off=600, lights_on=300)
    with pytest.warns(SleepzooWarning, match="no start time"):
        assert "lights" not in sleepzoo.stage(recording_of(NIGHT), model, lights_off="23:00").provenance


@pytest.mark.parametrize(
    ("hours", "expected"),
    [
        # Hours of wake and of sleep in turn.
        ([8, 7, 9], [(8, 15)]),
        ([0, 3, 2, 3, 10], [(0, 8)]),
        ([2, 1.5, 7, 8], [(10.5, 18.5)]),
        ([1, 10, 14, 6, 5], [(1, 11), (25, 31)]),
        ([10, 0.5, 10], []),
    ],
)
def test_sleep_periods_join_a_broken_night_and_leave_out_naps(hours, expected):
    asleep = (np.arange(len(hours)) % 2 == 1).repeat((np.array(hours) * HOUR).astype(int))
    assert [(each.start / HOUR, each.stop / HOUR) for each in sleep_periods(asleep)] == expected


@pytest.fixture(scope="module")
def real(shared):
    """The training night's epochs at 100 Hz, and those of them that are wake."""
    path = shared / "data" / "train" / "night" / "ucddb022.edf"
    (signal,) = open_recording(path).signals
    night = resample(signal.read(0, signal.length)[None], signal.rate, 100).reshape(-1, 3000)
    return night, night[sleepzoo.read_hypnogram(path.with_suffix(".hypnogram.csv")).codes == 0]


def staged(epochs, model):
    return sleepzoo.stage(recording_of(epochs.ravel(), labels=["C4-M1"], rate=100), model)


@pytest.mark.parametrize(
    ("name", "before"), [(None, 1680), (None, 840), (None, 0), ("spectraltcn-starter", 1680), ("seqsleepnet", 840)]
)
def test_fourteen_hours_of_loud_wake_leave_a_real_night_as_it_was(real, name, before):
    night, wake = real
    whole = staged(np.insert(2.5 * np.resize(wake, (1680, 3000)), before, night, 0), name)
    assert (whole.codes[before : before + len(night)] == staged(night, name).codes).mean() >= 0.94
    ((start, stop),) = whole.provenance["nights"]
    assert 30 * before <= start < stop <= 30 * (before + len(night) + 5)
    assert "?" not in whole.stages


@pytest.mark.parametrize("dead_hours", [0, 5])
def test_a_long_night_with_no_day_is_staged_in_one_piece(real, model, dead_hours):
    epochs = np.concatenate([real[0], real[0][240:], real[0][240:500], np.zeros((dead_hours * HOUR, 3000))])
    hypnogram, live = staged(epochs, model), len(epochs) - dead_hours * HOUR
    assert "nights" not in hypnogram.provenance
    assert (hypnogram.codes[:live] == model.predict(epochs[:live].ravel()).argmax(1)).mean() > 0.999


def test_real_rem_survives_loud_wake_before_lights_off(shared, model):
    folder = shared / "cases" / "19-loud-wake-erases-rem"
    alone = sleepzoo.stage(folder / "sleep-only.edf", model)
    assert sleepzoo.stage(folder / "after-wake.edf", model, lights_off=1800).stages[60:] == alone.stages
    assert alone.stages.count("REM") >= 15
