"""SeqSleepNet: a hierarchical LSTM over spectrograms."""

from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded, Paper, Setup
from sleepzoo_seqsleepnet.checkpoints import CHECKPOINTS
from sleepzoo_seqsleepnet.experiments import EXPERIMENTS

SEQSLEEPNET = Architecture(
    name="seqsleepnet",
    summary="Learned filterbank, LSTM and attention in each epoch, then an LSTM over epochs",
    network="sleepzoo_seqsleepnet.model:SeqSleepNet",
    preprocessing="sleepzoo_seqsleepnet.model:preprocessing",
    recipe="sleepzoo_seqsleepnet.model:RECIPE",
    options={
        "lstm": "batchnorm",
        "dropout": 0.25,
        "normalisation": "night",
        "max_frequency": 50.0,
        "highpass": 0.0,
        "attention": 64,
        "sequence": "lstm",
        "spectrogram": "matlab",
        "pooling": "log",
    },
    paper=Paper(
        "Phan, Andreotti, Cooray, Chén and De Vos. SeqSleepNet: End-to-end hierarchical recurrent neural "
        "network for sequence-to-sequence automatic sleep staging. IEEE TNSRE 27(3), 2019.",
        figures=["Trained on Sleep-EDF 78, in bed ±30 min, EEG, 10 folds: accuracy 0.826, κ 0.760, macro-F1 0.764"],
        departures=[
            "One softmax layer serves every position, as in the authors' later papers and checkpoints.",
            "Each night is standardised by its own statistics, as in the personalization paper; the option "
            "normalisation=cohort uses the training set's.",
            "Adam's epsilon is 1e-8, as in the authors' code. There is no mains notch on EMG.",
            "Unscored epochs stay in place and are masked; the authors delete them.",
        ],
    ),
    experiments=EXPERIMENTS,
    weights=[
        Embedded("starter", Path(__file__).parent / "weights" / "starter", shortest_minutes=120),
        *CHECKPOINTS,
        Setup(
            tag="sleepedf78",
            dataset="sleep-edf-78",
            options={"channels": ["eeg:Fpz-Cz"], "normalisation": "cohort"},
            recipe={"folds": 10, "validation": 7, "trim": "in-bed+30"},
            nights=153,
            subjects=78,
        ),
    ],
)
