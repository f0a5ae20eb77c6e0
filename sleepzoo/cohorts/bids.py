"""The names and the files that make a cohort's TSV results a BIDS derivative dataset."""

import itertools
import json
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from sleepzoo.cohorts.ledger import INDEX, REVIEWED, SUMMARY, short_hash
from sleepzoo.io.atomic import write_atomically
from sleepzoo.io.outputs import write_output
from sleepzoo.version import __version__

# The entities that the name of an EEG recording's events may have, in the standard's order.
ENTITIES = ("sub", "ses", "task", "acq", "run", "desc")
# A derivative must not have a name that a raw file could have. This description tells the two apart.
DESCRIPTION = "sleepzoo"
NOT_BIDS = (SUMMARY, INDEX, "*_events.html", "*_events.png", "*_events.explain.*", f"*{REVIEWED}", "*.kept-*")


def subject_labels(subjects: Sequence[str], earlier: Mapping[str, str]) -> dict[str, str]:
    """Give each subject a label of letters and digits, and never one label to two people.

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


def derivative_names(stem: str, subject: str, label: str) -> Iterator[str]:
    """Propose names for the "bids" format, without the extension. They keep the entities of a BIDS recording."""
    entities = {"sub": label, "task": "sleep"} | _stated_entities(stem, subject)
    for number in itertools.count(1):
        yield _name(entities | {"desc": DESCRIPTION + (str(number) if number > 1 else "")})


def is_derivative_name(name: str) -> bool:
    return bool(re.search(rf"_desc-{DESCRIPTION}\d*_events\.tsv$", name))


def event_names(stem: str, subject: str, label: str) -> Iterator[str]:
    """Propose names for the "tsv" format, which keeps those of the first release."""
    session = {} if stem.startswith("sub-") else {"ses": "1"}
    entities = {"task": "sleep"} | session | _stated_entities(stem, subject) | {"sub": label}
    yield _name(entities)
    for run in itertools.count(2):
        yield _name(entities | {"run": str(run)})


def _stated_entities(stem: str, subject: str) -> dict[str, str]:
    if not stem.startswith("sub-"):
        # What a name says besides its subject tells that person's nights apart, as in p1_night2.
        return {"ses": session} if (session := _label(stem.removeprefix(subject))) else {}
    stated = re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)(?=_|$)", stem)
    return {key: value for key, value in stated if key != "desc" and (key != "run" or value.isdigit())}


def describe_dataset(folder: Path) -> None:
    """Add the two files that a dataset needs. Users fill in the description, so one that exists is left alone."""
    description = {
        "Name": "Sleep stages, model-labelled by sleepzoo",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "sleepzoo", "Version": __version__}],
    }
    if not os.path.lexists(path := folder / "dataset_description.json"):
        write_output(path, json.dumps(description, indent=2) + "\n")
    # Lines are only ever added, since users may have their own.
    path = folder / ".bidsignore"
    ignored = path.read_bytes().splitlines() if path.is_file() else []
    if missing := [pattern for pattern in map(str.encode, NOT_BIDS) if pattern not in ignored]:
        write_atomically(path, b"\n".join([*ignored, *missing, b""]))


def _name(entities: Mapping[str, str]) -> str:
    parts = {key: f"{key}-{entities[key]}" for key in ENTITIES if key in entities}
    folders = [parts[key] for key in ("sub", "ses") if key in parts]
    return "/".join([*folders, "eeg", "_".join([*parts.values(), "events"])])


def _label(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", text))
