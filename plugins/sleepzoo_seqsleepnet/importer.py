"""From the authors' tensor names and layouts to ours."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from sleepzoo_seqsleepnet.checkpoints import DATA, INDEX
from sleepzoo_seqsleepnet.tensorflow_files import read_tensors


def read_checkpoint(folder: Path) -> dict[str, Tensor]:
    theirs = read_tensors((folder / INDEX).read_bytes(), (folder / DATA).read_bytes())
    # The EOG-only checkpoint also calls its filterbank "eeg".
    filterbanks = [name for kind in ("eeg", "eog") if (name := f"filterbank-layer-{kind}/Variable") in theirs]
    ours = {
        "epoch.filterbank": np.stack([theirs[name] for name in filterbanks]),
        "epoch.attention.project.weight": theirs["frame_attention_layer/Variable"].T,
        "epoch.attention.project.bias": theirs["frame_attention_layer/Variable_1"],
        "epoch.attention.score.weight": theirs["frame_attention_layer/Variable_2"][None],
        "classify.weight": theirs["output_layer/output/weights"].T,
        "classify.bias": theirs["output_layer/output/biases"],
        **_lstm(theirs, "frame_rnn_layer", "epoch.frames.cells"),
        **_lstm(theirs, "epoch_rnn_layer", "sequence.cells"),
    }
    return {name: torch.tensor(value) for name, value in ours.items()}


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
