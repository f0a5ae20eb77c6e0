"""`sleepzoo.nn.wrap`, and exports that must be right or be refused."""

import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import sleepzoo
from sleepzoo import SleepzooError
from sleepzoo.domain.errors import is_installed
from sleepzoo.domain.simulation import probe
from sleepzoo.networks import exporters
from sleepzoo.networks.onnx_export import varied_signal
from sleepzoo.nn import WindowDataset, create, restore, save, wrap
from sleepzoo.zoo.config import About
from support import ROOT, cli, run

SIMPLE = {"rate": 100, "layout": "batch,sample"}


class Net(nn.Module):
    """Any function of the waveform, then a linear layer."""

    def __init__(self, features=lambda x: x):
        super().__init__()
        torch.manual_seed(0)
        self.features = features
        self.classify = nn.Linear(features(torch.randn(2, 3000)).shape[1], 5)

    def forward(self, waveform):
        return self.classify(self.features(waveform / 100))


class Sequential(nn.Module):
    """From [batch, samples, channels] in volts to probabilities [batch, 5, epochs], with a second output."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.epochs = nn.Sequential(nn.Conv1d(2, 8, 3000, 3000), nn.BatchNorm1d(8), nn.Dropout())
        self.gru = nn.GRU(8, 5, batch_first=True)

    def forward(self, waveform):
        features = self.epochs(1e5 * waveform.transpose(1, 2)).transpose(1, 2)
        return {"features": features, "stages": (4 * self.gru(features)[0]).softmax(2).transpose(1, 2)}


def saved(module, **arguments):
    return sleepzoo.load(save(wrap(module, **SIMPLE | arguments), "bundle"), threads=1)


def assert_saved_correctly(module, atol=1e-4):
    signal = varied_signal(1, 13, 100)[:, ::-1].copy()
    model = saved(module)
    with torch.no_grad():
        expected = module(torch.tensor(signal).view(13, -1)).softmax(1)
    np.testing.assert_allclose(model.predict(signal), expected, atol=atol)
    return model


def line_of(function, text):
    """The pattern of a message that names this file, and the function's line that has the text."""
    lines, first = inspect.getsourcelines(function)
    number, line = next((first + at, line) for at, line in enumerate(lines) if text in line)
    return re.escape(f", at {__file__}:{number} (`{line.strip()}`). ")


def test_a_wrapped_module_computes_the_same_in_torch_and_as_a_bundle(cohort):
    module, signal = Sequential(), probe(2, 6, 100)
    module.gru.eval()
    model = wrap(
        module, rate=100, layout="batch,sample,channel", channels=["eeg", "eeg"], window=3, unit="V",
        stages=["REM", "N3", "N2", "N1", "W"], outputs="probabilities",
    )  # fmt: skip
    folder = save(model, "bundle", tag="lab", licence="MIT", data_name="Ours", citation="A paper", figures=["κ 0.7"])
    assert (module.training, module.epochs[2].training, module.gru.training) == (True, True, False)
    with torch.no_grad():
        expected = module.eval()(torch.tensor(signal.T / 1e6).reshape(2, -1, 2))["stages"]
        expected = expected.transpose(1, 2).flatten(0, 1).flip(1)
        torch.testing.assert_close(model.eval()(torch.tensor(signal)[None])[0].softmax(1), expected)
    np.testing.assert_allclose(sleepzoo.load(folder).predict(signal), expected, atol=1e-4)
    facts = [sleepzoo.info(folder)[key] for key in ("name", "licence", "training_data", "citation", "paper_figures")]
    assert facts == ["imported-lab", "MIT", "Ours", "A paper", ["κ 0.7"]]
    for streaming in (False, True):
        assert sleepzoo.export(folder, streaming=streaming)["difference"] < 1e-4


@pytest.mark.parametrize("scaling", ["zscore", "iqr"])
def test_scaling_is_the_same_in_torch_and_in_the_bundle(scaling):
    model, signal = wrap(nn.Linear(3000, 5).double(), scaling=scaling, **SIMPLE), probe(1, 20, 100) + 70
    with torch.no_grad():
        expected = model(torch.tensor(signal)[None])[0].softmax(1)
    np.testing.assert_allclose(sleepzoo.load(save(model, "bundle")).predict(signal), expected, atol=2e-3)
    assert next(model.parameters()).dtype == torch.float64


@pytest.mark.parametrize(
    ("module", "changes", "message"),
    [
        (Net(), {"rate": 128}, r"(?s)expected input is \[batch, 3840\], but Net fails on .*\[3, 3840\].*3000x5"),
        (nn.Linear(3000, 4), {}, r"expected output is \[3, 5\].* Linear gives \[3, 4\]"),
        (Net(), {"outputs": "probabilities"}, "are not probabilities"),
        (nn.Sequential(Net(), nn.Softmax(1)), {}, "are not logits"),
        (Net(lambda x: x - x.mean(0)), {}, "depends on the other windows"),
        (Net().state_dict(), {}, "not a OrderedDict. Build the network"),
    ],
)
def test_a_wrong_argument_is_explained_at_once(module, changes, message):
    with pytest.raises(SleepzooError, match=message):
        wrap(module, **SIMPLE | changes)


def test_what_needs_a_plugin_says_so(cohort):
    model = wrap(Net(), **SIMPLE)
    folder, night = save(model, "bundle"), cohort / "p2.edf"
    for attempt in (
        lambda: restore(folder),
        lambda: sleepzoo.train("tiny", cohort, "out", start_from=folder),
        lambda: sleepzoo.personalize(folder, night, night.with_suffix(".hypnogram.csv"), "out"),
        lambda: WindowDataset(cohort, model),
    ):
        with pytest.raises(SleepzooError, match=r"needs a plugin.*cannot be fine-tuned"):
            attempt()


@pytest.mark.skipif(not is_installed("braindecode"), reason="needs braindecode")
def test_the_docs_example_wraps_a_braindecode_model(cohort, tmp_path):
    """It runs in a process of its own, because importing braindecode warns, and changes MNE's settings."""
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "importing.md").read_text("utf-8"), re.S)[1]
    assert len([line for line in example.splitlines() if line]) <= 10
    before = """
import braindecode.models, torch
torch.manual_seed(0)
trained = braindecode.models.SleepStagerChambon2018(n_chans=1, sfreq=100, n_outputs=5, n_times=3000).eval()
torch.save(trained.state_dict(), "chambon.pt")
"""
    after = """
import numpy
signal = sleepzoo.domain.simulation.probe(1, 30, 100)
expected = trained(torch.tensor((signal - signal.mean()) / signal.std()).view(30, 1, -1)).softmax(1).detach()
print(numpy.abs(sleepzoo.load("chambon").predict(signal) - expected.numpy()).max(), float(expected.std(0).max()))
"""
    (tmp_path / "night.edf").symlink_to(cohort / "p2.edf")
    gap, spread = map(float, run([sys.executable, "-c", before + example + after]).stdout.split()[-2:])
    assert gap < 1e-5 < 1e-3 < spread
    assert len(sleepzoo.read_hypnogram("night.csv")) == 60


def research_features(x):
    spectrum = torch.stft(x, 64, 64, window=torch.hann_window(64), return_complex=True).abs().mean(2)
    start = x[:, None, :100]
    pooled = [functional.adaptive_avg_pool1d(start, 7)[:, 0], functional.adaptive_max_pool1d(start, 7)[:, 0]]
    rest = [torch.fft.rfft(x[:, :128]).abs(), x.quantile(0.75, 1, keepdim=True), x.diff()[:, :9]]
    return torch.cat([spectrum, *pooled, *rest, functional.rms_norm(x, [3000])[:, :9]], 1).tanh()


def test_the_operators_that_researchers_write_are_saved_and_exported():
    model = assert_saved_correctly(Net(research_features))
    assert sleepzoo.export(model, streaming=True)["multiplications"] > 0
    assert sleepzoo.export(model)["difference"] < 1e-4
    assert Path(__file__).name.encode() not in (model.path / "context.onnx").read_bytes()


@pytest.mark.parametrize(
    "features",
    [
        pytest.param(lambda x: x.view(-1, 30, 100).unfold(-1, 20, 10).mean(-1).flatten(1), id="unfold"),
        pytest.param(lambda x: x.reshape(len(x), 30, -1).mean(2), id="len"),
    ],
)
def test_what_the_tracer_gets_wrong_is_exported_correctly(features):
    assert_saved_correctly(Net(features))


def test_a_loop_over_the_batch_is_refused_with_the_line():
    def one_by_one(x):
        return torch.stack([x[row, :9] for row in range(len(x))])

    with pytest.raises(SleepzooError, match=line_of(one_by_one, "len(x)") + r"Write x\.shape\[0\]"):
        saved(Net(one_by_one))


def test_a_branch_on_the_signal_is_refused_even_if_no_test_signal_takes_it(capfd):
    def clipped(x):
        if x.abs().max() > 1e9:
            return x.clamp(-1, 1)
        return x

    with pytest.raises(SleepzooError, match=line_of(clipped, "if x") + ".*torch.where"):
        saved(Net(clipped))
    assert capfd.readouterr() == ("", "")
    assert not Path("bundle").exists()


@pytest.mark.parametrize("select", [torch.nonzero, lambda mask: mask[mask]], ids=["nonzero", "mask"])
def test_a_branch_on_a_count_of_samples_is_refused_too(select):
    def muted(x):
        if int(select(x.abs() > 1e9).shape[0]):
            return 0 * x
        return x

    with pytest.raises(SleepzooError, match=line_of(muted, "if int") + ".*torch.where"):
        saved(Net(muted))


def test_a_tensors_data_is_refused_with_the_line():
    def doubled(x):
        return 2 * x.data

    with pytest.raises(SleepzooError, match=line_of(doubled, "x.data") + r"Write x\.detach"):
        saved(Net(doubled))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_compiled_form_that_does_not_export_is_named(monkeypatch):
    monkeypatch.setattr(exporters, "with_tracer", lambda job: None)
    linear = nn.Linear(3000, 5)
    for module in (torch.jit.script(linear), torch.export.export(linear, (torch.zeros(3, 3000),)).module()):
        with pytest.raises(SleepzooError, match="Use the module that it was made from"):
            saved(module)


def test_leaving_torch_for_scipy_is_refused_with_the_line():
    from scipy.signal import detrend

    def detrended(x):
        samples = x.numpy()
        return torch.from_numpy(detrend(samples))

    with pytest.raises(SleepzooError, match=line_of(detrended, "numpy()") + "Use torch's own functions"):
        saved(Net(detrended))


def test_an_operator_that_onnx_lacks_is_refused_with_the_line_and_a_substitute():
    def centred(x):
        return x - x.median(1, keepdim=True).values

    with pytest.raises(SleepzooError, match="aten::median.*" + line_of(centred, "median") + "Write torch.quantile"):
        saved(Net(centred))


def test_a_branch_on_a_stored_setting_is_no_obstacle(monkeypatch):
    net = Net()
    net.register_buffer("gain", torch.tensor(2.0))
    net.features = lambda x: x * net.gain if net.gain > 1 else x
    monkeypatch.delattr(exporters, "with_torch_export")
    assert_saved_correctly(net)


@pytest.mark.parametrize(("limit", "recording"), [(10, None), (500, "loud.edf")])
def test_a_difference_on_loud_epochs_is_found(monkeypatch, limit, recording):
    """Both exporters are made to miss a clamp, which only the varied signal or the user's recording reaches."""
    from sleepzoo.io.simulated import simulated_edf

    Path("loud.edf").write_bytes(simulated_edf({"C4-M1": (probe(1, 10, 100)[0] + np.float32(6e4), 100)}))
    net = Net(lambda x: x if torch.jit.is_tracing() else x.clamp(max=limit))
    net.classify.weight.data *= 1e-2
    monkeypatch.setattr(exporters, "with_torch_export", exporters.with_tracer)
    if recording:
        save(wrap(net, **SIMPLE), "unaware")
    with pytest.raises(SleepzooError, match=r"probabilities differ from torch's in \d+ of"):
        save(wrap(net, **SIMPLE), "bundle", recording=recording)


def test_rounding_that_a_network_magnifies_is_not_taken_for_a_wrong_export(tmp_path):
    """A pure tone leaves the other bands empty, and their logarithm is then all rounding."""
    waves = np.sin(2 * np.pi * np.outer(np.arange(3000) / 100, [10, 3, 7, 13])).astype(np.float32)
    tone, other_bands = np.tile(50 * waves[:, 0], (1, 6)), torch.tensor(waves[:, 1:])
    model = wrap(Net(lambda x: ((x @ other_bands).abs() + 1e-12).log() / 10), **SIMPLE)
    exported = sleepzoo.load(model.write(About(name="tone"), tmp_path / "bundle", tone))
    with torch.no_grad():
        assert np.abs(exported.predict(tone) - model(torch.tensor(tone)[None])[0].softmax(1).numpy()).max() > 1e-3


def test_a_plugin_passes_every_check_with_the_tracer_switched_off(monkeypatch):
    """scripts/check_torch_export.py does this for every architecture."""
    monkeypatch.setattr(exporters, "with_tracer", lambda job: None)
    assert "ok    step graph" in cli("plugin", "check", "tiny").stdout


def test_cohort_statistics_that_were_never_set_are_refused(cohort):
    model = create("tiny", normalisation="cohort")
    with pytest.raises(SleepzooError, match="statistics were never set"):
        save(model, "bundle")
    WindowDataset(cohort / "p2.edf", model)
    assert sleepzoo.load(save(model, "bundle")).name == "tiny-custom"
