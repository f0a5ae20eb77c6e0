"""Finding the files that describe a BIDS file, and reading what they say of a recording."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.domain.recording import Annotation, Recording, Signal
from sleepzoo.io.channel_labels import microvolts_per
from sleepzoo.io.recordings.annotations import lights_among, lights_marker
from sleepzoo.io.text import fold, number, read_text, split_rows

# The file's own folder, and those of its session, its subject and its dataset.
FOLDERS_UP = 4
NOT_STATED = ("", "n/a", "na", "nan")
# Any other type, such as MISC or REF, leaves the kind to the label.
KINDS = {"eeg": "eeg", "eog": "eog", "heog": "eog", "veog": "eog", "emg": "emg"} | dict.fromkeys(
    ("accel", "audio", "ecg", "ekg", "eyegaze", "gsr", "ppg", "pupil", "resp", "sysclock", "temp", "trig"), "other"
)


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


def tables_of(recording: Path, stem: str) -> dict[str, Path]:
    """Find a recording's table of "channels", and its table of "events" if that mentions the lights."""
    tables, is_bids = {}, stem.lower().startswith("sub-")
    for kind in ("channels", "events") if is_bids else ("channels",):
        own = recording.with_name(re.sub(r"(?i)_(i?eeg|psg|meg)$", "", stem) + f"_{kind}.tsv")
        if table := next(sidecars(recording, own.name) if is_bids else filter(os.path.isfile, [own]), None):
            with suppress(SleepzooError):
                if kind == "channels" or any(map(lights_marker, set(re.split(r"[\t\n;,]", read_text(table))))):
                    tables[kind] = table
    return tables


def with_tables(recording: Recording, tables: dict[str, Path]) -> Recording:
    for kind, table in tables.items():
        try:
            rows = _read_table(table, "name" if kind == "channels" else "onset")
        except SleepzooError as error:
            lost = "a channel that it marks as bad may be staged" if kind == "channels" else "its lights are unknown"
            warn(f"{table} is not used, so {lost}: {error}")
        else:
            recording = _with_channels(recording, rows, table) if kind == "channels" else _with_lights(recording, rows)
    return recording


def _with_lights(recording: Recording, rows: list[dict[str, str]]) -> Recording:
    """Add the lights among the events, unless the recording has its own."""
    lights = lights_among(
        Annotation(onset, number(row.get("duration", "")) or 0.0, text)
        for row in rows
        if (onset := number(row["onset"])) is not None
        for text in row.values()
    )
    # The onsets count the stored samples.
    lights = lights.moved(lambda time: time + sum(seconds for at, seconds in recording.pauses if at <= time))
    return replace(recording, lights=lights) if recording.lights == (None, None) else recording


def _with_channels(recording: Recording, rows: list[dict[str, str]], table: Path) -> Recording:
    """Add each channel's type, status and unit. A unit that the recording itself states comes first."""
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


def _read_table(table: Path, key: str) -> list[dict[str, str]]:
    text = read_text(table)
    rows = [cells for _, cells in split_rows(text)]
    if all(len(cells) == 1 for cells in rows):
        # An editor has replaced the tabs with spaces.
        rows = [re.split(r" {2,}" if "  " in text else " ", cells[0]) for cells in rows]
    for at, cells in enumerate(rows):
        names = [re.sub("[ -]", "_", fold(cell).lstrip("# ")) for cell in cells]
        if key in names and len(names) > 1:
            return [dict(zip(names, row, strict=False)) for row in rows[at + 1 :] if len(row) > names.index(key)]
    raise SleepzooError(f"it has no header with a column {key}.")


def _bare(label: str) -> str:
    return re.sub(r"^(eeg|eog|emg) ", "", label)


def _described(signal: Signal, row: dict[str, str], table: Path) -> Signal:
    kind, unit, reason = (row.get(name, "") for name in ("type", "units", "status_description"))
    bad = f"{table.name} marks it as bad" + ("" if fold(reason) in NOT_STATED else f" ({fold(reason)[:80]})")
    return replace(
        signal,
        kind=KINDS.get(fold(kind), signal.kind),
        unit=signal.unit if microvolts_per(signal.unit) or fold(unit) in NOT_STATED else unit,
        bad=bad if fold(row.get("status", "")) == "bad" else signal.bad,
    )
