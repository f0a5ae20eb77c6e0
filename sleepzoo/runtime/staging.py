"""Staging one recording with one model or several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.hypnogram import Hypnogram, labels_of, likeliest
from sleepzoo.domain.recording import Recording
from sleepzoo.files import quality
from sleepzoo.files.atomic import PathLike
from sleepzoo.files.channels import split_input
from sleepzoo.files.labels import is_same_derivation, parse_label
from sleepzoo.files.loading import Loader, Trace, usable_in_all, warn_of_amplitude
from sleepzoo.files.recordings import open_recording
from sleepzoo.runtime.model import Model, load, run
from sleepzoo.version import __version__

Names = str | Sequence[str] | None
Models = PathLike | Model | Sequence[PathLike | Model] | None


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
    """Stage a file, an `mne.io.Raw`, or an array with its `rate` and `unit`.

    Several models are averaged, and so are several `eeg` derivations on a model that takes one.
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
    """What the model attended to, as arrays whose first axis is the epoch. See docs/explain.md."""
    return explain_with(open_loader(recording, unit, rate, labels), load(model), wanted_channels(eeg, eog, emg))[0]


def open_loader(source: Any, unit: str | None = None, rate: float | None = None, labels: Sequence[str] = ()) -> Loader:
    recording = open_recording(source, rate, labels)
    if rate is not None and unit is None:
        raise SleepzooError("An array needs its unit, as in unit='uV' or unit='V'.")
    return Loader(recording, unit)


def load_all(models: Models, threads: int | None = None) -> list[Model]:
    if isinstance(models, str) or not isinstance(models, Sequence):
        return [load(models, threads=threads)]
    return [load(each, threads=threads) for each in models] or [load(threads=threads)]


def wanted_channels(eeg: Names = None, eog: Names = None, emg: Names = None) -> dict[str, list[str]]:
    given = {"eeg": eeg, "eog": eog, "emg": emg}
    return {kind: [names] if isinstance(names, str) else list(names) for kind, names in given.items() if names}


def stage_with(
    loader: Loader, models: Sequence[Model], wanted: Mapping[str, Sequence[str]], stride: int | None = None
) -> Hypnogram:
    recording, votes, sources = loader.recording, [], []
    faults = np.zeros(loader.epochs, np.uint8)
    for model in models:
        passes = passes_for(loader, model, wanted)
        _report(model, passes, loader, wanted)
        votes.append(_average([_vote(model, traces, stride) for traces in passes]))
        traces = [trace for each in passes for trace in each]
        faults |= np.bitwise_or.reduce([trace.faults for trace in traces])
        channels = list(dict.fromkeys(trace.lead.name for trace in traces))
        used = stride or model.config.stride_for(len(passes[0]))
        sources.append({"name": model.name, "sha256": model.digest, "channels": channels, "stride": used})
    probabilities = _average(votes)
    codes = likeliest(probabilities)
    _report_losses(recording, codes)
    return Hypnogram(
        labels_of(codes),
        probabilities,
        onset=loader.onset,
        start=recording.start,
        quality=quality.describe(faults),
        provenance={"sleepzoo": __version__, "models": sources},
    )


def explain_with(
    loader: Loader, model: Model, wanted: Mapping[str, Sequence[str]]
) -> tuple[dict[str, np.ndarray], list[Trace]]:
    passes = passes_for(loader, model, wanted)
    if len(passes) > 1:
        raise SleepzooError("An explanation is of one derivation; name only one.")
    traces, arrays = passes[0], dict[str, np.ndarray]()
    usable = usable_in_all(traces)
    run(model, [trace.waveform for trace in traces], usable, explanation=arrays)
    if not arrays:
        raise SleepzooError(f"{model.name} offers no explanation." if usable.any() else "No epoch is usable.")
    return arrays, traces


def passes_for(loader: Loader, model: Model, wanted: Mapping[str, Sequence[str]]) -> list[list[Trace]]:
    inputs = model.config.inputs
    return loader.passes(inputs.channels, inputs.any_channels, wanted, inputs.rate)


def _vote(model: Model, traces: list[Trace], stride: int | None) -> np.ndarray:
    usable = np.array([trace.usable for trace in traces])
    probabilities = run(model, [trace.waveform for trace in traces], usable_in_all(traces), stride)
    partly = usable.any(0) & ~usable.all(0)
    if model.config.inputs.any_channels and partly.any():
        alone = [run(model, [trace.waveform], trace.usable, stride) for trace in traces]
        probabilities[partly] = _average(alone)[partly]
    return probabilities


def _average(votes: list[np.ndarray]) -> np.ndarray:
    """The mean of the votes that each epoch has."""
    stack = np.stack(votes)
    with np.errstate(invalid="ignore"):
        return np.nansum(stack, 0) / (~np.isnan(stack)).sum(0, dtype=np.float32)


def _report(model: Model, passes: list[list[Trace]], loader: Loader, wanted: Mapping[str, Sequence[str]]) -> None:
    config = model.config
    names = " and on ".join(", ".join(trace.lead.name for trace in traces) for traces in passes)
    log.info(f"Staging with {model.name} on {names}.")
    taken = {split_input(spec)[0] for spec in config.inputs.channels}
    for kind in sorted(set(wanted) - taken) if not config.inputs.any_channels else ():
        warn(f"{model.name} takes no {kind.upper()}, so --{kind} is not used.")
    traces = list(dict.fromkeys(trace for each in passes for trace in each))
    if config.inputs.needs_calibration:
        warn_of_amplitude(traces, model.name)
    known = [label for label in config.about.derivations if parse_label(label).kind == "eeg"]
    for lead in (trace.lead for trace in traces if trace.lead.kind == "eeg"):
        if known and lead.derivation and not any(is_same_derivation(lead.derivation, each) for each in known):
            warn(f"{model.name} was trained on {', '.join(known)}, and may do worse on {lead.name}.")
    if loader.epochs < config.window:
        warn(
            f"{loader.recording.name} has {loader.epochs} epoch(s), shorter than {model.name}'s window of "
            f"{config.window}. With so little context the stages are less reliable."
        )


def _report_losses(recording: Recording, codes: np.ndarray) -> None:
    if lost := int((codes < 0).sum()):
        warn(
            f"{lost} of {len(codes)} epochs of {recording.name} are missing, flat or clipped, and are left "
            "unscored (?)."
        )
