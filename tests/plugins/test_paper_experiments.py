"""The papers' experiments with folds or a test set, on simulated cohorts and at tiny sizes.

Every run of every experiment is built, and finds its channels. Most experiments are then run to their table with some
of their runs, chosen so that together they cover the architectures. None of the figures says anything of accuracy.
"""

import csv
import json

import numpy as np
import pytest
import torch

import sleepzoo
import sleepzoo.nn
from sleepzoo.datasets.finding import find_nights
from sleepzoo.datasets.nights import open_night
from sleepzoo.domain import metrics
from sleepzoo.signals.strategies import ChannelStrategy
from sleepzoo.training.plan import make_plan
from sleepzoo.zoo.registry import experiments
from sleepzoo_salientsleepnet.classifiers import features
from support.provider_cohorts import CODES, SUBJECTS, write_every_cohort

# These runs take one step, which is too few for blending.
pytestmark = pytest.mark.filterwarnings("ignore:Gradient blending is off in this run")

DECLARED = {experiment.name: experiment for _, experiment in experiments() if not experiment.personalization}
# The leads that each dataset's channels must give, in the order in which the experiments take them.
SLEEP_EDF_LEADS = ["EEG Fpz-Cz", "EOG horizontal"]
LEADS = {
    "sleep-edf-20": SLEEP_EDF_LEADS,
    "sleep-edf-78": SLEEP_EDF_LEADS,
    "mass": ["EEG C4-LER", "EOG Right Horiz - EOG Left Horiz", "EMG Chin1 - EMG Chin2"],
    "mass-ss3": ["EEG F4-LER - EOG Left Horiz"],
    "physionet-2018": ["C3-M2", "E1-M2", "Chin1-Chin2"],
    "shhs": ["EEG", "EOG(R) - EOG(L)", "EMG"],
    "ucddb": "C3A2 C4A1 Lefteye RightEye EMG ECG SpO2 Sound Flow Sum ribcage abdo BodyPos Pulse".split(),  # noqa: SIM905
}
NARROW = {"window": 2, "width": 0.05}
PLAIN_LSTM = {"window": 2, "lstm": "plain"}
# For each experiment, the runs that are trained, and the options that make them small.
TRAINED = {
    "xsleepnet-comparison-sleepedf20": (["eeg-eog-xsleepnet2", "eeg-eog-naive-fusion"], NARROW | PLAIN_LSTM),
    "xsleepnet-comparison-mass": (["eeg-eog-emg-fcnn-rnn"], NARROW),
    "xsleepnet-comparison-physionet2018": (["eeg-eog-emg-arnn-rnn"], PLAIN_LSTM),
    "xsleepnet-comparison-shhs": (["eeg-eog-emg-xsleepnet1"], NARROW | PLAIN_LSTM),
    "xsleepnet-transfer": (["eeg-eog-ft-xsleepnet"], NARROW | PLAIN_LSTM),
    "sam-comparison-sleepedf78": (["sam", "deepsleepnet"], NARROW),
    "sam-comparison-mass-ss3": (["deepsleepnet-two-phases"], NARROW | {"stride": 2}),
    "hybridatt-comparison": (["psvm", "dnn", "channelatt"], {"window": 2}),
    "salientsleepnet-comparison-sleepedf20": (["svm", "rf", "tinysleepnet"], NARROW),
    "salientsleepnet-comparison-sleepedf78": (["u-time"], {"window": 2}),
    "seqsleepnet-comparison-sleepedf78": (["sleepeegnet"], NARROW),
    "xsleepnet-self-ensemble": (["xsleepnet1-eeg-self-ensemble"], NARROW | PLAIN_LSTM),
    "xsleepnet-attention": (["last-states"], NARROW | PLAIN_LSTM),
    "salientsleepnet-ablation": (["u"], {"window": 11, "stride": 11}),
}


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    return write_every_cohort(tmp_path_factory.mktemp("cohorts"))


@pytest.fixture(scope="module")
def reproduced(cohorts, tmp_path_factory):
    """Run an experiment once, and give its folder and its rows by name."""
    done = {}

    def run(name):
        if name not in done:
            only, options = TRAINED[name]
            split = {"folds": 2} if name.startswith("sam") else {"test": 1}
            split |= {} if name.startswith("sam") else {"validation": 1}
            folder = tmp_path_factory.mktemp(name)
            results = sleepzoo.reproduce(
                name, cohorts, folder, only=only, options=options, steps=1, batch_size=2, precision="fp32", **split
            )
            done[name] = folder, {row["name"]: row for row in results["rows"]}
        return done[name]

    return run


def log_of(run):
    with (run / "training" / "log.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("dataset", LEADS)
def test_every_run_builds_and_finds_its_channels(cohorts, dataset):
    runs = [run for name in DECLARED for run in sleepzoo.reproduce(name, dry_run=True)["runs"]]
    distinct = {json.dumps([run["model"], run["options"]]): run for run in runs if run["dataset"] == dataset}
    assert distinct
    loader = open_night(find_nights(cohorts, dataset=dataset)[0])[0]
    for run in distinct.values():
        with torch.device("meta"):
            model = make_plan(run["model"], None, None, run["options"], run["settings"], None).fresh_model()
        channels = model.options["channels"]
        signals = loader.signals(ChannelStrategy(channels), model.architecture.rate)[0]
        assert [signal.lead.name for signal in signals] == LEADS[dataset][: len(channels)]


@pytest.mark.parametrize("name", TRAINED)
def test_an_experiment_runs_to_its_table(reproduced, name):
    folder, rows = reproduced(name)
    arms = {arm.name: arm for arm in DECLARED[name].arms}
    # Time in bed leaves out the first epoch and the last.
    epochs = len(CODES) - 2 * (DECLARED[name].recipe.get("trim") == "in-bed")
    tested = SUBJECTS if name.startswith("sam") else 1
    for run in TRAINED[name][0]:
        assert rows[run]["scores"]["epochs"] == epochs * tested
        assert 0 <= rows[run]["ours"]["accuracy"] <= 1
        assert rows[run]["paper"] == arms[run].figures
    assert all((folder / file).stat().st_size for file in ("results.csv", "results.png", "curves.png"))


def test_xsleepnets_curves_have_each_heads_validation_loss(reproduced):
    folder, rows = reproduced("xsleepnet-comparison-sleepedf20")
    last = log_of(folder / "eeg-eog-xsleepnet2")[-1]
    assert len({float(last[f"validation_loss_{head}"]) for head in ("raw", "time_frequency", "joint")}) == 3
    assert rows["eeg-eog-xsleepnet2"]["paper"] == {"accuracy": 0.864, "kappa": 0.813, "macro_f1": 0.809}
    # One step is too few for second-order blending, and the card must say so.
    assert "Gradient blending" in (folder / "eeg-eog-xsleepnet2" / "README.md").read_text("utf-8")


def test_the_transfer_pretrains_on_mass_and_fine_tunes_on_sleep_edf(reproduced):
    folder, _ = reproduced("xsleepnet-transfer")
    runs = [folder / "pretraining" / "eeg-eog-ft-xsleepnet", folder / "eeg-eog-ft-xsleepnet"]
    subjects = [json.loads((run / "training" / "split.json").read_text())["training"] for run in runs]
    assert [{subject[:3] for subject in each} for each in subjects] == [{"01-"}, {"SC4"}]
    # A step of Adam at 1e-4 moves no weight further than that.
    before, after = (sleepzoo.nn.restore(run).network.classify.weight for run in runs)
    assert 0 < (after - before).abs().max() < 1.1e-4


def test_sam_is_tested_against_deepsleepnet_on_the_same_folds(reproduced):
    folder, rows = reproduced("sam-comparison-sleepedf78")
    for fold in ("fold-1", "fold-2"):
        ours, theirs = (
            (folder / run / fold / "training" / "split.json").read_text() for run in ("sam", "deepsleepnet")
        )
        assert json.loads(ours) == json.loads(theirs)
    assert set(rows["sam"]["paired_t_tests"]) == {"folds", "subjects"}
    assert [rows[run]["paper"]["kappa"] for run in ("sam", "deepsleepnet")] == [0.78, 0.76]


def test_each_fold_of_the_second_phase_starts_from_its_own_first_phase(reproduced):
    folder, _ = reproduced("sam-comparison-mass-ss3")
    for fold in ("fold-1", "fold-2"):
        runs = [folder / part / "deepsleepnet-two-phases" / fold for part in ("pretraining", "")]
        assert len({(run / "training" / "split.json").read_text() for run in runs}) == 1
        first, second = (sleepzoo.nn.restore(run).network.branches.parameters() for run in runs)
        # One step of Adam at the CNN's rate of 1e-6. The other fold's CNN took another step of 1e-4.
        assert 0 < max((a - b).abs().max() for a, b in zip(first, second, strict=True)) < 1.2e-6


def test_the_self_ensemble_stages_with_the_joint_heads_weights(reproduced, cohorts):
    folder, rows = reproduced("xsleepnet-self-ensemble")
    joint, ensemble = (folder / f"xsleepnet1-eeg-{name}" for name in ("joint-head", "self-ensemble"))
    assert not list(ensemble.rglob("checkpoint*"))
    (subject,) = rows[ensemble.name]["scores"]["subjects"]
    night = next(night for night in find_nights(cohorts, dataset="sleep-edf-20") if night.subject == subject)
    ((signal,),) = open_night(night)[0].signals(ChannelStrategy(["eeg:Fpz-Cz"]), 100)
    for run in (joint, ensemble):
        model = sleepzoo.nn.restore(joint, self_ensemble=run is ensemble)
        with torch.no_grad():
            expected = metrics.score(CODES, model(torch.tensor(signal.waveform)[None, None])[0].softmax(1).numpy())
        assert rows[run.name]["scores"]["calibration_error"] == pytest.approx(expected["calibration_error"], abs=1e-4)
    assert abs(np.diff([rows[run.name]["scores"]["calibration_error"] for run in (joint, ensemble)])) > 1e-3


def test_the_classical_baselines_learn_on_the_networks_folds(reproduced):
    folder, rows = reproduced("salientsleepnet-comparison-sleepedf20")
    assert len({(folder / run / "training" / "split.json").read_text() for run in ("svm", "rf", "tinysleepnet")}) == 1
    assert [rows[run]["model"] for run in ("svm", "rf")] == ["scikit-learn"] * 2
    # Always answering N2 would give a third.
    psvm = reproduced("hybridatt-comparison")[1]["psvm"]
    assert min(row["ours"]["accuracy"] for row in (rows["svm"], rows["rf"], psvm)) > 0.6


def test_the_classical_features_of_a_sine_wave_by_hand():
    wave = 10 * np.sin(2 * np.pi * 10 * np.arange(3000) / 100)
    *_, shares, shape = np.split(features(wave[None, None])[0], [7, 14])
    assert shares == pytest.approx([0, 0, 0, 1, 0, 0, 0], abs=1e-6)
    mobility = 2 * np.sin(np.pi * 10 / 100)
    assert shape[1:] == pytest.approx([np.log(10 / 2**0.5), mobility, 1, 0, np.log(1.5)], abs=1e-3)
    assert np.isfinite(features(np.zeros((1, 2, 3000), np.float32))).all()
