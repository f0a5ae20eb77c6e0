"""Training under torchrun. Starting it is slow, so one launch of this very file does all that is checked here."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest
import torch

import sleepzoo
from sleepzoo.cli import main
from sleepzoo.plugin import Arm, Experiment
from sleepzoo.training.checkpoints import load_state
from sleepzoo.training.loop import Trainer
from support import run, write_night, write_scoring
from support.training import SHORT_NIGHTS, fit, log_of

pytestmark = SHORT_NIGHTS

# One process has a single window. Adadelta's step grows with the gradient, where Adam's would blow up rounding errors.
LSTM = {"options": {"dropout": 0, "window": 3}, "batch_size": 3, "optimizer": "adadelta", "learning_rate": 1}
LSTM |= {"steps": 2, "validation": 0}
EXPERIMENT = Experiment(
    name="tiny-precisions",
    summary="",
    citation="",
    dataset=None,
    recipe={"test": 2, "validation": 1, "steps": 2},
    arms=[Arm(label=precision, model="tiny", recipe={"precision": precision}) for precision in ("fp32", "bf16")],
)


def stopped_by_one_process(cohort):
    """Only the second process gets the signal. Return how this one exits, and the step that is saved by then."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stopped:
        if os.environ["RANK"] == "1":
            patch.setenv("TINY_STOP_AT", "3")
        fit(cohort, Path("stopped"))
    return stopped.value.code, load_state(Path("stopped/training/checkpoint.safetensors")).step


def in_each_process(cohort):
    found = {"lstm": fit("holed", Path("lstm"), "seqsleepnet", **LSTM)[0].model.state()}
    found["results"] = sleepzoo.reproduce(EXPERIMENT, cohort, "experiment")
    found["stopped"] = stopped_by_one_process(cohort)
    original = Trainer.fit

    def watched(self, *arguments, **named):
        state = original(self, *arguments, **named)
        (batch,) = self._sampler.batches(0, 1)
        found.update(weights=self.torch_model.state(), blending=self._objective.state, batch=batch.views[0])
        return state

    Trainer.fit = watched
    options = [f"--option={each}" for each in ("width=0.05", "window=4", "lstm=plain", "scaling=robust")]
    settings = ["--steps=6", "--batch-size=4", "--learning-rate=3e-3", "--set=validate_every=2", "--set=keep=last"]
    main(["train", "xsleepnet1", cohort, "-o", "blended", *options, *settings], standalone_mode=False)
    torch.save(found | {"backend": str(torch.distributed.get_backend())}, f"{os.environ['RANK']}.pt")


def test_two_processes_match_one_stop_together_agree_on_blending_and_reproduce_an_experiment(cohort, tmp_path):
    write_scoring(write_night(tmp_path / "holed" / "a.edf", 12), [0, -1, -1, 1, 2, 2, -1, 3, 4, 4, -1, 0])
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launch += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    run([*launch, __file__, cohort], env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"})
    first, second = (torch.load(f"{rank}.pt") for rank in (0, 1))

    assert first["stopped"] == second["stopped"] == (128 + signal.SIGTERM, 3)

    # The batch-normalised LSTM's weights and statistics go where one process takes them, masked epochs and all.
    fitted, plan, _ = fit("holed", tmp_path / "alone", "seqsleepnet", **LSTM)
    start, alone = plan.fresh_model().state(), fitted.model.state()
    assert not alone["network.sequence.cells.input_weight"].equal(start["network.sequence.cells.input_weight"])
    for name, value in (*first["lstm"].items(), *second["lstm"].items()):
        assert (value - alone[name]).norm() <= 0.02 * (alone[name] - start[name]).norm() + 1e-5, name

    assert first["results"] == second["results"] == json.loads(Path("experiment/results.json").read_text("utf-8"))
    assert [len(row["scores"]["subjects"]) for row in first["results"]["rows"]] == [2, 2]
    assert "each process's share of the batch" in Path("experiment/bf16/README.md").read_text("utf-8")

    assert all(value.equal(second["weights"][name]) for name, value in first["weights"].items())
    assert first["blending"] == second["blending"]
    assert first["blending"]["weights"] != [1 / 3] * 3
    assert (len(first["batch"]), first["batch"].equal(second["batch"]), first["backend"]) == (2, False, "gloo")
    assert {"weight_joint", "validation_loss_raw"} <= set(log_of(Path("blended"))[0])
    assert load_state(Path("blended/training/checkpoint.safetensors")).objective == first["blending"]
    assert sleepzoo.load("blended").name == "xsleepnet1-custom"


if __name__ == "__main__":
    in_each_process(sys.argv[1])
