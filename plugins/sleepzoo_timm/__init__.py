"""Any timm image model as an epoch encoder."""

from sleepzoo.plugin import Architecture

TIMM = Architecture(
    name="timm",
    summary="Any timm image model on each epoch's spectrogram, under a small LSTM",
    network="sleepzoo_timm.model:TimmSleepNet",
    preprocessing="sleepzoo_timm.model:preprocessing",
    recipe="sleepzoo_timm.model:RECIPE",
    stride=2,
    options={"backbone": "resnet10t", "pretrained": False, "image_size": 0, "highpass": 0.3},
    requires={"timm": "sleepzoo[timm]"},
)
