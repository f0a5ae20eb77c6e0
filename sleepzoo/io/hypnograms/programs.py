"""The text exports of known programs. Most are a `Layout`: a few facts for the general reader."""

import re
from dataclasses import dataclass, replace

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import UNSCORED, runs
from sleepzoo.io.hypnograms import bids, grass_twin
from sleepzoo.io.hypnograms.choices import Choices, ambiguous
from sleepzoo.io.hypnograms.columns import EVENT, with_header
from sleepzoo.io.hypnograms.names import CODINGS, Coding, integer, is_scored, stage_named
from sleepzoo.io.hypnograms.rows import is_comment, rows_of
from sleepzoo.io.hypnograms.scoring import Scoring
from sleepzoo.io.hypnograms.source import Format, Source
from sleepzoo.io.hypnograms.tables import read_table
from sleepzoo.io.hypnograms.time_cells import parse_seconds
from sleepzoo.io.text import Row, read_text

# A signature is near the top, with at most a title above it.
SIGNATURE_SEARCH_CHARACTERS = 4000


@dataclass(frozen=True)
class Layout:
    """Patterns are matched at the start of a line, in any letter case."""

    name: str
    # A line that only this program writes.
    signature: str
    # The lines, from the signature on, that are the program's own heading and not the table.
    heading: str = "(?!)"
    # What --column would say: the stages' column, or the role of every column.
    column: str | None = None
    coding: Coding | None = None
    # The seconds of one value, or a pattern whose first group finds them in the heading.
    step: float | str | None = None
    # Whether the stages are among other events, if an event column has any.
    prefers_events: bool = False

    def recognises(self, source: Source) -> re.Match[str] | None:
        return re.search(rf'(?im)^[ "]*(?:{self.signature})', source.text[:SIGNATURE_SEARCH_CHARACTERS])

    def read(self, source: Source, choices: Choices) -> Scoring:
        signature = self.recognises(source)
        heading, text = self._split(source.text, signature.start() if signature else 0)
        rows = _rows(source, text)
        column = choices.column or self.column or (_events_with_stages(rows) if self.prefers_events else None)
        step = self._step(heading)
        stated = replace(choices, coding=choices.coding or self.coding, step=step or choices.step, column=column)
        return replace(read_table(rows, stated), step=step)

    def _split(self, text: str, start: int) -> tuple[str, str]:
        """Split off the heading. Empty lines replace it in the text, so that the other lines keep their numbers."""
        lines, heading = text[start:].split("\n"), []
        for at, line in enumerate(lines):
            if re.match(rf'(?i)[ "]*(?:{self.heading})', line):
                heading.append(line)
                lines[at] = ""
            elif line.strip('\t ,;"') and not is_comment([line]):
                break
        # Above the signature, a line that begins with a word, and not with a stage, is a title.
        above = ["" if _is_title(line) else line for line in text[:start].split("\n")]
        return "\n".join(heading), "\n".join(above) + "\n".join(lines)

    def _step(self, heading: str) -> float | None:
        if not isinstance(self.step, str):
            return self.step
        found = re.search(rf'(?im)^[ "]*{self.step}', heading)
        return found and _seconds(found[1])


SECONDS = r"\W+(\d+(?:[.,]\d+)?)"
LAYOUTS = (
    # The heading lists the events that were exported, and so names stages.
    Layout("RemLogic", "RemLogic", heading=r"[^\t,;]*[\t,;]*$|[^\t,;\d[]*:", prefers_events=True),
    Layout("Domino", r"Signal ID\b", heading=r"[^\W\d]", column="onset,stage", step=rf"Rate{SECONDS} ?s"),
    # The times are where the stages end. A stage may change at any second.
    Layout("Visbrain", r"\*(Duration_sec|Datafile)\b", heading=r"\*", column="stage,end", step=1),
    Layout(
        "Elan",
        r"time_base\b",
        heading=r"(time_base|sampling_period|epoch_nb|epoch_list)\b",
        coding={**CODINGS["rk"], -2: UNSCORED},
        step=f"time_base{SECONDS}",
    ),
    Layout("Wisconsin", r"Epoch\W+User-Defined Stage", column="User-Defined Stage", coding=CODINGS["rk"]),
)


def read_text_table(source: Source, choices: Choices) -> Scoring:
    """Read a text or a workbook's table, by the first format that recognises it or else as a general table."""
    for known in TEXT_FORMATS:
        if known.recognises(source):
            try:
                return known.read(source, choices)
            except SleepzooError as error:
                raise type(error)(f"{error} (Its format is {known.name}.)") from error
    if source.path.suffix.lower() == ".tsv":
        return bids.read_events(source, choices)
    return read_table(_rows(source, source.text), choices)


def _rows(source: Source, text: str) -> list[Row]:
    return rows_of(text, None if source.table is None else "\t")


def _is_title(line: str) -> bool:
    return line[:1].isalpha() and not any(is_scored(cell) for cell in re.split(r"[\t,;]| +(?=\d)", line))


def _seconds(text: str) -> float:
    if (seconds := parse_seconds(text)) is None or seconds <= 0:
        raise SleepzooError(f"it gives {text[:40]!r} as the length of an epoch.")
    return seconds


def _events_with_stages(rows: list[Row]) -> str | None:
    table = with_header(rows, None)
    columns = [table.header[at] for at in table.find(*EVENT) if any(map(is_scored, table.column(at)))] if table else []
    return columns[0] if columns else None


def _read_bare_wisconsin(source: Source, choices: Choices) -> Scoring:
    """Read one of the cohort's files that has no header."""
    stated = replace(choices, coding=choices.coding or CODINGS["rk"], column=choices.column or "epoch,stage")
    return read_table(_rows(source, source.text), stated)


def _is_bare_wisconsin(source: Source) -> bool:
    return source.path.name.lower().endswith(".stg.txt") and bool(re.match(r"\s*1\t\d\b", source.text))


def _description(source: Source) -> list[str]:
    """Read the file that Visbrain writes beside a list of integers: "time 1", "Wake 0", "N1 1" and so on."""
    path = source.path.with_name(f"{source.path.stem}_description.txt")
    lines = read_text(path).split("\n") if source.table is None and path.is_file() else []
    return lines if any(re.fullmatch(r"(?i)\s*time\s+[\d.]+\s*", line) for line in lines) else []


def _read_described(source: Source, choices: Choices) -> Scoring:
    pairs = dict(line.lower().rsplit(maxsplit=1) for line in _description(source) if len(line.split()) > 1)
    step = _seconds(pairs.get("time", ""))
    codes = [(integer(value), stage_named(name)) for name, value in pairs.items()]
    coding = {value: code for value, code in codes if value is not None and code is not None}
    stated = replace(choices, coding=choices.coding or coding, step=step)
    return replace(read_table(rows_of(source.text), stated), step=step)


def _read_dreams(source: Source, choices: Choices) -> Scoring:
    """Read a list with DREAMS's title. DREAMS has a value for every 5 s, but other programs use this title too."""
    rows = _rows(source, source.text)[1:]
    values = np.array([cells[0] for _, cells in rows])
    lengths = [last - first for first, last in runs(values)[:-1]]
    # Their epochs last 30 s or 20 s.
    in_epochs = any(all(length % size == 0 for length in lengths) for size in (6, 4))
    if choices.step is None and lengths and in_epochs and integer(values[0]) is not None:
        coding = "" if choices.coding else " --coding 5=W,4=REM,3=N1,2=N2,1=N3,0=N3"
        raise ambiguous({f"--step 5{coding}": "each value lasts 5 s, as in DREAMS", "--step 30": "each is an epoch"})
    return read_table(rows, choices)


TEXT_FORMATS = (
    *(Format(layout.name, layout.recognises, layout.read) for layout in LAYOUTS),
    Format("Wisconsin", _is_bare_wisconsin, _read_bare_wisconsin),
    Format("a Wisconsin or Grass TWin log", grass_twin.is_log, grass_twin.read_log),
    Format("Visbrain, with a description", _description, _read_described),
    Format("DREAMS", lambda source: re.match(r"(?i)\s*\[hypnogram[^]\n]*\][ \t]*\n", source.text), _read_dreams),
)
