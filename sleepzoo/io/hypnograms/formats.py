"""Every format that is read, in the order in which they are tried. docs/hypnograms.md says how to add one."""

import re

from sleepzoo.io.hypnograms import annotations, containers, json_files, programs, workbooks, xml_files
from sleepzoo.io.hypnograms.source import Format, Source
from sleepzoo.io.hypnograms.xml_files import root_of
from sleepzoo.io.recordings import format_of
from sleepzoo.io.recordings.edf_header import is_edf
from sleepzoo.io.text import encoding_of


def _is_wfdb(source: Source) -> bool:
    """Recognise WFDB annotations by the header beside them, since their extension can be anything."""
    suffix = source.path.suffix.lower()
    is_binary = b"\0" in source.head and encoding_of(source.head) == "utf-8" and suffix != ".dat"
    return (is_binary or suffix in (".arousal", ".st")) and source.path.with_suffix(".hea").is_file()


def _is_recording(source: Source) -> bool:
    kind = format_of(source.head)
    return kind in ("fif", "fif.gz", "vhdr") or (kind == "set" and source.path.suffix.lower() == ".set")


def _is_matlab(source: Source) -> bool:
    """Recognise a MATLAB file. The oldest format has no signature, but is not text."""
    return b"\0" in source.head and (source.head.startswith(b"MATLAB ") or source.path.suffix.lower() == ".mat")


FORMATS = (
    Format("EDF+", lambda source: is_edf(source.head) and b"\n" not in source.head[:256], annotations.read_edf),
    Format("a recording", _is_recording, annotations.read_embedded),
    Format(
        "NumPy's archive",
        lambda source: re.match(rb"(?s)PK\x03\x04.{26}[^\0/]+\.npy", source.head),
        containers.read_numpy,
    ),
    Format("Excel", lambda source: workbooks.is_workbook(source.head), containers.read_workbook),
    Format("MATLAB", _is_matlab, containers.read_matlab),
    Format("NumPy", lambda source: source.head.startswith(b"\x93NUMPY"), containers.read_numpy),
    Format("WFDB", _is_wfdb, annotations.read_wfdb),
    Format("Profusion", lambda source: root_of(source) == "cmpstudyconfig", xml_files.read_profusion),
    Format("NSRR", lambda source: root_of(source) == "psgannotation", xml_files.read_nsrr),
    Format("Alice RML", lambda source: root_of(source) == "patientstudy", xml_files.read_alice),
    Format("Wonambi", xml_files.is_wonambi, xml_files.read_wonambi),
    Format("other XML", root_of, xml_files.refuse),
    Format("ScoringHero", json_files.is_scoringhero, json_files.read_scoringhero),
    Format("a JSON list", lambda source: isinstance(source.json, list), json_files.read_list),
    Format("sleepzoo's JSON", lambda source: isinstance(source.json, dict), json_files.read_document),
    # The programs that export text are listed in programs.py.
    Format("text", lambda source: True, programs.read_text_table),
)
