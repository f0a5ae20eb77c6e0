"""Options and printing that several commands have in common."""

import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


# These options have the names of the fields of `ReadingOptions`.
signal_options = together(
    click.option("--eeg", multiple=True, metavar="CH", help="An EEG channel, or a derivation such as C4-M1."),
    click.option("--eog", multiple=True, metavar="CH", help="An EOG channel."),
    click.option("--emg", multiple=True, metavar="CH", help="A chin EMG channel."),
    click.option("--unit", metavar="UNIT", help="The signals' true unit (V, mV, uV or nV), whatever the file says."),
)
lights_options = together(
    click.option("--lights-off", metavar="TIME", help="Start of time in bed: 23:15, or seconds from the start."),
    click.option("--lights-on", metavar="TIME", help="End of time in bed: 07:00, or seconds from the start."),
)
stage_all_option = click.option(
    "--stage-all", is_flag=True, help="Stage every epoch, also those that fail the quality checks."
)
models_option = click.option(
    "-m", "--model", "models", multiple=True, help="A name, folder, .onnx file or hf:owner/repo. Several are averaged."
)
stride_option = click.option("--stride", type=int, help="Epochs between windows. [default: the model's]")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
dataset_option = click.option(
    "--dataset",
    type=click.Choice(["sleep-edf-20", "sleep-edf-78", "shhs", "mass", "mass-ss3", "physionet-2018", "ucddb"]),
    help="Use only the nights of this dataset from the papers.",
)
trim_option = click.option(
    "--trim", type=click.Choice(["none", "in-bed", "in-bed+30", "sleep+30"]), help="The part of each night to use."
)


def coding_option(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --coding, --step and --column, which reach the command as one `coding`, such as "rk,step=5"."""

    @functools.wraps(command)
    def joined(*args: Any, coding: str | None, step: str | None, column: str | None, **others: Any) -> Any:
        parts = [coding, step and f"step={step}", column and f"column={column}"]
        if text := ",".join(filter(None, parts)):
            from sleepzoo.io.hypnograms.choices import parse_choices

            # A mistake is refused at once, and not once for each night.
            parse_choices(text)
        return command(*args, coding=text or None, **others)

    return together(
        click.option("--coding", metavar="NAME", help="What a hypnogram's integers mean: aasm, rk, ucddb, ..."),
        click.option("--step", metavar="SECONDS", help="How long each value of a hypnogram file lasts. [default: 30]"),
        click.option("--column", metavar="NAME", help="A hypnogram's column (name or number), sheet or variable."),
    )(joined)


def given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def pairs(assignments: Sequence[str]) -> dict[str, str]:
    if wrong := [each for each in assignments if "=" not in each]:
        raise click.UsageError(f"Write NAME=VALUE, not {wrong[0]!r}.")
    return {name.strip().replace("-", "_"): value for name, _, value in (each.partition("=") for each in assignments)}


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def printable(text: str) -> str:
    """Replace control characters, so that untrusted text cannot send commands to the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def mention_default(takes_ensemble: bool = True) -> None:
    from sleepzoo.domain.errors import log
    from sleepzoo.zoo.defaults import DEFAULT_MODEL, STRONGER_ENSEMBLE, STRONGER_MODEL

    stronger = f"-m {STRONGER_ENSEMBLE}" if takes_ensemble else STRONGER_MODEL
    log.info(f"The default model, {DEFAULT_MODEL}, was trained on little data. For a stronger one, use {stronger}.")
