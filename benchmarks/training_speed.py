"""The trainer against PhysioEx's SeqSleepNet in a bare loop."""

import importlib.util
import os
import shutil
import sys
import time
from typing import Any
from unittest import mock

import numpy as np
import torch

import sleepzoo
from harness import Bench, print_table
from sleepzoo.domain.hypnogram import labels_of
from sleepzoo.domain.simulation import simulate_eeg, simulate_stages
from sleepzoo.io.simulated import simulated_edf
from sleepzoo.training.checkpoints import load_state

BATCH, WINDOW, STEPS = 32, 20, 30


def simulated_cohort(bench: Bench, nights: int) -> str:
    folder, random = bench.work / f"nights-{nights}", np.random.default_rng(0)
    if not folder.exists():
        folder.mkdir()
        stages = simulate_stages(960, random)
        content = simulated_edf({"EEG": (simulate_eeg(stages, 100, random), 100)})
        for night in range(nights):
            # Each differs in its last sample, or the cache would see copies.
            (folder / f"s{night}.edf").write_bytes(content[:-2] + night.to_bytes(2, "little"))
            (folder / f"s{night}.txt").write_text("\n".join(labels_of(stages)))
    return str(folder)


def physioex_network(bench: Bench, **options: int) -> Any:
    """Load the network without the trainer and the datasets that its module imports."""
    source = bench.peer_python.parent.parent / "physioex" / "physioex" / "models" / "seqsleepnet.py"
    spec = importlib.util.spec_from_file_location("their_seqsleepnet", source)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    unused = ("torchinfo", "physioex.train.trainer", "physioex.data.dataset")
    with mock.patch.dict(sys.modules, dict.fromkeys(unused, mock.Mock())):
        spec.loader.exec_module(module)
    return module.SeqSleepNet(in_chan=1, **options)


def training(bench: Bench) -> None:
    data, output = simulated_cohort(bench, 50), bench.work / "run"

    def ours(precision: str) -> tuple[float, float]:
        shutil.rmtree(output, ignore_errors=True)
        sleepzoo.train(
            "seqsleepnet", data, output, options={"lstm": "plain"}, steps=STEPS, validation=0, precision=precision
        )
        state = load_state(output / "training" / "checkpoint.safetensors")
        return STEPS * BATCH * WINDOW / state.seconds, state.waited / state.seconds

    def theirs(steps: int, **options: int) -> tuple[float, float]:
        network = physioex_network(bench, **options)
        optimizer, batch = torch.optim.Adam(network.parameters(), 1e-4), torch.randn(BATCH, WINDOW, 1, 29, 129)
        labels, began = torch.randint(5, (BATCH * WINDOW,)), time.perf_counter()
        for _ in range(steps):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(network(batch).flatten(0, 1), labels).backward()
            optimizer.step()
        return steps * BATCH * WINDOW / (time.perf_counter() - began), 0.0

    with mock.patch.dict(os.environ, SLEEPZOO_HOME=str(bench.work / "cache")):
        results = bench.interleaved(
            {
                "PhysioEx 2.0.4 as it comes (4 layers), bare loop": lambda: theirs(6),
                "PhysioEx cut to our 1 layer, bare loop": lambda: theirs(STEPS, seqnlayer1=1, seqnlayer2=1),
                "`sleepzoo train`, default precision": lambda: ours("auto"),
                "`sleepzoo train`, fp32": lambda: ours("fp32"),
            },
            warm_up=False,
        )
    rows = [[name, f"{speed:,.0f}", f"{waiting:.1%}" if waiting else ""] for name, (speed, waiting) in results.items()]
    print_table(["Training", "Epochs a second", "Waiting for data"], rows)
