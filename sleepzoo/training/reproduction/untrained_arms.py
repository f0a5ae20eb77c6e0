"""The arms that train no network: scikit-learn classifiers, and those that stage with another arm's weights."""

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from sleepzoo.datasets.nights import Night
from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.domain.stages import STAGES, UNSCORED
from sleepzoo.evaluation.predictions import Prediction
from sleepzoo.io.outputs import write_output
from sleepzoo.networks.preprocessing import Preprocessing
from sleepzoo.networks.torch_model import restore_bundle
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.training import results
from sleepzoo.training.night_cache import Prepared, cohort_statistics
from sleepzoo.training.processes import accelerated
from sleepzoo.training.runs import Run, claimed
from sleepzoo.training.splits import Split
from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.experiments import Classifier
from sleepzoo.zoo.run_folder import RUN_FOLDER

# From a fold's split and its folder within a run, to the function that stages a night and the key of its results.
Method = Callable[[Split, Path], tuple[results.Stager, object]]


def predict_folds(run: Run, nights: Sequence[Night], method: Method) -> list[list[Prediction]]:
    """Stage each fold's test nights. Only the first process does the work, and only it has the predictions."""
    folds = []
    with accelerated() as accelerator, claimed(accelerator, run.output):
        splits = run.splits(accelerator, nights)
        for number, split in enumerate(splits if accelerator.is_main_process else (), 1):
            fold = Path(f"fold-{number}" if run.plan.recipe.folds else "")
            notes, (stage, key) = run.output / fold / RUN_FOLDER, method(split, fold)
            write_output(notes / "split.json", json.dumps(split.subjects(), indent=2))
            digest = hashlib.sha256(repr(key).encode()).hexdigest()
            folds.append(results.predict_nights(stage, digest, split.test, notes))
        accelerator.wait_for_everyone()
    return folds


def with_weights_of(trained: Path, run: Run) -> Method:
    def method(_: Split, fold: Path) -> tuple[results.Stager, object]:
        bundle = open_bundle(trained / fold)
        model = restore_bundle(bundle, run.plan.options)
        return results.stager(eager_pipeline(model)), (bundle.digest, model.options)

    return method


def with_classifier(classifier: Classifier, run: Run) -> Method:
    import sklearn

    def method(split: Split, _: Path) -> tuple[results.Stager, object]:
        front = run.plan.fresh_model().preprocessing
        front.cohort[0] = torch.tensor(cohort_statistics(split.training))
        estimator = classifier.estimator(run.plan.recipe.seed, sum(night.scored for night in split.training))

        def features(night: Prepared, epochs: np.ndarray) -> np.ndarray:
            view = _first_view(front, night)[epochs]
            return np.asarray(classifier.features(view)) if classifier.features else view.reshape(len(view), -1)

        # A repeated command finds the predictions saved, and fits nothing.
        @cache
        def fit() -> None:
            stages = [night.array("codes") for night in split.training]
            inputs = [features(night, codes != UNSCORED) for night, codes in zip(split.training, stages, strict=True)]
            log.info(f"Fitting {run.output.name} on {sum(map(len, inputs)):,} epochs.")
            try:
                estimator.fit(np.concatenate(inputs), np.concatenate([codes[codes != UNSCORED] for codes in stages]))
            except ValueError as error:
                raise SleepzooError(f"{run.output.name} cannot be fitted to these nights: {error}") from error

        def stage(night: Prepared) -> np.ndarray:
            fit()
            usable = night.array("usable")
            probabilities = np.full((len(usable), len(STAGES)), np.nan, np.float32)
            probabilities[usable] = _probabilities(estimator, features(night, usable))
            return probabilities

        # The features of one night show whether the function that computes them has changed.
        first = split.training[0]
        sample = hashlib.sha256(features(first, first.array("usable")).tobytes()).hexdigest()
        data = [night.folder.parts[-2:] for night in split.training]
        return stage, (sklearn.__version__, type(estimator).__name__, estimator.get_params(), sample, data)

    return method


def _first_view(front: Preprocessing, night: Prepared) -> np.ndarray:
    waveform, statistics = torch.tensor(night.waveform()), torch.tensor(night.array("night"))
    with torch.no_grad():
        features = front(functional.pad(waveform[None], (front.margin, front.margin), "replicate"))
        return front.normalise(features, statistics[None])[0].numpy()


def _probabilities(estimator: Any, features: np.ndarray) -> np.ndarray:
    """Compute [epochs, 5]. An SVM has only scores, so it gets their softmax. A stage that was not seen gets 0."""
    probabilities = np.zeros((len(features), len(STAGES)))
    if hasattr(estimator, "predict_proba"):
        probabilities[:, estimator.classes_] = estimator.predict_proba(features)
        return probabilities
    scores = estimator.decision_function(features)
    # With two classes there is one score, which is the second class's.
    scores = scores if scores.ndim == 2 else np.stack([-scores, scores], 1)
    probabilities[:, estimator.classes_] = torch.tensor(scores).softmax(1).numpy()
    return probabilities
