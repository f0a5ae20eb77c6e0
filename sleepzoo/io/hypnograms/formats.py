"""Every format that is read, in the order in which they are tried. docs/hypnograms.md says how to add one."""

from sleepzoo.io.hypnograms import annotations, containers, json_files, programs, workbooks, xml_files
from sleepzoo.io.hypnograms.source import Format, Source
from sleepzoo.io.hypnograms.xml_files import root_of
from sleepzoo.io.recordings.edf_header import is_edf


def _is_wfdb(source: Source) -> bool:
    return source.path.suffix.lower() in (".arousal", ".st") and source.path.with_suffix(".hea").is_file()


def _is_matlab(source: Source) -> bool:
    """The oldest format has no signature, but is not text."""
    return b"\0" in source.head and (source.head.startswith(b"MATLAB ") or source.path.suffix.lower() == ".mat")


FORMATS = (
    Format("EDF+", lambda source: is_edf(source.head) and b"\n" not in source.head[:256], annotations.read_edf),
    Format("WFDB", _is_wfdb, annotations.read_wfdb),
    Format("Excel", lambda source: workbooks.is_workbook(source.head), containers.read_workbook),
    Format("MATLAB", _is_matlab, containers.read_matlab),
    Format("Profusion", lambda source: root_of(source) == "cmpstudyconfig", xml_files.read_profusion),
    Format("NSRR", lambda source: root_of(source) == "psgannotation", xml_files.read_nsrr),
    Format("Alice RML", lambda source: root_of(source) == "patientstudy", xml_files.read_alice),
    Format("other XML", root_of, xml_files.refuse),
    Format("ScoringHero", json_files.is_scoringhero, json_files.read_scoringhero),
    Format("a JSON list", lambda source: isinstance(source.json, list), json_files.read_list),
    Format("sleepzoo's JSON", lambda source: isinstance(source.json, dict), json_files.read_document),
    # The programs that export text are listed in programs.py.
    Format("text", lambda source: True, programs.read_text_table),
)
