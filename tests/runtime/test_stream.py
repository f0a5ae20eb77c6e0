"""`Stream`, from a bundle and from a step graph."""

import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooError
from support import ROOT, eeg

SMALL = ROOT / "tests" / "fixtures" / "format-1" / "bundle"


@pytest.fixture(scope="module")
def step_file(model, tmp_path_factory):
    path = sleepzoo.export(model, tmp_path_factory.mktemp("step"), streaming=True, lookahead=2, input_rate=128)["path"]
    return sleepzoo.load(path, threads=1)


@pytest.fixture(params=["bundle", "step graph"])
def either(request, model, step_file):
    return model if request.param == "bundle" else step_file


def open_stream(model, lookahead=2, rate=128, unit="uV"):
    return sleepzoo.Stream(model, rate=rate, unit=unit, lookahead=lookahead)


def streamed(model, signal, **options):
    stream = open_stream(model, **options)
    return stream.push(signal) + stream.close()


def assert_same(results, expected, tolerance=0):
    assert [(each.epoch, each.quality) for each in results] == [(each.epoch, each.quality) for each in expected]
    rows = [[each.probabilities for each in given] for given in (results, expected)]
    np.testing.assert_allclose(*rows, atol=tolerance, rtol=0)


def damaged(epochs=30, rate=128):
    """Epochs 3 to 8 have a fault each."""
    signal, random = eeg(epochs, rate).reshape(epochs, -1), np.random.default_rng(0)
    signal[3] = 0
    signal[4] = np.nan
    signal[5] = random.normal(0, 20, 30 * rate)
    signal[6] = 100 * np.sin(2 * np.pi * 50 * np.arange(30 * rate) / rate) + random.normal(0, 0.5, 30 * rate)
    signal[7, 1000] = np.inf
    signal[8, 5 * rate : 9 * rate] = 12
    return signal.ravel()


@pytest.mark.parametrize("lookahead", [0, 2, 19])
def test_a_stream_is_the_same_in_chunks_of_any_size(model, lookahead):
    signal, stream, results, fed = eeg(31, 128)[:-9], open_stream(model, lookahead), [], 0
    for size in [0, 1, 3838, 1, *np.random.default_rng(0).integers(1, 9000, 60)]:
        results += stream.push(signal[fed : fed + size])
        fed += size
        assert len(results) == max(min(fed, len(signal)) // 3840 - lookahead, 0)
    results += stream.close()
    assert [each.epoch for each in results] == list(range(30))
    assert_same(results, streamed(model, signal, lookahead=lookahead))


def test_a_stream_that_ends_within_its_look_ahead_loses_nothing(either):
    (result,) = streamed(either, eeg(1, 128))
    assert (result.epoch, result.stage in sleepzoo.STAGES) == (0, True)


def test_a_full_window_with_nothing_to_wait_for_gives_what_stage_gives():
    """This model has no filters, and a window of six epochs."""
    expected = sleepzoo.stage(eeg(6), SMALL, rate=100, unit="uV").probabilities
    results = streamed(SMALL, eeg(6), rate=100, lookahead=5)
    np.testing.assert_allclose([each.probabilities for each in results], expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.* epochs have no usable signal")
def test_a_stream_follows_the_offline_stages_across_a_dead_stretch(model):
    signal = eeg(150, 128)
    signal[3840 * 70 : 3840 * 80] = np.nan
    stages = np.array([each.stage for each in streamed(model, signal)])
    offline = np.array(sleepzoo.stage(signal, model, rate=128, unit="uV").stages)
    assert set(stages[70:80]) == {"?"}
    assert np.mean(stages[30:] == offline[30:]) > 0.8


def test_what_is_no_eeg_gets_no_stage_and_a_reason(either):
    results = streamed(either, damaged(12))
    assert [each.quality for each in results[2:10]] == ["", "flat", "missing", "noise", "hum", "missing", "flat", ""]
    assert [each.epoch for each in results if each.stage == "?"] == [3, 4, 5, 6]
    assert [each.epoch for each in results if np.isnan(each.probabilities).any()] == [3, 4, 5, 6]


@pytest.mark.parametrize("lookahead", [0, 2])
def test_stage_all_stages_the_failed_epochs_too_and_changes_no_other(model, lookahead):
    signal = damaged(12)[3 * 3840 :]
    usual = streamed(model, signal, lookahead=lookahead)
    first, second = (sleepzoo.Stream(model, rate=128, unit="uV", lookahead=lookahead, stage_all=True) for _ in range(2))
    results = first.push(signal[: 3 * 3840])
    second.restore_state(first.save_state())
    results += second.push(signal[3 * 3840 :]) + second.close()
    assert [each.quality for each in results[:4]] == ["flat", "missing", "noise", "hum"]
    assert [each.stage for each in usual[:4]] == ["?"] * 4
    assert {each.stage for each in results} <= set(sleepzoo.STAGES)
    assert_same(results[4:], usual[4:])


def test_a_stream_that_names_no_model_goes_on_with_the_embedded_weights_of_its_state():
    first, second = open_stream("seqsleepnet-starter"), open_stream(None)
    first.push(eeg(3, 128))
    second.restore_state(first.save_state())
    assert_same(second.push(eeg(2, 128)), first.push(eeg(2, 128)))
    with pytest.raises(SleepzooError, match="SHA-256"):
        open_stream(None).restore_state(open_stream(SMALL).save_state())


def test_a_step_graph_streams_as_its_bundle_does(model, step_file):
    # The last fault is left out: a step graph is given lost seconds that were filled before resampling, not after.
    signal = np.concatenate([damaged()[: 8 * 3840], eeg(22, 128)])
    assert_same(streamed(step_file, signal, lookahead=None), streamed(model, signal), 1e-4)


def test_a_step_graph_takes_another_rate_and_unit(model, step_file):
    signal = eeg(8, 200) / 1000
    assert_same(*(streamed(each, signal, rate=200, unit="mV") for each in (step_file, model)), 0.01)


@pytest.mark.parametrize("stop", [0, 5000, 5 * 3840, 22 * 3840 + 7])
def test_a_restored_stream_goes_on_exactly(either, stop):
    signal = damaged(26)
    # Too faint to be EEG, which only a stream that remembers the usual level can tell.
    signal[-3 * 3840 : -2 * 3840] *= 0.01
    first, second = open_stream(either), open_stream(either)
    results = first.push(signal[:stop])
    second.push(eeg(3, 128, seed=1)[:-50])
    second.restore_state(first.save_state())
    results += second.push(signal[stop:]) + second.close()
    assert results[23].quality == "noise"
    assert_same(results, streamed(either, signal))


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing(model, step_file):
    stream = open_stream(model)
    stream.push(eeg(3, 128))
    good = stream.save_state()
    for state, complaint in [
        (open_stream(model, lookahead=1).save_state(), "look-ahead is 1, and here it is 2"),
        (open_stream(model, rate=250).save_state(), "rate is 250"),
        (open_stream(model, unit="V").save_state(), "unit"),
        (open_stream(step_file).save_state(), "model's SHA-256"),
        (good[:-1], "damaged"),
        (good[:-1] + bytes([good[-1] ^ 1]), "damaged"),
        (b"", "not a state"),
        ("stream.state", "not str"),
    ]:
        with pytest.raises(SleepzooError, match=complaint):
            stream.restore_state(state)
    assert stream.save_state() == good


def test_mistakes_are_named(model, step_file):
    with pytest.raises(SleepzooError, match="look-ahead of 2 built in"):
        open_stream(step_file, lookahead=0)
    with pytest.raises(SleepzooError, match="cannot stage every epoch"):
        sleepzoo.Stream(step_file, rate=128, unit="uV", stage_all=True)
    with pytest.raises(SleepzooError, match="export it with --streaming"):
        open_stream(SMALL.parent / "exported.onnx")
    for lookahead in (-1, 1.5, 20):
        with pytest.raises(SleepzooError, match="from 0 to 19"):
            open_stream(model, lookahead)
    with pytest.raises(SleepzooError, match=r"\[1 channels, samples\], not \[100, 1\]"):
        open_stream(model).push(np.zeros((100, 1)))
    with pytest.raises(SleepzooError, match="is a step graph"):
        sleepzoo.stage(eeg(3), step_file, rate=100, unit="uV")


def test_a_streams_memory_is_constant():
    import tracemalloc

    stream, signal, held = open_stream(SMALL, rate=100), eeg(130), []
    tracemalloc.start()
    for _ in range(4):
        stream.push(signal)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[3] - held[1] < 50_000
