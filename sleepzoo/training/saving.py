"""Putting trained weights into a folder as a bundle, and proving beforehand that this will work."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import PathLike, write_atomically
from sleepzoo.io.outputs import write_output
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.networks.torch_model import TorchModel, build_model, resolve_options
from sleepzoo.training.plan import Plan, name_of_weights
from sleepzoo.training.provenance import Credits, describe_own_loop
from sleepzoo.zoo.bundle import CARD, CONFIG, HASHED, Bundle, open_bundle
from sleepzoo.zoo.bundle_writer import seal
from sleepzoo.zoo.cache import is_whole
from sleepzoo.zoo.config import About

# The networks and options that have exported in this process. One export can take many seconds.
_exported: set[tuple[type, str, str]] = set()


def save(
    model: TorchModel,
    folder: PathLike,
    *,
    tag: str | None = None,
    data_name: str | None = None,
    licence: str | None = None,
) -> Path:
    """Write a model that was trained in your own loop as a bundle, which `stage`, `export` and `push` take.

    The model stays on its device and in its mode, so this can be called between steps.

    Parameters
    ----------
    model : torch.nn.Module
        A model from `create` or `restore`.
    folder : str or Path
        Where the bundle goes. A file there that sleepzoo did not write is moved aside.
    tag : str, optional
        Names the weights ARCHITECTURE-TAG, after their data. The default is `custom`.
    data_name : str, optional
        What the card calls the training data.
    licence : str, optional
        An SPDX id. Weights that were restored from copyleft or non-commercial ones keep that licence.

    Returns
    -------
    Path
        The folder.

    Examples
    --------
    >>> import sleepzoo.nn
    >>> model = sleepzoo.nn.create("seqsleepnet", lstm="plain", window=4)
    >>> folder = sleepzoo.nn.save(model, "untrained", tag="random", data_name="None: the weights are random")
    >>> sleepzoo.load(folder).name
    'seqsleepnet-random'
    """
    if not isinstance(model, TorchModel):
        raise SleepzooError(
            f"Only a model from sleepzoo.nn.create or restore can be saved, not a {type(model).__name__}. "
            "If it has been wrapped, as for several processes, pass the model itself."
        )
    if not all(bool(each.isfinite().all()) for each in model.state_dict().values()):
        raise SleepzooError("Some of the model's weights are not finite, so it is not saved.")
    credits = Credits(data_name, licence).bound_by(model.origin)
    about = describe_own_loop(model, name_of_weights(model.architecture, tag), credits)
    with TemporaryDirectory() as draft:
        publish(write_bundle(clean_copy(model), about, Path(draft)), Path(folder), write_output)
    return Path(folder)


def clean_copy(model: TorchModel) -> TorchModel:
    """The same weights on the CPU, without whatever a trainer has wrapped round the network."""
    # Building draws random weights, which must not shift the caller's random numbers.
    with torch.random.fork_rng(devices=[]):
        copy = build_model(model.architecture, model.options)
    copy.load_state_dict(model.state())
    copy.origin = model.origin
    return copy


def require_exportable(plan: Plan) -> None:
    """Fail now, and not after days of training, if the model will not become a bundle."""
    if plan.base and plan.all_options() == resolve_options(plan.architecture, plan.base.config.options):
        return
    model = plan.fresh_model()
    key = type(model.network), plan.architecture.name, json.dumps(model.options)
    if key in _exported:
        return
    with TemporaryDirectory() as draft:
        try:
            write_bundle(model, About(name=plan.name), Path(draft))
        except SleepzooError as error:
            raise SleepzooError(
                f"{str(error).rstrip('.')}. Nothing was trained: the result could not be used."
            ) from error
    _exported.add(key)


def publish(bundle: Bundle, folder: Path, write_weights: Callable[[Path, bytes], Path] = write_atomically) -> None:
    """Copy a bundle's files. The card and the config are text, which a person may have edited."""
    config = (bundle.folder / CONFIG).read_bytes()
    if is_whole(folder) and (folder / CONFIG).read_bytes() == config and (folder / CARD).exists():
        return
    # Until its config is there a folder is no bundle, so that goes away first and arrives last.
    if (folder / CONFIG).exists():
        write_output(folder / CONFIG, b"").unlink()
    for name in HASHED:
        write_weights(folder / name, bundle.read(name))
    write_output(folder / CARD, (bundle.folder / CARD).read_bytes())
    write_output(folder / CONFIG, config)


def publish_as(source: Path, about: About, folder: Path) -> None:
    """Copy a bundle's weights, under another account of them."""
    with TemporaryDirectory() as draft:
        for name in HASHED:
            shutil.copyfile(source / name, Path(draft) / name)
        publish(seal(Path(draft), msgspec.structs.replace(open_bundle(source).config, about=about)), folder)
