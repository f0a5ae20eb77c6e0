"""The runtime's two gains over eager torch, apart: encoding each epoch once, and ONNX Runtime itself."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from harness import Bench, print_table, timed
from sleepzoo.domain.simulation import probe
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.nn import create
from sleepzoo.runtime.pipeline import open_pipeline, padded
from sleepzoo.zoo.config import About

# Those that have weights.
ARCHITECTURES = ("hybridatt", "robustsleepnet", "salientsleepnet", "sam", "seqsleepnet", "spectraltcn", "xsleepnet2")
# Each of SalientSleepNet's windows takes most of a second.
EPOCHS, FEWER = 120, {"salientsleepnet": 24}


def window_by_window(model: TorchModel, waveform: torch.Tensor) -> None:
    """The front end still runs only once, which favours torch."""
    front, window = model.preprocessing, model.options["window"]
    with torch.inference_mode():
        features = front(waveform[None])
        views = front.normalise(features, front.measure(features).mean(0, keepdim=True))
        for start in range(len(views[0]) - window + 1):
            model.network.combine(model.network.encode(*(view[start : start + window] for view in views))[None])


def runtime(bench: Bench) -> None:
    rows = []
    for name in ARCHITECTURES:
        options = {"normalisation": "night"} if "normalisation" in create(name).options else {}
        model, epochs = create(name, stride=1, **options), FEWER.get(name, EPOCHS)
        signal, margin = (
            probe(len(model.options["channels"]), epochs, model.architecture.rate),
            model.preprocessing.margin,
        )
        waveform = torch.tensor(padded(signal, -margin, signal.shape[1] + margin, signal.shape[1]))
        with TemporaryDirectory() as folder:
            pipeline = open_pipeline(write_bundle(model, About(name=name), Path(folder)))
        rivals = {
            "windows": timed(window_by_window, model, waveform),
            "eager": timed(eager_pipeline(model).predict, signal),
            "onnx": timed(pipeline.predict, signal),
        }
        seconds = replace(bench, repeats=min(bench.repeats, 3)).interleaved(rivals)
        gains = seconds["windows"] / seconds["eager"], seconds["eager"] / seconds["onnx"]
        rows.append([f"`{name}`", epochs, seconds["onnx"], *(f"{gain:.1f}" for gain in gains)])
    print_table(["Architecture", "Epochs", "Runtime, s", "Gain from encoding once", "Gain from ONNX"], rows)
