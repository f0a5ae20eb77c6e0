"""A model that is ready to run: a bundle, an exported file, or an ensemble of bundles."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.io.atomic import PathLike
from sleepzoo.runtime.pipeline import Pipeline, average, open_pipeline
from sleepzoo.runtime.pulling import pull_on_first_use
from sleepzoo.runtime.sessions import Session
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
        A SHA-256 of what the model computes, whatever is said about it.
    members : tuple of Model
        An ensemble's members. Other models have none.

    Examples
    --------
    >>> model = sleepzoo.load("seqsleepnet-starter")
    >>> model
    <Model seqsleepnet-starter: eeg at 100 Hz>
    """

    config: Config
    members: tuple["Model", ...] = ()
    # A bundle has the first, and an exported file the second.
    _pipeline: Pipeline | None = None
    _session: Session | None = None

    def __init__(self, path: Path, threads: int | None = None) -> None:
        self.path = path
        if path.is_dir():
            bundle = open_bundle(path)
            self.config, self.digest = bundle.config, bundle.digest
            self._pipeline = open_pipeline(bundle, threads)
        else:
            graph = read_model_file(path)
            self._session, self.digest = Session(graph, str(path), threads), hashlib.sha256(graph).hexdigest()
            self.config = exported_config(self._session.metadata, path)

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

    def predict(self, signal: np.ndarray) -> np.ndarray:
        """Stage samples as they are, with none of the resampling, checks or warnings of `sleepzoo.stage`.

        Parameters
        ----------
        signal : numpy.ndarray
            [channels, samples] or [samples], in microvolts at the model's `rate`. Where the channels are optional,
            as for `gssc`, a row of zeros or a missing last row is an absent channel. The rows are then one pairing,
            and there is no vote.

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
        rows, inputs = np.atleast_2d(np.asarray(signal, np.float32)), self.config.inputs
        if inputs.optional_channels and rows.ndim == 2 and 0 < len(rows) < len(inputs.channels):
            rows = np.pad(rows, ((0, len(inputs.channels) - len(rows)), (0, 0)))
        epochs = rows.shape[-1] // (EPOCH_SECONDS * self.rate)
        if rows.ndim != 2 or epochs == 0 or not (inputs.any_channels or len(rows) == len(inputs.channels)):
            raise SleepzooError(
                f"{self.name} takes [{len(inputs.channels)} channels, at least {EPOCH_SECONDS * self.rate} samples], "
                f"not {list(rows.shape)}."
            )
        return run(self, list(rows), np.ones(epochs, bool))


class EnsembleModel(Model):
    """Has no graphs of its own. Its config is its first member's, at the highest rate, and about them all."""

    def __init__(self, lineup: ensembles.Lineup, members: Sequence[Model]) -> None:
        self.path, self.members = lineup.folder, tuple(members)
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
        # Who sits out is part of what an ensemble computes.
        facts = [(member.digest, float(member.config.about.shortest_minutes)) for member in members]
        self.digest = hashlib.sha256(repr(facts).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"<Model {self.name}: an ensemble of {', '.join(member.name for member in self.members)}>"

    def predict(self, signal: np.ndarray) -> np.ndarray:
        from sleepzoo.signals.resampling import resample

        rows = np.atleast_2d(np.asarray(signal, np.float32))
        epochs = rows.shape[-1] // (EPOCH_SECONDS * self.rate)
        if rows.ndim != 2 or epochs == 0:
            raise SleepzooError(
                f"{self.name} takes [channels, at least {EPOCH_SECONDS * self.rate} samples], not {list(rows.shape)}."
            )
        suited = [member for member in self.members if suits(member, epochs)] or self.members
        seconds = epochs * EPOCH_SECONDS
        return average([each.predict(resample(rows, self.rate, each.rate, seconds * each.rate)) for each in suited])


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
    return loaded


def load_one(model: PathLike | Model | None, purpose: str, threads: int | None = None) -> Model:
    """Like `load`, for a purpose that cannot take an ensemble. One is refused before anything is pulled."""
    if isinstance(model, Model):
        _refuse_ensemble(model, purpose)
    elif model:
        ensembles.refuse(model, purpose)
    return load(model, threads=threads)


def members_of(models: Sequence[Model]) -> list[Model]:
    """The models, with each ensemble replaced by its members."""
    return [member for model in models for member in model.members or [model]]


def obtain(model: PathLike) -> Path:
    """Like `locate`, but it pulls an `hf:` address, and MIT or BSD weights, that are not yet in the cache."""
    ensembles.refuse(model, "This")
    if str(model).startswith(HUB_PREFIX):
        from sleepzoo.zoo import hub

        address = hub.parse_address(str(model))
        return hub.cached(address) or hub.fetch(address, verify)
    if entry := catalogue_entry(model):
        pull_on_first_use(str(model), [entry])
    return locate(model)


def pipeline_of(model: Model, purpose: str) -> Pipeline:
    _refuse_ensemble(model, purpose)
    refuse_step_graph(model)
    if model._pipeline is None:
        raise SleepzooError(f"{purpose} needs a bundle; {model.path} is an exported file, which runs only whole.")
    return model._pipeline


def is_bundle(model: Model) -> bool:
    return model._pipeline is not None


def has_spare_threads(model: Model) -> bool:
    return model._pipeline is not None and model._pipeline.threads > 1


def exported_session(model: Model) -> Session | None:
    """The graph of an exported file. A bundle or an ensemble has none."""
    return model._session


def suits(model: Model, epochs: int) -> bool:
    """Whether this many usable epochs are enough for the weights."""
    return epochs * EPOCH_SECONDS / 60 >= model.config.about.shortest_minutes


def refuse_step_graph(model: Model) -> None:
    if model._session and LOOKAHEAD_KEY in model._session.metadata:
        raise SleepzooError(
            f"{model.path} is a step graph, which takes one epoch at a time. Give it to sleepzoo.Stream, or use "
            f"{model.name} itself or a file exported without --streaming."
        )


def _refuse_ensemble(model: Model, purpose: str) -> None:
    if model.members:
        raise not_one_model(purpose, model.name, [member.name for member in model.members])


def run(
    model: Model,
    waveform: Sequence[np.ndarray],
    usable: np.ndarray,
    stride: int | None = None,
    explanation: dict[str, np.ndarray] | None = None,
) -> np.ndarray:
    """[epochs, 5] from one model that is not an ensemble, with NaN for the epochs that are not usable."""
    _refuse_ensemble(model, "This")
    refuse_step_graph(model)
    if stride is not None and not 1 <= stride <= model.config.window:
        raise SleepzooError(f"The stride must be from 1 to {model.name}'s window of {model.config.window}.")
    is_as_exported = explanation is None and stride in (None, model.config.stride_for(len(waveform)))
    if model._session is None or not is_as_exported:
        pipeline = pipeline_of(model, "Another stride" if explanation is None else "An explanation")
        return pipeline.predict(waveform, usable, stride, explanation)
    probabilities = np.full((len(usable), len(STAGES)), np.nan, np.float32)
    if usable.any():
        kept = np.repeat(usable, EPOCH_SECONDS * model.rate)
        signal = np.stack([row[: len(kept)][kept] for row in waveform])
        probabilities[usable] = model._session({"signal": signal})["probabilities"]
    return probabilities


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
    except Exception as error:  # A stranger's graphs and arrays can be of any shape.
        raise SleepzooError(f"{bundle.config.about.name} cannot stage its own reference input: {error!r}") from error
    if not gap <= REFERENCE_TOLERANCE:
        raise SleepzooError(f"{bundle.config.about.name} does not give its reference output: it is off by {gap:.2g}.")
