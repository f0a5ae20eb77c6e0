"""Making the page in which a person checks and corrects a night's stages."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleepzoo.domain.clock import Moment
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.lights import stating
from sleepzoo.domain.recording import Recording
from sleepzoo.io.atomic import PathLike, protect
from sleepzoo.io.hypnograms.reading import read_hypnogram
from sleepzoo.io.outputs import write_output
from sleepzoo.io.recordings import open_recording
from sleepzoo.reports.montage import choose_montage, likely_montage
from sleepzoo.reports.review_page import offline_page
from sleepzoo.reports.scored_night import scored_night
from sleepzoo.reports.traces import display_rate, packed_second, read_trace
from sleepzoo.runtime.model import Models, load_all, members_of
from sleepzoo.runtime.staging import stage_recording
from sleepzoo.signals.channels import Lead, find_lead
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.options import Names, ReadingOptions

# About three days of six channels, or the longest recording's EEG alone. Browsers fail at a few times this.
MAX_PAGE_BYTES = 250 * 10**6


def review(
    recording: Any,
    hypnogram: Any = None,
    output: PathLike = "review.html",
    *,
    model: Models = None,
    reference: Any = None,
    coding: str | None = None,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    lights_off: Moment = None,
    lights_on: Moment = None,
    stage_all: bool = False,
) -> Path:
    """Write a page in which a person checks and corrects a night's stages.

    The page needs no server and makes no request. It holds the signals, so it is health data. It saves a CSV
    hypnogram that records which epochs were confirmed or changed. For many nights, use `review_study`.

    Parameters
    ----------
    recording : path or mne.io.Raw
        The night's signals.
    hypnogram : path, Hypnogram or mne.Annotations, optional
        The stages to check. Without them, the recording is staged first.
    output : path
        The page, ending in .html.
    model : str, path, Model or a sequence of them, optional
        What to stage with, when there is no `hypnogram`.
    reference : path, Hypnogram or mne.Annotations, optional
        A second scoring. The page steps through the epochs on which the two disagree.
    coding : str, optional
        What a hypnogram's integers mean, and its step or column if needed, as in "rk" or "rk,step=5,column=scorer_2".
    eeg : str or sequence of str, optional
        The EEG to show, and to stage on. By default the staged lead, and one from each other region of the head.
    eog : str or sequence of str, optional
        The EOG to show, and to stage on if the model takes it. By default up to two are shown.
    emg : str or sequence of str, optional
        The chin EMG to show, and to stage on if the model takes it. By default one is shown.
    unit : str, optional
        The signals' true unit ("V", "mV", "uV" or "nV"), whatever the file says.
    lights_off : float, str, datetime.time or datetime.datetime, optional
        Where time in bed begins: seconds from the start, or a clock time such as "23:15".
    lights_on : float, str, datetime.time or datetime.datetime, optional
        Where time in bed ends.
    stage_all : bool
        When staging, also stage the epochs that fail the quality checks.

    Returns
    -------
    pathlib.Path
        The `output`.

    Examples
    --------
    >>> sleepzoo.review("night.edf", "night.hypnogram.csv", "night.review.html").name
    'night.review.html'
    """
    target = Path(output)
    if target.suffix.lower() not in (".html", ".htm"):
        raise SleepzooError(f"{target} must end in .html.")
    if hypnogram is not None and model:
        raise SleepzooError("Give either a hypnogram to review or a model to stage with. --reference adds a second.")
    if isinstance(hypnogram, str | Path) and Path(hypnogram).suffix.lower() in (".html", ".htm"):
        raise SleepzooError(f"{hypnogram} is given as the hypnogram. To name the page, use -o, or output= in Python.")
    protect(target, [recording, hypnogram, reference])
    options = ReadingOptions(
        eeg=eeg, eog=eog, emg=emg, unit=unit, lights_off=lights_off, lights_on=lights_on, stage_all=stage_all
    )
    opened = open_recording(recording)
    scoring, other = (
        None if each is None else read_hypnogram(each, coding=coding, recording=opened)
        for each in (hypnogram, reference)
    )
    # A model stages on the reference's own epochs, so that the two can be compared.
    onset = next((each.onset for each in (scoring, other) if each is not None), 0.0)
    loader = Loader(opened, options, onset)
    # A misspelt channel, or a page that is too large, is refused before anything is read.
    named = {kind: [find_lead(opened, kind, name) for name in names] for kind, names in options.channels.items()}
    _check_size(opened, likely_montage(opened, named))
    if scoring is None:
        scoring = _stage(loader, model)
    # The page needs the lights that apply if a person removes their own.
    unreviewed = replace(scoring, provenance=scoring.provenance | {"reviewed_lights": None})
    given = loader.lights if hypnogram is None and loader.lights else (lights_off, lights_on)
    night = scored_night(loader, unreviewed, other, next(iter(options.channels.get("eeg", ())), None), given)
    traces = [read_trace(lead, scoring, unit) for lead in choose_montage(opened, named, night.signal.lead, onset)]
    return write_output(target, offline_page(replace(night, hypnogram=stating(scoring, night.lights)), traces))


def page_bytes(recording: Recording, leads: Sequence[Lead]) -> float:
    # Base64 takes four characters for three bytes.
    return recording.seconds * sum(packed_second(display_rate(lead)).itemsize for lead in leads) * 4 / 3


def _stage(loader: Loader, model: Models) -> Hypnogram:
    """Stage as `stage` does. EOG and EMG that the models have no input for are only shown, and are no error."""
    models, taken = load_all(model), {}
    for kind in ("eog", "emg"):
        names = loader.options.channels.get(kind, [])
        rooms = (network.channels.room_for(kind) for network in members_of(models))
        taken[kind] = names[: min((room or len(names) for room in rooms if room != 0), default=0)]
    return stage_recording(loader.with_channels(**taken), models)


def _check_size(recording: Recording, leads: Sequence[Lead]) -> None:
    if (size := page_bytes(recording, leads)) > MAX_PAGE_BYTES:
        raise SleepzooError(
            f"{recording.seconds / 3600:.0f} hours of {len(leads)} channels would make a page of {size / 1e6:,.0f} MB; "
            f"the limit is {MAX_PAGE_BYTES / 1e6:.0f}. Name fewer with --eeg and --eog, or split it into nights."
        )
