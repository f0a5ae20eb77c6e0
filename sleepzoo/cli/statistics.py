"""`stats`."""

from typing import Any

import click

from sleepzoo.cli import shared
from sleepzoo.domain.errors import SleepzooError

# The columns that fit a terminal.
HEADINGS = {
    "time_in_bed_min": "IN BED",
    "total_sleep_time_min": "ASLEEP",
    "sleep_efficiency_pct": "EFFICIENCY",
    "sleep_latency_min": "LATENCY",
    "rem_latency_min": "REM LATENCY",
    "waso_min": "WASO",
    "lights_source": "LIGHTS",
}


@click.command()
@click.argument("hypnograms", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="PATH",
    help="A .csv file for the whole table, or - for standard output. [default: print the main columns]",
)
@shared.coding_option
@shared.lights_options
def stats(hypnograms: tuple[str, ...], output: str | None, **reading: Any) -> None:
    """Compute the sleep statistics of hypnograms, or folders of them."""
    from sleepzoo.cohorts import rows
    from sleepzoo.cohorts.statistics_table import COLUMNS, failures_in, tabulate
    from sleepzoo.reports.summary import shown
    from sleepzoo.signals.options import ReadingOptions

    table = tabulate(hypnograms, None if output == "-" else output, ReadingOptions(**reading))
    if output == "-":
        click.echo(rows.as_csv(table, COLUMNS).decode("utf-8-sig"), nl=False)
    elif output:
        click.echo(f"Wrote {output} ({len(table):,} hypnogram(s))")
    else:
        lines = [[row["hypnogram"], *(shown(name, row[name]) for name in HEADINGS)] for row in table]
        shared.print_table([["HYPNOGRAM", *HEADINGS.values()], *lines])
    if failures := failures_in(table):
        raise SleepzooError(failures)


COMMANDS = (stats,)
