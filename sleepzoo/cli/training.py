"""`train` and `personalize`."""

from typing import Any

import click

import sleepzoo
from sleepzoo.cli import shared

STRATEGIES = click.Choice(["all", "epoch+softmax", "sequence+softmax", "softmax"])
run_options = shared.together(
    click.option("--passes", type=float, help="Passes over the training windows."),
    click.option("--steps", type=int, help="Steps, in place of passes."),
    click.option("--minutes", type=float, help="A time budget."),
    click.option("--learning-rate", type=float, help="The highest rate of the schedule."),
    click.option("--batch-size", type=int, help="Windows in a step, over all processes."),
    click.option("--precision", type=click.Choice(["auto", "fp32", "bf16", "fp16"]), help="[default: auto]"),
    click.option("--seed", type=int, help="For the weights, the split and the batches."),
    click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Any other field of the recipe."),
    click.option("--tensorboard", is_flag=True, help="Also log to TensorBoard, in training/tensorboard."),
    shared.signal_options,
    shared.coding_option,
)
jobs_option = click.option(
    "-j", "--jobs", type=click.IntRange(1, 1024), help="Nights to prepare at once. [default: by cores and nights]"
)
recipe_options = shared.together(
    click.option("-o", "--output", required=True, metavar="DIR", help="For the bundle. The same command resumes."),
    click.option("--strategy", type=STRATEGIES, help="The parts to train. [default: all]"),
    run_options,
)


@click.command()
@click.argument("architecture")
@click.argument("data", nargs=-1)
@click.option("--from", "start_from", metavar="MODEL", help="Fine-tune a model, or a file of weights such as best.pt.")
@click.option("--teacher", "teachers", multiple=True, metavar="MODEL", help="Distil from this model.")
@click.option("--alpha", type=float, help="The teachers' share of the target. [default: 0.5]")
@click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="An option of the architecture.")
@click.option("--config", metavar="TOML", help="Recipe fields, and a table of [options].")
@recipe_options
@click.option("--augment/--no-augment", default=None, help="Change the signals at random.")
@click.option("--patience", type=int, help="Stop after this many validations with no improvement.")
@click.option("--validation", type=float, help="The share of subjects that validate, or their number.")
@click.option("--hold-out", multiple=True, metavar="SUBJECT", help="Validate on this subject, in place of a draw.")
@click.option("--test", type=float, help="The share of subjects kept for a final test, or their number.")
@click.option("--folds", type=int, help="Cross-validate by subject.")
@shared.dataset_option
@shared.trim_option
@click.option("--tag", help="Names the weights ARCHITECTURE-TAG, after their data. [default: custom]")
@click.option("--data-name", help="What the card calls the training data.")
@click.option("--licence", help="The weights' licence, as an SPDX id.")
@click.option("--citation", help="How to cite these weights, for the card.")
@click.option("--figure", "figures", multiple=True, metavar="TEXT", help="A figure that you published, for the card.")
@jobs_option
def train(data: tuple[str, ...], settings: tuple[str, ...], options: tuple[str, ...], **arguments: Any) -> None:
    """Train, fine-tune or distil, and write a bundle.

    ARCHITECTURE may be a catalogue name such as xsleepnet2-shhs, which brings the paper's set-up.
    DATA is a folder of recordings with hypnograms beside them, or a manifest.
    With --from FILE and no DATA, the file's weights become a bundle unchanged.
    """
    if not (data or arguments["start_from"]):
        raise click.UsageError("Missing argument 'DATA...'.")
    arguments = recipe_fields(settings) | shared.given(arguments)
    click.echo(sleepzoo.train(data=data or None, options=shared.pairs(options), **arguments))


@click.command()
@click.argument("model")
@click.argument("recording")
@click.argument("hypnogram")
@click.option("--alpha", type=float, help="How closely to stay with the starting model. [default: 0.4]")
@recipe_options
@shared.trim_option
@click.option("--lights-off", metavar="TIME", help="For --trim in-bed: a clock time, or seconds from the start.")
@click.option("--lights-on", metavar="TIME", help="For --trim in-bed, in the same forms.")
def personalize(settings: tuple[str, ...], **arguments: Any) -> None:
    """Adapt a model to one person from one scored night."""
    click.echo(sleepzoo.personalize(**(recipe_fields(settings) | shared.given(arguments))))


def recipe_fields(settings: tuple[str, ...]) -> dict[str, Any]:
    from sleepzoo.zoo.recipe import Recipe, override

    fields = {name: value.split(",") if "," in value else value for name, value in shared.pairs(settings).items()}
    override(Recipe(), fields)
    return fields


COMMANDS = (train, personalize)
