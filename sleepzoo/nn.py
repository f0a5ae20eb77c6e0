"""The torch side: what a plugin's parts are made of, and what your own loop needs. It needs the `train` extra."""

from sleepzoo.networks.base import Network
from sleepzoo.networks.filters import FIR, BandPass, Filter, HighPass
from sleepzoo.networks.layers import Attention, TimeConv, TimeNorm
from sleepzoo.networks.objective import Objective, cross_entropy
from sleepzoo.networks.preprocessing import Options, Preprocessing
from sleepzoo.networks.recurrent import BiLSTM
from sleepzoo.networks.templates import write_templates
from sleepzoo.networks.time_frequency import TimeFrequencyEncoder
from sleepzoo.networks.torch_model import create, restore
from sleepzoo.networks.views import Spectrogram, View, Waveform
from sleepzoo.networks.wrapping import wrap
from sleepzoo.training.dataset import WindowDataset
from sleepzoo.training.saving import save
from sleepzoo.zoo.recipe import Recipe

__all__ = [
    "FIR",
    "Attention",
    "BandPass",
    "BiLSTM",
    "Filter",
    "HighPass",
    "Network",
    "Objective",
    "Options",
    "Preprocessing",
    "Recipe",
    "Spectrogram",
    "TimeConv",
    "TimeFrequencyEncoder",
    "TimeNorm",
    "View",
    "Waveform",
    "WindowDataset",
    "create",
    "cross_entropy",
    "restore",
    "save",
    "wrap",
    "write_templates",
]
