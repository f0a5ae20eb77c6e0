"""A recipe's optimizer, learning-rate schedule, precision and frozen parts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from accelerate.utils import convert_to_fp32
from torch import nn

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.training.processes import device_type
from sleepzoo.zoo.recipe import Recipe

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "amsgrad": partial(torch.optim.Adam, amsgrad=True),
    # The decay rates are the papers', which are TensorFlow's defaults and not torch's.
    "adadelta": partial(torch.optim.Adadelta, rho=0.95),
    "rmsprop": partial(torch.optim.RMSprop, alpha=0.9),
    "sgd": torch.optim.SGD,
}


def freeze(torch_model: TorchModel, strategy: str) -> list[nn.Module]:
    """Leave only the strategy's parts trainable. Return the modules that must stay in evaluation mode."""
    network = torch_model.network
    network.requires_grad_(True)
    if strategy == "all":
        return []
    if missing := [part for part in strategy.split("+") if part not in network.parts]:
        raise SleepzooError(
            f"{torch_model.architecture.name} does not name its {missing[0]} part, so the strategy {strategy} "
            "cannot be used. Use the strategy all."
        )
    live = tuple(f"{name}." for part in strategy.split("+") for name in network.parts[part])
    for name, parameter in network.named_parameters():
        parameter.requires_grad_(f"{name}.".startswith(live))
    # In a frozen part, batch normalisation must not update its statistics either.
    return [
        module
        for module in network.modules()
        if list(module.buffers(recurse=False)) and not any(each.requires_grad for each in module.parameters())
    ]


def make_optimizer(torch_model: TorchModel, recipe: Recipe) -> torch.optim.Optimizer:
    undecayed = tuple(f"{name}." for name in torch_model.network.undecayed)
    groups: list[dict[str, Any]] = [
        {"params": [], "names": [], "weight_decay": decay} for decay in (recipe.weight_decay, 0.0)
    ]
    for name, parameter in torch_model.network.named_parameters():
        if parameter.requires_grad:
            group = groups[1 if f"{name}.".startswith(undecayed) else 0]
            group["params"].append(parameter)
            group["names"].append(name)
    groups = [group for group in groups if group["params"]]
    if isinstance(recipe.optimizer, str):
        momentum = {"momentum": recipe.momentum} if recipe.optimizer == "sgd" else {}
        return OPTIMIZERS[recipe.optimizer](groups, recipe.learning_rate, foreach=True, **momentum)
    expected = "The recipe's optimizer is called as optimizer(groups, lr=RATE), and must give a torch.optim.Optimizer"
    try:
        optimizer = recipe.optimizer(groups, lr=recipe.learning_rate)
    except (TypeError, ValueError) as error:
        raise SleepzooError(f"{expected}. It failed: {error}.") from error
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise SleepzooError(f"{expected}. It gave a {type(optimizer).__name__}.")
    return optimizer


def schedule_factor(recipe: Recipe, done: float) -> float:
    """Compute what the learning rate is multiplied by when the share `done` of the run has passed."""
    factor = min(done / recipe.warmup, 1.0) if recipe.warmup else 1.0
    if recipe.schedule == "cosine":
        factor *= (1 + math.cos(math.pi * min(done, 1))) / 2
    elif recipe.schedule == "trapezoid" and recipe.warmup:
        factor = min(factor, max(1 - done, 0) / recipe.warmup)
    return factor


def mixed_precision(recipe: Recipe) -> str:
    """Give Accelerate's name for the precision. bf16 is chosen only where the hardware computes in it."""
    device = device_type()
    if recipe.precision == "fp16" and device != "cuda":
        raise SleepzooError("fp16 needs a CUDA GPU. Use bf16 or fp32.")
    if recipe.precision != "auto":
        return recipe.precision.replace("fp32", "no")
    if device == "cuda":
        return "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "no"
    return "bf16" if device == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)() else "no"


def keep_recurrent_layers_in_fp32(network: nn.Module, device: torch.device) -> None:
    """Avoid underflow: under CUDA's bf16 autocast, cuDNN's recurrent layers compute in fp16 with no loss scaler."""
    for module in network.modules():
        if isinstance(module, nn.RNNBase | nn.RNNCellBase):
            module.forward = partial(_without_autocast, module.forward, device.type)


def _without_autocast(forward: Callable[..., Any], device: str, *inputs: Any, **named: Any) -> Any:
    with torch.autocast(device, enabled=False):
        return forward(*convert_to_fp32(inputs), **convert_to_fp32(named))
