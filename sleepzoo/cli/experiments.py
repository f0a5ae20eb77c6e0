"""`reproduce`."""

import os
from typing import Any

import click

import sleepzoo
from sleepzoo.cli import shared, training


@click.command()
@click.argument("experiment")
@click.argument("data", nargs=-1)
@click.option(
    "-o", "--output", metavar="DIR", help="The folder for the runs and the results. The same command resumes."
)
@click.option("-n", "--dry-run", is_flag=True, help="Print the runs, and start none.")
@click.option("--only", multiple=True, metavar="RUN", help="Start only the runs with this name, label or group.")
@click.option("--from", "start_from", metavar="MODEL", help="Fine-tune or adapt these weights instead.")
@click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="Set an option wherever it exists.")
@click.option("--folds", type=int, help="Use this many folds instead of the paper's number.")
@click.option("--validation", type=float, help="The share of subjects that validate, or their number.")
@click.option("--test", type=float, help="Use no folds, and test this share or number of subjects.")
@shared.trim_option
@training.run_options
@training.jobs_option
@shared.json_option
def reproduce(settings: tuple[str, ...], options: tuple[str, ...], as_json: bool, **arguments: Any) -> None:
    """Run a paper's experiment, and compare our figures with the paper's.

    `sleepzoo list` shows the experiments. DATA is the folders of its datasets, in their providers' layout.
    """
    from sleepzoo.training.reproduction import tables

    results = sleepzoo.reproduce(
        options=shared.pairs(options), **(training.recipe_fields(settings) | shared.given(arguments))
    )
    # Under torchrun every process has the results.
    if os.environ.get("RANK", "0") != "0":
        return
    if as_json:
        shared.print_json(results)
    elif arguments["dry_run"]:
        _print_runs(results)
    else:
        shared.print_table(tables.main_table(results))
        if "beta" in results:
            click.echo()
            shared.print_table(tables.groups_table(results))
        click.echo("\n" + "\n".join(map(shared.printable, tables.footnotes(results))))


def _print_runs(planned: dict[str, Any]) -> None:
    rows = [["Run", "Model", "Dataset", "Starts from", "Trainings", "Options and settings"]]
    for run in planned["runs"]:
        trainings = "one per subject" if planned["each_subject"] else str(int(run["settings"].get("folds", 0)) or 1)
        trainings = trainings if run["method"] == "training" else run["method"]
        stated = (run["options"] | run["settings"]).items()
        words = [
            f"{name}={','.join(map(str, each)) if isinstance(each, list | tuple) else each}" for name, each in stated
        ]
        rows.append(
            [run["folder"], run["model"], run["dataset"] or "any", run["start_from"] or "", trainings, " ".join(words)]
        )
    shared.print_table(rows)


COMMANDS = (reproduce,)
