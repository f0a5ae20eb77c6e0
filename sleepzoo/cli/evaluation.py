"""`evaluate` and `compare`."""

import os
from typing import Any

import click

import sleepzoo
from sleepzoo.cli import shared

METRICS = {
    "accuracy": "Accuracy",
    "kappa": "Cohen's κ",
    "macro_f1": "Macro-F1",
    "sensitivity": "Mean sensitivity",
    "specificity": "Mean specificity",
    "auc_roc": "Macro AUC-ROC",
    "auc_pr": "Macro AUC-PR",
    "calibration_error": "Calibration error",
}

scoring_options = shared.together(
    click.option("--subject", "subjects", multiple=True, help="Score only this subject."),
    shared.dataset_option,
    shared.trim_option,
    shared.signal_options,
    shared.coding_option,
    shared.stride_option,
    shared.stage_all_option,
    shared.json_option,
)


@click.command()
@click.argument("data", nargs=-1, required=True)
@shared.models_option
@click.option("--against", multiple=True, metavar="MODEL", help="Compare with this model by a paired t-test.")
@scoring_options
def evaluate(models: tuple[str, ...], as_json: bool, **arguments: Any) -> None:
    """Score a model against reference scorings."""
    result = sleepzoo.evaluate(model=models, **shared.given(arguments))
    if as_json:
        shared.print_json(result)
        return
    for each in filter(None, (result, result.get("against"))):
        _print_scores(each)
    if tests := result.get("paired_t_test"):
        rows = [
            [METRICS[name], *(_figure(test[key]) for key in ("mean_difference", "t", "p"))]
            for name, test in tests.items()
        ]
        shared.print_table(
            [[f"Paired t-test, {tests['accuracy']['subjects']} subject(s)", "Difference", "t", "p"], *rows]
        )


@click.command()
@click.argument("data", nargs=-1, required=True)
@click.option(
    "-m", "--model", "models", multiple=True, required=True, help="A model, once for each. The first is the baseline."
)
@click.option(
    "-o", "--output", metavar="PATH", help="A folder for the table and the picture, or a .csv, .json or .png."
)
@scoring_options
def compare(as_json: bool, **arguments: Any) -> None:
    """Score several models side by side."""
    from sleepzoo.evaluation import comparison, comparison_table

    if missing := [source for source in arguments["data"][1:] if not os.path.exists(source)]:
        raise click.UsageError(f"{missing[0]} does not exist. If it is a model, put -m before each one.")
    result = comparison.compare(**shared.given(arguments))
    if as_json:
        shared.print_json(result)
    else:
        click.echo(f"{comparison_table.describe(result)}\n")
        shared.print_table(comparison_table.as_text(result))
        for note in filter(None, map(comparison_table.describe_training, result["models"])):
            click.echo(f"\n{shared.printable(note)}")
    for path in comparison.targets_of(arguments["output"]) if arguments["output"] else ():
        click.echo(f"Wrote {path}", err=as_json)


def _print_scores(result: dict[str, Any]) -> None:
    from sleepzoo.evaluation.comparison_table import describe_intervals, describe_training

    def interval(scores: dict[str, Any], name: str) -> str:
        return " to ".join(map(_figure, scores["intervals"].get(name) or ()))

    subjects, stages = result["subjects"], list(result["f1"])
    unstaged = f" {result['unstaged_epochs']:,} more had no usable signal." if result["unstaged_epochs"] else ""
    name = shared.printable(result["model"])
    click.echo(f"{name}: {result['epochs']:,} epochs of {len(subjects)} subject(s).{unstaged}")
    notes = filter(None, [describe_intervals(result), describe_training(result)])
    click.echo("\n".join(map(shared.printable, notes)) + "\n")
    pooled = [[title, _figure(result[name]), interval(result, name)] for name, title in METRICS.items()]
    confusion = [
        [stage, *row, _figure(result["f1"][stage])] for stage, row in zip(stages, result["confusion"], strict=True)
    ]
    each = [
        [name, scores["epochs"], *(_figure(scores[key]) for key in list(METRICS)[:3]), interval(scores, "kappa")]
        for name, scores in subjects.items()
    ]
    for table in (
        [["", "Pooled", "95% interval"], *pooled],
        [["Scorer \\ model", *stages, "F1"], *confusion],
        [["Subject", "Epochs", "Accuracy", "κ", "Macro-F1", "95% interval of κ"], *each],
    ):
        shared.print_table(table)
        click.echo()


def _figure(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.3f}"


COMMANDS = (compare, evaluate)
