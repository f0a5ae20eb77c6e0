"""XSleepNet: a raw and a time-frequency stream, trained together by gradient blending, and its baselines."""

from dataclasses import replace
from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded, Paper
from sleepzoo_xsleepnet.experiments import CITATION, EXPERIMENTS, SETUPS

PAPER = Paper(
    CITATION,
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
RAW_OPTIONS = {
    "width": 1.0,
    "scaling": "none",
    "highpass": 0.0,
    "max_frequency": 50.0,
    "dropout": 0.25,
    "conv_dropout": None,
}
IMAGE_OPTIONS = {"lstm": "batchnorm", "normalisation": "cohort", "frame_pooling": "attention"}

XSLEEPNET1 = Architecture(
    name="xsleepnet1",
    summary="Raw and time-frequency streams with three heads, blended by first-order measures",
    network="sleepzoo_xsleepnet.model:XSleepNet",
    preprocessing="sleepzoo_xsleepnet.model:both_views",
    recipe="sleepzoo_xsleepnet.recipes:FIRST_ORDER",
    options=RAW_OPTIONS | IMAGE_OPTIONS | {"self_ensemble": False},
    paper=PAPER,
)
XSLEEPNET2 = replace(
    XSLEEPNET1,
    name="xsleepnet2",
    summary="Raw and time-frequency streams with three heads, blended by second-order measures",
    recipe="sleepzoo_xsleepnet.recipes:SECOND_ORDER",
    fine_tuning="sleepzoo_xsleepnet.recipes:FINE_TUNING",
    paper=replace(PAPER, figures=[line for setup in SETUPS for line in setup.figures]),
    weights=[Embedded("starter", Path(__file__).parent / "weights" / "starter", shortest_minutes=120), *SETUPS],
    experiments=EXPERIMENTS,
)
NAIVEFUSION = replace(
    XSLEEPNET1,
    name="naivefusion",
    summary="XSleepNet's two streams under one head, with no blending",
    network="sleepzoo_xsleepnet.model:NaiveFusion",
    recipe="sleepzoo_xsleepnet.recipes:PLAIN",
    options=RAW_OPTIONS | IMAGE_OPTIONS,
)
FCNNRNN = replace(
    NAIVEFUSION,
    name="fcnnrnn",
    summary="XSleepNet's raw stream alone: nine strided convolutions, then a GRU over epochs",
    network="sleepzoo_xsleepnet.model:FcnnRnn",
    preprocessing="sleepzoo_xsleepnet.model:raw_view",
    options=RAW_OPTIONS,
)
