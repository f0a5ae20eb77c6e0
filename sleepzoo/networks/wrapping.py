"""Any trained torch module as a model, with no plugin."""

import copy
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.stages import STAGES
from sleepzoo.exporting.importing.bundle import imported_config, write_imported
from sleepzoo.exporting.importing.scaling import example_windows, front_and_encoder, scaled_exactly
from sleepzoo.exporting.importing.signature import (
    LEAST_PROBABILITY,
    Signature,
    find_output,
    kind_of_scores,
    make_signature,
    require_independent_windows,
    show,
)
from sleepzoo.networks.base import Network
from sleepzoo.networks.exporters import USE_THE_SOURCE
from sleepzoo.networks.onnx_export import export_steps
from sleepzoo.networks.preprocessing import Options, Preprocessing
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.networks.tracing import steps_of
from sleepzoo.networks.views import View
from sleepzoo.zoo.config import IMPORTED, About
from sleepzoo.zoo.contract import Architecture

# The number of windows on which a module is tried.
TRIAL_WINDOWS = 3


def wrap(
    module: nn.Module,
    *,
    rate: int,
    layout: str | Sequence[str],
    channels: str | Sequence[str] = ("eeg",),
    window: int = 1,
    unit: str = "uV",
    scaling: str = "none",
    stages: str | Sequence[str] = STAGES,
    outputs: str = "logits",
) -> TorchModel:
    """Make a model of any trained torch module, so that `save` can write it as a bundle. This needs no plugin.

    The module is run at once on a simulated signal, so that a wrong layout or rate is reported here. It is not
    copied or changed.

    Parameters
    ----------
    module : torch.nn.Module
        It takes one tensor, the waveform, and gives five scores for each epoch: [batch, 5] for a window of one
        epoch, and otherwise [batch, epoch, 5] or [batch, 5, epoch].
    rate : int
        The sampling rate in hertz that the module was trained on.
    layout : str or sequence of str
        The input's axes in order, from `batch`, `epoch`, `channel` and `sample`. With no `epoch` axis, a window's
        epochs are joined along `sample`.
    channels : str or sequence of str
        The kind of each channel, in order: `eeg`, `eog`, `emg`, `KIND:LABEL` or `other:LABEL`.
    window : int
        The number of epochs that the module takes at once.
    unit : {"uV", "V", "mV", "nV"}
        The unit that the module takes. It matters only with no scaling.
    scaling : {"none", "zscore", "iqr"}
        How each channel is scaled, over the whole recording. `iqr` subtracts the median, divides by the
        interquartile range, and clips at 20, as U-Sleep does.
    stages : str or sequence of str
        W, N1, N2, N3 and REM, in the order of the module's outputs.
    outputs : {"logits", "probabilities"}
        What the module gives. Log-probabilities count as logits.

    Returns
    -------
    torch.nn.Module
        Like a model from `create`, it maps [batch, channels, samples] in microvolts to logits [batch, epochs, 5].

    Examples
    --------
    >>> import torch
    >>> import sleepzoo.nn
    >>> untrained = torch.nn.Linear(3000, 5)
    >>> model = sleepzoo.nn.wrap(untrained, rate=100, layout="batch,sample", scaling="zscore")
    >>> len(sleepzoo.stage("night.edf", sleepzoo.nn.save(model, "wrapped")))
    60
    """
    if not isinstance(module, nn.Module):
        raise SleepzooError(
            f"wrap takes a torch.nn.Module, not a {type(module).__name__}. Build the network and load its weights "
            "first. A skorch or braindecode classifier holds its network as `module_`."
        )
    signature = make_signature(
        rate=rate, layout=layout, channels=channels, window=window, unit=unit, scaling=scaling, stages=stages,
        outputs=outputs,
    )  # fmt: skip
    if "batch" not in signature.layout:
        raise SleepzooError("The layout needs a batch axis. Let the module take several windows at once.")
    return Wrapped(module, signature)


class Wrapped(TorchModel):
    def __init__(self, module: nn.Module, signature: Signature) -> None:
        architecture = Architecture(
            name=IMPORTED,
            summary="A wrapped module",
            **dict.fromkeys(("network", "preprocessing", "recipe"), "none:none"),  # type: ignore[arg-type]
            rate=signature.rate,
            channels=signature.channels,
            window=signature.window,
            stride=signature.window,
            pooling="probability" if signature.outputs == "probabilities" else "log",
        )
        cutting = Preprocessing(Options(rate=signature.rate, channels=signature.channels), View())
        super().__init__(architecture, architecture.defaults, cutting, _Adapter(module, signature))
        self.signature = signature
        self.training = self.network.training = module.training

    def forward(self, waveform: Tensor, statistics: Tensor | None = None) -> Tensor:
        epochs = self._shape_of(waveform)[2]
        whole_epochs = waveform[..., : epochs * self.signature.epoch_samples].numpy(force=True)
        return super().forward(torch.from_numpy(scaled_exactly(self.signature, whole_epochs)).to(waveform.device))

    def write(self, about: About, folder: Path, recording: np.ndarray | None) -> Path:
        """Export the module, and write it as a bundle with the same scaling as an imported file."""
        tensors = [*self.network.parameters(), *self.network.buffers()]
        is_ready = all(
            each.is_cpu and (each.dtype == torch.float32 or not each.is_floating_point()) for each in tensors
        )
        model = self if is_ready else copy.deepcopy(self).cpu().float()
        config = imported_config(self.signature, sum(each.numel() for each in self.network.parameters()), about)
        with _evaluating(model):
            graphs = export_steps(config, [*front_and_encoder(self.signature), steps_of(model)[2]], recording)
        return write_imported(config, graphs, folder)


class _Adapter(Network):
    """Gives the module its own layout, and turns its output into logits in our order of the stages."""

    def __init__(self, module: nn.Module, signature: Signature) -> None:
        super().__init__()
        # The wrappers for compiling and for several devices do not export.
        module = getattr(module, "_orig_mod", module)
        self.module = (
            module.module if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel) else module
        )
        self.signature, name = signature, type(self.module).__name__
        windows = example_windows(signature, TRIAL_WINDOWS)
        with _evaluating(self.module):
            self.output = find_output(signature, self._try, windows, name)
            kind_of_scores(self.output.scores(self._try(windows)), signature.outputs, name)
            require_independent_windows(lambda each: self.output.scores(self._try(each)), windows, name)

    def combine(self, encoded: Tensor) -> Tensor:
        scores = self._outputs(encoded)[self.output.index].float()
        scores = scores.reshape(self.output.shape()).permute(self.output.permutation)
        if self.signature.outputs == "probabilities":
            scores = scores.clamp(min=LEAST_PROBABILITY).log()
        if self.signature.stages == STAGES:
            return scores
        return torch.cat([scores[..., column : column + 1] for column in self.signature.stage_columns], 2)

    def _outputs(self, windows: Tensor) -> list[Tensor]:
        given = windows.permute(self.signature.permutation).reshape(self.signature.input_shape(-1)).contiguous()
        weight = next((each for each in self.module.parameters() if each.is_floating_point()), given)
        result = self.module(given.to(weight.device, weight.dtype))
        parts = result.values() if isinstance(result, Mapping) else result if isinstance(result, Sequence) else [result]
        return [each for each in parts if isinstance(each, Tensor) and each.is_floating_point()]

    def _try(self, windows: np.ndarray) -> list[np.ndarray]:
        try:
            with torch.no_grad():
                return [each.float().numpy(force=True) for each in self._outputs(torch.tensor(windows))]
        except Exception as error:  # The user's code can raise anything.
            cause = "".join(traceback.format_exception_only(error)).strip()[:500]
            raise SleepzooError(
                f"{self.signature.expected_input()}, but {type(self.module).__name__} fails on an input of "
                f"{show(self.signature.input_shape(len(windows)))}. Check the layout, the rate, the channels and the "
                f"window.\n{cause}"
            ) from error


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode, and afterwards give each of its layers its own mode back."""
    modes = [(layer, layer.training) for layer in nn.Module.modules(module)]
    try:
        module.eval()
    except NotImplementedError as error:
        raise SleepzooError(f"A module that torch.export made cannot be wrapped. {USE_THE_SOURCE}") from error
    try:
        yield
    finally:
        for layer, was_training in modes:
            layer.training = was_training
