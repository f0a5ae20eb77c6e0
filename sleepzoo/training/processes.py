"""Setting up Accelerate, in one process or in the several that torchrun starts."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from accelerate import Accelerator, DistributedDataParallelKwargs, InitProcessGroupKwargs
from accelerate.state import AcceleratorState
from accelerate.utils import parse_flag_from_env

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.training.allocator import keeping_freed_memory


def device_type() -> str:
    """Choose `cuda`, `mps` or `cpu`. On CUDA, Accelerate gives each process the GPU of its local rank."""
    if parse_flag_from_env("ACCELERATE_USE_CPU"):
        return "cpu"
    if torch.cuda.is_available():
        return "cuda"
    # Accelerate cannot connect processes on MPS. Each would take itself for the only one, and train alone.
    return "mps" if torch.backends.mps.is_available() and _launched() == 1 else "cpu"


@contextmanager
def accelerated(precision: str = "no", tensorboard: bool = False) -> Iterator[Accelerator]:
    """Connect the processes. Only the first one shows messages and warnings."""
    launched, on_cpu = _launched(), device_type() == "cpu"
    # Accelerate keeps its settings for the life of the process, and a script may train twice. The processes'
    # connection is in the partial state, and stays.
    AcceleratorState._reset_state(reset_partial_state=launched == 1)
    # The others wait while the first process prepares a cohort or scores a fold.
    group = InitProcessGroupKwargs(timeout=timedelta(hours=24))
    if launched > 1 and on_cpu:
        group.backend = "gloo"
    if launched > 1 and os.environ.get("RANK", "0") == "0":
        _warn_of_devices()
    accelerator = Accelerator(
        cpu=on_cpu,
        mixed_precision=precision,
        kwargs_handlers=[group, DistributedDataParallelKwargs(find_unused_parameters=True)],
        log_with="tensorboard" if tensorboard else None,
        # Each run names its tracker by a whole path.
        project_dir=".",
    )
    if accelerator.num_processes < launched:
        raise SleepzooError(
            f"WORLD_SIZE is {launched}, but the processes are not connected. Start them with torchrun or "
            "`accelerate launch`, or unset WORLD_SIZE."
        )
    level = log.level
    with warnings.catch_warnings(), keeping_freed_memory():
        if not accelerator.is_main_process:
            log.setLevel(logging.ERROR)
            warnings.simplefilter("ignore")
        try:
            yield accelerator
        finally:
            log.setLevel(level)


def _launched() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def _warn_of_devices() -> None:
    local, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", "1")), torch.cuda.device_count()
    if device_type() == "cuda" and local > gpus:
        warn(f"{local} processes see only {gpus} GPU(s), and NCCL refuses two on one GPU. Lower --nproc-per-node.")
    elif device_type() == "cpu" and torch.backends.mps.is_available():
        warn("Several processes cannot share Apple's GPU (MPS), so they train on the CPU. One process would use it.")
