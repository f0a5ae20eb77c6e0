"""A paper's experiments, as a plugin declares them. They are plain data, which `sleepzoo reproduce` runs."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

# What a paper's figure can be of. All are fractions, never percentages.
METRICS = (
    "accuracy", "kappa", "macro_f1", "sensitivity", "specificity", "auc_roc", "auc_pr",
    "f1_W", "f1_N1", "f1_N2", "f1_N3", "f1_REM",
)  # fmt: skip
# The fields of a recipe that decide who is tested, and on which epochs. Every arm has the experiment's.
SHARED = ("folds", "test", "trim", "seed")
# The fields that an arm never takes from its architecture.
PROTOCOL = ("folds", "test", "validation", "trim", "seed")


@dataclass(frozen=True, kw_only=True)
class Pretraining:
    """A run that comes before an arm's own, and gives it its starting weights.

    Parameters
    ----------
    dataset : str or None
        The dataset to pretrain on, named as for `Experiment`. Every fold starts from that one run. None makes a
        first phase of training: each fold pretrains on its own training subjects.
    options : mapping
        Options that differ from the arm's, such as the other dataset's `channels`.
    recipe : mapping
        Fields that differ from the architecture's own recipe, such as `validation`.

    Examples
    --------
    >>> from sleepzoo.plugin import Pretraining
    >>> mass = Pretraining(dataset="mass", options={"channels": ["eeg:C4-A1"]}, recipe={"validation": 10})
    """

    dataset: str | None
    options: Mapping[str, Any] = field(default_factory=dict)
    recipe: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.recipe.get("folds"):
            raise ValueError("pretraining has no folds of its own")
        if self.dataset is None:
            _check_not_shared("A first phase", self.recipe)


@dataclass(frozen=True, kw_only=True)
class Classifier:
    """A scikit-learn classifier that an arm fits in place of a network. It sees one epoch at a time.

    The arm's `model` then only provides the input: its channels, rate and preprocessing. No bundle is written.

    Parameters
    ----------
    estimator : callable
        It is given the experiment's seed and the number of training epochs, and returns an unfitted estimator.
        Import scikit-learn inside it.
    features : callable, optional
        From the preprocessing's first view of one night, as an array [epochs, channels, ...], to [epochs, features].
        By default the view itself is flattened.

    Examples
    --------
    >>> from sleepzoo.plugin import Arm, Classifier
    >>> def tree(seed, epochs):
    ...     from sklearn.tree import DecisionTreeClassifier
    ...     return DecisionTreeClassifier(random_state=seed)
    >>> bands = Classifier(estimator=tree, features=lambda spectrogram: spectrogram[:, 0].mean(-1))
    >>> arm = Arm(label="Tree", model="seqsleepnet", classifier=bands)
    """

    estimator: Callable[[int, int], Any]
    features: Callable[[Any], Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Arm:
    """One of the set-ups that an experiment compares: a row of its table.

    Parameters
    ----------
    label : str
        What the paper calls it.
    model : str or None
        The name of an architecture or of a `Setup`, of any installed plugin. None makes a row that only
        quotes the paper, for a method that is not in the zoo.
    group : str
        The part of the table that it belongs to, such as a set of channels.
    options : mapping
        The architecture's options. They override the experiment's.
    recipe : mapping
        Fields of the recipe. They override the experiment's, and may not change which subjects are tested or
        how nights are trimmed.
    start_from : str or Pretraining, optional
        Weights to fine-tune: a name in the catalogue, or an earlier run.
    figures : mapping
        The paper's figures, as fractions. The keys are `accuracy`, `kappa`, `macro_f1`, `sensitivity`,
        `specificity`, `auc_roc`, `auc_pr`, and `f1_W` to `f1_REM`.
    note : str
        A footnote to the row, such as where its figures were taken from.
    classifier : Classifier, optional
        Fit this in place of the network.
    weights_of : str, optional
        The label of an earlier arm of the same group. This arm trains nothing, and stages with that arm's weights
        under its own options.

    Examples
    --------
    >>> from sleepzoo.plugin import Arm
    >>> Arm(label="No dropout", model="sam", options={"dropout": 0}, group="EEG").name
    'eeg-no-dropout'
    """

    label: str
    model: str | None
    group: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    recipe: Mapping[str, Any] = field(default_factory=dict)
    start_from: str | Pretraining | None = None
    figures: Mapping[str, float] = field(default_factory=dict)
    note: str = ""
    classifier: Classifier | None = None
    weights_of: str | None = None

    def __post_init__(self) -> None:
        if not self.name:
            raise ValueError(f"the label {self.label!r} needs a Latin letter or a digit, since it names a folder")
        if sum(map(bool, (self.start_from, self.classifier, self.weights_of))) > bool(self.model):
            raise ValueError(
                f"{self.label} may have one of start_from, classifier and weights_of, and only with a model"
            )
        _check_not_shared(self.label, self.recipe)
        _check_figures(self.label, self.figures)

    @property
    def name(self) -> str:
        """The name of the arm's folder. `reproduce --only` also takes it.

        Returns
        -------
        str
            The group and the label, in lower-case letters, digits, dots and hyphens.

        Examples
        --------
        >>> from sleepzoo.plugin import Arm
        >>> Arm(label="Naive fusion", model="naivefusion", group="EEG+EOG").name
        'eeg-eog-naive-fusion'
        """
        return re.sub(r"[^a-z0-9.]+", "-", f"{self.group} {self.label}".lower()).strip("-.")


@dataclass(frozen=True, kw_only=True)
class Personalization:
    """The settings of an experiment that adapts weights on each subject's first night, and scores the second.

    Each arm then gives its `alpha` and `strategy` in its recipe.

    Parameters
    ----------
    weights : str
        The name of the weights that are adapted.
    beta : float
        Subjects are grouped by whether these weights' accuracy on their first night is below this.
    figures : mapping
        The paper's figures before adapting, with the keys of an arm's.
    gains : mapping
        For an arm's label, the paper's mean gain in accuracy below `beta`, and at or above it.

    Examples
    --------
    >>> from sleepzoo.plugin import Personalization
    >>> Personalization(weights="seqsleepnet-mass", beta=0.77).beta
    0.77
    """

    weights: str
    beta: float
    figures: Mapping[str, float] = field(default_factory=dict)
    gains: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        _check_figures(self.weights, self.figures)


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Several set-ups on the same folds of one dataset. It goes in `Architecture.experiments`.

    Parameters
    ----------
    name : str
        What `sleepzoo reproduce` is given. It must be unique among all plugins, so start it with yours.
    summary : str
        One line, for `sleepzoo list`.
    citation : str
        The paper whose figures the arms quote.
    dataset : str or None
        A dataset that is known by its provider's layout, such as `sleep-edf-78`. None takes any dataset.
    arms : sequence of Arm
        The rows of the table, in order.
    options : mapping
        Options that every arm has, such as `channels`.
    recipe : mapping
        Fields that every arm has. `folds` or `test` is needed, and `validation`, `trim` and `seed` belong
        here too. These five are never taken from an arm's architecture or `Setup`.
    baseline : str, optional
        The label of the arm against which the others of its group are tested, over folds and over subjects.
    average : {"pooled", "folds", "subjects"}
        How the paper computes a figure: from all test epochs at once, or as a mean over folds or subjects.
    personalization : Personalization, optional
        Adapt to each subject, in place of training on folds.
    notes : sequence of str
        Printed under the table: how this differs from the paper, or what else the paper found.

    Examples
    --------
    >>> from sleepzoo.plugin import Arm, Experiment
    >>> experiment = Experiment(
    ...     name="sam-dropout", summary="Does dropout help?", citation="", dataset=None, recipe={"folds": 5},
    ...     arms=[Arm(label="SAM", model="sam"), Arm(label="No dropout", model="sam", options={"dropout": 0})],
    ...     baseline="SAM",
    ... )
    """

    name: str
    summary: str
    citation: str
    dataset: str | None
    arms: Sequence[Arm]
    options: Mapping[str, Any] = field(default_factory=dict)
    recipe: Mapping[str, Any] = field(default_factory=dict)
    baseline: str | None = None
    average: Literal["pooled", "folds", "subjects"] = "pooled"
    personalization: Personalization | None = None
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,95}", self.name):
            raise ValueError(f"{self.name!r} must be lower-case letters, digits, '-', '_' or '.'")
        if not any(arm.model for arm in self.arms):
            raise ValueError(f"{self.name} has no arm to run")
        names = [arm.name for arm in self.arms]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{self.name} has two arms named {repeated[0]}")
        if self.baseline is not None and not any(arm.model and arm.label == self.baseline for arm in self.arms):
            raise ValueError(f"{self.name} runs no arm labelled {self.baseline!r}, which is its baseline")
        for at, arm in enumerate(self.arms):
            trained = [(each.group, each.label, each.model) for each in self.arms[:at] if not _is_untrained(each)]
            if arm.weights_of and (arm.group, arm.weights_of, arm.model) not in trained:
                raise ValueError(f"{arm.label}: no earlier arm of its group trains {arm.model} as {arm.weights_of!r}")
        if self.average not in ("pooled", "folds", "subjects"):
            raise ValueError(f"average must be pooled, folds or subjects, not {self.average!r}")
        if self.personalization and any(
            arm.options or arm.start_from or arm.group or _is_untrained(arm) for arm in self.arms
        ):
            raise ValueError(f"{self.name} adapts one set of weights, so its arms may differ only in their recipes")
        if not (self.personalization or self.recipe.get("folds") or self.recipe.get("test")):
            raise ValueError(f"{self.name} tests nobody: its recipe needs folds or test")


def _is_untrained(arm: Arm) -> bool:
    return bool(arm.classifier or arm.weights_of)


def _check_not_shared(owner: str, recipe: Mapping[str, Any]) -> None:
    if shared := [name for name in SHARED if name in recipe]:
        raise ValueError(f"{owner}: {shared[0]} belongs in the experiment's recipe, which all arms share")


def _check_figures(owner: str, figures: Mapping[str, float]) -> None:
    for metric, value in figures.items():
        if metric not in METRICS:
            raise ValueError(f"{owner}: a figure is of {', '.join(METRICS)}, not of {metric!r}")
        if not -1 <= value <= 1:
            raise ValueError(f"{owner}: {metric} must be a fraction, not {value}")
