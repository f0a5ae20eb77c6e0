"""Running an experiment from start to end: its folder, its runs, and its results."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from accelerate import Accelerator

from sleepzoo.datasets.finding import Data, find_nights
from sleepzoo.datasets.nights import Night, check_trim
from sleepzoo.domain.errors import SleepzooError, log, require_extra
from sleepzoo.io.atomic import PathLike, write_atomically
from sleepzoo.io.outputs import write_output
from sleepzoo.io.text import table_bytes
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.training.checkpoints import CHECKPOINT, load_state
from sleepzoo.training.plan import make_plan
from sleepzoo.training.processes import accelerated
from sleepzoo.training.provenance import Credits
from sleepzoo.training.reproduction import pictures, tables
from sleepzoo.training.reproduction.adapting import adapt_everyone
from sleepzoo.training.reproduction.planning import CLASSIFIER, STAGING, TRAINING, PlannedRun, Request
from sleepzoo.training.reproduction.run_settings import RunSettings
from sleepzoo.training.reproduction.summary import Outcome, summarise
from sleepzoo.training.reproduction.untrained_arms import predict_folds, with_classifier, with_weights_of
from sleepzoo.training.runs import Run
from sleepzoo.zoo.experiments import Experiment
from sleepzoo.zoo.run_folder import RUN_FOLDER

# It holds the name of the experiment whose folder this is.
MARKER = ".sleepzoo-experiment"
RESULTS = "results.json"


def run_experiment(request: Request, runs: Sequence[PlannedRun], data: Data, common: RunSettings) -> dict[str, Any]:
    experiment, output = request.experiment, common.output
    with accelerated() as accelerator:
        datasets = dict.fromkeys(run.dataset for run in runs)
        nights = {dataset: _find(data, common.reading.coding, dataset, experiment) for dataset in datasets}
        _require_own_folder(output, experiment.name)
        if experiment.personalization:
            _mark(accelerator, output, experiment.name)
            outcomes, before = adapt_everyone(runs, nights[experiment.dataset], common)
        else:
            runner = Runner(experiment, nights, common)
            # A mistake in the last run is better found now than after days of training the others.
            for run in runs:
                runner.check(run)
            _mark(accelerator, output, experiment.name)
            outcomes, before = runner.execute(runs), None
        if accelerator.is_main_process:
            _write(summarise(request, outcomes, before), outcomes, output)
        accelerator.wait_for_everyone()
    return json.loads((output / RESULTS).read_text("utf-8"))


def _find(data: Data, coding: str | None, dataset: str | None, experiment: Experiment) -> list[Night]:
    try:
        return find_nights(data, coding, dataset)
    except SleepzooError as error:
        if dataset == experiment.dataset:
            raise
        raise SleepzooError(
            f"{error} {experiment.name} pretrains on {dataset}: add its folder to the data, give pretrained "
            "weights with --from, or choose other runs with --only."
        ) from error


def _require_own_folder(output: Path, name: str) -> None:
    if (output / MARKER).is_file():
        if (earlier := (output / MARKER).read_text("utf-8")) != name:
            raise SleepzooError(f"{output} holds the experiment {earlier}. Choose another output folder.")
    elif output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise SleepzooError(f"{output} is neither empty nor an earlier experiment. Choose another output folder.")


def _mark(accelerator: Accelerator, output: Path, name: str) -> None:
    """Name the folder's experiment. Only each run's own folder is locked, so several commands can share this one."""
    accelerator.wait_for_everyone()
    if accelerator.is_main_process:
        write_atomically(output / MARKER, name)


@dataclass(frozen=True)
class Runner:
    """Runs the arms of an experiment that has folds or a test set."""

    experiment: Experiment
    nights: Mapping[str | None, list[Night]]
    common: RunSettings

    def check(self, run: PlannedRun) -> None:
        """Check a run's trimming and options and, if it has not begun, that its network can be exported."""
        check_trim(self.nights[run.dataset], run.settings.get("trim", "none"))
        if run.method == CLASSIFIER:
            require_extra("classical", f"The run {run.folder}, which --only can leave out,", "sklearn")
        # Weights that an earlier run will make do not exist yet.
        training = self._training(run, run.weights)
        if run.method == TRAINING and not run.source:
            training.resumed()

    def execute(self, runs: Sequence[PlannedRun]) -> dict[str, Outcome]:
        outcomes = {}
        for number, run in enumerate(runs, 1):
            log.info(f"Run {number} of {len(runs)}: {run.folder}.")
            outcome = self._outcome(run)
            if run.arm and outcome.folds:
                outcomes[run.arm.name] = outcome
        return outcomes

    def _outcome(self, run: PlannedRun) -> Outcome:
        nights = self.nights[run.dataset]
        if run.arm and run.arm.classifier:
            training = self._training(run, None)
            return Outcome(predict_folds(training, nights, with_classifier(run.arm.classifier, training)), [])
        source = self.common.output / run.source.folder if run.source else None
        if source and run.method == STAGING:
            training = self._training(run, None)
            return Outcome(predict_folds(training, nights, with_weights_of(source, training)), [])
        training = self._training(run, source or run.weights)
        if run.source and run.source.settings["folds"]:
            training = replace(training, starts_by_fold=source)
        folds = training.execute(nights)
        first = training.output / "fold-1" if training.plan.recipe.folds else training.output
        return Outcome(folds, [load_state(first / RUN_FOLDER / CHECKPOINT).log] if folds else [])

    def _training(self, run: PlannedRun, weights: PathLike | None) -> Run:
        try:
            tag = f"{run.dataset or 'custom'}-reproduced"
            plan = make_plan(run.model, weights, None, run.options, run.settings, tag)
            plan.all_options()
        except SleepzooError as error:
            raise SleepzooError(f"{run.folder}: {error}") from error
        # Channels and a unit that the user names are those of the dataset that is tested on.
        reading = self.common.reading if run.dataset == self.experiment.dataset else ReadingOptions()
        everyone = sorted({night.subject for night in self.nights[run.dataset] if night.hypnogram})
        return replace(self.common.run(plan, run.folder, Credits(run.dataset)), reading=reading, population=everyone)


def _write(results: dict[str, Any], outcomes: Mapping[str, Outcome], output: Path) -> None:
    write_output(output / "results.csv", table_bytes(tables.as_csv(results)))
    write_output(output / "results.png", pictures.figures_picture(results))
    logs = {name: outcome.logs for name, outcome in outcomes.items() if outcome.logs}
    if "beta" in results:
        write_output(output / "groups.png", pictures.groups_picture(results))
        write_output(output / "curves.png", pictures.adapting_picture(results, logs))
    else:
        write_output(output / "curves.png", pictures.losses_picture(results, logs))
    write_output(output / RESULTS, json.dumps(results, indent=2, ensure_ascii=False, default=str))
    log.info(f"Wrote results.csv, {RESULTS}, results.png and curves.png in {output}.")
