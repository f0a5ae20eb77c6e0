"""What a user should know about a recording and its stages. No warning names the file, since pages show them."""

import re
from collections.abc import Sequence

import numpy as np

from sleepzoo.domain.errors import log, warn
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.stages import EPOCH_SECONDS, W
from sleepzoo.io.channel_labels import is_other_signal, is_same_derivation, parse_label
from sleepzoo.io.text import fold
from sleepzoo.runtime.voters import Voter
from sleepzoo.signals import plausibility, quality
from sleepzoo.signals.lead_reader import LoadedSignal
from sleepzoo.signals.loading import Loader
from sleepzoo.zoo.defaults import DEFAULT_MODEL, STRONGER_ENSEMBLE

# On the whole training night, the starters, RobustSleepNet and the ensemble have 0.77 or more.
LOW_CONFIDENCE = 0.55
# A few epochs may all lie on the border between two stages.
FEWEST_FOR_CONFIDENCE = 40
# Wake before the first sleep and after the last, together, that suggests time out of bed.
LONG_WAKE_HOURS = 2
# Sleep that lasts this many epochs is more than a staging error in a day of wake.
LASTING_SLEEP_EPOCHS = 6


def advise_on_inputs(voter: Voter, loader: Loader) -> None:
    model, config = voter.model, voter.model.config
    names = " and on ".join(", ".join(lead.name for lead in leads if lead) for leads in voter.lead_sets)
    log.info(f"Staging with {model.name} on {names}.")
    known = [label for label in config.about.derivations if parse_label(label).kind == "eeg"]
    for lead in voter.leads:
        signal = loader.load(lead, model.rate)
        if config.inputs.needs_calibration and signal.usable.any() and not signal.plausible:
            warn(
                f"The amplitude of {lead.name} is not that of {lead.kind.upper()} in microvolts, and {model.name} "
                "depends on amplitude. Check the unit (--unit), or use a model that scales each night."
            )
        is_familiar = any(is_same_derivation(lead.derivation, each) for each in known)
        if lead.kind == "eeg" and known and lead.derivation and not is_familiar:
            hint = f" With a headband, compare with `-m {STRONGER_ENSEMBLE}`." if model.name == DEFAULT_MODEL else ""
            warn(f"{model.name} was trained on {', '.join(known)}, and may do worse on {lead.name}.{hint}")
    if loader.epochs < config.window and not config.whole_recording:
        warn(
            f"The recording has {loader.epochs} epoch(s) to stage, which is shorter than {model.name}'s window of "
            f"{config.window}. With so little context the stages are less reliable."
        )
    if (shortfall := voter.shortfall(loader)) and voter.usable_epochs(loader):
        warn(
            f"The recording is too short for {model.name}: {shortfall}. Its stages may be far off. "
            "`sleepzoo list` shows which weights suit short recordings."
        )


def advise_on_options(voters: Sequence[Voter], loader: Loader) -> None:
    """Warn of the options that none of one model's networks uses."""
    strategies = [voter.model.channels for voter in voters]
    unused = [kind for kind in loader.options.channels if all(each.room_for(kind) == 0 for each in strategies)]
    for voter in voters:
        for kind in unused:
            warn(f"{voter.model.name} takes no {kind.upper()}, so --{kind} is not used.")
        if voter.stride is not None and all(each.model.config.whole_recording for each in voters):
            warn(f"{voter.model.name} sees the whole recording at once, so the stride is not used.")


def advise_on_result(signals: Sequence[LoadedSignal], faults: np.ndarray, probabilities: np.ndarray) -> None:
    """`faults` has the fault bits of each epoch that failed the checks, and 0 for the others."""
    for doubt in dict.fromkeys(doubt for signal in one_for_each_lead(signals) for doubt in doubts_about(signal)):
        warn(doubt)
    is_lost = np.isnan(probabilities[:, 0])
    if failed := np.count_nonzero(is_lost | (faults > 0)):
        reasons = quality.fault_names(int(np.bitwise_or.reduce(faults)), ", ")
        outcome = "left unscored (?)" if is_lost.any() else "staged only because of --stage-all"
        warn(f"{failed} of {len(is_lost)} epochs have no usable signal ({reasons}), and are {outcome}.")
    confidence = probabilities[~is_lost].max(1)
    if len(confidence) >= FEWEST_FOR_CONFIDENCE:
        advise_on_confidence(float(confidence.mean()))


def advise_on_confidence(mean: float, span: str = "") -> None:
    if mean < LOW_CONFIDENCE:
        warn(
            f"The mean confidence{span} is {mean:.0%}, far below that on sleep EEG (usually over 70%). "
            "The signal may be of another kind, or of poor quality: look at it before you trust the stages."
        )


def doubts_about(signal: LoadedSignal) -> list[str]:
    """Give a warning for each reason to doubt a lead that is staged."""
    lead = signal.lead
    found = list(signal.warnings)
    if lead.bad:
        found.append(f"{lead.name} is marked as bad ({lead.bad}), yet it is staged. Check its signal.")
    if lead.kind != "eeg":
        return found
    label = fold(lead.signal.label)
    if re.search("ecg|ekg", label):
        found.append(f"The label of {lead.name} says ECG, yet it is staged as EEG. Do not trust the stages.")
    elif "eeg" not in label and (is_other_signal(label) or parse_label(label).kind == "emg"):
        found.append(f"The label of {lead.name} is not that of an EEG, yet it is staged as one.")
    return found + plausibility.doubts(
        plausibility.sample_epochs(signal.waveform, signal.usable), lead.name, lead.signal.rate
    )


def lights_hint(hypnogram: Hypnogram) -> str | None:
    """Suggest giving the lights, if the recording begins or ends with hours of wake."""
    asleep = np.convolve(hypnogram.codes > W, np.ones(LASTING_SLEEP_EPOCHS), "valid") == LASTING_SLEEP_EPOCHS
    if not asleep.any():
        return None
    first, last = np.flatnonzero(asleep)[[0, -1]]
    ends = np.concatenate([hypnogram.codes[:first], hypnogram.codes[last + LASTING_SLEEP_EPOCHS :]])
    hours = (ends == W).sum() * EPOCH_SECONDS / 3600
    if hours < LONG_WAKE_HOURS:
        return None
    return (
        f"The recording has {hours:.1f} hours of wake at its ends, which count as time in bed. For a true sleep "
        "efficiency and latency, give --lights-off and --lights-on."
    )


def one_for_each_lead(signals: Sequence[LoadedSignal]) -> list[LoadedSignal]:
    """Drop repeats: several models may have read one lead, each at its own rate."""
    return list({signal.lead: signal for signal in signals}.values())
