"""Converting the authors' tensor names and layouts to ours."""

from pathlib import Path

import numpy as np

from sleepzoo.plugin import read_torch_checkpoint
from sleepzoo_seqsleepnet.checkpoints import DATA, INDEX, LIGHTNING
from sleepzoo_seqsleepnet.tensorflow_files import read_tensors


def read_physioex(folder: Path) -> dict[str, np.ndarray]:
    """The file also holds the filterbank's triangles, which are the same as ours."""
    tensors = read_torch_checkpoint(folder / LIGHTNING)

    def under(prefix: str) -> dict[str, np.ndarray]:
        start = f"state_dict.nn.{prefix}."
        return {name.removeprefix(start): value for name, value in tensors.items() if name.startswith(start)}

    attention = under("epoch_encoder.F2_attention")
    return {
        "epoch.filterbank": under("epoch_encoder.F2_filtbank")["W"],
        "epoch.attention.project.weight": attention["W_omega"].T,
        "epoch.attention.project.bias": attention["b_omega"],
        "epoch.attention.score.weight": attention["u_omega"][None],
        **{f"epoch.frames.cells.{name}": value for name, value in under("epoch_encoder.F2_birnn").items()},
        # It is a GRU, despite its name.
        **{f"sequence.cells.{name}": value for name, value in under("sequence_encoder.LSTM").items()},
        **{f"classify.{name}": value for name, value in under("sequence_encoder.clf").items()},
    }


def read_mass(folder: Path) -> dict[str, np.ndarray]:
    theirs = read_tensors((folder / INDEX).read_bytes(), (folder / DATA).read_bytes())
    # The EOG-only checkpoint also calls its filterbank "eeg".
    filterbanks = [name for kind in ("eeg", "eog") if (name := f"filterbank-layer-{kind}/Variable") in theirs]
    return {
        "epoch.filterbank": np.stack([theirs[name] for name in filterbanks]),
        "epoch.attention.project.weight": theirs["frame_attention_layer/Variable"].T,
        "epoch.attention.project.bias": theirs["frame_attention_layer/Variable_1"],
        "epoch.attention.score.weight": theirs["frame_attention_layer/Variable_2"][None],
        "classify.weight": theirs["output_layer/output/weights"].T,
        "classify.bias": theirs["output_layer/output/biases"],
        **_lstm(theirs, "frame_rnn_layer", "epoch.frames.cells"),
        **_lstm(theirs, "epoch_rnn_layer", "sequence.cells"),
    }


def _lstm(theirs: dict[str, np.ndarray], layer: str, prefix: str) -> dict[str, np.ndarray]:
    def both(name: str, axis: int = 0) -> np.ndarray:
        return np.stack([theirs[f"{layer}/{way}/BNLSTMCell/{name}"] for way in ("fw", "bw")], axis)

    ours = {"input_weight": both("W_xh"), "hidden_weight": both("W_hh")}
    for norm, scope in (("input_norm", "xh"), ("hidden_norm", "hh"), ("cell_norm", "c")):
        ours[f"{norm}.scale"] = both(f"{scope}/scale")[:, None]
        ours[f"{norm}.mean"] = both(f"{scope}/pop_mean", 1)[:, :, None]
        ours[f"{norm}.variance"] = both(f"{scope}/pop_var", 1)[:, :, None]
        if scope != "xh":
            ours[f"{norm}.offset"] = both(f"{scope}/offset")[:, None]
    return {f"{prefix}.{name}": value for name, value in ours.items()}
