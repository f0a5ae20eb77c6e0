"""Choosing the best lead when the user names none, by its label and by how much of its signal is usable."""

import re
from collections.abc import Callable

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.recording import Recording
from sleepzoo.io.channel_labels import microvolts_per, sensor_of
from sleepzoo.io.text import fold
from sleepzoo.signals.channels import (
    Lead,
    candidate_leads,
    is_readable,
    label_of,
    list_channels,
    match_lead,
    split_input,
)

# A lead that is usable in this share of the epochs is taken without trying the next.
GOOD_SHARE = 0.9
# Only if no lead is usable in this share are those tried that are marked as bad, or whose labels say nothing.
POOR_SHARE = 0.25
NUMBERED = re.compile(r"(ch|chan|channel|e)?[ _.-]*\d+")

# The share of a lead's epochs that are usable. Finding it out means reading the lead.
UsableShare = Callable[[Lead], float]


def best_lead(recording: Recording, spec: str, taken: list[Lead], usable_share: UsableShare) -> Lead:
    """Take the first candidate that is usable nearly all night, or else the one that is usable longest."""
    kind, labels = split_input(spec)
    matches = (match_lead(recording, kind, label) for label in labels)
    preferred = [lead for lead in matches if lead and is_readable(lead)]
    # A file may hold one derivation twice: finished, and as its two electrodes.
    candidates = [
        lead
        for lead in (*preferred, *candidate_leads(recording, kind))
        if not any(lead == other or (lead.sites and lead.sites == other.sites) for other in taken)
    ]
    if not candidates:
        what = f"channel {labels[0]!r}" if kind == "other" else f"usable {kind.upper()} channel"
        way_out = "" if kind == "other" else f" Name one with --{kind}."
        raise SleepzooError(f"{recording.name} has no {what} that sleepzoo knows. {list_channels(recording)}{way_out}")
    good, bad = ([lead for lead in candidates if bool(lead.bad) == is_bad] for is_bad in (False, True))
    unknown = [lead for lead in _numbered_leads(recording) if kind == "eeg" and lead not in (*taken, *candidates)]
    shares: dict[Lead, float] = {}
    for group in (good, bad, unknown):
        for lead in group:
            shares[lead] = usable_share(lead)
            if shares[lead] >= GOOD_SHARE:
                break
        if max(shares.values(), default=0) >= POOR_SHARE:
            break
    # A better lead is not given up for a few more usable epochs.
    best = next(lead for lead, share in shares.items() if share >= max(shares.values()) - 0.05)
    if not best.bad and (
        marked := list(dict.fromkeys(each.label for lead in bad for each in lead.signals if each.bad))
    ):
        log.info(f"Not using {_some(marked)}, which {'is' if len(marked) == 1 else 'are'} marked as bad.")
    if kind == "eeg" and best not in preferred:
        _warn_of_a_guess(best, [*candidates, *(unknown if best in unknown else ())])
    return best


def _numbered_leads(recording: Recording) -> list[Lead]:
    """List the voltages whose labels are only numbers, which may or may not be EEG."""
    leads = (Lead("eeg", signal) for signal in recording.signals if NUMBERED.fullmatch(fold(signal.label)))
    return [
        lead
        for lead in leads
        if is_readable(lead) and not (lead.bad or lead.signal.kind) and microvolts_per(lead.signal.unit or "V")
    ]


def _warn_of_a_guess(chosen: Lead, candidates: list[Lead]) -> None:
    nameless = [lead.name for lead in candidates if not lead.sites]
    if chosen.sites and chosen.signal.derivation and sensor_of(chosen.signal.label):
        reason = f"The labels are like those of an EGI net, where {chosen.name} would be {chosen.derivation}"
    elif not chosen.sites and (len(nameless) > 1 or label_of(chosen.signal).kind != "eeg"):
        reason = f"The labels {_some(nameless)} name no electrodes"
    else:
        return
    warn(f"{reason}, so {chosen.name} is a guess. Name a central lead against a mastoid with --eeg.")


def _some(names: list[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
