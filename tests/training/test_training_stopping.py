"""A run that is stopped loses little, says how to resume, and resumes to the same weights."""

import os
import signal
import sys
from pathlib import Path

import pytest
import torch

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.training import loop, output, results
from sleepzoo.training.checkpoints import load_state
from sleepzoo.training.loop import Trainer
from sleepzoo.training.stopping import postponing_signals
from sleepzoo.training.validation import Validator
from support import cli, command, run
from support.training import SHORT_NIGHTS, fit, no_curves, same_weights  # noqa: F401

pytestmark = SHORT_NIGHTS


def after_call(patch, owner, name, number, action):
    """Do something right after a method's call of this number."""
    original, calls = getattr(owner, name), []

    def watched(*arguments):
        result = original(*arguments)
        calls.append(name)
        if len(calls) == number:
            action()
        return result

    patch.setattr(owner, name, watched)
    return calls


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def state_in(folder):
    return load_state(Path(folder) / "training" / "checkpoint.safetensors")


class Counting(torch.optim.Optimizer):
    """Like some published optimizers, it keeps plain numbers in its state and in its groups."""

    def __init__(self, groups, lr):
        super().__init__(groups, {"lr": lr, "scale": 1.0})

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            group["scale"] *= 0.9
            for parameter in group["params"]:
                count = self.state[parameter]["count"] = self.state[parameter].get("count", 0) + 1
                parameter -= group["lr"] * group["scale"] * parameter.grad / count


@pytest.mark.parametrize(
    "settings", [{}, {"augment": True}, {"compose": True}, {"optimizer": "sgd"}, {"optimizer": Counting}], ids=str
)
def test_ctrl_c_loses_no_step_and_the_run_resumes_to_the_same_weights(cohort, tmp_path, monkeypatch, settings):
    settings |= {"steps": 20, "batch_size": 2, "keep": "last"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_call(patch, Trainer, "_loss", 13, ctrl_c)
        fit(cohort, tmp_path / "stopped", **settings)
    assert (state_in("stopped").step, signal.getsignal(signal.SIGINT)) == (13, signal.default_int_handler)
    resumed, whole = (fit(cohort, tmp_path / name, **settings)[0].model.state() for name in ("stopped", "whole"))
    torch.testing.assert_close(resumed, whole, atol=0, rtol=0)


def test_a_validation_that_is_cut_short_is_repeated(cohort, tmp_path, monkeypatch):
    settings = {"steps": 4, "validate_every": 2, "validation": 2}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        batches = after_call(patch, Validator, "_score", 1, ctrl_c)
        fit(cohort, tmp_path / "stopped", **settings)
    assert (len(batches), state_in("stopped").step, state_in("stopped").log) == (1, 2, [])
    resumed, whole = (fit(cohort, tmp_path / name, **settings)[0].state.log for name in ("stopped", "whole"))
    assert [row | {"seconds": 0} for row in resumed] == [row | {"seconds": 0} for row in whole]


def test_a_second_ctrl_c_acts_at_once_and_a_second_sigterm_does_not():
    reached = []
    with pytest.raises(KeyboardInterrupt), postponing_signals():
        for _ in range(2):
            ctrl_c()
            reached.append("SIGINT")
    with pytest.raises(SystemExit, match="143"), postponing_signals():
        for _ in range(2):
            signal.raise_signal(signal.SIGTERM)
            reached.append("SIGTERM")
    assert reached == ["SIGINT", "SIGTERM", "SIGTERM"]


def test_checkpoints_follow_the_clock_and_not_the_validations(cohort, tmp_path, monkeypatch):
    step, saved = Trainer._step, []

    def slow_step(self, batches):
        step(self, batches)
        self._state.seconds += 45

    monkeypatch.setattr(Trainer, "_step", slow_step)
    monkeypatch.setattr(loop, "save_checkpoint", lambda path, checkpoint: saved.append(checkpoint.state.step))
    fit(cohort, tmp_path, steps=8, validate_every=1)
    assert saved == [0, 3, 6, 8]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot catch SIGTERM")
def test_after_sigterm_the_folder_gives_the_command_that_resumes(cohort, tmp_path):
    arguments = ["train", "tiny", str(cohort), "--steps", "24", "--batch-size", "2", "-o"]
    stopped = run(command(*arguments, "my run"), fails=True, env=os.environ | {"TINY_STOP_AT": "17"})
    assert (stopped.returncode, "Stopped at step 17, with a checkpoint" in stopped.stderr) == (143, True)
    cli(*arguments, "my run", "--seed", 1, fails=True)
    for use in (["stage", cohort / "p2.edf", "-o", "night.csv", "-m", "my run"], ["push", "my run", "me/model"]):
        message = cli(*use, fails=True).stderr
        assert "training run that has not finished" in message
        assert f"in {tmp_path}: sleepzoo {' '.join(arguments)} 'my run'" in message
    assert "Resuming from step 17" in cli(*arguments, "my run").stderr
    assert "not finished" not in cli("stage", cohort / "p2.edf", "-o", "night.csv", "-m", "my run").stderr
    cli(*arguments, "whole")
    assert same_weights(tmp_path / "my run", tmp_path / "whole")


def test_an_unfinished_cross_validation_says_how_to_resume(cohort, monkeypatch):
    after_call(monkeypatch, Trainer, "_loss", 1, ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        sleepzoo.train("tiny", cohort, "out", folds=2)
    for folder in ("out", "out/fold-1"):
        with pytest.raises(SleepzooError, match=r"has not finished.*the same `sleepzoo train` command or Python call"):
            sleepzoo.load(folder)


def test_the_bundle_comes_first_and_no_night_is_scored_twice(cohort, monkeypatch):
    stager, staged = results.stager, []

    def counting(pipeline):
        def stage(night):
            staged.append(night.folder)
            if len(staged) == 3:
                raise KeyboardInterrupt
            return stager(pipeline)(night)

        return stage

    monkeypatch.setattr(results, "stager", counting)
    exports = after_call(monkeypatch, output, "write_bundle", 0, None)
    settings = {"steps": 2, "hold_out": ["p1"], "test": 2}
    with pytest.raises(KeyboardInterrupt):
        sleepzoo.train("tiny", cohort, "out", **settings)
    with pytest.warns(SleepzooWarning, match="has not finished, so its weights or its card's figures are not final"):
        assert len(sleepzoo.stage(cohort / "p2.edf", "out")) == 60

    figures = sleepzoo.info(sleepzoo.train("tiny", cohort, "out", **settings))["results"]
    # Four nights are held out, and the one that was interrupted was begun twice.
    assert (len(figures), len(staged), len(set(staged))) == (2, 5, 4)
    facts = sleepzoo.info(sleepzoo.train("tiny", cohort, "out", tag="lab", licence="MIT", data_name="Ours", **settings))
    assert (facts["name"], facts["licence"], facts["results"]) == ("tiny-lab", "MIT", figures)
    assert "Ours" in Path("out/README.md").read_text("utf-8")
    assert (len(staged), len(exports)) == (5, 1)
