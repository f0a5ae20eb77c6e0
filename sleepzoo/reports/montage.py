"""Choosing the channels that a scorer sees."""

from collections.abc import Mapping, Sequence

from sleepzoo.domain.recording import Recording
from sleepzoo.io.channel_labels import KINDS, parse_label
from sleepzoo.reports.spectrogram import RATE
from sleepzoo.signals.channels import MIN_RATE, Lead, candidate_leads
from sleepzoo.signals.lead_choice import GOOD_SHARE
from sleepzoo.signals.loading import Loader

# By an electrode's first letter, front to back: K-complexes show best at the front, spindles in the middle, and
# alpha at the back.
REGIONS = {"f": 0, "a": 0, "c": 1, "t": 1, "p": 2, "o": 2}
# How many leads of a region are read in the search for a usable one.
MOST_TRIES = 3

Named = Mapping[str, Sequence[Lead]]


def choose_montage(recording: Recording, named: Named, main: Lead, onset: float) -> list[Lead]:
    """Choose the eyes, the EEG from front to back, and the chin. Named leads replace those of their kind."""
    return _around(recording, named, named.get("eeg") or _across_the_head(recording, onset, main))


def likely_montage(recording: Recording, named: Named) -> list[Lead]:
    """Find as many leads of each kind as the montage will have, without reading any."""
    regions = {_region(lead) or 0: lead for lead in candidate_leads(recording, "eeg")}
    return _around(recording, named, named.get("eeg") or list(regions.values()))


def all_leads(recording: Recording) -> list[Lead]:
    """List every lead that can be shown, including signals that no model reads, such as the ECG."""
    leads = [lead for kind in KINDS for lead in candidate_leads(recording, kind)]
    listed = {lead.signal for lead in leads}
    return leads + [Lead("other", signal) for signal in recording.signals if signal not in listed and not signal.fault]


def _around(recording: Recording, named: Named, eeg: Sequence[Lead]) -> list[Lead]:
    eyes = named.get("eog") or _distinct(list(candidate_leads(recording, "eog")))[:2]
    chin = named.get("emg") or list(candidate_leads(recording, "emg"))[:1] or _chin_envelope(recording)
    return list({lead.signals: lead for lead in (*eyes, *eeg, *chin)}.values())


def _distinct(leads: list[Lead]) -> list[Lead]:
    """Keep the first lead of each electrode, which may be available both alone and against a mastoid."""
    firsts: dict[object, Lead] = {}
    for lead in leads:
        firsts.setdefault(_site(lead) or lead.signal, lead)
    return list(firsts.values())


def _across_the_head(recording: Recording, onset: float, main: Lead) -> list[Lead]:
    """Choose `main`, and a usable lead from each other region."""
    if (covered := _region(main)) is None:
        return [main]
    chosen, candidates = {covered: main}, _distinct(list(candidate_leads(recording, "eeg")))
    for region in set(REGIONS.values()) - {covered}:
        leads = [lead for lead in candidates if _region(lead) == region]
        # Keep to the side of `main`, as a laboratory's montage does.
        leads.sort(key=lambda lead: _is_left(lead) != _is_left(main))
        usable = (lead for lead in leads[:MOST_TRIES] if _usable_share(recording, onset, lead) >= GOOD_SHARE)
        if leads:
            # If none is usable all night, a lead that came off at midnight is still worth seeing until then.
            chosen[region] = next(usable, leads[0])
    return [chosen[region] for region in sorted(chosen)]


def _usable_share(recording: Recording, onset: float, lead: Lead) -> float:
    return float(Loader(recording, onset=onset).load(lead, RATE).usable.mean())


def _site(lead: Lead) -> str:
    """Name a lead's scalp electrode, or give "" if its label does not say. M1-C4 is C4's lead, upside down."""
    return next((site for site in lead.sites if site not in ("m1", "m2")), "")


def _region(lead: Lead) -> int | None:
    return REGIONS.get(_site(lead)[:1])


def _is_left(lead: Lead) -> bool:
    return _site(lead).endswith(tuple("13579"))


def _chin_envelope(recording: Recording) -> list[Lead]:
    """Find a chin that is recorded only as its tone each second, as in Sleep-EDF. A scorer can use that."""
    slow = (signal for signal in recording.signals if 1 <= signal.rate < MIN_RATE and not signal.fault)
    return [Lead("emg", signal) for signal in slow if parse_label(signal.label).kind == "emg"][:1]
