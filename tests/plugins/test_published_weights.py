"""The authors' checkpoints and the starters on real nights. These are regression floors, never used to choose."""

import csv
import json
import os
import sys

import numpy as np
import pytest

import sleepzoo
from sleepzoo.datasets.finding import find_nights
from sleepzoo.io.recordings import open_recording
from sleepzoo.plugin import Converted, read_torch_checkpoint
from sleepzoo.signals.resampling import resample
from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.registry import catalogue
from support import run

CONVERTED = [entry for entry in catalogue() if isinstance(entry.weights, Converted)]
# The other RobustSleepNets differ only in their numbers, which their hashes pin.
MEASURED = [
    row["name"]
    for row in sleepzoo.list_models()
    if row.get("kappa") and (row["name"].endswith("dodh") or row["architecture"] != "robustsleepnet")
]
W, N3, REM = map(sleepzoo.STAGES.index, ("W", "N3", "REM"))

pytestmark = pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")


def expected(shared, name):
    return np.loadtxt(shared / "upstream" / "expected" / f"{name}.csv", delimiter=",", skiprows=1)


def same_stages(first, second):
    return np.mean(first.argmax(1) == second.argmax(1))


@pytest.fixture
def montage(shared):
    return shared / "data" / "psg" / "full-montage.edf"


def test_addresses_hashes_and_sizes_are_the_pinned_ones(shared):
    with (shared / "upstream" / "sources.tsv").open() as file:
        pinned = {tuple(row.values()) for row in csv.DictReader(file, delimiter="\t")}
    files = [(entry.name, file) for entry in CONVERTED for file in entry.weights.files]
    assert {(name, file.name, file.sha256, file.url) for name, file in files} == pinned
    for name, file in files:
        assert (shared / "upstream" / name / file.name).stat().st_size == file.size


def test_every_checkpoint_pulls_with_no_torch(shared):
    script = (
        "import json, sys; sys.modules['torch'] = None; import sleepzoo; "
        "print(json.dumps({name: sleepzoo.info(sleepzoo.pull(name))['parameters'] for name in sys.argv[1:]}))"
    )
    names = [entry.name for entry in CONVERTED]
    result = run([sys.executable, "-c", script, *names], env=os.environ | {"SLEEPZOO_MIRROR": str(shared / "upstream")})
    counts = {"seqsleepnet-mass": 164_133, "seqsleepnet-mass-eog": 164_133, "seqsleepnet-mass-eeg-eog": 184_645}
    counts |= {"seqsleepnet-shhs": 133_605, "gssc-v1": 15_850_885}
    assert json.loads(result.stdout) == {name: counts.get(name, 180_343) for name in names}


def test_no_cap_is_no_sleepedf(pulled):
    cap, sleepedf, mass = (open_bundle(pulled(f"robustsleepnet-no-{tag}")) for tag in ("cap", "sleepedf", "mass"))
    assert cap.read("model.safetensors") == sleepedf.read("model.safetensors") != mass.read("model.safetensors")


def test_physioexs_triangles_are_ours_and_gsscs_eeg_path_has_its_authors_size(shared, pulled):
    pytest.importorskip("torch")
    from sleepzoo.nn import restore

    theirs = read_torch_checkpoint(shared / "upstream" / "seqsleepnet-shhs" / "seqsleepnet.ckpt")
    ours = restore(pulled("seqsleepnet-shhs")).network.epoch.triangles
    np.testing.assert_allclose(ours, theirs["state_dict.nn.epoch_encoder.F2_filtbank.S"][0], atol=1e-6)
    network = restore(pulled("gssc"), channels=["eeg"]).network
    assert sum(each.numel() for each in network.parameters() if each.requires_grad) == 10_919_637


@pytest.mark.parametrize(
    ("name", "night", "floor"),
    [
        ("robustsleepnet-no-dodh", "test/ucddb018", 0.98),
        ("seqsleepnet-mass", "test/ucddb018", 0.95),
        ("seqsleepnet-shhs", "train/night/ucddb022", 0.98),
        ("gssc-v1", "train/night/ucddb022", 0.98),
    ],
)
def test_stages_agree_with_the_expected_output(shared, pulled, name, night, floor):
    hypnogram = sleepzoo.stage(shared / "data" / f"{night}.edf", pulled(name))
    assert same_stages(hypnogram.probabilities, expected(shared, f"{name}.{night.split('/')[-1]}")) >= floor


def test_two_channels_agree_with_the_authors(shared, pulled):
    paths = (shared / "data" / name for name in ("test/ucddb018.edf", "train/night/ucddb022.edf"))
    rows = np.stack([open_recording(path).signals[0].read(0, 200 * 30 * 128) for path in paths])
    hypnogram = sleepzoo.stage(rows, pulled("robustsleepnet"), rate=128, unit="mV")
    assert same_stages(hypnogram.probabilities, expected(shared, "robustsleepnet-no-dodh.two-channels")) >= 0.98


def test_each_of_gsscs_paths_and_its_vote_agree_with_the_authors(shared, pulled, montage):
    model = sleepzoo.load(pulled("gssc"))
    theirs = np.stack([expected(shared, f"gssc-v1.full-montage.{path}") for path in ("C4", "EOG1", "C4+EOG1")])
    signals = {signal.label: signal.read(0, signal.length) for signal in open_recording(montage).signals}
    ours = [
        sleepzoo.stage(montage, model, eeg="C4").probabilities,
        sleepzoo.stage(montage, model, eog="EOG1").probabilities,
        model.predict(np.stack([signals["EEG C4"], signals["EOG EOG1"]])),
        sleepzoo.stage(montage, model, eeg="C4", eog="EOG1").probabilities,
    ]
    voted = theirs[theirs.max(2).argmax(0), np.arange(50)]
    assert min(map(same_stages, ours, [*theirs, voted])) >= 48 / 50


@pytest.mark.parametrize(
    ("name", "choices", "channels"),
    [
        ("robustsleepnet", {"eeg": ["C4", "C3", "O1"], "eog": ["EOG1", "EOG2"], "emg": "EMG1"}, [6]),
        ("gssc", {"eeg": ["C4", "C3"], "eog": "EOG1-EOG2"}, [3]),
        ("ensemble", {"eeg": ["C4", "C3"], "eog": "EOG1"}, [3]),
    ],
)
def test_a_full_montage_is_staged_as_n3_and_then_rem(pulled, montage, name, choices, channels):
    """The recording is unscored. These stages are model-labelled: three models agree on them from one EEG."""
    hypnogram = sleepzoo.stage(montage, pulled(name), **choices)
    assert [len(source["channels"]) for source in hypnogram.provenance["models"]] == channels
    assert np.mean(hypnogram.codes[:30] == N3) >= 0.8
    assert np.mean(hypnogram.codes[-10:] == REM) >= 0.7


@pytest.mark.parametrize("name", ["seqsleepnet-mass-eog", "seqsleepnet-mass-eeg-eog"])
def test_weights_that_need_an_eog_find_one_and_warn_that_25_minutes_are_too_few(pulled, montage, name):
    provenance = sleepzoo.stage(montage, pulled(name)).provenance
    assert "EOG" in provenance["models"][0]["channels"][-1]
    assert any("too short" in message for message in provenance["warnings"])


@pytest.mark.parametrize("name", ["robustsleepnet", "seqsleepnet-mass", "seqsleepnet-shhs"])
def test_onnx_equals_torch_on_real_eeg(shared, pulled, name):
    pytest.importorskip("torch")
    from sleepzoo.networks.tracing import eager_pipeline
    from sleepzoo.nn import restore

    exported, eager = sleepzoo.load(pulled(name), threads=1), eager_pipeline(restore(pulled(name)))
    source = open_recording(shared / "data" / "train" / "night" / "ucddb022.edf").signals[0]
    signal = resample(source.read(0, source.length)[None], 128, exported.rate)
    for epochs in (1, 7, 21, 300):
        opening = signal[:, : epochs * 30 * exported.rate]
        np.testing.assert_allclose(exported.predict(opening), eager.predict(opening), atol=1e-4)


@pytest.mark.parametrize("name", MEASURED)
def test_weights_score_what_their_card_says(shared, pulled, name):
    stated = sleepzoo.info(name)["results"][0]
    measured = sleepzoo.evaluate(shared / "data" / "test", pulled(name))
    for key in ("epochs", "accuracy", "kappa"):
        assert measured[key] == pytest.approx(stated[key], abs=0.005)


def test_the_default_knows_awake_people_on_a_device_that_it_never_saw(shared, model):
    staged = [sleepzoo.stage(path, model).codes for path in (shared / "data" / "awake").glob("seqlearn-*.edf")]
    assert len(staged) == 50
    assert np.mean(np.concatenate(staged) == W) >= 0.9


def test_an_awake_person_whom_the_default_takes_for_asleep_is_sent_to_the_ensemble(shared, pulled, model):
    (path,) = (shared / "cases").glob("17-*/awake.edf")
    assert any("compare with `-m ensemble`" in each for each in sleepzoo.stage(path, model).provenance["warnings"])
    assert set(sleepzoo.stage(path, pulled("ensemble")).stages) == {"W"}


def test_the_default_does_not_take_held_out_headband_sleep_for_wake(shared, model):
    folder, staged = shared / "data" / "train" / "headband-clips", []
    for night in find_nights(folder):
        if night.subject in ("DL008", "DL027", "DL086"):
            asleep = sleepzoo.read_hypnogram(night.hypnogram).codes > W
            staged += list(sleepzoo.stage(night.recording, model).codes[asleep])
    assert len(staged) > 15
    assert np.mean(np.equal(staged, W)) <= 0.2
