"""Finding the files that are parts of one night."""

from collections import defaultdict
from collections.abc import Sequence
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


class Part(NamedTuple):
    night: Night
    start: datetime
    seconds: float
    labels: frozenset[str]


def adjoining(nights: Sequence[Night]) -> list[list[Night]]:
    """Find the groups of two or more files in which each begins where another ends, each group in order of time.

    This reads every recording's header. A recording that cannot be read is in no group.
    """
    by_folder = defaultdict(list)
    for night in nights:
        by_folder[night.recording.parent].append(night)
    groups = []
    for beside in (each for each in by_folder.values() if len(each) > 1):
        chains: list[list[Part]] = []
        # With no date, a time after midnight would sort before the evening. The names give the order then.
        parts = [part for night in sorted(beside, key=lambda night: night.recording) if (part := _part(night))]
        for part in sorted(parts, key=lambda part: part.start if is_dated(part.start) else datetime.min):
            fitting = [chain for chain in chains if _follows(chain[-1], part)]
            if fitting:
                # Two beds of a laboratory may change files at the same time.
                max(fitting, key=lambda chain: _common_letters(chain[-1], part)).append(part)
            else:
                chains.append([part])
        groups += [[part.night for part in chain] for chain in chains if len(chain) > 1]
    return groups


def joined(nights: Sequence[Night]) -> list[Night]:
    """Replace each group of adjoining files by one night: the first file's, with the others as its `later_parts`."""
    groups = {group[0]: group for group in adjoining(nights)}
    later = {night for group in groups.values() for night in group[1:]}
    return [_as_one(groups[night]) if night in groups else night for night in nights if night not in later]


def _as_one(group: list[Night]) -> Night:
    first, *later = group
    # A later part's seconds count from its own start, so only its clock time can be kept.
    lights_on = next((night.lights_on for night in reversed(later) if ":" in (night.lights_on or "")), first.lights_on)
    return replace(first, later_parts=tuple(night.recording for night in later), lights_on=lights_on)


def _part(night: Night) -> Part | None:
    """Read a recording's times, with no messages. Its faults are reported when it is staged."""
    try:
        with collecting_warnings(), quiet():
            recording = open_recording(night.recording)
    except (SleepzooError, OSError):
        return None
    labels = frozenset(signal.label for signal in recording.signals)
    return Part(night, recording.start, recording.seconds, labels) if recording.start else None


def _follows(earlier: Part, later: Part) -> bool:
    if earlier.night.subject == later.night.subject:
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
