"""The papers' datasets, known by the file names that their providers give."""

import re
from collections.abc import Mapping
from pathlib import Path

from sleepzoo.files.nights import Night


def provider_night(recording: Path, by_name: Mapping[str, list[Path]]) -> Night | None:
    """`by_name` has every file of the dataset under its lower-case name."""

    def nearest(*names: str) -> Path | None:
        found = [path for name in names for path in by_name.get(name.lower(), [])]
        return max(found, key=lambda path: len(set(path.parents) & set(recording.parents)), default=None)

    name = recording.name
    if match := re.fullmatch(r"(?i)((SC4|ST7)\d\d)\d\w0-PSG\.edf", name):
        # The eighth letter of a hypnogram's name is its scorer's.
        scorings = (f"{name[:7]}{scorer}-Hypnogram.edf" for scorer in "abcdefghijklmnopqrstuvwxyz0")
        layout = "sleep-edf" if match[2].upper() == "SC4" else "sleep-edf-telemetry"
        lights = nearest("SC-subjects.csv", "age_records.csv")
        return Night(recording, nearest(*scorings), match[1].upper(), layout=layout, lights=lights)
    if match := re.fullmatch(r"(?i)(shhs[12]-(\d+))\.edf", name):
        return Night(
            recording, nearest(f"{match[1]}-nsrr.xml") or nearest(f"{match[1]}-profusion.xml"), match[2], layout="shhs"
        )
    if match := re.fullmatch(r"(?i)(01-0[1-5]-\d{4})[ _]PSG\.edf", name):
        return Night(recording, nearest(f"{match[1]} Base.edf", f"{match[1]}_Base.edf"), match[1], layout="mass")
    if match := re.fullmatch(r"(?i)(t[re]\d\d-\d{4})\.hea", name):
        return Night(recording, nearest(f"{match[1]}.arousal"), match[1], layout="physionet-2018")
    if (match := re.fullmatch(r"(?i)(ucddb\d{3})\.(rec|edf)", name)) and (stages := nearest(f"{match[1]}_stage.txt")):
        return Night(recording, stages, match[1].lower(), "ucddb", layout="ucddb")
    return None
