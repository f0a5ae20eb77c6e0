"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sleepzoo.domain.errors import log

SECONDS_BETWEEN_LINES = 30


@contextmanager
def progress(title: str, total: float | None) -> Iterator[Callable[..., None]]:
    """Yield `advance(amount=1, note="")`. Silent unless the `sleepzoo` logger shows INFO."""
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

        def text(template: str) -> TextColumn:
            return TextColumn(template, markup=False)

        columns = text(title.replace("{", "{{").replace("}", "}}")), BarColumn(), TaskProgressColumn()
        with Progress(*columns, TimeRemainingColumn(), text("{task.description}"), console=Console(stderr=True)) as bar:
            task = bar.add_task("", total=total)
            yield lambda amount=1, note="": bar.update(task, advance=amount, description=note)
        return
    done, shown = 0.0, time.monotonic()

    def advance(amount: float = 1, note: str = "") -> None:
        nonlocal done, shown
        done += amount
        if total and amount and (done >= total or time.monotonic() - shown > SECONDS_BETWEEN_LINES):
            shown = time.monotonic()
            log.info(f"{title}: {min(done / total, 1):.0%} {note}".rstrip())

    yield advance
