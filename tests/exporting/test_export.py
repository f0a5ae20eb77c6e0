import json
import logging
import shutil

import numpy as np
import onnx
import onnxruntime
import pytest

import sleepzoo
from sleepzoo import SleepzooError
from sleepzoo.exporting import resampler
from sleepzoo.runtime.sessions import check_graph
from support import ROOT, cli, eeg, write_night

STARTERS = [row["name"] for row in sleepzoo.list_models("*-starter")]

# `stage` is the reference here, on signals that are short or damaged on purpose.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.* epochs have no usable signal", "ignore:The recording (has .* shorter than|is too short)"
)


def run_file(path, signal):
    return onnxruntime.InferenceSession(path).run(["probabilities"], {"signal": np.atleast_2d(signal)})[0]


@pytest.mark.parametrize("name", STARTERS)
def test_the_file_alone_gives_what_stage_gives(tmp_path, name):
    cli("export", name, "--onnx")
    model, path = sleepzoo.load(name, threads=1), tmp_path / f"{name}.onnx"
    onnx.checker.check_model(path)
    check_graph(path.read_bytes(), name)
    metadata = {each.key: each.value for each in onnx.load(path).metadata_props}
    assert (metadata["sample_rate"], metadata["unit"], metadata["licence"]) == (str(model.rate), "uV", "BSD-3-Clause")
    assert (json.loads(metadata["channels"]), json.loads(metadata["stages"])) == (["eeg"], list(sleepzoo.STAGES))
    assert "Dreem" in metadata["attribution"]
    for epochs in (1, 7, 21, 70):
        signal = eeg(epochs + 1, model.rate)[:-77]
        expected = sleepzoo.stage(signal, model, rate=model.rate, unit="uV").probabilities
        np.testing.assert_allclose(run_file(path, signal), expected, atol=1e-4)
    np.testing.assert_allclose(
        sleepzoo.stage(signal, path, rate=model.rate, unit="uV").probabilities, expected, atol=1e-4
    )
    assert sleepzoo.info(path)["name"] == name


@pytest.mark.parametrize("rate", [64, 125, 250, 256, 512])
def test_resampling_inside_the_file(tmp_path, model, rate):
    sleepzoo.export(model, "device.onnx", input_rate=rate)
    signal = eeg(30, rate) + 300
    expected = sleepzoo.stage(signal, model, rate=rate, unit="uV").probabilities
    np.testing.assert_allclose(run_file("device.onnx", signal), expected, atol=1e-4)
    assert sleepzoo.load("device.onnx").rate == rate


@pytest.mark.parametrize("rate", [100, 128, 250])
def test_resampling_inside_a_file_of_the_authors_weights(pulled, rate):
    """RobustSleepNet is the most sensitive to the first few samples."""
    assert sleepzoo.export(pulled("robustsleepnet"), "device.onnx", input_rate=rate)["difference"] <= 1e-4


def test_rounding_that_a_model_magnifies_is_reported():
    with pytest.warns(sleepzoo.SleepzooWarning, match="magnifies the resampler's rounding"):
        assert 1e-4 < sleepzoo.export("hybridatt", "device.onnx", input_rate=64)["difference"] < 0.1


@pytest.fixture(scope="module")
def whole_file(model, tmp_path_factory):
    return sleepzoo.export(model, tmp_path_factory.mktemp("whole"))["path"]


@pytest.mark.parametrize("fault", [0, 7.5, np.nan, np.inf, -1e30])
@pytest.mark.parametrize("broken", [[0], [12, 13, 20], [29]])
def test_a_bad_epoch_is_a_row_of_nan_and_the_rest_is_what_stage_gives(model, whole_file, fault, broken):
    # The offset would ring in the filters, if a hole were filled with zeros.
    signal = eeg(30) + 500
    signal.reshape(30, -1)[broken] = fault
    exported = run_file(whole_file, signal)
    assert np.flatnonzero(np.isnan(exported).all(1)).tolist() == broken
    np.testing.assert_allclose(exported, sleepzoo.stage(signal, model, rate=100, unit="uV").probabilities, atol=1e-4)


def test_one_nan_costs_only_its_own_epoch(whole_file):
    one, all_of_it = eeg(30), eeg(30)
    one[31_500], all_of_it[30_000:33_000] = np.nan, np.nan
    exported = run_file(whole_file, one)
    assert np.flatnonzero(np.isnan(exported).any(1)).tolist() == [10]
    np.testing.assert_allclose(exported, run_file(whole_file, all_of_it), atol=0.05)


@pytest.mark.parametrize(("seconds", "answered"), [(1, True), (15, True), (16, False)])
@pytest.mark.parametrize("filling", ["still", "flicker", "faint"])
def test_flat_seconds_are_filled_as_stage_fills_them(model, whole_file, seconds, answered, filling):
    signal, random = np.round(eeg(25) * 4) / 4, np.random.default_rng(0)
    size = 100 * seconds
    fillings = {"still": 3, "flicker": random.integers(0, 2, size) / 4, "faint": random.normal(0, 1e-3, size)}
    signal[30_300 : 30_300 + size] = fillings[filling]
    exported = run_file(whole_file, signal)
    assert np.isfinite(exported[10]).all() == answered
    np.testing.assert_allclose(exported, sleepzoo.stage(signal, model, rate=100, unit="uV").probabilities, atol=1e-4)


@pytest.mark.parametrize("samples", [0, 1, 2999, 3000, 75_000])
@pytest.mark.parametrize("value", [0, np.nan])
def test_no_signal_gives_no_answer_and_too_little_gives_no_rows(whole_file, samples, value):
    exported = run_file(whole_file, np.full(samples, value, np.float32))
    assert exported.shape == (samples // 3000, 5)
    assert np.isnan(exported).all()


def test_a_hole_is_bridged_within_its_own_channel(random_bundle):
    pytest.importorskip("torch")
    bundle = random_bundle("spectraltcn", channels=["eeg", "eog"], members=1)
    signal = np.stack([eeg(8) + 900, eeg(8, seed=1) - 900])
    signal[0, -3000:] = signal[1, :3000] = np.nan
    expected = sleepzoo.stage(signal, bundle, rate=100, unit="uV", labels=["C4-M1", "E1-M2"]).probabilities
    assert np.isnan(expected[:, 0]).tolist() == [True, *[False] * 6, True]
    np.testing.assert_allclose(run_file(sleepzoo.export(bundle)["path"], signal), expected, atol=1e-5)


def test_a_context_of_the_whole_recording_with_a_channel_absent(random_bundle):
    pytest.importorskip("torch")
    bundle = random_bundle("gssc", blocks=0, layers=1, window=3)
    path, rate = sleepzoo.export(bundle)["path"], sleepzoo.load(bundle).rate
    signal = eeg(6, rate)
    signal.reshape(6, -1)[2] = 0
    expected = sleepzoo.stage(signal, bundle, rate=rate, unit="uV").probabilities
    assert np.flatnonzero(np.isnan(expected[:, 0])).tolist() == [2]
    np.testing.assert_allclose(run_file(path, np.stack([signal, np.zeros_like(signal)])), expected, atol=1e-4)
    assert np.isnan(run_file(path, np.zeros((2, len(signal)), np.float32))).all()


def test_a_copyleft_licence_passes_to_the_file(tmp_path):
    config_path = shutil.copytree(ROOT / "tests/fixtures/format-1/bundle", tmp_path / "bundle") / "config.json"
    config_path.write_text(config_path.read_text("utf-8").replace("BSD-3-Clause", "AGPL-3.0"))
    with pytest.warns(sleepzoo.SleepzooWarning, match="must keep its licence, AGPL-3.0"):
        path = sleepzoo.export("./bundle")["path"]
    assert {each.key: each.value for each in onnx.load(path).metadata_props}["licence"] == "AGPL-3.0"


def test_a_file_that_is_not_ours_is_moved_aside(tmp_path):
    (tmp_path / "a.onnx").write_text("mine")
    with pytest.warns(sleepzoo.SleepzooWarning, match="It is kept as"):
        sleepzoo.export(ROOT / "tests/fixtures/format-1/bundle", "a.onnx")
    sleepzoo.export(ROOT / "tests/fixtures/format-1/bundle", "a.onnx")
    assert [path.read_text() for path in tmp_path.glob("a.onnx.*")] == ["mine"]


def test_an_export_that_differs_is_not_written(tmp_path, model, monkeypatch):
    monkeypatch.setattr(resampler, "REACH", 2)
    with pytest.raises(SleepzooError, match="differs from `stage`"):
        sleepzoo.export(model, "a.onnx", input_rate=200)
    assert not list(tmp_path.glob("*.onnx"))


def test_int8_leaves_the_callers_logging_as_it_was(model, monkeypatch):
    monkeypatch.setattr("sleepzoo.exporting.calibration.TRIAL_EPOCHS", 40)
    logging.disable(logging.INFO)
    try:
        with pytest.warns(sleepzoo.SleepzooWarning, match="simulated night is used"):
            sleepzoo.export(model, int8=True)
        assert logging.root.manager.disable == logging.INFO
    finally:
        logging.disable(logging.NOTSET)


def test_int8_reports_what_it_measured(tmp_path, model):
    write_night(tmp_path / "a.edf", 100)
    output = cli("export", "--onnx", "--int8", "--calibrate", "a.edf", "-o", "small.onnx").stdout
    kept = np.mean(sleepzoo.stage("a.edf", "small.onnx").codes == sleepzoo.stage("a.edf", model).codes)
    assert f"{kept:.1%} of 100 epochs of your recordings keep their stage" in output
    assert kept >= 0.98
    assert (tmp_path / "small.onnx").stat().st_size < 0.7 * sleepzoo.export(model, "float.onnx")["bytes"]


def test_a_full_xsleepnet2_shrinks_to_two_fifths(tmp_path, random_bundle):
    pytest.importorskip("torch")
    write_night(tmp_path / "a.edf", 22)
    facts = sleepzoo.export(random_bundle("xsleepnet2", normalisation="night"), int8=True, calibrate="a.edf")
    assert facts["bytes"] <= 0.4 * facts["float_bytes"]
