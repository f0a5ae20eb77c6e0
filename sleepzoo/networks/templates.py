"""Making the templates with which authors' weights are pulled where there is no torch."""

from pathlib import Path
from typing import Any

import safetensors.torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import write_atomically
from sleepzoo.networks.onnx_export import export_steps
from sleepzoo.networks.torch_model import TorchModel, build_model
from sleepzoo.networks.tracing import config_of, steps_of
from sleepzoo.zoo.config import About
from sleepzoo.zoo.contract import Converted
from sleepzoo.zoo.registry import find_architecture
from sleepzoo.zoo.templates import NETWORK, Template, TensorType, template_bytes


def write_templates(architecture: str) -> list[Path]:
    """Write each template that an architecture's `Converted` weights name. Do so again when the network changes.

    A template is the network's graphs with no weights in them. With it, `pull` needs no torch.

    Parameters
    ----------
    architecture : str
        The name of an installed plugin. Weights with the same options may share one template.

    Returns
    -------
    list of pathlib.Path
        The files that were written, which the plugin must ship.

    Examples
    --------
    >>> import sleepzoo.nn
    >>> sleepzoo.nn.write_templates("sam")  # It declares none.
    []
    """
    declared = find_architecture(architecture)
    options_for: dict[Path, dict[str, Any]] = {}
    for weights in declared.weights:
        if isinstance(weights, Converted) and weights.template:
            options = declared.defaults | dict(weights.options)
            if options_for.setdefault(weights.template, options) != options:
                raise SleepzooError(f"Weights with different options cannot share the template {weights.template}.")
    return [
        write_atomically(path, template_bytes(make_template(build_model(declared, options))))
        for path, options in options_for.items()
    ]


def make_template(torch_model: TorchModel) -> Template:
    tensors = {
        name: TensorType(str(tensor.dtype).removeprefix("torch."), list(tensor.shape))
        for name, tensor in torch_model.network.state_dict().items()
    }
    preprocessing = {name: tensor for name, tensor in torch_model.state().items() if not name.startswith(NETWORK)}
    weights = {NETWORK + name: tensor.numpy() for name, tensor in torch_model.network.state_dict().items()}
    config = config_of(torch_model, About(name=torch_model.architecture.name))
    graphs = export_steps(config, steps_of(torch_model), open_weights=weights)
    return Template(config, graphs, tensors, safetensors.torch.save(preprocessing))
