"""Public datasets, known by the file names that their providers give."""

import re
from pathlib import Path

from sleepzoo.datasets.nights import Night
from sleepzoo.datasets.pairing import FileIndex
from sleepzoo.datasets.sleep_edf import find_subjects_table

# The NSRR's folders of scorings, which mirror its folder of recordings, and the ending of the names in each.
NSRR_FOLDERS = {"annotations-events-nsrr": "-nsrr.xml", "annotations-events-profusion": "-profusion.xml"}
NSRR_COHORT = re.compile(r"(abc|bestair|ccshs|cfs|chat|heartbeat|homepap|mros|numom2b|sof|wsc)-", re.IGNORECASE)
# The part of an NSRR name that tells one subject's nights apart, as in mros-visit2-aa0001.
NSRR_VISIT = re.compile(r"-(visit-?\d+|baseline|followup|month\d+|home|lab-full|lab-split|nsrr$)(?=-|$)", re.IGNORECASE)


def provider_night(recording: Path, files: FileIndex) -> Night | None:
    """Make the night, if the recording has a known provider's kind of name. Its scoring may be missing."""
    name = recording.name
    if match := re.fullmatch(r"(?i)((SC4|ST7)\d\d)\d\w0-PSG\.edf", name):
        # The eighth letter of a hypnogram's name is its scorer's.
        scorings = (f"{name[:7]}{scorer}-Hypnogram.edf" for scorer in "abcdefghijklmnopqrstuvwxyz0")
        layout = "sleep-edf" if match[2].upper() == "SC4" else "sleep-edf-telemetry"
        table = find_subjects_table(recording, files)
        return Night(recording, files.nearest(recording, *scorings), match[1].upper(), layout=layout, lights=table)
    if match := re.fullmatch(r"(?i)shhs[12]-(\d+)\.edf", name):
        return Night(recording, _nsrr_scoring(recording, files), match[1], layout="shhs")
    if match := re.fullmatch(r"(?i)(01-0[1-5]-\d{4})[ _]PSG\.edf", name):
        scoring = files.nearest(recording, f"{match[1]} Base.edf", f"{match[1]}_Base.edf")
        return Night(recording, scoring, match[1], layout="mass")
    if match := re.fullmatch(r"(?i)(t[re]\d\d-\d{4})\.hea", name):
        return Night(recording, files.nearest(recording, f"{match[1]}.arousal"), match[1], layout="physionet-2018")
    if (match := re.fullmatch(r"(?i)(ucddb\d{3})\.(rec|edf)", name)) and (
        scoring := files.nearest(recording, f"{match[1]}_stage.txt")
    ):
        return Night(recording, scoring, match[1].lower(), "ucddb", layout="ucddb")
    if name.lower().endswith(".edf"):
        scoring = _nsrr_scoring(recording, files)
        is_known = NSRR_COHORT.match(name) and NSRR_VISIT.search(recording.stem)
        if is_known or (scoring and scoring.parent != recording.parent):
            return Night(recording, scoring, NSRR_VISIT.sub("", recording.stem), layout="nsrr")
    return None


def is_companion(recording: Path) -> bool:
    """Recognise the Holter ECG that UCDDB keeps beside each night."""
    return bool(re.fullmatch(r"(?i)ucddb\d+_lifecard\.edf", recording.name))


def _nsrr_scoring(recording: Path, files: FileIndex) -> Path | None:
    """Look in the NSRR folder that mirrors the recording's folder, and then anywhere in the dataset."""
    folders = recording.absolute().parent.parts
    for at in (at for at, folder in enumerate(folders) if folder == "edfs"):
        for mirror, ending in NSRR_FOLDERS.items():
            if (path := Path(*folders[:at], mirror, *folders[at + 1 :], recording.stem + ending)).is_file():
                return path
    # A short name such as night1 may recur in another subject's folder.
    found = files.nearest(recording, *(recording.stem + ending for ending in NSRR_FOLDERS.values()))
    return found if found and (found.parent == recording.parent or re.search(r"\d{4}", recording.stem)) else None
