"""`report` and `review`, which work on any scoring."""

from pathlib import Path
from typing import Any

import click

import sleepzoo
from sleepzoo.cli import shared


@click.command()
@click.argument("recording", type=click.Path(path_type=Path))
@click.argument("hypnogram")
@click.option("-o", "--output", metavar="PATH", help="An .html or .png file, or a folder. [default: NAME.report.html]")
@click.option("--reference", metavar="HYPNOGRAM", help="A second scoring to compare with.")
@click.option("--eeg", metavar="CH", help="The channel for the spectrogram.")
@shared.coding_option
@shared.lights_options
def report(recording: Path, hypnogram: str, output: str | None, **choices: Any) -> None:
    """Write the report for any scoring of a recording."""
    click.echo(f"Wrote {sleepzoo.report(recording, hypnogram, _page_for(recording, output, 'report'), **choices)}")


@click.command()
@click.argument("recording", type=click.Path(path_type=Path))
@click.argument("hypnogram", required=False)
@click.option("-o", "--output", metavar="PATH", help="An .html file, or a folder. [default: NAME.review.html]")
@shared.models_option
@click.option("--reference", metavar="HYPNOGRAM", help="A second scoring, to step through the disagreements.")
@shared.signal_options
@shared.coding_option
@shared.lights_options
def review(recording: Path, hypnogram: str | None, output: str | None, models: tuple[str, ...], **choices: Any) -> None:
    """Write a page for checking and correcting stages.

    With no HYPNOGRAM, the recording is staged first. The page opens in a browser, with no server and no network.
    """
    if hypnogram is None and not models:
        shared.mention_default()
    page = sleepzoo.review(recording, hypnogram, _page_for(recording, output, "review"), model=models, **choices)
    click.echo(f"Wrote {page}. Open it in a browser. It holds the signals, so treat it as health data.")


def _page_for(recording: Path, output: str | None, kind: str) -> Path:
    """The `output`, or where that is a folder or missing, a file in it that is named for the recording."""
    from sleepzoo.io.recordings import stem_of

    target = Path(output or ".")
    if target.is_dir() or not target.suffix:
        target /= f"{stem_of(recording)}.{kind}.html"
    return target


COMMANDS = (report, review)
