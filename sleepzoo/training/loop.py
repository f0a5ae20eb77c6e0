"""The one training loop, for every plugin and any number of processes."""

import math
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.networks.objective import Objective
from sleepzoo.networks.recurrent import has_recurrent_batch_norm
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.progress import progress
from sleepzoo.runtime.model import Model
from sleepzoo.training.checkpoints import CHECKPOINT, Checkpoint, TrainingState, load_checkpoint, save_checkpoint
from sleepzoo.training.curves import tracking, write_log
from sleepzoo.training.identity import Identity
from sleepzoo.training.night_cache import Prepared, cohort_statistics
from sleepzoo.training.optimization import freeze, keep_recurrent_layers_in_fp32, make_optimizer, schedule_factor
from sleepzoo.training.sampling import Sampler
from sleepzoo.training.schedule import Schedule
from sleepzoo.training.splits import Split, subjects_of
from sleepzoo.training.stopping import StopRequest, postponing_signals
from sleepzoo.training.validation import Scores, Validator
from sleepzoo.training.windows import BalancedWindows, Batch
from sleepzoo.zoo.recipe import Recipe

SECONDS_BETWEEN_SAVES = 120


class Trainer:
    """Fits one model to one split. `folder` takes the checkpoint and the log."""

    def __init__(
        self,
        accelerator: Accelerator,
        torch_model: TorchModel,
        recipe: Recipe,
        split: Split,
        teachers: Sequence[Model],
        folder: Path,
    ) -> None:
        self.accelerator, self.torch_model, self.recipe, self.folder = accelerator, torch_model, recipe, folder
        torch_model.modules.to(accelerator.device)
        self._frozen = freeze(torch_model, recipe.strategy)
        if accelerator.device.type == "cuda" and accelerator.mixed_precision == "bf16":
            keep_recurrent_layers_in_fp32(torch_model.network, accelerator.device)
        if recipe.batch_size == 1 and has_recurrent_batch_norm(torch_model.network):
            warn("A batch-normalised LSTM over epochs learns nothing from a batch of one window. Raise --batch-size.")
        self._network, self._optimizer = accelerator.prepare(torch_model.network, make_optimizer(torch_model, recipe))
        self._peak_rates = [group["lr"] for group in self._optimizer.param_groups]
        self._objective: Objective = (recipe.objective or Objective)()
        self._class_weights = torch.tensor(recipe.class_weights, dtype=torch.float32, device=accelerator.device)
        self._cohort = torch.tensor(cohort_statistics(split.training), dtype=torch.float32)

        self._validator = self._validator_of(split.validation)
        watched = _comparable_nights(split, recipe.seed) if self._objective.listens else []
        self._training_validator = self._validator_of(watched)
        self._sampler = Sampler(
            split.training, torch_model, recipe, teachers, accelerator.process_index, accelerator.num_processes
        )
        validated = sum(len(each) for each in (self._validator, self._training_validator) if each)
        self.schedule = Schedule(recipe, len(self._sampler.windows), validated)
        if recipe.balance and (recipe.augment or recipe.compose):
            warn("The setting balance has no effect beside augment or compose, which draw their own windows.")
        elif recipe.balance:
            self._sampler.windows = BalancedWindows(split.training, torch_model, bool(teachers))
        self._stop = StopRequest()
        # Why an objective that listens never changed the loss, once the run is over. Empty if it did.
        self.idle_objective = ""

    def fit(self, identity: Identity, is_trained: bool = False) -> TrainingState:
        """Train or resume, and leave the weights to keep in the model. Those of a trained model compete too."""
        self._state, self._best = TrainingState(identity), dict[str, Tensor]()
        if (self.folder / CHECKPOINT).exists():
            self._resume(load_checkpoint(self.folder / CHECKPOINT))
        else:
            self._begin(is_trained)
        if self.schedule.departure:
            log.info(f"{self.schedule.departure} For the recipe's own spacing, give --set validation_limit=1.")
        if foreseen := self._why_objective_is_idle(self.schedule.validations_planned(self._state)):
            warn(foreseen)
        with postponing_signals() as self._stop:
            self._train()
        if self._done() < 1:
            log.info(f"Stopped early: {self._state.stale} validations brought no improvement.")
        # The last validation is followed by no step, so it changes nothing.
        self.idle_objective = self._why_objective_is_idle(self._state.validations - 1)
        if self.idle_objective and not foreseen:
            warn(self.idle_objective)
        if self._best:
            self.torch_model.modules.load_state_dict(self._best)
        return self._state

    def _begin(self, is_trained: bool) -> None:
        front = self.torch_model.preprocessing
        # Starting weights compete with the cohort statistics that they were trained with, if they have them.
        if not (is_trained and front.cohort.any()):
            front.cohort[0] = self._cohort
        if is_trained and self._validator and (self.recipe.keep != "last" or not self.schedule.steps):
            scores = self._validator.run()
            self._require_finite(math.isfinite(scores.losses[-1]), "validation loss is")
            self._state.log.append({"step": 0, "seconds": 0.0} | self._columns_of(scores))
            self._keep_if_best(scores)
            log.info(f"Validation accuracy of the starting weights: {scores.accuracy:.3f}.")
        if self.schedule.steps:
            front.cohort[0] = self._cohort
        if self._training_validator and self._validator:
            self._inform_objective(self._training_validator.run(), self._validator.run())
        self._save()

    def _train(self) -> None:
        """Go on until the run is over or a signal stops it, and then write a checkpoint."""
        state, schedule, stopped = self._state, self.schedule, False
        with (
            progress("Training", 1.0) as advance,
            tracking(self.accelerator, self.folder, state.log) as track,
            closing(self._sampler.batches(state.step, schedule.steps)) as batches,
        ):
            shown = 0.0
            while not stopped and ((is_due := schedule.validation_is_due(state)) or not schedule.is_over(state)):
                with self._timed():
                    if is_due:
                        self._validate()
                    else:
                        self._step(batches)
                # A step is shown after its validation, with the new figures.
                if not schedule.validation_is_due(state):
                    advance(self._done() - shown, self._note())
                    shown = self._done()
                stopped = self._must_stop()
                if state.seconds - self._saved_at > SECONDS_BETWEEN_SAVES:
                    self._save(track)
            if state.seconds > self._saved_at or stopped:
                self._save(track)
        if stopped:
            # torchrun ends every process when one exits, so none may exit before the first has saved.
            self.accelerator.wait_for_everyone()
            log.warning(f"Stopped at step {state.step:,}, with a checkpoint. Repeat the command to resume.")

    def _must_stop(self) -> bool:
        """Agree with the other processes, since a signal may reach only one of them."""
        if self._mean_over_processes(float(self._stop.number)):
            self._stop.number = self._stop.number or signal.SIGTERM
            return True
        return False

    def _step(self, batches: Iterator[Batch]) -> None:
        state, recipe, accelerator = self._state, self.recipe, self.accelerator
        # Dropout follows from the step alone, as the batch does, so that resuming does not change the result.
        seed = np.random.SeedSequence([recipe.seed, state.step, accelerator.process_index]).generate_state(1)[0]
        torch.manual_seed(int(seed))
        waited_before = self._sampler.waited
        batch = next(batches)
        state.waited += self._sampler.waited - waited_before

        self._network.train()
        for module in self._frozen:
            module.eval()
        loss = self._loss(batch)
        value = self._mean_over_processes(loss.item())
        self._require_finite(math.isfinite(value), "loss is")
        accelerator.backward(loss)
        if recipe.clip:
            accelerator.clip_grad_norm_(self._network.parameters(), recipe.clip)
        # The rate at the middle of the step, so that neither the first nor the last is zero.
        factor = schedule_factor(recipe, self._done() + 0.5 / self.schedule.steps)
        for group, peak in zip(self._optimizer.param_groups, self._peak_rates, strict=True):
            group["lr"] = peak * factor
        self._optimizer.step()
        self._optimizer.zero_grad()

        state.step += 1
        total, count = state.running
        state.running = [total + value, count + 1]

    def _loss(self, batch: Batch) -> Tensor:
        targets = batch.targets(self.recipe.alpha) * self._class_weights
        loss = self._objective.loss(self._network(*batch.views), targets)
        if self.accelerator.num_processes == 1:
            return loss
        # The processes' gradients are averaged, so each counts by its share of the epochs that are not masked.
        counted = (targets.sum(-1) > 0).sum().item()
        return loss * (counted / (self._mean_over_processes(float(counted)) or 1))

    def _validate(self) -> None:
        state = self._state
        total, count = state.running
        rate = max(group["lr"] for group in self._optimizer.param_groups)
        row = {"step": state.step, "seconds": state.seconds, "loss": total / count, "learning_rate": rate}
        if self._validator:
            scores = self._validator.run(self._stop)
            on_training = self._training_validator.run(self._stop) if self._training_validator else None
            # A signal cuts a validation short. It is then still due when the run resumes.
            if self._must_stop():
                return
            self._require_finite(math.isfinite(scores.losses[-1]), "validation loss is")
            row |= self._columns_of(scores)
            if on_training:
                self._inform_objective(on_training, scores)
            self._keep_if_best(scores)
        state.running = [0.0, 0.0]
        state.log.append(row | self._objective.report())
        if self.accelerator.is_main_process:
            write_log(self.folder, state.log)

    def _columns_of(self, scores: Scores) -> dict[str, float]:
        columns = {
            "validation_loss": scores.losses[-1],
            "validation_accuracy": scores.accuracy,
            "validation_macro_f1": scores.macro_f1,
        }
        if len(scores.losses) > 1:
            names = self._objective.head_names
            for number, loss in enumerate(scores.losses):
                columns[f"validation_loss_{names[number] if number < len(names) else number + 1}"] = loss
        return columns

    def _keep_if_best(self, scores: Scores) -> None:
        state, keep = self._state, self.recipe.keep
        # When the last weights are kept, accuracy is still what patience watches.
        score = {"loss": -scores.losses[-1], "macro_f1": scores.macro_f1}.get(keep, scores.accuracy)
        if state.best_score is not None and score <= state.best_score:
            state.stale += 1
            return
        state.best_score, state.best_step, state.stale = score, state.step, 0
        if keep != "last":
            self._best = self.torch_model.state()

    def _validator_of(self, nights: Sequence[Prepared]) -> Validator | None:
        return Validator(nights, self.torch_model, self.accelerator, self.recipe.batch_size) if nights else None

    def _inform_objective(self, training: Scores, validation: Scores) -> None:
        sizes = len(self._training_validator or ()), len(self._validator or ())
        self._objective.hear(training.losses, validation.losses, sizes)

    def _why_objective_is_idle(self, validations: int) -> str:
        objective = self._objective
        if not (objective.listens and self.schedule.steps):
            return ""
        if not (self._training_validator and self._validator):
            return (
                f"{objective.title} is off in this run: it needs scored subjects both to train and to validate on. "
                "Give --validation or --hold-out."
            )
        if validations < objective.starts_after:
            return (
                f"{objective.title} is off in this run: it starts after {objective.starts_after} validation(s), and "
                f"the run has {max(validations, 0)} before its last step. Train for longer, or lower validate_every."
            )
        return ""

    def _save(self, track: Callable[[], None] = lambda: None) -> None:
        state, weights = self._state, self.torch_model.state()
        self._require_finite(all(bool(each.isfinite().all()) for each in weights.values()), "weights are")
        self._saved_at = state.seconds
        if not self.accelerator.is_main_process:
            return
        state.objective = self._objective.state
        state.scaler = self.accelerator.scaler.state_dict() if self.accelerator.scaler else {}
        save_checkpoint(self.folder / CHECKPOINT, Checkpoint(state, weights, self._best, self._optimizer.state_dict()))
        write_log(self.folder, state.log)
        # Only rows that are saved go to TensorBoard, or a killed run would send some twice.
        track()

    def _resume(self, checkpoint: Checkpoint) -> None:
        # An older checkpoint's identity says less than this run's, which has been checked against it.
        checkpoint.state.identity = self._state.identity
        self._state, self._best, self._saved_at = checkpoint.state, checkpoint.best, checkpoint.state.seconds
        self.torch_model.modules.load_state_dict(checkpoint.weights)
        # A run of no steps kept the starting weights' cohort statistics, and may now be given some steps.
        if self.schedule.steps and not self._state.step:
            self.torch_model.preprocessing.cohort[0] = self._cohort
        groups = self._optimizer.state_dict()["param_groups"]
        for group, stored in zip(groups, checkpoint.optimizer["param_groups"], strict=False):
            group |= stored
        self._optimizer.load_state_dict({"state": checkpoint.optimizer["state"], "param_groups": groups})
        self._objective.state = checkpoint.state.objective
        if self.accelerator.scaler and checkpoint.state.scaler:
            self.accelerator.scaler.load_state_dict(checkpoint.state.scaler)
        log.info(f"Resuming from step {self._state.step}.")

    @contextmanager
    def _timed(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        # Every process must see the same clock, or they would stop at different steps.
        self._state.seconds += self._mean_over_processes(time.perf_counter() - began)

    def _done(self) -> float:
        return self.schedule.done(self._state.step, self._state.seconds)

    def _mean_over_processes(self, value: float) -> float:
        if self.accelerator.num_processes == 1:
            return value
        total = self.accelerator.reduce(torch.tensor(value, device=self.accelerator.device), "sum")
        return float(total) / self.accelerator.num_processes

    def _note(self) -> str:
        last = self._state.log[-1] if self._state.log else {}
        figures = (
            f", {key.replace('_', ' ')} {last[key]:.3f}" for key in ("loss", "validation_accuracy") if key in last
        )
        return f"step {self._state.step}{''.join(figures)}"

    def _require_finite(self, is_finite: bool, what: str) -> None:
        if not is_finite:
            raise SleepzooError(
                f"The {what} not finite at step {self._state.step + 1}, so training has stopped. The last good "
                f"checkpoint is {self.folder / CHECKPOINT}. Try a lower learning rate, or --precision fp32."
            )


def _comparable_nights(split: Split, seed: int) -> list[Prepared]:
    """Choose the nights of as many training subjects as validate, so that the two losses can be compared."""
    scored = [night for night in split.training if night.scored]
    shuffled = np.random.default_rng(seed).permutation(subjects_of(scored))
    chosen = set(shuffled[: len(subjects_of(split.validation))].tolist())
    return [night for night in scored if night.subject in chosen]
