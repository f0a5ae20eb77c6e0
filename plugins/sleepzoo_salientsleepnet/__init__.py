"""SalientSleepNet: nested U-Nets that find salient waves."""

from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded, Paper, Setup
from sleepzoo_salientsleepnet.experiments import CHANNELS, CITATION, EXPERIMENTS, PROTOCOL

# By the number of Sleep-EDF's subjects.
NIGHTS = {20: 39, 78: 153}
FIGURES = {
    20: "Sleep-EDF 20 (39 nights), EEG and EOG, 20 folds: accuracy 0.875, macro-F1 0.830",
    78: "Sleep-EDF 78 (153 nights), EEG and EOG, 20 folds: accuracy 0.841, macro-F1 0.795",
}

SALIENTSLEEPNET = Architecture(
    name="salientsleepnet",
    summary="A U-Net of U-Nets on each raw signal, with multi-scale and multimodal attention modules",
    network="sleepzoo_salientsleepnet.model:SalientSleepNet",
    preprocessing="sleepzoo_salientsleepnet.model:preprocessing",
    recipe="sleepzoo_salientsleepnet.model:RECIPE",
    channels=("eeg", "eog"),
    stride=10,
    pooling="probability",
    options={
        "nested": True,
        "mse": True,
        "mse_width": 1.0,
        "mma": True,
        "bottleneck": True,
        "scaling": "zscore",
        "highpass": 0.0,
        "whiten": False,
    },
    paper=Paper(
        CITATION,
        figures=list(FIGURES.values()),
        departures=[
            "The U-units' inner width, the multi-scale modules' widths, the 1×1 reductions and the tanh are not in the "
            "paper. They come from a third party's copy of the settings, which gives the paper's parameter count.",
            "Table A.3 says that training is regularised, but not how. There is no weight decay here. Nor does it say "
            "what its patience of 5 passes watches; here it is validation accuracy.",
            "The z-score is over the whole recording, not for each of an epoch's 3000 sample positions apart.",
            "Windows overlap by half when staging.",
            "The checkpoint is chosen on validation subjects, not on the test fold, so scores may be lower.",
            "The paper gives no layers for its basic U structure. With nested=false each U-unit is two plain blocks.",
            "With bottleneck=false the 1×1 reductions go as well as the multi-scale modules' two convolutions, which "
            "gives the paper's parameter count for that ablation.",
            "Batch normalisation keeps 0.9 of its running statistics at each step, where Keras keeps 0.99.",
            "When training on a CPU, batch normalisation splits a long input into up to 16 interleaved parts, and "
            "takes statistics of each apart. It is for speed; staging and a GPU do not.",
        ],
    ),
    weights=[
        Embedded("starter", Path(__file__).parent / "weights" / "starter"),
        *(
            Setup(
                tag=f"sleepedf{subjects}",
                dataset=f"sleep-edf-{subjects}",
                options={"channels": CHANNELS},
                recipe=PROTOCOL,
                figures=[figure],
                nights=NIGHTS[subjects],
                subjects=subjects,
            )
            for subjects, figure in FIGURES.items()
        ),
    ],
    experiments=EXPERIMENTS,
)
