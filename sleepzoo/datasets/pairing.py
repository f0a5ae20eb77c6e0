"""Finding the file that scores a recording, by its name and, where a name says too little, by its content."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from sleepzoo.domain.errors import SleepzooError, collecting_warnings, warn
from sleepzoo.domain.stages import EPOCH_SECONDS, UNSCORED
from sleepzoo.io.hypnograms.names import CodingNeeded, UnreadableStage, stages_among
from sleepzoo.io.hypnograms.reading import read_scoring
from sleepzoo.io.recordings import companions, edf, first_bytes, format_of, holds_signals, stem_of
from sleepzoo.io.text import decode

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xml", ".json")
SUFFIXES = (*TEXT_SUFFIXES, ".edf", ".eannot", ".annot", ".rml", ".hyp", ".xlsx", ".xls", ".mat", ".st", ".npy")
# What may come between a recording's name and the extension of its hypnogram, best first. A reviewed file follows
# a scorer's, since a model may have labelled most of it.
WORDS = ("hypnogram", "hypno", "stages", "stage", "scoring", "sleepscoring", "nsrr", "profusion", "stg", "allscore")
WORDS_THEN_VAGUE = (*WORDS, "staging", "reviewed", "events", "annotations", "", "1")
# A file with one of these may as well hold lights, arousals or notes.
VAGUE_WORDS = ("events", "annotations", "")
# As in DREAMS's HypnogramAASM_subject1.txt.
PREFIX = re.compile(r"(hypno|stages|scoring)[a-z&]*[._ -]")
# What `stage` wrote is never a scoring.
OUR_OUTPUT = re.compile(r"[._-]sleepzoo[._]")
SCORING_FOLDER = re.compile(r"(hypno|annot|scor|stag|label).*")
MENTIONS_STAGES = re.compile(r"stag|scor|hypno", re.IGNORECASE)
BIDS_NAME = re.compile(r"(?P<entities>sub-[a-z0-9+]+(?:_[a-z]+-[a-z0-9+]+)*)_(?P<suffix>[a-z]+)")
# A technician's note such as "awake" is no scoring: that has durations, or many entries.
FEWEST_MARKS = 10


class FileIndex:
    """A dataset's files, arranged so that pairing thousands of nights takes no search of them all for each."""

    def __init__(self, files: Iterable[Path], recordings: Sequence[Path] = ()) -> None:
        self._by_name: dict[str, list[Path]] = defaultdict(list)
        self._by_key: dict[str, list[Path]] = defaultdict(list)
        self._stems = Counter(stem_of(path).lower() for path in recordings)
        self._bids_recordings = {(path.parent, _bids_entities(path)) for path in recordings}
        for path in files:
            name = path.name.lower()
            self._by_name[name].append(path)
            if name.endswith(SUFFIXES) and not OUR_OUTPUT.search(name):
                for key in _keys(path.stem.lower()):
                    self._by_key[key].append(path)

    def nearest(self, recording: Path, *names: str) -> Path | None:
        """Find a file by the first of these names that exists, in any letter case. Of several, take the closest."""
        for name in names:
            if found := self._by_name.get(name.lower()):
                return max(found, key=lambda path: len(set(path.parents) & set(recording.parents)))
        return None

    def scorings(self, recording: Path, coding: str | None) -> list[Path]:
        """List the files that may score a recording, best first."""
        named = self._named_after(recording)
        beside = [(word, path) for word, path in named if path.parent == recording.parent]
        if found := _with_stages(beside, coding) or self._bids_tables(recording, coding):
            return found
        # In another folder, a name proves something only if no other recording has it.
        apart = [(word, path) for word, path in named if _in_scoring_folder(path, recording)]
        return _with_stages(apart, coding) if self._stems[stem_of(recording).lower()] <= 1 else []

    def namesake(self, recording: Path) -> Path | None:
        """Find a text file with exactly the recording's name, so that the user is told if it cannot be read."""
        found = [path for word, path in self._named_after(recording) if not word and path.parent == recording.parent]
        return next((path for path in found if path.suffix.lower() in TEXT_SUFFIXES), None)

    def _named_after(self, recording: Path) -> list[tuple[str, Path]]:
        """List the files whose names are the recording's name and a word, with that word, best first."""
        stem = stem_of(recording).lower()
        stems = {stem, re.sub(r"[_ -](eeg|psg|raw|nsrr)$", "", stem)}
        ranked = set()
        for each in stems:
            for path in self._by_key.get(each, ()):
                word = _word(path.stem.lower(), each)
                if word in WORDS_THEN_VAGUE and not _is_something_else(path, word, recording):
                    ranked.add((WORDS_THEN_VAGUE.index(word), SUFFIXES.index(path.suffix.lower()), path))
        return [(WORDS_THEN_VAGUE[word], path) for word, _, path in sorted(ranked)]

    def _bids_tables(self, recording: Path, coding: str | None) -> list[Path]:
        """Find tables of stages for the same subject, session, task and run, whatever other entities they add."""
        if not (entities := dict(_bids_entities(recording))):
            return []
        beside, derived = [], []
        for path in self._by_key.get(f"sub-{entities['sub']}", ()):
            theirs = _bids_entities(path)
            agree = all(entities.get(key, value) == value for key, value in theirs if key in ("ses", "task", "run"))
            is_table = path.suffix.lower() == ".tsv" and path.stem.lower().endswith(("_events", *WORDS))
            # Another recording's table counts from that recording's start.
            is_anothers = theirs != _bids_entities(recording) and (recording.parent, theirs) in self._bids_recordings
            if theirs and agree and is_table and not is_anothers:
                if path.parent == recording.parent:
                    beside.append(path)
                elif "derivatives" in path.parts and dict(theirs).get("ses") == entities.get("ses"):
                    derived.append(path)
        if found := [path for path in beside if _may_hold_stages(path, coding)]:
            return found
        if found := [path for path in derived if _may_hold_stages(path, coding, ours_too=False)]:
            pipeline = found[0].parts[found[0].parts.index("derivatives") + 1]
            warn(f"Hypnograms are taken from derivatives/{pipeline}. Check that they are a scorer's and not a model's.")
        return found


def holds_own_stages(recording: Path) -> bool:
    """Tell whether the recording's own annotations score it. This reads through all of them."""
    try:
        with collecting_warnings():
            kind = format_of(first_bytes(recording))
            if kind in (None, "wfdb") or (
                kind == "edf" and not stages_among(list(edf.annotation_texts(recording)), False)
            ):
                return False
            # With no coding, so that a trigger numbered 2 is not taken for a stage.
            scoring = read_scoring(recording)
    except UnreadableStage:
        # Such stages are still the night's scoring, and reading them later says what is wrong.
        return True
    except (SleepzooError, OSError):
        return False
    durations = scoring.durations or [0.0] * len(scoring.codes)
    scored = [seconds for code, seconds in zip(scoring.codes, durations, strict=True) if code != UNSCORED]
    return len(scored) >= FEWEST_MARKS or sum(scored) >= EPOCH_SECONDS


def _keys(stem: str) -> set[str]:
    """List the recordings' names that a file of this name could belong to."""
    keys = {stem, *(stem[: separator.start()] for separator in re.finditer(r"[._ -]", stem))}
    return keys | ({stem[prefix.end() :]} if (prefix := PREFIX.match(stem)) else set())


def _word(name: str, stem: str) -> str | None:
    """Return what a file's name adds to a recording's."""
    if (prefix := PREFIX.match(name)) and name[prefix.end() :] == stem:
        return prefix[1]
    return name[len(stem) :].removeprefix(".edf").strip("._ -") if name.startswith(stem) else None


def _is_something_else(path: Path, word: str, recording: Path) -> bool:
    if path.suffix.lower() == ".mat" and path in companions(recording):
        return True
    match path.suffix.lower():
        case ".edf":
            return holds_signals(path)
        case ".json":
            # BIDS describes each recording and each table in a JSON file of the same name.
            return word == "events" or stem_of(recording).lower().endswith("_eeg")
        case ".st":
            return not path.with_suffix(".hea").is_file()
        case ".mat":
            # Too large to be stages, and so a copy of the signals.
            return not word and path.is_file() and path.stat().st_size > 2**20
    return False


def _in_scoring_folder(path: Path, recording: Path) -> bool:
    apart = (folder for folder in path.parents if folder not in recording.parents)
    return any(SCORING_FOLDER.fullmatch(folder.name.lower()) for folder in apart)


def _with_stages(named: list[tuple[str, Path]], coding: str | None) -> list[Path]:
    return [path for word, path in named if word not in VAGUE_WORDS or _may_hold_stages(path, coding)]


def _may_hold_stages(path: Path, coding: str | None, ours_too: bool = True) -> bool:
    """Tell whether a file is meant as a scoring. If its stages are unreadable, reading it later says why."""
    try:
        with collecting_warnings():
            scoring = read_scoring(path, coding)
    except CodingNeeded:
        return True
    except SleepzooError:
        if not (path.is_file() and os.access(path, os.R_OK)):
            return True
        head = decode(first_bytes(path, 4096))
        return bool(MENTIONS_STAGES.search(path.name + head))
    return any(code != UNSCORED for code in scoring.codes) and (ours_too or "sleepzoo" not in scoring.provenance)


def _bids_entities(path: Path) -> tuple[tuple[str, str], ...]:
    match = BIDS_NAME.fullmatch(stem_of(path).lower())
    pairs = (entity.partition("-") for entity in match["entities"].split("_")) if match else ()
    return tuple((key, value) for key, _, value in pairs)
