"""SpectralTCN: small temporal convolutional networks on a spectrogram. It is sleepzoo's own design."""

from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded

SPECTRALTCN = Architecture(
    name="spectraltcn",
    summary="The mean of a few small convolutional networks on a spectrogram, with no recurrent layer",
    network="sleepzoo_spectraltcn.model:SpectralTcn",
    preprocessing="sleepzoo_spectraltcn.spectrum:preprocessing",
    recipe="sleepzoo_spectraltcn.model:RECIPE",
    window=20,
    stride=5,
    options={"members": 3, "dropout": 0.1, "width": 64, "frame_hop": 1.0, "frame_pooling": 1},
    weights=[Embedded(tag, Path(__file__).parent / "weights" / tag) for tag in ("starter-awake", "starter")],
)
