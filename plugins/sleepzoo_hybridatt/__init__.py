"""HybridAtt: attention over channels and over time, for any mix of signals."""

from pathlib import Path

from sleepzoo.plugin import Architecture, Embedded, Paper, Setup

UCDDB_RATES = {
    "eeg:C3A2": 128, "eeg:C4A1": 128, "eog:Lefteye": 64, "eog:RightEye": 64, "emg:EMG": 64, "other:ECG": 128,
    "other:SpO2": 8, "other:Sound|Soud": 8, "other:Flow": 8, "other:Sum": 8, "other:ribcage": 8, "other:abdo": 8,
    "other:BodyPos": 4, "other:Pulse": 8,
}  # fmt: skip

HYBRIDATT = Architecture(
    name="hybridatt",
    summary="Channel and global CNNs on spectrograms, with attention over channels and over epochs",
    network="sleepzoo_hybridatt.model:HybridAtt",
    preprocessing="sleepzoo_hybridatt.model:preprocessing",
    recipe="sleepzoo_hybridatt.model:RECIPE",
    rate=128,
    stride=2,
    options={"attention": "fusion", "rates": [], "dropout": 0.5, "normalisation": "night", "highpass": 0.0},
    paper=Paper(
        "Yuan, Jia, Ma, Xun, Wang, Su and Zhang. Multivariate Sleep Stage Classification using Hybrid "
        "Self-Attentive Deep Learning Networks.",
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
        ],
    ),
    weights=[
        Embedded("starter", Path(__file__).parent / "weights" / "starter"),
        Setup(
            tag="ucddb",
            dataset="ucddb",
            options={"channels": list(UCDDB_RATES), "rates": list(UCDDB_RATES.values())},
            recipe={"folds": 5, "validation": 0.125},
        ),
    ],
)
