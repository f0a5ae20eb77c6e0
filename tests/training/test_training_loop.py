"""That each field of a recipe does what it says, by behaviour or by values worked out by hand."""

import ctypes
import math
import platform
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn import functional

import sleepzoo
from sleepzoo import SleepzooWarning
from sleepzoo.datasets.finding import find_nights
from sleepzoo.domain import metrics
from sleepzoo.io.simulated import simulated_edf
from sleepzoo.nn import BiLSTM, Objective, Recipe, create
from sleepzoo.training.night_cache import Preparation, Prepared
from sleepzoo.training.optimization import keep_recurrent_layers_in_fp32, make_optimizer, schedule_factor
from sleepzoo.training.preparing import prepare_all
from sleepzoo.training.splits import make_splits
from sleepzoo.training.validation import Scores, Validator, validation_batch
from sleepzoo.training.windows import BalancedWindows, Windows
from support import cycling_stages, eeg, write_night, write_scoring
from support.training import SHORT_NIGHTS, fit, log_of, no_curves, same_weights  # noqa: F401

pytestmark = SHORT_NIGHTS


@pytest.fixture
def tiny_model():
    import tiny_model

    return tiny_model


@pytest.fixture
def contrary(tmp_path):
    """Subject b's scorer calls every stage by the next one's name, so learning from a makes b worse."""
    write_night(tmp_path / "data" / "a.edf", 30)
    write_scoring(write_night(tmp_path / "data" / "b.edf", 30, seed=1), (cycling_stages(30, 1) + 1) % 5)
    return tmp_path / "data"


def test_the_trainer_takes_the_steps_of_a_plain_torch_loop(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.nn.Dropout, "forward", lambda self, values: values)
    class_weights = torch.tensor([1, 3, 0.5, 1, 2])
    settings = {"learning_rate": 0.01, "weight_decay": 0.1, "clip": 0.5, "schedule": "cosine", "keep": "last"}
    fitted, plan, split = fit(
        cohort, tmp_path, steps=4, validate_every=2, class_weights=class_weights.tolist(), **settings
    )

    model = plan.fresh_model()
    windows, optimizer = Windows(split.training, model, 1), torch.optim.Adam(model.parameters(), weight_decay=0.1)
    for step in range(4):
        batch = windows.preprocess(windows.read(windows.shuffled(8 * step, 8, seed=0)))
        logits = model.network(*batch.views)[0].flatten(0, 1)
        optimizer.zero_grad()
        functional.cross_entropy(logits, batch.codes.flatten(), class_weights, reduction="none").mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.param_groups[0]["lr"] = 0.01 * (1 + math.cos(math.pi * (step + 0.5) / 4)) / 2
        optimizer.step()
    torch.testing.assert_close(fitted.model.state(), model.state(), atol=1e-4, rtol=0)


def test_the_bundle_holds_the_best_weights_and_not_the_last(contrary, tmp_path):
    settings = {"hold_out": ["b"], "validate_every": 2, "keep": "loss"}
    long = sleepzoo.train("tiny", contrary, tmp_path / "long", steps=10, **settings)
    best = min(log_of(long), key=lambda row: float(row["validation_loss"]))["step"]
    assert sleepzoo.info(long)["training"]["step_kept"] == int(best) < 10
    assert same_weights(long, sleepzoo.train("tiny", contrary, tmp_path / "short", steps=int(best), **settings))


@pytest.mark.parametrize(("keep", "step"), [("loss", 1), ("accuracy", 2), ("macro_f1", 3)])
def test_the_best_is_by_the_measure_that_is_asked_for(cohort, tmp_path, monkeypatch, keep, step):
    scores = iter([Scores([0.1], 0.2, 0.2), Scores([0.5], 0.9, 0.3), Scores([0.5], 0.9, 0.8), Scores([0.9], 0.1, 0.1)])
    monkeypatch.setattr(Validator, "run", lambda self, stop: next(scores))
    assert fit(cohort, tmp_path, steps=4, validate_every=1, keep=keep)[0].state.best_step == step


def test_the_best_weights_outlive_a_resume(contrary, tmp_path):
    settings = {"validate_every": 2, "keep": "loss", "seed": 3}
    first = fit(contrary, tmp_path / "out", steps=6, **settings)[0]
    second = fit(contrary, tmp_path / "out", steps=10, **settings)[0]
    assert first.state.best_step == second.state.best_step < 6
    torch.testing.assert_close(first.model.state(), second.model.state())


def test_training_windows_are_the_features_that_staging_computes(tmp_path):
    signal = eeg(12)
    # Of these two flat stretches, the first costs its epoch and the second is filled in.
    signal[9 * 3000 : 10 * 3000] = signal[11 * 3000 : 11 * 3000 + 200] = 0
    write_night(tmp_path / "a.edf", 12)
    (tmp_path / "a.edf").write_bytes(simulated_edf({"EEG C4-M1": (signal, 100)}))
    model = create("seqsleepnet", window=4, lstm="plain")
    (night,) = prepare_all(find_nights(tmp_path), Preparation(model))
    windows, front = Windows([night], model, 4), model.preprocessing
    batch = windows.preprocess(windows.read([0, 1, 2]))
    assert batch.codes.flatten().tolist() == [0] * 6 + [1, 1, 1, -1, 1, 1]
    assert (night.scored, front.margin > 0) == (11, True)

    (features,) = front(functional.pad(torch.tensor(night.waveform())[None], (front.margin,) * 2, "replicate"))
    statistics = front.measure([features])[np.arange(12) != 9].mean(0, keepdim=True)
    (expected,) = front.normalise([features], statistics)
    torch.testing.assert_close(batch.views[0][:2].flatten(0, 1), expected[:8], atol=0.02, rtol=0)
    # A flat epoch is hundreds of decibels off, and would skew batch normalisation even though it is masked.
    assert batch.views[0][2].mean((1, 2, 3)).abs().max() < 3 < expected[9].mean().abs()


def test_a_held_out_subjects_unscored_night_is_not_trained_on():
    nights = [Prepared(Path(), subject, 9, scored, [], "", False) for subject in "abc" for scored in (9, 0)]
    (split,) = make_splits(nights, Recipe(test=1), held_out=["a"])
    roles = split.subjects()
    assert (roles["validation"], sorted(roles["training"] + roles["test"])) == (["a"], ["b", "c"])
    assert [len(each) for each in (split.training, split.validation, split.test)] == [2, 1, 1]


def test_a_stage_with_no_weight_is_never_learned(cohort, tmp_path):
    fitted, _, split = fit(cohort, tmp_path, class_weights=(1, 1, 1, 0, 1), validation=0)
    with torch.no_grad():
        stages = fitted.model.eval()(torch.tensor(split.training[0].waveform())[None]).argmax(-1)
    assert 3 in split.training[0].array("codes")
    assert set(stages[0].tolist()) == {0, 1, 2, 4}


def test_weight_decay_follows_the_schedule_and_spares_what_the_network_says(cohort, tmp_path, monkeypatch, tiny_model):
    monkeypatch.setattr(tiny_model.Tiny, "undecayed", ("gru",))
    # With no class weighed there is no gradient, and AdamW only multiplies by 1 - rate × decay at each step.
    settings = {"optimizer": "adamw", "learning_rate": 0.1, "weight_decay": 2, "class_weights": [0] * 5}
    fitted, plan, _ = fit(cohort, tmp_path, steps=4, schedule="trapezoid", warmup=0.5, validation=0, **settings)
    before, after = plan.fresh_model().network, fitted.model.network
    torch.testing.assert_close(after.classify.weight, before.classify.weight * 0.95 * 0.85 * 0.85 * 0.95)
    assert after.gru.weight_hh_l0.equal(before.gru.weight_hh_l0)


@pytest.mark.parametrize(
    ("schedule", "rates"),
    [("constant", [0.5, 1, 1, 1]), ("cosine", [0.48776, 0.90451, 0.5, 0.02447]), ("trapezoid", [0.5, 1, 1, 0.5])],
)
def test_the_schedules(schedule, rates):
    recipe = Recipe(learning_rate=1, schedule=schedule, warmup=0.2)
    assert [schedule_factor(recipe, done) for done in (0.1, 0.2, 0.5, 0.9)] == pytest.approx(rates, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "kind", "defaults"),
    [
        ("adam", torch.optim.Adam, {"amsgrad": False}),
        ("amsgrad", torch.optim.Adam, {"amsgrad": True}),
        ("adadelta", torch.optim.Adadelta, {"rho": 0.95}),
        ("rmsprop", torch.optim.RMSprop, {"alpha": 0.9}),
        ("sgd", torch.optim.SGD, {"momentum": 0.9}),
    ],
)
def test_the_optimizers_are_the_papers(name, kind, defaults):
    optimizer = make_optimizer(create("tiny"), Recipe(optimizer=name))
    assert type(optimizer) is kind
    assert defaults.items() <= optimizer.defaults.items()


def test_passes_set_the_length_and_the_validations(cohort, tmp_path):
    # Six nights of 10 windows, in batches of 12.
    settings = {"window_stride": 6, "validate_every": 0, "validate_passes": 1, "validation": 0}
    fitted = fit(cohort, tmp_path, passes=3, batch_size=12, **settings)[0]
    assert [row["step"] for row in fitted.state.log] == [5, 10, 15]


def test_the_lstms_gates_are_forget_input_output_and_candidate():
    lstm = BiLSTM(1, 1, steps=2).eval()
    with torch.no_grad():
        lstm.cells.input_weight.zero_()
        lstm.cells.hidden_weight.zero_()
        lstm.cells.cell_norm.scale.fill_(1)
        # The gates are then 0.9, 0.5 and 0.2, and the candidate is 0.8.
        lstm.cells.hidden_norm.offset[:] = torch.tensor([math.log(9), 0, math.log(0.25), math.atanh(0.8)])
        outputs = lstm(torch.zeros(1, 2, 1))
    first, second = 0.2 * math.tanh(0.5 * 0.8), 0.2 * math.tanh(0.9 * 0.4 + 0.5 * 0.8)
    torch.testing.assert_close(outputs, torch.tensor([[[first, second], [second, first]]]), atol=1e-5, rtol=0)


def test_the_lstm_keeps_running_statistics_for_each_step():
    lstm = BiLSTM(1, 1, steps=2)
    with torch.no_grad():
        lstm.cells.input_weight.fill_(1)
    lstm(torch.tensor([[[1.0], [10]], [[3], [30]]]))
    # The backward direction meets the steps in the other order.
    norm = lstm.cells.input_norm
    torch.testing.assert_close(norm.mean[:, :, 0, 0], 0.05 * torch.tensor([[2.0, 20], [20, 2]]))
    torch.testing.assert_close(norm.variance[:, :, 0, 0], 0.95 + 0.05 * torch.tensor([[1.0, 100], [100, 1]]))


def test_validation_counts_each_scored_epoch_once_whatever_its_batch(tmp_path, monkeypatch):
    write_night(tmp_path / "data" / "a.edf", 12)
    codes = np.where(np.arange(120) % 7 == 0, -1, cycling_stages(120, 1))
    write_scoring(write_night(tmp_path / "data" / "b.edf", 120, seed=1), codes)
    score, sizes = Validator._score, []

    def on_a_small_gpu(self, excerpts):
        sizes.append(len(excerpts.codes))
        if sizes[-1] > 9:
            raise torch.OutOfMemoryError
        return score(self, excerpts)

    monkeypatch.setattr(Validator, "_score", on_a_small_gpu)
    fitted, _, split = fit(tmp_path / "data", tmp_path, options={"stride": 6}, steps=3, batch_size=16, seed=3)
    assert (split.validation[0].subject, sizes) == ("b", [16, 8, 8, 4])
    with torch.no_grad():
        logits = fitted.model.eval()(torch.tensor(split.validation[0].waveform())[None])[0]
    expected = metrics.agreement(metrics.confusion(codes, logits.argmax(1).numpy()))
    loss = functional.cross_entropy(logits, torch.tensor(codes), ignore_index=-1).item()
    row = fitted.state.log[-1]
    assert [row[f"validation_{name}"] for name in ("loss", "accuracy", "macro_f1")] == pytest.approx(
        [loss, expected["accuracy"], expected["macro_f1"]], abs=1e-4
    )


def test_a_gpu_validates_in_large_batches():
    assert [validation_batch(32, torch.device(kind)) for kind in ("cpu", "cuda")] == [32, 256]


def test_recurrent_layers_can_be_kept_out_of_autocast():
    network = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.LSTM(4, 4))
    keep_recurrent_layers_in_fp32(network, torch.device("cpu"))
    with torch.autocast("cpu", torch.bfloat16):
        lowered = network[0](torch.randn(3, 2, 4))
        outputs = network[1](lowered)[0]
    assert (lowered.dtype, outputs.dtype) == (torch.bfloat16, torch.float32)
    assert outputs.equal(network[1](lowered.float())[0])


def test_the_cohorts_statistics_are_of_the_training_subjects_alone(cohort, tmp_path):
    fitted, _, split = fit(cohort, tmp_path, options={"normalisation": "cohort"}, steps=1, test=2)
    expected = np.mean([night.array("night") for night in split.training], 0)
    np.testing.assert_allclose(fitted.model.preprocessing.cohort[0], expected, rtol=1e-5)


def test_balance_draws_a_rare_stage_as_often_as_a_common_one(tmp_path, monkeypatch):
    write_scoring(write_night(tmp_path / "data" / "a.edf", 120), np.where(np.arange(120) == 50, 1, 2))
    read, numbers = BalancedWindows.read, []
    monkeypatch.setattr(BalancedWindows, "read", lambda self, some: numbers.extend(some) or read(self, some))
    fit(tmp_path / "data", tmp_path, balance=True, steps=10, batch_size=32, window_stride=6, validation=0)
    around_the_rare_epoch = Counter(number for number in numbers if 45 <= number <= 50)
    assert len(around_the_rare_epoch) == 6
    assert 0.42 < around_the_rare_epoch.total() / len(numbers) < 0.62


class Listening(Objective):
    listens, starts_after, title, head_names = True, 2, "Blending", ("first", "second")


@pytest.fixture
def listening(monkeypatch, tiny_model):
    def heads(self, encoded):
        logits = self.combine(encoded)
        return torch.stack([0 * logits, logits])

    monkeypatch.setattr(tiny_model, "RECIPE", replace(tiny_model.RECIPE, objective=Listening))
    monkeypatch.setattr(tiny_model.Tiny, "heads", heads)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"validation": 0, "steps": 3}, "it needs scored subjects both to train and to validate on"),
        ({"steps": 2}, r"it starts after 2 validation\(s\), and the run has 1 before"),
        ({"steps": 99, "minutes": 1e-9}, r"it starts after 2 validation\(s\), and the run has 0 before"),
    ],
)
def test_an_objective_that_never_acts_is_said_to_be_off(cohort, tmp_path, listening, settings, reason):
    with pytest.warns(SleepzooWarning, match=f"Blending is off in this run: {reason}") as caught:
        folder = sleepzoo.train("tiny", cohort, tmp_path / "out", validate_every=1, **settings)
    assert len(caught) == 1
    assert "Blending is off in this run" in (folder / "README.md").read_text("utf-8")


@pytest.mark.filterwarnings("error::sleepzoo.SleepzooWarning")
def test_each_heads_validation_loss_is_logged(cohort, tmp_path, listening):
    row = fit(cohort, tmp_path, steps=3, validate_every=1)[0].state.log[-1]
    assert row["validation_loss_first"] == pytest.approx(math.log(5), abs=1e-5)
    assert row["validation_loss_second"] == row["validation_loss"] != row["validation_loss_first"]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_the_callers_allocator_is_put_back_even_after_a_failure(cohort, tmp_path):
    class Info(ctypes.Structure):
        _fields_ = [(name, ctypes.c_int) for name in ("arena", "free", "fast", "mapped", *"abcdef")]

    libc = ctypes.CDLL(None)
    libc.mallinfo.restype = Info

    def maps_large_blocks():
        before = libc.mallinfo().mapped
        block = np.empty(2**31, np.uint8)
        return libc.mallinfo().mapped > before and len(block) > 0

    with pytest.raises(sleepzoo.SleepzooError, match="not finite"):
        fit(cohort, tmp_path, options={"fault": "nan"})
    assert maps_large_blocks()
