"""Opening a recording, whatever it is: a file known by its content, an `mne.io.Raw` or an array."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.domain.recording import Recording
from sleepzoo.io.recordings import edf
from sleepzoo.io.recordings.bids_tables import tables_of, with_tables
from sleepzoo.io.recordings.edf_header import is_edf, read_header
from sleepzoo.io.recordings.electrode_nets import with_net_electrodes

if TYPE_CHECKING:
    from sleepzoo.io.recordings.table_header import TableHeader

SUFFIXES = (".edf", ".bdf", ".rec", ".fif", ".fif.gz", ".vhdr", ".set", ".hea")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
# Where a BIDS dataset keeps its nights again, as they came from the recorder or after processing.
BIDS_COPIES = ("sourcedata", "derivatives")


def open_recording(source: Any, rate: float | None = None, labels: Sequence[str] = ()) -> Recording:
    """Open a file, a Raw or an array. `rate` is for an array or a table with no times, `labels` for an array."""
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    header = _table_header(path) if path else None
    is_array = not (path or isinstance(source, Recording) or hasattr(source, "ch_names"))
    if not is_array and (labels or (rate is not None and header is None)):
        raise SleepzooError("`rate` and `labels` describe an array; this recording has its own.")
    if isinstance(source, Recording):
        return source
    if path:
        recording = with_tables(_open_file(path, header, rate), tables_of(path, stem_of(path)))
    else:
        from sleepzoo.io.recordings.memory import from_array, from_raw

        recording = from_array(source, rate, labels) if is_array else from_raw(source, "the Raw object")
    return with_net_electrodes(recording)


def open_joined(paths: Sequence[Path]) -> Recording:
    """Open the files of one night as one recording."""
    if len(paths) == 1:
        return open_recording(paths[0])
    from sleepzoo.io.recordings.pieces import join_recordings

    return join_recordings([open_recording(path) for path in paths])


def first_bytes(path: Path, count: int = 4096) -> bytes:
    if path.exists() and not path.is_file():
        raise SleepzooError(f"{path} is not a file.")
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise SleepzooError(f"Cannot read {path}: {error.strerror}.") from error


def format_of(head: bytes) -> str | None:
    """Recognise a format by a file's first bytes. A table of samples has no signature."""
    if is_edf(head):
        return "edf"
    if head.startswith(b"\x1f\x8b"):
        import zlib

        try:
            return "fif.gz" if format_of(zlib.decompressobj(31).decompress(head, 64)) == "fif" else None
        except zlib.error:
            return None
    if head.startswith(b"\0\0\0d\0\0\0\x1f"):
        return "fif"
    if re.match(rb"(\xef\xbb\xbf)?Brain ?Vision[^\n]*Header File", head):
        return "vhdr"
    if head.startswith(b"MATLAB "):
        return "set"
    lines = re.sub(rb"(?m)^\s*(#.*)?\n", b"", head.removeprefix(b"\xef\xbb\xbf"))
    if re.match(rb" *[\w-]+(/\d+[ \t]+\d+\b.*\n *[\w~-]+|[ \t]+\d+\b.*\n *\S+\.(mat|dat))[ \t]+\d", lines):
        return "wfdb"
    return None


def holds_signals(path: Path) -> bool:
    """Tell a recording from an EDF+ file that has only annotations."""
    try:
        return not is_edf(first_bytes(path)) or bool(read_header(path).signals)
    except SleepzooError:
        return True


def is_recording(path: Path) -> bool:
    """Tell whether a file that the user named is meant as a recording, by its name or else by its content."""
    if _suffix(path) or format_of(first_bytes(path)):
        return True
    header = _table_header(path)
    return header is not None and (header.has_eeg or header.time_column is not None or header.rate is not None)


def find_recordings(folder: Path) -> list[Path]:
    return recordings_among(visible_files(folder))


def recordings_among(files: list[Path]) -> list[Path]:
    """Select each night once. Leave out a table exported from a recording beside it, and BIDS's other copies."""
    found = [path for path in files if _suffix(path) and holds_signals(path)]
    segments = {each for path in found if _suffix(path) == ".hea" for each in companions(path)[1:]}
    found = [path for path in found if path not in segments]
    names = {(path.parent, stem_of(path)) for path in found}
    found += [path for path in files if (path.parent, path.stem) not in names and is_table_of_eeg(path)]
    for root in (path.parent for path in files if path.name == "dataset_description.json"):
        copies = {path for path in found if any(path.is_relative_to(root / name) for name in BIDS_COPIES)}
        if copies and any(path.is_relative_to(root) for path in set(found) - copies):
            log.info(f"Leaving out {len(copies):,} recording(s) in {' and '.join(BIDS_COPIES)} of {root}.")
            found = [path for path in found if path not in copies]
    return sorted(found)


def visible_files(folder: Path) -> list[Path]:
    """List the files at any depth, except hidden ones. Links are followed, but never in a circle."""
    found, seen = [], set()
    for root, folders, names in os.walk(folder, followlinks=True):
        seen.add(os.path.realpath(root))
        folders[:] = [
            name
            for name in sorted(folders)
            if not name.startswith(".") and os.path.realpath(Path(root, name)) not in seen
        ]
        found += [Path(root, name) for name in names if not name.startswith(".")]
    return sorted(found)


def companions(path: Path) -> list[Path]:
    """List a recording's file, and those that hold its samples. Stored checkpoints know a night by these."""
    suffixes = {".vhdr": (".eeg", ".dat"), ".set": (".fdt",)}.get(path.suffix.lower(), ())
    others = [path.with_suffix(suffix) for suffix in suffixes]
    if path.suffix.lower() == ".hea":
        from sleepzoo.io.recordings import wfdb

        others = wfdb.files_of(path)
    return [path, *filter(Path.is_file, others)]


def sidecars_of(path: Path) -> list[Path]:
    """List the files that hold no samples, but change how a recording is read: its markers and its BIDS tables."""
    markers = [path.with_suffix(".vmrk")] if path.suffix.lower() == ".vhdr" else []
    return [*filter(Path.is_file, markers), *tables_of(path, stem_of(path)).values()]


def stem_of(path: Path) -> str:
    return path.name[: -len(suffix)] if (suffix := _suffix(path)) else path.stem


def _suffix(path: Path) -> str:
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), "")


def _table_header(path: Path) -> "TableHeader | None":
    if format_of(first_bytes(path)) or _suffix(path) == ".hea":
        return None
    from sleepzoo.io.recordings.table_header import HEAD_BYTES, parse_header

    return parse_header(first_bytes(path, HEAD_BYTES))


def is_table_of_eeg(path: Path) -> bool:
    if path.suffix.lower() not in TABLE_SUFFIXES or not os.access(path, os.R_OK) or not path.is_file():
        return False
    from sleepzoo.io.recordings import table

    header = _table_header(path)
    return header is not None and table.looks_like_eeg(header)


def _open_file(path: Path, header: "TableHeader | None", rate: float | None) -> Recording:
    if header:
        from sleepzoo.io.recordings import table

        return table.read_recording(path, header, rate)
    head = first_bytes(path)
    match format_of(head) or ("wfdb" if head and _suffix(path) == ".hea" else None):
        case "edf":
            return edf.read_recording(path)
        case "wfdb":
            from sleepzoo.io.recordings import wfdb

            return wfdb.read_recording(path)
        case "set":
            from sleepzoo.io.recordings import eeglab

            return eeglab.read_recording(path)
        case str(kind):
            from sleepzoo.io.recordings import through_mne

            return through_mne.read_recording(path, kind)
    hint = ""
    if not head:
        hint = " It is empty."
    elif head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        hint = " It is a web page: the download may have failed or asked for a login."
    elif path.suffix.lower() in (".eeg", ".vmrk", ".fdt", ".mat", ".dat"):
        hint = " Give the header file (.vhdr, .set or .hea) that is beside it."
    elif head.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        hint = " It is an archive or a workbook: unpack it, or save it as CSV."
    elif path.suffix.lower() in TABLE_SUFFIXES:
        hint = " A table needs a line of headings, such as time,C4-M1, and then a row for each sample."
    raise SleepzooError(
        f"{path} is not a recording: it is not an EDF, BDF, FIF, BrainVision, EEGLAB or WFDB file, nor a table of "
        f"samples.{hint}"
    )
