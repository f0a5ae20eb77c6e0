"""Each epoch as a vector of a model's learned features, with no torch."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sleepzoo.domain.clock import Moment
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import PathLike
from sleepzoo.runtime.advice import advise_on_inputs, advise_on_options
from sleepzoo.runtime.model import Model, load_bundle
from sleepzoo.runtime.parts import Parts
from sleepzoo.runtime.pipeline import EXPLAIN, Graph
from sleepzoo.runtime.sessions import Arrays, Session
from sleepzoo.runtime.staging import gather, only_lead_set
from sleepzoo.runtime.voters import Voter
from sleepzoo.signals.loading import open_loader
from sleepzoo.signals.options import Names, ReadingOptions
from sleepzoo.zoo.bundle import GRAPHS, open_bundle

if TYPE_CHECKING:
    import onnx

LINEAR_LAYERS = ("MatMul", "Gemm", "Conv")


def embed(
    recording: Any,
    model: PathLike | Model | None = None,
    *,
    context: bool = True,
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    rate: float | None = None,
    labels: Sequence[str] = (),
    lights_off: Moment = None,
    lights_on: Moment = None,
) -> np.ndarray:
    """Give each 30 s of a recording as a vector of a model's features, for clustering or a classifier of your own.

    Parameters
    ----------
    recording : path, mne.io.Raw or numpy.ndarray
        As for `sleepzoo.stage`.
    model : str, path or Model, optional
        One set of weights: not an ensemble, nor an exported file.
    context : bool
        If true, the features are those from which the model's last layer computes the stages, in the window most
        nearly centred on the epoch. If false, they are the epoch's own encoding, before the model looks at its
        neighbours. Some networks, such as RobustSleepNet, have learned nothing by then.
    eeg : str or list of str, optional
        A channel or a derivation. By default the best live one is chosen.
    eog : str or list of str, optional
        Likewise, for a model that takes EOG.
    emg : str or list of str, optional
        Likewise, for a model that takes chin EMG.
    unit : {"V", "mV", "uV", "nV"}, optional
        The signals' true unit, whatever the file says.
    rate : float, optional
        An array's rate in hertz.
    labels : list of str, optional
        The names of an array's rows.
    lights_off : float, str, datetime.time or datetime.datetime, optional
        As for `sleepzoo.stage`.
    lights_on : float, str, datetime.time or datetime.datetime, optional
        As for `sleepzoo.stage`.

    Returns
    -------
    numpy.ndarray
        [epochs, features], with a row for each epoch of `sleepzoo.stage`. An epoch with no usable signal is NaN.

    Examples
    --------
    >>> sleepzoo.embed("night.edf", "seqsleepnet-starter").shape
    (60, 128)
    """
    options = ReadingOptions(
        eeg=eeg, eog=eog, emg=emg, unit=unit, rate=rate, labels=labels, lights_off=lights_off, lights_on=lights_on
    )
    loaded, loader = load_bundle(model, "An embedding"), open_loader(recording, options)
    parts = Parts(loader)
    leads = only_lead_set(parts.main, loaded, "An embedding")
    advise_on_inputs(Voter(loaded, [leads]), parts.main)
    advise_on_options([Voter(loaded, [leads])], parts.main)
    # The features leave the graphs as one more explanation, which the pipeline collects by epoch.
    if context:
        pipeline = replace(loaded.pipeline, context=_context_with_features(loaded))
    else:
        pipeline = replace(loaded.pipeline, encoder=_encoder_with_features(loaded.pipeline.encoder))
    if (features := gather(parts, pipeline, leads).get("features")) is None:
        raise SleepzooError(f"No epoch of {loader.recording.name} is usable.")
    return features


def _encoder_with_features(encoder: Graph) -> Graph:
    def encode(feed: Arrays) -> dict[str, np.ndarray]:
        encoded = encoder(feed)["encoded"]
        return {"encoded": encoded, f"{EXPLAIN}features": encoded.reshape(len(encoded), -1)}

    return encode


def _context_with_features(model: Model) -> Graph:
    """Make the context graph also give the input of its last layer, as [batch, window, features]."""
    import onnx

    stored = onnx.load_model_from_string(open_bundle(model.path).read(GRAPHS[2]))
    layers = _last_layers(stored.graph)
    known = [output.name for output in stored.graph.output]
    stored.graph.output.extend(onnx.ValueInfoProto(name=name) for name in layers if name not in known)
    session = Session(stored.SerializeToString(), model.name, threads=1)

    def features_of(outputs: Arrays, window: int) -> np.ndarray:
        parts = []
        for name, operator in layers.items():
            # A convolution has its features second, and may have several places in each epoch.
            values = np.moveaxis(outputs[name], 1, -1) if operator == "Conv" else outputs[name]
            if (values.size // values.shape[-1]) % window:
                raise SleepzooError(f"The last layer of {model.name} does not work epoch by epoch. Pass context=False.")
            parts.append(values.reshape(window, -1, values.shape[-1]).mean(1))
        return np.concatenate(parts, 1)

    def context(feed: Arrays) -> dict[str, np.ndarray]:
        # One window at a time, since the network may hold the batch and the window in either order.
        windows = feed["windows"]
        outputs = [session({"windows": window[None]}) for window in windows]
        return {
            "logits": np.concatenate([each["logits"] for each in outputs]),
            f"{EXPLAIN}features": np.stack([features_of(each, windows.shape[1]) for each in outputs]),
        }

    if not layers:
        raise SleepzooError(f"{model.name} has no linear layer after its encoder. Pass context=False.")
    return context


def _last_layers(graph: "onnx.GraphProto") -> dict[str, str]:
    """Find the input and the operator of each linear layer that is nearest to the logits. Each head has one."""
    makers = {name: node for node in graph.node for name in node.output}
    from_signal = {"windows"}
    for node in graph.node:
        # A tensor's shape says nothing of its values.
        if node.op_type != "Shape" and from_signal.intersection(node.input):
            from_signal.update(node.output)
    layers, waiting, seen = {}, ["logits"], set()
    while waiting:
        name = waiting.pop(0)
        if name in seen or name not in from_signal or name not in makers:
            continue
        seen.add(name)
        node = makers[name]
        if node.op_type in LINEAR_LAYERS and node.input[1] not in from_signal:
            layers[node.input[0]] = node.op_type
        else:
            waiting += node.input
    return layers
