"""What a table's columns are called, which row names them, and which column holds the stages."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.hypnograms.names import integer, is_scored, is_stage, is_undivided, looks_like_a_stage, stage_named
from sleepzoo.io.hypnograms.rows import cell, is_comment, uncommented
from sleepzoo.io.hypnograms.time_cells import is_clock
from sleepzoo.io.text import Row, fold, number

# Patterns for names as `name_of` gives them. Of several patterns, the earlier is preferred.
STAGE = (
    r"(sleep|schlaf)? ?(stag(es?|ing)|stadi(um|en)|stades?|phase)( .*)?|hypno(gramm?e?)?|labels?|scor(e|ing|er ?\w*)",
    r".* (stages?|staging)",
)
# Columns that hold other events among the stages.
EVENT = (r"events?( type| name)?|annotations?|description|trial type|value|class|evenement|ereignis", r"type")
UNIT = r"( s| sec| secs| seconds| ms| min)?"
ONSET = (
    rf"(recording )?onset{UNIT}",
    rf"(start( ?time)?|heure de debut|debut|startzeit|anfangszeit|beginn){UNIT}",
    rf"((date ?|clock ?)?time( ?stamp)?|heure|(uhr)?zeit|seconds){UNIT}",
    rf"(latency|begin|elapsed( time)?){UNIT}",
)
DURATION = (rf"(duration|duree|dauer|dur)({UNIT}| epochs)",)
END = (rf"(stop( time)?|end( ?time)?|heure de fin|fin|endzeit|ende){UNIT}",)
EPOCH = (r"epoch(e|s)?( ?(number|no|nr|index))?|epoque", r"(start|first) epoch")
TIMES = (*ONSET, *DURATION, *END, *EPOCH)
SECONDS_IN = {"ms": 0.001, "min": 60.0, "epochs": 30.0}
# What `--column onset,duration,stage` may call the columns.
ROLES = ("stage", "event", "onset", "duration", "end", "epoch", "other")
UNITS_ROW = re.compile(r"(\[[^]]*\]|\([^)]*\)|s|sec|seconds|-)?")
HEADER_SEARCH_ROWS = 200


@dataclass(frozen=True)
class Table:
    names: list[str]
    rows: list[Row]
    # The lines above the table, which are taken for a title.
    title: list[Row]
    # The header's own words, for messages. Empty if there is no header.
    header: list[str]

    def find(self, *patterns: str) -> list[int]:
        return [at for pattern in patterns for at, name in enumerate(self.names) if re.fullmatch(pattern, name)]

    def first(self, *patterns: str) -> int | None:
        return next(iter(self.find(*patterns)), None)

    def column(self, at: int) -> list[str]:
        return [cell(cells, at) for _, cells in self.rows]

    def keeping(self, wanted: list[bool]) -> "Table":
        return replace(self, rows=[row for row, keep in zip(self.rows, wanted, strict=True) if keep])

    @property
    def places(self) -> list[str]:
        return [f"line {line}" for line, _ in self.rows]


def name_of(text: str) -> str:
    """Reduce a column's name to lower-case words. A unit in brackets is kept unless it is seconds."""
    unit = re.search(r"[\[(](ms|min|h|epochs|samples)[\])]", text.lower())
    words = re.sub(r"[\[(].*?[\])]|[_\-.:#*]", " ", fold(text)).split()
    return " ".join([*words, unit[1]] if unit else words)


def stated_roles(column: str | None) -> list[str] | None:
    """Split `--column onset,duration,stage`. Return None if `column` names a single column."""
    roles = [name_of(part) or "other" for part in (column or "").split(",")]
    if len(roles) < 2 or not {"stage", "event"} & set(roles):
        return None
    if unknown := [role for role in roles if role not in ROLES]:
        raise SleepzooError(f"--column calls a column {unknown[0]!r}; each must be one of {', '.join(ROLES)}.")
    return roles


def roles_option(width: int, roles: dict[int, str]) -> str:
    """Spell out the --column that gives these columns these roles."""
    return "--column " + ",".join(roles.get(at, "other") for at in range(max(width, 2)))


def with_header(rows: list[Row], column: str | None) -> Table | None:
    """Find the table below the row that names the most known columns. Comments are left out."""
    ranks = {at: rank for at, (_, cells) in enumerate(rows[:HEADER_SEARCH_ROWS]) if (rank := _rank(cells, column))}
    # A comment is the header only if it is above all the stages.
    first_values = next((at for at, (_, cells) in enumerate(rows) if _holds_values(cells)), len(rows))
    ranks = {at: rank for at, rank in ranks.items() if at < first_values or not is_comment(rows[at][1])}
    best = [at for at, rank in ranks.items() if rank == max(ranks.values())]
    if not best:
        return None
    # Of equal rows, the last above the stages is the header. Joined exports repeat it further down.
    stages_from = next((at for at in range(best[0], len(rows)) if at not in ranks and _holds_values(rows[at][1])), 0)
    at = max((at for at in best if at < stages_from), default=best[0])
    header = uncommented(rows[at][1])
    body = [(line, cells) for line, cells in rows[at + 1 :] if cells != rows[at][1] and not is_comment(cells)]
    if body and len(header) > 1 and _is_units(body[0][1]):
        body = body[1:]
    title = [row for row in rows[:at] if not is_comment(row[1])]
    table = Table([name_of(text) for text in header], body, title, header)
    if column is not None and name_of(column) in filter(None, table.names):
        return table
    return None if _is_only_a_title(table, is_comment(rows[at][1])) else table


def stage_column(table: Table, column: str | None) -> int:
    if column is not None:
        return _stated_column(table, column)
    events = table.find(*EVENT)
    # RemLogic repeats the stage beside every other event, and only its event column tells them apart.
    for at in events:
        if any(fold(text).startswith("sleep-") and is_scored(text) for text in set(table.column(at))):
            return at
    stages = [at for at in dict.fromkeys(table.find(*STAGE)) if any(map(is_stage, table.column(at)))]
    named = [at for at in [*stages, *events] if any(map(is_scored, table.column(at)))]
    # A column of stages under a name that is not known, such as a scorer's.
    unknown = [at for at in range(len(table.names)) if at not in (*stages, *events) and holds_names(table.column(at))]
    # A remark such as "awake" in a column of events does not outweigh a column of coded stages.
    if stages and named and named[0] not in stages and not holds_names(table.column(named[0])):
        named = [] if all(table.column(stages[0])) and not table.find(*DURATION, *END) else named
    choices = named or stages or unknown or [*table.find(*STAGE), *events]
    if not choices:
        raise SleepzooError(f"it has no column of sleep stages. {_listing(table)} --column names one.")
    chosen = table.column(choices[0])
    rivals = [at for at in (*(named or stages), *unknown) if at not in events and table.column(at) != chosen]
    if rivals:
        others = ", ".join(repr(table.header[at] or at + 1) for at in rivals)
        warn(f"its column {table.header[choices[0]]!r} is used. --column chooses another: {others}.")
    return choices[0]


def is_surely_a_stage(text: str) -> bool:
    """Tell whether `text` can only be a stage. A single R may be a sleeping position, and a single I anything."""
    return is_scored(text) and (len(text) > 1 or text in "Ww")


def holds_names(cells: list[str]) -> bool:
    """Tell whether a column holds only stages' names."""
    texts = set(cells) - {""}
    return all(map(is_stage, texts)) and any(map(is_surely_a_stage, texts)) and 2 * sum(map(bool, cells)) > len(cells)


def _stated_column(table: Table, column: str) -> int:
    if name_of(column) in filter(None, table.names):
        return table.names.index(name_of(column))
    if (position := integer(column)) is not None and 1 <= position <= len(table.names):
        return position - 1
    raise SleepzooError(f"it has no column {column!r}. {_listing(table)}")


def _listing(table: Table) -> str:
    return f"Its columns are: {', '.join(text[:40] for text in table.header[:50] if text)}."


def _rank(cells: list[str], column: str | None) -> tuple[bool, bool, int, bool] | None:
    """Rank a row by how much it looks like a header. Return None if it cannot be one."""
    texts = [text for text in uncommented(cells)[:HEADER_SEARCH_ROWS] if text]
    # In a header, N and T are a count and a time.
    texts = [text for text in texts if text.lower() not in ("n", "t")]
    if not texts or number(texts[0]) is not None or any(map(is_clock, texts)):
        return None
    if len(texts) == 1 and " " in texts[0] and looks_like_a_stage(texts[0]):
        return None
    names = [name_of(text) for text in texts if stage_named(text) is None]
    has_stated = column is not None and integer(column) is None and name_of(column) in map(name_of, texts)
    stages = sum(bool(re.fullmatch("|".join((*STAGE, *EVENT)), name)) for name in names)
    times = sum(bool(re.fullmatch("|".join(TIMES), name)) for name in names)
    # "Epoch length,30" and "Scorer,2" are titles, and "W,Arousal event" is a row of the table.
    if stages + times < 2 and not has_stated and (not stages + times or any(map(is_stage, texts))):
        return None
    if (is_scored(texts[0]) or (is_comment(cells) and not stages)) and not has_stated:
        return None
    return has_stated, stages + times > 1, stages + times, not is_comment(cells)


def _holds_values(cells: list[str]) -> bool:
    return not is_comment(cells) and any(is_stage(text) and not is_undivided(text) for text in cells)


def _is_units(cells: list[str]) -> bool:
    return all(UNITS_ROW.fullmatch(fold(text)) and not is_stage(text.strip("[]()")) for text in cells)


def _is_only_a_title(table: Table, commented: bool) -> bool:
    """Tell whether a supposed header, such as "Sleep stages" or "Scorer,Smith", does not fit the rows below."""
    widths = Counter(sum(map(bool, cells)) for _, cells in table.rows if _holds_values(cells)).most_common(1)
    known = set(table.find(*STAGE, *EVENT, *TIMES))
    if not widths or len(known) > 1:
        return False
    filled, width = sum(map(bool, table.header)), widths[0][0]
    if filled == 1 and table.header[0]:
        # Lines that hold no stage may follow a title, but not a header.
        return width > 1 or bool(table.find(*TIMES)) or not is_stage(table.rows[0][1][0])
    if filled < width or (filled > width and (commented or width == 1)) or table.names[0] == "scorer":
        return True
    if table.find(*TIMES):
        return any(is_scored(text) for at in known for text in table.column(at))
    elsewhere = [at for at in range(max(len(table.names), width)) if at not in known and holds_names(table.column(at))]
    return bool(elsewhere) and not any(is_scored(text) for at in known for text in table.column(at))
