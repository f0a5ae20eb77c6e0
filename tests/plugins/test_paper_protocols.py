"""Every experiment's protocol, against values written out here from the papers. A changed default must fail a test."""

from dataclasses import MISSING, fields

import pytest

import sleepzoo
from sleepzoo.plugin import Arm, Classifier, Experiment, Personalization, Pretraining
from sleepzoo.zoo.registry import experiments, find_experiment

ONE_EEG, EDF_20, EDF_78 = {"channels": ["eeg:Fpz-Cz"]}, "sleep-edf-20", "sleep-edf-78"
# The dataset, folds, test share, validation, trimming, how figures are averaged, and the baseline.
PROTOCOLS = {
    # XSleepNet's Table 1.
    "xsleepnet-comparison-sleepedf20": (EDF_20, 20, 0, 4, "in-bed+30", "pooled", "Naive fusion"),
    "xsleepnet-comparison-sleepedf20-in-bed": (EDF_20, 20, 0, 4, "in-bed", "pooled", "Naive fusion"),
    "xsleepnet-comparison-sleepedf78": (EDF_78, 10, 0, 7, "in-bed+30", "pooled", "Naive fusion"),
    "xsleepnet-comparison-sleepedf78-in-bed": (EDF_78, 10, 0, 7, "in-bed", "pooled", "Naive fusion"),
    "xsleepnet-comparison-mass": ("mass", 20, 0, 10, "none", "pooled", "Naive fusion"),
    "xsleepnet-comparison-physionet2018": ("physionet-2018", 5, 0, 50, "none", "pooled", "Naive fusion"),
    "xsleepnet-comparison-shhs": ("shhs", 0, 0.3, 100, "none", "pooled", "Naive fusion"),
    "xsleepnet-transfer": (EDF_20, 20, 0, 4, "in-bed", "pooled", "XSleepNet2"),
    "xsleepnet-self-ensemble": (EDF_20, 20, 0, 4, "in-bed+30", "pooled", "Joint head"),
    "xsleepnet-attention": (EDF_20, 20, 0, 4, "in-bed+30", "pooled", "Attention"),
    # SAM uses no validation set.
    "sam-comparison-sleepedf78": (EDF_78, 10, 0, 0, "sleep+30", "pooled", "DeepSleepNet"),
    "sam-comparison-mass-ss3": ("mass-ss3", 31, 0, 0, "none", "pooled", "DeepSleepNet"),
    # 0.7 : 0.1 : 0.2, and the mean over the folds.
    "hybridatt-comparison": ("ucddb", 5, 0, 0.1 / 0.8, "none", "folds", "HybridAtt-f"),
    # The paper states no validation set, so a tenth is ours.
    "salientsleepnet-comparison-sleepedf20": (EDF_20, 20, 0, 0.1, "sleep+30", "pooled", "SalientSleepNet"),
    "salientsleepnet-comparison-sleepedf78": (EDF_78, 20, 0, 0.1, "sleep+30", "pooled", "SalientSleepNet"),
    "salientsleepnet-ablation": (EDF_20, 20, 0, 0.1, "sleep+30", "pooled", "U2+MSE+MMA"),
    # The personalization paper's section 5.1.
    "seqsleepnet-comparison-sleepedf78": (EDF_78, 10, 0, 7, "in-bed+30", "pooled", "SeqSleepNet"),
    "seqsleepnet-comparison-sleepedf78-in-bed": (EDF_78, 10, 0, 7, "in-bed", "pooled", "SeqSleepNet"),
}
# Everything else that a run may set, by its experiment's first word and its folder's last words.
OTHER_SETTINGS = {
    ("sam", "deepsleepnet"): {"keep": "last"},
    ("sam", "u-time"): {"validation": 0.1},
    ("sam", "iitnet"): {"validation": 0.1},
    ("xsleepnet-comparison-shhs", ""): {"patience": 200},
    ("xsleepnet-comparison-physionet2018", ""): {"patience": 200},
    **{
        ("xsleepnet-transfer", f"ft-{name}net"): {"learning_rate": 1e-4} for name in ("xsleep", "seqsleep", "deepsleep")
    },
}


def planned(name, **changes):
    return {run["folder"]: run for run in sleepzoo.reproduce(name, dry_run=True, **changes)["runs"]}


def test_no_experiment_is_missing_from_these_tests():
    assert {experiment.name for _, experiment in experiments()} == {*PROTOCOLS, "seqsleepnet-personalization"}


@pytest.mark.parametrize("name", PROTOCOLS)
def test_every_run_has_the_papers_protocol_and_no_other_setting(name):
    experiment, (dataset, folds, test, validation, trim, *analysis) = find_experiment(name), PROTOCOLS[name]
    assert [experiment.average, experiment.baseline] == analysis
    for folder, run in planned(name).items():
        expected = {"folds": folds, "test": test, "validation": validation, "trim": trim, "seed": 0}
        for (start, end), settings in OTHER_SETTINGS.items():
            expected |= settings if name.startswith(start) and folder.endswith(end) else {}
        if run["dataset"] == dataset:
            assert run["settings"] == expected, folder
        else:
            # 190 subjects of MASS train, and 10 validate.
            assert (name, run["dataset"], run["settings"]) == (
                "xsleepnet-transfer",
                "mass",
                {"folds": 0, "validation": 10},
            )


def test_personalization_has_the_papers_protocol():
    experiment = find_experiment(name := "seqsleepnet-personalization")
    design = experiment.personalization
    assert (design.weights, design.beta, design.gains) == ("seqsleepnet-mass", 0.77, {"All, alpha 0.4": (0.09, 0.009)})
    assert (experiment.dataset, experiment.average, experiment.baseline) == (EDF_78, "subjects", "All, alpha 0")
    common = {"trim": "in-bed", "passes": 50, "validate_passes": 5, "window_stride": 1, "batch_size": 32}
    varied = [(alpha, "all") for alpha in (0, 0.2, 0.4, 0.6, 0.8)]
    varied += [(0.4, strategy) for strategy in ("epoch+softmax", "sequence+softmax", "softmax")]
    assert [(run["options"], run["settings"]) for run in planned(name).values()] == [
        (ONE_EEG, common | {"alpha": alpha, "strategy": strategy}) for alpha, strategy in varied
    ]


def test_each_row_has_the_model_and_the_options_that_its_label_says():
    def rows(name):
        runs = planned(name).items()
        return {
            folder: (run["model"], {k: v for k, v in run["options"].items() if k != "channels"}) for folder, run in runs
        }

    two_phases = {
        "pretraining/deepsleepnet-two-phases": ("deepsleepnet2017", {"window": 1, "stride": 1}),
        "deepsleepnet-two-phases": ("deepsleepnet2017", {"window": 25, "stride": 25}),
    }
    sam = {"sam": ("sam", {}), "deepsleepnet": ("deepsleepnet", {"highpass": 0.1})}
    assert rows("sam-comparison-sleepedf78") == sam | {"u-time": ("utime", {})}
    assert rows("sam-comparison-mass-ss3") == sam | two_phases | {"iitnet": ("iitnet", {})}
    networks = ("deepsleepnet", "seqsleepnet", "sleepeegnet", "u-time", "tinysleepnet", "salientsleepnet")
    assert rows("salientsleepnet-comparison-sleepedf20") == {
        **dict.fromkeys(["svm", "rf"], ("tinysleepnet", {})),
        **two_phases,
        **{name: (name.replace("-", ""), {}) for name in networks},
    }
    assert [options for _, options in rows("xsleepnet-attention").values()] == [
        {"frame_pooling": kind} for kind in ("attention", "mean", "last")
    ]
    assert [options for _, options in rows("salientsleepnet-ablation").values()] == [
        dict.fromkeys(off, False) for off in (["nested", "mse", "mma"], ["mse", "mma"], ["mma"], [], ["bottleneck"])
    ]
    assert list(rows("xsleepnet-comparison-shhs").values()) == 3 * [
        *((name, {}) for name in ("xsleepnet2", "xsleepnet1", "naivefusion", "fcnnrnn")),
        ("seqsleepnet", {"normalisation": "cohort"}),
    ]


def test_only_the_cnn_lstm_is_quoted_and_not_run():
    assert [arm.label for _, each in experiments() for arm in each.arms if not arm.model] == ["CNN-LSTM"]


def test_a_first_phase_keeps_its_own_window_and_is_not_replaced_by_other_weights():
    runs = planned("sam-comparison-mass-ss3", only="*two-phases", options={"window": 3}, folds=2)
    assert [(run["options"]["window"], run["settings"]["folds"]) for run in runs.values()] == [(1, 2), (3, 2)]
    with pytest.raises(sleepzoo.SleepzooError, match="starts from random weights"):
        planned("sam-comparison-mass-ss3", start_from="sam-starter")


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (
            Experiment,
            {"options": {}, "recipe": {}, "baseline": None, "average": "pooled", "personalization": None, "notes": ()},
        ),
        (
            Arm,
            {"group": "", "options": {}, "recipe": {}, "figures": {}, "note": ""}
            | dict.fromkeys(["start_from", "classifier", "weights_of"]),
        ),
        (Pretraining, {"options": {}, "recipe": {}}),
        (Personalization, {"figures": {}, "gains": {}}),
        (Classifier, {"features": None}),
    ],
)
def test_the_defaults_of_a_declaration(kind, expected):
    made = {each.name: each.default_factory() for each in fields(kind) if each.default_factory is not MISSING}
    assert made | {each.name: each.default for each in fields(kind) if each.default is not MISSING} == expected
