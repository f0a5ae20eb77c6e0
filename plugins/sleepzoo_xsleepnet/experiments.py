"""The paper's datasets, its comparison on each of them, its transfer from MASS, and its ablations."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sleepzoo.plugin import Arm, Experiment, Pretraining, Setup

CITATION = (
    "Phan, Chén, Tran, Koch, Mertins and De Vos. XSleepNet: Multi-View Sequential Model for Automatic Sleep Staging."
)
# What the paper calls a model's first one, two and three channels.
CHANNEL_SETS = ("EEG", "EEG+EOG", "EEG+EOG+EMG")
# The paper's name for each model, our architecture, and the options that make it the paper's.
MODELS: Sequence[tuple[str, str, Mapping[str, Any]]] = (
    ("XSleepNet2", "xsleepnet2", {}),
    ("XSleepNet1", "xsleepnet1", {}),
    ("Naive fusion", "naivefusion", {}),
    ("FCNN+RNN", "fcnnrnn", {}),
    ("ARNN+RNN", "seqsleepnet", {"normalisation": "cohort"}),
)
TRANSCRIBED = "from a third party's transcription"


@dataclass(frozen=True)
class Dataset:
    """A row of the paper's Table 1."""

    tag: str
    title: str
    layout: str
    channels: Sequence[str]
    recipe: Mapping[str, Any]
    nights: int
    subjects: int
    # Accuracy, κ and macro-F1, by the model's name and the number of channels.
    figures: Mapping[tuple[str, int], tuple[float, float, float]] = field(default_factory=dict)


SLEEP_EDF_CHANNELS = ["eeg:Fpz-Cz", "eog:EOG horizontal"]
SLEEP_EDF_20 = Dataset(
    "sleepedf20",
    "Sleep-EDF 20, ±30 min",
    "sleep-edf-20",
    SLEEP_EDF_CHANNELS,
    {"folds": 20, "validation": 4, "trim": "in-bed+30"},
    nights=39,
    subjects=20,
    figures={
        ("XSleepNet2", 1): (0.863, 0.813, 0.806),
        ("XSleepNet2", 2): (0.864, 0.813, 0.809),
        ("ARNN+RNN", 1): (0.852, 0.798, 0.784),
    },
)
SLEEP_EDF_78 = Dataset(
    "sleepedf78",
    "Sleep-EDF 78, ±30 min",
    "sleep-edf-78",
    SLEEP_EDF_CHANNELS,
    {"folds": 10, "validation": 7, "trim": "in-bed+30"},
    nights=153,
    subjects=78,
    figures={
        ("XSleepNet2", 1): (0.840, 0.778, 0.779),
        ("XSleepNet2", 2): (0.840, 0.778, 0.787),
        ("ARNN+RNN", 1): (0.826, 0.760, 0.764),
    },
)
MASS = Dataset(
    "mass",
    "MASS",
    "mass",
    ["eeg:C4-A1|C3-A2", "eog:EOG Right Horiz-EOG Left Horiz", "emg:EMG Chin1-EMG Chin2|EMG Chin"],
    {"folds": 20, "validation": 10},
    nights=200,
    subjects=200,
)
PHYSIONET_2018 = Dataset(
    "physionet2018",
    "PhysioNet 2018",
    "physionet-2018",
    ["eeg:C3-M2", "eog:E1-M2", "emg:Chin1-Chin2"],
    {"folds": 5, "validation": 50, "patience": 200},
    nights=994,
    subjects=994,
)
SHHS = Dataset(
    "shhs",
    "SHHS",
    "shhs",
    ["eeg:EEG|C4-A1", "eog:EOG(R)-EOG(L)", "emg:EMG"],
    {"test": 0.3, "validation": 100, "patience": 200},
    nights=5791,
    subjects=5791,
    figures={
        ("XSleepNet2", 1): (0.876, 0.826, 0.807),
        ("XSleepNet2", 2): (0.888, 0.843, 0.818),
        ("XSleepNet2", 3): (0.891, 0.847, 0.823),
    },
)


def _in_bed(dataset: Dataset) -> Dataset:
    """The paper also runs Sleep-EDF without the half hour on each side."""
    title = dataset.title.replace("±30 min", "in bed")
    recipe = {**dataset.recipe, "trim": "in-bed"}
    return replace(dataset, tag=f"{dataset.tag}-in-bed", title=title, recipe=recipe, figures={})


def _setup(dataset: Dataset, channels: int = 1, related: Mapping[str, str] | None = None) -> Setup:
    signals, figures = ("EEG", "EEG and EOG", "EEG, EOG and EMG")[channels - 1], []
    if ("XSleepNet2", channels) in dataset.figures:
        scores = "accuracy {:.3f}, κ {:.3f}, macro-F1 {:.3f}".format(*dataset.figures["XSleepNet2", channels])
        figures = [f"{dataset.title}, {signals}: {scores} ({TRANSCRIBED})"]
    return Setup(
        tag="-".join([dataset.tag, *(CHANNEL_SETS[channels - 1].lower().split("+") if channels > 1 else [])]),
        dataset=dataset.layout,
        options={"channels": list(dataset.channels[:channels])},
        recipe=dataset.recipe,
        figures=figures,
        related=related or {},
        nights=dataset.nights,
        subjects=dataset.subjects,
    )


def _comparison(dataset: Dataset) -> Experiment:
    arms = []
    for count in range(1, len(dataset.channels) + 1):
        for label, architecture, options in MODELS:
            figures = dict(
                zip(("accuracy", "kappa", "macro_f1"), dataset.figures.get((label, count), ()), strict=False)
            )
            arm = Arm(
                label=label,
                model=architecture,
                group=CHANNEL_SETS[count - 1],
                options={**options, "channels": list(dataset.channels[:count])},
                figures=figures,
                note=f"The paper's figures are {TRANSCRIBED}." if figures else "",
            )
            arms.append(arm)
    return Experiment(
        name=f"xsleepnet-comparison-{dataset.tag}",
        summary=f"XSleepNet's two forms against naive fusion and each stream alone, on {dataset.title}",
        citation=CITATION,
        dataset=dataset.layout,
        arms=arms,
        recipe=dataset.recipe,
        baseline="Naive fusion",
        notes=[
            "The paper's Table 2 is quoted only where a transcription was available. Over all its datasets and "
            "channels, XSleepNet2 gains 1.2, 0.9 and 1.4 points of accuracy on naive fusion, ARNN+RNN and FCNN+RNN, "
            "and XSleepNet1 gains 0.9, 0.6 and 1.1.",
            "Each XSleepNet run's curves.png has the three heads' validation losses and weights, as in Figure 5.",
        ],
    )


def _transfer() -> Experiment:
    # The rate of training from scratch, as in the paper. By default, fine-tuning would take a tenth of it.
    arms, rate = [], {"learning_rate": 1e-4}
    for count in (1, 2):
        group, options = CHANNEL_SETS[count - 1], {"channels": SLEEP_EDF_CHANNELS[:count]}
        source = Pretraining(
            dataset=MASS.layout, options={"channels": list(MASS.channels[:count])}, recipe={"validation": 10}
        )
        fine_tuned: Sequence[tuple[str, str, dict[str, Any]]] = (
            ("FT-XSleepNet", "xsleepnet2", {}),
            ("FT-SeqSleepNet+", "seqsleepnet", {"normalisation": "cohort"}),
            ("FT-DeepSleepNet+", "deepsleepnet", {}),
        )
        arms += [
            Arm(label=label, model=architecture, group=group, options=options | own, recipe=rate, start_from=source)
            for label, architecture, own in fine_tuned
        ]
        arms.append(Arm(label="XSleepNet2", model="xsleepnet2", group=group, options=options))
    return Experiment(
        name="xsleepnet-transfer",
        summary="Pretrain on MASS and fine-tune on Sleep-EDF 20, against training on Sleep-EDF 20 alone",
        citation=CITATION,
        dataset=SLEEP_EDF_20.layout,
        arms=arms,
        recipe=_in_bed(SLEEP_EDF_20).recipe,
        baseline="XSleepNet2",
        notes=[
            "XSleepNet is pretrained with second-order blending and fine-tuned with first-order, as in the paper.",
            "In the paper FT-XSleepNet gains 0.5 and 1.3 points of accuracy on FT-SeqSleepNet+ and FT-DeepSleepNet+ "
            "with EEG, and 1.6 and 1.3 with EEG and EOG. Our copy lacks its Table 2.",
            "The paper's text does not say how these nights are trimmed. Here they are the time in bed.",
        ],
    )


def _ablation(name: str, summary: str, arms: Sequence[Arm], note: str) -> Experiment:
    """Make an experiment on Sleep-EDF 20 whose baseline is the first arm of each group."""
    return Experiment(
        name=f"xsleepnet-{name}",
        summary=f"{summary}, on {SLEEP_EDF_20.title}",
        citation=CITATION,
        dataset=SLEEP_EDF_20.layout,
        arms=arms,
        recipe=SLEEP_EDF_20.recipe,
        baseline=arms[0].label,
        notes=[f"Our copy of the paper lacks this appendix, so no figure is quoted and the design is ours. {note}"],
    )


def _self_ensemble() -> Experiment:
    arms = []
    for (title, architecture, _), count in itertools.product(MODELS[:2], (1, 2)):
        options = {"channels": SLEEP_EDF_CHANNELS[:count]}
        joint = Arm(
            label="Joint head", model=architecture, group=f"{title}, {CHANNEL_SETS[count - 1]}", options=options
        )
        averaged = options | {"self_ensemble": True}
        arms += [joint, replace(joint, label="Self-ensemble", options=averaged, weights_of=joint.label)]
    note = (
        "Both rows of a group have the same weights. The paper proposes the self-ensemble (Appendix D) because "
        "XSleepNet1 is unstable on this dataset."
    )
    return _ablation("self-ensemble", "XSleepNet's joint head against the mean of its three heads", arms, note)


def _attention() -> Experiment:
    poolings = {"Attention": "attention", "Mean of the frames": "mean", "Last states": "last"}
    arms = [
        Arm(label=label, model="xsleepnet2", options={"channels": SLEEP_EDF_CHANNELS[:1], "frame_pooling": kind})
        for label, kind in poolings.items()
    ]
    note = "The attention weights of Equation 5 (Appendix E) are replaced by equal ones, or by the LSTM's last states."
    return _ablation("attention", "XSleepNet2 with and without attention over an epoch's frames", arms, note)


ON_SHHS = {"seqsleepnet-shhs": "trained on SHHS, and a variant of XSleepNet's time-frequency stream"}
SETUPS = [
    _setup(SHHS, related=ON_SHHS),
    _setup(SHHS, channels=3, related=ON_SHHS),
    *map(_setup, (SLEEP_EDF_20, SLEEP_EDF_78, MASS, PHYSIONET_2018)),
]
DATASETS = (SLEEP_EDF_20, _in_bed(SLEEP_EDF_20), SLEEP_EDF_78, _in_bed(SLEEP_EDF_78), MASS, PHYSIONET_2018, SHHS)
EXPERIMENTS = [*map(_comparison, DATASETS), _transfer(), _self_ensemble(), _attention()]
