"""A whole training run: prepare the nights, fit each split, and write the bundles."""

import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import torch
from accelerate import Accelerator
from filelock import FileLock, Timeout

from sleepzoo.datasets.nights import Night
from sleepzoo.domain import metrics
from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.io.atomic import write_atomically
from sleepzoo.io.outputs import write_output
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.runtime.model import Model, members_of
from sleepzoo.runtime.pipeline import open_pipeline
from sleepzoo.training import results
from sleepzoo.training.checkpoints import CHECKPOINT, load_state
from sleepzoo.training.curves import plot_curves
from sleepzoo.training.identity import identity_of, require_same_run, with_earlier_defaults
from sleepzoo.training.loop import Trainer
from sleepzoo.training.night_cache import Preparation, Prepared, channels_in, cohort_statistics, prepare_all
from sleepzoo.training.optimization import mixed_precision
from sleepzoo.training.plan import Plan
from sleepzoo.training.processes import accelerated, local_processes
from sleepzoo.training.provenance import Credits, Fitted, describe_cross_validation, describe_run, result_of
from sleepzoo.training.results import Prediction
from sleepzoo.training.saving import clean_copy, publish, publish_as, require_exportable
from sleepzoo.training.splits import Split, make_splits
from sleepzoo.zoo.bundle import CARD, open_bundle
from sleepzoo.zoo.bundle_writer import seal
from sleepzoo.zoo.cache import is_whole

RUN_FOLDER, MARKER = "training", ".sleepzoo-run"
CROSS_VALIDATION = "cross-validation.json"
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
    wanted: Mapping[str, Sequence[str]] | None = None
    unit: str | None = None
    held_out: Sequence[str] = ()
    # The subjects that the folds are drawn from, where several runs must have the same folds.
    population: Sequence[str] = ()
    tensorboard: bool = False

    def execute(self, nights: Sequence[Night]) -> list[list[Prediction]]:
        """Train, or go on training. The first process is given each fold's predictions for its test nights."""
        run = self.suited_to(nights).resumed()
        with accelerated(mixed_precision(run.plan.recipe), self.tensorboard) as accelerator:
            base = self.plan.base.config.about if self.plan.base else None
            credits = self.credits.bound_by(base, [teacher.config.about for teacher in members_of(self.teachers)])
            return replace(run, credits=credits)._execute(accelerator, nights)

    def suited_to(self, nights: Sequence[Night]) -> "Run":
        """A network whose channels are optional trains on those that the data has, unless it is told which."""
        plan = self.plan
        if not plan.architecture.optional_channels or "channels" in plan.stated:
            return self
        channels = plan.all_options()["channels"]
        present = channels_in(nights, channels, self.wanted or {}, plan.architecture.rate, self.unit)
        if present in ([], channels):
            return self
        log.info(f"Of {', '.join(channels)}, the data has only {', '.join(present)}, so the result takes only that.")
        return replace(self, plan=replace(plan, options={**plan.options, "channels": present}))

    def resumed(self) -> "Run":
        """This run, with the defaults that it had when it began. A new one is checked for export instead."""
        for folder in (self.output, self.output / "fold-1"):
            if (path := folder / RUN_FOLDER / CHECKPOINT).is_file():
                return replace(self, plan=with_earlier_defaults(self.plan, load_state(path).identity))
        require_exportable(self.plan)
        return self

    def prepare(self, accelerator: Accelerator, nights: Sequence[Night]) -> list[Prepared]:
        """The nights that can be learned from, in the night cache."""
        recipe, model = self.plan.recipe, self.plan.fresh_model()
        if not self.teachers and (unscored := sum(night.hypnogram is None for night in nights)):
            warn(f"{unscored} recording(s) have no hypnogram and are left out. With a teacher they could be used.")
            nights = [night for night in nights if night.hypnogram]
        several = recipe.compose and model.options["channels"] == ["eeg"]
        preparation = Preparation(model, self.wanted or {}, recipe.trim, self.unit, self.teachers, several)
        # Each process prepares its share, and then finds the others' in the cache.
        if accelerator.num_processes > 1:
            with warnings.catch_warnings(action="ignore"):
                prepare_all(nights[accelerator.local_process_index :: local_processes()], preparation, whole=nights)
            accelerator.wait_for_everyone()
        prepared = [night for night in prepare_all(nights, preparation) if night.scored or self.teachers]
        if not prepared:
            raise SleepzooError("There is no usable scored night to train on. docs/datasets.md says what a dataset is.")
        # One person's run needs no id, and so keeps none. Nor does it then depend on a file's name.
        if self.credits.personal:
            return [replace(night, subject="the sleeper") for night in prepared]
        return prepared

    def fit(self, accelerator: Accelerator, split: Split, folder: Path) -> Fitted:
        """Train one model, or go on training it, with its checkpoint and curves under `folder`."""
        plan, notes = self.plan, folder / RUN_FOLDER
        identity = identity_of(plan, split, members_of(self.teachers), self.unit)
        if (notes / CHECKPOINT).exists():
            require_same_run(load_state(notes / CHECKPOINT).identity, identity, plan, split, folder)
        model = plan.fresh_model()
        # Fine-tuned weights too take the statistics of the data that they are now trained on.
        model.preprocessing.cohort[0] = torch.tensor(cohort_statistics(split.training))
        trainer = Trainer(accelerator, model, plan.recipe, split, members_of(self.teachers), notes)
        state = trainer.fit(identity)
        fitted = Fitted(clean_copy(model), state, accelerator.num_processes, trainer.idle_objective)
        accelerator.free_memory()
        if accelerator.is_main_process:
            write_output(notes / "split.json", json.dumps(split.subjects(), indent=2))
        return fitted

    def _execute(self, accelerator: Accelerator, nights: Sequence[Night]) -> list[list[Prediction]]:
        recipe, folds = self.plan.recipe, []
        if self.plan.base and self.output.exists() and self.output.samefile(self.plan.base.folder):
            raise SleepzooError(f"{self.output} holds the starting weights. Choose another output folder.")
        with claimed(accelerator, self.output):
            self._require_same_layout()
            precision = accelerator.mixed_precision.replace("no", "fp32")
            log.info(f"Training on {accelerator.device}, {accelerator.num_processes} process(es), {precision}.")
            prepared = self.prepare(accelerator, nights)
            for number, split in enumerate(make_splits(prepared, recipe, self.held_out, self.population), 1):
                fold = number if recipe.folds else 0
                counts = ", ".join(f"{len(names)} {role}" for role, names in split.subjects().items())
                log.info(f"{f'Fold {fold} of {recipe.folds}. ' if fold else ''}Subjects: {counts}.")
                folder = self.output / f"fold-{fold}" if fold else self.output
                fitted = self.fit(accelerator, split, folder)
                if accelerator.is_main_process:
                    folds.append(self._finish(fitted, split, folder, fold))
            if recipe.folds and accelerator.is_main_process:
                self._pool(folds, simulated=any(night.simulated for night in prepared))
            accelerator.wait_for_everyone()
        return folds

    def _require_same_layout(self) -> None:
        """A run with folds and one without keep their checkpoints apart, but would write the same bundle."""
        other = self.output if self.plan.recipe.folds else self.output / "fold-1"
        if (other / RUN_FOLDER / CHECKPOINT).exists():
            raise SleepzooError(
                f"{self.output} holds a run with other folds. Repeat its command to resume it, "
                "or choose another output folder."
            )

    def _finish(self, fitted: Fitted, split: Split, folder: Path, fold: int) -> list[Prediction]:
        """Write the bundle, with its figures on the held-out subjects, and give its predictions for the test."""
        notes = folder / RUN_FOLDER
        about = describe_run(self.plan, self.credits, split, members_of(self.teachers), fitted)
        stamp = stamp_of(fitted, split, about)
        written = is_whole(folder) and (folder / CARD).exists()
        if written and (finished := results.load_predictions(notes, stamp + open_bundle(folder).digest)) is not None:
            return finished
        plot_curves(notes, fitted.state.log)
        with TemporaryDirectory(dir=notes) as draft:
            bundle = write_bundle(fitted.model, about, Path(draft))
            pipeline, figures, predictions = open_pipeline(bundle), [], {}
            for role, nights in (("validation", split.validation), ("test", split.test)):
                predictions[role] = [results.predict(pipeline, night) for night in nights]
                if nights:
                    scores = results.pooled(predictions[role])
                    figures.append(result_of(role, nights, scores, self.plan, fold))
                    log.info(f"On the {role} subjects: {metrics.headline(scores)}.")
            about = msgspec.structs.replace(about, results=figures)
            bundle = seal(bundle.folder, msgspec.structs.replace(bundle.config, about=about))
            publish(bundle, folder)
        results.save_predictions(notes, predictions["test"], stamp + bundle.digest)
        return predictions["test"]

    def _pool(self, folds: list[list[Prediction]], simulated: bool) -> None:
        scores, count = results.cross_validation(folds), len(folds)
        write_output(self.output / CROSS_VALIDATION, json.dumps({"method": WHICH_IS_WHICH} | scores, indent=2))
        log.info(f"Pooled over {count} folds: {metrics.headline(scores)}.")
        log.info(f"Mean over the folds: {metrics.headline(scores['over_folds']['mean'])}.")
        log.info(f"SD over the folds: {metrics.headline(scores['over_folds']['sd'])}.")
        # The first fold stands for the run, so that the folder is a bundle like any other.
        first = self.output / "fold-1"
        about = describe_cross_validation(open_bundle(first).config.about, scores, count, simulated)
        publish_as(first, about, self.output)
        log.info(f"{self.output} holds the weights of fold 1. {CROSS_VALIDATION} has each subject's figures.")


def stamp_of(fitted: Fitted, split: Split, *more: object) -> str:
    """Changes whenever a finished run's weights or held-out nights would."""
    held_out = [[night.subject, night.folder.parent.name] for night in (*split.validation, *split.test)]
    digest = hashlib.sha256(msgspec.json.encode([held_out, fitted.state.step, *more]))
    for value in fitted.model.state().values():
        digest.update(value.numpy().tobytes())
    return digest.hexdigest()


@contextmanager
def claimed(accelerator: Accelerator, output: Path) -> Iterator[None]:
    """Sole use of an output folder that is new, empty, or an earlier run's."""
    notes = output / RUN_FOLDER
    is_ours = any((notes / name).exists() for name in (MARKER, CHECKPOINT))
    is_empty = all(path == notes for path in output.iterdir()) if output.is_dir() else not output.exists()
    if not (is_ours or is_empty):
        raise SleepzooError(f"{output} is neither empty nor an earlier run. Choose another output folder.")
    accelerator.wait_for_everyone()
    with ExitStack() as stack:
        if accelerator.is_main_process:
            write_atomically(notes / MARKER, "")
            try:
                stack.enter_context(FileLock(notes / ".lock", timeout=0))
            except Timeout as error:
                raise SleepzooError(f"Another run is writing to {output}.") from error
        yield
