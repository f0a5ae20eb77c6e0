"""`import`."""

from pathlib import Path
from typing import Any

import click

from sleepzoo.cli import shared


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("-o", "--output", required=True, type=click.Path(path_type=Path), metavar="DIR", help="The new bundle.")
@click.option("--rate", required=True, type=float, metavar="HZ", help="The sampling rate that the network takes.")
@click.option("--layout", required=True, metavar="AXES", help="The input's axes, such as batch,epoch,sample,channel.")
@click.option("--channels", multiple=True, metavar="KINDS", help="Each channel's kind, as in eeg,eog. [default: eeg]")
@click.option("--window", type=int, metavar="EPOCHS", help="The epochs in one input. [default: from the file]")
@click.option("--unit", metavar="UNIT", help="The unit that the network takes: V, mV, uV or nV. [default: uV]")
@click.option(
    "--scaling",
    type=click.Choice(["none", "zscore", "iqr"]),
    help="How each channel is scaled, over the recording. [default: none]",
)
@click.option("--stages", metavar="ORDER", help="The order of the network's outputs. [default: W,N1,N2,N3,REM]")
@click.option(
    "--outputs",
    type=click.Choice(["logits", "probabilities"]),
    help="What the network gives. [default: found by running it]",
)
@click.option("--tag", help="Name the weights imported-TAG. [default: the file's name]")
@click.option("--data-name", metavar="TEXT", help="The training data, for the card.")
@click.option("--licence", metavar="SPDX", help="The licence of the weights.")
@click.option("--citation", metavar="TEXT", help="What users of the model should cite.")
@click.option("--figure", "figures", multiple=True, metavar="TEXT", help="A figure that the authors report.")
def import_file(file: Path, output: Path, channels: tuple[str, ...], **others: Any) -> None:
    """Turn a trained network in an ONNX file into a bundle."""
    from sleepzoo.exporting.importing.onnx_file import import_onnx

    click.echo(import_onnx(file, output, channels=",".join(channels) or None, **shared.given(others)))


COMMANDS = (import_file,)
