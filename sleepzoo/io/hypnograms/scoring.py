"""Stages as a file states them, and how long each one lasts where the file does not say."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from sleepzoo.domain.errors import warn
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.recording import Annotation
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.io.hypnograms.choices import ambiguous

SLACK_SECONDS = 1.0


@dataclass(frozen=True)
class Scoring:
    """One entry for each stated stage, which may span many epochs, or a part of one."""

    codes: list[int]
    # None for a plain list, whose place in time is only implied.
    onsets: list[float] | None = None
    # Zero where the file gives none.
    durations: list[float] | None = None
    start: datetime | None = None
    # The times are clock times, so `start` is the first row's and not the recording's.
    by_clock: bool = False
    probabilities: np.ndarray | None = None
    quality: list[str] | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    review: list[str] | None = None
    # The seconds that the scorer gave each stage to, if the file or the user says.
    step: float | None = None
    # A stage with no duration is known to hold until the next.
    holds: bool = False
    # The end of the last stage is an estimate, which may lie past the recording's.
    open_ended: bool = False
    # The file's own words for the stages, which tell R&K's 3 from its 4.
    labels: list[str] | None = None
    # The times leave out the recording's pauses, as a BrainVision or EEGLAB file's own do.
    skips_pauses: bool = False
    # The events that are not stages. They give the lights, and are checked for stages under unknown names.
    other_events: list[Annotation] = field(default_factory=list)

    @classmethod
    def of(cls, hypnogram: Hypnogram) -> "Scoring":
        return cls(
            hypnogram.codes.tolist(),
            hypnogram.onsets.tolist(),
            [float(EPOCH_SECONDS)] * len(hypnogram),
            hypnogram.start,
            probabilities=hypnogram.probabilities,
            quality=None if hypnogram.quality is None else list(hypnogram.quality),
            provenance=hypnogram.provenance,
            review=None if hypnogram.review is None else list(hypnogram.review),
        )

    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the onsets and durations, and fill in those that the file leaves out."""
        if self.onsets is None:
            step = float(self.step or EPOCH_SECONDS)
            return np.arange(len(self.codes)) * step, np.full(len(self.codes), step)
        onsets, scored = np.array(self.onsets, float), np.array(self.codes) != UNSCORED
        stated = np.zeros(len(onsets)) if self.durations is None else np.array(self.durations, float)
        # Cropping at an epoch's edge leaves a stage of no length where the next one starts.
        is_open = (stated <= 0) & ~np.isin(onsets, onsets[scored & (stated > 0)])
        if not is_open.any() or (stated.any() and not is_open[scored].any()):
            return onsets, stated
        return onsets, np.where(is_open, self._implied_durations(onsets, stated, scored), stated)

    def _implied_durations(self, onsets: np.ndarray, stated: np.ndarray, scored: np.ndarray) -> np.ndarray:
        # An artefact mark between epochs, over a stage or with a length of its own does not end a stage.
        in_step = is_multiple(onsets - onsets[scored.argmax()], min(self.step or EPOCH_SECONDS, EPOCH_SECONDS))
        is_mark = ~scored & (~in_step | np.isin(onsets, onsets[scored]) | ((stated > 0) & ~stated[scored].any()))
        entries = np.flatnonzero(~is_mark) if scored.any() else np.arange(len(onsets))
        times, firsts = np.unique(onsets[entries], return_index=True)
        gaps = np.diff(times)
        step = self._row_seconds(gaps)
        if self.holds or (stated[scored] > step + SLACK_SECONDS).any():
            lengths = np.append(gaps, step)
        elif stated[scored].any():
            lengths = np.full(len(times), step)
        else:
            labels = np.array(self.labels or self.codes)[entries[firsts]]
            lengths = self._lengths_by_spacing(gaps, labels[1:] == labels[:-1], step)
        durations = np.zeros(len(onsets))
        durations[entries] = lengths[np.searchsorted(times, onsets[entries])]
        return durations

    def _row_seconds(self, gaps: np.ndarray) -> float:
        """Find how long one row lasts: the stated step, unless the times contradict it."""
        step = float(self.step or EPOCH_SECONDS)
        if len(gaps) == 0:
            return step
        if step < EPOCH_SECONDS and gaps.min() > SLACK_SECONDS and is_multiple(gaps, EPOCH_SECONDS).all():
            return EPOCH_SECONDS
        return float(gaps.min()) if gaps.min() < step - SLACK_SECONDS else step

    def _lengths_by_spacing(self, gaps: np.ndarray, repeats: np.ndarray, step: float) -> np.ndarray:
        """Decide whether the table has a row for each epoch, perhaps with some missing, or lists only the changes."""
        far = gaps > step + min(SLACK_SECONDS, step / 2)
        each_row, until_next = np.full(len(gaps) + 1, step), np.append(gaps, step)
        if (repeats & ~far).sum() >= far.sum() or (self.step and self.step >= EPOCH_SECONDS):
            return each_row
        if not repeats.any():
            return until_next
        if repeats.sum() <= far.sum() / 10:
            warn("its rows have no durations and seldom repeat a stage, so each holds until the next.")
            return until_next
        if np.allclose(gaps, 2 * EPOCH_SECONDS, atol=SLACK_SECONDS):
            warn("its rows are 60 s apart, so each is taken for two epochs.")
            return np.full(len(gaps) + 1, 2.0 * EPOCH_SECONDS)
        if self.step or step < EPOCH_SECONDS:
            return each_row
        raise ambiguous(
            {
                "--step changes": f"each stage holds until the next row, up to {gaps.max():g} s later",
                "--step 30": "each row is one epoch, and the time between rows is unscored",
            }
        )


def is_multiple(seconds: np.ndarray, step: float) -> np.ndarray:
    return np.abs(seconds - np.round(seconds / step) * step) <= SLACK_SECONDS
