"""Migrating a cohort folder from sleepzoo's first release, whose ledger holds no digests.

Whether a file was edited must be told from its content and its time. One that is not shown to be untouched gets no
receipt, and so is never destroyed.
"""

import ast
import csv
import io
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from msgspec import structs

from sleepzoo.cohorts.ledger import SUMMARY, Details, Entry, Row, entry_path, folder_receipts, save_entry
from sleepzoo.datasets.finding import nights_of
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet
from sleepzoo.domain.hypnogram import model_labelled
from sleepzoo.domain.stages import UNSCORED
from sleepzoo.domain.statistics import sleep_statistics
from sleepzoo.io.atomic import sha256
from sleepzoo.io.hypnograms.reading import read_hypnogram
from sleepzoo.io.recordings import open_recording
from sleepzoo.io.text import write_rows

# A table exactly as that release wrote it, with its tabs taken as commas.
HEADER = re.compile(r"(epoch,)?onset,duration,stage,p_W,p_N1,p_N2,p_N3,p_REM,quality")
LINE = re.compile(r"(\d+,)?[\d.]+,30,(W|N[123]|REM|\?)(,(\d\.\d{6}|n/a|)){5},(ok|(\+?(missing|flat|clipped))+)")
# A night's record was saved after its files, and this soon after.
SECONDS_TO_RECORD = 120


def migrate(folder: Path, records: Mapping[Path, dict[str, Any]]) -> list[Entry]:
    """Turn that release's records into entries, and save those in their place."""
    # A record's name is a hash of its hypnogram's, which is otherwise not stored.
    names = (path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
    found = {path: name for name in names if (path := entry_path(folder, name)) in records}
    if _summary_is_untouched(folder, {name: records[path] for path, name in found.items()}):
        folder_receipts(folder).add(folder / SUMMARY, sha256(folder / SUMMARY))
    entries = []
    for path, name in found.items():
        # A damaged record is skipped. Its result then counts as someone else's, and so is kept.
        with suppress(ValueError, KeyError, TypeError, AttributeError, SyntaxError, OSError):
            entries.append(_entry(folder, name, records[path], path.stat().st_mtime))
    with collecting_warnings():  # They are about scorings, and only the subjects are needed here.
        nights = nights_of([Path(entry.recording) for entry in entries])
    for entry, night in zip(entries, nights, strict=True):
        entry.details = structs.replace(entry.details, subject=night.subject)
        save_entry(folder, entry)
    return entries


def _entry(folder: Path, name: str, record: dict[str, Any], recorded_at: float) -> Entry:
    target = folder / name
    entry = Entry(str(record["recording"]), name, files=list(record.get("files", ())), row=dict(record.get("row", {})))
    # A night that was interrupted, or that failed on a second run, has a record of its recording alone.
    if "fingerprint" in record:
        entry.staged_with, entry.details = _settings(record["fingerprint"], entry.row)
        model = {"name": entry.row["model"], "channels": entry.row["channels"].split(", ")}
        entry.provenance = {"models": [model], "warnings": list(filter(None, [entry.row["warnings"]]))}
    for path in (target.with_name(each) for each in entry.files):
        if path.is_file() and 0 <= recorded_at - path.stat().st_mtime <= SECONDS_TO_RECORD:
            entry.written[path.name] = [sha256(path)]

    is_table = target.suffix in (".csv", ".tsv")
    if (is_table and not _is_laid_out_as_written(target)) or not _has_the_models_stages(target, entry):
        entry.written[target.name] = []
    elif is_table:
        entry.written[target.name] = [sha256(target)]
    elif target.name not in entry.written:
        entry.written[target.name], entry.unproven = [], sha256(target)
    return entry


def _settings(fingerprint: str, row: Row) -> tuple[dict[str, Any], Details]:
    """Read "VERSION StagingJob(name=value, ...) [(size, time), ...]", which is parsed and never run."""
    version, _, rest = fingerprint.partition(" ")
    job, _, states = rest.rpartition(") [")
    options = {}
    for call in ast.walk(ast.parse(f"{job})", mode="eval")):
        for keyword in getattr(call, "keywords", ()):
            # The reference is written as PosixPath('...').
            value = keyword.value.args[0] if isinstance(keyword.value, ast.Call) else keyword.value
            options[keyword.arg] = ast.literal_eval(value)
    staged_with = {
        "version": version,
        "model": row["model"],
        "digests": list(options["digests"]),
        "wanted": options["wanted"],
        "unit": options["unit"],
        "stride": options["stride"],
        "lights": list(options["lights"]),
        "reference": options["reference"],
        "recording": [list(state) for state in ast.literal_eval(f"[{states}")],
    }
    return staged_with, Details(scoring=options["reference"], coding=options["coding"], lights=options["lights"])


def _is_laid_out_as_written(table: Path) -> bool:
    header, *lines = table.read_bytes().decode(errors="replace").replace("\t", ",").removesuffix("\n").split("\n")
    return bool(HEADER.fullmatch(header)) and all(map(LINE.fullmatch, lines))


def _has_the_models_stages(target: Path, entry: Entry) -> bool:
    """Whether each stage is its likeliest, and the statistics are still those of the recorded row."""
    try:
        with quiet(), collecting_warnings():
            hypnogram = read_hypnogram(target)
            if hypnogram.review is not None and any(hypnogram.review):
                return False
            if hypnogram.probabilities is not None:
                had_a_stage = hypnogram.probabilities.max(1) > 0
                if (model_labelled(hypnogram) != had_a_stage).any() or (
                    hypnogram.codes[~had_a_stage] != UNSCORED
                ).any():
                    return False
            if len(hypnogram) != entry.row.get("epochs", len(hypnogram)):
                return False
            if any(":" in str(moment) for moment in entry.details.lights) and hypnogram.start is None:
                # A table has no start time by which to place clock times.
                if not Path(entry.recording).is_file():
                    return True
                hypnogram = replace(hypnogram, start=open_recording(entry.recording).start)
            statistics = sleep_statistics(hypnogram, *entry.details.lights)
    except SleepzooError:
        return False
    return all(entry.row.get(name, value) == value for name, value in statistics.items())


def _summary_is_untouched(folder: Path, records: dict[str, dict[str, Any]]) -> bool:
    """Whether writing the recorded rows, as that release did, gives exactly the same text."""
    try:
        text = (folder / SUMMARY).read_bytes().decode()
        lines = list(csv.DictReader(io.StringIO(text)))
        rows = [_summary_row(line, records) for line in lines]
    except (OSError, ValueError, KeyError, TypeError, AttributeError, csv.Error):
        return False
    names = sorted(dict.fromkeys(name for row in rows for name in row), key=lambda name: name in ("warnings", "error"))
    cells = [[round(cell, 3) if isinstance(cell := row.get(name), float) else cell for name in names] for row in rows]
    return text == write_rows([list(names), *cells])


def _summary_row(line: dict[str, str], records: dict[str, dict[str, Any]]) -> Row:
    if line["status"] == "failed":
        return {"recording": line["recording"], "hypnogram": "", "status": "failed", "error": line["error"]}
    # A name that a spreadsheet could take for a formula was written with an apostrophe before it.
    name = line["hypnogram"] if line["hypnogram"] in records else line["hypnogram"].removeprefix("'")
    status = "staged" if line["status"] == "staged" else "skipped"
    return {"recording": records[name]["recording"], "hypnogram": name} | records[name]["row"] | {"status": status}
