"""Making the report for a recording and any scoring of it."""

from pathlib import Path
from typing import Any

from sleepzoo.domain.clock import Moment
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.statistics import SleepSummary
from sleepzoo.io.atomic import PathLike, protect
from sleepzoo.io.outputs import write_output
from sleepzoo.io.recordings import open_recording
from sleepzoo.reports.night_figure import NARROW, draw_night
from sleepzoo.reports.page import render_page
from sleepzoo.reports.scored_night import ScoredNight, scored_night
from sleepzoo.reports.spectrogram import spectrogram, spectrogram_image
from sleepzoo.signals.loading import Loader


def report(
    recording: Any,
    hypnogram: Any,
    output: PathLike,
    *,
    reference: Any = None,
    coding: str | None = None,
    eeg: str | None = None,
    lights_off: Moment = None,
    lights_on: Moment = None,
) -> Path:
    """Write a night's report: an HTML page that needs no other file, and a PNG of its figure.

    Parameters
    ----------
    recording : path or mne.io.Raw
        The night's signals.
    hypnogram : path, Hypnogram or mne.Annotations
        Any scoring of it.
    output : path
        The page, ending in .html; the PNG gets the same name. One that ends in .png gets the figure alone.
    reference : path, Hypnogram or mne.Annotations, optional
        A second scoring, to draw below the first and to measure it against.
    coding : str, optional
        What a hypnogram's integers mean, and its step or column if needed, as in "rk" or "rk,step=5,column=scorer_2".
    eeg : str, optional
        The channel for the spectrogram. By default the one that was staged, or else the best EEG.
    lights_off : float, str, datetime.time or datetime.datetime, optional
        Where time in bed begins: seconds from the start, or a time such as "23:15". By default, the time that the
        hypnogram, the reference or the recording states.
    lights_on : float, str, datetime.time or datetime.datetime, optional
        Where it ends.

    Returns
    -------
    pathlib.Path
        The `output`.

    Examples
    --------
    >>> sleepzoo.report("night.edf", "night.hypnogram.csv", "night.report.html").name
    'night.report.html'
    """
    from sleepzoo.io.hypnograms.reading import read_hypnogram

    target = Path(output)
    if target.suffix.lower() not in (".html", ".png"):
        raise SleepzooError(f"{target} must end in .html or .png.")
    for path in (target, _picture_of(target)):
        protect(path, [recording, hypnogram, reference])
    opened = open_recording(recording)
    scoring = read_hypnogram(hypnogram, coding=coding, recording=opened)
    other = None if reference is None else read_hypnogram(reference, coding=coding, recording=opened)
    if isinstance(hypnogram, str | Path) and (reviewed := Path(hypnogram).with_suffix(".reviewed.csv")).exists():
        warn(f"The report does not have the corrections in {reviewed}. Name that file to use them.")
    night = scored_night(Loader(opened, onset=scoring.onset), scoring, other, eeg, (lights_off, lights_on))
    SleepSummary(scoring, night.lights).warn()
    write_report(night, target)
    return target


def write_report(night: ScoredNight, target: Path) -> list[Path]:
    """Write the page and the picture, or only the picture if `target` is a PNG file."""
    hypnogram, reference = night.hypnogram, night.reference
    title = ("Simulated night: " if night.recording.simulated else "") + (night.models or "Hypnogram")
    if any(hypnogram.review or ()):
        title += ", with a person's review"
    power = spectrogram_image(spectrogram(night.signal))
    wide = draw_night(hypnogram, reference, power, title)
    picture = write_output(_picture_of(target), wide)
    if picture == target:
        return [picture]
    narrow = draw_night(hypnogram, reference, power, title, NARROW)
    return [write_output(target, render_page(night, wide, narrow)), picture]


def _picture_of(target: Path) -> Path:
    return target if target.suffix.lower() == ".png" else target.with_suffix(".png")
