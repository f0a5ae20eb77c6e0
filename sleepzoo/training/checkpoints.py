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
# The entry for the part of the optimizer's state that is not tensors. Older checkpoints have none.
OPTIMIZER_KEY = "optimizer"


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

    @property
    def validations(self) -> int:
        """How many there were after the first step."""
        return sum(row["step"] > 0 for row in self.log)


@dataclass(frozen=True)
class Checkpoint:
    state: TrainingState
    weights: dict[str, Tensor]
    best: dict[str, Tensor]
    # As in an optimizer's `state_dict()`.
    optimizer: dict[str, Any]


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    states = {f"optimizer{number}": state for number, state in checkpoint.optimizer["state"].items()}
    tensors = {
        f"{group}/{name}": portable(value)
        for group, values in ({"weights": checkpoint.weights, "best": checkpoint.best} | states).items()
        for name, value in values.items()
        if isinstance(value, Tensor)
    }
    # A user's own optimizer may keep counters beside its tensors, and numbers that change in its groups.
    plain = {
        "state": {
            group: {name: value for name, value in values.items() if not isinstance(value, Tensor)}
            for group, values in states.items()
        },
        "groups": [
            {name: value for name, value in group.items() if type(value) in (int, float)}
            for group in checkpoint.optimizer["param_groups"]
        ],
    }
    metadata = {"format_version": str(CHECKPOINT_FORMAT), STATE_KEY: json.dumps(asdict(checkpoint.state))}
    try:
        metadata[OPTIMIZER_KEY] = json.dumps(plain)
    except TypeError as error:
        raise SleepzooError(f"A checkpoint can hold only an optimizer's tensors and plain values: {error}.") from error
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def load_state(path: Path) -> TrainingState:
    """Read a checkpoint's state without its tensors."""
    with _opened(path) as file:
        return TrainingState(**json.loads(file.metadata()[STATE_KEY]))


def load_checkpoint(path: Path) -> Checkpoint:
    groups: dict[str, dict[str, Tensor]] = {}
    with _opened(path) as file:
        for key in file.keys():  # noqa: SIM118 (it is not a dict)
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = file.get_tensor(key).clone()
        weights, best = groups.pop("weights"), groups.pop("best", {})
        plain = json.loads(file.metadata().get(OPTIMIZER_KEY, "{}"))
        for group, values in plain.get("state", {}).items():
            groups.setdefault(group, {}).update(values)
        states = {int(group.removeprefix("optimizer")): state for group, state in groups.items()}
    return Checkpoint(load_state(path), weights, best, {"state": states, "param_groups": plain.get("groups", [])})


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            check_version(int(file.metadata()["format_version"]), path)
            yield file
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise SleepzooError(f"{path} is not a readable checkpoint ({error}). Remove it to start again.") from error
