"""The leads that a recording offers, and the one that a name means. Only labels are read here, never samples."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.recording import Recording, Signal, Span
from sleepzoo.io.channel_labels import KINDS, Label, is_other_signal, is_other_unit, parse_label
from sleepzoo.io.text import fold

# Best first; "" is a lead that names no electrode. The AASM recommends central, then frontal, then occipital leads.
ELECTRODES = {
    "eeg": ("c4", "c3", "cz", "", "f4", "f3", "fpz", "fz", "fp2", "fp1", "f8", "f7", "af8", "af7", "pz"),
    "eog": ("e1", "e2", ""),
    "emg": ("chin", "chin1", "chin2", "chin3", "chinz", ""),
}
# Caps and headbands with no M1 and M2 have TP9 and TP10, which lie on the mastoids or just above them.
LEFT_MASTOID, RIGHT_MASTOID = ("m1", "tp9"), ("m2", "tp10")
MASTOIDS = (*LEFT_MASTOID, *RIGHT_MASTOID)
# Below this, a signal is an envelope or a trend and not a waveform.
MIN_RATE = 32


@dataclass(frozen=True)
class Lead:
    """A signal as recorded, or the difference of two."""

    kind: str
    signal: Signal
    reference: Signal | None = None

    @property
    def signals(self) -> tuple[Signal, ...]:
        return (self.signal, self.reference) if self.reference else (self.signal,)

    @property
    def name(self) -> str:
        return self.signal.label + (f" - {self.reference.label}" if self.reference else "")

    @property
    def sites(self) -> list[str]:
        """The electrode and what it is measured against, in lower case; empty if the labels do not name them."""
        labels = [_parse(signal) for signal in self.signals]
        if not all(label.electrode for label in labels):
            return []
        # A reference that both signals share cancels out.
        if len(labels) == 2 and labels[0].reference == labels[1].reference:
            return [label.electrode for label in labels]
        return [site for label in labels for site in label.derivation.split("-")]

    @property
    def derivation(self) -> str:
        """The electrodes in standard form, such as C4-M1; empty if the labels do not name them."""
        return "-".join(site.capitalize() for site in self.sites)

    @property
    def bad(self) -> str:
        """Why one of its signals is marked as bad, if one is."""
        return next((signal.bad for signal in self.signals if signal.bad), "")

    @property
    def bad_spans(self) -> tuple[Span, ...]:
        """What is annotated as bad for either of its signals alone. `Recording.bad_spans` holds for it too."""
        return self.signal.bad_spans + (self.reference.bad_spans if self.reference else ())


def split_input(spec: str) -> tuple[str, list[str]]:
    """A model's input is `kind`, or `kind:LABEL|LABEL` with the labels that it prefers."""
    kind, _, labels = spec.partition(":")
    if kind not in (*KINDS, "other") or (kind == "other" and not labels):
        raise SleepzooError(f"A channel is eeg, eog, emg, KIND:LABEL or other:LABEL, not {spec!r}.")
    return kind, labels.split("|") if labels else []


def candidate_leads(recording: Recording, kind: str) -> Iterator[Lead]:
    """Yield every lead of a kind that the recording has or that can be derived from it, best first."""
    if kind == "other":
        return
    usable = [signal for signal in recording.signals if is_readable(Lead(kind, signal))]
    labels = {signal: label_of(signal) for signal in usable}
    # Of two signals with one derivation, the first that is not marked as bad is kept.
    by_derivation = {labels[each].derivation: each for each in sorted(usable, key=lambda each: bool(each.bad))[::-1]}
    # MESA's montage, in a file of another name. Its third EEG is the central one.
    is_like_mesa = {"eeg1", "eeg2", "eeg3", "eeg3_off"} <= {fold(signal.label) for signal in recording.signals}
    # Whether each lead is a last resort: a signal as it was recorded, when it can be referenced properly.
    leads: dict[Lead, bool] = {}
    for signal, label in labels.items():
        if label.kind != kind:
            continue
        found = (by_derivation.get(Label(kind, site, label.reference).derivation) for site in _usual_references(label))
        partners = [each for each in found if each and each.rate == signal.rate]
        if partners:
            leads[Lead(kind, signal, min(partners, key=lambda each: bool(each.bad)))] = False
        leads[Lead(kind, signal)] = bool(partners)
    yield from sorted(
        leads,
        key=lambda lead: (bool(lead.bad), leads[lead], _rank(lead), is_like_mesa and fold(lead.signal.label) != "eeg3"),
    )


def eeg_labels(recording: Recording) -> list[str]:
    """List the EEG signals as they were recorded, best first, without those that are marked as bad."""
    return [lead.name for lead in candidate_leads(recording, "eeg") if not lead.reference and not lead.bad]


def find_lead(recording: Recording, kind: str, name: str) -> Lead:
    """Find the lead that a user means by `name`."""
    lead = match_lead(recording, kind, name)
    if lead is None:
        raise SleepzooError(f"{recording.name} has no channel {name!r}. {list_channels(recording)}")
    for signal in lead.signals:
        if signal.fault:
            raise SleepzooError(f"Channel {signal.label!r} of {recording.name} cannot be used: {signal.fault}.")
        if kind != "other" and signal.rate < MIN_RATE:
            raise SleepzooError(
                f"Channel {signal.label!r} is sampled at {signal.rate:g} Hz; staging needs at least {MIN_RATE}."
            )
    if lead.reference and lead.reference.rate != lead.signal.rate:
        raise SleepzooError(f"{name} cannot be derived: its two signals have different rates.")
    return lead


def match_lead(recording: Recording, kind: str, name: str) -> Lead | None:
    """Try one signal of that name, then the difference of two, then the best lead of its electrodes."""
    if signal := _signal_named(recording, name):
        return Lead(kind, signal)
    wanted = parse_label(name)
    halves = [(name[: dash.start()], name[dash.end() :]) for dash in re.finditer("[-:]", name)]
    is_understood = _is_understood(name)
    for left, right in [*halves, *([(wanted.electrode, wanted.reference)] if is_understood else [])]:
        signal, reference = _signal_named(recording, left), _signal_named(recording, right)
        if signal and reference and signal is not reference:
            return Lead(kind, signal, reference)
    if wanted.reference and is_understood:
        sites = [wanted.electrode, wanted.reference]
        return next((lead for lead in candidate_leads(recording, kind) if lead.sites == sites), None)
    if wanted.electrode and re.fullmatch(r"(e[eom]g )?\w+", fold(name)):
        return next((lead for lead in candidate_leads(recording, kind) if lead.sites[:1] == [wanted.electrode]), None)
    return None


def _signal_named(recording: Recording, name: str) -> Signal | None:
    """Match the exact label, then any letter case, no type, and the electrodes. `LABEL#2` is a label's second."""
    wanted = parse_label(name)
    tests: list[Callable[[Signal], bool]] = [
        lambda signal: signal.label == name.strip(),
        lambda signal: fold(signal.label) == fold(name),
        lambda signal: re.sub(r"^e[eom]g (?=\w*[a-z])", "", fold(signal.label)) == fold(name),
    ]
    if repeat := re.fullmatch(r"(.+)#([1-9]\d*)", name):
        repeats = [signal for signal in recording.signals if fold(signal.label) == fold(repeat[1])]
        if int(repeat[2]) <= len(repeats):
            return repeats[int(repeat[2]) - 1]
    elif wanted.electrode and _is_understood(name):
        tests.append(lambda signal: label_of(signal).derivation == wanted.derivation)
    for test in tests:
        if name.strip() and (found := list(filter(test, recording.signals))):
            return min(found, key=lambda signal: bool(signal.fault))
    return None


def _is_understood(name: str) -> bool:
    """Whether the electrodes account for all of a name. "C4-M9" must not pass for C4, nor "C4-Cz - M1-Cz" for C4-Cz."""
    dashes = len(re.findall(r"[-:](?!ref$)", re.sub(r"^e[eom]g[-:]", "", fold(name))))
    return dashes <= bool(parse_label(name).reference)


def _rank(lead: Lead) -> tuple[bool, int, bool, bool, bool, bool]:
    """Give a key that sorts the better lead first."""
    sites, order = lead.sites, ELECTRODES[lead.kind]
    is_eeg = lead.kind == "eeg"
    # A mastoid against a scalp site is that site's lead, upside down.
    electrode, reference = [*(sites[::-1] if sites and sites[0] in MASTOIDS else sites), "", ""][:2]
    against_mastoid = reference in MASTOIDS and electrode not in MASTOIDS
    return (
        is_eeg and not against_mastoid,
        order.index(electrode) if electrode in order else len(order),
        is_eeg and against_mastoid and reference not in _far_mastoid(electrode),
        is_eeg and not reference,
        lead.reference is not None,
        # As in "EEG(sec)" or "EEG 2" beside a plain "EEG".
        is_eeg and not sites and fold(lead.signal.label) != "eeg",
    )


def _usual_references(label: Label) -> tuple[str, ...]:
    """List the electrodes that a signal should be measured against, if it is not yet."""
    if label.electrode == "chin1" and not label.reference:
        return ("chin2",)
    if label.kind == "emg" or not label.electrode or label.electrode in MASTOIDS or label.reference in MASTOIDS:
        return ()
    return _far_mastoid(label.electrode)


def _far_mastoid(electrode: str) -> tuple[str, ...]:
    """Odd numbers are on the left of the head."""
    return RIGHT_MASTOID if electrode[-1] in "13579z" else LEFT_MASTOID


def _parse(signal: Signal) -> Label:
    return parse_label(signal.derivation or signal.label)


def label_of(signal: Signal) -> Label:
    """Parse a signal's label, and correct the result by its type and its unit."""
    label = _parse(signal)
    if is_other_unit(signal.unit):
        return Label("other")
    # Converters often give every channel the type EEG, so a label that clearly says otherwise wins.
    if not signal.kind or (signal.kind == "eeg" and (label.kind != "other" or is_other_signal(signal.label))):
        return label
    if signal.kind == "other" or (signal.kind == "emg" and label.kind == "reference"):
        return Label("other")
    return Label(signal.kind, label.electrode, label.reference)


def is_readable(lead: Lead) -> bool:
    return all(
        not signal.fault and signal.rate == lead.signal.rate and (lead.kind == "other" or signal.rate >= MIN_RATE)
        for signal in lead.signals
    )


def list_channels(recording: Recording) -> str:
    def describe(signal: Signal) -> str:
        note = (
            signal.fault
            or (signal.bad and "marked as bad")
            or (f"{signal.rate:g} Hz" if signal.rate < MIN_RATE else "")
        )
        return f"{signal.label} ({note})" if note else signal.label

    return f"Its channels are: {', '.join(map(describe, recording.signals))}."
