"""SAM: self-attention in place of recurrence."""

from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded, Paper, Setup

SLEEP_EDF = "Sleep-EDF 78, Fpz-Cz, 10 folds: κ 0.78, macro-F1 0.79"
MASS = "MASS SS3, F4 against the left EOG, 31 folds: κ 0.80, macro-F1 0.82"

SAM = Architecture(
    name="sam",
    summary="A residual CNN on the raw epoch, then five self-attention layers over a moving scope",
    network="sleepzoo_sam.model:Sam",
    preprocessing="sleepzoo_sam.model:preprocessing",
    recipe="sleepzoo_sam.model:RECIPE",
    window=30,
    stride=2,
    options={"scaling": "none", "highpass": 0.1, "dropout": 0.1},
    paper=Paper(
        "Brandmayr, Hartmann, Fürbass and Dorffner. Self-Attention Long-Term Dependency Modelling in "
        "Electroencephalography Sleep Stage Prediction. 2021.",
        figures=[SLEEP_EDF, MASS],
        departures=[
            "No code is published. The attention layers are post-norm, which gives the paper's parameter count.",
            "The paper does not say how the scope moves. Here training windows do not overlap, and when staging "
            "the scope moves by 2 epochs and the log-probabilities are averaged.",
            "The Butterworth high-pass is a finite filter with the same response.",
            "The paper does not say how it trims Sleep-EDF; the set-up keeps 30 minutes around sleep.",
        ],
    ),
    weights=[
        Embedded("starter", Path(__file__).parent / "weights" / "starter"),
        Setup(
            tag="sleepedf78",
            dataset="sleep-edf-78",
            options={"channels": ["eeg:Fpz-Cz"]},
            recipe={"folds": 10, "trim": "sleep+30"},
            figures=[SLEEP_EDF],
        ),
        Setup(
            tag="mass-ss3",
            dataset="mass-ss3",
            options={"channels": ["eeg:F4-EOG Left Horiz"]},
            recipe={"folds": 31},
            figures=[MASS],
        ),
    ],
)
