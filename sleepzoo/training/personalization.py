"""Adapting a model to one person from one scored night (Phan et al., 2020).

Their KL-regularised loss equals cross-entropy against (1 − α)·label + α·source model. So this is
distillation from the starting weights, in the one training loop.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.datasets.nights import Night, check_trim, open_night
from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.hypnogram import model_labelled
from sleepzoo.domain.stages import UNSCORED
from sleepzoo.io.atomic import PathLike
from sleepzoo.networks.torch_model import bundle_of
from sleepzoo.runtime.model import Model
from sleepzoo.runtime.staging import stage_recording
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.training.identity import as_begun
from sleepzoo.training.plan import Plan, make_plan
from sleepzoo.training.provenance import Credits
from sleepzoo.training.runs import Run
from sleepzoo.zoo.bundle import Bundle

# The paper's β: people on whom the model was already this accurate gained 0.9 points, and the others 9.0.
WORTH_IT_BELOW = 0.77
# The paper's optimizer, rate and passes. The batch and the windows' spacing are sized for a CPU.
SETTINGS = {
    "optimizer": "adam",
    "learning_rate": 1e-4,
    "schedule": "constant",
    "warmup": 0,
    "passes": 50,
    "batch_size": 8,
    "class_weights": (1, 1, 1, 1, 1),
    # The paper finds that part of the same night is no guide to when to stop.
    "validation": 0,
    "validate_every": 0,
    "keep": "last",
}
CREDITS = Credits("One scored night of one person", personal=True)


def adapt(
    model: PathLike,
    night: Night,
    output: Path,
    reading: ReadingOptions,
    settings: Mapping[str, Any],
    tensorboard: bool = False,
) -> Path:
    bundle = bundle_of(as_begun(model, output), "Personalization")
    plan, source = personal_plan(bundle, settings), Model(bundle.folder)
    if plan.recipe.trim.startswith("in-bed") and not night.layout.startswith("sleep-edf"):
        try:
            check_trim([night], plan.recipe.trim)
        except SleepzooError as error:
            raise SleepzooError(f"Trimming to {plan.recipe.trim} needs --lights-off. Or trim with sleep+30.") from error
    # The advice is on exactly the epochs that are adapted on.
    loader, scoring = open_night(night, plan.recipe.trim, reading)
    codes, staged = scoring.codes, stage_recording(loader, [source]).codes
    counted = (codes != UNSCORED) & (staged != UNSCORED)
    if not counted.any():
        raise SleepzooError(f"{night.hypnogram} scores no epoch that has a usable signal.")
    _advise(night, (codes == staged)[counted], model_labelled(scoring)[counted])
    teachers = [source] if plan.recipe.alpha else []
    Run(plan, output, CREDITS, teachers, reading, tensorboard=tensorboard).execute([night])
    return output


def personal_plan(bundle: Bundle, settings: Mapping[str, Any], options: Mapping[str, Any] | None = None) -> Plan:
    config = bundle.config
    by_night = {"normalisation": "night"} if config.options.get("normalisation") == "cohort" else {}
    defaults = SETTINGS | {"window_stride": max(config.window // 2, 1)}
    plan = make_plan(
        config.architecture, bundle.folder, None, by_night | dict(options or {}), defaults | dict(settings), "personal"
    )
    # The paper's loss is cross-entropy, whatever the architecture was first trained with.
    recipe = replace(plan.recipe, objective=None, balance=plan.recipe.balance and "balance" in settings)
    return replace(plan, recipe=recipe, base=bundle)


def advice(accuracy: float) -> str:
    if accuracy < WORTH_IT_BELOW:
        return f"That is below {WORTH_IT_BELOW}, so adapting is worth it: in the paper such people gained 9.0 points."
    return f"That is at least {WORTH_IT_BELOW}, so it may not be worth it: in the paper such people gained 0.9 points."


def _advise(night: Night, agreed: np.ndarray, unchecked: np.ndarray) -> None:
    """Log the accuracy. For each epoch, the arrays say whether the model agrees and whether it is model-labelled."""
    accuracy = float(agreed.mean())
    if not unchecked.any():
        log.info(f"Accuracy before adapting: {accuracy:.3f}. {advice(accuracy)}")
        return
    count, checked = int(unchecked.sum()), agreed[~unchecked]
    share = f"{count:,} of the {len(agreed):,} epochs of {night.hypnogram} ({count / len(agreed):.0%})"
    rest = "Check them first, with `sleepzoo review`."
    if len(checked):
        rest = f"On the {len(checked):,} that a person has checked, the accuracy is {checked.mean():.3f}."
    warn(f"{share} are still model-labelled, so adapting learns that model's mistakes there. {rest}")
    # A model's own labels can only raise the accuracy, so a low figure still means something.
    too_high = "This accuracy is too high, because a model made some of the labels."
    verdict = advice(accuracy) if accuracy < WORTH_IT_BELOW else too_high
    log.info(f"Accuracy before adapting: {accuracy:.3f}. {verdict}")
