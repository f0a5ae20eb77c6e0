"""Reading and correcting the files of a cohort's results."""

import csv
from pathlib import Path

import sleepzoo
from sleepzoo.io.hypnograms.writing import as_csv


def summary(folder="out"):
    """The table's rows, by the hypnogram's name or, for a failed night, the recording's."""
    with Path(folder, "summary.csv").open(encoding="utf-8-sig") as file:
        return {row["hypnogram"] or Path(row["recording"]).name: row for row in csv.DictReader(file)}


def kept(folder="out"):
    return sorted(path.name for path in Path(folder).rglob("*.kept-*"))


def review(result, stage="N3", lights=None):
    """Save corrections of every epoch beside a result, as the review page does."""
    hypnogram = sleepzoo.read_hypnogram(result).with_stages(slice(None), stage)
    if lights:
        hypnogram.provenance["reviewed_lights"] = lights
    path = Path(result).with_suffix(".reviewed.csv")
    path.write_text(as_csv(hypnogram))
    return path
