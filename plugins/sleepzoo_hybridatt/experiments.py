"""The paper's Table II: HybridAtt against its baselines, which are also its ablations."""

from typing import Any

from sleepzoo.plugin import Arm, Classifier, Experiment, Setup

CITATION = (
    "Yuan, Jia, Ma, Xun, Wang, Su and Zhang. Multivariate Sleep Stage Classification using Hybrid "
    "Self-Attentive Deep Learning Networks."
)
UCDDB_RATES = {
    "eeg:C3A2": 128, "eeg:C4A1": 128, "eog:Lefteye": 64, "eog:RightEye": 64, "emg:EMG": 64, "other:ECG": 128,
    "other:SpO2": 8, "other:Sound|Soud": 8, "other:Flow": 8, "other:Sum": 8, "other:ribcage": 8, "other:abdo": 8,
    "other:BodyPos": 4, "other:Pulse": 8,
}  # fmt: skip

UCDDB = Setup(
    tag="ucddb",
    dataset="ucddb",
    options={"channels": list(UCDDB_RATES), "rates": list(UCDDB_RATES.values())},
    # An eighth of the four fifths that are not tested: the paper's 0.7, 0.1 and 0.2.
    recipe={"folds": 5, "validation": 0.125},
    nights=25,
    subjects=25,
)

COLUMNS = ("auc_roc", "auc_pr", "macro_f1", "accuracy")
# The paper's name for each model, the options that build it, and its figures.
TABLE: list[tuple[str, dict[str, str], tuple[float, ...]]] = [
    ("DNN", {"variant": "dnn"}, (0.7213, 0.5224, 0.3542, 0.5262)),
    ("RNN", {"variant": "rnn"}, (0.6228, 0.3350, 0.2663, 0.5091)),
    ("RNNAtt-l", {"variant": "rnnatt", "attention": "location"}, (0.6172, 0.3305, 0.2457, 0.5002)),
    ("RNNAtt-c", {"variant": "rnnatt", "attention": "concatenation"}, (0.6234, 0.3335, 0.2554, 0.5010)),
    ("CNN", {"variant": "cnn"}, (0.8732, 0.6725, 0.5925, 0.6590)),
    ("CRNN", {"variant": "crnn"}, (0.8660, 0.6454, 0.5693, 0.6634)),
    ("CRNNAtt-l", {"variant": "crnnatt", "attention": "location"}, (0.8570, 0.6281, 0.5810, 0.6683)),
    ("CRNNAtt-c", {"variant": "crnnatt", "attention": "concatenation"}, (0.8671, 0.6418, 0.5849, 0.6791)),
    ("ChannelAtt", {"variant": "channelatt", "attention": "concatenation"}, (0.8705, 0.6818, 0.6517, 0.7152)),
    ("HybridAtt-l", {"attention": "location"}, (0.8719, 0.6669, 0.6342, 0.7070)),
    ("HybridAtt-f", {"attention": "fusion"}, (0.8854, 0.6886, 0.6639, 0.7328)),
]


def principal_components_svm(seed: int, epochs: int) -> Any:
    from sklearn.decomposition import PCA
    from sklearn.pipeline import make_pipeline
    from sklearn.svm import LinearSVC

    components = PCA(min(128, epochs - 1), whiten=True, svd_solver="randomized", random_state=seed)
    return make_pipeline(components, LinearSVC(dual=False))


PSVM = Arm(
    label="PSVM",
    model="hybridatt",
    classifier=Classifier(estimator=principal_components_svm),
    figures=dict(zip(COLUMNS, (0.8177, 0.5767, 0.5204, 0.6193), strict=True)),
    note="The first 128 principal components of the networks' own input, and a linear one-against-all SVM. The "
    "paper leaves the rest open: the components are whitened, C is 1, and the AUCs use the softmax of its scores.",
)

COMPARISON = Experiment(
    name="hybridatt-comparison",
    summary="HybridAtt against its ten baselines and its location-based form, on UCDDB's 14 channels",
    citation=CITATION,
    dataset=UCDDB.dataset,
    arms=[
        PSVM,
        *(
            Arm(label=label, model="hybridatt", options=options, figures=dict(zip(COLUMNS, figures, strict=True)))
            for label, options, figures in TABLE
        ),
    ],
    options=UCDDB.options,
    recipe=UCDDB.recipe,
    baseline="HybridAtt-f",
    average="folds",
    notes=[
        "The paper gives each baseline only a few lines. `sleepzoo info hybridatt` lists what was chosen for them.",
        "The paper's micro-F1 is left out: with one stage for each epoch it equals accuracy, and the paper's does not.",
    ],
)
