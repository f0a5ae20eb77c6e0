"""Splitting a hypnogram's text into rows of cells, whatever divides them."""

import re

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_ROWS
from sleepzoo.io.hypnograms.names import integer, is_scored, is_stage, stage_named
from sleepzoo.io.hypnograms.time_cells import is_clock, is_time
from sleepzoo.io.text import Row, check_rows, split_rows

COMMENT = re.compile(r"(#+|%+|//)\s*")
# What a spreadsheet shows in place of a value, as in #DIV/0!, #NAME?, #N/A and #WERT!.
SPREADSHEET_ERROR = re.compile(r"#([¡¿]?[A-ZÀ-Ý][A-ZÀ-Ý/_0]+[!?]|N/[ABD]|NV)", re.IGNORECASE)
MAX_CELLS = 25 * MAX_ROWS
MAX_COLUMNS = 1000
LONGEST_CELL = 500
LONGEST_NAME_WORDS = 4


def rows_of(text: str, delimiter: str | None = None) -> list[Row]:
    """Split a text into its rows that are not empty, each with its line number and without empty last cells."""
    rows = [(line, _trimmed(cells)) for line, cells in split_rows(text, delimiter)]
    for line, cells in rows if '"' in text else ():
        _check_quotes(line, cells)
    # In a short file, the delimiter that was found may be one that only the title has.
    shapes = [len(cells) == 1 for _, cells in rows if not is_comment(cells) and (len(cells) == 1 or _is_row(cells))]
    if 2 * sum(shapes) >= len(shapes):
        rows = _divided_again(rows)
    rows = _upright(rows)
    check_rows(len(rows))
    width = max((len(cells) for _, cells in rows), default=0)
    if width > MAX_COLUMNS or width * len(rows) > MAX_CELLS:
        raise SleepzooError(f"it holds more than the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells.")
    return [(line, [_shortened(text) for text in cells]) for line, cells in rows]


def is_comment(cells: list[str]) -> bool:
    too_narrow = len(cells) > 1 and len(cells[0]) > 2 and not cells[0].strip("#") and any(map(is_stage, cells))
    return bool(COMMENT.match(cells[0])) and not too_narrow and not SPREADSHEET_ERROR.fullmatch(cells[0])


def uncommented(cells: list[str]) -> list[str]:
    return [COMMENT.sub("", cells[0], count=1), *cells[1:]] if is_comment(cells) else cells


def cell(cells: list[str], at: int) -> str:
    return cells[at] if at < len(cells) else ""


def _shortened(text: str) -> str:
    """Shorten a long remark, on which patterns would be slow."""
    return text if len(text) <= LONGEST_CELL else f"{text[:LONGEST_CELL]}…"


def _trimmed(cells: list[str]) -> list[str]:
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _check_quotes(last_line: int, cells: list[str]) -> None:
    """Refuse a quotation mark that is never closed, which makes one cell of all the lines after it."""
    for text in cells:
        _, *later = text.split("\n")
        if any(is_stage(part.strip()) for line in later for part in re.split(r"[\t;,|]", line)) or len(later) > 20:
            raise SleepzooError(
                f"a quotation mark near line {last_line - len(later)} is not closed, so later rows would be lost."
            )


def _is_row(cells: list[str]) -> bool:
    """Tell whether cells are a stage with its time, or with its flags."""
    return len(cells) > 1 and any(map(is_time, cells)) and any(map(stage_named_or_small, cells))


def _divided_again(rows: list[Row]) -> list[Row]:
    """Split rows of one cell, if spaces divide them or a spreadsheet has put each whole line into one cell."""
    whole = sum(len(cells) == 1 and is_stage(cells[0]) for _, cells in rows)
    if 2 * whole > len(rows):
        return rows
    divided = [(line, _divide(cells[0]) if len(cells) == 1 else cells) for line, cells in rows]
    gained = sum(_is_row(new) for (_, old), (_, new) in zip(rows, divided, strict=True) if len(old) == 1)
    return divided if gained > whole or not whole else rows


def stage_named_or_small(text: str) -> bool:
    """Tell whether `text` is a stage's name, or an integer of the size that codings use."""
    return stage_named(text) is not None or integer(text) in range(-3, 11)


def _divide(text: str) -> list[str]:
    if stage_named(text) is not None:
        return [text]
    # A comma between digits may be a decimal one, so it divides only where nothing else does.
    for delimiter in ("\t", ";", "|", ","):
        if delimiter in text and (delimiter != "," or not re.fullmatch(r"[^,]*(\d,\d[^,]*)+", text) or " " not in text):
            return _trimmed([part.strip().strip('"') for part in text.split(delimiter)])
    words = [word.strip('"') for word in text.split()]
    if len(words) > 1 and COMMENT.fullmatch(words[0]):
        words[:2] = [f"{words[0]} {words[1]}"]
    if "  " in text and not any(is_time(word) or is_stage(word) for word in words):
        return re.split(r" {2,}", text)
    cells = _rejoined(words)
    is_sentence = len(cells) > 1 and any(map(is_scored, cells)) and not is_stage(cells[0]) and not _is_row(cells)
    return cells if cells and not is_sentence else [text]


def _rejoined(words: list[str]) -> list[str]:
    """Put together again what is one cell: "Sleep stage W", "Start Time", "11:30:00 PM"."""
    cells, at = [], 0
    while at < len(words):
        sizes = range(min(LONGEST_NAME_WORDS, len(words) - at), 1, -1)
        size = next((size for size in sizes if _is_one_cell(words[at : at + size])), 1)
        cells.append(" ".join(words[at : at + size]))
        at += size
    return cells


def _is_one_cell(words: list[str]) -> bool:
    if words[-1].lower() in ("am", "pm"):
        return len(words) == 2 and is_clock(" ".join(words))
    if not words[0][:1].isalpha() or not re.search(r"[\w?]$", words[-1]) or all(map(is_stage, words)):
        return False
    text = " ".join(words)
    return stage_named(text) is not None or bool(re.fullmatch(r"(?i)sleep stag\w+|(start|end|stop|clock) time", text))


def _upright(rows: list[Row]) -> list[Row]:
    """Turn a hypnogram that is one line of stages into a column."""
    holding = [at for at, (_, cells) in enumerate(rows) if not is_comment(cells) and any(map(is_stage, cells))]
    if len(holding) != 1:
        return rows
    line, cells = rows[holding[0]]
    filled = [text for text in cells if text]
    names = sum(stage_named(text) is not None for text in filled)
    # Below a header, one line is one epoch. So is a short one with a number beside a single name: "0,30,W".
    has_header = any(len(above) >= len(cells) for _, above in rows[: holding[0]] if not is_comment(above))
    is_one_epoch = len(filled) < 3 if names == 0 else names == 1 and is_scored(filled[-1]) and len(filled) < 5
    if has_header or is_one_epoch or len(filled) < 2 or not all(map(stage_named_or_small, filled)):
        return rows
    column = [(line, [text or "?"]) for text in cells[cells.index(filled[0]) :]]
    return [*rows[: holding[0]], *column, *rows[holding[0] + 1 :]]
