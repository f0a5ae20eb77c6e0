"""Every default of training, against the papers and the authors' code. The values here are typed from those sources."""

import inspect
from importlib.metadata import entry_points

import pytest

import sleepzoo
from sleepzoo.zoo.contract import Setup
from sleepzoo.zoo.recipe import settings_of
from sleepzoo.zoo.registry import find_architecture, find_ensemble

pytest.importorskip("torch")
from sleepzoo.networks.torch_model import bundle_of
from sleepzoo.training.personalization import personal_plan
from sleepzoo.training.plan import make_plan, recipe_of

# What holds where a source says nothing. Every field is here, so a changed default of Recipe fails too.
PLAIN = {
    "optimizer": "adam", "learning_rate": 1e-3, "momentum": 0.9, "weight_decay": 0, "clip": 0, "schedule": "constant",
    "warmup": 0, "batch_size": 32, "window_stride": 1, "class_weights": (1, 1, 1, 1, 1), "balance": False,
    "passes": 10, "steps": 0, "minutes": 0, "validate_every": 0, "validate_passes": 0, "validation_limit": 0.15,
    "patience": 0, "keep": "accuracy", "validation": 0.1, "test": 0, "folds": 0, "trim": "none", "augment": False,
    "compose": False, "variation": 0, "drowsiness": 0, "wake_only": 0, "sleep_only": 0, "eyes_open": 0, "reuse": 1,
    "alpha": 0.5, "strategy": "all", "precision": "auto", "seed": 0, "objective": None,
}  # fmt: skip
# The L2 coefficient of 0.001 is for a loss that is summed over the batch of 32.
PHAN = {"learning_rate": 1e-4, "weight_decay": 0.001 / 32, "validate_every": 100}
PERSLEV = {"window_stride": 35, "balance": True, "passes": 2000, "validate_passes": 1, "keep": "macro_f1"}
# For each architecture: its rate, its window, and its recipe.
RECIPES = {
    "seqsleepnet": (100, 20, PHAN),
    "xsleepnet1": (100, 20, PHAN | {"objective": "FirstOrder"}),
    "xsleepnet2": (100, 20, PHAN | {"objective": "SecondOrder"}),
    "naivefusion": (100, 20, PHAN),
    "fcnnrnn": (100, 20, PHAN),
    "deepsleepnet": (100, 20, PHAN),
    "sleeptransformer": (100, 21, PHAN | {"weight_decay": 1e-4 / 32, "patience": 200}),
    "sam": (100, 30, {
        "optimizer": "adamw", "weight_decay": 1e-4, "schedule": "trapezoid", "warmup": 4 / 20, "passes": 20,
        "window_stride": 30, "validation": 0, "keep": "last",
    }),
    "hybridatt": (128, 20, {
        "optimizer": "adadelta", "learning_rate": 1, "weight_decay": 0.001, "batch_size": 16, "window_stride": 10,
        "passes": 50, "objective": "BinaryCrossEntropy",
    }),
    "salientsleepnet": (100, 20, {
        "batch_size": 8, "window_stride": 20, "class_weights": (1, 1.8, 1, 1.2, 1.25), "passes": 60,
        "validate_passes": 1, "patience": 5,
    }),
    # The authors' 200 passes skip from window to window, and their patience is 50 of those.
    "tinysleepnet": (100, 20, {
        "learning_rate": 1e-4, "weight_decay": 0.001, "clip": 5, "batch_size": 15, "class_weights": (1, 1.5, 1, 1, 1),
        "passes": 200 / 20, "validate_passes": 1 / 20, "patience": 50,
    }),
    "sleepeegnet": (100, 10, {
        "optimizer": "rmsprop", "weight_decay": 0.001, "batch_size": 20, "window_stride": 10, "passes": 120,
        "validate_passes": 1, "balance": True, "keep": "macro_f1", "objective": "MeanByStage",
    }),
    "iitnet": (100, 32, {
        "learning_rate": 0.005, "weight_decay": 1e-6, "batch_size": 256 / 32, "window_stride": 32, "passes": 100,
        "validate_passes": 1, "patience": 10, "keep": "loss",
    }),
    "utime": (100, 35, PERSLEV | {"learning_rate": 5e-6, "batch_size": 12, "patience": 150, "objective": "Dice"}),
    "usleep": (128, 35, PERSLEV | {"optimizer": "amsgrad", "learning_rate": 1e-7, "batch_size": 64, "patience": 200}),
    # These four recipes are sleepzoo's own.
    "robustsleepnet": (120, 21, {"patience": 10}),
    "gssc": (256, 35, {
        "optimizer": "adamw", "learning_rate": 1e-4, "weight_decay": 0.01, "clip": 1, "batch_size": 4,
        "window_stride": 7,
    }),
    "spectraltcn": (100, 20, {
        "optimizer": "adamw", "learning_rate": 4e-3, "weight_decay": 0.02, "clip": 1, "schedule": "cosine",
        "warmup": 0.04, "batch_size": 16, "passes": 4,
    }),
    "timm": (100, 20, {
        "optimizer": "adamw", "weight_decay": 0.02, "schedule": "cosine", "warmup": 0.05, "batch_size": 8,
        "window_stride": 5,
    }),
}  # fmt: skip
SHHS = {"test": 0.3, "validation": 100, "patience": 200}
SLEEP_EDF_78 = {"folds": 10, "validation": 7, "trim": "in-bed+30"}
# For each set-up: its dataset, nights, subjects and number of channels, and how it changes the recipe.
SETUPS = {
    "xsleepnet2-shhs": ("shhs", 5791, 5791, 1, SHHS),
    "xsleepnet2-shhs-eeg-eog-emg": ("shhs", 5791, 5791, 3, SHHS),
    "xsleepnet2-sleepedf20": ("sleep-edf-20", 39, 20, 1, {"folds": 20, "validation": 4, "trim": "in-bed+30"}),
    "xsleepnet2-sleepedf78": ("sleep-edf-78", 153, 78, 1, SLEEP_EDF_78),
    "xsleepnet2-mass": ("mass", 200, 200, 1, {"folds": 20, "validation": 10}),
    "xsleepnet2-physionet2018": ("physionet-2018", 994, 994, 1, {"folds": 5, "validation": 50, "patience": 200}),
    "seqsleepnet-sleepedf78": ("sleep-edf-78", 153, 78, 1, SLEEP_EDF_78),
    "sam-sleepedf78": ("sleep-edf-78", 153, 78, 1, {"folds": 10, "trim": "sleep+30"}),
    "sam-mass-ss3": ("mass-ss3", 62, 62, 1, {"folds": 31}),
    "hybridatt-ucddb": ("ucddb", 25, 25, 14, {"folds": 5, "validation": 0.1 / 0.8}),
    "salientsleepnet-sleepedf20": ("sleep-edf-20", 39, 20, 2, {"folds": 20, "trim": "sleep+30"}),
    "salientsleepnet-sleepedf78": ("sleep-edf-78", 153, 78, 2, {"folds": 20, "trim": "sleep+30"}),
}
# Where fine-tuning differs from a tenth of the learning rate. benchmarks/fine_tuning.py chose the rates.
FINE_TUNING = {
    "xsleepnet2": {"objective": "FirstOrder"},
    "hybridatt": {"learning_rate": 0.01},
    "sam": {"validation": 0.1, "keep": "accuracy"},
}


def fields_of(recipe):
    return settings_of(recipe) | {"objective": recipe.objective and recipe.objective.__name__}


def test_every_architecture_and_every_set_up_is_checked_here():
    ours = {point.name for point in entry_points(group="sleepzoo.plugins") if point.module.startswith("sleepzoo_")}
    architectures = [find_architecture(name) for name in ours if not find_ensemble(name)]
    # test_baselines.py checks DeepSleepNet's two phases.
    assert {each.name for each in architectures} == {*RECIPES, "deepsleepnet2017"}
    setups = {f"{each.name}-{one.tag}" for each in architectures for one in each.weights if isinstance(one, Setup)}
    assert setups == set(SETUPS)


@pytest.mark.parametrize("name", RECIPES)
def test_an_architecture_trains_as_its_paper_does_and_fine_tunes_gently(name):
    architecture, (rate, window, changes) = find_architecture(name), RECIPES[name]
    for module in architecture.requires:
        pytest.importorskip(module)
    expected = PLAIN | changes
    assert (architecture.rate, architecture.window) == (rate, window)
    assert fields_of(make_plan(name, None, None, {}, {}, None).recipe) == expected
    gentle = expected | {"learning_rate": pytest.approx(expected["learning_rate"] / 10)} | FINE_TUNING.get(name, {})
    assert fields_of(recipe_of(architecture, fine_tuning=True)) == gentle


@pytest.mark.parametrize("name", SETUPS)
def test_a_set_up_has_its_papers_cohort_and_split(name):
    plan, (*cohort, changes) = make_plan(name, None, None, {}, {}, None), SETUPS[name]
    assert [plan.setup.dataset, plan.setup.nights, plan.setup.subjects, len(plan.all_options()["channels"])] == cohort
    assert fields_of(plan.recipe) == PLAIN | RECIPES[plan.architecture.name][2] | changes


def test_personalization_has_its_papers_defaults():
    defaults = inspect.signature(sleepzoo.personalize).parameters
    assert (defaults["alpha"].default, defaults["strategy"].default) == (0.4, "all")
    changes = {"passes": 50, "batch_size": 8, "window_stride": 10, "validation": 0, "validate_every": 0, "keep": "last"}
    assert fields_of(personal_plan(bundle_of("seqsleepnet-starter"), {}).recipe) == PLAIN | PHAN | changes
