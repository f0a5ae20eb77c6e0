"""Reading a hypnogram in any format, which is found by its content."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError, collecting_warnings, warn
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.recording import Recording
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.hypnograms.annotations import read_mne
from sleepzoo.io.hypnograms.choices import Choices, parse_choices
from sleepzoo.io.hypnograms.formats import FORMATS
from sleepzoo.io.hypnograms.grid import align, in_whole_epochs, on_grid
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS, Scoring
from sleepzoo.io.hypnograms.source import Source
from sleepzoo.io.recordings import open_recording


def read_hypnogram(
    source: Any,
    *,
    coding: str | None = None,
    column: str | int | None = None,
    recording: Any = None,
    step: float | str | None = None,
) -> Hypnogram:
    """Read a hypnogram from a file in any known format, or from MNE's annotations.

    A file that could be read in more than one way is refused, with the options that choose one. Messages spell
    options as the command line does: `--step 5` is `step=5` here.

    Parameters
    ----------
    source : str, path, mne.Annotations or Hypnogram
        A file's format is found by its content.
    coding : str, optional
        What bare integers mean: "aasm", "rk", "ucddb" and so on, or written out, as in "5=W,4=REM,3=N1,2=N2,1=N3".
        It may carry the step and the column too, as in "rk,step=5,column=2", here and wherever a coding is taken.
    column : str or int, optional
        The stages' column, by its name or its number from 1; a workbook's sheet; or a MATLAB variable. A list such as
        "onset,duration,stage" names every column in order.
    recording : str, path or mne.io.Raw, optional
        Gives the result one stage for each epoch of this recording, and refuses a scoring that does not fit it.
    step : float or "changes", optional
        The seconds that each value lasts, if not 30. Shorter ones must divide 30, and are merged by majority.
        "changes" says that each stage holds until the next row's onset.

    Returns
    -------
    Hypnogram
        With the probabilities, quality notes, review marks and start time that the source has. Lights that it or the
        recording states are in ``provenance["lights"]``, as seconds from the recording's start.

    Examples
    --------
    >>> len(sleepzoo.read_hypnogram("night.hypnogram.csv", recording="night.edf"))
    60
    >>> with open("ten_seconds.txt", "w") as file:
    ...     print(0, 0, 0, 5, 5, 5, sep="\\n", file=file)
    >>> sleepzoo.read_hypnogram("ten_seconds.txt", coding="rk", step=10).stages
    ('W', 'REM')
    """
    choices, name = parse_choices(coding, column, step), _name_of(source)
    opened = None if recording is None else open_recording(recording)
    with _naming(name):
        scoring = _read(source, choices, opened, recording)
        if scoring.skips_pauses and opened is None:
            opened = open_recording(source)
        return on_grid(scoring) if opened is None else align(scoring, opened, name)


def read_scoring(source: Any, coding: str | None = None) -> Scoring:
    """Read the stages as the source states them, not yet on a grid. The `codes` are empty if it has none."""
    choices = parse_choices(coding, None)
    with _naming(_name_of(source)):
        return _read(source, choices, None, None)


def _read(source: Any, choices: Choices, recording: Recording | None, raw: Any) -> Scoring:
    if isinstance(source, Hypnogram):
        return Scoring.of(source)
    if isinstance(source, str | os.PathLike):
        file = Source(Path(source))
        scoring = next(known for known in FORMATS if known.recognises(file)).read(file, choices)
    elif hasattr(source, "description") and hasattr(source, "onset"):
        scoring = read_mne(source, choices, recording, raw)
    else:
        raise SleepzooError(f"A hypnogram is a path, a Hypnogram or mne.Annotations, not {type(source).__name__}.")
    return _with_stated_step(replace(scoring, holds=choices.holds), choices.step)


def _with_stated_step(scoring: Scoring, step: float | None) -> Scoring:
    """Apply the user's step. A step that the file gives comes first, with a warning."""
    if step is None or not scoring.codes or scoring.step == step:
        return scoring
    stated = replace(scoring, step=step)
    if scoring.step is None and (scoring.onsets is None or step == EPOCH_SECONDS):
        return stated
    if scoring.step is None:
        onsets, durations = stated.spans()
        is_finer = step < EPOCH_SECONDS and not in_whole_epochs(np.array(scoring.codes), onsets, durations)
        if is_finer or (step > EPOCH_SECONDS and np.median(durations) >= step - SLACK_SECONDS):
            return stated
    warn(f"it gives its own times, so the stated step of {step:g} s is not used.")
    return scoring


def _name_of(source: Any) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "The scoring"


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """Put the file's name before the readers' errors and warnings, which call the file "it"."""

    def named(message: str) -> str:
        return message if message.startswith((name, str(Path(name)))) or f" {name}" in message else f"{name}: {message}"

    try:
        with collecting_warnings() as messages:
            yield
    except SleepzooError as error:
        raise type(error)(named(str(error))) from error
    for message in dict.fromkeys(messages):
        warn(named(message))
