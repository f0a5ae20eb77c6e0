"""DeepSleepNet, and the two networks that are built on its convolutions: TinySleepNet and SleepEEGNet."""

from dataclasses import replace

from sleepzoo.plugin import Architecture, Paper

CITATION = (
    "Supratak, Dong, Wu and Guo. DeepSleepNet: A Model for Automatic Sleep Stage Scoring Based on Raw "
    "Single-Channel EEG. IEEE TNSRE 25(11), 2017."
)
FIGURES = [
    "Sleep-EDF 20, Fpz-Cz, the original two-phase training: accuracy 0.820, κ 0.76, macro-F1 0.769",
    "MASS SS3, the original two-phase training: accuracy 0.862, κ 0.80, macro-F1 0.817",
]
IN_BOTH_FORMS = [
    "Batch normalisation keeps 0.9 of its running statistics at each step; the original keeps 0.999.",
    "When training on a CPU, batch normalisation splits a long input into up to 16 interleaved parts, and "
    "takes statistics of each apart. It is for speed; staging and a GPU do not.",
    "Convolutions start from He's initialisation.",
]

DEEPSLEEPNET = Architecture(
    name="deepsleepnet",
    summary="Fine and coarse CNNs on the raw epoch, then a residual bidirectional LSTM; the end-to-end form",
    network="sleepzoo_deepsleepnet.deepsleepnet:DeepSleepNet",
    preprocessing="sleepzoo_deepsleepnet.convolutions:raw_view",
    recipe="sleepzoo_deepsleepnet.deepsleepnet:RECIPE",
    options={"width": 1.0, "dropout": 0.5, "scaling": "none", "highpass": 0.0},
    paper=Paper(
        CITATION,
        figures=FIGURES,
        departures=[
            "This is Phan et al.'s end-to-end form, with its recipe: one phase, no oversampling, windows of 20 "
            "epochs that start from a zero state, and biases on the convolutions and the shortcut. The original "
            "first trains the CNN on balanced epochs, and carries the LSTM's state from window to window. "
            "deepsleepnet2017 has its two phases.",
            "That form's first kernels are three wide on an axis of length one. The 57,600 weights for each "
            "channel that only ever multiply padding are left out.",
            *IN_BOTH_FORMS,
        ],
    ),
)

DEEPSLEEPNET2017 = replace(
    DEEPSLEEPNET,
    name="deepsleepnet2017",
    summary="DeepSleepNet in two phases: train the CNN, then train again --from it with window=25 and stride=25",
    network="sleepzoo_deepsleepnet.two_phases:network",
    recipe="sleepzoo_deepsleepnet.two_phases:FIRST_PHASE",
    fine_tuning="sleepzoo_deepsleepnet.two_phases:SECOND_PHASE",
    window=1,
    paper=Paper(
        CITATION,
        figures=FIGURES,
        departures=[
            "With window=1 this is the first phase alone: the CNN under a temporary head. The paper's figures are "
            "of the whole network, after the second phase.",
            "The first phase draws each stage equally often, in place of copying epochs. One pass has as many "
            "epochs as the data, so it is shorter than the authors' pass over the copies.",
            "The LSTM starts each window from a zero state, and training windows come in random order. The authors "
            "carry the state from window to window. They leave a night's last epochs unscored; here they are staged.",
            "As in the authors' code, weight decay applies only to the fine branch's first kernel.",
            *IN_BOTH_FORMS,
        ],
    ),
)

TINYSLEEPNET = Architecture(
    name="tinysleepnet",
    summary="One CNN on the raw epoch, then a forward LSTM",
    network="sleepzoo_deepsleepnet.tinysleepnet:TinySleepNet",
    preprocessing="sleepzoo_deepsleepnet.convolutions:raw_view",
    recipe="sleepzoo_deepsleepnet.tinysleepnet:RECIPE",
    options={"width": 1.0, "dropout": 0.5, "scaling": "none", "highpass": 0.0},
    paper=Paper(
        "Supratak and Guo. TinySleepNet: An Efficient Deep Learning Model for Sleep Stage Scoring based on Raw "
        "Single-Channel EEG. IEEE EMBC, 2020.",
        figures=[
            "Sleep-EDF 20, Fpz-Cz: accuracy 0.854, κ 0.80, macro-F1 0.805",
            "Sleep-EDF 78, Fpz-Cz: accuracy 0.831, κ 0.77, macro-F1 0.781",
        ],
        departures=[
            "Where the paper and the authors' code differ, this follows the code: it has 1.5 million parameters, "
            "not 1.3, and its batch normalisation is only a learned scale and offset.",
            "The LSTM starts each window from a zero state, and staging averages the windows that cover an epoch. "
            "The authors carry the state through the whole night.",
            "Training windows start at every epoch, in place of skipping up to four at the start of a night. So "
            "10 passes here see as many epochs as the authors' 200, and the patience is a quarter of the run.",
            "The shift of up to 3 s is drawn for each window, not for each night, and wraps round inside it.",
            "The checkpoint has the best validation accuracy; the authors also require that macro-F1 does not fall.",
        ],
    ),
)

SLEEPEEGNET = Architecture(
    name="sleepeegnet",
    summary="DeepSleepNet's CNNs, then an LSTM encoder and a decoder with attention that emits one stage at a time",
    network="sleepzoo_deepsleepnet.sleepeegnet:SleepEEGNet",
    preprocessing="sleepzoo_deepsleepnet.sleepeegnet:preprocessing",
    recipe="sleepzoo_deepsleepnet.sleepeegnet:RECIPE",
    window=10,
    stride=10,
    options={"width": 1.0, "dropout": 0.5, "bidirectional": False},
    paper=Paper(
        "Mousavi, Afghah and Acharya. SleepEEGNet: Automated sleep stage scoring with sequence to sequence deep "
        "learning approach. PLoS ONE 14(5), 2019.",
        figures=[
            "Sleep-EDF 20, Fpz-Cz: accuracy 0.843, κ 0.79, macro-F1 0.797",
            "Sleep-EDF 78, Fpz-Cz: accuracy 0.800, κ 0.73, macro-F1 0.736 (as the personalization paper lists it)",
        ],
        departures=[
            "Where the paper and the authors' code differ, this follows the code: the encoder runs forward only "
            "(bidirectional=true is the paper's drawing), and the loss is a cross-entropy averaged within each stage.",
            "There is no teacher forcing. In training, as in staging, the decoder is fed its own last answer. It "
            "has no eleventh step for the end token, and can only answer with a stage.",
            "Windows are drawn so that the stages are balanced, in place of SMOTE's synthetic epochs.",
            "The authors' folds split recordings, and their checkpoint is chosen on the test fold. Here folds split "
            "subjects and validation subjects choose, so scores may be lower.",
        ],
    ),
)
