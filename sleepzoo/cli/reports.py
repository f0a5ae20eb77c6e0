"""The `report` and `review` commands."""

import signal
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import sleepzoo
from sleepzoo.cli import shared
from sleepzoo.domain.errors import log

SERVER_OPTIONS = ("port", "no_browser")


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
@click.argument("source", metavar="RESULTS|RECORDING", type=click.Path(path_type=Path))
@click.argument("hypnogram", required=False)
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", help="For a study: the port. 0 is any free one.")
@click.option("--no-browser", is_flag=True, help="For a study: only print the address.")
@click.option("-o", "--output", metavar="PATH", help="An .html file, or a folder. [default: NAME.review.html]")
@shared.models_option
@click.option("--reference", metavar="HYPNOGRAM", help="A second scoring, to step through the disagreements.")
@shared.signal_options
@shared.stage_all_option
@shared.coding_option
@shared.lights_options
def review(source: Path, port: int | None, no_browser: bool, **choices: Any) -> None:
    """Check and correct stages in a browser.

    With RESULTS, a folder that `stage` wrote, this serves the whole study on this computer until Ctrl+C. Every
    correction is saved at once.

    With a RECORDING, this writes one page that needs no server. With no HYPNOGRAM, the recording is staged first.
    """
    context = click.get_current_context()
    is_study = source.is_dir() or (not source.exists() and (port is not None or no_browser))
    for each in context.command.params[1:]:
        is_given = context.get_parameter_source(each.name or "") is ParameterSource.COMMANDLINE
        if is_given and (each.name in SERVER_OPTIONS) != is_study:
            use = f"one recording, and {source} is" if is_study else f"a study's folder, and {source} is not"
            raise click.UsageError(f"{each.get_error_hint(context)} is for {use} a folder.")
    if is_study:
        _serve_study(source, port, not no_browser)
    else:
        _write_page(source, **choices)


def _serve_study(folder: Path, port: int | None, browser: bool) -> None:
    from sleepzoo.cohorts.review.server import review_study

    with review_study(folder, port=port, browser=browser) as server:
        # A job scheduler's request to stop is treated like Ctrl+C, so that the reports are finished.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        click.echo(server.address)
        log.info("Open this address in a browser. Every correction is saved at once. Press Ctrl+C to stop.")
        server.wait()


def _write_page(
    recording: Path, hypnogram: str | None, output: str | None, models: tuple[str, ...], **choices: Any
) -> None:
    if hypnogram is None and not models:
        shared.mention_default()
    page = sleepzoo.review(recording, hypnogram, _page_for(recording, output, "review"), model=models, **choices)
    click.echo(f"Wrote {page}. Open it in a browser. It holds the signals, so treat it as health data.")


def _page_for(recording: Path, output: str | None, kind: str) -> Path:
    """Use `output`. If it is a folder or is missing, name the file after the recording."""
    from sleepzoo.io.recordings import stem_of

    target = Path(output or ".")
    if target.is_dir() or not target.suffix:
        target /= f"{stem_of(recording)}.{kind}.html"
    return target


COMMANDS = (report, review)
