"""A torch model as the runtime's three steps, which can be run in torch or exported."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.runtime.pipeline import EXPLAIN, MEAN_INPUT, Pipeline
from sleepzoo.runtime.sessions import Arrays
from sleepzoo.zoo.config import FORMAT_VERSION, About, Config, Inputs
from sleepzoo.zoo.contract import pooling_of

Tensors = dict[str, Tensor]


class Step(nn.Module):
    """One of the three graphs, with its inputs and outputs by name."""

    def __init__(self, torch_model: TorchModel, inputs: list[str], compute: Callable[..., Tensors]) -> None:
        super().__init__()
        # An exporter names each tensor by its path from here, which is then its name in the bundle's weights too.
        self.preprocessing, self.network = torch_model.preprocessing, torch_model.network
        self.inputs, self.compute = inputs, compute
        self.eval()

    def named(self, *inputs: Tensor) -> Tensors:
        revealed: Tensors = {}
        self.network._revealed = revealed
        try:
            outputs = self.compute(*inputs)
        finally:
            self.network._revealed = None
        return outputs | {EXPLAIN + kind: value for kind, value in revealed.items()}

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(self.named(*inputs).values())

    def run(self, arrays: Arrays) -> dict[str, np.ndarray]:
        device = self.preprocessing.cohort.device
        with torch.no_grad():
            outputs = self.named(*(torch.tensor(arrays[name], device=device) for name in self.inputs))
        return {name: value.cpu().numpy() for name, value in outputs.items()}


def steps_of(torch_model: TorchModel) -> tuple[Step, Step, Step]:
    """Make the front, the encoder and the context. This puts the model in evaluation mode."""
    preprocessing, network = torch_model.preprocessing, torch_model.network
    views = [f"view{number}" for number in range(len(preprocessing.views))]

    def front(waveform: Tensor) -> Tensors:
        features = preprocessing(waveform[None])
        return dict(zip(views, features, strict=True)) | {"measures": preprocessing.measure(features)}

    def encoder(mean: Tensor, *features: Tensor) -> Tensors:
        return {"encoded": network.encode(*preprocessing.normalise(features, mean))}

    def context(windows: Tensor) -> Tensors:
        return {"logits": network.combine(windows)}

    return (
        Step(torch_model, ["waveform"], front),
        Step(torch_model, [MEAN_INPUT, *views], encoder),
        Step(torch_model, ["windows"], context),
    )


def config_of(torch_model: TorchModel, about: About) -> Config:
    architecture, options = torch_model.architecture, torch_model.options
    needs_format_2 = architecture.whole_recording or architecture.optional_channels
    return Config(
        format_version=2 if needs_format_2 else FORMAT_VERSION,
        architecture=architecture.name,
        options=options,
        parameters=sum(each.numel() for each in torch_model.network.parameters()),
        inputs=Inputs(
            channels=options["channels"],
            any_channels=architecture.any_channels,
            rate=architecture.rate,
            needs_calibration=False,
            optional_channels=architecture.optional_channels,
        ),
        window=options["window"],
        stride=options["stride"],
        pooling=pooling_of(architecture, options),
        whole_recording=architecture.whole_recording,
        margin=torch_model.preprocessing.margin,
        about=about,
    )


def eager_pipeline(torch_model: TorchModel) -> Pipeline:
    front, encoder, context = (step.run for step in steps_of(torch_model))
    return Pipeline(config_of(torch_model, About(name=torch_model.architecture.name)), front, encoder, context)
