"""A night's row in a cohort's table, and the table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sleepzoo.cohorts.ledger import Entry, Row
from sleepzoo.cohorts.staging_job import Lights
from sleepzoo.datasets.finding import with_own_stages
from sleepzoo.datasets.nights import Night, read_stages
from sleepzoo.domain import metrics
from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.hypnogram import SAME_EPOCH_SECONDS, Hypnogram, doubtful, mean_confidence, model_labelled
from sleepzoo.domain.recording import Recording
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.domain.statistics import sleep_statistics
from sleepzoo.io.text import write_rows

STATISTICS = list(sleep_statistics(Hypnogram(["W"])))
# New columns go last, since scripts may count them.
COLUMNS = (
    "recording", "hypnogram", "status", "model", "channels", "epochs",
    *STATISTICS[:-5],
    "warnings", "error",
    "subject", "start", "to_review_pct", "mean_confidence", "edited", "scoring", *metrics.HEADLINE, "report",
    *STATISTICS[-5:],
)  # fmt: skip
# A sketch has one of these for each epoch, by its stage's code: from the second string if the epoch is doubtful.
SURE, DOUBTFUL = "01234?", "abcde?"


def measures(hypnogram: Hypnogram, lights: Lights, scoring: Hypnogram | None) -> Row:
    """The columns that are computed from the stages."""
    models = hypnogram.provenance.get("models", ())
    row = {
        "channels": ", ".join(dict.fromkeys(name for model in models for name in model["channels"])),
        "epochs": len(hypnogram),
        **sleep_statistics(hypnogram, *lights),
        "start": hypnogram.start.isoformat(timespec="seconds") if hypnogram.start else None,
        "to_review_pct": None if hypnogram.probabilities is None else 100 * float(doubtful(hypnogram).mean()),
        "mean_confidence": mean_confidence(hypnogram),
    }
    if scoring is not None:
        scores = metrics.agreement(metrics.confusion(scoring.codes, hypnogram.codes))
        row |= {name: scores[name] for name in metrics.HEADLINE}
    return row


def sketch_of(hypnogram: Hypnogram) -> str:
    epochs = zip(hypnogram.codes.tolist(), doubtful(hypnogram).tolist(), strict=True)
    return "".join((DOUBTFUL if is_doubtful else SURE)[code] for code, is_doubtful in epochs)


def scoring_for(entry: Entry, recording: Recording | None, hypnogram: Hypnogram) -> Hypnogram | None:
    """The night's own scoring on the hypnogram's epochs. One that cannot be read costs only the agreement."""
    details = entry.details
    if details.scoring and recording is None:
        warn("There is no agreement with the scoring, since the recording is gone.")
    if recording is None or not (details.scoring or details.look_inside):
        return None
    path = Path(details.scoring) if details.scoring else None
    night = Night(Path(entry.recording), path, details.subject, details.coding, look_inside=path is None)
    try:
        night = with_own_stages(night)
        if night.hypnogram is None:
            return None
        scoring = read_stages(night, recording)
    except SleepzooError as error:
        warn(f"There is no agreement with the scoring: {error}")
        return None
    if model_labelled(scoring).any():
        warn("The scoring is model-labelled, wholly or in part, so agreement with it is no measure of accuracy.")
    return on_epochs_of(hypnogram, scoring)


def on_epochs_of(hypnogram: Hypnogram, scoring: Hypnogram) -> Hypnogram:
    """For each of the hypnogram's epochs, the scoring's stage at its middle."""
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
    stages = [*scoring.stages, "?"]
    return Hypnogram([stages[epoch] for epoch in source], onset=hypnogram.onset, start=hypnogram.start)


def full_row(entry: Entry, status: str, error: str = "") -> Row:
    """Every column, with None where there is no value."""
    row: Row = dict.fromkeys(COLUMNS) | {"hypnogram": "", "warnings": ""}
    if not error:
        row |= entry.row | {"hypnogram": entry.hypnogram}
    return row | {"recording": entry.recording, "subject": entry.details.subject, "status": status, "error": error}


def as_csv(rows: Sequence[Row]) -> str:
    cells = [[round(row[name], 3) if isinstance(row[name], float) else row[name] for name in COLUMNS] for row in rows]
    return write_rows([list(COLUMNS), *cells])
