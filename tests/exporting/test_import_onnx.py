"""`sleepzoo import`: a third-party ONNX file becomes an ordinary bundle."""

import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import onnx
import onnx.reference
import pytest
from onnx import TensorProto
from scipy.special import softmax

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.domain.simulation import probe
from sleepzoo.exporting.importing.onnx_file import import_onnx
from sleepzoo.io.recordings import open_recording
from sleepzoo.signals.resampling import resample
from support import ROOT, cli, run
from support.hub_server import TOKEN
from support.onnx_networks import random_weights, run_bare, write_linear, write_network, write_usleep_like

USLEEP = {"rate": 128, "layout": "batch,epoch,sample,channel", "scaling": "iqr"}
SIMPLE = {"rate": 100, "layout": "batch,sample"}
FILE = Path("net.onnx")


def imported(**arguments):
    return sleepzoo.load(import_onnx(FILE, "bundle", **arguments), threads=1)


def bare_usleep(signal):
    """Run the file as U-Sleep's authors do: exact quartiles, and windows that do not overlap."""
    low, median, high = np.percentile(signal.astype(float), [25, 50, 75], axis=1, keepdims=True)
    scaled = np.clip((signal - median) / (high - low), -20, 20).astype(np.float32)
    return np.concatenate([run_bare(FILE, each[None])[0] for each in scaled.T.reshape(-1, 35, 3840, len(signal))])


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (0.05, 0), (40, 0), (1, 800), (1, -30_000)])
def test_iqr_follows_the_exact_quartiles_at_any_gain_and_offset(gain, offset):
    write_usleep_like(FILE)
    signal = probe(2, 70, 128) * np.float32([[gain], [1]]) + np.float32(offset)
    signal[:, 5000:5100] += 3000
    model = imported(channels="eeg,eog", **USLEEP)
    assert np.abs(model.predict(signal) - bare_usleep(signal)).max() < 3e-3
    assert (model.config.window, model.config.options["outputs"]) == (35, "probabilities")
    assert not model.config.inputs.needs_calibration


def test_iqr_follows_the_exact_quartiles_on_a_real_night(shared):
    write_usleep_like(FILE, channels=1)
    lead = open_recording(next((shared / "data" / "train" / "night").glob("*.edf"))).signals[0]
    samples = lead.read(0, int(lead.length // (35 * 30 * lead.rate) * 35 * 30 * lead.rate))
    signal = resample(np.float32(samples)[None], lead.rate, 128)
    expected = bare_usleep(signal)
    assert expected.std(0).max() > 0.05
    assert np.abs(imported(**USLEEP).predict(signal) - expected).mean() < 1e-3


@pytest.mark.parametrize(
    ("layout", "shape", "output", "to_input", "to_epochs"),
    [
        ("batch,channel,sample", ["n", 2, 9000], ["n", 5, 3], "bces", (0, 2, 1)),
        ("batch,sample,channel", [1, 9000, 2], [1, 3, 5], "besc", (0, 1, 2)),
        ("batch,epoch,channel,sample", ["n", 3, 2, 3000], ["n", 3, 5], "becs", (0, 1, 2)),
        (("batch", "channel", "epoch", "sample"), [4, 2, 3, 3000], [4, 5, 3], "bces", (0, 2, 1)),
    ],
)
def test_each_layout_gives_what_the_bare_file_gives(layout, shape, output, to_input, to_epochs):
    write_linear(FILE, shape, output)
    signal = probe(2, 12, 100)
    windows = np.einsum(f"cbes->{to_input}", signal.reshape(2, 4, 3, 3000)).reshape(4, *shape[1:])
    batches = windows[:, None] if shape[0] == 1 else [windows]
    logits = np.concatenate([run_bare(FILE, batch) for batch in batches]).transpose(to_epochs).reshape(12, 5)
    model = imported(rate=100, layout=layout, channels=["eeg", "eog"])
    np.testing.assert_allclose(model.predict(signal), softmax(logits, 1), atol=1e-4)


def test_the_unit_the_order_of_stages_and_zscore_are_applied():
    write_linear(FILE, ["n", 3000], ["n", 5], TensorProto.DOUBLE, size=0.03)
    signal = probe(1, 8, 100) + 200
    for arguments, given in (
        ({"unit": "mV"}, signal / 1000),
        ({"scaling": "zscore"}, (signal - signal.mean()) / signal.std()),
    ):
        expected = softmax(run_bare(FILE, given.reshape(8, 3000).astype(float)), 1)[:, [0, 2, 3, 4, 1]]
        model = imported(stages="Wake,R,N1,N2,N3", **SIMPLE, **arguments)
        np.testing.assert_allclose(model.predict(signal), expected, atol=1e-4)


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]])
def test_five_epochs_are_told_from_five_stages(order):
    text = "n (float[n, 5, 3000] x) => (float[n, 5, 5] y) { s = MatMul(x, w)\n y = Transpose <perm = %s> (s) }"
    write_network(FILE, text % order, w=(weights := random_weights(3000, 5, size=1e-3)))
    signal = probe(1, 5, 100)
    probabilities = imported(rate=100, layout="batch,epoch,sample").predict(signal)
    np.testing.assert_allclose(probabilities, softmax(signal.reshape(5, -1) @ weights, 1), atol=1e-4)


@pytest.mark.parametrize("opset", [18, 20, 23])
def test_a_newer_operator_set_is_converted_so_that_the_bundle_exports(opset):
    if opset > onnx.defs.onnx_opset_version():
        pytest.skip("this version of onnx is older than the operator set")
    activation = {18: "Mish(normal)", 20: "Gelu(normal)", 23: "RMSNormalization(normal, scale)"}[opset]
    text = f"""
    n (float[n, 3000] x) => (float[n, 5] y) {{
        level = ReduceMean(x, last)
        centred = Sub(x, level)
        features = local.Project(centred, w)
        normal, unused = Split <num_outputs = 2, axis = 1> (features)
        y = {activation}
    }}
    <domain: "local", opset_import: ["" : {opset}]> Project (a, b) => (c) {{ c = MatMul(a, b) }}"""
    weights = {"last": [-1], "w": random_weights(3000, 9, size=1e-3), "scale": random_weights(5)}
    write_network(FILE, text, opset, ', "local" : 1', **weights)
    signal = probe(1, 4, 100)
    expected = softmax(run_bare_with_functions(signal.reshape(4, -1)), 1)
    np.testing.assert_allclose(
        sleepzoo.load(sleepzoo.export(imported(**SIMPLE))["path"]).predict(signal), expected, atol=1e-4
    )


def run_bare_with_functions(value):
    return onnx.reference.ReferenceEvaluator(str(FILE)).run(None, {"x": value})[0]


@pytest.mark.parametrize("batch", ["batch", 1, 2])
def test_an_imported_model_is_exported_and_streamed(batch):
    write_usleep_like(FILE, batch, channels=1)
    model, signal = imported(**USLEEP), probe(1, 75, 128)
    whole = sleepzoo.load(sleepzoo.export(model, "whole.onnx")["path"])
    np.testing.assert_allclose(whole.predict(signal), model.predict(signal), atol=1e-4)
    step = sleepzoo.export(model, "step.onnx", streaming=True, lookahead=1)["path"]
    streams = [sleepzoo.Stream(each, rate=128, unit="uV", lookahead=1) for each in (model, step)]
    ours, theirs = ([epoch.probabilities for epoch in each.push(signal[:, : 5 * 3840])] for each in streams)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
    assert len(ours) == 4


@pytest.mark.filterwarnings("ignore:The mean confidence is")
def test_the_docs_command_gives_a_bundle_that_is_staged_compared_averaged_and_pushed(cohort, hub, monkeypatch):
    page = (ROOT / "docs" / "importing.md").read_text("utf-8")
    command = shlex.split(re.search(r"```sh\n(sleepzoo import .*?[^\\])\n", page, re.S)[1].replace("\\\n", ""))
    write_usleep_like(Path(command[2]), channels=1)
    command[command.index("--channels") + 1] = "eeg"
    script = "import sys; from sleepzoo.cli import main; main(standalone_mode=False); sys.exit('torch' in sys.modules)"
    folder = Path(run([sys.executable, "-c", script, *command[1:]]).stdout.strip())
    config, card = json.loads((folder / "config.json").read_text()), (folder / "README.md").read_text("utf-8")
    assert config["format_version"] == 1
    for flag in ("--data-name", "--citation"):
        assert command[command.index(flag) + 1] in card

    night, default = cohort / "p2.edf", sleepzoo.load()
    alone = [sleepzoo.stage(night, each).probabilities for each in (folder, default)]
    np.testing.assert_allclose(sleepzoo.stage(night, [folder, default]).probabilities, np.mean(alone, 0), atol=1e-5)
    assert "imported-" in cli("compare", night, "-m", folder, "-m", default.name).stdout
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    np.testing.assert_array_equal(sleepzoo.stage(night, sleepzoo.push(folder)).probabilities, alone[0])


@pytest.mark.parametrize("function", ["embed", "explain"])
def test_a_bundle_with_no_plugin_says_what_it_cannot_do(cohort, function):
    write_linear(FILE, ["n", 3000], ["n", 5])
    with pytest.raises(SleepzooError, match=r"needs a plugin, and imported-net has none.*cannot be fine-tuned"):
        getattr(sleepzoo, function)(cohort / "p2.edf", imported(**SIMPLE))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": 100}, r"expected input is \[batch, 35, 3000, 2\], and net.onnx takes \[batch, 35, 3840, 2\]"),
        (
            {"layout": "batch,epoch,channel,sample"},
            r"expected input is \[batch, 35, 2, 3840\], .* \[batch, 35, 3840, 2\]",
        ),
        ({"layout": "batch,channel,sample"}, r"expected input is \[batch, 2, 3840\], .* \[batch, 35, 3840, 2\]"),
        ({"channels": "eeg"}, r"expected input is \[batch, 35, 3840, 1\]"),
        ({"window": 20}, r"expected input is \[batch, 20, 3840, 2\]"),
        ({"layout": "batch,time"}, "A layout names the input's axes"),
        ({"rate": 127.5}, "rate in hertz must be a whole number"),
        ({"stages": "W,N1,N2,N3,N3"}, "each once"),
        ({"outputs": "logits"}, "are not logits: the scores of an epoch sum to 1"),
        ({"channels": "eeg,C4"}, "A channel is eeg, eog"),
        ({"tag": "Two Words"}, "A tag is"),
    ],
)
def test_a_wrong_argument_gets_one_message_and_writes_nothing(changes, message):
    write_usleep_like(FILE)
    with pytest.raises(SleepzooError, match=message):
        imported(**{**USLEEP, "channels": "eeg,eog", **changes})
    assert not Path("bundle").exists()


@pytest.mark.parametrize(
    ("shape", "output", "message"),
    [
        (["n", 3000], ["n", 4], r"expected output is \[3, 5\].* gives \[3, 4\]"),
        (["n", 6000], ["n", 5], r"expected output is \[3, 2, 5\].* gives \[3, 5\]"),
    ],
)
def test_a_wrong_number_of_outputs_is_refused(shape, output, message):
    write_linear(FILE, shape, output)
    with pytest.raises(SleepzooError, match=message):
        imported(**SIMPLE)


def test_logits_are_not_taken_as_probabilities_and_assumed_channels_are_named():
    write_linear(FILE, ["n", 2, 3000], ["n", 5])
    with pytest.warns(SleepzooWarning, match="assumed to be eeg,eog"), pytest.raises(SleepzooError, match="not probab"):
        imported(rate=100, layout="batch,channel,sample", outputs="probabilities")


def test_weights_in_constant_nodes_are_counted():
    text = """n (float[n, 3000] x) => (float[n, 5] y) {
        w = Constant <value = float[1, 5] {1, 2, 3, 4, 5}> ()
        level = ReduceMean <axes = [1]> (x)
        y = MatMul(level, w)
    }"""
    write_network(FILE, text)
    assert imported(**SIMPLE).config.parameters == 5


def test_a_network_that_mixes_its_batch_is_refused():
    text = (
        "n (float[n, 3000] x) => (float[n, 5] y) { s = MatMul(x, w)\n m = ReduceMean <axes = [0]> (s)\n y = Sub(s, m) }"
    )
    write_network(FILE, text, w=random_weights(3000, 5))
    with pytest.raises(SleepzooError, match="depends on the other windows in its batch"):
        imported(**SIMPLE)


CUSTOM = {
    "graph": "y = other.Run(s) }",
    "branch": "y = If (yes) <then_branch = t () => (a) { a = Relu(s) }, "
    "else_branch = e () => (b) { b = other.Run(s) }> }",
    "function": 'y = local.F(s) } <domain: "local", opset_import: ["other" : 1]> F (a) => (b) { b = other.Run(a) }',
    "unused function": 'y = Relu(s) } <domain: "local", opset_import: ["other" : 1]> F (a) => (b) { b = other.Run(a) }',
    "default domain": "y = SimplifiedLayerNormalization(s, s) }",
}


@pytest.mark.parametrize("ending", CUSTOM.values(), ids=CUSTOM)
def test_a_custom_operator_is_refused_wherever_it_is(ending):
    text = "n (float[n, 3000] x) => (float[n, 5] y) { s = MatMul(x, w)\n" + ending
    write_network(FILE, text, 17, ', "other" : 1, "local" : 1', w=random_weights(3000, 5), yes=True)
    with pytest.raises(SleepzooError, match="uses the custom operator"):
        imported(**SIMPLE)


def test_functions_that_never_end_are_refused():
    text = """n (float[n, 3000] x) => (float[n, 5] y) { y = local.F(x) }
    <domain: "local", opset_import: ["local" : 1]> F (a) => (b) { b = local.F(a) }"""
    write_network(FILE, text, 17, ', "local" : 1')
    with pytest.raises(SleepzooError, match="call each other without end"):
        imported(**SIMPLE)


def with_external_data(folder, location, **fields):
    """Write a model whose weights are said to be at `location`. Give its path and the weights' bytes."""
    folder.mkdir()
    model = onnx.load(write_linear(FILE, ["n", 3000], ["n", 5]))
    weights = model.graph.initializer[0]
    content, weights.data_location = weights.raw_data, TensorProto.EXTERNAL
    weights.ClearField("raw_data")
    for key, value in {"location": location, **fields}.items():
        weights.external_data.add(key=key, value=str(value))
    (folder / FILE).write_bytes(model.SerializeToString())
    return folder / FILE, content


def test_external_data_in_the_files_own_folder_goes_into_the_bundle(tmp_path):
    path, content = with_external_data(tmp_path / "model", "weights.bin", offset=4, length=60_000)
    (path.parent / "weights.bin").write_bytes(b"head" + content + b"tail")
    folder = import_onnx(path, "external", **SIMPLE)
    (path.parent / "weights.bin").unlink()
    signal = probe(1, 2, 100)
    np.testing.assert_array_equal(sleepzoo.load(folder).predict(signal), imported(**SIMPLE).predict(signal))
    with pytest.raises(SleepzooError, match=r"'weights\.bin', which is missing"):
        import_onnx(path, "external", **SIMPLE)
    (path.parent / "weights.bin").write_bytes(content[:100])
    with pytest.raises(SleepzooError, match="shorter than the model says"):
        import_onnx(path, "external", **SIMPLE)


@pytest.mark.parametrize("location", ["../weights.bin", "{outside}/weights.bin", "link.bin", "linked/weights.bin"])
def test_external_data_outside_the_files_folder_is_refused(tmp_path, location):
    path, content = with_external_data(tmp_path / "model", location.format(outside=tmp_path))
    (tmp_path / "weights.bin").write_bytes(content)
    (path.parent / "link.bin").symlink_to(tmp_path / "weights.bin")
    (path.parent / "linked").symlink_to(tmp_path)
    with pytest.raises(SleepzooError, match="external data outside its own folder"):
        import_onnx(path, "bundle", **SIMPLE)


@pytest.mark.parametrize("content", [b"", b"PK\x03\x04 a torch checkpoint", b"text"])
def test_a_file_that_is_not_onnx_is_named(content):
    FILE.write_bytes(content)
    arguments = ["--rate", 100, "--layout", "batch,sample"]
    assert "net.onnx is not an ONNX model" in cli("import", FILE, "-o", "bundle", *arguments, fails=True).stderr


def test_importing_again_keeps_an_edited_card():
    write_linear(FILE, ["n", 3000], ["n", 5])
    card = import_onnx(FILE, "bundle", **SIMPLE) / "README.md"
    card.write_text("My notes")
    with pytest.warns(SleepzooWarning, match="It is kept as"):
        import_onnx(FILE, "bundle", **SIMPLE, figures=["Kappa 0.5 on our data"])
    assert card.with_name("README.md.kept-1").read_text() == "My notes"
    assert "Kappa 0.5 on our data" in card.read_text("utf-8")
