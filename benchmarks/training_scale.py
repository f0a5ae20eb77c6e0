"""Training on 400 and on 4,000 simulated nights, and the share of a run that validation takes."""

import json
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from harness import Bench, output_of, print_table
from sleepzoo.domain.hypnogram import labels_of
from sleepzoo.domain.simulation import simulate_eeg, simulate_stages
from sleepzoo.io.simulated import simulated_edf

# Nights of 20 minutes keep the cache of 4,000 to 2 GB. Reading a window does not depend on its night's length.
EPOCHS, FILES = 40, 4
STEPS = 300
# A guess at one step of XSleepNet on a GPU, for a batch of 32 windows of 20 epochs. We have no GPU to measure it on.
GPU_SECONDS = 0.03
# On SHHS, XSleepNet2 validates on 100 subjects and on as many training subjects. A night has about 54 windows.
SHHS_VALIDATED, SHHS_TRAINING_WINDOWS = 2 * 100 * 54, 4_000_000


def linked_cohort(bench: Bench, nights: int) -> Path:
    """Link to a few recordings. Symbolic links, or equal scorings, would make the nights count as copies."""
    folder, random = bench.work / f"linked-{nights}", np.random.default_rng(0)
    if not folder.exists():
        folder.mkdir(parents=True)
        for number in range(FILES):
            signal = simulate_eeg(simulate_stages(EPOCHS, random), 100, random)
            (bench.work / f"source-{number}.edf").write_bytes(simulated_edf({"EEG": (signal, 100)}))
        for night in range(nights):
            (folder / f"s{night}.edf").hardlink_to(bench.work / f"source-{night % FILES}.edf")
            (folder / f"s{night}.txt").write_text("\n".join(labels_of(random.integers(5, size=EPOCHS))))
    return folder


def in_new_process(bench: Bench, function: Callable[..., object], *arguments: object) -> Any:
    with mock.patch.dict(os.environ, SLEEPZOO_HOME=str(bench.work / "linked-cache")):
        shutil.rmtree(bench.work / "run", ignore_errors=True)
        return json.loads(output_of([sys.executable, __file__, function.__name__, bench.work / "run", *arguments]))


def scale(bench: Bench) -> None:
    rows = []
    for nights in (400, 4000):
        data = linked_cohort(bench, nights)
        shutil.rmtree(bench.work / "linked-cache", ignore_errors=True)
        first = in_new_process(bench, at_gpu_speed, data)
        assert first["nights"] == nights
        again = [in_new_process(bench, at_gpu_speed, data) for _ in range(bench.repeats)]
        usual = {name: np.median([each[name] for each in again]) for name in first}
        times = [f"{seconds:.1f}" for seconds in (first["preparation"], first["first_step"], usual["first_step"])]
        batch = [f"{1000 * usual['reading']:.1f}", f"{usual['waiting']:.1%}", f"{usual['megabytes']:.0f}"]
        rows.append([f"{nights:,}", *times, *batch])
    header = ["Nights", "Preparation, CPU s", "To the first step, CPU s", "The same with a full cache"]
    print_table([*header, "Reading a batch, ms", "Waiting", "Peak MB"], rows)


def validation_share(bench: Bench) -> None:
    shares = in_new_process(bench, on_shhs_validation, linked_cohort(bench, 40))
    print_table(["Steps between validations", "Share of the run"], [[steps, f"{share:.1%}"] for steps, share in shares])


def fit(output: str, data: str, architecture: str, options: dict[str, Any], **settings: Any) -> tuple[Any, float]:
    """Run `train` up to the end of training. Return what was fitted, and the CPU seconds of preparation."""
    from sleepzoo.datasets.finding import find_nights
    from sleepzoo.training.plan import make_plan
    from sleepzoo.training.processes import accelerated
    from sleepzoo.training.provenance import Credits
    from sleepzoo.training.runs import Run

    plan = make_plan(architecture, None, None, options, settings | {"precision": "fp32"}, None)
    run, nights = Run(plan, Path(output), Credits(), jobs=1).resumed(), find_nights(data)
    with accelerated() as accelerator:
        began = time.process_time()
        (split,) = run.splits(accelerator, nights)
        preparation = time.process_time() - began
        return run.fit(accelerator, split, run.output), preparation


def at_gpu_speed(output: str, data: str) -> dict[str, float]:
    """Use the real trainer's reading, with a pause in place of the device's work."""
    import resource

    from sleepzoo.training.loop import Trainer
    from sleepzoo.training.windows import Windows

    found: dict[str, float] = {}

    def step(trainer: Trainer, batches: Iterator[object]) -> None:
        found.setdefault("first_step", time.process_time())
        sampler = trainer._sampler
        next(batches)
        time.sleep(GPU_SECONDS)
        trainer._state.step += 1
        if trainer._state.step == STEPS:
            found["nights"] = len(sampler.windows.nights)
            found["waiting"] = sampler.waited / (sampler.waited + STEPS * GPU_SECONDS)
            reading_began = time.thread_time()
            for number in range(STEPS, STEPS + 50):
                sampler._read(number)
            found["reading"] = (time.thread_time() - reading_began) / 50

    # Spectrograms are computed on the device too.
    with mock.patch.object(Trainer, "_step", step), mock.patch.object(Windows, "preprocess", lambda _, batch: batch):
        _, found["preparation"] = fit(output, data, "seqsleepnet", {"lstm": "plain"}, steps=STEPS, validation=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return found | {"megabytes": peak / 1e6}


def on_shhs_validation(output: str, data: str) -> list[tuple[int, float]]:
    """Time some steps of XSleepNet2 and part of a validation on the CPU, and scale them to the size of SHHS."""
    from sleepzoo.training.loop import Trainer
    from sleepzoo.training.schedule import Schedule

    shares = []

    def measure(trainer: Trainer, *_: Any, **__: Any) -> None:
        assert trainer._validator
        batches, size, count = trainer._sampler.batches(0, 4), trainer.recipe.batch_size, 3
        trainer._state = mock.Mock(step=0, seconds=0, waited=0, running=[0, 0])
        trainer.torch_model.preprocessing.cohort[0] = trainer._cohort
        trainer._step(batches)
        began = time.process_time()
        for _step in range(count):
            trainer._step(batches)
        stepped = time.process_time()
        trainer.torch_model.eval()
        trainer._validator._totals(list(range(size)) * count, None)
        in_steps = (time.process_time() - stepped) / (stepped - began) * SHHS_VALIDATED / size
        schedule = Schedule(trainer.recipe, SHHS_TRAINING_WINDOWS, SHHS_VALIDATED)
        for steps in (trainer.recipe.validate_every, schedule.interval):
            shares.append((steps, in_steps / (in_steps + steps)))
        raise KeyboardInterrupt

    with mock.patch.object(Trainer, "fit", measure), suppress(KeyboardInterrupt):
        fit(output, data, "xsleepnet2", {}, validation=20)
    return shares


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
