"""The one training loop, for every plugin and any number of processes."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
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
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.optimization import freeze, keep_recurrent_layers_in_fp32, make_optimizer, schedule_factor
from sleepzoo.training.sampling import Sampler
from sleepzoo.training.splits import Split, subjects_of
from sleepzoo.training.validation import Scores, Validator
from sleepzoo.training.windows import BalancedWindows, Batch
from sleepzoo.zoo.recipe import Recipe

SECONDS_BETWEEN_SAVES = 60
# For a recipe that does not say how often to validate.
VALIDATIONS_IN_A_RUN = 20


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

        self._sampler = Sampler(
            split.training, torch_model, recipe, teachers, accelerator.process_index, accelerator.num_processes
        )
        steps_in_a_pass = len(self._sampler.windows) / recipe.batch_size
        self._steps = recipe.steps or max(math.ceil(recipe.passes * steps_in_a_pass), 1)
        self._steps_between_validations = recipe.validate_every or math.ceil(recipe.validate_passes * steps_in_a_pass)
        if not (self._steps_between_validations or recipe.minutes):
            self._steps_between_validations = max(self._steps // VALIDATIONS_IN_A_RUN, 1)
        if recipe.balance and (recipe.augment or recipe.compose):
            warn("The setting balance has no effect beside augment or compose, which draw their own windows.")
        elif recipe.balance:
            self._sampler.windows = BalancedWindows(split.training, torch_model, bool(teachers))

        self._validator = self._validator_of(split.validation)
        watched = _comparable_nights(split, recipe.seed) if self._objective.listens else []
        self._training_validator = self._validator_of(watched)
        # Why an objective that listens never changed the loss, once the run is over. Empty if it did.
        self.idle_objective = ""

    def fit(self, identity: Identity) -> TrainingState:
        """Train, or go on training, and leave the weights to keep in the torch_model."""
        self._state, self._best = TrainingState(identity), dict[str, Tensor]()
        if (self.folder / CHECKPOINT).exists():
            self._resume(load_checkpoint(self.folder / CHECKPOINT))
        else:
            self._inform_objective()
            self._save()
        if foreseen := self._why_objective_is_idle(self._validations_planned()):
            warn(foreseen)
        self._train_to_the_end()
        if self._done() < 1:
            log.info(f"Stopped early: {self._state.stale} validations brought no improvement.")
        # The last validation is followed by no step, so it changes nothing.
        self.idle_objective = self._why_objective_is_idle(len(self._state.log) - 1)
        if self.idle_objective and not foreseen:
            warn(self.idle_objective)
        if self._best:
            self.torch_model.modules.load_state_dict(self._best)
        return self._state

    def _train_to_the_end(self) -> None:
        with progress("Training", 1.0) as advance, tracking(self.accelerator, self.folder, self._state.log) as track:
            advance(self._done())
            while not self._is_over():
                done_before = self._done()
                with self._on_the_clock():
                    self._step()
                if self._validation_is_due(done_before):
                    with self._on_the_clock():
                        self._validate()
                    self._save()
                    track(self._state.log[-1])
                elif self._state.seconds - self._saved_at > SECONDS_BETWEEN_SAVES:
                    self._save()
                advance(self._done() - done_before, self._note())

    def _step(self) -> None:
        state, recipe, accelerator = self._state, self.recipe, self.accelerator
        # Dropout follows from the step alone, as the batch does, so that a resumed run is the unbroken one.
        seed = np.random.SeedSequence([recipe.seed, state.step, accelerator.process_index]).generate_state(1)[0]
        torch.manual_seed(int(seed))
        waited_before = self._sampler.waited
        batch = self._sampler(state.step)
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
        for group, peak in zip(self._optimizer.param_groups, self._peak_rates, strict=True):
            # The rate at the middle of the step, so that neither the first nor the last is zero.
            group["lr"] = peak * schedule_factor(recipe, self._done() + 0.5 / self._steps)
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

    def _validation_is_due(self, done_before: float) -> bool:
        if self._done() >= 1:
            return True
        if self._steps_between_validations:
            return self._state.step % self._steps_between_validations == 0
        # With a time budget the number of steps is not known, so the run is divided by how much of it has passed.
        return int(done_before * VALIDATIONS_IN_A_RUN) < int(self._done() * VALIDATIONS_IN_A_RUN)

    def _validate(self) -> None:
        state = self._state
        total, count = state.running
        state.running = [0.0, 0.0]
        row = {
            "step": state.step,
            "seconds": state.seconds,
            "loss": total / count,
            "learning_rate": self._optimizer.param_groups[0]["lr"],
        }
        if self._validator:
            scores = self._validator.run()
            self._require_finite(math.isfinite(scores.losses[-1]), "validation loss is")
            row |= self._columns_of(scores)
            self._inform_objective(scores)
            self._keep_if_best(scores)
        state.log.append(row | self._objective.report())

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

    def _inform_objective(self, validation: Scores | None = None) -> None:
        if self._training_validator and self._validator:
            sizes = len(self._training_validator), len(self._validator)
            validation = validation or self._validator.run()
            self._objective.hear(self._training_validator.run().losses, validation.losses, sizes)

    def _validations_planned(self) -> int:
        """The most validations that a step will follow. Time or patience may end the run sooner."""
        every, state = self._steps_between_validations, self._state
        if not every:
            return VALIDATIONS_IN_A_RUN - 1
        if state.step >= self._steps:
            return len(state.log) - 1
        return len(state.log) + (self._steps - 1) // every - state.step // every

    def _why_objective_is_idle(self, validations: int) -> str:
        objective = self._objective
        if not objective.listens:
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

    def _save(self) -> None:
        state, weights = self._state, self.torch_model.state()
        self._require_finite(all(bool(each.isfinite().all()) for each in weights.values()), "weights are")
        self._saved_at = state.seconds
        if not self.accelerator.is_main_process:
            return
        state.objective = self._objective.state
        state.scaler = self.accelerator.scaler.state_dict() if self.accelerator.scaler else {}
        checkpoint = Checkpoint(state, weights, self._best, self._optimizer.state_dict()["state"])
        save_checkpoint(self.folder / CHECKPOINT, checkpoint)
        write_log(self.folder, state.log)

    def _resume(self, checkpoint: Checkpoint) -> None:
        # An older checkpoint's identity says less than this run's, which has been checked against it.
        checkpoint.state.identity = self._state.identity
        self._state, self._best, self._saved_at = checkpoint.state, checkpoint.best, checkpoint.state.seconds
        self.torch_model.modules.load_state_dict(checkpoint.weights)
        groups = self._optimizer.state_dict()["param_groups"]
        self._optimizer.load_state_dict({"state": checkpoint.optimizer, "param_groups": groups})
        self._objective.state = checkpoint.state.objective
        if self.accelerator.scaler and checkpoint.state.scaler:
            self.accelerator.scaler.load_state_dict(checkpoint.state.scaler)
        log.info(f"Resuming from step {self._state.step}.")

    @contextmanager
    def _on_the_clock(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        # Every process must see the same clock, or they would stop at different steps.
        self._state.seconds += self._mean_over_processes(time.monotonic() - began)

    def _done(self) -> float:
        """The share of the run that has passed, in steps or in time, whichever is further."""
        by_time = self._state.seconds / (60 * self.recipe.minutes) if self.recipe.minutes else 0.0
        return min(max(self._state.step / self._steps, by_time), 1.0)

    def _is_over(self) -> bool:
        return self._done() >= 1 or 0 < self.recipe.patience <= self._state.stale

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
    """The nights of as many training subjects as validate, so that the two losses can be compared."""
    scored = [night for night in split.training if night.scored]
    shuffled = np.random.default_rng(seed).permutation(subjects_of(scored))
    chosen = set(shuffled[: len(subjects_of(split.validation))].tolist())
    return [night for night in scored if night.subject in chosen]
