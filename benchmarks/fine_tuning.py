"""The trials that chose the fine-tuning recipes. They use the training folders, and never the test night."""

import os
import shutil
import time
from unittest import mock

import sleepzoo
from harness import Bench, print_table
from sleepzoo.datasets.finding import find_nights
from sleepzoo.evaluation.scores import pooled
from sleepzoo.networks.torch_model import TorchModel, bundle_of
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.training import results
from sleepzoo.training.night_cache import Prepared
from sleepzoo.training.plan import make_plan, recipe_of
from sleepzoo.training.processes import accelerated
from sleepzoo.training.provenance import Credits
from sleepzoo.training.runs import Run
from sleepzoo.training.splits import Split

WEIGHTS = (
    "robustsleepnet-no-dodh", "seqsleepnet-shhs", "spectraltcn-starter", "xsleepnet2-starter", "hybridatt-starter",
    "salientsleepnet-starter", "sam-starter", "gssc-v1",
)  # fmt: skip
# These take many seconds a step on a CPU, so their trials use batches of 4 windows.
SLOW = ("xsleepnet2-starter", "salientsleepnet-starter", "sam-starter")
# These nights have only W and N3, so a rate that is too high makes a model forget the other stages.
TRAINING = ("ucddb002", "ucddb003", "ucddb005", "ucddb006", "ucddb007")
# The only night of the training folders that has all five stages.
VALIDATION = "ucddb022"
STEPS = 20
# Shares of the rate for training from random weights. A recipe takes a tenth, unless that does harm and a
# hundredth does less.
SHARES = (1, 0.1, 0.01)
HARMLESS_LOSS_OF_KAPPA = 0.02


def kappa(model: TorchModel, night: Prepared) -> float:
    probabilities = results.stager(eager_pipeline(model.eval()))(night)
    return float(pooled([results.prediction_of(night, probabilities)])["kappa"])


def trial(bench: Bench, weights: str, share: float) -> float:
    """Measure κ on the validation night with the last step's weights. With a share of 0, there are no steps."""
    architecture, folder = bundle_of(weights).config.architecture, bench.work / "fine-tuning"
    rate = share * recipe_of(make_plan(architecture, None, None, {}, {}, None).architecture).learning_rate
    settings = {"learning_rate": rate, "steps": STEPS, "precision": "fp32"}
    settings |= {"batch_size": 4} if weights in SLOW else {}
    nights = find_nights([bench.real("train/wake-and-n3"), bench.real("train/night")])
    nights = [night for night in nights if night.subject in (*TRAINING, VALIDATION)]
    run = Run(make_plan(architecture, weights, None, {}, settings, None), folder, Credits()).suited_to(nights)
    shutil.rmtree(folder, ignore_errors=True)
    with accelerated() as accelerator:
        *training, validation = sorted(run.prepare(accelerator, nights), key=lambda night: night.subject == VALIDATION)
        model = run.fit(accelerator, Split(training, [], []), folder).model if share else run.plan.fresh_model()
    return kappa(model, validation)


def fine_tuning(bench: Bench) -> None:
    rows, began = [], time.process_time()
    with mock.patch.dict(os.environ, SLEEPZOO_HOME=str(bench.work / "cache")):
        for weights in WEIGHTS:
            sleepzoo.pull(weights)
            before, after = trial(bench, weights, 0), list[float]()
            for share in SHARES:
                # One trial at a tenth is always made, since that is the default.
                if len(after) < 2 or after[-1] < before - HARMLESS_LOSS_OF_KAPPA:
                    after.append(trial(bench, weights, share))
            rows.append([f"`{weights}`", before, *after, *[""] * (len(SHARES) - len(after))])
    print_table(["Weights", "κ before", *(f"At {share:g} × the rate" for share in SHARES)], rows)
    print(f"{(time.process_time() - began) / 60:.1f} CPU minutes\n")
