"""The event log of Grass's TWin, which is the Wisconsin Sleep Cohort's `allscore.txt`.

Each line has a clock time and an event. A stage, as in "STAGE - N2", is logged only when it changes.
"""

import math
import re
from dataclasses import replace
from datetime import timedelta

import numpy as np

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.recording import Annotation
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.io.hypnograms.choices import Choices
from sleepzoo.io.hypnograms.clock_change import find_clock_change
from sleepzoo.io.hypnograms.names import decode_stages, is_scored, stage_named
from sleepzoo.io.hypnograms.rows import is_comment
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS, Scoring, is_multiple
from sleepzoo.io.hypnograms.source import Source
from sleepzoo.io.hypnograms.time_cells import parse_times
from sleepzoo.io.recordings.annotations import lights_marker
from sleepzoo.io.text import check_rows, fold

# An epoch's number may come first.
TIME = r'[ "]*(?:\d+[\t,; "]+)?(?P<time>\d\d?:\d\d:\d\d(?:[.,]\d+)?(?: ?[ap]m)?)[\t,; "]+'
LINE = re.compile(rf'{TIME}(?P<event>[^\t,;"]*)', re.IGNORECASE)
# A word processor may have changed the dash.
STAGE = re.compile(r"stage\s+[-–—]\s", re.IGNORECASE)
# A stage ends its line. With a duration after it, the file is an ordinary table.
SIGNATURE = re.compile(rf'^{TIME}stage [-–—] [^\t,;"\n]+[\t,; "]*$', re.IGNORECASE | re.MULTILINE)


def is_log(source: Source) -> bool:
    return bool(SIGNATURE.search(source.text))


def read_log(source: Source, choices: Choices) -> Scoring:
    clocks, events, places = _lines(source.text)
    times = parse_times(clocks, places)
    if change := times.start and find_clock_change(times.seconds, times.start, places):
        times = replace(times, seconds=change.corrected(times.seconds))
    names = [fold(event) for event in events]
    started = names.index("start recording") if "start recording" in names else None
    zero = 0.0 if started is None else times.seconds[started]
    seconds = _recorded_seconds(np.array(times.seconds) - zero, names)

    rows = [row for row, event in enumerate(events) if _is_stage(event)]
    codes = decode_stages([events[row] for row in rows], [places[row] for row in rows], choices.coding)
    changes: dict[float, int] = {}
    for row, code in sorted(zip(rows, codes, strict=True), key=lambda pair: seconds[pair[0]]):
        # Of the stages that are logged before the start, or during a pause, the last one holds.
        onset = round(float(seconds[row] if started is None else max(seconds[row], 0)), 3)
        if changes.get(onset, UNSCORED) not in (UNSCORED, code):
            warn(f"{places[row]} replaces a stage that lasted for no recorded time.")
        changes[onset] = code
    onsets = np.array(list(changes))
    # The last stage holds as long as the log goes on.
    last_epochs = max(math.ceil((seconds.max() - onsets[-1] - SLACK_SECONDS) / EPOCH_SECONDS), 1)
    scored = onsets[np.array(list(changes.values())) != UNSCORED]
    edges = onsets[onsets >= scored.min()] if len(scored) else onsets
    return Scoring(
        list(changes.values()),
        onsets.tolist(),
        np.append(np.diff(onsets), last_epochs * EPOCH_SECONDS).tolist(),
        times.start and times.start + timedelta(seconds=zero),
        by_clock=started is None,
        provenance=change.provenance(zero) if change else {},
        # After a pause, the changes may be some seconds off the first epochs' grid.
        step=1 if "paused" in names and not is_multiple(edges - edges[0], EPOCH_SECONDS).all() else None,
        open_ended=True,
        other_events=[
            Annotation(float(seconds[row]), 0.0, text) for row, text in enumerate(events) if lights_marker(text)
        ],
    )


def _is_stage(event: str) -> bool:
    return bool(STAGE.match(event)) or (fold(event).startswith("stage") and stage_named(event) is not None)


def _lines(text: str) -> tuple[list[str], list[str], list[str]]:
    """Return the time, the event and the place of each line that has a time."""
    check_rows(text.count("\n"))
    clocks, events, places = [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        if found := LINE.match(line):
            clocks.append(found["time"])
            events.append(found["event"].strip())
            places.append(f"line {number}")
            if (is_scored(events[-1]) or STAGE.search(line)) and not _is_stage(events[-1]):
                warn(f"line {number} names a stage, but is left out as a remark: STAGE - W would follow the time.")
        elif STAGE.search(line):
            if not is_comment([line.strip().split("\t")[0]]):
                raise SleepzooError(f"line {number} has a stage, but no time as hh:mm:ss before it.")
            warn(f"line {number} holds a stage, but is left out as a comment.")
    return clocks, events, places


def _recorded_seconds(seconds: np.ndarray, names: list[str]) -> np.ndarray:
    """Convert to times in the recording's file, which has no samples during a pause."""
    recorded, paused_at, pauses = seconds.copy(), None, 0.0
    for time, name in zip(seconds, names, strict=True):
        if name == "paused" and paused_at is None and time >= 0:
            paused_at = time
        elif name in ("recording resumed", "start recording") and paused_at is not None:
            recorded -= np.clip(seconds - paused_at, 0, max(time - paused_at, 0))
            paused_at, pauses = None, pauses + time - paused_at
        elif name.startswith("power failure") or (name == "start recording" and time > 0):
            warn(f"recording broke off for an unknown time before {time:,.0f} s, so later stages may be misplaced.")
    if pauses:
        warn(f"recording was paused for {pauses:,.0f} s in all. The later stages are moved up, as the samples are.")
    return recorded
