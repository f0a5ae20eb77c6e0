"""When each row of a table starts and how long it lasts, by the columns that say so."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from sleepzoo.domain.clock import DAY, HOUR
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.hypnograms.choices import ambiguous
from sleepzoo.io.hypnograms.clock_change import ClockChange, find_clock_change
from sleepzoo.io.hypnograms.columns import DURATION, END, EPOCH, ONSET, SECONDS_IN, Table, roles_option
from sleepzoo.io.hypnograms.names import integer
from sleepzoo.io.hypnograms.scoring import is_multiple
from sleepzoo.io.hypnograms.time_cells import (
    from_serials,
    is_clock,
    parse_duration,
    parse_seconds,
    parse_times,
    ungrouped,
)
from sleepzoo.io.text import fold, number

NOT_GIVEN = ("", "n/a", "na", "nan", ".", "...")


@dataclass(frozen=True)
class RowTimes:
    # None for rows that simply follow each other.
    onsets: list[float] | None = None
    # Zero where a row leaves it open.
    durations: list[float] | None = None
    # The first row's time, if the times are clock times.
    start: datetime | None = None
    clock_change: ClockChange | None = None


def read_timing(table: Table, step: float | None) -> RowTimes:
    """Read the times of rows of stages. They follow each other, so a change of the clock shows."""
    timing = stated_timing(table, step)
    if not (timing.start and timing.onsets and table.find(*ONSET)):
        return timing
    # A duration that was found from a clock time has the clock's jump in it.
    ends = table.first(*END) if table.first(*DURATION) is None else None
    has_clock_ends = ends is not None and is_clock(table.column(ends)[0])
    change = find_clock_change(timing.onsets, timing.start, table.places, None if has_clock_ends else timing.durations)
    if change is None:
        return timing
    durations = timing.durations
    if durations and has_clock_ends:
        durations = [
            (each + change.seconds) % DAY if at == change.row - 1 and each > HOUR else each
            for at, each in enumerate(durations)
        ]
    return RowTimes(change.corrected(timing.onsets), durations, timing.start, change)


def stated_timing(table: Table, step: float | None) -> RowTimes:
    onset, end, epoch = table.first(*ONSET), table.first(*END), table.first(*EPOCH)
    durations = _durations(table)
    if onset is not None:
        starts = from_serials(table.column(onset))
        if table.names[onset].startswith("elapsed"):
            starts = [f"0+{text}" if is_clock(text) and parse_seconds(text) is None else text for text in starts]
        times = parse_times(starts, table.places)
        onsets = times.seconds if times.start else [each * _seconds_in(table, onset) for each in times.seconds]
        if durations is None and end is not None:
            durations = _until(table, starts, onsets, end)
        elif durations is None and starts[0].lower().startswith("e:"):
            durations = [float(EPOCH_SECONDS)] * len(starts)
        return RowTimes(onsets, durations, times.start)
    if epoch is not None and (numbered := _by_epoch_number(table, epoch, step)):
        return RowTimes(numbered, durations)
    if end is not None:
        return _by_ends(table, end, durations, step)
    if durations and not set(durations) <= {0, step or EPOCH_SECONDS}:
        durations = [each or step or EPOCH_SECONDS for each in durations]
        return RowTimes(np.cumsum([0, *durations[:-1]]).tolist(), durations)
    return RowTimes()


def check_one_reading(table: Table, stage: int, step: float | None) -> None:
    """Refuse a table with no onsets if one of its columns, read another way, would place the stages elsewhere."""
    if table.find(*ONSET, *END) or len(table.rows) < 2:
        return
    for at in set(range(len(table.names))) - {stage, *table.find(*EPOCH)}:
        cells = table.column(at)
        name = repr(table.header[at][:40]) if table.header else at + 1
        if at in table.find(*DURATION):
            lengths = np.array([number(text) or 0 for text in cells])
            if len(lengths) < 3 or not (np.diff(lengths) > 0).all():
                continue
            # Visbrain's manual calls its end times durations.
            readings = {"duration": f"column {name} holds durations", "end": "it holds end times, since it only rises"}
        elif role := _time_role(cells, step):
            readings = {role: f"column {name} holds {role}s", "other": "it does not, and each row is one epoch"}
        else:
            continue
        width = len(table.names)
        raise ambiguous({roles_option(width, {stage: "stage", at: role}): text for role, text in readings.items()})


def _time_role(cells: list[str], step: float | None) -> str | None:
    """Guess the role of a column with an unknown name, if that role would change the stages' times."""
    if not (all(map(is_clock, cells)) or all(number(text) is not None for text in cells)):
        return None
    try:
        times = parse_times(cells, [""] * len(cells))
    except SleepzooError:
        return None
    values = np.array(times.seconds)
    gaps = np.diff(values)
    if np.ptp(gaps) < 0.02 and (len(gaps) > 1 or not is_multiple(gaps, EPOCH_SECONDS).all()):
        # Even steps are an epoch, in whatever unit, unless they are another usual length of one.
        other_lengths = {4, 5, 10, 15, 20, 60} - {step}
        return "onset" if len(gaps) > 1 and round(gaps[0], 1) in other_lengths else None
    if (gaps > 1).all() and (times.start or is_multiple(gaps, EPOCH_SECONDS).all()):
        return None if is_multiple(gaps, EPOCH_SECONDS).all() and gaps.max() < 2 * EPOCH_SECONDS - 1 else "onset"
    return "duration" if gaps.any() and values.min() > 0 and (values % EPOCH_SECONDS == 0).all() else None


def _seconds_in(table: Table, at: int) -> float:
    return SECONDS_IN.get(table.names[at].rpartition(" ")[2], 1.0)


def _durations(table: Table) -> list[float] | None:
    if (at := table.first(*DURATION)) is None:
        return None
    rows = zip(ungrouped(table.column(at)), table.places, strict=True)
    return [_duration(text, place) * (1 if is_clock(text) else _seconds_in(table, at)) for text, place in rows]


def _duration(text: str, place: str) -> float:
    value = 0.0 if fold(text) in NOT_GIVEN else parse_duration(text)
    if value is None or value < 0:
        raise SleepzooError(f"{place} has {text[:40]!r} where a duration in seconds should be.")
    return value


def _until(table: Table, starts: list[str], onsets: list[float], end: int) -> list[float]:
    """Find durations from ends. Luna's end may be an epoch (`e:4`), a length (`+30`) or the next start (`...`)."""
    to_next = np.append(np.diff(onsets), EPOCH_SECONDS).tolist()
    durations = []
    for row, (stop, place) in enumerate(zip(from_serials(table.column(end)), table.places, strict=True)):
        start = starts[row]
        if stop == "...":
            durations.append(to_next[row])
        elif stop.lower().startswith("e:") or (start.lower().startswith("e:") and stop in ("", ".")):
            durations.append((parse_seconds(stop) or onsets[row]) - onsets[row] + EPOCH_SECONDS)
        elif stop.startswith("+") or fold(stop) in NOT_GIVEN:
            durations.append(_duration(stop, place))
        else:
            times = parse_times([start, stop], [place, place])
            if times.seconds[1] < times.seconds[0] and times.start is None:
                raise SleepzooError(f"{place} stops at {stop}, before its start at {start}.")
            length = times.seconds[1] - times.seconds[0]
            durations.append(length % DAY if times.start else length * _seconds_in(table, end))
    return durations


def _by_epoch_number(table: Table, at: int, step: float | None) -> list[float] | None:
    """Find onsets from epochs' numbers. Return None if they only count the rows."""
    numbers = []
    for text, place in zip(table.column(at), table.places, strict=True):
        if (value := integer(text)) is None or value < 0:
            raise SleepzooError(f"{place} has {text[:40]!r} where an epoch's number should be.")
        numbers.append(value)
    base = min(*numbers, 1)
    if numbers == list(range(base, base + len(numbers))):
        return None
    return [float(value - base) * (step or EPOCH_SECONDS) for value in numbers]


def _by_ends(table: Table, at: int, durations: list[float] | None, step: float | None) -> RowTimes:
    """Find the times from a column of ends. The first stage starts with the recording."""
    times = parse_times(table.column(at), table.places)
    later_durations = durations and [*durations[1:], 0]
    change = find_clock_change(times.seconds, times.start, table.places, later_durations) if times.start else None
    ends = np.array(change.corrected(times.seconds) if change else times.seconds)
    ends *= 1 if times.start else _seconds_in(table, at)
    if durations and all(durations):
        return RowTimes((ends - durations).tolist(), durations, times.start, change)
    # A clock does not tell when the recording started.
    onsets = np.append(-(step or EPOCH_SECONDS) if times.start else 0.0, ends[:-1])
    if len(backward := np.flatnonzero(ends < onsets)):
        raise SleepzooError(f"{table.places[backward[0]]} ends before the stage above it does.")
    return RowTimes(onsets.tolist(), (ends - onsets).tolist(), times.start, change)
