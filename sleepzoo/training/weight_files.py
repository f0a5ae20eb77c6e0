"""Loading a file of weights, such as best.pt, into an architecture that we have. Nothing in the file is run."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.atomic import PathLike, sha256
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.zoo.bundle import read_model_file
from sleepzoo.zoo.torch_files import read_torch_checkpoint

SUFFIXES = (".pt", ".pth", ".ckpt", ".safetensors", ".pth.tar", ".bin")
# What DistributedDataParallel and torch.compile add to a name, at any depth.
WRAPPERS = ("module", "_orig_mod")
# Where a file holds several copies of the network, the one under these names is meant, and not an average of them.
USUAL_PREFIXES = {"state_dict", "model_state_dict", "model_state", "model", "net", "network", "weights"}
# What a training loop saves beside the weights.
TRAINING_STATE = re.compile(r"[^.]*(opt(im|$|[._])|sched|scaler|callback|loop|rng|random|hyper_param)", re.IGNORECASE)
MOST_NAMES_SHOWN = 12


@dataclass(frozen=True)
class WeightFile:
    """A file's tensors, under the names that the model has for them."""

    state: dict[str, Tensor]
    digest: str


def is_weight_file(source: PathLike) -> bool:
    return str(source).lower().endswith(SUFFIXES) and not Path(source).is_dir() and not str(source).startswith("hf:")


def read_weight_file(path: Path, model: TorchModel) -> WeightFile:
    """Match a file's tensors to the network's. Refuse a file that would leave any part of the network random."""
    tensors = {_unwrapped(key): value for key, value in _read_tensors(path).items()}
    own = model.network.state_dict()
    names = {_unwrapped(name): name for name in own}
    prefix, *copies = _prefixes_of(tensors, names, path)
    found = {name: tensors.pop(prefix + key) for key, name in names.items() if prefix + key in tensors}
    # A file of the whole model has the preprocessing's tensors beside the network's.
    state = {f"network.{name}": value for name, value in found.items()}
    for name, value in model.preprocessing.state_dict(prefix="preprocessing.").items():
        if (stored := tensors.pop(prefix.removesuffix("network.") + name, None)) is not None:
            state[name], found[name], own[name] = stored, stored, value

    # Batch normalisation's counter is not used by the network, and old versions of torch did not save it.
    missing = [name for name in own if name not in found and not name.endswith("num_batches_tracked")]
    unused = [key for key in tensors if not (TRAINING_STATE.match(key) or key.startswith(tuple(copies)))]
    unexpected = [key.removeprefix(prefix) for key in unused]
    shapes = [
        f"{name} is {list(value.shape)} in the file and {list(own[name].shape)} in the network"
        for name, value in found.items()
        if value.shape != own[name].shape
    ]
    # An extra tensor inside one of the network's parts means another network, such as a deeper one.
    parts = {name.partition(".")[0] for name in names}
    if missing or shapes or any(key.partition(".")[0] in parts for key in unexpected):
        faults = {"Missing keys": missing, "Unexpected keys": unexpected, "Wrong shapes": shapes}
        lines = [f"{title} ({len(items)}): {_listed(items)}." for title, items in faults.items() if items]
        name = model.architecture.name
        advice = f"If it was trained with other options, give them with --option. `sleepzoo info {name}` lists them."
        raise SleepzooError("\n".join([f"{path} does not fit {name}.", *lines, advice]))
    if damaged := [name for name, value in found.items() if not value.isfinite().all()]:
        raise SleepzooError(f"{path} holds weights that are not finite: {_listed(damaged)}.")
    if unexpected:
        warn(f"{path} has {len(unexpected)} unexpected key(s), which are not used: {_listed(unexpected)}.")
    return WeightFile(state, sha256(path))


def _read_tensors(path: Path) -> Mapping[str, Tensor]:
    content = read_model_file(path)
    # The content decides, and not the name: a safetensors file starts with a length and then JSON.
    if content[8:9] != b"{":
        return {name: torch.tensor(array) for name, array in read_torch_checkpoint(path).items()}
    try:
        return safetensors.torch.load(content)
    except (safetensors.SafetensorError, KeyError) as error:
        raise SleepzooError(f"{path} is not a safetensors file that can be read: {error}.") from error


def _unwrapped(key: str) -> str:
    return ".".join(part for part in key.split(".") if part not in WRAPPERS)


def _prefixes_of(keys: Collection[str], names: Collection[str], path: Path) -> list[str]:
    """Find the prefix with the most of the network's names, such as `state_dict.model.`, then those of any copies."""
    votes: Counter[str] = Counter()
    for key in keys:
        starts = [0, *(at + 1 for at, letter in enumerate(key) if letter == ".")]
        votes.update(key[:start] for start in starts if key[start:] in names)
    most = max(votes.values(), default=0)
    best = [prefix for prefix, count in votes.items() if count == most] or [""]
    usual = [prefix for prefix in best if set(prefix.split(".")[:-1]) <= USUAL_PREFIXES] or best
    if len(usual) > 1 and most == len(names):
        raise SleepzooError(
            f"{path} holds several copies of the network, under {_listed(usual)}. Save the one that you want alone."
        )
    if len(best) > 1 and most == len(names):
        warn(f"{path} holds several copies of the network, under {_listed(best)}. {usual[0]!r} is used.")
    return [usual[0], *(prefix for prefix in best if prefix and not usual[0].startswith(prefix))]


def _listed(items: list[str]) -> str:
    shown = ["".join(filter(str.isprintable, item[:200])) for item in items[:MOST_NAMES_SHOWN]]
    return ", ".join(shown) + (f" and {len(items) - len(shown)} more" if len(items) > len(shown) else "")
