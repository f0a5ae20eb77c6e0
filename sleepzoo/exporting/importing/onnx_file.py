"""`import_onnx`: from a third-party ONNX file to a bundle."""

import re
from collections.abc import Sequence
from pathlib import Path

from sleepzoo.domain.errors import log, warn
from sleepzoo.domain.stages import EPOCH_SECONDS, STAGES
from sleepzoo.exporting.importing.bundle import describe_imported, imported_config, write_imported
from sleepzoo.exporting.importing.onnx_network import OnnxNetwork
from sleepzoo.exporting.importing.reading import read_onnx
from sleepzoo.exporting.importing.scaling import front_and_encoder
from sleepzoo.exporting.importing.signature import MAX_MODEL_RATE, make_signature, parse_layout, whole_number
from sleepzoo.io.atomic import PathLike

USUAL_CHANNELS = ("eeg", "eog", "emg")


def import_onnx(
    file: PathLike,
    output: PathLike,
    *,
    rate: int,
    layout: str | Sequence[str],
    channels: str | Sequence[str] | None = None,
    window: int | None = None,
    unit: str = "uV",
    scaling: str = "none",
    stages: str | Sequence[str] = STAGES,
    outputs: str | None = None,
    tag: str | None = None,
    data_name: str | None = None,
    licence: str | None = None,
    citation: str | None = None,
    figures: Sequence[str] = (),
) -> Path:
    """Turn a trained network in an ONNX file into a bundle. This needs neither torch nor a plugin.

    The bundle is first compared with the file, and is not written if they differ. The file is treated as untrusted:
    custom operators are refused, and so is external data outside the file's own folder.

    Parameters
    ----------
    file : str or Path
        An ONNX file with one input, the waveform, and an output with five scores for each epoch.
    output : str or Path
        The bundle's folder. A file there that sleepzoo did not write is moved aside.
    rate : int
        The sampling rate in hertz that the network was trained on.
    layout : str or sequence of str
        The input's axes in order, from `batch`, `epoch`, `channel` and `sample`. With no `epoch` axis, a window's
        epochs are joined along `sample`.
    channels : str or sequence of str, optional
        The kind of each channel, in order: `eeg`, `eog`, `emg`, `KIND:LABEL` or `other:LABEL`. The default is one
        EEG channel. If the file states two or three, EEG, EOG and EMG are assumed, with a warning.
    window : int, optional
        The number of epochs that the network takes at once. By default it is read from the file.
    unit : {"uV", "V", "mV", "nV"}
        The unit that the network takes. It matters only with no scaling.
    scaling : {"none", "zscore", "iqr"}
        How each channel is scaled, over the whole recording. `iqr` subtracts the median, divides by the
        interquartile range, and clips at 20, as U-Sleep does.
    stages : str or sequence of str
        W, N1, N2, N3 and REM, in the order of the network's outputs.
    outputs : {"logits", "probabilities"}, optional
        What the network gives. By default this is found by running it.
    tag : str, optional
        Names the weights imported-TAG. The default is made from the file's name.
    data_name : str, optional
        The training data, for the card.
    licence : str, optional
        The licence of the weights, as an SPDX id.
    citation : str, optional
        What users of the model should cite.
    figures : sequence of str
        The authors' own figures, a line each. The card labels them as the authors'.

    Returns
    -------
    Path
        The bundle's folder.

    Examples
    --------
    >>> import onnx.parser
    >>> network = onnx.parser.parse_model('''
    ...     <ir_version: 8, opset_import: ["" : 17]>
    ...     untrained (float[n, 3000] eeg) => (float[n, 5] logits) <float[1, 5] weights = {1, 2, 3, 4, 5}> {
    ...         peak = ReduceMax <axes = [1]> (eeg)
    ...         logits = MatMul(peak, weights)
    ...     }''')
    >>> onnx.save(network, "untrained.onnx")
    >>> folder = sleepzoo.import_onnx("untrained.onnx", "mine", rate=100, layout="batch,sample", scaling="iqr")
    >>> sleepzoo.load(folder).name
    'imported-untrained'
    """
    path = Path(file)
    about = describe_imported(_tag_from(path) if tag is None else tag, data_name, licence, citation, figures)
    network = OnnxNetwork(read_onnx(path), path.name)
    sizes = network.sizes(parse_layout(layout))
    signature = make_signature(
        rate=rate,
        layout=layout,
        channels=_channels_from(sizes, path.name) if channels is None else channels,
        window=_window_from(sizes, rate, path.name) if window is None else window,
        unit=unit,
        scaling=scaling,
        stages=stages,
        outputs=outputs or "logits",
    )
    context, signature = network.as_context(signature, outputs and signature.outputs)
    graphs = [*(graph.SerializeToString() for graph in front_and_encoder(signature)), context]
    log.info(
        f"{about.name} takes {', '.join(signature.channels)} at {signature.rate} Hz, in windows of {signature.window} "
        f"epoch(s), with scaling {signature.scaling}. It gives {signature.outputs} for {', '.join(signature.stages)}."
    )
    return write_imported(imported_config(signature, network.parameters, about), graphs, Path(output))


def _tag_from(path: Path) -> str:
    return re.sub(r"[^a-z0-9_.]+", "-", path.stem.lower()).strip("-_.")[:96] or "custom"


def _channels_from(sizes: dict[str, int | None], source: str) -> Sequence[str]:
    count = sizes.get("channel") or 1
    if count > len(USUAL_CHANNELS):
        # The kinds must be stated, or the layout is wrong. The message about the input's shape covers both.
        return USUAL_CHANNELS[:1]
    if count > 1:
        assumed = ",".join(USUAL_CHANNELS[:count])
        warn(f"{source} takes {count} channels, which are assumed to be {assumed}. State them with --channels.")
    return USUAL_CHANNELS[:count]


def _window_from(sizes: dict[str, int | None], rate: int, source: str) -> int:
    if "epoch" not in sizes:
        epoch_samples = EPOCH_SECONDS * whole_number("rate in hertz", rate, MAX_MODEL_RATE)
        return max((sizes["sample"] or 0) // epoch_samples, 1)
    if sizes["epoch"] is None:
        warn(f"{source} takes any number of epochs, and is given one at a time. State its --window.")
    return sizes["epoch"] or 1
