"""A run's whole state in one safetensors file, so that resuming needs no pickle and is all or nothing."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import write_atomically
from sleepzoo.networks.torch_model import portable
from sleepzoo.zoo.bundle import check_version

CHECKPOINT = "checkpoint.safetensors"
CHECKPOINT_FORMAT = 1
# The metadata entry that holds the TrainingState.
STATE_KEY = "standing"


@dataclass
class TrainingState:
    """Where a run has got to. The fields' names are the keys in stored checkpoints."""

    # What the run is: data, options and recipe. Another run may not continue it.
    identity: dict[str, Any]
    step: int = 0
    seconds: float = 0.0
    # The part of `seconds` that was spent waiting for data.
    waited: float = 0.0
    best_score: float | None = None
    best_step: int = 0
    # Validations since the best one.
    stale: int = 0
    objective: dict[str, Any] = field(default_factory=dict)
    scaler: dict[str, Any] = field(default_factory=dict)
    # A row for each validation.
    log: list[dict[str, float]] = field(default_factory=list)
    # The sum and count of the losses since the last row of the log.
    running: list[float] = field(default_factory=lambda: [0.0, 0.0])


@dataclass(frozen=True)
class Checkpoint:
    state: TrainingState
    weights: dict[str, Tensor]
    best: dict[str, Tensor]
    optimizer: dict[int, dict[str, Tensor]]


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    groups = {"weights": checkpoint.weights, "best": checkpoint.best}
    groups |= {f"optimizer{number}": state for number, state in checkpoint.optimizer.items()}
    tensors = {f"{group}/{name}": portable(value) for group, each in groups.items() for name, value in each.items()}
    metadata = {"format_version": str(CHECKPOINT_FORMAT), STATE_KEY: json.dumps(asdict(checkpoint.state))}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def load_state(path: Path) -> TrainingState:
    """A checkpoint's state, without reading its tensors."""
    with _opened(path) as file:
        return TrainingState(**json.loads(file.metadata()[STATE_KEY]))


def load_checkpoint(path: Path) -> Checkpoint:
    groups: dict[str, dict[str, Tensor]] = {}
    with _opened(path) as file:
        for key in file.keys():  # noqa: SIM118 (it is not a dict)
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = file.get_tensor(key).clone()
        weights, best = groups.pop("weights"), groups.pop("best", {})
        optimizer = {int(group.removeprefix("optimizer")): state for group, state in groups.items()}
    return Checkpoint(load_state(path), weights, best, optimizer)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            check_version(int(file.metadata()["format_version"]), path)
            yield file
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise SleepzooError(f"{path} is not a readable checkpoint ({error}). Remove it to start again.") from error
