"""The classes with which a plugin declares its models. This module does not import torch."""

import importlib
from typing import TYPE_CHECKING, Any

from sleepzoo.zoo.config import Result
from sleepzoo.zoo.contract import Architecture, Converted, Download, Embedded, Ensemble, Paper, Setup

if TYPE_CHECKING:
    from sleepzoo.zoo.experiments import Arm, Classifier, Experiment, Personalization, Pretraining
    from sleepzoo.zoo.torch_files import read_torch_checkpoint

__all__ = [
    "Architecture",
    "Arm",
    "Classifier",
    "Converted",
    "Download",
    "Embedded",
    "Ensemble",
    "Experiment",
    "Paper",
    "Personalization",
    "Pretraining",
    "Result",
    "Setup",
    "read_torch_checkpoint",
]


def __getattr__(name: str) -> Any:
    """Import the remaining names on first use, because staging with the default model needs none of them."""
    if name not in __all__:
        raise AttributeError(f"module 'sleepzoo.plugin' has no attribute {name!r}")
    module = "torch_files" if name == "read_torch_checkpoint" else "experiments"
    return getattr(importlib.import_module(f"sleepzoo.zoo.{module}"), name)


def __dir__() -> list[str]:
    return list(__all__)
