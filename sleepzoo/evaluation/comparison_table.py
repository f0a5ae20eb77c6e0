"""The table of a comparison, as figures for a CSV file and as text for a terminal."""

from typing import Any

from sleepzoo.domain.intervals import LEAST_UNITS
from sleepzoo.domain.stages import STAGES
from sleepzoo.evaluation.sleep_errors import STATISTICS
from sleepzoo.io.text import write_rows

METRICS = {"accuracy": "Accuracy", "kappa": "Cohen's κ", "macro_f1": "Macro-F1"}

Result = dict[str, Any]


def as_csv(result: Result) -> str:
    """Write a row for each model. Differences and tests are against the first."""
    rows = [_figures(result, scores) for scores in result["models"]]
    cells = [[float(f"{cell:.6g}") if isinstance(cell, float) else cell for cell in row.values()] for row in rows]
    return write_rows([list(rows[0]), *cells])


def as_text(result: Result) -> list[list[str]]:
    """Make a column for each model, after a column of titles."""
    columns = [_texts(result, scores) for scores in result["models"]]
    rows = [[title for title, _ in columns[0]], *([text for _, text in column] for column in columns)]
    return [list(row) for row in zip(*rows, strict=True)]


def describe(result: Result) -> str:
    first = result["models"][0]
    return (
        f"{result['epochs']:,} epochs of {result['nights']} night(s) of {len(first['subjects'])} subject(s). "
        + describe_intervals(first)
    )


def describe_intervals(scores: Result) -> str:
    if not any(scores["intervals"].values()):
        needed = f"at least {LEAST_UNITS} {scores['resampled']} of similar length, with some errors"
        return f"There are no 95% intervals: they need {needed}."
    if scores["resampled"] == "subjects":
        return "The 95% intervals are over subjects."
    return "The 95% intervals are over half-hours, so they describe only this subject."


def describe_training(scores: Result) -> str | None:
    if scores["trained_on_subjects"] is not None:
        return None
    return f"It is not known whether {scores['model']} was trained on these subjects. Its card names its training data."


def cautions(result: Result) -> list[str]:
    """List why the figures may be too high. A picture is often shown without the warnings."""
    notes = [
        f"{scores['model']} was trained or validated on {len(seen)} of these subjects."
        for scores in result["models"]
        if (seen := set().union(*scores["seen_subjects"].values()))
    ]
    notes += filter(None, map(describe_training, result["models"]))
    if references := result["model_labelled_references"]:
        notes.append(f"{len(references)} of the references are model-labelled.")
    return notes


def _against_first(result: Result, scores: Result) -> Result:
    wanted = scores["model"], result["models"][0]["model"]
    return next((pair for pair in result["pairs"] if (pair["model"], pair["against"]) == wanted), {})


def _figures(result: Result, scores: Result) -> dict[str, Any]:
    def with_interval(name: str, value: float | None, interval: list[float] | None) -> dict[str, Any]:
        low, high = interval or (None, None)
        return {name: value, f"{name}_low": low, f"{name}_high": high}

    row = {"model": scores["model"], "subjects": len(scores["subjects"]), "nights": result["nights"]}
    trained = scores["trained_on_subjects"]
    row |= {"epochs": scores["epochs"], "trained_on_subjects": "unknown" if trained is None else trained}
    for metric in METRICS:
        row |= with_interval(metric, scores[metric], scores["intervals"][metric])
    row |= {f"f1_{stage}": scores["f1"][stage] for stage in STAGES}
    pair = _against_first(result, scores)
    row["against"] = pair.get("against")
    for metric in METRICS:
        test = pair.get(metric, {})
        row |= with_interval(f"{metric}_difference", test.get("difference"), test.get("interval"))
        row |= {f"{metric}_p": test.get("p"), f"{metric}_p_holm": test.get("p_holm")}
    for name, error in scores["errors"].items():
        row |= with_interval(f"{name}_error", error["mean"], error["interval"])
        row |= {f"{name}_absolute_error": error["mean_absolute"], f"{name}_nights": error["nights"]}
    return row


def _texts(result: Result, scores: Result) -> list[tuple[str, str]]:
    """Make one model's column, as each row's title and text."""
    cells = [("", scores["model"])]
    cells += [(title, _estimate(scores[name], scores["intervals"][name], ".3f")) for name, title in METRICS.items()]
    cells += [(f"F1 of {stage}", _estimate(scores["f1"][stage], None, ".3f")) for stage in STAGES]
    if result["pairs"]:
        cells += [("", ""), ("Difference from the first model", "")]
        pair = _against_first(result, scores)
        for name, title in METRICS.items():
            test = pair.get(name)
            cells.append((f"  {title}", _estimate(test["difference"], test["interval"], "+.3f") if test else ""))
            if scores["resampled"] == "subjects":
                cells.append(("    paired t-test, Holm's p", _estimate(test["p_holm"], None, ".2g") if test else ""))
    cells += [("", ""), ("Error in minutes", "mean; mean absolute" if result["nights"] > 1 else "")]
    for name, title in STATISTICS.items():
        error = scores["errors"][name]
        text = _estimate(error["mean"], error["interval"], "+.1f")
        if error["nights"] and result["nights"] > 1:
            text += f"; {error['mean_absolute']:.1f}"
        if 0 < error["nights"] < result["nights"]:
            text += f" in {error['nights']} night(s)"
        cells.append((f"  {title}", text))
    return cells


def _estimate(value: float | None, interval: list[float] | None, style: str) -> str:
    if value is None:
        return "n/a"
    return f"{value:{style}}" + (f" ({interval[0]:{style}} to {interval[1]:{style}})" if interval else "")
