"""A stage for every 30 seconds."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from sleepzoo.domain import intervals, metrics
from sleepzoo.domain.errors import SleepzooError, require_extra, warn
from sleepzoo.domain.pictures import plot_stages, stages_as_svg
from sleepzoo.domain.stages import EPOCH_SECONDS, LABELS, STAGES, UNSCORED, runs
from sleepzoo.domain.timeline import Timeline

if TYPE_CHECKING:
    import mne
    import pandas
    import yasa
    from matplotlib.axes import Axes

# The EDF+ standard texts, with the AASM's names for the stages.
ANNOTATIONS = tuple(f"Sleep stage {name}" for name in ("W", "N1", "N2", "N3", "R", "?"))
YASA_LABELS = ("WAKE", "N1", "N2", "N3", "REM", "UNS")
# What `Hypnogram.review` says of an epoch that a person has looked at.
CONFIRMED, CHANGED = "confirmed", "changed"
# An epoch is doubtful when the model gives its stage less probability than this. docs/review.md says why.
DOUBTFUL_BELOW = 0.7
# Two epochs are the same one if they start within this many seconds of each other.
SAME_EPOCH_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Hypnogram:
    """A stage for every 30 seconds, with what is known about each.

    A hypnogram never changes. ``hypnogram[epoch]`` is a stage, and ``hypnogram[first:stop]`` is a shorter hypnogram
    that keeps its place in the night. In a notebook it shows itself as a picture.

    Parameters
    ----------
    stages : sequence of str
        "W", "N1", "N2", "N3" or "REM" for each epoch, or "?" for an unscored one.
    probabilities : numpy.ndarray, optional
        A model's probabilities, [epochs, 5] in the order of `STAGES`. NaN where it gave no stage.
    onset : float
        Seconds from the recording's start to the first epoch.
    start : datetime.datetime, optional
        The recording's start, in local time.
    quality : sequence of str, optional
        Each epoch's signal faults, joined by "+"; "" where none was found.
    provenance : dict
        How the stages were made: the "models", and any "warnings" that staging raised.
    review : sequence of str, optional
        For each epoch, "confirmed" or "changed" if a person did so, and otherwise "".

    Examples
    --------
    >>> hypnogram = sleepzoo.Hypnogram(["W", "N1", "N2", "N2"])
    >>> hypnogram[1]
    'N1'
    >>> hypnogram[2:]
    <Hypnogram of 2 epochs: N2 2>
    >>> hypnogram[2:].onset
    60.0
    """

    stages: Sequence[str]
    probabilities: np.ndarray | None = field(default=None, repr=False)
    onset: float = 0.0
    start: datetime | None = None
    quality: Sequence[str] | None = field(default=None, repr=False)
    provenance: dict[str, Any] = field(default_factory=dict, repr=False)
    review: Sequence[str] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stages", tuple(str(stage) for stage in self.stages))
        if unknown := set(self.stages) - set(LABELS):
            raise SleepzooError(f"A stage is one of {', '.join(LABELS)}, not {min(unknown)!r}.")
        if self.probabilities is not None and self.probabilities.shape != (len(self), len(STAGES)):
            raise SleepzooError(
                f"{len(self)} epochs need probabilities of shape ({len(self)}, 5), not {self.probabilities.shape}."
            )
        if self.quality is not None and len(self.quality) != len(self):
            raise SleepzooError(f"{len(self)} epochs need as many quality notes, not {len(self.quality)}.")
        if self.review is not None:
            object.__setattr__(self, "review", tuple(str(mark) for mark in self.review))
            if len(self.review) != len(self):
                raise SleepzooError(f"{len(self)} epochs need as many review marks, not {len(self.review)}.")
            if unknown := set(self.review) - {"", CONFIRMED, CHANGED}:
                raise SleepzooError(f"A review mark is {CONFIRMED}, {CHANGED} or empty, not {min(unknown)!r}.")

    def __len__(self) -> int:
        return len(self.stages)

    def __iter__(self) -> Iterator[str]:
        return iter(self.stages)

    @overload
    def __getitem__(self, epochs: int) -> str: ...

    @overload
    def __getitem__(self, epochs: slice) -> "Hypnogram": ...

    def __getitem__(self, epochs: int | slice) -> "str | Hypnogram":
        if not isinstance(epochs, slice):
            return self.stages[operator.index(epochs)]
        first, _, step = epochs.indices(len(self))
        if step != 1:
            raise SleepzooError("A hypnogram's epochs follow each other, so a slice of it cannot have a step.")
        return Hypnogram(
            self.stages[epochs],
            None if self.probabilities is None else self.probabilities[epochs].copy(),
            float(self.onset + EPOCH_SECONDS * first),
            self.start,
            None if self.quality is None else self.quality[epochs],
            dict(self.provenance),
            None if self.review is None else self.review[epochs],
        )

    def __repr__(self) -> str:
        counts = ", ".join(f"{label} {self.stages.count(label)}" for label in LABELS if label in self.stages)
        return f"<Hypnogram of {len(self)} epochs: {counts}>"

    def _repr_svg_(self) -> str:
        return stages_as_svg(self.codes, timeline_of(self))

    @cached_property
    def codes(self) -> np.ndarray:
        """The stages as integers.

        Returns
        -------
        numpy.ndarray
            0 to 4 for W, N1, N2, N3 and REM, and -1 for an unscored epoch.

        Examples
        --------
        >>> sleepzoo.Hypnogram(["W", "REM", "?"]).codes.tolist()
        [0, 4, -1]
        """
        code = {stage: index for index, stage in enumerate(STAGES)}
        return np.array([code.get(stage, UNSCORED) for stage in self.stages], np.int64)

    @property
    def onsets(self) -> np.ndarray:
        """When each epoch begins.

        Returns
        -------
        numpy.ndarray
            Seconds from the recording's start.

        Examples
        --------
        >>> sleepzoo.Hypnogram(["W", "N1"], onset=15).onsets.tolist()
        [15.0, 45.0]
        """
        return self.onset + EPOCH_SECONDS * np.arange(len(self), dtype=float)

    def with_stages(
        self,
        epochs: int | slice | Sequence[int] | np.ndarray,
        stages: str | Sequence[str],
        *,
        by_person: bool = True,
    ) -> "Hypnogram":
        """Give some epochs other stages, in a new hypnogram.

        The probabilities stay the model's.

        Parameters
        ----------
        epochs : int, slice, sequence of int, or array of bool
            Which epochs, counted from 0.
        stages : str or sequence of str
            One stage for them all, or one for each.
        by_person : bool
            Record in `review` that a person changed these epochs, or confirmed those that keep their stage.
            Pass False when a rule or another model makes the change.

        Returns
        -------
        Hypnogram
            The new hypnogram. This one stays as it is.

        Examples
        --------
        >>> corrected = sleepzoo.Hypnogram(["W", "REM", "N1", "N2"]).with_stages([1, 2], "N1")
        >>> corrected.stages
        ('W', 'N1', 'N1', 'N2')
        >>> corrected.review
        ('', 'changed', 'confirmed', '')
        """
        try:
            chosen = np.atleast_1d(np.arange(len(self))[epochs if isinstance(epochs, slice) else _as_index(epochs)])
        except IndexError as error:
            raise SleepzooError(f"These are not epochs of a hypnogram of {len(self)}: {error}.") from error
        wanted = [stages] * len(chosen) if np.isscalar(stages) else list(stages)
        if len(wanted) != len(chosen):
            raise SleepzooError(f"{len(chosen)} epochs need one stage or as many, not {len(wanted)}.")
        labels, marks = list(self.stages), list(self.review or [""] * len(self))
        for epoch, stage in zip(chosen.tolist(), map(str, wanted), strict=True):
            labels[epoch] = stage
            if stage != self.stages[epoch]:
                marks[epoch] = CHANGED if by_person else ""
            elif by_person:
                marks[epoch] = marks[epoch] or CONFIRMED
        review = marks if any(marks) or self.review is not None else None
        return replace(self, stages=labels, review=review, provenance=dict(self.provenance))

    def agreement(self, other: "Hypnogram") -> dict[str, Any]:
        """Measure these stages against another scoring of the same recording.

        Epochs are matched by their time, so either may be a slice. Those that either left unscored do not count.

        Parameters
        ----------
        other : Hypnogram
            The reference, whose stages are the rows of the confusion matrix.

        Returns
        -------
        dict
            The measures of `evaluate`, under its keys: "epochs", "accuracy", "kappa", "macro_f1", "f1",
            "sensitivity", "specificity", "confusion", "unstaged_epochs", and 95% "intervals" from "resampled"
            half-hours, if there are five or more. "auc_roc", "auc_pr" and "calibration_error" need this
            hypnogram's probabilities. An undefined value is None.

        Examples
        --------
        >>> scorer = sleepzoo.Hypnogram(["W", "N1", "N2", "N2"])
        >>> sleepzoo.Hypnogram(["W", "N2", "N2", "N2"]).agreement(scorer)["accuracy"]
        0.75
        """
        if not isinstance(other, Hypnogram):
            raise SleepzooError(
                f"The other scoring must be a Hypnogram, not {type(other).__name__}. sleepzoo.read_hypnogram reads one."
            )
        ours, theirs = _shared_epochs(self, other)
        truth, predicted = theirs.codes, ours.codes
        probabilities = np.full((len(ours), len(STAGES)), np.nan) if ours.probabilities is None else ours.probabilities
        # A corrected stage is not the likeliest one, so the stages decide the measures that both can give.
        return {
            **metrics.score(truth, probabilities),
            **metrics.agreement(metrics.confusion(truth, predicted)),
            "unstaged_epochs": int(((truth != UNSCORED) & (predicted == UNSCORED)).sum()),
            "intervals": intervals.of_metrics(intervals.half_hours(truth, predicted)),
            "resampled": "half-hours",
        }

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the hypnogram with matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            Its x axis counts hours from the recording's start, and shows clock times if that is known.

        Examples
        --------
        >>> ax = sleepzoo.read_hypnogram("night.hypnogram.csv").plot()
        >>> ax.figure.savefig("hypnogram.svg")
        """
        return plot_stages(self.codes, timeline_of(self), ax)

    def to_dataframe(self) -> "pandas.DataFrame":
        """Make a table with a row for each epoch. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            Indexed by epoch, with "onset", "duration" and "stage". Where they are known, it also has the "time",
            "p_W" to "p_REM", the "confidence" (the largest of those), "quality" and "review".

        Examples
        --------
        >>> sleepzoo.Hypnogram(["W", "N1"]).to_dataframe().loc[1].to_dict()
        {'onset': 30.0, 'duration': 30, 'stage': 'N1'}
        """
        require_extra("notebook", "Hypnogram.to_dataframe", "pandas")
        import pandas

        columns: dict[str, Any] = {"onset": self.onsets, "duration": EPOCH_SECONDS, "stage": list(self.stages)}
        if self.start is not None:
            columns["time"] = pandas.Timestamp(self.start) + pandas.to_timedelta(self.onsets, unit="s")
        if self.probabilities is not None:
            columns |= {f"p_{stage}": self.probabilities[:, code] for code, stage in enumerate(STAGES)}
            columns["confidence"] = confidence(self)
        for name, notes in {"quality": self.quality, "review": self.review}.items():
            if notes is not None:
                columns[name] = list(notes)
        return pandas.DataFrame(columns, index=pandas.RangeIndex(len(self), name="epoch"))

    def to_yasa(self, scorer: str | None = None) -> "yasa.Hypnogram":
        """Convert for YASA, to detect spindles or slow waves by stage. This needs YASA.

        Unscored epochs become "UNS". YASA lays a hypnogram on an `mne.io.Raw` by their start times, and on an array
        from its first sample. So a hypnogram with no `start` that begins later than its recording is padded with "UNS".

        Parameters
        ----------
        scorer : str, optional
            A name for the scoring, which YASA needs to compare two.

        Returns
        -------
        yasa.Hypnogram
            With the probabilities, if there are any.

        Examples
        --------
        >>> sleepzoo.Hypnogram(["W", "?", "N2"]).to_yasa().hypno.tolist()
        ['WAKE', 'UNS', 'N2']
        """
        require_extra("notebook", "Hypnogram.to_yasa", "yasa")
        import pandas
        import yasa

        earlier = round(self.onset / EPOCH_SECONDS)
        if (shift := abs(self.onset - earlier * EPOCH_SECONDS)) > SAME_EPOCH_SECONDS:
            warn(
                f"YASA counts whole epochs from the data's first sample, which shifts these by {shift:g} s. "
                f"Crop {self.onset % EPOCH_SECONDS:g} s from the start of the data."
            )
        padding = 0 if self.start else max(int((self.onset + SAME_EPOCH_SECONDS) // EPOCH_SECONDS), 0)
        labels = ["UNS"] * padding + [YASA_LABELS[code] for code in self.codes]
        table = None
        if self.probabilities is not None:
            # YASA wants every row to sum to 1, so an epoch with no probabilities is certainly "UNS".
            rows = np.zeros((len(labels), len(YASA_LABELS)))
            rows[padding:, :-1] = np.nan_to_num(self.probabilities)
            rows[:, -1] = ~rows.any(1)
            table = pandas.DataFrame(rows / rows.sum(1, keepdims=True), columns=list(YASA_LABELS))
            table = table if rows[:, -1].any() else table.drop(columns="UNS")
        start = self.start and self.start + timedelta(seconds=self.onset)
        return yasa.Hypnogram(labels, n_stages=5, freq="30s", start=start, scorer=scorer, proba=table)

    def to_annotations(self) -> "mne.Annotations":
        """Convert for MNE.

        Returns
        -------
        mne.Annotations
            One annotation for each run of a stage, timed from the recording's first sample.

        Examples
        --------
        >>> sleepzoo.Hypnogram(["W", "W", "N1"]).to_annotations().description.tolist()
        ['Sleep stage W', 'Sleep stage N1']
        """
        import mne

        onsets, spans = self.onsets, runs(self.codes)
        return mne.Annotations(
            [onsets[start] for start, _ in spans],
            [EPOCH_SECONDS * (stop - start) for start, stop in spans],
            [ANNOTATIONS[self.codes[start]] for start, _ in spans],
        )


def timeline_of(hypnogram: Hypnogram) -> Timeline:
    return Timeline(hypnogram.onset, len(hypnogram), hypnogram.start)


def labels_of(codes: np.ndarray) -> list[str]:
    return [LABELS[code] for code in codes.tolist()]


def likeliest(probabilities: np.ndarray) -> np.ndarray:
    """Find each row's most probable stage code, or unscored where the row is NaN."""
    return np.where(np.isnan(probabilities[:, 0]), UNSCORED, np.nan_to_num(probabilities).argmax(1))


def confidence(hypnogram: Hypnogram) -> np.ndarray:
    """Give the probability of each epoch's likeliest stage, or NaN where the model gave none."""
    if hypnogram.probabilities is None:
        return np.full(len(hypnogram), np.nan)
    return hypnogram.probabilities.max(1).astype(float)


def mean_confidence(hypnogram: Hypnogram) -> float | None:
    """Average the confidence over the epochs that the model staged, whatever a person did with them since."""
    values = confidence(hypnogram)
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None


def model_labelled(hypnogram: Hypnogram) -> np.ndarray:
    """For each epoch, whether its stage is a model's that no person has confirmed or changed."""
    untouched = hypnogram.codes != UNSCORED
    if hypnogram.review is not None:
        untouched &= np.array([not mark for mark in hypnogram.review], bool)
    if hypnogram.probabilities is None:
        return untouched & bool(hypnogram.provenance.get("models"))
    # A stage that is not the likeliest was edited in another program, which leaves no mark.
    # Files round the probabilities, so a near tie still counts as the model's choice.
    of_stage = hypnogram.probabilities[np.arange(len(hypnogram)), hypnogram.codes]
    return untouched & (of_stage >= confidence(hypnogram) - 1e-5)


def doubtful(hypnogram: Hypnogram) -> np.ndarray:
    """For each epoch, whether the model is unsure of its stage and no person has checked it yet."""
    return model_labelled(hypnogram) & (confidence(hypnogram) < DOUBTFUL_BELOW)


def _as_index(epochs: Any) -> np.ndarray:
    index = np.asarray(epochs)
    # NumPy takes an empty list for floats, which cannot index.
    return index if index.size else index.astype(int)


def _shared_epochs(first: Hypnogram, second: Hypnogram) -> tuple[Hypnogram, Hypnogram]:
    """Cut two scorings to the parts that cover the same time."""
    way_out = "sleepzoo.read_hypnogram(scoring, recording=...) places a scoring on its recording."
    gap = second.onset - first.onset
    if first.start and second.start:
        gap += (second.start - first.start).total_seconds()
    shift = round(gap / EPOCH_SECONDS)
    ours, theirs = first[max(shift, 0) :], second[max(-shift, 0) :]
    shared = min(len(ours), len(theirs))
    if shared == 0:
        raise SleepzooError(f"The two scorings cover no time in common. {way_out}")
    if (apart := abs(gap - shift * EPOCH_SECONDS)) > SAME_EPOCH_SECONDS:
        raise SleepzooError(f"The two scorings' epochs start {apart:g} s apart, so they cannot be compared.")
    # A scorer often labels the part of an epoch with which a recording ends.
    if max(len(first), len(second)) > shared + 1:
        warn(f"The scorings have {len(first):,} and {len(second):,} epochs; the {shared:,} in common are compared.")
    return ours[:shared], theirs[:shared]
