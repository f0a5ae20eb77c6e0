"""Finding the files that describe a BIDS file, and reading a recording's table of channels."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.recording import Recording, Signal
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.io.text import fold, read_text, split_rows

# The file's own folder, and those of its session, its subject and its dataset.
FOLDERS_UP = 4
NOT_STATED = ("", "n/a", "na", "nan")
# Any other type is no EEG, EOG or EMG. MISC and REF leave it to the label.
KINDS = {"eeg": "eeg", "eog": "eog", "heog": "eog", "veog": "eog", "emg": "emg"}
KINDS |= dict.fromkeys(("misc", "ref", "other", *NOT_STATED), "")


def sidecars(path: Path, own_name: str) -> Iterator[Path]:
    """Find the file beside `path` that has `own_name`, and those that it inherits, the nearest and most specific first.

    Real datasets' names differ in letter case, so that is ignored.
    """
    *entities, ending = own_name.lower().split("_")
    for level, folder in enumerate(list(path.absolute().parents)[:FOLDERS_UP]):
        found = []
        with suppress(OSError):
            for name in os.listdir(folder):
                *its_entities, its_ending = name.lower().split("_")
                is_inherited = ending.startswith(("events.", "channels.")) and set(its_entities) <= set(entities)
                is_own = level == 0 and its_entities == entities
                if its_ending == ending and (is_own or is_inherited) and (folder / name).is_file():
                    found.append(name)
        for name in sorted(found, key=lambda name: (name != own_name, -name.count("_"), name)):
            yield folder / name
        if (folder / "dataset_description.json").is_file():
            return


def channels_table(recording: Path, stem: str) -> Path | None:
    name = re.sub(r"(?i)_(i?eeg|psg|meg)$", "", stem) + "_channels.tsv"
    if stem.lower().startswith("sub-"):
        return next(sidecars(recording, name), None)
    return recording.with_name(name) if os.path.isfile(recording.with_name(name)) else None


def with_channels_table(recording: Recording, table: Path) -> Recording:
    """Add each channel's type, status and unit. A unit that the recording itself states comes first."""
    try:
        rows = _read_channels(table)
    except SleepzooError as error:
        warn(f"{table} is not used, so a channel that it marks as bad may be staged: {error}")
        return recording
    signals, labels = list(recording.signals), [fold(signal.label) for signal in recording.signals]
    for row in rows:
        name = fold(row["name"])
        # Converters drop a label's type, as in "EEG C4-M1", and EDF cuts a label at 16 characters.
        fitting = [at for at, label in enumerate(labels) if label == name]
        fitting = fitting or [at for at, label in enumerate(labels) if _bare(label) in (_bare(name), name[:16])]
        if fitting:
            # Two channels with one label take their rows in order.
            signals[fitting[0]], labels[fitting[0]] = _described(signals[fitting[0]], row, table), "\0"
        elif fold(row.get("status", "")) == "bad":
            warn(f"{table} marks {row['name']!r} as bad, but {recording.name} has no such channel.")
    return replace(recording, signals=tuple(signals))


def _read_channels(table: Path) -> list[dict[str, str]]:
    text = read_text(table)
    rows = [cells for _, cells in split_rows(text)]
    if all(len(cells) == 1 for cells in rows):
        # An editor has replaced the tabs with spaces.
        rows = [re.split(r" {2,}" if "  " in text else " ", cells[0]) for cells in rows]
    for at, cells in enumerate(rows):
        names = [re.sub("[ -]", "_", fold(cell).lstrip("# ")) for cell in cells]
        if "name" in names and len(names) > 1:
            return [dict(zip(names, row, strict=False)) for row in rows[at + 1 :] if len(row) > names.index("name")]
    raise SleepzooError("it has no header with the columns name and type.")


def _bare(label: str) -> str:
    return re.sub(r"^(eeg|eog|emg) ", "", label)


def _described(signal: Signal, row: dict[str, str], table: Path) -> Signal:
    kind, unit, reason = (row.get(name, "") for name in ("type", "units", "status_description"))
    bad = f"{table.name} marks it as bad" + ("" if fold(reason) in NOT_STATED else f" ({fold(reason)[:80]})")
    return replace(
        signal,
        kind=KINDS.get(fold(kind), "other") or signal.kind,
        unit=signal.unit if microvolts_per(signal.unit) or fold(unit) in NOT_STATED else unit,
        bad=bad if fold(row.get("status", "")) == "bad" else signal.bad,
    )
