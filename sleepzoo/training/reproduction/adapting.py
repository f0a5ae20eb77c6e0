"""The personalization experiment: adapt on each subject's first night, and stage the second."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from accelerate import Accelerator

from sleepzoo.datasets.nights import Night
from sleepzoo.domain import metrics
from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.hypnogram import likeliest
from sleepzoo.evaluation.predictions import Prediction
from sleepzoo.networks.torch_model import TorchModel, bundle_of
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.runtime.model import Model
from sleepzoo.training import results
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.optimization import freeze, mixed_precision
from sleepzoo.training.personalization import personal_plan
from sleepzoo.training.processes import accelerated
from sleepzoo.training.provenance import Credits
from sleepzoo.training.reproduction.planning import PlannedRun
from sleepzoo.training.reproduction.run_settings import RunSettings
from sleepzoo.training.reproduction.summary import Before, Outcome
from sleepzoo.training.runs import Run, claimed
from sleepzoo.training.splits import Split
from sleepzoo.zoo.run_folder import RUN_FOLDER

# The second night is scored for the curves, but it never chooses the weights or ends a run.
KEEP_LAST = {"keep": "last", "patience": 0}


def adapt_everyone(
    runs: Sequence[PlannedRun], nights: Sequence[Night], common: RunSettings
) -> tuple[dict[str, Outcome], Before]:
    """Adapt the same starting weights in every run. Only the first process has the outcomes."""
    bundle = bundle_of(str(runs[0].weights), "Personalization")
    source = Model(bundle.folder)
    plans = [personal_plan(bundle, run.settings | KEEP_LAST, run.options) for run in runs]
    for plan in plans:
        # A strategy that the network does not offer is refused before any run, and not after hours of others.
        freeze(plan.fresh_model(), plan.recipe.strategy)
    with accelerated() as accelerator:
        scored = [night for night in nights if night.hypnogram]
        pairs = _pairs(replace(common.run(plans[0], "", Credits()), teachers=[source]).prepare(accelerator, scored))
    outcomes = {}
    for number, (run, plan) in enumerate(zip(runs, plans, strict=True), 1):
        log.info(f"Run {number} of {len(runs)}: {run.folder}, for {len(pairs)} subject(s).")
        training = replace(common.run(plan, run.folder, Credits()), teachers=[source] if plan.recipe.alpha else [])
        with accelerated(mixed_precision(plan.recipe), common.tensorboard) as accelerator:
            outcomes[run.folder] = _adapt_each(accelerator, training, pairs)
    first_nights = {first.subject: _accuracy(_unadapted(first)) for first, _ in pairs}
    return outcomes, Before(source.name, first_nights, [_unadapted(second) for _, second in pairs])


def _adapt_each(accelerator: Accelerator, training: Run, pairs: Sequence[tuple[Prepared, Prepared]]) -> Outcome:
    predictions, logs = [], []
    with claimed(accelerator, training.output):
        for first, second in pairs:
            split, folder = Split([first], [second], []), training.output / _folder_name(first.subject)
            fitted = training.fit(accelerator, split, folder)
            if not accelerator.is_main_process:
                continue
            # No bundle is written: there are hundreds of these models, and each stages one night.
            stage = results.stager(eager_pipeline(fitted.model))
            predictions += results.predict_nights(stage, _digest(fitted.model), [second], folder / RUN_FOLDER)
            logs.append(fitted.state.log)
        accelerator.wait_for_everyone()
    return Outcome([predictions], logs)


def _digest(model: TorchModel) -> str:
    return hashlib.sha256(b"".join(value.numpy().tobytes() for value in model.state().values())).hexdigest()


def _pairs(nights: Sequence[Prepared]) -> list[tuple[Prepared, Prepared]]:
    """Pair each subject's first and second night, in the order of the recordings' names."""
    by_subject: dict[str, dict[str, Prepared]] = {}
    for night in sorted(nights, key=lambda night: _natural(str(night.recording))):
        if night.scored:
            by_subject.setdefault(night.subject, {}).setdefault(night.content, night)
    usable = [list(each.values()) for _, each in sorted(by_subject.items())]
    pairs = [(each[0], each[1]) for each in usable if len(each) > 1]
    if not pairs:
        raise SleepzooError(
            "No subject has two usable scored nights, one to adapt on and one to score. docs/datasets.md says how "
            "nights are known to be of one subject."
        )
    if alone := len(usable) - len(pairs):
        warn(f"{alone} subject(s) have only one usable scored night, and are left out.")
    return pairs


def _natural(name: str) -> list[str | int]:
    """Make a sort key that puts night2 before night10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name.lower()))]


def _folder_name(subject: str) -> str:
    """Make a unique folder name from a subject's name, which may be any text."""
    return "subject-" + re.sub(r"[^A-Za-z0-9_-]", lambda found: f"%{ord(found[0]):x}%", subject)


def _unadapted(night: Prepared) -> Prediction:
    """Get the starting weights' prediction. They staged each night as its teacher, when it was prepared."""
    probabilities = np.where(night.array("usable")[:, None], night.array("teacher"), np.nan)
    return results.prediction_of(night, probabilities)


def _accuracy(prediction: Prediction) -> float:
    return metrics.agreement(metrics.confusion(prediction.truth, likeliest(prediction.probabilities)))["accuracy"]
