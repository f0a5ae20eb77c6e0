"""The paper's Table 1, and its ablations."""

from collections.abc import Mapping, Sequence
from typing import Any

from sleepzoo.plugin import Arm, Classifier, Experiment, Pretraining
from sleepzoo_salientsleepnet import classifiers

CITATION = (
    "Jia, Lin, Wang, Wang, Xie and Zhang. SalientSleepNet: Multimodal Salient Wave Detection Network for "
    "Sleep Staging. 2021."
)
CHANNELS = ["eeg:Fpz-Cz", "eog:EOG horizontal"]
PROTOCOL = {"folds": 20, "trim": "sleep+30"}
TRIMMING = (
    "The paper speaks of time in bed. Nights keep 30 minutes around sleep here, as in a third party's copy of its "
    "preparation."
)

ONE_EEG = {"channels": CHANNELS[:1]}
# The classifiers take TinySleepNet's input, which is the unfiltered EEG in microvolts.
ARMS: Mapping[str, Mapping[str, Any]] = {
    "SVM": {
        "model": "tinysleepnet",
        "classifier": Classifier(estimator=classifiers.gaussian_svm, features=classifiers.features),
        "note": f"A Gaussian kernel with C = 1, on standardised features. {classifiers.FEATURES}",
    },
    "RF": {
        "model": "tinysleepnet",
        "classifier": Classifier(estimator=classifiers.random_forest, features=classifiers.features),
        "note": "A random forest of 100 trees, on the SVM's features.",
    },
    "DeepSleepNet, two phases": {
        "model": "deepsleepnet2017",
        "options": ONE_EEG | {"window": 25, "stride": 25},
        "start_from": Pretraining(dataset=None, options={"window": 1, "stride": 1}),
        "note": "The paper's DeepSleepNet row. On Sleep-EDF 20 it has the figures that were published for this form.",
    },
    "DeepSleepNet": {"model": "deepsleepnet", "note": "The end-to-end form, which is not in the paper's table."},
    "SeqSleepNet": {"model": "seqsleepnet"},
    "SleepEEGNet": {"model": "sleepeegnet"},
    "U-Time": {"model": "utime"},
    "TinySleepNet": {"model": "tinysleepnet"},
    "SalientSleepNet": {"model": "salientsleepnet", "options": {"channels": CHANNELS}},
}
COLUMNS = ("macro_f1", "accuracy", "f1_W", "f1_N1", "f1_N2", "f1_N3", "f1_REM")
# Percentages as the paper prints them, by the dataset's number of subjects. It counts nights: 39 and 153.
TABLES: Mapping[int, Mapping[str, Sequence[float | None]]] = {
    20: {
        "SVM": (63.7, 76.1, 71.6, 13.6, 85.1, 76.5, 71.8),
        "RF": (67.6, 78.1, 74.9, 22.5, 86.3, 80.8, 73.3),
        "DeepSleepNet, two phases": (76.9, 82.0, 85.0, 47.0, 86.0, 85.0, 82.0),
        "SeqSleepNet": (79.7, 86.0, 91.9, 47.8, 87.2, 85.7, 86.2),
        "SleepEEGNet": (79.7, 84.3, 89.2, 52.2, 86.8, 85.1, 85.0),
        "U-Time": (79.0, None, 87.0, 52.0, 86.0, 85.0, 82.0),
        "TinySleepNet": (80.5, 85.4, 90.1, 51.4, 88.5, 88.3, 84.3),
        "SalientSleepNet": (83.0, 87.5, 92.3, 56.2, 89.9, 87.2, 89.2),
    },
    78: {
        "SVM": (57.8, 71.2, 80.3, 13.5, 79.5, 57.1, 58.7),
        "RF": (62.4, 72.7, 81.6, 23.2, 80.6, 65.8, 60.8),
        "DeepSleepNet, two phases": (75.3, 78.5, 91.0, 47.0, 81.0, 69.0, 79.0),
        "SeqSleepNet": (78.2, 83.8, 92.8, 48.9, 85.4, 78.6, 85.1),
        "SleepEEGNet": (77.0, 82.8, 90.3, 44.6, 85.7, 81.6, 82.9),
        "U-Time": (76.0, None, 92.0, 51.0, 84.0, 75.0, 80.0),
        "TinySleepNet": (78.1, 83.1, 92.8, 51.0, 85.3, 81.1, 80.3),
        "SalientSleepNet": (79.5, 84.1, 93.3, 54.2, 85.8, 78.3, 85.8),
    },
}


def _fractions(row: Sequence[float | None]) -> dict[str, float]:
    return {name: round(value / 100, 3) for name, value in zip(COLUMNS, row, strict=False) if value is not None}


def _comparison(subjects: int) -> Experiment:
    return Experiment(
        name=f"salientsleepnet-comparison-sleepedf{subjects}",
        summary=f"SalientSleepNet against five other networks, an SVM and a random forest, on Sleep-EDF {subjects}",
        citation=CITATION,
        dataset=f"sleep-edf-{subjects}",
        arms=[
            Arm(label=label, figures=_fractions(TABLES[subjects].get(label, ())), **arm) for label, arm in ARMS.items()
        ],
        options=ONE_EEG,
        recipe=PROTOCOL,
        baseline="SalientSleepNet",
        notes=[
            "The baselines read the EEG alone, and SalientSleepNet the EOG too. The paper says that all had the same "
            "data, but several of its rows are the figures that their authors published for one EEG.",
            TRIMMING,
        ],
    )


ABLATION = Experiment(
    name="salientsleepnet-ablation",
    summary="SalientSleepNet built up one module at a time, and without its bottlenecks, on Sleep-EDF 20",
    citation=CITATION,
    dataset="sleep-edf-20",
    arms=[
        Arm(label="U", model="salientsleepnet", options={"nested": False, "mse": False, "mma": False}),
        Arm(label="U2", model="salientsleepnet", options={"mse": False, "mma": False}),
        Arm(label="U2+MSE", model="salientsleepnet", options={"mma": False}),
        Arm(label="U2+MSE+MMA", model="salientsleepnet", figures=_fractions(TABLES[20]["SalientSleepNet"])),
        Arm(label="No bottleneck", model="salientsleepnet", options={"bottleneck": False}),
    ],
    options={"channels": CHANNELS},
    recipe=PROTOCOL,
    baseline="U2+MSE+MMA",
    notes=[
        "The paper shows the first four only as a picture, in which each module helps, and its text does not name "
        "the dataset. For the form with no bottleneck it gives only the size.",
        TRIMMING,
    ],
)
EXPERIMENTS = [*map(_comparison, TABLES), ABLATION]
