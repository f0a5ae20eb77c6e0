"""The `export` command."""

from typing import Any

import click

import sleepzoo
from sleepzoo.cli import shared


@click.command()
@click.argument("model", required=False)
@click.option("--onnx", is_flag=True, expose_value=False, help="Write ONNX, which is the only format.")
@click.option("-o", "--output", metavar="FILE", help="[default: NAME.onnx, or NAME-step.onnx]")
@click.option("--streaming", is_flag=True, help="Write a step graph, which takes one epoch and a state.")
@click.option("--lookahead", type=int, metavar="N", help="The epochs that a step graph waits for. [default: 0]")
@click.option("--channels", type=int, metavar="N", help="A step graph's channels, if the model takes any number.")
@click.option("--input-rate", type=int, metavar="HZ", help="Take the signal at this rate, and resample inside.")
@click.option("--int8", is_flag=True, help="Store the weights in eight bits, as far as the stages stay the same.")
@click.option("--calibrate", multiple=True, metavar="PATH", help="Your recordings, or a folder of them, for --int8.")
@shared.signal_options
def export(model: str | None, **arguments: Any) -> None:
    """Write a model as one self-contained ONNX file."""
    if model is None:
        shared.mention_default(takes_ensemble=False)
    facts = sleepzoo.export(model, **arguments)
    reference = "Stream" if arguments["streaming"] else "stage"
    click.echo(f"In float it gives the probabilities of `{reference}` to {facts['difference']:.0e}.")
    if arguments["streaming"]:
        click.echo(
            f"With a look-ahead of {facts['lookahead']}, a step takes {facts['multiplications'] / 1e6:,.1f} million "
            f"multiplications, and its state is {facts['state_bytes'] / 1e3:,.0f} kB."
        )
    if "kept" in facts:
        click.echo(
            f"Eight-bit {facts['quantized']}: size {facts['bytes'] / facts['float_bytes']:.0%} of the float file's, "
            f"speed {facts['float_seconds'] / facts['seconds']:.2f} times its speed; {facts['kept']:.1%} of "
            f"{facts['epochs']:,} epochs of {facts['calibrated_on']} keep their stage."
        )
    click.echo(f"The file has the licence of its weights: {facts['licence']}.")
    click.echo(f"Wrote {facts['path']} ({facts['bytes'] / 1e6:.2f} MB)")


COMMANDS = (export,)
