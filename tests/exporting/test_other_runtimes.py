"""The default's exported files where no code of ours runs. Where CI is set, a missing runtime is a failure."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import sleepzoo
from sleepzoo.exporting.importing.onnx_file import import_onnx
from support import ROOT, eeg, write_night
from support.onnx_networks import random_weights, write_network

sys.path.append(str(ROOT / "benchmarks"))
import device_runtimes

LOOKAHEAD = 2


def require(present, remedy):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(remedy)


@pytest.fixture(scope="module", params=["float", "eight bits from 250 Hz"])
def case(request, model, tmp_path_factory):
    """A step graph, epochs with faults among them, and what each step should give."""
    folder, int8 = tmp_path_factory.mktemp("step"), request.param != "float"
    rate, options = 250 if int8 else 100, {}
    if int8:
        write_night(folder / "a.edf", 20)
        options = {"int8": True, "calibrate": folder / "a.edf"}
    path = Path(sleepzoo.export(model, folder, streaming=True, lookahead=LOOKAHEAD, input_rate=rate, **options)["path"])
    epochs = eeg(40, rate).reshape(40, 1, -1) + 200
    epochs[4], epochs[9], epochs[15], epochs[30, 0, 3 * rate : 7 * rate] = 0, np.nan, np.inf, 5
    epochs[20] = np.random.default_rng(0).normal(0, 50, 30 * rate)
    if int8:
        # Eight bits move the probabilities, so the measure is the same file under ONNX Runtime.
        step = device_runtimes.under_onnxruntime(path)
        expected = device_runtimes.run_steps(step, device_runtimes.first_state(path), epochs)
    else:
        results = sleepzoo.Stream(model, rate=rate, unit="uV", lookahead=LOOKAHEAD).push(epochs.ravel())
        expected = np.array([*[[np.nan] * 5] * LOOKAHEAD, *(each.probabilities for each in results)])
    assert np.flatnonzero(np.isnan(expected[:, 0])).tolist() == [0, 1, 6, 11, 17, 22]
    assert len(set(expected.argmax(1))) >= 3
    return path, epochs, expected


def assert_same(probabilities, expected):
    np.testing.assert_allclose(probabilities, expected, atol=1e-4)
    np.testing.assert_array_equal(probabilities.argmax(1), expected.argmax(1))


@pytest.mark.parametrize("runtime", ["tract", "openvino"])
def test_the_step_graph_gives_the_same_stages_under(runtime, case):
    require(find_spec(runtime), f"needs `pip install {runtime}`")
    path, epochs, expected = case
    step = device_runtimes.RUNTIMES[runtime](path)
    assert_same(device_runtimes.run_steps(step, device_runtimes.first_state(path), epochs), expected)


@pytest.mark.parametrize("runtime", ["tract", "openvino"])
def test_the_step_graph_recovers_from_a_nan_in_its_state_under(runtime):
    require(find_spec(runtime), f"needs `pip install {runtime}`")
    path = Path(sleepzoo.export(ROOT / "tests/fixtures/format-1/bundle", streaming=True)["path"])
    step, state, epochs = device_runtimes.RUNTIMES[runtime](path), device_runtimes.first_state(path), eeg(2)
    expected = device_runtimes.run_steps(step, state, epochs.reshape(2, 1, -1))
    state[-1] = np.nan
    assert np.isfinite(expected).all()
    assert_same(device_runtimes.run_steps(step, state, epochs.reshape(2, 1, -1)), expected)


def test_an_imported_network_with_a_fourier_transform_runs_in_eight_bits_under_tract(tmp_path):
    require(find_spec("tract"), "needs `pip install tract`")
    text = """
    spectral (float[batch, 1, 3000] x) => (float[batch, 5] y) {
        frames = Reshape(x, framing)
        spectra = DFT <axis = 2, onesided = 1> (frames, length)
        sizes = ReduceL2 <axes = [1, 3], keepdims = 0> (spectra)
        y = MatMul(sizes, weights)
    }"""
    weights = random_weights(151, 5, size=1e-3)
    write_network(tmp_path / "a.onnx", text, framing=[-1, 10, 300, 1], length=300, weights=weights)
    bundle = import_onnx("a.onnx", "bundle", rate=100, layout="batch,channel,sample", scaling="zscore")
    write_night(tmp_path / "a.edf", 6)
    path = Path(sleepzoo.export(bundle, streaming=True, int8=True, calibrate="a.edf")["path"])
    step, state = device_runtimes.under_tract(path), device_runtimes.first_state(path)
    expected = [each.probabilities for each in sleepzoo.Stream(bundle, rate=100, unit="uV").push(eeg(4))]
    np.testing.assert_allclose(device_runtimes.run_steps(step, state, eeg(4).reshape(4, 1, -1)), expected, atol=0.01)


def test_the_step_graph_gives_the_same_stages_in_node(case):
    require(device_runtimes.has_node(), "needs Node, and `npm install` in examples/web")
    path, epochs, expected = case
    assert_same(device_runtimes.run_steps_in_node(path, epochs), expected)


@pytest.mark.filterwarnings("ignore:.* epochs have no usable signal")
def test_the_whole_night_file_gives_the_same_stages_in_node(model):
    require(device_runtimes.has_node(), "needs Node, and `npm install` in examples/web")
    signal = eeg(25)
    signal[9000:12_000] = np.nan
    stages = device_runtimes.node_example("stage.js", sleepzoo.export(model)["path"], signal)
    assert stages == list(sleepzoo.stage(signal, model, rate=100, unit="uV").stages)


def test_the_mobile_checker_says_yes(case):
    pytest.importorskip("onnxruntime", minversion="1.32", reason="the checker's lists of operators grow with it")
    verdicts = device_runtimes.mobile_verdicts(case[0])
    assert [verdict for verdict, _ in verdicts.values()] == ["YES"] * 3, verdicts
