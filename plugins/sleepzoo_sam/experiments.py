"""The paper's Table 2: SAM against DeepSleepNet, U-Time and IITNet, on the same folds."""

from collections.abc import Mapping, Sequence
from typing import Any

from sleepzoo.plugin import Arm, Experiment, Pretraining, Setup

CITATION = (
    "Brandmayr, Hartmann, Fürbass and Dorffner. Self-Attention Long-Term Dependency Modelling in "
    "Electroencephalography Sleep Stage Prediction. 2021."
)
COLUMNS = ("kappa", "macro_f1", "f1_W", "f1_N1", "f1_N2", "f1_N3", "f1_REM")

SLEEP_EDF = Setup(
    tag="sleepedf78",
    dataset="sleep-edf-78",
    options={"channels": ["eeg:Fpz-Cz"]},
    recipe={"folds": 10, "trim": "sleep+30"},
    figures=["Sleep-EDF 78, Fpz-Cz, 10 folds: κ 0.78, macro-F1 0.79"],
    nights=153,
    subjects=78,
)
MASS = Setup(
    tag="mass-ss3",
    dataset="mass-ss3",
    options={"channels": ["eeg:F4-EOG Left Horiz"]},
    recipe={"folds": 31},
    figures=["MASS SS3, F4 against the left EOG, 31 folds: κ 0.80, macro-F1 0.82"],
    nights=62,
    subjects=62,
)


QUOTED = "The paper quotes these figures from the method's authors."
STOPS_EARLY = {
    "recipe": {"validation": 0.1},
    "note": f"{QUOTED} Its recipe stops early, so a tenth of the training subjects validate.",
}
ARMS: Mapping[str, Mapping[str, Any]] = {
    "SAM": {"model": "sam"},
    "DeepSleepNet": {
        "model": "deepsleepnet",
        "options": {"highpass": 0.1},
        "recipe": {"keep": "last"},
        "note": "The paper trains DeepSleepNet in one phase, at learning rates that it does not give. "
        "This is the end-to-end form with its own recipe, after SAM's high-pass.",
    },
    "DeepSleepNet, two phases": {
        "model": "deepsleepnet2017",
        "options": {"window": 25, "stride": 25},
        "start_from": Pretraining(dataset=None, options={"window": 1, "stride": 1}),
        "note": QUOTED,
    },
    "U-Time": {"model": "utime", **STOPS_EARLY},
    "IITNet": {"model": "iitnet", **STOPS_EARLY},
    "CNN-LSTM": {"model": None, "note": f"{QUOTED} We have no description of this network, so it is not run."},
}


def _comparison(setup: Setup, title: str, table: Mapping[str, Sequence[float]], p_value: str) -> Experiment:
    return Experiment(
        name=f"sam-comparison-{setup.tag}",
        summary=f"SAM against DeepSleepNet and other networks on {title}, with paired tests",
        citation=CITATION,
        dataset=setup.dataset,
        arms=[
            Arm(label=label, figures=dict(zip(COLUMNS, row, strict=False)), **ARMS[label])
            for label, row in table.items()
        ],
        options=setup.options,
        recipe={**setup.recipe, "validation": 0},
        baseline="DeepSleepNet",
        notes=[f"The paper's paired t-test is on each subject's κ, and gives p = {p_value}."],
    )


EXPERIMENTS = [
    _comparison(
        SLEEP_EDF,
        "Sleep-EDF 78",
        {
            "SAM": (0.78, 0.79, 0.93, 0.49, 0.86, 0.82, 0.84),
            "DeepSleepNet": (0.76, 0.77, 0.92, 0.48, 0.84, 0.80, 0.79),
            "CNN-LSTM": (0.77,),
            "U-Time": (0.75, 0.76, 0.92, 0.51, 0.83, 0.75, 0.80),
        },
        p_value="0.00004",
    ),
    _comparison(
        MASS,
        "MASS SS3",
        {
            "SAM": (0.80, 0.82, 0.87, 0.56, 0.91, 0.85, 0.88),
            "DeepSleepNet": (0.80, 0.82, 0.88, 0.58, 0.91, 0.84, 0.88),
            "DeepSleepNet, two phases": (0.80, 0.82, 0.87, 0.60, 0.90, 0.82, 0.89),
            "IITNet": (0.79, 0.81, 0.85, 0.54, 0.91, 0.87, 0.85),
        },
        p_value="0.7",
    ),
]
