"""The personalization paper: its main experiment, and the training from scratch of its Table 1."""

from sleepzoo.plugin import Arm, Experiment, Personalization

CITATION = (
    "Phan, Mikkelsen, Chén, Koch, Mertins, Kidmose and De Vos. Personalized Automatic Sleep Staging with "
    "Single-Night Data: a Pilot Study with KL-Divergence Regularization. 2020."
)


def _figures(*values: float) -> dict[str, float]:
    return dict(zip(("accuracy", "kappa", "macro_f1", "sensitivity", "specificity"), values, strict=False))


# The paper's Table 2: means over 75 subjects, with every part adapted for 50 passes.
BEFORE = _figures(0.751, 0.648, 0.672, 0.697, 0.931)
BY_ALPHA = {
    0.0: _figures(0.774, 0.677, 0.714, 0.696, 0.936),
    0.2: _figures(0.790, 0.697, 0.725, 0.712, 0.940),
    0.4: _figures(0.796, 0.706, 0.730, 0.718, 0.942),
    0.6: _figures(0.788, 0.697, 0.720, 0.716, 0.940),
    0.8: _figures(0.770, 0.672, 0.692, 0.702, 0.935),
}
# The paper compares the other strategies at α = 0.4, only in a picture.
STRATEGIES = {"EPB+Softmax": "epoch+softmax", "SPB+Softmax": "sequence+softmax", "Softmax": "softmax"}

PERSONALIZATION = Experiment(
    name="seqsleepnet-personalization",
    summary="Adapt to each person's first night and score the second, over α and four strategies",
    citation=CITATION,
    dataset="sleep-edf-78",
    options={"channels": ["eeg:Fpz-Cz"]},
    recipe={"trim": "in-bed", "passes": 50, "validate_passes": 5, "window_stride": 1, "batch_size": 32},
    arms=[
        *(
            Arm(
                label=f"All, alpha {alpha:g}",
                model="seqsleepnet",
                recipe={"alpha": alpha, "strategy": "all"},
                figures=figures,
            )
            for alpha, figures in BY_ALPHA.items()
        ),
        *(
            Arm(label=f"{label}, alpha 0.4", model="seqsleepnet", recipe={"alpha": 0.4, "strategy": strategy})
            for label, strategy in STRATEGIES.items()
        ),
    ],
    baseline="All, alpha 0",
    average="subjects",
    personalization=Personalization(
        weights="seqsleepnet-mass", beta=0.77, figures=BEFORE, gains={"All, alpha 0.4": (0.090, 0.009)}
    ),
    notes=[
        "The paper gives one figure for the other strategies: Softmax gained 1.9 points of accuracy.",
        "The paper states no batch or spacing of windows. Here they are SeqSleepNet's own: 32, and 1 epoch.",
        "The starting model's share of the target is pooled over windows; the paper takes each window's own output.",
    ],
)


def _from_scratch(suffix: str, trim: str, title: str, figures: dict[str, float], rival: Arm) -> Experiment:
    return Experiment(
        name=f"seqsleepnet-comparison-sleepedf78{suffix}",
        summary=f"SeqSleepNet against {rival.label}, both trained from scratch on Sleep-EDF 78, {title}",
        citation=CITATION,
        dataset="sleep-edf-78",
        arms=[
            Arm(label="SeqSleepNet", model="seqsleepnet", options={"normalisation": "cohort"}, figures=figures),
            rival,
        ],
        options={"channels": ["eeg:Fpz-Cz"]},
        recipe={"folds": 10, "validation": 7, "trim": trim},
        baseline="SeqSleepNet",
        notes=[
            "The paper normalises by the night for personalization, and does not say so for this table. Here "
            "SeqSleepNet uses the cohort's statistics, as it usually does."
        ],
    )


DEEPSLEEPNET = Arm(label="DeepSleepNet", model="deepsleepnet", figures=_figures(0.785, 0.702, 0.753, 0.750, 0.941))
SLEEPEEGNET = Arm(
    label="SleepEEGNet",
    model="sleepeegnet",
    figures=_figures(0.800, 0.730, 0.736),
    note="The paper quotes these figures from the method's authors.",
)
EXPERIMENTS = (
    PERSONALIZATION,
    _from_scratch("-in-bed", "in-bed", "in bed", _figures(0.791, 0.708, 0.746, 0.742, 0.942), DEEPSLEEPNET),
    _from_scratch("", "in-bed+30", "±30 min", _figures(0.826, 0.760, 0.764, 0.763, 0.954), SLEEPEEGNET),
)
