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

# Nights of one hour keep the cache of 4,000 to 6 GB. Reading a window does not depend on its night's length.
EPOCHS, FILES = 120, 4
STEPS = 300
# A guess at one step of XSleepNet on a GPU, for a batch of 32 windows of 20 epochs. We have no GPU to measure it on.
GPU_SECONDS = 0.03


def linked_cohort(bench: Bench, nights: int) -> Path:
    """Link to a few recordings. Each night has another scoring, or it would be skipped as a copy."""
    folder, random = bench.work / f"linked-{nights}", np.random.default_rng(0)
    if not folder.exists():
        folder.mkdir(parents=True)
        for number in range(FILES):
            signal = simulate_eeg(simulate_stages(EPOCHS, random), 100, random)
            (bench.work / f"source-{number}.edf").write_bytes(simulated_edf({"EEG": (signal, 100)}))
        for night in range(nights):
            (folder / f"s{night}.edf").symlink_to(bench.work / f"source-{night % FILES}.edf")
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
        again = [in_new_process(bench, at_gpu_speed, data) for _ in range(bench.repeats)]
        usual = {name: np.median([each[name] for each in again]) for name in first}
        times = [f"{seconds:.1f}" for seconds in (first["preparation"], first["first_step"], usual["first_step"])]
        batch = [f"{1000 * usual['reading']:.1f}", f"{usual['waiting']:.1%}", f"{usual['megabytes']:.0f}"]
        rows.append([f"{nights:,}", *times, *batch])
    header = ["Nights", "Preparation, CPU s", "To the first step, CPU s", "The same with a full cache"]
    print_table([*header, "Reading a batch, ms", "Waiting", "Peak MB"], rows)


def validation_share(bench: Bench) -> None:
    # 900 of these short nights have as many windows as SHHS's 100 validation subjects.
    shares = in_new_process(bench, on_shhs_validation, linked_cohort(bench, 4000), 900)
    print_table(["Steps between validations", "Share of the run"], [[steps, f"{share:.0%}"] for steps, share in shares])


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


def on_shhs_validation(output: str, data: str, subjects: str) -> list[tuple[int, float]]:
    """Time some steps of XSleepNet2 and part of a validation on the CPU, and scale them to the run's schedule."""
    from sleepzoo.training.loop import Trainer

    shares = []

    def measure(trainer: Trainer, *_: Any, **__: Any) -> None:
        validators = [each for each in (trainer._validator, trainer._training_validator) if each]
        batches, size, count = trainer._sampler.batches(0, 4), trainer.recipe.batch_size, 3
        trainer._state = mock.Mock(step=0, seconds=0, waited=0, running=[0, 0])
        trainer.torch_model.preprocessing.cohort[0] = trainer._cohort
        trainer._step(batches)
        began = time.process_time()
        for _step in range(count):
            trainer._step(batches)
        stepped = time.process_time()
        trainer.torch_model.eval()
        validators[0]._totals(list(range(count * size)), None)
        in_steps = (time.process_time() - stepped) / (stepped - began) * sum(map(len, validators)) / size
        for steps in (trainer.recipe.validate_every, trainer.schedule.interval):
            shares.append((steps, in_steps / (in_steps + steps)))
        raise KeyboardInterrupt

    with mock.patch.object(Trainer, "fit", measure), suppress(KeyboardInterrupt):
        fit(output, data, "xsleepnet2", {}, validation=int(subjects))
    return shares


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
