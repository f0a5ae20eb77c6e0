"""How long a run is, and when it validates."""

import math

from sleepzoo.training.checkpoints import TrainingState
from sleepzoo.zoo.recipe import Recipe

# For a recipe that does not say how often to validate.
VALIDATIONS_IN_A_RUN = 20
# The work of validating one window, as a share of the work of training on one. There is no backward pass.
VALIDATION_COST = 0.4


def steps_of(recipe: Recipe, windows: int) -> int:
    """Count the steps of a whole run on this many training windows."""
    return recipe.steps or math.ceil(recipe.passes * (windows / recipe.batch_size))


class Schedule:
    """It counts windows and does not measure time, so that every machine validates at the same steps."""

    def __init__(self, recipe: Recipe, windows: int, validated_windows: int) -> None:
        self._recipe, self.steps = recipe, steps_of(recipe, windows)
        cost_in_steps, limit = VALIDATION_COST * validated_windows / recipe.batch_size, recipe.validation_limit
        self._shortest_interval = max(math.ceil(cost_in_steps * (1 - limit) / limit), 1)
        self._asked = recipe.validate_every or math.ceil(recipe.validate_passes * (windows / recipe.batch_size))
        # It is 0 under a time budget, where the number of steps is not known.
        interval = self._asked or (0 if recipe.minutes else max(self.steps // VALIDATIONS_IN_A_RUN, 1))
        stretch = math.ceil(self._shortest_interval / interval) if interval else 1
        self.interval, self.patience = interval * stretch, math.ceil(recipe.patience / stretch)

    @property
    def departure(self) -> str:
        """How the validations differ from the recipe's. Empty if they do not."""
        recipe = self._recipe
        if self._asked in (0, self.interval) or self._asked >= self.steps:
            return ""
        patience = f" The patience is {self.patience} validations, not {recipe.patience}." if recipe.patience else ""
        return (
            f"This run validates every {self.interval:,} steps, not every {self._asked:,}, to keep validation under "
            f"{recipe.validation_limit:.0%} of its work.{patience}"
        )

    def done(self, step: float, seconds: float) -> float:
        """Compute the share of the run that has passed, in steps or in time, whichever is further."""
        by_time = seconds / (60 * self._recipe.minutes) if self._recipe.minutes else 0.0
        return min(max(step / self.steps, by_time), 1.0) if self.steps else 1.0

    def is_over(self, state: TrainingState) -> bool:
        return self.done(state.step, state.seconds) >= 1 or 0 < self.patience <= state.stale

    def validation_is_due(self, state: TrainingState) -> bool:
        """Decide from the state alone, so that a validation that was interrupted is repeated on resuming."""
        _, steps_since = state.running
        done = self.done(state.step, state.seconds)
        if not steps_since or done >= 1:
            return bool(steps_since)
        if self.interval:
            return state.step % self.interval == 0
        before = self.done(state.log[-1]["step"], state.log[-1]["seconds"]) if state.log else 0
        is_next_part = int(before * VALIDATIONS_IN_A_RUN) < int(done * VALIDATIONS_IN_A_RUN)
        return is_next_part and steps_since >= self._shortest_interval

    def validations_planned(self, state: TrainingState) -> int:
        """Count the validations that come between two steps. Time or patience may end the run sooner."""
        if not self.interval:
            return VALIDATIONS_IN_A_RUN - 1
        if state.step >= self.steps:
            return state.validations - 1
        return state.validations + (self.steps - 1) // self.interval - state.step // self.interval
