"""Building a plugin's torch modules from its options, or from a bundle."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import msgspec
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from sleepzoo.domain.errors import SleepzooError, suggestion
from sleepzoo.domain.limits import MAX_MODEL_BYTES, MAX_SIGNALS, MAX_WINDOW
from sleepzoo.io.atomic import PathLike
from sleepzoo.networks.base import Network
from sleepzoo.networks.preprocessing import Options, Preprocessing
from sleepzoo.runtime.model import obtain
from sleepzoo.runtime.pipeline import window_index
from sleepzoo.signals.channels import split_input
from sleepzoo.zoo import ensembles
from sleepzoo.zoo.bundle import WEIGHTS, Bundle, open_bundle
from sleepzoo.zoo.config import IMPORTED, About, needs_a_plugin
from sleepzoo.zoo.contract import Architecture, pooling_of
from sleepzoo.zoo.locating import as_declared
from sleepzoo.zoo.registry import find_architecture, load_part

# With no gradients, a night goes through the network this many epochs at a time.
BLOCK_EPOCHS = 256


class _Parts(nn.ModuleDict):
    """A model's preprocessing and network. Called, it is torch's own `Module.modules()`, whose name it has."""

    def __init__(self, model: "TorchModel") -> None:
        super().__init__({"preprocessing": model.preprocessing, "network": model.network})
        self._walk = partial(nn.Module.modules, model)

    def forward(self, *arguments: Any, **named: Any) -> Iterator[nn.Module]:
        return self._walk(*arguments, **named)

    # Not through torch's hooks, which expect a layer.
    __call__ = forward


class TorchModel(nn.Module):
    """A model in torch, from a waveform to logits. `create` and `restore` make one."""

    def __init__(
        self, architecture: Architecture, options: dict[str, Any], preprocessing: Preprocessing, network: Network
    ) -> None:
        super().__init__()
        self.architecture, self.options = architecture, options
        self.preprocessing, self.network = preprocessing, network
        # What is known of the weights that it was restored from. Their licence passes to what is saved.
        self.origin: About | None = None

    @property
    def modules(self) -> _Parts:
        return _Parts(self)

    def state(self) -> dict[str, Tensor]:
        """A copy of the weights, on the CPU."""
        return {name: portable(value) for name, value in self.state_dict().items()}

    def forward(self, waveform: Tensor, statistics: Tensor | None = None) -> Tensor:
        """From [batch, channels, samples] in microvolts at the model's rate to logits [batch, epochs, 5].

        Each item is staged as a whole recording would be. `statistics`, which a `WindowDataset` gives, are those
        of the night that an item was cut from; without them the item is normalised by its own.
        """
        front = self.preprocessing
        batch, channels, epochs = self._shape_of(waveform)
        whole_epochs = waveform[..., : epochs * front.epoch_samples].to(front.cohort.dtype)
        # The filters see the end values held, as when staging.
        features = front(functional.pad(whole_epochs, (front.margin, front.margin), "replicate"))
        if statistics is None:
            statistics = front.measure(features).unflatten(0, (batch, epochs)).mean(1)
        views = front.normalise(features, statistics.repeat_interleave(epochs, 0))
        encoded = self._in_blocks(self.network.encode, views, BLOCK_EPOCHS)
        return self._pool(encoded.unflatten(0, (batch, epochs)), channels)

    def _shape_of(self, waveform: Tensor) -> tuple[int, int, int]:
        size, wanted = self.preprocessing.epoch_samples, len(self.options["channels"])
        if isinstance(waveform, Tensor) and waveform.ndim == 3:
            batch, channels, samples = waveform.shape
            if batch and samples >= size and (channels == wanted or (channels and self.architecture.any_channels)):
                return batch, channels, samples // size
        raise SleepzooError(
            f"{self.architecture.name} takes a tensor [batch, {wanted} channel(s), at least {size} samples] in "
            f"microvolts at {self.architecture.rate} Hz, not {type(waveform).__name__} "
            f"{list(getattr(waveform, 'shape', ()))}."
        )

    def _pool(self, encoded: Tensor, channels: int) -> Tensor:
        """What `Pipeline` does in NumPy: combine each window, and average the windows that cover an epoch."""
        (batch, epochs), window = encoded.shape[:2], self.options["window"]
        if epochs == window or self.architecture.whole_recording:
            return self.network.combine(encoded)
        stride = 1 if self.architecture.any_channels and channels > 1 else self.options["stride"]
        index = torch.from_numpy(window_index(epochs, window, stride)).to(encoded.device)
        # Every window of every item, as places among all the epochs of the batch.
        places = (index + epochs * torch.arange(batch, device=index.device)[:, None, None]).flatten(0, 1)
        flat = encoded.flatten(0, 1)
        logits = self._in_blocks(lambda rows: self.network.combine(flat[rows]), [places], BLOCK_EPOCHS // window)
        by_logs = pooling_of(self.architecture, self.options) == "log"
        scores = logits.float().log_softmax(-1) if by_logs else logits.float().softmax(-1)
        total = scores.new_zeros(batch * epochs, scores.shape[-1]).index_add(0, places.flatten(), scores.flatten(0, 1))
        mean = total.unflatten(0, (batch, epochs)) / torch.bincount(index.flatten())[:, None]
        return mean if by_logs else mean.clamp(min=1e-30).log()

    def _in_blocks(self, compute: Callable[..., Tensor], inputs: Sequence[Tensor], size: int) -> Tensor:
        # Batch normalisation that is learning must see the batch whole.
        if self.network.training:
            return compute(*inputs)
        blocks = zip(*(each.split(max(size, 1)) for each in inputs), strict=True)
        return torch.cat([compute(*block) for block in blocks])


def create(architecture: str, **options: Any) -> TorchModel:
    """An architecture with random weights, as a torch module in training mode.

    Parameters
    ----------
    architecture : str
        Its name, as `sleepzoo list` shows it.
    **options
        Its options, which `sleepzoo info` lists.

    Returns
    -------
    torch.nn.Module
        It maps [batch, channels, samples], in microvolts at `model.architecture.rate`, to logits [batch, epochs, 5].
        Its parts are `preprocessing` and `network`, and its settings `architecture` and `options`.

    Examples
    --------
    >>> import torch
    >>> import sleepzoo.nn
    >>> model = sleepzoo.nn.create("seqsleepnet", window=4)
    >>> model(20 * torch.randn(2, 1, 4 * 3000)).shape
    torch.Size([2, 4, 5])
    """
    return new_model(find_architecture(architecture), options)


def restore(model: PathLike, **options: Any) -> TorchModel:
    """Trained weights as a torch module in evaluation mode. This needs their architecture's plugin.

    Parameters
    ----------
    model : str or Path
        A name, a bundle's folder, or `hf:owner/repo`.
    **options
        Options to change, among those that leave the weights' shapes alone.

    Returns
    -------
    torch.nn.Module
        As from `create`. For a recording with no faults, the softmax of its logits is the probabilities of `stage`.

    Examples
    --------
    >>> import torch
    >>> import sleepzoo.nn
    >>> model = sleepzoo.nn.restore("seqsleepnet-starter")
    >>> with torch.no_grad():
    ...     model(20 * torch.randn(1, 1, 25 * 3000)).softmax(-1).shape
    torch.Size([1, 25, 5])
    """
    return restore_bundle(bundle_of(model), options)


def bundle_of(model: PathLike, purpose: str = "Restoring weights in torch") -> Bundle:
    ensembles.refuse(model, purpose)
    path = obtain(model)
    if not path.is_dir():
        raise SleepzooError(f"{path} is an exported file, which holds no trainable weights. Use its bundle.")
    config = as_declared(model, open_bundle(path).config)
    config.refuse_imported(purpose)
    return Bundle(path, config)


def restore_bundle(bundle: Bundle, changes: Mapping[str, Any]) -> TorchModel:
    architecture = find_architecture(bundle.config.architecture)
    options = {**bundle.config.options, **changes}
    # Untrusted options could describe a network that fills the memory. On the meta device it takes none.
    with torch.device("meta"):
        size = sum(each.numel() for each in build_model(architecture, options).network.parameters())
    if 4 * size > MAX_MODEL_BYTES:
        raise SleepzooError(f"{bundle.config.about.name} describes a network beyond the limit of 2 GiB.")
    torch_model = build_model(architecture, options)
    try:
        state = safetensors.torch.load(bundle.read(WEIGHTS))
        # The cohort's statistics come and go with the normalisation option.
        cohort = state.pop("preprocessing.cohort", torch_model.preprocessing.cohort)
        torch_model.load_state_dict(
            state | ({"preprocessing.cohort": cohort} if torch_model.preprocessing.by_cohort else {})
        )
    except (RuntimeError, safetensors.SafetensorError) as error:
        first_fault = " ".join(str(error).split("\n")[:2])[:300]
        raise SleepzooError(
            f"The weights of {bundle.config.about.name} do not fit these options: {first_fault}"
        ) from error
    torch_model.origin = bundle.config.about
    return torch_model.eval()


def new_model(architecture: Architecture, changes: Mapping[str, Any]) -> TorchModel:
    """Build a model to train from the start. Unlike `build_model`, this may download a pretrained backbone."""
    model = build_model(architecture, changes)
    try:
        facts = model.network.fetch_starting_weights()
    except (ValueError, OSError) as error:
        raise SleepzooError(f"{architecture.name} cannot get its starting weights: {error}") from error
    model.origin = msgspec.convert(facts, About) if facts else None
    return model


def build_model(architecture: Architecture, changes: Mapping[str, Any]) -> TorchModel:
    """Build a model with random weights. This never downloads, so the options may be untrusted."""
    if architecture.name == IMPORTED:
        raise needs_a_plugin("Training with sleepzoo", "a wrapped model")
    options = resolve_options(architecture, changes)
    settings = Options(rate=architecture.rate, **options)
    makers = [load_part(architecture, part) for part in (architecture.preprocessing, architecture.network)]
    try:
        preprocessing, network = (make(settings) for make in makers)
    except (ValueError, RuntimeError, ZeroDivisionError) as error:
        raise SleepzooError(f"{architecture.name} cannot be built: {error}") from error
    if not (isinstance(preprocessing, Preprocessing) and isinstance(network, Network)):
        raise SleepzooError(
            f"The plugin {architecture.name} must give a sleepzoo.nn.Preprocessing and a sleepzoo.nn.Network."
        )
    return TorchModel(architecture, options, preprocessing, network)


def resolve_options(architecture: Architecture, changes: Mapping[str, Any]) -> dict[str, Any]:
    options = architecture.defaults
    for name, value in changes.items():
        if name not in options:
            raise SleepzooError(
                f"{architecture.name} has no option {name!r}.{suggestion(name, options)} It has: {', '.join(options)}."
            )
        default = options[name]
        if isinstance(default, list | tuple) and not isinstance(value, list | tuple):
            value = [part.strip() for part in value.split(",")] if isinstance(value, str) else [value]
        try:
            kind = list[str] if name == "channels" else Any if default is None else type(default)
            options[name] = msgspec.convert(value, kind, strict=False)
        except msgspec.ValidationError as error:
            raise SleepzooError(f"The option {name} cannot be {value!r}: {error}.") from error
    if not 1 <= len(options["channels"]) <= MAX_SIGNALS:
        raise SleepzooError(f"A model takes from 1 to {MAX_SIGNALS} channels.")
    for spec in options["channels"]:
        split_input(spec)
    if "stride" not in changes:
        options["stride"] = min(options["stride"], options["window"])
    if not 1 <= options["stride"] <= options["window"] <= MAX_WINDOW:
        raise SleepzooError(f"The window must be from 1 to {MAX_WINDOW} epochs, and the stride no longer.")
    return options


def portable(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
