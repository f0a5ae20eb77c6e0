"""Staging one recording with one model or several."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sleepzoo.domain.clock import Moment
from sleepzoo.domain.errors import SleepzooError, log, noting_warnings
from sleepzoo.domain.hypnogram import Hypnogram, labels_of, likeliest
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.atomic import PathLike
from sleepzoo.runtime.advice import advise_on_inputs, advise_on_options, advise_on_result
from sleepzoo.runtime.model import BundleModel, Model, Models, load_all, load_bundle, members_of
from sleepzoo.runtime.parts import ByEpoch, Part, Parts
from sleepzoo.runtime.pipeline import Pipeline
from sleepzoo.runtime.voters import Voter
from sleepzoo.signals import quality
from sleepzoo.signals.lead_reader import LoadedSignal
from sleepzoo.signals.loading import Loader, open_loader, usable_in_all
from sleepzoo.signals.options import Names, ReadingOptions
from sleepzoo.signals.strategies import LeadSet, average
from sleepzoo.version import __version__


def stage(
    recording: Any,
    model: Models = None,
    *,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    rate: float | None = None,
    labels: Sequence[str] = (),
    stride: int | None = None,
    lights_off: Moment = None,
    lights_on: Moment = None,
    stage_all: bool = False,
) -> Hypnogram:
    """Give each 30 s of a recording a sleep stage.

    Parameters
    ----------
    recording : path, mne.io.Raw or numpy.ndarray
        An array is [samples] or [channels, samples], and needs `rate` and `unit`.
    model : str, path, Model or a list of them, optional
        Whatever `sleepzoo.load` takes. Several are averaged. The default is embedded.
    eeg : str or list of str, optional
        A channel, or a derivation such as `C4-M1`. By default the best live one is chosen. On a model that takes
        one, several are averaged.
    eog : str or list of str, optional
        Likewise, for a model that takes EOG.
    emg : str or list of str, optional
        Likewise, for a model that takes chin EMG.
    unit : {"V", "mV", "uV", "nV"}, optional
        The signals' true unit, whatever the file says.
    rate : float, optional
        An array's rate in hertz.
    labels : list of str, optional
        The names of an array's rows. Without them the rows go to the model in order.
    stride : int, optional
        Epochs between windows, in place of the model's own.
    lights_off : float, str, datetime.time or datetime.datetime, optional
        When time in bed begins: seconds from the start, or a clock time such as "23:15". By default, the time
        that the recording states, if any. Nothing outside the lights changes the stages between them.
    lights_on : float, str, datetime.time or datetime.datetime, optional
        When time in bed ends.
    stage_all : bool
        Stage every epoch, also those that fail the quality checks. `quality` still gives their faults.

    Returns
    -------
    Hypnogram
        With `probabilities`, each epoch's signal faults in `quality`, and in `provenance` the models, their
        channels, the members of an ensemble that were skipped, and any warnings. An epoch with no usable signal is `?`.

    Examples
    --------
    >>> hypnogram = sleepzoo.stage("night.edf", eeg="C4-M1")
    >>> len(hypnogram), hypnogram.probabilities.shape
    (60, (60, 5))
    """
    options = ReadingOptions(
        eeg=eeg,
        eog=eog,
        emg=emg,
        unit=unit,
        rate=rate,
        labels=labels,
        lights_off=lights_off,
        lights_on=lights_on,
        stage_all=stage_all,
    )
    models = load_all(model)
    return stage_recording(open_loader(recording, options), models, stride)


def explain(
    recording: Any,
    model: PathLike | Model | None = None,
    *,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    rate: float | None = None,
    labels: Sequence[str] = (),
    lights_off: Moment = None,
    lights_on: Moment = None,
) -> dict[str, np.ndarray]:
    """Find what a model attended to in each epoch.

    Parameters
    ----------
    recording : path, mne.io.Raw or numpy.ndarray
        As for `sleepzoo.stage`.
    model : str, path or Model, optional
        One set of weights: not an ensemble, nor an exported file.
    eeg : str or list of str, optional
        A channel or a derivation. By default the best live one is chosen.
    eog : str or list of str, optional
        Likewise, for a model that takes EOG.
    emg : str or list of str, optional
        Likewise, for a model that takes chin EMG.
    unit : {"V", "mV", "uV", "nV"}, optional
        The signals' true unit, whatever the file says.
    rate : float, optional
        An array's rate in hertz.
    labels : list of str, optional
        The names of an array's rows.
    lights_off : float, str, datetime.time or datetime.datetime, optional
        As for `sleepzoo.stage`.
    lights_on : float, str, datetime.time or datetime.datetime, optional
        As for `sleepzoo.stage`.

    Returns
    -------
    dict of numpy.ndarray
        Those of `frames`, `channels`, `epochs` and `samples` that the model offers. The first axis is the epoch,
        and docs/explain.md gives the others.

    Examples
    --------
    >>> sleepzoo.explain("night.edf", "seqsleepnet-starter")["frames"].shape
    (60, 29)
    """
    options = ReadingOptions(
        eeg=eeg, eog=eog, emg=emg, unit=unit, rate=rate, labels=labels, lights_off=lights_off, lights_on=lights_on
    )
    loaded = load_bundle(model, "An explanation")
    return explain_recording(open_loader(recording, options), loaded)[0]


def stage_recording(loader: Loader, models: Sequence[Model], stride: int | None = None) -> Hypnogram:
    """Stage with each model, and average. An ensemble has one vote, which is the mean of its members' votes."""
    loader.reads_ahead = all(network.has_spare_threads for network in members_of(models))
    with noting_warnings() as raised:
        parts, provenance = Parts(loader), dict[str, Any](sleepzoo=__version__, models=[])
        if loader.lights:
            provenance |= {"lights": list(loader.lights), "lights_source": loader.lights.source}
        if parts.nights:
            provenance["nights"] = _report_nights(parts.nights)
        panels = [_choose_voters(parts.main, model, stride, provenance) for model in models]
        results = parts.compute(partial(_vote, panels))
        probabilities = results["probabilities"]
        advise_on_result(_signals(parts.main, panels), results["faults"] * results["failed"], probabilities)
    return Hypnogram(
        labels_of(likeliest(probabilities)),
        probabilities,
        onset=loader.onset,
        start=loader.recording.start,
        quality=quality.describe(results["faults"]),
        provenance=provenance | ({"warnings": list(dict.fromkeys(raised))} if raised else {}),
    )


def explain_recording(loader: Loader, model: Model) -> tuple[ByEpoch, list[LoadedSignal]]:
    """Give the model's explanations, and the signals that they are of."""
    bundle, parts = load_bundle(model, "An explanation"), Parts(loader)
    leads = only_lead_set(parts.main, bundle, "An explanation")
    arrays, signals = gather(parts, bundle.pipeline, leads), loader.load_set(leads, bundle.rate)
    if not arrays:
        is_usable = usable_in_all(signals).any()
        raise SleepzooError(f"{model.name} offers no explanation." if is_usable else "No epoch is usable.")
    return arrays, signals


def only_lead_set(loader: Loader, model: BundleModel, purpose: str) -> LeadSet:
    model.config.refuse_imported(purpose)
    leads, *others = loader.choose(model.channels, model.rate)
    if others:
        raise SleepzooError(f"{purpose} is of one derivation; name only one.")
    return leads


def gather(parts: Parts, pipeline: Pipeline, leads: LeadSet) -> ByEpoch:
    """Run the graphs as staging does, and collect their explanations."""

    def run(part: Part) -> ByEpoch:
        rate, arrays = pipeline.config.inputs.rate, ByEpoch()
        waveform, measured = part.read(leads, rate)
        pipeline.predict(
            waveform, usable_in_all(part.loader.load_set(leads, rate)) & part.is_needed, None, arrays, measured
        )
        return arrays

    return parts.compute(run)


def _report_nights(nights: Sequence[Loader]) -> list[list[float]]:
    """Say where the nights were found, and give their starts and ends in seconds."""
    spans = [[night.onset, night.onset + night.epochs * EPOCH_SECONDS] for night in nights]
    hours = " and ".join(f"from {start / 3600:.1f} to {stop / 3600:.1f}" for start, stop in spans)
    log.info(f"The recording also holds the day, so the sleep {hours} hours after its start is staged separately.")
    return spans


def _choose_voters(loader: Loader, model: Model, stride: int | None, provenance: dict[str, Any]) -> list[Voter]:
    """Choose each network's leads, and note them in `provenance`.

    A member of an ensemble is skipped if the recording is too short for it, unless it is too short for all.
    """
    origin, candidates = {"ensemble": model.name} if model.members else {}, []
    for network in model.networks:
        strategy = network.channels.in_ensemble() if model.members else network.channels
        candidates.append(Voter(network, loader.choose(strategy, network.rate), stride))
    voters = [voter for voter in candidates if not voter.shortfall(loader)] or candidates
    for voter in candidates:
        network = voter.model
        if voter not in voters:
            reason = voter.shortfall(loader)
            log.info(f"{model.name} skips {network.name}: {reason}.")
            provenance.setdefault("sat_out", []).append({"name": network.name, **origin, "reason": reason})
            continue
        advise_on_inputs(voter, loader)
        used = None if network.config.whole_recording else network.stride_for(len(voter.lead_sets[0]), stride)
        channels = list(dict.fromkeys(lead.name for lead in voter.leads))
        provenance["models"].append(
            {"name": network.name, "sha256": network.digest, "channels": channels, "stride": used, **origin}
        )
    advise_on_options(voters, loader)
    return voters


def _vote(panels: Sequence[Sequence[Voter]], part: Part) -> ByEpoch:
    """Each panel is the voters of one model."""

    def mean_vote(stage_all: bool) -> np.ndarray:
        return average([average([voter.vote(part, stage_all) for voter in voters]) for voters in panels])

    probabilities = mean_vote(False)
    failed = np.isnan(probabilities[:, 0]) & part.is_needed
    # A second run fills the gaps, so that the epochs that passed the checks keep their stages.
    if part.loader.options.stage_all and failed.any():
        probabilities[failed] = mean_vote(True)[failed]
    faults = np.bitwise_or.reduce([signal.faults for signal in _signals(part.loader, panels)])
    return {"probabilities": probabilities, "faults": faults, "failed": failed}


def _signals(loader: Loader, panels: Sequence[Sequence[Voter]]) -> list[LoadedSignal]:
    return [loader.load(lead, voter.model.rate) for voters in panels for voter in voters for lead in voter.leads]
