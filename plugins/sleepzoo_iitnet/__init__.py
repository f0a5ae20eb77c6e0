"""IITNet: one LSTM over the parts of an epoch and of the epochs before it."""

from sleepzoo.plugin import Architecture, Paper

IITNET = Architecture(
    name="iitnet",
    summary="A ResNet-50 cuts each raw epoch into 47 vectors; a bidirectional LSTM reads ten epochs to label the last",
    network="sleepzoo_iitnet.model:IITNet",
    preprocessing="sleepzoo_iitnet.model:preprocessing",
    recipe="sleepzoo_iitnet.model:RECIPE",
    window=32,
    # Windows overlap by the nine epochs that precede a target.
    stride=23,
    options={"context": 10, "dropout": 0.5, "scaling": "none", "highpass": 0.0},
    paper=Paper(
        "Seo, Back, Lee, Park, Kim and Lee. Intra- and inter-epoch temporal context network (IITNet) using "
        "sub-epoch features for automatic sleep scoring on raw single-channel EEG. Biomedical Signal Processing "
        "and Control 61, 2020.",
        figures=[
            "Sleep-EDF 20, Fpz-Cz: accuracy 0.838, κ 0.776, macro-F1 0.775 (from the authors' README)",
            "MASS SS3: κ 0.79, macro-F1 0.81 (as the SAM paper lists it)",
        ],
        departures=[
            "Each epoch is labelled from itself and the nine before it, but in windows of 32 targets. Before a "
            "window's start, its first epoch is repeated. So a night's first nine epochs are staged too, and the "
            "nine that two windows share average an answer from the whole context with one from a shorter one.",
            "A batch's 256 targets are 8 runs of 32 neighbours, not 256 drawn separately.",
            "The ResNet runs once for each epoch, so batch statistics and dropout are not drawn anew for each of "
            "the ten positions.",
            "When training on a CPU, batch normalisation splits a long input into up to 16 interleaved parts, and "
            "takes statistics of each apart. It is for speed; staging and a GPU do not.",
            "The patience of 10 is counted in passes, and a run ends after 100 at the latest.",
        ],
    ),
)
