"""A model that is ready to run. Each kind has a class: a bundle, an exported file, and an ensemble."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.io.atomic import PathLike
from sleepzoo.runtime.pipeline import Pipeline, Rows, open_pipeline
from sleepzoo.runtime.pulling import pull_on_first_use
from sleepzoo.runtime.sessions import Session
from sleepzoo.signals.resampling import resample
from sleepzoo.signals.strategies import AnyChannels, ChannelStrategy, OptionalChannels, average
from sleepzoo.zoo import ensembles
from sleepzoo.zoo.bundle import (
    GRAPHS,
    LOOKAHEAD_KEY,
    REFERENCE,
    WEIGHTS,
    Bundle,
    exported_config,
    open_bundle,
    read_model_file,
)
from sleepzoo.zoo.cache import HUB_PREFIX
from sleepzoo.zoo.config import Config
from sleepzoo.zoo.defaults import DEFAULT_MODEL
from sleepzoo.zoo.locating import as_declared, catalogue_entry, locate
from sleepzoo.zoo.registry import not_one_model
from sleepzoo.zoo.run_folder import warn_of_unfinished_run

TOLERANCE = 1e-4
# Another processor rounds differently; a wrong model is off by far more than this.
REFERENCE_TOLERANCE = 1e-3


class Model:
    """A model that is ready to run. Make one with `sleepzoo.load`, and pass it wherever a model is asked for.

    Parameters
    ----------
    path : pathlib.Path
        A bundle's folder, or an exported file.
    threads : int, optional
        How many threads it may use. By default one for each core, up to four.

    Attributes
    ----------
    digest : str
        A SHA-256 of what the model computes, which does not depend on its name or its card.
    members : tuple of Model
        An ensemble's members. Other models have none.

    Examples
    --------
    >>> model = sleepzoo.load("seqsleepnet-starter")
    >>> model
    <Model seqsleepnet-starter: eeg at 100 Hz>
    """

    path: Path
    config: Config
    digest: str
    members: tuple["SingleModel", ...] = ()

    def __new__(cls, path: Any = None, threads: Any = None, *_: Any, **__: Any) -> "Model":
        if cls is not Model:
            return super().__new__(cls)
        return super().__new__(BundleModel if Path(path).is_dir() else ExportedModel)

    def __init__(self, path: Path, threads: int | None = None) -> None:
        # Each kind of model has its own `__init__`, so only a user's subclass comes here.
        opened = Model(path, threads)
        self.path, self.config, self.digest, self._networks = path, opened.config, opened.digest, opened.networks

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.config.inputs.channels)} at {self.rate} Hz>"

    @property
    def name(self) -> str:
        """The name of the weights.

        Returns
        -------
        str
            The full name, also when the model was asked for by its architecture's name or by a path.

        Examples
        --------
        >>> sleepzoo.load("sam").name
        'sam-starter'
        """
        return self.config.about.name

    @property
    def rate(self) -> int:
        """The rate of the signal that `predict` takes.

        Returns
        -------
        int
            In hertz. `sleepzoo.stage` resamples to it.

        Examples
        --------
        >>> sleepzoo.load("sam").rate
        100
        """
        return self.config.inputs.rate

    @property
    def networks(self) -> tuple["SingleModel", ...]:
        """The models that do the work: an ensemble's members, or else this model alone."""
        return self._networks

    def predict(self, signal: np.ndarray) -> np.ndarray:
        """Stage samples as they are, with none of the resampling, checks or warnings of `sleepzoo.stage`.

        Parameters
        ----------
        signal : numpy.ndarray
            [channels, samples] or [samples], in microvolts at the model's `rate`. Where the channels are optional,
            as for `gssc`, a row of zeros or a missing last row is an absent channel. The rows are staged together,
            with no vote among them.

        Returns
        -------
        numpy.ndarray
            [epochs, 5]: the probabilities of W, N1, N2, N3 and REM. An exported file may give NaN for an epoch
            that is flat or not finite.

        Examples
        --------
        >>> import numpy as np
        >>> model = sleepzoo.load()
        >>> model.predict(20 * np.random.default_rng(0).standard_normal(10 * 30 * model.rate)).shape
        (10, 5)
        """
        rows = np.atleast_2d(np.asarray(signal, np.float32))
        epochs = rows.shape[-1] // (EPOCH_SECONDS * self.rate)
        if rows.ndim != 2 or epochs == 0 or len(rows) == 0:
            raise SleepzooError(
                f"{self.name} takes [channels, at least {EPOCH_SECONDS * self.rate} samples], not {list(rows.shape)}."
            )
        votes = []
        for network in [each for each in self.networks if each.suits(epochs)] or self.networks:
            if (taken := network.channels.complete_rows(rows)) is None:
                count = len(network.channels.inputs)
                raise SleepzooError(f"{network.name} takes [{count} channels, samples], not {list(rows.shape)}.")
            if network.rate != self.rate:
                taken = resample(taken, self.rate, network.rate, epochs * EPOCH_SECONDS * network.rate)
            votes.append(network.run(taken, np.ones(epochs, bool)))
        return average(votes)


class SingleModel(Model, ABC):
    """One network, in a bundle or in an exported file."""

    # Whether a core is free for reading while the model runs.
    has_spare_threads = False

    @property
    def networks(self) -> tuple["SingleModel", ...]:
        return (self,)

    @property
    def channels(self) -> ChannelStrategy:
        """How the model's leads are chosen, and how its runs on them are combined."""
        inputs = self.config.inputs
        if inputs.optional_channels:
            return OptionalChannels(inputs.channels)
        return AnyChannels(inputs.channels) if inputs.any_channels else ChannelStrategy(inputs.channels)

    def suits(self, epochs: int) -> bool:
        """Say whether this many usable epochs are enough for the weights."""
        return epochs * EPOCH_SECONDS / 60 >= self.config.about.shortest_minutes

    def stride_for(self, channels: int, asked: int | None) -> int:
        """Check the stride that the user asked for, or give the model's own."""
        if asked is None or self.config.whole_recording:
            return self.config.stride_for(channels)
        if not 1 <= asked <= self.config.window:
            raise SleepzooError(f"The stride must be from 1 to {self.name}'s window of {self.config.window}.")
        return asked

    def check_can_stage(self) -> None:
        """Refuse a model that cannot stage a whole recording."""

    @abstractmethod
    def run(
        self, waveform: Rows, usable: np.ndarray, stride: int | None = None, measured: np.ndarray | None = None
    ) -> np.ndarray:
        """Give [epochs, 5], with NaN for the epochs that are not usable.

        A bundle normalises by the `measured` epochs. An exported file normalises by those and the usable ones.
        """


class BundleModel(SingleModel):
    """A folder with the three graphs of a network, which was trained here, converted or imported."""

    def __init__(self, path: Path, threads: int | None = None) -> None:
        bundle = open_bundle(Path(path))
        self.path, self.config, self.digest = bundle.folder, bundle.config, bundle.digest
        self.pipeline = open_pipeline(bundle, threads)
        self.has_spare_threads = self.pipeline.threads > 1

    def run(
        self, waveform: Rows, usable: np.ndarray, stride: int | None = None, measured: np.ndarray | None = None
    ) -> np.ndarray:
        return self.pipeline.predict(waveform, usable, self.stride_for(len(waveform), stride), measured=measured)


class ExportedModel(SingleModel):
    """One ONNX file that `export` wrote: for whole recordings, or a step graph for streams."""

    def __init__(self, path: Path, threads: int | None = None) -> None:
        self.path = Path(path)
        graph = read_model_file(self.path)
        self.session, self.digest = Session(graph, str(path), threads), hashlib.sha256(graph).hexdigest()
        self.config = exported_config(self.session.metadata, self.path)

    def check_can_stage(self) -> None:
        if LOOKAHEAD_KEY in self.session.metadata:
            raise SleepzooError(
                f"{self.path} is a step graph, which takes one epoch at a time. Give it to sleepzoo.Stream, or use "
                f"{self.name} itself or a file exported without --streaming."
            )

    def run(
        self, waveform: Rows, usable: np.ndarray, stride: int | None = None, measured: np.ndarray | None = None
    ) -> np.ndarray:
        self.check_can_stage()
        if self.stride_for(len(waveform), stride) != self.config.stride_for(len(waveform)):
            raise _needs_a_bundle("Another stride", self)
        probabilities = np.full((len(usable), len(STAGES)), np.nan, np.float32)
        usable = usable if measured is None else usable | measured
        if usable.any():
            kept = np.repeat(usable, EPOCH_SECONDS * self.rate)
            signal = np.stack([row[: len(kept)][kept] for row in waveform])
            probabilities[usable] = self.session({"signal": signal})["probabilities"]
        return probabilities


class EnsembleModel(Model):
    """Several networks under one name. Its config is its first member's, at the highest rate, and about them all."""

    def __init__(self, lineup: ensembles.Lineup, members: Sequence[SingleModel]) -> None:
        self.path = lineup.folder
        self.members = self._networks = tuple(members)
        configs = [member.config for member in members]
        self.config = replace(
            configs[0],
            architecture="ensemble",
            options={},
            parameters=sum(config.parameters for config in configs),
            inputs=replace(configs[0].inputs, rate=max(member.rate for member in members)),
            about=ensembles.about_ensemble(lineup.ensemble, [config.about for config in configs]),
            files={},
        )
        # Which members skip a short recording is part of what an ensemble computes.
        facts = [(member.digest, float(member.config.about.shortest_minutes)) for member in members]
        self.digest = hashlib.sha256(repr(facts).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"<Model {self.name}: an ensemble of {', '.join(member.name for member in self.members)}>"


Models = PathLike | Model | Sequence[PathLike | Model] | None


def load(model: PathLike | Model | None = None, *, threads: int | None = None) -> Model:
    """Open a model once, to use it over many calls.

    Weights under the MIT or a BSD licence are pulled on first use, and so is an `hf:` address. The default is
    embedded, and never needs the network.

    Parameters
    ----------
    model : str, path or Model, optional
        The name of weights or of an ensemble, a bundle's folder, an exported `.onnx` file, or
        `hf:owner/repo[@revision]`.
    threads : int, optional
        How many threads it may use. By default one for each core, up to four.

    Returns
    -------
    Model
        It can be passed wherever a model is asked for.

    Examples
    --------
    >>> model = sleepzoo.load("sam-starter")
    >>> len(sleepzoo.stage("night.edf", model))
    60
    """
    if isinstance(model, Model):
        return model
    model = model or DEFAULT_MODEL
    if lineup := ensembles.lineup_of(model):
        pull_on_first_use(str(model), [entry for each in lineup.members if (entry := catalogue_entry(each))])
        return EnsembleModel(lineup, [load_one(each, "A place in an ensemble", threads) for each in lineup.members])
    loaded = Model(obtain(model), threads)
    loaded.config = as_declared(model, loaded.config)
    warn_of_unfinished_run(loaded.path)
    return loaded


def load_all(models: Models, threads: int | None = None) -> list[Model]:
    """Load each model that is named for staging, or the default if none is. An ensemble counts as one."""
    names: Sequence[PathLike | Model | None]
    names = [models] if isinstance(models, str) or not isinstance(models, Sequence) else list(models)
    loaded = [load(each, threads=threads) for each in names or [None]]
    for network in members_of(loaded):
        network.check_can_stage()
    return loaded


def load_one(model: PathLike | Model | None, purpose: str, threads: int | None = None) -> SingleModel:
    """Load a model for a purpose that cannot take an ensemble. One is refused before anything is pulled."""
    if model and not isinstance(model, Model):
        ensembles.refuse(model, purpose)
    loaded = load(model, threads=threads)
    if loaded.members:
        raise not_one_model(purpose, loaded.name, [member.name for member in loaded.members])
    return loaded.networks[0]


def load_bundle(model: PathLike | Model | None, purpose: str, threads: int | None = None) -> BundleModel:
    """Load a model for a purpose that needs its three graphs."""
    loaded = load_one(model, purpose, threads)
    loaded.check_can_stage()
    if not isinstance(loaded, BundleModel):
        raise _needs_a_bundle(purpose, loaded)
    return loaded


def members_of(models: Sequence[Model]) -> list[SingleModel]:
    """List the models, with each ensemble replaced by its members."""
    return [network for model in models for network in model.networks]


def obtain(model: PathLike) -> Path:
    """Find a model on disk. An `hf:` address, or MIT or BSD weights, are first pulled if they are not cached."""
    ensembles.refuse(model, "This")
    if str(model).startswith(HUB_PREFIX):
        from sleepzoo.zoo import hub

        address = hub.parse_address(str(model))
        return hub.cached(address) or hub.fetch(address, verify)
    if entry := catalogue_entry(model):
        pull_on_first_use(str(model), [entry])
    return locate(model)


def pipeline_of(model: Model, purpose: str) -> Pipeline:
    return load_bundle(model, purpose).pipeline


def _needs_a_bundle(purpose: str, model: Model) -> SleepzooError:
    return SleepzooError(
        f"{purpose} needs a bundle; {model.path} is an exported file, whose parts cannot be run separately."
    )


def verify(bundle: Bundle) -> None:
    """Check a bundle's hashes and operators, and that it still gives its stored reference output."""
    from safetensors.numpy import load as load_arrays

    from sleepzoo.runtime.sessions import check_graph

    bundle.read(WEIGHTS)
    for name in GRAPHS:
        check_graph(bundle.read(name), f"{name} of {bundle.config.about.name}")
    pipeline, stored = open_pipeline(bundle), bundle.read(REFERENCE)
    try:
        reference = load_arrays(stored)
        gap = np.abs(pipeline.predict(reference["signal"]) - reference["probabilities"]).max()
    except SleepzooError:
        raise
    except Exception as error:  # Untrusted graphs and arrays can be of any shape.
        raise SleepzooError(f"{bundle.config.about.name} cannot stage its own reference input: {error!r}") from error
    if not gap <= REFERENCE_TOLERANCE:
        raise SleepzooError(f"{bundle.config.about.name} does not give its reference output: it is off by {gap:.2g}.")
