"""Putting trained weights into a folder as a bundle, and checking before training that this will work."""

import json
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.exporting.importing.bundle import describe_imported
from sleepzoo.io.atomic import PathLike
from sleepzoo.io.outputs import write_output
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.networks.torch_model import TorchModel, build_model, resolve_options
from sleepzoo.networks.wrapping import Wrapped
from sleepzoo.signals.loading import open_loader, usable_in_all
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.signals.strategies import ChannelStrategy
from sleepzoo.training.plan import Plan, name_of_weights
from sleepzoo.training.provenance import Credits, describe_own_loop
from sleepzoo.zoo.bundle_writer import publish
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
    citation: str | None = None,
    figures: Sequence[str] = (),
    recording: PathLike | None = None,
) -> Path:
    """Write a wrapped model, or one from your own training loop, as a bundle.

    The bundle is first compared with the model on a simulated signal, and is not written if they differ. The model
    stays on its device and in its mode, so this can be called between training steps.

    Parameters
    ----------
    model : torch.nn.Module
        A model from `create`, `restore` or `wrap`.
    folder : str or Path
        Where the bundle goes. A file there that sleepzoo did not write is moved aside.
    tag : str, optional
        Names the weights ARCHITECTURE-TAG, after their data. The default is `custom`. A wrapped
        model's ARCHITECTURE is `imported`.
    data_name : str, optional
        What the card calls the training data.
    licence : str, optional
        An SPDX id. Weights that were restored from copyleft or non-commercial ones keep that licence.
    citation : str, optional
        What users of the model should cite. The default is the architecture's paper.
    figures : sequence of str
        The authors' own figures, a line each. The card labels them as the authors'.
    recording : str or Path, optional
        A real recording on which the bundle is also compared with the model. None of it is stored.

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
            f"Only a model from sleepzoo.nn.create, restore or wrap can be saved, not a {type(model).__name__}. "
            "Give your own network to sleepzoo.nn.wrap first. From a DistributedDataParallel, pass its `module`."
        )
    figures = [figures] if isinstance(figures, str) else figures
    signal = None if recording is None else _usable_signal(model, recording)
    if isinstance(model, Wrapped):
        about = describe_imported("custom" if tag is None else tag, data_name, licence, citation, figures)
        with torch.random.fork_rng(devices=[]):
            return model.write(about, Path(folder), signal)
    if model.preprocessing.by_cohort and not model.preprocessing.cohort.any():
        raise SleepzooError(
            f"This {model.architecture.name} normalises by its training cohort, and those statistics were never set. "
            "Make a sleepzoo.nn.WindowDataset of the training nights with this model before you train it."
        )
    if not all(bool(each.isfinite().all()) for each in model.state_dict().values()):
        raise SleepzooError("Some of the model's weights are not finite, so it is not saved.")
    credits = Credits(data_name, licence, citation=citation, figures=figures).bound_by(model.origin)
    about = describe_own_loop(model, name_of_weights(model.architecture, tag), credits)
    with TemporaryDirectory() as draft:
        publish(write_bundle(clean_copy(model), about, Path(draft), signal), Path(folder), write_output)
    return Path(folder)


def _usable_signal(model: TorchModel, recording: PathLike) -> np.ndarray:
    """Read the usable epochs of a recording as the model's input [channels, samples]."""
    loader = open_loader(recording, ReadingOptions())
    signals = loader.signals(ChannelStrategy(model.options["channels"]), model.architecture.rate)[0]
    usable = usable_in_all(signals)
    if not usable.any():
        raise SleepzooError(f"{recording} has no usable epoch to compare the bundle on.")
    return np.stack([signal.waveform.reshape(len(usable), -1)[usable].ravel() for signal in signals])


def clean_copy(model: TorchModel) -> TorchModel:
    """Copy the weights to a new model on the CPU, without any wrappers that a trainer has added."""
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
