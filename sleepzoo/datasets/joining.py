"""Finding the files that are parts of one night."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from sleepzoo.datasets.nights import Night
from sleepzoo.domain.clock import HOUR, is_dated, seconds_between
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet
from sleepzoo.io.recordings import open_recording
from sleepzoo.io.recordings.pieces import OVERLAP_SECONDS

# The longest time between two parts of one subject's night. The naps of a latency test are further apart.
LONGEST_GAP_SECONDS = HOUR
# Electrodes cannot be moved to another person in this time, so such files adjoin whatever their names.
SHORT_GAP_SECONDS = 300
# What a program adds to the name of a second file, as in "anna (2)".
FILE_COUNTER = re.compile(r" ?[(\[]\d+[)\]]$")


class Part(NamedTuple):
    night: Night
    start: datetime
    seconds: float
    labels: frozenset[str]


def part_of(night: Night) -> Part | None:
    """Read a recording's times, with no messages. Return None if it has no start time or cannot be read."""
    try:
        with collecting_warnings(), quiet():
            recording = open_recording(night.recording)
    except (SleepzooError, OSError):
        return None
    labels = frozenset(signal.label for signal in recording.signals)
    return Part(night, recording.start, recording.seconds, labels) if recording.start else None


def adjoining(parts: Iterable[Part]) -> list[list[Night]]:
    """Find the groups of two or more files in which each begins where another ends, each group in order of time."""
    by_folder = defaultdict(list)
    for part in sorted(parts, key=lambda part: part.night.recording):
        by_folder[part.night.recording.parent].append(part)
    groups = []
    for beside in by_folder.values():
        chains: list[list[Part]] = []
        # With no date, a time after midnight would sort before the evening. The names give the order then.
        for part in sorted(beside, key=lambda part: part.start if is_dated(part.start) else datetime.min):
            fitting = [chain for chain in chains if _follows(chain[-1], part)]
            if fitting:
                # Two beds of a laboratory may change files at the same time.
                max(fitting, key=lambda chain: _common_letters(chain[-1], part)).append(part)
            else:
                chains.append([part])
        groups += [[part.night for part in chain] for chain in chains if len(chain) > 1]
    return groups


def as_one(group: Sequence[Night]) -> Night:
    """Make one night of adjoining files: the first file's, with the others as its `later_parts`."""
    first, *later = group
    # A later part's seconds count from its own start, so only its clock time can be kept.
    lights_on = next((night.lights_on for night in reversed(later) if ":" in (night.lights_on or "")), first.lights_on)
    return replace(first, later_parts=tuple(night.recording for night in later), lights_on=lights_on)


def _follows(earlier: Part, later: Part) -> bool:
    if FILE_COUNTER.sub("", earlier.night.subject) == FILE_COUNTER.sub("", later.night.subject):
        longest = LONGEST_GAP_SECONDS
    elif is_dated(earlier.start) and not earlier.night.is_subject_stated and earlier.labels == later.labels:
        longest = SHORT_GAP_SECONDS
    else:
        return False
    apart = (later.start - earlier.start).total_seconds()
    gap = (apart if is_dated(earlier.start) else seconds_between(earlier.start, later.start)) - earlier.seconds
    return -OVERLAP_SECONDS <= gap <= longest and bool(earlier.labels & later.labels)


def _common_letters(first: Part, second: Part) -> int:
    letters = zip(first.night.recording.name, second.night.recording.name, strict=False)
    return sum(one == other for one, other in letters)
