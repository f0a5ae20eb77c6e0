"""The classes with which a plugin declares its models. This module does not import torch."""

from sleepzoo.zoo.config import Result
from sleepzoo.zoo.contract import Architecture, Converted, Download, Embedded, Ensemble, Paper, Setup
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
