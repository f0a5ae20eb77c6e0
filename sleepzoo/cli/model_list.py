"""The text of `sleepzoo list`, which fits the width of the terminal."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from sleepzoo.cli.shared import printable
from sleepzoo.zoo.cards import duration
from sleepzoo.zoo.defaults import DEFAULT_MODEL
from sleepzoo.zoo.licences import Terms, terms_of

Row = dict[str, Any]

READY = "Weights that you can use now, with -m NAME:"
ON_FIRST_USE = "Weights that you can use with -m NAME. They are downloaded on first use:"
AFTER_PULL = "Weights with a stricter licence. Run `sleepzoo pull NAME` first:"
UNPUBLISHED = "Papers' set-ups that have no weights yet, for `sleepzoo train NAME`:"
ARCHITECTURES = "Architectures, for `sleepzoo train NAME`:"
EXPERIMENTS = "Papers' experiments, for `sleepzoo reproduce NAME`:"
BROKEN = "Names that cannot be used:"
TITLES = (READY, ON_FIRST_USE, AFTER_PULL, UNPUBLISHED, ARCHITECTURES, EXPERIMENTS, BROKEN)
WEIGHTS_HEADER = ["NAME", "STATUS", "LICENCE", "MB", "KAPPA", "NEEDS"]
LEGEND = "MB is the download, or else the size on disk. NEEDS is the shortest recording that suits the weights."
# With less room than this beside the columns, a summary goes on the next line.
NARROWEST_SUMMARY = 34


def list_lines(rows: Sequence[Row], width: int) -> Iterator[str]:
    """Yield the rows in groups, with those that can be used now first."""
    rows = sorted(rows, key=lambda row: (row["name"] != DEFAULT_MODEL, TITLES.index(_title_of(row))))
    methods = list(dict.fromkeys(row["measured_on"] for row in rows if row.get("measured_on")))
    for title in TITLES:
        if group := [row for row in rows if _title_of(row) == title]:
            if title in (READY, ON_FIRST_USE, AFTER_PULL):
                table = [(WEIGHTS_HEADER, ""), *((_cells(row, methods), row["summary"]) for row in group)]
            else:
                # An experiment's status only repeats the title.
                columns = ["name"] if title == EXPERIMENTS else ["name", "status"]
                table = [([row[column] for column in columns], row["summary"]) for row in group]
            yield from _wrap(title, width)
            yield from _table(table, width)
            yield ""
    if any(row.get("bytes") for row in rows):
        yield from _wrap(LEGEND, width)
    for number, method in enumerate(methods, 1):
        yield from _wrap(f"[{number}] {method}", width, later="    ")
    if any(row["name"] == DEFAULT_MODEL for row in rows):
        yield from ("", *_wrap(f"The default is {DEFAULT_MODEL}. `sleepzoo info NAME` tells more of any name.", width))


def _title_of(row: Row) -> str:
    if row["status"] == "pullable":
        return ON_FIRST_USE if terms_of(row["licence"]) == Terms.MIT_OR_BSD else AFTER_PULL
    by_status = {"broken": BROKEN, "unpublished": UNPUBLISHED}
    by_kind = {"weights": READY, "architecture": ARCHITECTURES, "experiment": EXPERIMENTS}
    return by_status.get(row["status"]) or by_kind[row["kind"]]


def _cells(row: Row, methods: list[str]) -> list[str]:
    """Give a row's cells under WEIGHTS_HEADER. A kappa has the number of the note that says how it was measured."""
    return [
        row["name"],
        row["status"],
        row["licence"],
        f"{row['bytes'] / 1e6:.1f}" if row["bytes"] else "",
        f"{row['kappa']:.3f} [{methods.index(row['measured_on']) + 1}]" if row["measured_on"] else "",
        duration(row["shortest_minutes"]) if row["shortest_minutes"] else "",
    ]


def _table(table: Sequence[tuple[list[str], str]], width: int) -> Iterator[str]:
    """Yield aligned columns, each row with its summary beside it or below it."""
    widths = [max(map(len, column)) for column in zip(*(cells for cells, _ in table), strict=True)]
    for cells, summary in table:
        start = "  " + "".join(f"{printable(cell):{size + 2}}" for cell, size in zip(cells, widths, strict=True))
        if summary and width - len(start) >= NARROWEST_SUMMARY:
            yield from _wrap(summary, width, first=start, later=" " * len(start))
        else:
            yield from _wrap(start, width, later="    ")
            yield from _wrap(summary, width, first=" " * 6, later=" " * 6)


def _wrap(text: str, width: int, first: str = "", later: str = "") -> list[str]:
    # A name is never broken, so that it can be copied.
    wrapper = textwrap.TextWrapper(width, first, later, break_long_words=False, break_on_hyphens=False)
    return wrapper.wrap(printable(text))
