"""Writing a model as one ONNX file: for a whole night at once, or as a step graph."""

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.simulation import probe
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.exporting import calibration, parity, step_graph
from sleepzoo.exporting.calibration import Graphs
from sleepzoo.exporting.costs import costs_of
from sleepzoo.exporting.metadata import with_inputs
from sleepzoo.exporting.quantization import with_int8_weights
from sleepzoo.exporting.single_file import join_graphs
from sleepzoo.io.atomic import PathLike, protect
from sleepzoo.io.outputs import write_output
from sleepzoo.runtime.model import BundleModel, Model, load_bundle
from sleepzoo.runtime.pipeline import padded
from sleepzoo.runtime.sessions import check_graph
from sleepzoo.runtime.stream import check_streamable
from sleepzoo.signals.channels import MIN_RATE
from sleepzoo.signals.options import Names, ReadingOptions
from sleepzoo.zoo.bundle import FILES, GRAPHS, open_bundle
from sleepzoo.zoo.licences import pass_on_licence

MAX_INPUT_RATE = 4096
MAX_STEP_CHANNELS = 64

Facts = dict[str, Any]


def export(
    model: PathLike | Model | None = None,
    output: PathLike | None = None,
    *,
    input_rate: int | None = None,
    int8: bool = False,
    calibrate: PathLike | Sequence[PathLike] = (),
    eeg: Names = None,
    eog: Names = None,
    emg: Names = None,
    unit: str | None = None,
    streaming: bool = False,
    lookahead: int | None = None,
    channels: int | None = None,
) -> dict[str, Any]:
    """Write a model as one self-contained ONNX file, with its preprocessing inside.

    The file is first compared with `stage`, or a step graph with `Stream`, and is not written if it differs by
    more than 1e-4. docs/edge.md gives its inputs and outputs.

    Parameters
    ----------
    model : str, path or Model, optional
        A name or a bundle. The default is the embedded model.
    output : path, optional
        A file that ends in ``.onnx``, or a folder. The default is ``NAME.onnx``, or ``NAME-step.onnx``.
    input_rate : int, optional
        The rate in hertz at which the file takes its signal, to resample inside. The default is the model's.
    int8 : bool
        Store the weights in eight bits, as far as that keeps the stages.
    calibrate : path or list of paths
        Recordings, or folders of them, on which eight bits are tried. Without any, a simulated night is used.
    eeg : str or list of str, optional
        The EEG channels to read from those recordings, as in `stage`.
    eog : str or list of str, optional
        The same for EOG.
    emg : str or list of str, optional
        The same for EMG.
    unit : str, optional
        The unit of those recordings, where they state none or a wrong one.
    streaming : bool
        Write a step graph, which takes one epoch and a state, in place of a file that takes a whole night.
    lookahead : int, optional
        How many further epochs a step graph waits for before it stages one. The default is 0.
    channels : int, optional
        How many channels a step graph takes, for a model that takes any number.

    Returns
    -------
    dict
        ``path``, ``bytes``, ``licence``, and the largest ``difference`` that the check found in float.
        With `int8`: what was ``quantized``, the share of stages ``kept``, of how many ``epochs``, what it was
        ``calibrated_on``, ``float_bytes``, ``seconds`` and ``float_seconds``.
        For a step graph: ``lookahead``, ``operators``, ``multiplications`` for each step, ``state_bytes``,
        ``constant_bytes`` and ``working_bytes``.

    Examples
    --------
    >>> facts = sleepzoo.export(output="step.onnx", streaming=True, lookahead=2)
    >>> facts["path"], facts["difference"] < 1e-4
    ('step.onnx', True)
    """
    if calibrate and not int8:
        raise SleepzooError("Calibration recordings are for --int8.")
    if not streaming and (lookahead is not None or channels is not None):
        raise SleepzooError("A look-ahead and a number of channels are for a step graph: add --streaming.")
    loaded = load_bundle(model, "Export")
    rate = _input_rate(loaded, input_rate)
    if streaming:
        check_streamable(loaded, lookahead or 0)
        channels = _step_channels(loaded, channels)
    target = _target(loaded, output, f"{loaded.name}-step.onnx" if streaming else f"{loaded.name}.onnx")
    signals = None
    if int8:
        options = ReadingOptions(eeg=eeg, eog=eog, emg=emg, unit=unit)
        signals = calibration.calibration_signals(loaded, calibrate, options, channels)

    if channels is None:
        content, facts = _whole_night(loaded, rate, signals)
    else:
        content, facts = _step_graph(loaded, rate, signals, int(lookahead or 0), channels)
    if int8:
        facts["calibrated_on"] = "your recordings" if calibrate else "a simulated night"
    check_graph(content, str(target))
    write_output(target, content)
    about = loaded.config.about
    licence = pass_on_licence([about], otherwise=about.licence)
    return {"path": str(target), "bytes": len(content), "licence": licence} | facts


def try_step_graph(bundle: PathLike) -> None:
    """Build a model's step graph and compare it with `Stream`, without writing it. Raise SleepzooError if that fails.

    A model whose context is the whole recording has no step graph, and passes.
    """
    model = load_bundle(bundle, "Export", threads=1)
    if not model.config.whole_recording:
        lookahead = min(1, model.config.window - 1)
        _step_graph(model, model.rate, None, lookahead, len(model.config.inputs.channels))


def _input_rate(model: Model, rate: int | None) -> int:
    if rate is None or rate == model.rate:
        return model.rate
    if not (MIN_RATE <= rate <= MAX_INPUT_RATE and rate == int(rate)):
        raise SleepzooError(f"The input rate must be a whole number of hertz from {MIN_RATE} to {MAX_INPUT_RATE}.")
    return int(rate)


def _step_channels(model: Model, channels: int | None) -> int:
    inputs = model.config.inputs
    if channels is None or channels == len(inputs.channels):
        return len(inputs.channels)
    if not inputs.any_channels:
        raise SleepzooError(f"{model.name} takes exactly these channels: {', '.join(inputs.channels)}.")
    if not isinstance(channels, Integral) or not 1 <= channels <= MAX_STEP_CHANNELS:
        raise SleepzooError(f"A step graph takes from 1 to {MAX_STEP_CHANNELS} channels.")
    return int(channels)


def _target(model: Model, output: PathLike | None, usual_name: str) -> Path:
    target = Path(output or usual_name)
    if target.is_dir():
        target /= usual_name
    if target.suffix.lower() != ".onnx":
        raise SleepzooError(f"{target} must end in .onnx.")
    protect(target, [model.path / name for name in FILES])
    return target


def _graphs_of(model: BundleModel) -> Graphs:
    bundle = open_bundle(model.path)
    return [onnx.load_model_from_string(bundle.read(name)) for name in GRAPHS]


def _whole_night(model: BundleModel, rate: int, signals: list[np.ndarray] | None) -> tuple[bytes, Facts]:
    graphs = _graphs_of(model)
    one_epoch = probe(len(model.config.inputs.channels), 1, model.rate)
    _, context_feeds = calibration.network_feeds(model.pipeline, one_epoch)
    encoding_size = context_feeds[0]["windows"][0, 0].size

    def join(parts: Graphs) -> bytes:
        return join_graphs(model.config, parts, encoding_size, rate).SerializeToString()

    content = join(graphs)
    facts: Facts = {"difference": parity.check_whole_night(model, content, rate)}
    if signals:
        content, measured = calibration.quantize_whole_night(model, graphs, join, signals, rate)
        facts |= measured
    return content, facts


def _step_graph(
    model: BundleModel, rate: int, signals: list[np.ndarray] | None, lookahead: int, channels: int
) -> tuple[bytes, Facts]:
    # The file has one number of channels, even if the model takes any.
    graphs, kinds = _graphs_of(model), model.config.inputs.channels
    config = with_inputs(model.config, any_channels=False, channels=(kinds * channels)[:channels])
    size, margin = EPOCH_SECONDS * model.rate, config.margin
    one_epoch = padded(probe(channels, 1, model.rate), -margin, size + margin, size)
    features = model.pipeline.front({"waveform": one_epoch})
    shapes = {name: value.shape for name, value in features.items()}

    def at_own_rate() -> bytes:
        graph = step_graph.build_step_graph(config, graphs, shapes, model.rate, lookahead)
        return step_graph.finish(graph, config, model.rate, lookahead)

    in_float = step_graph.build_step_graph(config, graphs, shapes, rate, lookahead)
    content = step_graph.finish(in_float, config, rate, lookahead)
    facts: Facts = {"difference": parity.check_step_graph(model, content, rate, lookahead, channels, at_own_rate)}

    def with_weights(smallest: int) -> bytes:
        return step_graph.finish(with_int8_weights(in_float, smallest, step_graph.NETWORK), config, rate, lookahead)

    if signals:
        content, measured = calibration.quantize_step_graph(model, content, with_weights, signals, rate)
        facts |= measured
    return content, facts | {"lookahead": lookahead} | costs_of(content)
