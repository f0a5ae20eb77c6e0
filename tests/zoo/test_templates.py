"""The templates that the plugins ship, and the tracing that makes them."""

import numpy as np
import pytest

import sleepzoo
from sleepzoo.domain.simulation import probe
from sleepzoo.plugin import Converted
from sleepzoo.runtime.conversion import fill_template
from sleepzoo.zoo.config import About
from sleepzoo.zoo.registry import catalogue, plugins
from sleepzoo.zoo.templates import read_template

torch = pytest.importorskip("torch")

OURS = {plugin.name for plugin in plugins() if plugin.package == "sleepzoo"}
CONVERTED = [each for each in catalogue() if isinstance(each.weights, Converted) and each.architecture.name in OURS]
STALE = "The template is stale: run python scripts/write_templates.py"


def with_random_weights(architecture, **options):
    """Every tensor differs from every other, so that none can stand in for another unnoticed."""
    from sleepzoo.nn import create

    torch.manual_seed(0)
    model = create(architecture, **options)
    for tensor in model.network.state_dict().values():
        if tensor.is_floating_point():
            tensor.add_(0.02 * torch.randn_like(tensor))
    return model


def assert_computes_the_same(template, model, folder):
    from sleepzoo.networks.tracing import eager_pipeline

    eager = eager_pipeline(model)
    assert template.config == eager.config, STALE
    filled = sleepzoo.load(fill_template(template, model.network.state_dict(), About(name="filled"), folder).folder)
    signal = probe(2 if eager.config.inputs.any_channels else len(model.options["channels"]), 3, filled.rate)
    # An offset and a drift, so that a change to a filter shows too.
    signals = [signal + np.linspace(50, 200, signal.shape[1], dtype=np.float32)]
    if eager.config.inputs.optional_channels:
        signals += [signal * np.float32(present)[:, None] for present in ([1, 0], [0, 1])]
    for each in signals:
        np.testing.assert_allclose(filled.predict(each), eager.predict(each), atol=2e-5, err_msg=STALE)
    # Random weights hardly notice a small change early on, so the front and the encoder are compared too.
    pipelines, usable = (filled.pipeline, eager), np.ones(3, bool)
    features = [next(each.features(signals[0], usable))["view0"] for each in pipelines]
    encodings = [next(each.encodings(signals[0], usable)) for each in pipelines]
    for ours, theirs in (features, encodings):
        assert np.median(np.abs(ours - theirs)) < 1e-4 * theirs.std(), STALE


@pytest.mark.parametrize("entry", {each.weights.template: each for each in CONVERTED}.values(), ids=lambda e: e.name)
def test_no_template_is_stale(entry, tmp_path):
    model = with_random_weights(entry.architecture.name, **entry.weights.options)
    assert_computes_the_same(read_template(entry.weights.template), model, tmp_path)
    assert entry.weights.template.stat().st_size < 300_000


def test_a_third_party_can_make_a_template(install_plugin, tmp_path):
    from sleepzoo.nn import write_templates

    source = f"""
from dataclasses import replace
from pathlib import Path
from sleepzoo.plugin import Converted
from tiny_plugin import TINY
WEIGHTS = Converted(tag="a", files=[], convert="a:b", licence="", attribution="", training_data="",
    template=Path({str(tmp_path / "a.zip")!r}))
MINE = replace(TINY, name="mine", weights=[WEIGHTS, replace(WEIGHTS, tag="b")])
"""
    install_plugin("mine", "mine = mine:MINE", source)
    assert write_templates("mine") == [tmp_path / "a.zip"]
    assert_computes_the_same(read_template(tmp_path / "a.zip"), with_random_weights("mine"), tmp_path / "bundle")


def test_optional_channels_that_are_not_encoded_apart_are_refused(install_plugin, tmp_path):
    from sleepzoo.networks.onnx_bundle import write_bundle

    source = (
        "import dataclasses, tiny_plugin\nIT = dataclasses.replace(tiny_plugin.TINY, name='it', optional_channels=True)"
    )
    install_plugin("it", "it = it:IT", source)
    model = with_random_weights("it", channels=["eeg", "eog"], normalisation="none")
    with pytest.raises(sleepzoo.SleepzooError, match="each channel encoded apart"):
        write_bundle(model, About(name="it-a"), tmp_path)


def test_the_front_ends_that_new_weights_need_equal_scipys():
    from scipy import signal

    from sleepzoo.nn import HighPass, Spectrogram

    samples = np.cumsum(np.random.default_rng(0).standard_normal(256 * 60)).astype(np.float32)
    tensor, middle = torch.tensor(samples)[None, None], slice(2560, -2560)
    high = samples - np.convolve(samples, signal.firwin(11 * 256 + 1, 0.15, fs=256), "same")
    ours = HighPass(256, 0.15, hamming_seconds=11)(tensor)[0, 0].numpy()
    assert np.std((ours - high)[middle]) < 0.01 * np.std(high[middle])
    _, _, spectrum = signal.spectrogram(
        samples[:3000], 1, "hamming", 200, 100, 256, scaling="spectrum", mode="magnitude"
    )
    expected = 20 * np.log10(spectrum * signal.get_window("hamming", 200).sum())
    decibels = Spectrogram(periodic=True, detrend=True)(tensor[..., :3000])[0, 0].numpy()
    assert np.percentile(np.abs(decibels - expected), 99) < 0.01
