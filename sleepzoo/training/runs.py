"""A whole training run: prepare the nights, fit each split, and write the bundles."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec
from accelerate import Accelerator
from filelock import FileLock, Timeout

from sleepzoo.datasets.nights import Night
from sleepzoo.domain import metrics
from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.evaluation.predictions import Prediction
from sleepzoo.evaluation.scores import cross_validation, pooled
from sleepzoo.evaluation.training_record import write_record
from sleepzoo.io.outputs import write_output
from sleepzoo.networks.torch_model import TorchModel, bundle_of
from sleepzoo.runtime.model import Model, members_of
from sleepzoo.runtime.pipeline import open_pipeline
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.training import results
from sleepzoo.training.checkpoints import CHECKPOINT, load_state
from sleepzoo.training.curves import plot_curves
from sleepzoo.training.disk_space import Need
from sleepzoo.training.identity import earlier_identity, identity_of, require_same_run, with_earlier_defaults
from sleepzoo.training.loop import Trainer
from sleepzoo.training.night_cache import Preparation, Prepared, channels_in
from sleepzoo.training.optimization import mixed_precision
from sleepzoo.training.output import write_card, write_weights
from sleepzoo.training.plan import Plan
from sleepzoo.training.preparing import prepare_all
from sleepzoo.training.processes import accelerated
from sleepzoo.training.provenance import (
    Credits,
    Fitted,
    describe_cross_validation,
    describe_run,
    result_of,
    seen_by_starting_weights,
)
from sleepzoo.training.saving import clean_copy, require_exportable
from sleepzoo.training.splits import Split, make_splits, rare_stages
from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.bundle_writer import publish_as
from sleepzoo.zoo.run_folder import MARKER, RUN_FOLDER, mark_finished, mark_unfinished

CROSS_VALIDATION = "cross-validation.json"
# The weights, the best weights and up to three tensors of the optimizer.
COPIES_IN_A_CHECKPOINT = 5
# In model.safetensors, and again in the graphs.
COPIES_IN_A_BUNDLE = 2
WHICH_IS_WHICH = (
    "The figures at the top are pooled: they count every test epoch of every fold at once. over_folds and "
    "over_subjects are the mean and the sample SD of the figures under folds and subjects. Each subject was staged "
    "by the fold that left that subject out. The bundle in this folder holds the weights of fold 1."
)


@dataclass(frozen=True)
class Run:
    plan: Plan
    output: Path
    credits: Credits
    teachers: Sequence[Model] = ()
    reading: ReadingOptions = field(default_factory=ReadingOptions)
    held_out: Sequence[str] = ()
    # The subjects that the folds are drawn from, where several runs must have the same folds.
    population: Sequence[str] = ()
    tensorboard: bool = False
    # How many nights to prepare at once.
    jobs: int | None = None
    # A finished run with the same folds. Each fold then starts from that run's fold, in place of the plan's weights.
    starts_by_fold: Path | None = None

    def execute(self, nights: Sequence[Night]) -> list[list[Prediction]]:
        """Train or resume. The first process is given each fold's predictions for its test nights."""
        run = self.suited_to(nights).resumed()
        with accelerated(mixed_precision(run.plan.recipe), self.tensorboard) as accelerator:
            taught_by = [teacher.config.about for teacher in members_of(self.teachers)]
            credits = self.credits.bound_by(run.plan.fresh_model().origin, taught_by)
            return replace(run, credits=credits)._execute(accelerator, nights)

    def suited_to(self, nights: Sequence[Night]) -> "Run":
        """Limit a network with optional channels to those that the data has, unless the user has named some."""
        plan = self.plan
        if not plan.architecture.optional_channels or "channels" in plan.stated:
            return self
        channels = plan.all_options()["channels"]
        present = channels_in(nights, channels, self.reading, plan.architecture.rate)
        if present in ([], channels):
            return self
        log.info(f"Of {', '.join(channels)}, the data has only {', '.join(present)}, so the result takes only that.")
        return replace(self, plan=replace(plan, options={**plan.options, "channels": present}))

    def resumed(self) -> "Run":
        """Restore the defaults that this run began with. If it is new, check that its model can be exported."""
        if earlier := earlier_identity(self.output):
            return replace(self, plan=with_earlier_defaults(self.plan, earlier))
        require_exportable(self.plan)
        return self

    def prepare(self, accelerator: Accelerator, nights: Sequence[Night]) -> list[Prepared]:
        """Put the nights that can be learned from into the night cache."""
        recipe, model = self.plan.recipe, self.plan.fresh_model()
        if not self.teachers and (unscored := sum(night.hypnogram is None for night in nights)):
            warn(f"{unscored} recording(s) have no hypnogram and are left out. With a teacher they could be used.")
            nights = [night for night in nights if night.hypnogram]
        several = recipe.compose and model.options["channels"] == ["eeg"]
        preparation = Preparation(model, self.reading, recipe.trim, self.teachers, several)
        # One process on each machine fills its cache, and the others then find the nights there.
        with accelerator.local_main_process_first():
            jobs = self.jobs if accelerator.is_local_main_process else 1
            prepared = prepare_all(nights, preparation, jobs, [self._space_for(model)])
        prepared = [night for night in prepared if night.scored or self.teachers]
        if not prepared:
            raise SleepzooError("There is no usable scored night to train on. docs/datasets.md says what a dataset is.")
        # One person's run needs no id, and so keeps none. Nor does it then depend on a file's name.
        if self.credits.personal:
            return [replace(night, subject="the sleeper") for night in prepared]
        return prepared

    def splits(self, accelerator: Accelerator, nights: Sequence[Night]) -> list[Split]:
        return make_splits(self.prepare(accelerator, nights), self.plan.recipe, self.held_out, self.population)

    def fit(self, accelerator: Accelerator, split: Split, folder: Path) -> Fitted:
        """Train one model or resume it, with its checkpoint and log under `folder`."""
        plan, notes, teachers = self.plan, folder / RUN_FOLDER, members_of(self.teachers)
        identity = identity_of(plan, split, teachers, self.reading.unit)
        if (notes / CHECKPOINT).exists():
            require_same_run(load_state(notes / CHECKPOINT).identity, identity, plan, split, folder)
        if accelerator.is_main_process:
            mark_unfinished(self.output, accelerator.num_processes)
            write_output(notes / "split.json", json.dumps(split.subjects(), indent=2))
            training = [night.fingerprint for night in split.training]
            validation = [night.fingerprint for night in split.validation]
            write_record(notes, training, validation, plan.base, complete=plan.weight_file is None)
        model = plan.fresh_model()
        trainer = Trainer(accelerator, model, plan.recipe, split, teachers, notes)
        if rare := rare_stages(split.training, plan.recipe, bool(teachers)) if trainer.schedule.steps else "":
            warn(rare)
        if seen := seen_by_starting_weights(plan, [*split.validation, *split.test]):
            warn(
                f"The starting weights were trained on {len(seen)} of this run's held-out subject(s), such as "
                f"{seen[0]}. Their figures will be too high, and validation on them favours the starting weights."
            )
        state = trainer.fit(identity, is_trained=bool(plan.starting_weights))
        kept = state.step if plan.recipe.keep == "last" or not split.validation else state.best_step
        if state.step and not kept:
            warn(
                f"The starting weights are kept unchanged: none of the {state.validations} validation(s) in "
                f"{state.step:,} steps had a better {plan.recipe.keep.replace('macro_f1', 'macro-F1')}."
            )
        cautions = [trainer.idle_objective, rare]
        fitted = Fitted(clean_copy(model), state, trainer.schedule, accelerator.num_processes, kept, cautions)
        accelerator.free_memory()
        return fitted

    def _execute(self, accelerator: Accelerator, nights: Sequence[Night]) -> list[list[Prediction]]:
        recipe, folds = self.plan.recipe, []
        if self.plan.base and self.output.exists() and self.output.samefile(self.plan.base.folder):
            raise SleepzooError(f"{self.output} holds the starting weights. Choose another output folder.")
        with claimed(accelerator, self.output):
            self._require_same_layout()
            precision = accelerator.mixed_precision.replace("no", "fp32")
            log.info(f"Training on {accelerator.device}, {accelerator.num_processes} process(es), {precision}.")
            splits = self.splits(accelerator, nights)
            for number, split in enumerate(splits, 1):
                fold = number if recipe.folds else 0
                counts = ", ".join(f"{len(names)} {role}" for role, names in split.subjects().items())
                log.info(f"{f'Fold {fold} of {recipe.folds}. ' if fold else ''}Subjects: {counts}.")
                run, folder = self._for_fold(fold), self.output / f"fold-{fold}" if fold else self.output
                fitted = run.fit(accelerator, split, folder)
                if accelerator.is_main_process:
                    folds.append(run._finish(fitted, split, folder, fold))
            if recipe.folds and accelerator.is_main_process:
                self._pool(folds, simulated=any(night.simulated for each in splits for night in each.training))
            accelerator.wait_for_everyone()
        return folds

    def _for_fold(self, fold: int) -> "Run":
        if not (fold and self.starts_by_fold):
            return self
        return replace(self, plan=replace(self.plan, base=bundle_of(self.starts_by_fold / f"fold-{fold}")))

    def _space_for(self, model: TorchModel) -> Need:
        size, folds = sum(each.nbytes for each in model.state_dict().values()), self.plan.recipe.folds
        folders = (self.output, *self.output.glob("fold-*"))
        begun = sum((folder / RUN_FOLDER / CHECKPOINT).exists() for folder in folders)
        # One more than are still to begin, because a new file is written before the old one is deleted.
        models = max(max(folds, 1) - begun, 0) + 1
        needed = models * size * (COPIES_IN_A_CHECKPOINT + COPIES_IN_A_BUNDLE)
        return Need("checkpoints and bundles", self.output, needed, "choose an output folder on another disk")

    def _require_same_layout(self) -> None:
        """Refuse to mix a run with folds and one without. Their checkpoints differ, but their bundle is the same."""
        other = self.output if self.plan.recipe.folds else self.output / "fold-1"
        if (other / RUN_FOLDER / CHECKPOINT).exists():
            raise SleepzooError(
                f"{self.output} holds a run with other folds. Repeat its command to resume it, "
                "or choose another output folder."
            )

    def _finish(self, fitted: Fitted, split: Split, folder: Path, fold: int) -> list[Prediction]:
        """Write the bundle, then add its figures on the held-out subjects. Return its predictions for the test."""
        notes = folder / RUN_FOLDER
        flags = [f"--{kind}" for kind in self.reading.channels] + (["--hold-out"] if self.held_out else [])
        about = describe_run(self.plan, self.credits, split, members_of(self.teachers), fitted, flags)
        bundle, is_new = write_weights(fitted.model, about, folder, max(split.training, key=lambda night: night.scored))
        if is_new or not (notes / "curves.png").exists():
            plot_curves(notes, fitted.state.log)
        if is_new and (split.validation or split.test):
            log.info(f"The bundle in {folder} can be used now. Scoring the held-out nights adds figures to its card.")
        stager, figures, predictions = results.stager(open_pipeline(bundle)), [], {}
        for role, nights in (("validation", split.validation), ("test", split.test)):
            predictions[role] = results.predict_nights(stager, bundle.digest, nights, notes)
            if nights:
                scores = pooled(predictions[role])
                figures.append(result_of(role, nights, scores, self.plan, fold))
                log.info(f"On the {role} subjects: {metrics.headline(scores)}.")
        write_card(folder, msgspec.structs.replace(about, results=figures))
        return predictions["test"]

    def _pool(self, folds: list[list[Prediction]], simulated: bool) -> None:
        scores, count = cross_validation(folds), len(folds)
        write_output(self.output / CROSS_VALIDATION, json.dumps({"method": WHICH_IS_WHICH} | scores, indent=2))
        log.info(f"Pooled over {count} folds: {metrics.headline(scores)}.")
        log.info(f"Mean over the folds: {metrics.headline(scores['over_folds']['mean'])}.")
        log.info(f"SD over the folds: {metrics.headline(scores['over_folds']['sd'])}.")
        # The first fold represents the run, so that the folder is a bundle like any other.
        first = self.output / "fold-1"
        about = describe_cross_validation(open_bundle(first).config.about, scores, count, simulated)
        publish_as(first, about, self.output)
        log.info(f"{self.output} holds the weights of fold 1. {CROSS_VALIDATION} has each subject's figures.")


@contextmanager
def claimed(accelerator: Accelerator, output: Path) -> Iterator[None]:
    """Lock an output folder that is new, empty, or an earlier run's. The run is finished if the block succeeds."""
    notes = output / RUN_FOLDER
    is_ours = any((notes / name).exists() for name in (MARKER, CHECKPOINT))
    is_empty = all(path == notes for path in output.iterdir()) if output.is_dir() else not output.exists()
    if not (is_ours or is_empty):
        raise SleepzooError(f"{output} is neither empty nor an earlier run. Choose another output folder.")
    accelerator.wait_for_everyone()
    if not accelerator.is_main_process:
        yield
        return
    with ExitStack() as stack:
        try:
            notes.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(notes / ".lock", timeout=0))
        except Timeout as error:
            raise SleepzooError(f"Another run is writing to {output}.") from error
        except OSError as error:
            raise SleepzooError(f"Cannot write to {output}: {error.strerror}.") from error
        # A run that has a checkpoint keeps its command until this one is known to be the same run.
        if earlier_identity(output) is None:
            mark_unfinished(output, accelerator.num_processes)
        yield
        mark_finished(output)
