"""`reproduce`."""

import os
from typing import Any

import click

import sleepzoo
from sleepzoo.cli import shared, training


@click.command()
@click.argument("experiment")
@click.argument("data", nargs=-1)
@click.option("-o", "--output", metavar="DIR", help="For the runs and the results. The same command resumes.")
@click.option("-n", "--dry-run", is_flag=True, help="Print the runs, and start none.")
@click.option("--only", multiple=True, metavar="RUN", help="Keep to runs with this name, label or group.")
@click.option("--from", "start_from", metavar="MODEL", help="In place of the weights that it fine-tunes or adapts.")
@click.option("--option", "options", multiple=True, metavar="NAME=VALUE", help="For each architecture that has it.")
@click.option("--folds", type=int, help="In place of the paper's number of folds.")
@click.option("--validation", type=float, help="The share of subjects that validate, or their number.")
@click.option("--test", type=float, help="In place of folds: the share of subjects to test, or their number.")
@shared.trim_option
@training.run_options
@shared.json_option
def reproduce(settings: tuple[str, ...], options: tuple[str, ...], as_json: bool, **arguments: Any) -> None:
    """Run a paper's experiment, and set our figures beside the paper's.

    `sleepzoo list` shows the experiments. DATA is the folders of its datasets, as their providers lay them out.
    """
    from sleepzoo.training.reproduction import tables

    results = sleepzoo.reproduce(
        options=shared.pairs(options), **(training._fields(settings) | shared.given(arguments))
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
        trainings = "one a subject" if planned["each_subject"] else str(int(run["settings"].get("folds", 0)) or 1)
        stated = (run["options"] | run["settings"]).items()
        words = [
            f"{name}={','.join(map(str, each)) if isinstance(each, list | tuple) else each}" for name, each in stated
        ]
        rows.append(
            [run["folder"], run["model"], run["dataset"] or "any", run["start_from"] or "", trainings, " ".join(words)]
        )
    shared.print_table(rows)


COMMANDS = (reproduce,)
