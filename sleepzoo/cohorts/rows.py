"""Computing a night's row of a table."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import add
from pathlib import Path

import numpy as np

from sleepzoo.cohorts.ledger import Entry, Row
from sleepzoo.datasets.finding import with_own_stages
from sleepzoo.datasets.nights import Night, read_stages
from sleepzoo.domain import metrics
from sleepzoo.domain.clock import seconds_between
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.hypnogram import (
    SAME_EPOCH_SECONDS,
    Hypnogram,
    doubtful,
    labels_of,
    mean_confidence,
    model_labelled,
)
from sleepzoo.domain.lights import lights_in
from sleepzoo.domain.recording import Recording, StatedLights
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.domain.statistics import SleepSummary, statistics_of
from sleepzoo.io.hypnograms.marks import provenance_of
from sleepzoo.io.text import table_bytes, write_rows

STATISTICS = tuple(statistics_of(np.zeros(0, int)))
# A sketch has one of these for each epoch, by its stage's code: from the second string if the epoch is doubtful.
SURE, DOUBTFUL = "01234?", "abcde?"
CODE_OF = {letter: code for letters in (SURE, DOUBTFUL) for code, letter in enumerate(letters)} | {"?": UNSCORED}


def sleep_columns(summary: SleepSummary) -> Row:
    """Compute the columns that any hypnogram has."""
    hypnogram, lights = summary.hypnogram, summary.lights
    return {
        "epochs": len(hypnogram),
        **summary.statistics,
        "start": hypnogram.start.isoformat(timespec="seconds") if hypnogram.start else None,
        "lights_off_s": lights.off,
        "lights_on_s": lights.on,
        "lights_source": lights.source,
        "doubtful_latencies": ", ".join(latency.title for latency in summary.doubtful_latencies),
        "checked_epochs": sum(map(bool, hypnogram.review or ())),
    }


def measures(summary: SleepSummary, scoring: Hypnogram | None) -> Row:
    """Compute all the columns of a cohort's table that depend on the stages."""
    hypnogram = summary.hypnogram
    models, has_probabilities = hypnogram.provenance.get("models", ()), hypnogram.probabilities is not None
    row = sleep_columns(summary) | {
        "channels": ", ".join(dict.fromkeys(name for model in models for name in model["channels"])),
        "to_review_pct": 100 * float(doubtful(hypnogram).mean()) if has_probabilities else None,
        "to_review_epochs": int(summary.to_review.sum()) if has_probabilities else None,
        "mean_confidence": mean_confidence(hypnogram),
    }
    if scoring is not None:
        scores = metrics.agreement(metrics.confusion(scoring.codes, hypnogram.codes))
        row |= {name: scores[name] for name in metrics.HEADLINE}
    return row


def codes_in(sketch: str) -> np.ndarray:
    return np.array([CODE_OF.get(letter, UNSCORED) for letter in sketch], int)


def sketch_of(hypnogram: Hypnogram) -> str:
    epochs = zip(hypnogram.codes.tolist(), doubtful(hypnogram).tolist(), strict=True)
    return "".join((DOUBTFUL if is_doubtful else SURE)[code] for code, is_doubtful in epochs)


def scoring_for(entry: Entry, recording: Recording, hypnogram: Hypnogram) -> Hypnogram | None:
    """Read the night's own scoring onto the hypnogram's epochs. If it cannot be read, only the agreement is lost."""
    details, nights = entry.details, []
    for path, name in zip(entry.recordings, [details.scoring, *details.later_scorings], strict=False):
        look_inside = not name and details.look_inside
        night = Night(path, Path(name) if name else None, details.subject, details.coding, look_inside=look_inside)
        nights.append(with_own_stages(night))
    try:
        if {night.hypnogram for night in nights[1:]} - {None, nights[0].hypnogram}:
            scoring = _joined_scoring(nights, recording, hypnogram)
        elif nights[0].hypnogram:
            scoring = on_epochs_of(hypnogram, read_stages(nights[0], recording))
        else:
            return None
    except SleepzooError as error:
        warn(f"There is no agreement with the scoring: {error}")
        return None
    if model_labelled(scoring).any():
        warn("The scoring is model-labelled, wholly or in part, so agreement with it is no measure of accuracy.")
    return scoring


def _joined_scoring(parts: Sequence[Night], whole: Recording, hypnogram: Hypnogram) -> Hypnogram:
    """Make one scoring of a night whose files each have their own."""
    codes, lights, provenance = np.full(len(hypnogram), UNSCORED), [], dict[str, object]()
    for night in (night for night in parts if night.hypnogram):
        part = night.open()
        lead = seconds_between(whole.start, part.start) if whole.start and part.start else 0.0
        own = read_stages(night, part)
        placed = on_epochs_of(hypnogram, replace(own, onset=own.onset + lead))
        codes = np.where(placed.codes == UNSCORED, codes, placed.codes)
        lights.append(lights_in(own.provenance).moved(partial(add, lead)))
        provenance |= placed.provenance
    offs, ons = ([at for at in times if at is not None] for times in zip(*lights, strict=True))
    provenance["lights"] = list(StatedLights.among(offs, ons))
    return Hypnogram(labels_of(codes), onset=hypnogram.onset, start=hypnogram.start, provenance=provenance)


def on_epochs_of(hypnogram: Hypnogram, scoring: Hypnogram) -> Hypnogram:
    """Take the scoring's stage at the middle of each of the hypnogram's epochs."""
    lead = scoring.onset - hypnogram.onset
    if abs(lead) <= SAME_EPOCH_SECONDS and len(scoring) == len(hypnogram):
        return replace(scoring, onset=hypnogram.onset)
    if (offset := abs(lead - round(lead / EPOCH_SECONDS) * EPOCH_SECONDS)) > SAME_EPOCH_SECONDS:
        warn(
            f"The scoring's epochs begin {offset:g} s from these, which lowers the agreement. "
            "`sleepzoo evaluate` stages on the scoring's own epochs."
        )
    source = np.arange(len(hypnogram)) - round(lead / EPOCH_SECONDS)
    source[(source < 0) | (source >= len(scoring))] = UNSCORED
    stages = np.array([*scoring.stages, "?"])[source].tolist()
    # The probabilities are left out, so the provenance must show that a model gave the stages.
    provenance = provenance_of(["unnamed"] if model_labelled(scoring).any() else []) | scoring.provenance
    return Hypnogram(stages, onset=hypnogram.onset, start=hypnogram.start, provenance=provenance)


def as_csv(rows: Sequence[Row], columns: Sequence[str]) -> bytes:
    """Write rows that all have the same keys. `columns` is the header of a table with no rows."""
    cells = [[round(cell, 3) if isinstance(cell, float) else cell for cell in row.values()] for row in rows]
    return table_bytes(write_rows([list(rows[0] if rows else columns), *cells]))
