"""RobustSleepNet: one set of weights for any montage."""

from sleepzoo.plugin import Architecture, Paper
from sleepzoo_robustsleepnet.checkpoints import CHECKPOINTS

ROBUSTSLEEPNET = Architecture(
    name="robustsleepnet",
    summary="Attention over any number of channels, then GRUs over frames and epochs",
    network="sleepzoo_robustsleepnet.model:RobustSleepNet",
    preprocessing="sleepzoo_robustsleepnet.model:preprocessing",
    recipe="sleepzoo_robustsleepnet.model:RECIPE",
    rate=120,
    window=21,
    stride=7,
    pooling="probability",
    any_channels=True,
    paper=Paper(
        "Guillot and Thorey. RobustSleepNet. IEEE TNSRE, 2021.",
        departures=[
            "The Butterworth filters are finite ones with the same response, applied at 120 Hz.",
            "The interquartile range that sets the clipping level is estimated from mean absolute deviations.",
            "On one channel, windows are 7 epochs apart when staging; --stride 1 is the authors' setting.",
            "The training recipe is sleepzoo's own, and does not draw random montages.",
        ],
    ),
    weights=CHECKPOINTS,
)
