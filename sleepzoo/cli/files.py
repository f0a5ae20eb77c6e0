"""`convert`."""

from pathlib import Path

import click

import sleepzoo
from sleepzoo.cli import shared


@click.command()
@click.argument("hypnogram")
@click.option("-o", "--output", required=True, metavar="PATH", help="A .csv, .json, .edf or .tsv file, or - for CSV.")
@shared.coding_option
@click.option("--recording", metavar="PATH", help="Align with this recording, and check the length.")
def convert(hypnogram: str, output: str, coding: str | None, recording: str | None) -> None:
    """Read a hypnogram in any format, and write it in another."""
    from sleepzoo.domain.errors import warn
    from sleepzoo.io.atomic import protect
    from sleepzoo.io.hypnograms.writing import as_csv, check_target, left_out, sidecar_of

    if output == "-":
        click.echo(as_csv(sleepzoo.read_hypnogram(hypnogram, coding=coding, recording=recording)), nl=False)
        return
    source, target = Path(hypnogram), Path(output)
    inputs = [source, recording, source.with_suffix(".json") if source.suffix.lower() == ".tsv" else None]
    for written in filter(None, [target, sidecar_of(target)]):
        protect(written, inputs)
    kind = check_target(target)
    scoring = sleepzoo.read_hypnogram(hypnogram, coding=coding, recording=recording)
    sleepzoo.write_hypnogram(scoring, target)
    if lost := left_out(scoring, kind):
        warn(f"{target} cannot hold the {' or the '.join(lost)}. JSON can.")
    click.echo(f"Wrote {target} ({len(scoring):,} epochs)")


COMMANDS = (convert,)
