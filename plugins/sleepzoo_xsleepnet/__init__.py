"""XSleepNet: a raw and a time-frequency stream, trained together by gradient blending, and its baselines."""

from dataclasses import replace
from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded, Paper, Setup

PAPER = Paper(
    "Phan, Chén, Tran, Koch, Mertins and De Vos. XSleepNet: Multi-View Sequential Model for Automatic Sleep Staging.",
    departures=[
        "Where the paper and the authors' code differ, this follows the code: a two-layer GRU of 256 in the raw "
        "stream, leaky ReLU, and Adam's epsilon of 1e-8.",
        "The GRU is PyTorch's, which applies the reset gate after the recurrent product and has two biases. "
        "That adds 3,072 parameters.",
        "There is no mains notch on EMG, and filtering always follows resampling.",
        "Unscored epochs stay in place and are masked; the authors delete them.",
        "Blending measures its losses on windows that do not overlap.",
    ],
)
RAW_OPTIONS = {"width": 1.0, "scaling": "none", "highpass": 0.0, "max_frequency": 50.0, "dropout": 0.25}
SHHS = {"test": 0.3, "validation": 100, "patience": 200}
SHHS_CHANNELS = ["eeg:EEG|C4-A1", "eog:EOG(R)-EOG(L)", "emg:EMG"]


def _figure(data: str, accuracy: str, kappa: str, macro_f1: str) -> list[str]:
    return [f"{data}: accuracy {accuracy}, κ {kappa}, macro-F1 {macro_f1} (from a third party's transcription)"]


SETUPS = [
    Setup(
        tag="shhs",
        dataset="shhs",
        options={"channels": SHHS_CHANNELS[:1]},
        recipe=SHHS,
        figures=_figure("SHHS, EEG", "0.876", "0.826", "0.807"),
    ),
    Setup(
        tag="shhs-eeg-eog-emg",
        dataset="shhs",
        options={"channels": SHHS_CHANNELS},
        recipe=SHHS,
        figures=_figure("SHHS, EEG, EOG and EMG", "0.891", "0.847", "0.823"),
    ),
    Setup(
        tag="sleepedf20",
        dataset="sleep-edf-20",
        options={"channels": ["eeg:Fpz-Cz"]},
        recipe={"folds": 20, "validation": 4, "trim": "in-bed+30"},
        figures=_figure("Sleep-EDF 20, ±30 min, EEG", "0.863", "0.813", "0.806"),
    ),
    Setup(
        tag="sleepedf78",
        dataset="sleep-edf-78",
        options={"channels": ["eeg:Fpz-Cz"]},
        recipe={"folds": 10, "validation": 7, "trim": "in-bed+30"},
        figures=_figure("Sleep-EDF 78, ±30 min, EEG", "0.840", "0.778", "0.779"),
    ),
    Setup(
        tag="mass",
        dataset="mass",
        options={"channels": ["eeg:C4-A1|C3-A2"]},
        recipe={"folds": 20, "validation": 10},
    ),
    Setup(
        tag="physionet2018",
        dataset="physionet-2018",
        options={"channels": ["eeg:C3-M2"]},
        recipe={"folds": 5, "validation": 50, "patience": 200},
    ),
]

XSLEEPNET1 = Architecture(
    name="xsleepnet1",
    summary="Raw and time-frequency streams with three heads, blended by first-order measures",
    network="sleepzoo_xsleepnet.model:XSleepNet",
    preprocessing="sleepzoo_xsleepnet.model:both_views",
    recipe="sleepzoo_xsleepnet.recipes:FIRST_ORDER",
    options=RAW_OPTIONS | {"lstm": "batchnorm", "normalisation": "cohort", "self_ensemble": False},
    paper=PAPER,
)
XSLEEPNET2 = replace(
    XSLEEPNET1,
    name="xsleepnet2",
    summary="Raw and time-frequency streams with three heads, blended by second-order measures",
    recipe="sleepzoo_xsleepnet.recipes:SECOND_ORDER",
    fine_tuning="sleepzoo_xsleepnet.recipes:FIRST_ORDER",
    paper=replace(PAPER, figures=[line for setup in SETUPS for line in setup.figures]),
    weights=[Embedded("starter", Path(__file__).parent / "weights" / "starter"), *SETUPS],
)
NAIVEFUSION = replace(
    XSLEEPNET1,
    name="naivefusion",
    summary="XSleepNet's two streams under one head, with no blending",
    network="sleepzoo_xsleepnet.model:NaiveFusion",
    recipe="sleepzoo_xsleepnet.recipes:PLAIN",
    options=RAW_OPTIONS | {"lstm": "batchnorm", "normalisation": "cohort"},
)
FCNNRNN = replace(
    NAIVEFUSION,
    name="fcnnrnn",
    summary="XSleepNet's raw stream alone: nine strided convolutions, then a GRU over epochs",
    network="sleepzoo_xsleepnet.model:FcnnRnn",
    preprocessing="sleepzoo_xsleepnet.model:raw_view",
    options=RAW_OPTIONS,
)
