"""What annotations say of a recording: the bad stretches, the lights, and where time is missing."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

from sleepzoo.domain.errors import warn
from sleepzoo.domain.recording import Annotation, Recording, Span, StatedLights
from sleepzoo.io.text import fold

# A marker's type may come first, as in "Comment/Lights off", and a channel, a time or a remark may follow.
LIGHTS = (
    r"(?!photic)(?:[a-z ]{1,20}(?:[/:]| - )|eeg)?\W*"
    r"(?:lights?(?: are| turned)?|licht(?:er)?|lumieres?|luci|luces|l(?=[ _-]?o[fn]))[ _-]*"
    r"(?:(?P<off>off|out|aus|uit|eteintes?|spente|apagadas)|on|an|ein|aan|allumees?|accese|encendidas)"
    r"(?: ?[^\w ].*|[ _](?:e[eomc]g|marker|event|time|[a-z]{0,2}\d|[a-z]{1,2}z\b).*)?"
)
# What EEGLAB, BrainVision and MNE call a point at which two stretches of signal were joined.
JOINT = re.compile(r"(?i)(bad )?boundary|new segment/.*")
# Each annotation that matters here holds one of these, in lower case.
KEYWORDS = b"bad_|light|licht|lumi|luc|loff|lon|l-o|l_o|l o|boundary|new segment".split(b"|")
# A lights-off that lasts longer than this covers the time in bed, and so also gives lights-on.
LONGEST_MARKER_SECONDS = 300


@lru_cache(maxsize=4096)
def lights_marker(text: str) -> str | None:
    """Return "off" or "on" if the text marks the lights."""
    found = re.fullmatch(LIGHTS, fold(text[:200]))
    return found and ("off" if found["off"] else "on")


def lights_among(annotations: Iterable[Annotation]) -> StatedLights:
    offs: list[float] = []
    ons: list[float] = []
    for onset, duration, text, _ in annotations:
        if marker := lights_marker(text):
            (offs if marker == "off" else ons).append(float(onset))
        if marker == "off" and duration > LONGEST_MARKER_SECONDS:
            ons.append(float(onset + duration))
    return StatedLights.among(offs, ons)


def with_annotations(recording: Recording, annotations: Sequence[Annotation]) -> Recording:
    """Add the lights, and the bad stretches: annotations that start with "bad" in any letter case, as in MNE."""
    shared: list[Span] = []
    by_label: dict[str, list[Span]] = {}
    for onset, duration, text, channels in annotations:
        start, stop = max(float(onset), 0.0), min(float(onset + duration), recording.seconds)
        if not (text.lower().startswith("bad") and start < stop):
            continue
        if not channels:
            shared.append((start, stop))
        for label in channels:
            by_label.setdefault(label, []).append((start, stop))
    signals = tuple(
        replace(signal, bad_spans=tuple(sorted(by_label[signal.label]))) if signal.label in by_label else signal
        for signal in recording.signals
    )
    joints = [
        each.onset for each in annotations if JOINT.fullmatch(each.text) and 1 < each.onset < recording.seconds - 1
    ]
    if joints:
        warn(
            f"{recording.name} has {len(joints):,} pause(s) or cut(s) of unknown length, the first at "
            f"{min(joints):,.0f} s. The time is closed up, so later stages may be earlier than their true times."
        )
    return replace(recording, signals=signals, bad_spans=tuple(sorted(shared)), lights=lights_among(annotations))
