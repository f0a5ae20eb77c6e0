"""The step graph under plain ONNX Runtime, driven as a device would drive it."""

import json
import re
import shutil
import sys

import numpy as np
import onnx
import onnxruntime
import pytest

import sleepzoo
from sleepzoo import SleepzooError
from sleepzoo.exporting import step_graph
from sleepzoo.exporting.graphs import Builder
from sleepzoo.exporting.step_state import State
from support import ROOT, cli, eeg, run, write_night
from support.interference import mains

SMALL = ROOT / "tests" / "fixtures" / "format-1" / "bundle"
STARTERS = [row["name"] for row in sleepzoo.list_models("*-starter")]


def open_session(graph):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(graph, options)


class Device:
    def __init__(self, path):
        self.session = open_session(path)
        self.shape, state_shape = (each.shape for each in self.session.get_inputs())
        self.state = np.zeros(state_shape, np.float32)

    def step(self, samples):
        feeds = {"samples": np.broadcast_to(samples, self.shape).astype(np.float32), "state": self.state}
        probabilities, valid, self.state = self.session.run(["probabilities", "valid", "next_state"], feeds)
        assert np.isfinite(self.state).all()
        assert valid.tolist() == [1] or (valid.tolist() == [0] and not probabilities.any())
        return probabilities if valid[0] else np.full(5, np.nan)

    def night(self, signal, lookahead):
        """Flat epochs at the end bring the last ones out."""
        signal = np.atleast_2d(signal)
        epochs = np.split(signal, signal.shape[1] // self.shape[1], axis=1)
        rows = np.array([self.step(epoch) for epoch in [*epochs, *[0] * lookahead]])
        assert np.isnan(rows[:lookahead]).all()
        return rows[lookahead:]


def from_stream(model, signal, rate, lookahead):
    stream = sleepzoo.Stream(model, rate=rate, unit="uV", lookahead=lookahead)
    return np.array([each.probabilities for each in stream.push(signal) + stream.close()])


def assert_like_stream(model, signal, rate=100, lookahead=2, **options):
    facts = sleepzoo.export(model, streaming=True, lookahead=lookahead, input_rate=rate, **options)
    expected = from_stream(model, signal, rate, lookahead)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(Device(facts["path"]).night(signal, lookahead), expected, atol=1e-4)


@pytest.fixture(scope="module")
def default_file(model, tmp_path_factory):
    return sleepzoo.export(model, tmp_path_factory.mktemp("step"), streaming=True, lookahead=2)["path"]


@pytest.mark.parametrize("name", STARTERS)
def test_every_starter_exports_with_fixed_shapes_and_no_control_flow(name):
    output = cli("export", name, "--onnx", "--streaming", "--lookahead", 2).stdout
    assert float(re.search(r"`Stream` to (\S+)\.", output)[1]) <= 1e-4
    model, rate = onnx.load(f"{name}-step.onnx"), sleepzoo.load(name).rate
    onnx.checker.check_model(model, full_check=True)
    graph, metadata = onnx.shape_inference.infer_shapes(model).graph, {e.key: e.value for e in model.metadata_props}
    shapes = {
        value.name: [axis.dim_value for axis in value.type.tensor_type.shape.dim]
        for value in (*graph.input, *graph.output, *graph.value_info)
    }
    state = [int(metadata["state_size"])]
    assert [(value.name, shapes[value.name]) for value in (*graph.input, *graph.output)] == [
        ("samples", [1, 30 * rate]), ("state", state), ("probabilities", [5]), ("valid", [1]), ("next_state", state),
    ]  # fmt: skip
    assert all(shapes[name] and all(shapes[name]) for node in graph.node for name in node.output if name)
    assert not {"Loop", "If", "Scan", "Shape"} & {node.op_type for node in graph.node}
    assert (metadata["lookahead"], metadata["licence"]) == ("2", "BSD-3-Clause")


@pytest.mark.parametrize(("rate", "lookahead"), [(100, 0), (100, 19), (64, 1), (250, 2), (256, 2)])
def test_it_gives_what_stream_gives(model, rate, lookahead):
    assert_like_stream(model, eeg(25, rate, seed=3) + 300, rate, lookahead)


@pytest.mark.parametrize("rate", [100, 128])
def test_a_format_1_bundle_with_no_filters(rate):
    assert_like_stream(SMALL, eeg(15, rate), rate, lookahead=5)


def test_several_channels_of_which_one_may_stand_still(random_bundle):
    pytest.importorskip("torch")
    bundle = random_bundle("tiny", channels=["eeg", "eog", "other:posture"], normalisation="cohort")
    signal = np.stack([eeg(10), eeg(10, seed=1), np.ones(30_000, np.float32)])
    signal[1, 9000:12_000] = signal[0, 15_200:15_900] = 0
    assert_like_stream(bundle, signal)


def test_a_filter_that_reaches_past_one_epoch_and_a_window_of_one(random_bundle):
    pytest.importorskip("torch")
    bundle = random_bundle("seqsleepnet", highpass=0.03, window=1, stride=1, normalisation="night")
    assert sleepzoo.load(bundle).config.margin > 3000
    assert_like_stream(bundle, eeg(4) + 300, lookahead=0)


def test_a_model_that_takes_any_channels_gets_a_fixed_number(pulled):
    assert_like_stream(pulled("robustsleepnet"), np.stack([eeg(4, 120), eeg(4, 120, seed=1)]), 120, channels=2)


@pytest.mark.parametrize("fault", [0, -812.5, np.nan, np.inf, 3e38, "flicker", "white noise", "hum", "clipped"])
def test_a_bad_epoch_is_not_valid_and_leaves_no_trace(model, default_file, fault):
    signal, lost = eeg(12).reshape(12, -1), eeg(12).reshape(12, -1)
    lost[[0, 5, 6]] = np.nan
    random = np.random.default_rng(0)
    made = {
        "flicker": random.integers(0, 3, 3000) * 0.2,
        "white noise": random.normal(0, 300, (3, 3000)),
        "hum": mains(3000, 100, 60),
        "clipped": np.clip(signal[[0, 5, 6]], -6, 6),
    }
    signal[[0, 5, 6]] = made.get(fault, fault)
    rows = Device(default_file).night(signal.ravel(), 2)
    assert np.flatnonzero(np.isnan(rows[:, 0])).tolist() == [0, 5, 6]
    np.testing.assert_allclose(rows, from_stream(model, lost.ravel(), 100, 2), atol=1e-4)


def test_a_gap_of_any_length_leaves_the_same_state(default_file):
    device = Device(default_file)
    device.night(eeg(5), 2)
    state = device.state
    for fault in (np.nan, 0, np.inf, 4):
        device.step(fault)
        np.testing.assert_array_equal(device.state, state)


@pytest.mark.parametrize(("seconds", "valid"), [(1, True), (15, True), (16, False)])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_flat_seconds_are_filled_as_stream_fills_them(model, default_file, seconds, valid, noise):
    signal = eeg(6)
    signal[6100 : 6100 + 100 * seconds] = np.random.default_rng(0).normal(0, noise, 100 * seconds)
    rows = Device(default_file).night(signal, 2)
    assert np.isfinite(rows[2]).all() == valid
    np.testing.assert_allclose(rows, from_stream(model, signal, 100, 2), atol=1e-4)


def damaged_epochs(rate, random):
    """Each kind of damage at many strengths, on both sides of its limit, after enough good epochs for a usual level."""
    good, size = eeg(12, rate).reshape(12, -1), 30 * rate

    def with_stretch(epoch, value):
        length = int(random.uniform(13, 18) * rate)
        start = random.integers(size - length)
        return np.where((np.arange(size) >= start) & (np.arange(size) < start + length), value, epoch)

    kinds = {
        "flat": lambda epoch: with_stretch(epoch, 0),
        "flat at the rail": lambda epoch: with_stretch(epoch, 400),
        "a gap": lambda epoch: with_stretch(epoch + 300, np.nan),
        "lost samples": lambda epoch: np.where(random.random(size) < random.uniform(0, 0.2), np.nan, epoch + 300),
        "clipped": lambda epoch: np.clip(epoch, *np.array([-1, 1]) * random.uniform(4, 40)),
        "faint": lambda epoch: epoch * 10 ** random.uniform(-1.8, 0),
        "under noise": lambda epoch: epoch + random.normal(0, 10 ** random.uniform(1, 3), size),
        "under hum": lambda epoch: epoch * random.integers(2) + mains(size, rate, random.choice([50, 60])),
    }
    damaged = [(kind, make(epoch)) for epoch in good for kind, make in kinds.items()]
    return zip(*[("good", epoch) for epoch in good], *damaged, strict=True)


@pytest.mark.parametrize("rate", [100, 125])
def test_valid_agrees_with_stream_on_every_kind_of_damage(rate):
    kinds, epochs = map(np.array, damaged_epochs(rate, np.random.default_rng(0)))
    rows = Device(sleepzoo.export(SMALL, streaming=True, input_rate=rate)["path"]).night(epochs.ravel(), 0)
    expected = np.isfinite(from_stream(SMALL, epochs.ravel(), rate, 0)[:, 0])
    assert kinds[np.isfinite(rows[:, 0]) != expected].tolist() == []
    assert set(kinds[expected]) - set(kinds[~expected]) == {"good"}
    assert set(kinds[expected]) == set(kinds)


def test_an_hour_of_loud_noise_before_the_night_changes_nothing(default_file):
    noise = np.random.default_rng(0).normal(0, 300, 120 * 3000)
    after_noise = Device(default_file).night(np.concatenate([noise, eeg(20)]), 2)
    assert np.isnan(after_noise[:120]).all()
    np.testing.assert_array_equal(after_noise[120:], Device(default_file).night(eeg(20), 2))


@pytest.mark.parametrize("added", ["50 Hz", "60 Hz", "spikes", "lost samples"])
def test_hum_spikes_and_lost_samples_are_repaired(default_file, added):
    signal = eeg(20) + 300
    if added.endswith("Hz"):
        signal += mains(len(signal), 100, int(added[:2]))
    else:
        signal[::700] += 1200 if added == "spikes" else np.nan
    clean, repaired = (Device(default_file).night(each, 2) for each in (eeg(20) + 300, signal))
    assert np.abs(repaired - clean).mean() < 0.005


@pytest.mark.parametrize("value", [np.nan, -np.inf, 3e38])
def test_a_damaged_state_starts_again(default_file, value):
    expected = Device(default_file).night(eeg(4, seed=1), 2)
    device = Device(default_file)
    for place in np.linspace(0, len(device.state) - 1, 5).astype(int):
        device.step(eeg(1))
        device.state[place] = value
        np.testing.assert_array_equal(device.night(eeg(4, seed=1), 2), expected)


def test_the_running_mean_does_not_drift_in_fourteen_days():
    """The second week is much louder, so a mean that had stopped moving would show."""
    build = Builder()
    state = State(build)
    build.op("Identity", step_graph._running_mean(build, state, "value", [8], "count", "usable"), output="mean")
    build.op("Identity", state.next(), output="next_state")
    inputs = {"value": [8], "count": [1], "usable": [1], "state": [state.size]}
    session = open_session(build.model(inputs, {"mean": [8], "next_state": [state.size]}).SerializeToString())
    values = np.random.default_rng(0).normal(np.repeat([[20], [50]], 7 * 2880, 0), 5, (14 * 2880, 8)).astype("f4")
    feeds = {"usable": np.ones(1, "f4"), "state": np.zeros(state.size, "f4")}
    for count, value in enumerate(values, 1):
        mean, feeds["state"] = session.run(None, feeds | {"value": value, "count": np.array([count], "f4")})
    np.testing.assert_allclose(mean, values.mean(0, float), atol=2 * np.spacing(mean.max()), rtol=0)


def test_the_default_in_eight_bits_is_small_and_keeps_its_stages(tmp_path, default_file):
    write_night(tmp_path / "a.edf", 100)
    facts = sleepzoo.export(streaming=True, lookahead=2, int8=True, calibrate="a.edf")
    device = Device(facts["path"])
    assert facts["bytes"] == (tmp_path / facts["path"]).stat().st_size < 500_000
    assert facts["state_bytes"] == device.state.nbytes < 256_000
    small, full = (each.night(eeg(100, seed=4), 2) for each in (device, Device(default_file)))
    assert 0 < np.abs(small - full).max() < 0.1
    assert np.mean(small.argmax(1) == full.argmax(1)) >= 0.97


def test_a_step_graph_that_differs_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(step_graph, "window_ages", lambda epochs, window: np.arange(window)[::-1])
    for rate in (100, 200):
        with pytest.raises(SleepzooError, match="differs from `Stream`"):
            sleepzoo.export(SMALL, streaming=True, input_rate=rate)
    assert not list(tmp_path.glob("*.onnx"))


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--lookahead", 2], "add --streaming"),
        (["--streaming", "--lookahead", 6], "from 0 to 5"),
        (["--streaming", "--lookahead", -1], "from 0 to 5"),
        (["--streaming", "--channels", 2], "exactly these channels: eeg"),
        (["--streaming", "--input-rate", 8], "from 32 to 4096"),
    ],
)
def test_mistakes_are_named(arguments, complaint):
    assert complaint in cli("export", SMALL, *arguments, fails=True).output


def test_an_ensemble_is_refused_by_its_members():
    for refused in (sleepzoo.export, lambda name: sleepzoo.Stream(name, rate=100, unit="uV")):
        with pytest.raises(SleepzooError, match=r"robustsleepnet.*seqsleepnet-shhs"):
            refused("ensemble")


def test_a_model_that_needs_the_whole_recording_does_not_stream(tmp_path):
    config_path = shutil.copytree(SMALL, tmp_path / "whole") / "config.json"
    config = json.loads(config_path.read_text("utf-8")) | {"format_version": 2, "whole_recording": True}
    config_path.write_text(json.dumps(config))
    with pytest.raises(SleepzooError, match="must see the whole recording"):
        sleepzoo.Stream("./whole", rate=100, unit="uV")
    assert "must see the whole recording" in cli("export", "./whole", "--streaming", fails=True).output


@pytest.mark.filterwarnings("ignore:.* epochs have no usable signal")
def test_the_documented_loops_need_no_sleepzoo(model, default_file):
    page = (ROOT / "docs" / "edge.md").read_text("utf-8")
    snippets = [code for code in re.findall(r"```python\n(.*?)```", page, re.S) if "InferenceSession" in code]
    shutil.copy(default_file, "step.onnx")
    sleepzoo.export(model, "model.onnx")
    signal = eeg(25)
    signal[9000:12_000] = 0
    np.save("eeg.npy", signal)
    stream = sleepzoo.Stream(model, rate=100, unit="uV", lookahead=2)
    streamed = [each.stage for each in stream.push(signal) + stream.close()]
    whole = sleepzoo.stage(signal, model, rate=100, unit="uV").stages
    for snippet, stages in zip(snippets, (streamed, whole), strict=True):
        assert snippet.index("ORT_DISABLE_TELEMETRY") < snippet.index("import onnxruntime")
        output = run([sys.executable, "-c", f"import sys; sys.modules['sleepzoo'] = None\n{snippet}"]).stdout
        assert [line.split() for line in output.splitlines()] == [[str(at), each] for at, each in enumerate(stages)]
