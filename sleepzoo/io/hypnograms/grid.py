"""Placing a scoring on a grid of 30 s epochs, and on a recording."""

import math
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from sleepzoo.domain.clock import DAY, HOUR, UNKNOWN_DATE, is_dated, seconds_between
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.hypnogram import Hypnogram, labels_of
from sleepzoo.domain.lights import lights_in
from sleepzoo.domain.limits import MAX_ROWS, MAX_SECONDS
from sleepzoo.domain.recording import Recording, StatedLights, check_size
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES, UNSCORED, runs
from sleepzoo.io.hypnograms.choices import divides_or_spans_epochs
from sleepzoo.io.hypnograms.marks import provenance_of, with_lights, with_moved_times
from sleepzoo.io.hypnograms.names import mentions_a_stage
from sleepzoo.io.hypnograms.scoring import SLACK_SECONDS, Scoring, is_multiple
from sleepzoo.io.recordings.annotations import lights_among, lights_marker
from sleepzoo.io.text import check_rows

SHORT_STEPS = (15, 10, 6, 5, 3, 2, 1)
STEP_HINT = "If its values last less than 30 s each, state their seconds with --step."
# In an array of entries' indices, a time that no entry covers.
NO_ENTRY = -1


def on_grid(scoring: Scoring) -> Hypnogram:
    """Put the stages on the scorer's own grid of epochs, from the first stated epoch to the last."""
    if not scoring.codes:
        raise SleepzooError("it holds no sleep stages.")
    codes, (onsets, durations) = np.array(scoring.codes), scoring.spans()
    seconds = float(max(np.abs(onsets).max(), (onsets + durations).max() - onsets.min()))
    if scoring.onsets is None and scoring.step is None and seconds > DAY:
        if seconds > MAX_SECONDS:
            raise SleepzooError(f"its {len(codes):,} values are beyond the limit of 14 days of epochs. {STEP_HINT}")
        warn(f"its {len(codes):,} values make {seconds / 3600:,.0f} hours. {STEP_HINT}")
    check_size("it", 0, seconds)
    scoring = replace(scoring, provenance=with_lights(scoring.provenance, lights_among(scoring.other_events)))
    step = scoring.step or EPOCH_SECONDS
    if step < EPOCH_SECONDS and divides_or_spans_epochs(step) and not in_whole_epochs(codes, onsets, durations):
        onset, codes = _by_majority(scoring, codes, onsets, durations, step)
        source = np.arange(len(codes))
        # Probabilities and notes are not merged, but the stages are still a model's.
        model = provenance_of([] if scoring.probabilities is None else ["unnamed"])
        scoring = replace(scoring, probabilities=None, quality=None, review=None, provenance=model | scoring.provenance)
    else:
        onset, source = _by_epoch(codes, onsets, durations)
        _check_other_events(scoring, onset, source)
    if scoring.by_clock and (start := scoring.start):
        scoring = replace(scoring, provenance=with_moved_times(scoring.provenance, lambda time: time - onset))
        return _take(scoring, codes, source, 0.0, start + timedelta(seconds=onset))
    return _take(scoring, codes, source, onset, None if scoring.start == UNKNOWN_DATE else scoring.start)


def in_whole_epochs(codes: np.ndarray, onsets: np.ndarray, durations: np.ndarray) -> bool:
    """Tell whether every stage starts and stops on one grid of 30 s."""
    stages = codes != UNSCORED if (codes != UNSCORED).any() else np.ones(len(codes), bool)
    starts, lengths = onsets[stages] - onsets[stages].min(), durations[stages]
    return bool((is_multiple(starts, EPOCH_SECONDS) & _is_whole(lengths)).all())


def align(scoring: Scoring, recording: Recording, name: str) -> Hypnogram:
    """Give one stage for each whole epoch of the recording, on the scorer's grid."""
    hypnogram = on_grid(scoring)
    lead = _lead(scoring, hypnogram, recording, name)
    onset = hypnogram.onset + lead
    if recording.pauses:
        stored = recording.seconds - sum(pause.seconds for pause in recording.pauses)
        end = onset + EPOCH_SECONDS * len(hypnogram)
        fits_stored = end < min(stored + EPOCH_SECONDS, recording.seconds - EPOCH_SECONDS)
        if scoring.skips_pauses or (fits_stored and not scoring.by_clock and scoring.probabilities is None):
            if not scoring.skips_pauses:
                warn(
                    f"{name} is too short to include the pauses of {recording.name}, so its stages are moved past them."
                )
            # The recording's own lights are already in their true places.
            closed = replace(recording, seconds=stored, pauses=(), lights=StatedLights())
            return _past_pauses(align(scoring, closed, name), recording)
    skipped = math.floor((onset + SLACK_SECONDS / 2) / EPOCH_SECONDS)
    phase = onset - skipped * EPOCH_SECONDS
    phase = phase if phase > SLACK_SECONDS / 2 else 0.0
    available = (recording.seconds - phase) / EPOCH_SECONDS
    epochs = math.floor(available + 1e-6)
    certain = hypnogram.codes[: runs(hypnogram.codes)[-1][0] + 1] if scoring.open_ended else hypnogram.codes
    scored = np.flatnonzero(certain != UNSCORED) + skipped
    # A scorer may label the part-epochs at either end.
    outside = len(scored) and (scored[0] < (-1 if phase else 0) or scored[-1] >= math.ceil(available - 1e-6))
    lengths = (
        f"{len(hypnogram):,} epochs ({len(hypnogram) * EPOCH_SECONDS:,} s{f', from {onset:,.0f} s' if onset else ''}), "
        f"but {recording.name} has {recording.epochs:,} ({recording.seconds:,.0f} s)"
    )
    if outside or epochs < 1 or (scoring.onsets is None and len(hypnogram) < epochs):
        hint = ""
        if scoring.onsets is None and scoring.step not in (None, EPOCH_SECONDS):
            hint = f" Each of its values is taken to last {scoring.step:g} s."
        elif scoring.onsets is None and len(hypnogram) >= 2 * recording.epochs:
            hint = f" {STEP_HINT}"
        raise SleepzooError(f"it has {lengths}. Are they of the same night?{hint}")
    source = np.arange(epochs) - skipped
    source[(source < 0) | (source >= len(hypnogram))] = NO_ENTRY
    if (source == NO_ENTRY).sum() > 1:
        warn(f"{name} covers {lengths}. The rest is unscored.")
    provenance = _or_recordings_lights(with_moved_times(hypnogram.provenance, lambda time: time + lead), recording)
    return _take(replace(Scoring.of(hypnogram), provenance=provenance), hypnogram.codes, source, phase, recording.start)


def _or_recordings_lights(provenance: dict[str, Any], recording: Recording) -> dict[str, Any]:
    if lights_in(provenance) != (None, None) or recording.lights == (None, None):
        return provenance
    return with_lights(provenance, recording.lights) | {"lights_source": "recording"}


def _past_pauses(closed: Hypnogram, recording: Recording) -> Hypnogram:
    """Move a scoring of the stored samples to their true times. Each epoch gets the stage at its middle."""
    at, seconds = np.array(recording.pauses).T
    missing = np.append(0, np.cumsum(seconds))
    middles = np.arange(closed.onset, recording.seconds - EPOCH_SECONDS + 1e-6, EPOCH_SECONDS) + EPOCH_SECONDS / 2
    passed = np.searchsorted(at + missing[1:], middles, "right")
    stored = middles - missing[passed]
    source = ((stored - closed.onset) // EPOCH_SECONDS).astype(int)
    source[(stored >= np.append(at, np.inf)[passed]) | (source < 0) | (source >= len(closed))] = NO_ENTRY
    provenance = with_moved_times(closed.provenance, lambda time: time + missing[np.searchsorted(at, time, "right")])
    scoring = replace(Scoring.of(closed), provenance=_or_recordings_lights(provenance, recording))
    return _take(scoring, closed.codes, source, closed.onset, recording.start)


def _is_whole(durations: np.ndarray) -> np.ndarray:
    return is_multiple(durations, EPOCH_SECONDS) & (durations > SLACK_SECONDS)


def _by_epoch(codes: np.ndarray, onsets: np.ndarray, durations: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the first epoch's onset, and the entry that gives each epoch its stage."""
    onsets, durations = _without_cut_start(codes, onsets, durations)
    stages = (codes != UNSCORED) & (durations > 0)
    origin = onsets[stages].min() if stages.any() else onsets.min()
    whole = _is_whole(durations)
    # The last stage may stop where the recording does.
    ends_short = ~whole & stages & (onsets == onsets[stages].max(initial=-np.inf)) & whole.any()
    fits = is_multiple(onsets - origin, EPOCH_SECONDS) & (whole | ends_short)
    # An artefact mark need not be on the grid.
    if len(misfits := np.flatnonzero(~fits & (stages | ~fits.any()))):
        edges = np.concatenate([onsets[stages] - origin, durations[stages][:-1], durations[misfits[:1]]])
        step = next((step for step in SHORT_STEPS if np.allclose(edges / step, np.round(edges / step), 0, 0.01)), 1)
        raise SleepzooError(
            f"its stage at {onsets[misfits[0]]:g} s, lasting {durations[misfits[0]]:g} s, is not on a grid of 30 s "
            f"epochs. If its times are right, and in seconds, --step {step} merges them by majority."
        )
    firsts = np.round((onsets - origin) / EPOCH_SECONDS)
    counts = np.where(ends_short, np.ceil(durations / EPOCH_SECONDS), np.round(durations / EPOCH_SECONDS))
    check_rows(int(counts[fits].sum()))
    lowest = firsts[fits].min()
    return float(origin + lowest * EPOCH_SECONDS), _fill(codes, onsets, firsts - lowest, np.where(fits, counts, 0))


def _without_cut_start(codes: np.ndarray, onsets: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep only the whole epochs of a first stage that was shortened by cropping."""
    stages = np.flatnonzero((codes != UNSCORED) & (durations > 0))
    if len(stages) < 2:
        return onsets, durations
    first, second = stages[np.argsort(onsets[stages], kind="stable")[:2]]
    whole = _is_whole(durations)
    if whole[first] or not whole[stages].any() or abs(onsets[first] + durations[first] - onsets[second]) > 0.01:
        return onsets, durations
    part = durations[first] % EPOCH_SECONDS
    if part > SLACK_SECONDS:
        warn(f"its first {part:g} s are only a part of an epoch, and are left out.")
    onsets, durations = onsets.copy(), durations.copy()
    onsets[first] += part
    durations[first] -= part
    return onsets, durations


def _fill(codes: np.ndarray, onsets: np.ndarray, firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Find the entry that covers each slot of time. An entry covers `counts` slots from `firsts`."""
    entries = np.flatnonzero(counts > 0)
    source = np.full(int((firsts + counts)[entries].max()), NO_ENTRY)
    # Unscored entries go first, since an artefact mark may lie over a stage.
    for entry in sorted(entries, key=lambda entry: bool(codes[entry] != UNSCORED)):
        slots = source[int(firsts[entry]) :][: int(counts[entry])]
        taken = codes[slots[slots != NO_ENTRY]]
        if ((taken != UNSCORED) & (taken != codes[entry])).any():
            raise SleepzooError(f"it gives two different stages for the time from {onsets[entry]:g} s.")
        slots[:] = entry
    return source


def _by_majority(
    scoring: Scoring, codes: np.ndarray, onsets: np.ndarray, durations: np.ndarray, step: float
) -> tuple[float, np.ndarray]:
    """Return the first epoch's onset, and for each epoch the stage that fills most of it."""
    origin, values = float(onsets.min()), codes
    if scoring.onsets is not None:
        step = max(step, 1)
        firsts = np.round((onsets - origin) / step)
        counts = np.round((onsets + durations - origin) / step) - firsts
        if not 0 < counts.sum() <= MAX_SECONDS + MAX_ROWS:
            raise SleepzooError("its stages have no length, or overlap beyond the limit of 14 days in all.")
        values = np.append(codes, UNSCORED)[_fill(codes, onsets, firsts, counts)]
    per_epoch = round(EPOCH_SECONDS / step)
    candidates = np.array([*range(len(STAGES)), UNSCORED])
    # The last epoch may be short. What pads it is no candidate, and has no vote.
    padded = np.append(values, np.full(-len(values) % per_epoch, len(STAGES))).reshape(-1, per_epoch)
    votes = padded[:, :, None] == candidates
    tally, earliest = votes.sum(1), votes.argmax(1)
    # A tie goes to a stage before unscored time, and then to the stage that comes first.
    tie_break = np.where(candidates == UNSCORED, 0, per_epoch - earliest) / (per_epoch + 1)
    if mixed := int(((tally > 0).sum(1) > 1).sum()):
        warn(f"{mixed:,} of its {len(tally):,} epochs hold more than one stage, and get the one that fills the most.")
    return origin, candidates[(tally + tie_break).argmax(1)]


def _check_other_events(scoring: Scoring, onset: float, source: np.ndarray) -> None:
    """Say so if an event that was passed over may be a stage under a name that is not known."""
    starts = {round((each - onset) / EPOCH_SECONDS) for each in scoring.onsets or ()}
    doubtful = []
    for event in scoring.other_events:
        epoch = round((event.onset - onset) / EPOCH_SECONDS)
        if abs(event.onset - onset - epoch * EPOCH_SECONDS) > 0.01 or event.duration % EPOCH_SECONDS or epoch in starts:
            continue
        inside = 0 <= epoch < len(source)
        covered = inside and source[epoch] != NO_ENTRY
        if mentions_a_stage(event.text) or (
            not covered and (inside or event.duration) and not lights_marker(event.text)
        ):
            doubtful.append(event.text[:40])
    if doubtful:
        texts = ", ".join(map(repr, list(dict.fromkeys(doubtful))[:5]))
        warn(f"{len(doubtful):,} of its events are timed like a stage, but do not name one, and are left out: {texts}.")


def _lead(scoring: Scoring, hypnogram: Hypnogram, recording: Recording, name: str) -> float:
    """Find the seconds from the recording's start to the scoring's time zero."""
    if hypnogram.start is None or (recording.start is None and not scoring.by_clock):
        return 0.0
    # Times with no date that start just after 00:00:00 may count from the recording's start.
    elapsed = (hypnogram.start - UNKNOWN_DATE).total_seconds()
    length = EPOCH_SECONDS * (len(hypnogram) - 1)
    may_be_elapsed = elapsed == 0 or (0 < elapsed < HOUR and elapsed + length <= recording.seconds)
    if recording.start is None:
        if abs(len(hypnogram) - recording.epochs) <= 1 and elapsed != 0:
            warn(f"{name} cannot be placed by its clock times. The lengths agree, so both are taken to start together.")
            return -hypnogram.onset
        if elapsed != 0:
            raise SleepzooError(
                f"it has clock times, and {recording.name} has no start time to align them with. The lengths "
                f"differ too: {len(hypnogram):,} and {recording.epochs:,} epochs."
            )
        return 0.0
    lead = seconds_between(recording.start, hypnogram.start)
    if may_be_elapsed and abs(lead - elapsed) > SLACK_SECONDS:
        times = f"its times start at {hypnogram.start:%H:%M:%S}, and {recording.name} at {recording.start:%H:%M:%S}"
        if lead < -EPOCH_SECONDS or lead + length > recording.seconds:
            warn(f"{times}. They do not fit as clock times, so they are counted from the recording's start.")
            return elapsed
        if elapsed == 0:
            warn(f"{times}. They are read as clock times. If they count from the start, name their column elapsed.")
    days_apart = abs((hypnogram.start - recording.start).total_seconds() - lead)
    if days_apart and is_dated(recording.start) and is_dated(hypnogram.start):
        warn(f"{name} and {recording.name} have different dates; they are aligned by the time of day.")
    return lead


def _take(scoring: Scoring, codes: np.ndarray, source: np.ndarray, onset: float, start: datetime | None) -> Hypnogram:
    """Make a hypnogram of the entries at `source`. Each list gets a blank last item, which NO_ENTRY indexes."""

    def take(notes: list[str] | None) -> list[str] | None:
        padded = [*(notes or ()), ""]
        return [padded[entry] for entry in source] if notes else None

    probabilities = scoring.probabilities
    if probabilities is not None:
        probabilities = np.vstack([probabilities, np.full(len(STAGES), np.nan)]).astype(np.float32)[source]
    stages = labels_of(np.append(codes, UNSCORED)[source])
    quality, review = take(scoring.quality), take(scoring.review)
    return Hypnogram(stages, probabilities, onset, start, quality, scoring.provenance, review)
