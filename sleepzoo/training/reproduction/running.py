"""Running an experiment from start to end: its folder, its runs, and its results."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from accelerate import Accelerator

from sleepzoo.datasets.finding import Data, find_nights
from sleepzoo.datasets.nights import Night, check_trim
from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.io.atomic import write_atomically
from sleepzoo.io.outputs import write_output
from sleepzoo.training.checkpoints import CHECKPOINT, load_state
from sleepzoo.training.plan import make_plan
from sleepzoo.training.processes import accelerated
from sleepzoo.training.provenance import Credits
from sleepzoo.training.reproduction import pictures, tables
from sleepzoo.training.reproduction.adapting import adapt_everyone
from sleepzoo.training.reproduction.planning import PlannedRun, Request
from sleepzoo.training.reproduction.summary import Outcome, summarise
from sleepzoo.training.runs import RUN_FOLDER, Run

# It holds the name of the experiment whose folder this is.
MARKER = ".sleepzoo-experiment"
RESULTS = "results.json"


@dataclass(frozen=True)
class Source:
    """Where the nights are, and how to read them."""

    data: Data
    coding: str | None
    wanted: Mapping[str, Sequence[str]]
    unit: str | None


def run_experiment(
    request: Request, runs: Sequence[PlannedRun], source: Source, output: Path, tensorboard: bool
) -> dict[str, Any]:
    experiment = request.experiment
    with accelerated() as accelerator:
        nights = {dataset: _find(source, dataset, request) for dataset in dict.fromkeys(run.dataset for run in runs)}
        _require_own_folder(output, experiment.name)
        if experiment.personalization:
            _mark(accelerator, output, experiment.name)
            outcomes, before = adapt_everyone(
                runs, nights[experiment.dataset], output, source.wanted, source.unit, tensorboard
            )
        else:
            # A slip in the last run is better found now than after the others' days of training.
            for run in runs:
                check_trim(nights[run.dataset], run.settings.get("trim", "none"))
                if not run.pretraining:
                    # It checks the options and the export of a run that has not begun.
                    _training_of(run, nights[run.dataset], source, output, tensorboard).resumed()
            _mark(accelerator, output, experiment.name)
            outcomes, before = _train_all(runs, nights, source, output, tensorboard), None
        if accelerator.is_main_process:
            _write(summarise(request, outcomes, before), outcomes, output)
        accelerator.wait_for_everyone()
    return json.loads((output / RESULTS).read_text("utf-8"))


def _find(source: Source, dataset: str | None, request: Request) -> list[Night]:
    try:
        return find_nights(source.data, source.coding, dataset)
    except SleepzooError as error:
        if dataset == request.experiment.dataset:
            raise
        raise SleepzooError(
            f"{error} {request.experiment.name} pretrains on {dataset}: add its folder to the data, give pretrained "
            "weights with --from, or choose other runs with --only."
        ) from error


def _require_own_folder(output: Path, name: str) -> None:
    if (output / MARKER).is_file():
        if (earlier := (output / MARKER).read_text("utf-8")) != name:
            raise SleepzooError(f"{output} holds the experiment {earlier}. Choose another output folder.")
    elif output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise SleepzooError(f"{output} is neither empty nor an earlier experiment. Choose another output folder.")


def _mark(accelerator: Accelerator, output: Path, name: str) -> None:
    """Each run locks its own folder, so several commands with different --only may share the experiment's."""
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        write_atomically(output / MARKER, name)


def _train_all(
    runs: Sequence[PlannedRun],
    nights: Mapping[str | None, list[Night]],
    source: Source,
    output: Path,
    tensorboard: bool,
) -> dict[str, Outcome]:
    outcomes = {}
    for number, run in enumerate(runs, 1):
        log.info(f"Run {number} of {len(runs)}: {run.folder}.")
        training = _training_of(run, nights[run.dataset], source, output, tensorboard)
        folds = training.execute(nights[run.dataset])
        if run.arm and folds:
            first = training.output / "fold-1" if training.plan.recipe.folds else training.output
            outcomes[run.arm.name] = Outcome(folds, [load_state(first / RUN_FOLDER / CHECKPOINT).log])
    return outcomes


def _training_of(run: PlannedRun, nights: list[Night], source: Source, output: Path, tensorboard: bool) -> Run:
    weights = output / run.pretraining.folder if run.pretraining else run.weights
    try:
        plan = make_plan(run.model, weights, None, run.options, run.settings, f"{run.dataset or 'custom'}-reproduced")
        plan.all_options()
    except SleepzooError as error:
        raise SleepzooError(f"{run.folder}: {error}") from error
    # Channels and a unit that the user names are those of the dataset that is tested on.
    wanted, unit = (source.wanted, source.unit) if run.arm else ({}, None)
    everyone = sorted({night.subject for night in nights if night.hypnogram})
    return Run(plan, output / run.folder, Credits(run.dataset), (), wanted, unit, (), everyone, tensorboard)


def _write(results: dict[str, Any], outcomes: Mapping[str, Outcome], output: Path) -> None:
    write_output(output / "results.csv", tables.as_csv(results))
    write_output(output / "results.png", pictures.figures_picture(results))
    logs = {name: outcome.logs for name, outcome in outcomes.items()}
    if "beta" in results:
        write_output(output / "groups.png", pictures.groups_picture(results))
        write_output(output / "curves.png", pictures.adapting_picture(results, logs))
    else:
        write_output(output / "curves.png", pictures.losses_picture(results, logs))
    write_output(output / RESULTS, json.dumps(results, indent=2, ensure_ascii=False, default=str))
    log.info(f"Wrote results.csv, {RESULTS}, results.png and curves.png in {output}.")
