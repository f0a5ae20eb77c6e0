"""U-Time and its successor U-Sleep: U-Nets that read a window of epochs as one long signal."""

from sleepzoo.plugin import Architecture, Paper

SHARED_DEPARTURES = [
    "The night's mean is used in place of its median, and its interquartile range is estimated from the epochs' mean "
    "absolute deviations.",
    "Batch normalisation keeps 0.9 of its running statistics at each step, where Keras keeps 0.99.",
    "When training on a CPU, batch normalisation splits a long input into up to 16 interleaved parts, and "
    "takes statistics of each apart. It is for speed; staging and a GPU do not.",
    "The patience is counted in passes, each of as many epochs as the training data has, and a run ends after "
    "2,000 at the latest.",
]

UTIME = Architecture(
    name="utime",
    summary="A U-Net of four levels on the raw signal, trained with a Dice loss",
    network="sleepzoo_utime.utime:UTime",
    preprocessing="sleepzoo_utime.utime:preprocessing",
    recipe="sleepzoo_utime.utime:RECIPE",
    window=35,
    stride=12,
    pooling="probability",
    options={"highpass": 0.0},
    paper=Paper(
        "Perslev, Jensen, Darkner, Jennum and Igel. U-Time: A Fully Convolutional Network for Time Series "
        "Segmentation Applied to Sleep Staging. NeurIPS, 2019.",
        figures=[
            "Sleep-EDF 20, Fpz-Cz: macro-F1 0.79 (as the SalientSleepNet paper lists it)",
            "Sleep-EDF 78, Fpz-Cz: κ 0.75, macro-F1 0.76 (as the SAM paper lists it)",
        ],
        departures=[
            "The network is that of the authors' code at the time of the paper; their later defaults build one of "
            "twice the size. The Dice loss is the later code's: for each window and stage, with a smoothing of 1.",
            "Windows are 12 epochs apart when staging; --stride 1 is the authors' setting.",
            *SHARED_DEPARTURES,
        ],
    ),
)

USLEEP = Architecture(
    name="usleep",
    summary="A U-Net of twelve levels on raw EEG and EOG",
    network="sleepzoo_utime.usleep:USleep",
    preprocessing="sleepzoo_utime.usleep:preprocessing",
    recipe="sleepzoo_utime.usleep:RECIPE",
    rate=128,
    window=35,
    channels=("eeg", "eog"),
    stride=12,
    pooling="probability",
    options={"highpass": 0.0, "erasing": 0.1},
    paper=Paper(
        "Perslev, Darkner, Kempfner, Nikolic, Jennum and Igel. U-Sleep: resilient high-frequency sleep staging. "
        "npj Digital Medicine 4:72, 2021.",
        figures=["Trained and tested on cohorts of 15,660 people in all: mean F1 0.79 (as another source quotes it)"],
        departures=[
            "Staging averages windows of 35 epochs, 12 apart. The authors pass the whole night at once, and sum "
            "over every pair of an EEG and an EOG.",
            "Training reads the same channels in every window, and does not balance the datasets. The authors "
            "draw a dataset and a pair of channels for each window.",
            "The learning rate of 1e-7 is the authors', for 13 datasets. A smaller run needs a far higher one.",
            "Resampling to 128 Hz is sleepzoo's own, not the authors' polyphase filter.",
            *SHARED_DEPARTURES,
        ],
    ),
)
