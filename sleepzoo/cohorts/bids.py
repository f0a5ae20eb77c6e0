"""The names and the files that make a cohort's TSV results a BIDS derivative dataset."""

import itertools
import json
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from sleepzoo.cohorts.ledger import INDEX, SUMMARY, short_hash
from sleepzoo.io.outputs import write_output
from sleepzoo.version import __version__

# The entities that the name of an EEG recording's events may have, in the standard's order.
ENTITIES = ("sub", "ses", "task", "acq", "run")
NOT_BIDS = (SUMMARY, INDEX, "*_events.html", "*_events.png", "*_events.explain.*", "*.kept-*")


def subject_labels(subjects: Sequence[str], earlier: Mapping[str, str]) -> dict[str, str]:
    """A label of letters and digits for each subject, and never one label for two people.

    `earlier` has the name of a result of each subject who is already in the folder.
    """
    labels = {subject: name.partition("/")[0].removeprefix("sub-") for subject, name in earlier.items()}
    taken = {label.lower() for label in labels.values()}
    for subject in subjects:
        if subject not in labels:
            label = _label(subject.removeprefix("sub-"))
            if not label or label.lower() in taken:
                label += short_hash(subject)[:8]
            labels[subject] = label
            taken.add(label.lower())
    return labels


def event_names(stem: str, subject: str, label: str) -> Iterator[str]:
    """Names for a recording's events, without the extension: the natural one, and then further runs of it."""
    if stem.startswith("sub-"):
        stated = dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)(?=_|$)", stem))
        if not stated.get("run", "").isdigit():
            stated.pop("run", None)
    else:
        # What a name says besides its subject tells that person's nights apart, as in p1_night2.
        stated = {"ses": _label(stem.removeprefix(subject)) or "1"}
    entities = {"task": "sleep"} | stated | {"sub": label}
    yield _name(entities)
    for run in itertools.count(2):
        yield _name(entities | {"run": str(run)})


def describe_dataset(folder: Path) -> None:
    """Add the two files that a dataset needs. Users fill in the description, so one that exists is left alone."""
    description = {
        "Name": "Sleep stages, model-labelled by sleepzoo",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "sleepzoo", "Version": __version__}],
    }
    files = {"dataset_description.json": json.dumps(description, indent=2), ".bidsignore": "\n".join(NOT_BIDS)}
    for name, text in files.items():
        if not os.path.lexists(folder / name):
            write_output(folder / name, text + "\n")


def _name(entities: Mapping[str, str]) -> str:
    parts = {key: f"{key}-{entities[key]}" for key in ENTITIES if key in entities}
    folders = [parts[key] for key in ("sub", "ses") if key in parts]
    return "/".join([*folders, "eeg", "_".join([*parts.values(), "events"])])


def _label(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))
