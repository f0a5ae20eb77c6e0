"""SalientSleepNet: nested U-Nets that find salient waves."""

from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded, Paper, Setup

CHANNELS = ["eeg:Fpz-Cz", "eog:EOG horizontal"]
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
        "scaling": "zscore",
        "highpass": 0.0,
        "whiten": False,
    },
    paper=Paper(
        "Jia, Lin, Wang, Wang, Xie and Zhang. SalientSleepNet: Multimodal Salient Wave Detection Network for "
        "Sleep Staging. 2021.",
        figures=list(FIGURES.values()),
        departures=[
            "The widths, the 1×1 reductions, the tanh and the class weights are not in the paper. They come from a "
            "third party's copy of the settings, which gives the paper's parameter count.",
            "The z-score is over the whole recording, not for each of an epoch's 3000 sample positions apart.",
            "Windows overlap by half when staging.",
            "The checkpoint is chosen on validation subjects, not on the test fold, so scores may be lower.",
            "The paper gives no layers for its basic U structure. With nested=false each U-unit is two plain blocks.",
            "Batch normalisation keeps 0.9 of its running statistics at each step, where Keras keeps 0.99.",
        ],
    ),
    weights=[
        Embedded("starter", Path(__file__).parent / "weights" / "starter"),
        *(
            Setup(
                tag=f"sleepedf{subjects}",
                dataset=f"sleep-edf-{subjects}",
                options={"channels": CHANNELS},
                recipe={"folds": 20, "trim": "sleep+30"},
                figures=[figure],
            )
            for subjects, figure in FIGURES.items()
        ),
    ],
)
