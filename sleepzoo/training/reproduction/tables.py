"""An experiment's results as tables. A figure that was not measured here is always under the word "paper"."""

from collections.abc import Mapping
from typing import Any

from sleepzoo.domain.metrics import HEADLINE
from sleepzoo.io.text import write_rows
from sleepzoo.zoo.experiments import METRICS

Results = Mapping[str, Any]
Table = list[list[str]]

TITLES = {
    "accuracy": "Accuracy", "kappa": "κ", "macro_f1": "Macro-F1", "sensitivity": "Sensitivity",
    "specificity": "Specificity", "auc_roc": "AUC-ROC", "auc_pr": "AUC-PR",
}  # fmt: skip
AVERAGES = {"pooled": "pooled over all test epochs", "folds": "means over the folds", "subjects": "means over subjects"}
SIMULATED = "SIMULATED DATA: our figures are no evidence of accuracy."


def title_of(row: Mapping[str, Any]) -> str:
    return f"{row['group']}: {row['label']}" if row["group"] else row["label"]


def main_table(results: Results) -> Table:
    """Tabulate the headline figures, and any other overall one that the paper gives."""
    rows = results["rows"]
    shown = [name for name in TITLES if name in HEADLINE or any(name in row["paper"] for row in rows)]
    units = [unit for unit in ("folds", "subjects") if any(unit in (row["paired_t_tests"] or ()) for row in rows)]
    header = ["Set-up", *(title for name in shown for title in (TITLES[name], "Paper's"))]
    table = [header + [f"p, {unit}" for unit in units]]
    for row in rows:
        cells = [title_of(row)]
        for name in shown:
            cells += [_ours(row, name), _number(row["paper"].get(name))]
        tests = row["paired_t_tests"] or {}
        table.append(cells + [_number(tests[unit]["kappa"]["p"], ".2g") if unit in tests else "" for unit in units])
    return table


def groups_table(results: Results) -> Table:
    """Tabulate personalization: the second night's accuracy, by whether the first night's was below β."""
    table = [["Set-up", "First night", "Subjects", "Before", "After", "Gain", "Paper's gain"]]
    for row in results["rows"]:
        for group in row.get("groups", ()):
            side = f"{'below' if group['below_beta'] else 'at least'} {results['beta']}"
            figures = [_number(group["before"]), _number(group["after"])]
            gains = [_number(group["gain"], "+.3f"), _number(group["paper_gain"], "+.3f")]
            table.append([title_of(row), side, str(len(group["subjects"])), *figures, *gains])
    return table


def cautions(results: Results) -> list[str]:
    """List the reasons why our figures cannot be compared with the paper's."""
    lines = [SIMULATED] if results["simulated"] else []
    if changes := ", ".join(f"{name} = {value}" for name, value in results["changes"].items()):
        lines.append(f"Changed from the declared experiment: {changes}.")
    return lines


def footnotes(results: Results) -> list[str]:
    lines = [
        *cautions(results),
        f"Our figures are {AVERAGES[results['average']]}, ± the SD over {results['sd_over']}.",
        f"The paper's figures are quoted, and were not measured here. {results['citation']}".strip(),
    ]
    if any(row["paired_t_tests"] for row in results["rows"]):
        lines.append(f"p is from a two-sided paired t-test of κ against {results['baseline']}, and is not corrected.")
    rows_with: dict[str, list[str]] = {}
    for row in results["rows"]:
        if row["note"]:
            rows_with.setdefault(row["note"], []).append(title_of(row))
    return [*lines, *(f"{'; '.join(titles)}: {note}" for note, titles in rows_with.items()), *results["notes"]]


def as_csv(results: Results) -> str:
    """Write a row for each arm, with every metric."""
    records = [_record(results, row) for row in results["rows"]]
    names = list(dict.fromkeys(name for record in records for name in record))
    cells = [["" if (value := record.get(name)) is None else value for name in names] for record in records]
    return write_rows([list(names), *cells])


def _record(results: Results, row: Mapping[str, Any]) -> dict[str, Any]:
    scores = row["scores"]
    record = {name: row[name] for name in ("group", "label", "model")} | {"simulated": results["simulated"]}
    record |= {"subjects": scores and len(scores["subjects"]), "epochs": scores and scores["epochs"]}
    for name in METRICS:
        record[name] = row["ours"] and row["ours"][name]
        record[f"{name}_sd_over_{results['sd_over']}"] = row["sd"] and row["sd"][name]
        record[f"paper_{name}"] = row["paper"].get(name)
    for unit, tests in (row["paired_t_tests"] or {}).items():
        record |= {f"{name}_p_over_{unit}": test["p"] for name, test in tests.items()}
    for group in row.get("groups", ()):
        side = "below_beta" if group["below_beta"] else "at_least_beta"
        record |= {f"subjects_{side}": len(group["subjects"]), f"gain_{side}": group["gain"]}
        record[f"paper_gain_{side}"] = group["paper_gain"]
    return record | {"note": row["note"]}


def _ours(row: Mapping[str, Any], metric: str) -> str:
    if row["ours"] is None:
        return "not run" if metric == "accuracy" else ""
    deviation = row["sd"][metric]
    return _number(row["ours"][metric]) + ("" if deviation is None else f" ± {deviation:.3f}")


def _number(value: float | None, style: str = ".3f") -> str:
    return "" if value is None else format(value, style)
