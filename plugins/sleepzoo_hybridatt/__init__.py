"""HybridAtt: attention over channels and over time, for any mix of signals."""

from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded, Paper
from sleepzoo_hybridatt.experiments import CITATION, COMPARISON, UCDDB

HYBRIDATT = Architecture(
    name="hybridatt",
    summary="Channel and global CNNs on spectrograms, with attention over channels and over epochs",
    network="sleepzoo_hybridatt.model:HybridAtt",
    preprocessing="sleepzoo_hybridatt.model:preprocessing",
    recipe="sleepzoo_hybridatt.model:RECIPE",
    fine_tuning="sleepzoo_hybridatt.model:FINE_TUNING",
    rate=128,
    stride=2,
    options={
        "variant": "hybridatt",
        "attention": "fusion",
        "rates": [],
        "dropout": 0.5,
        "normalisation": "night",
        "highpass": 0.0,
    },
    paper=Paper(
        CITATION,
        figures=["UCDDB, 14 channels, 5 folds: accuracy 0.733, macro-F1 0.664, AUC-ROC 0.885, AUC-PR 0.689"],
        departures=[
            "No code is published. The input is a 128-point Blackman STFT with no overlap, which fits the paper's "
            "27,300 points. It is taken in decibels, standardised by the night, and laid out bin by bin.",
            "The paper does not say how the last pooling reaches 128 features. Here the 32 maps are pooled to "
            "4 places, which are 4 frequency bands.",
            "The paper gives no sequence length; it is 20 epochs here. Nor does it give the batch or the passes.",
            "Table I's paddings give its parallel kernels different lengths, so all are padded to the same length. "
            "Batch normalisation follows each cell.",
            "Equation 8 sums over h_i, where the paper prints h_t.",
            "Channels reach the network at 128 Hz. The option rates keeps each to the bins that its own rate holds.",
            "The paper leaves its baselines (the option variant) open. Here the DNN has three ReLU layers of 128; with "
            "no channel attention the channels' features are averaged; concatenation attention has 128 hidden "
            "units; and ChannelAtt keeps the GRU, and in the experiment scores by concatenation.",
            "When training on a CPU, batch normalisation splits a long input into up to 16 interleaved parts, and "
            "takes statistics of each apart. It is for speed; staging and a GPU do not.",
        ],
    ),
    weights=[Embedded("starter", Path(__file__).parent / "weights" / "starter", shortest_minutes=180), UCDDB],
    experiments=[COMPARISON],
)
