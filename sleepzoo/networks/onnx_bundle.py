"""Writing a torch model as a bundle."""

from pathlib import Path

import numpy as np
import safetensors.torch
import torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.networks.onnx_export import export_steps
from sleepzoo.networks.torch_model import TorchModel, build_model
from sleepzoo.networks.tracing import config_of, eager_pipeline, steps_of
from sleepzoo.runtime.conversion import (
    REFERENCE_EPOCHS,
    checked_pipeline,
    complete_bundle,
    download_state,
    reference_signal,
)
from sleepzoo.runtime.model import REFERENCE_TOLERANCE
from sleepzoo.runtime.pipeline import Pipeline
from sleepzoo.zoo.bundle import Bundle
from sleepzoo.zoo.cards import about_entry
from sleepzoo.zoo.config import About
from sleepzoo.zoo.contract import Converted
from sleepzoo.zoo.registry import Entry


def write_bundle(torch_model: TorchModel, about: About, folder: Path, recording: np.ndarray | None = None) -> Bundle:
    """Export the model and write it. `recording` is real signal [channels, samples] to compare the export on."""
    torch_model.preprocessing.cpu()
    torch_model.network.cpu()
    config = config_of(torch_model, about)
    graphs = export_steps(config, steps_of(torch_model), recording)
    exported = checked_pipeline(config, graphs)
    if config.inputs.optional_channels and len(config.inputs.channels) > 1:
        for row in range(len(config.inputs.channels)):
            _check_absent(exported, row)
    expected = eager_pipeline(torch_model).predict(reference_signal(config))
    return complete_bundle(folder, exported, graphs, safetensors.torch.save(torch_model.state()), expected)


def convert(entry: Entry, weights: Converted, folder: Path) -> None:
    """Download the authors' checkpoint and write it as a bundle, for weights that have no template."""
    state = download_state(entry, weights, folder)
    tensors = {name: torch.tensor(each) if isinstance(each, np.ndarray) else each for name, each in state.items()}
    torch_model = build_model(entry.architecture, weights.options)
    try:
        torch_model.network.load_state_dict(tensors)
    except RuntimeError as error:
        first_fault = " ".join(" ".join(str(error).split("\n")[1:2]).split())[:300]
        raise SleepzooError(f"The checkpoint of {entry.name} does not fit its network: {first_fault}") from error
    write_bundle(torch_model, about_entry(entry), folder)


def _check_absent(exported: Pipeline, row: int) -> None:
    """Check what voting relies on: it encodes each signal once, and builds the pairings from those encodings."""
    complete = reference_signal(exported.config)
    partial, usable = complete.copy(), np.ones(REFERENCE_EPOCHS, bool)
    partial[row] = 0
    expected, encoded = (np.concatenate(list(exported.encodings(each, usable))) for each in (complete, partial))
    keeps_channels = encoded.ndim > 2 and encoded.shape[1] == len(complete)
    if keeps_channels:
        expected[:, row] = 0
    if not (keeps_channels and np.allclose(encoded, expected, atol=REFERENCE_TOLERANCE)):
        raise SleepzooError(
            f"{exported.config.architecture} has optional channels, so encode() must give [epochs, channels, ...], "
            "with each channel encoded apart from the others, and zeros for one that is all zeros."
        )
