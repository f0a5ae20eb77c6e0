"""Staging one recording with one model or several."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError, log, noting_warnings, warn
from sleepzoo.domain.hypnogram import Hypnogram, labels_of, likeliest
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.recordings import open_recording
from sleepzoo.runtime import channel_voting
from sleepzoo.runtime.advice import advise_on_inputs, advise_on_result
from sleepzoo.runtime.model import Model, has_spare_threads, load, load_one, members_of, refuse_step_graph, run, suits
from sleepzoo.runtime.pipeline import average
from sleepzoo.signals import quality
from sleepzoo.signals.channels import Names, split_input, wanted_channels
from sleepzoo.signals.loading import LoadedSignal, Loader, usable_in_all
from sleepzoo.version import __version__
from sleepzoo.zoo.cards import duration

Models = PathLike | Model | Sequence[PathLike | Model] | None
# The channels that the user named, by kind.
Wanted = Mapping[str, Sequence[str]]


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

    Returns
    -------
    Hypnogram
        With `probabilities`, each epoch's signal faults in `quality`, and in `provenance` the models, their
        channels, the members of an ensemble that sat out, and any warnings. An epoch with no usable signal is `?`.

    Examples
    --------
    >>> hypnogram = sleepzoo.stage("night.edf", eeg="C4-M1")
    >>> len(hypnogram), hypnogram.probabilities.shape
    (60, (60, 5))
    """
    models, loader = load_all(model), open_loader(recording, unit, rate, labels)
    return stage_with(loader, models, wanted_channels(eeg, eog, emg), stride)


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
    loaded, loader = load_one(model, "An explanation"), open_loader(recording, unit, rate, labels)
    return explain_with(loader, loaded, wanted_channels(eeg, eog, emg))[0]


def open_loader(source: Any, unit: str | None = None, rate: float | None = None, labels: Sequence[str] = ()) -> Loader:
    recording = open_recording(source, rate, labels)
    if rate is not None and unit is None:
        raise SleepzooError("An array needs its unit, as in unit='uV' or unit='V'.")
    return Loader(recording, unit)


def load_all(models: Models, threads: int | None = None) -> list[Model]:
    """One Model for each that is named. An ensemble is one."""
    names: Sequence[PathLike | Model | None]
    names = [models] if isinstance(models, str) or not isinstance(models, Sequence) else list(models)
    loaded = [load(each, threads=threads) for each in names] or [load(threads=threads)]
    for model in loaded:
        refuse_step_graph(model)
    return loaded


def stage_with(loader: Loader, models: Sequence[Model], wanted: Wanted, stride: int | None = None) -> Hypnogram:
    """Stage with each model, and average. An ensemble has one vote, which is the mean of its members'."""
    loader.reads_ahead = all(has_spare_threads(model) for model in members_of(models))
    with noting_warnings() as raised:
        hypnogram = _stage(loader, models, wanted, stride)
    if raised:
        hypnogram.provenance["warnings"] = list(dict.fromkeys(raised))
    return hypnogram


def explain_with(loader: Loader, model: Model, wanted: Wanted) -> tuple[dict[str, np.ndarray], list[LoadedSignal]]:
    channel_sets = channel_sets_for(loader, load_one(model, "An explanation"), wanted)
    if len(channel_sets) > 1:
        raise SleepzooError("An explanation is of one derivation; name only one.")
    signals, arrays = channel_sets[0], dict[str, np.ndarray]()
    usable = usable_in_all(signals)
    run(model, [signal.waveform for signal in signals], usable, explanation=arrays)
    if not arrays:
        raise SleepzooError(f"{model.name} offers no explanation." if usable.any() else "No epoch is usable.")
    return arrays, signals


def channel_sets_for(loader: Loader, model: Model, wanted: Wanted) -> list[list[LoadedSignal]]:
    """The rows for each run of a model that is not an ensemble. An optional channel that is absent is zeros."""
    inputs = model.config.inputs
    if inputs.optional_channels:
        return channel_voting.fullest_pairings(channel_voting.choose_signals(loader, model, wanted))
    return loader.channel_sets(inputs.channels, inputs.any_channels, wanted, inputs.rate)


@dataclass(frozen=True)
class _Voter:
    """One set of weights, with the signals that it is to stage."""

    model: Model
    # The rows for each run. Where the channels are optional: the signals that may fill each channel.
    groups: list[list[LoadedSignal]]

    @property
    def signals(self) -> list[LoadedSignal]:
        return list(dict.fromkeys(signal for group in self.groups for signal in group))

    @property
    def usable_epochs(self) -> int:
        """As many as the best run has."""
        inputs = self.model.config.inputs
        if inputs.any_channels or inputs.optional_channels:
            return max(int(signal.usable.sum()) for signal in self.signals)
        return max(int(usable_in_all(signals).sum()) for signals in self.groups)

    @property
    def shortfall(self) -> str:
        """Why the recording is too short for these weights, if it is."""
        if suits(self.model, self.usable_epochs):
            return ""
        needed, usable = self.model.config.about.shortest_minutes, self.usable_epochs * EPOCH_SECONDS / 60
        return f"it needs {duration(needed)} of usable signal, and there is only {duration(usable)}"


def _stage(loader: Loader, models: Sequence[Model], wanted: Wanted, stride: int | None) -> Hypnogram:
    votes, sources, sat_out, used_signals = [], [], [], []
    for model in models:
        voters, excused = _line_up(loader, model, wanted)
        origin = {"ensemble": model.name} if model.members else {}
        for voter in excused:
            log.info(f"{voter.model.name} sits out of {model.name}: {voter.shortfall}.")
            sat_out.append({"name": voter.model.name, **origin, "reason": voter.shortfall})
        for voter in voters:
            _advise(loader, voter, voters, wanted, stride)
            used_signals += voter.signals
            sources.append(_source(voter, stride) | origin)
        votes.append(average([_vote(voter, stride) for voter in voters]))
    probabilities = average(votes)
    advise_on_result(loader, used_signals, probabilities)
    return Hypnogram(
        labels_of(likeliest(probabilities)),
        probabilities,
        onset=loader.onset,
        start=loader.recording.start,
        quality=quality.describe(np.bitwise_or.reduce([signal.faults for signal in used_signals])),
        provenance={"sleepzoo": __version__, "models": sources} | ({"sat_out": sat_out} if sat_out else {}),
    )


def _line_up(loader: Loader, model: Model, wanted: Wanted) -> tuple[list[_Voter], list[_Voter]]:
    """Who takes part, and who sits out. If the recording is too short for every member, all take part."""
    voters = []
    for member in model.members or [model]:
        if member.config.inputs.optional_channels:
            # Naming an EOG adds it to the other members' EEG, so it must not take this member's EEG away.
            choices = channel_voting.choose_signals(loader, member, wanted, needs_first=bool(model.members))
            voters.append(_Voter(member, [list(signals) for signals in choices]))
        else:
            voters.append(_Voter(member, channel_sets_for(loader, member, wanted)))
    suited = [voter for voter in voters if not voter.shortfall]
    return (suited, [voter for voter in voters if voter.shortfall]) if suited else (voters, [])


def _advise(loader: Loader, voter: _Voter, fellows: Sequence[_Voter], wanted: Wanted, stride: int | None) -> None:
    model = voter.model
    # A named channel is not in vain if any member of the ensemble takes it.
    unused = {kind: names for kind, names in wanted.items() if not any(_takes(each.model, kind) for each in fellows)}
    taken = {kind: names for kind, names in wanted.items() if _takes(model, kind)}
    groups = [voter.signals] if model.config.inputs.optional_channels else voter.groups
    advise_on_inputs(model, groups, loader, taken | unused)
    if voter.shortfall and voter.usable_epochs:
        warn(
            f"The recording is too short for {model.name}: {voter.shortfall}. Its stages may be far off. "
            "`sleepzoo list` shows which weights suit short recordings."
        )
    if stride is not None and all(each.model.config.whole_recording for each in fellows):
        warn(f"{model.name} sees the whole recording at once, so the stride is not used.")


def _takes(model: Model, kind: str) -> bool:
    inputs = model.config.inputs
    return inputs.any_channels or any(split_input(spec)[0] == kind for spec in inputs.channels)


def _source(voter: _Voter, stride: int | None) -> dict[str, Any]:
    """What the provenance says of one set of weights."""
    model, config = voter.model, voter.model.config
    return {
        "name": model.name,
        "sha256": model.digest,
        "channels": list(dict.fromkeys(signal.lead.name for signal in voter.signals)),
        "stride": None if config.whole_recording else stride or config.stride_for(len(voter.groups[0])),
    }


def _vote(voter: _Voter, stride: int | None) -> np.ndarray:
    model = voter.model
    stride = None if model.config.whole_recording else stride
    if model.config.inputs.optional_channels:
        return channel_voting.vote(model, voter.groups, stride)
    return average([_run_on(model, signals, stride) for signals in voter.groups])


def _run_on(model: Model, signals: list[LoadedSignal], stride: int | None) -> np.ndarray:
    """Where only some channels are alive, a model that takes any number goes on with those."""
    usable = np.array([signal.usable for signal in signals])
    probabilities = run(model, [signal.waveform for signal in signals], usable_in_all(signals), stride)
    partly = usable.any(0) & ~usable.all(0)
    if model.config.inputs.any_channels and partly.any():
        alone = [run(model, [signal.waveform], signal.usable, stride) for signal in signals]
        probabilities[partly] = average(alone)[partly]
    return probabilities
