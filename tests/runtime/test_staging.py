import csv
import io
import json
import sys
import warnings

import mne
import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.domain.simulation import simulate_eeg
from sleepzoo.runtime import pipeline
from support import channel, cli, command, eeg, run, write_edf, write_night

NIGHT = eeg(60)


def staged(samples, model, rate=100, **options):
    return sleepzoo.stage(samples, model, rate=rate, unit="uV", **options)


def test_a_path_a_raw_and_an_array_agree(tmp_path, model):
    path = write_edf(tmp_path / "a.edf", [channel("C4-M1", NIGHT)])
    raw = mne.io.read_raw_edf(path, verbose="error")
    expected = sleepzoo.stage(path, model).probabilities
    np.testing.assert_allclose(sleepzoo.stage(raw, model).probabilities, expected, atol=1e-3)
    np.testing.assert_allclose(
        sleepzoo.stage(raw.get_data(), model, rate=100, unit="V").probabilities, expected, atol=1e-3
    )
    np.testing.assert_allclose(expected.sum(1), 1, atol=1e-5)


def test_csv_goes_to_standard_output_and_notes_to_standard_error(tmp_path):
    write_edf(tmp_path / "a.edf", [channel("C4-M1", NIGHT[:-1000])])
    result = cli("stage", "a.edf", "-o", "-")
    header, *rows = csv.reader(io.StringIO(result.stdout))
    assert header[:9] == ["epoch", "onset", "duration", "stage", "p_W", "p_N1", "p_N2", "p_N3", "p_REM"]
    assert [row[:3] for row in rows] == [[str(at), str(30 * at), "30"] for at in range(59)]
    assert "on C4-M1" in result.stderr
    assert "trained on little data" in result.stderr
    assert "use -m ensemble" in result.stderr


def test_json_records_how_it_was_made(tmp_path, model):
    write_night(tmp_path / "a.edf")
    assert "Total sleep time" in cli("stage", "a.edf", "-o", "a.json", "--lights-off", "23:10").stdout
    document = json.loads((tmp_path / "a.json").read_text())
    provenance = document["provenance"]
    assert document["statistics"]["time_in_bed_min"] == 20
    assert provenance["sleepzoo"] == sleepzoo.__version__
    assert provenance["models"] == [
        {"name": model.name, "sha256": model.digest, "channels": ["EEG C4-M1"], "stride": 5}
    ]


@pytest.mark.parametrize("target", ["a.edf", "./x/../a.edf", "link.csv", "b.edf"])
def test_no_recording_is_overwritten(tmp_path, target):
    for name in ("a.edf", "b.edf"):
        write_night(tmp_path / name, 2)
    (tmp_path / "x").mkdir()
    (tmp_path / "link.csv").symlink_to("a.edf")
    before = (tmp_path / target).read_bytes()
    assert "never overwritten" in cli("stage", "a.edf", "-o", target, fails=True).stderr
    assert (tmp_path / target).read_bytes() == before


@pytest.mark.parametrize("epochs", [1, 9])
def test_a_short_recording_is_staged_with_a_warning(model, epochs):
    with pytest.warns(SleepzooWarning, match="shorter than"):
        assert len(staged(NIGHT[: 3000 * epochs + 2800], model)) == epochs


def test_less_than_an_epoch_is_refused(model):
    with pytest.raises(SleepzooError, match="one whole epoch"):
        staged(NIGHT[:2999], model)


@pytest.mark.filterwarnings("ignore:The mean confidence")
def test_models_and_derivations_are_averaged(model, tiny):
    other = eeg(60, seed=1)
    both = staged(np.stack([NIGHT, other]), [model, tiny], labels=["C3-M2", "C4-M1"], eeg=["C3-M2", "C4-M1"])
    votes = [staged(row, each).probabilities for row in (NIGHT, other) for each in (model, tiny)]
    np.testing.assert_allclose(both.probabilities, np.mean(votes, 0), atol=1e-5)


@pytest.mark.parametrize("gain", [1e-3, 1.4, 1e3, -1])
def test_the_default_ignores_gain_and_polarity(model, gain):
    np.testing.assert_allclose(staged(NIGHT * gain, model).probabilities, staged(NIGHT, model).probabilities, atol=2e-3)


def test_the_default_is_small_has_no_recurrent_layer_and_explains_and_streams(tmp_path, model):
    import onnx

    exported = sleepzoo.export(model, tmp_path / "default.onnx")
    operators = {node.op_type for path in model.path.glob("*.onnx") for node in onnx.load(path).graph.node}
    assert model.rate == 100
    assert exported["bytes"] < 1.5e6
    assert not operators & {"LSTM", "GRU", "RNN"}
    np.testing.assert_allclose(sleepzoo.explain(NIGHT, rate=100, unit="uV")["frames"].sum(1), np.ones(60), atol=1e-5)
    assert len(sleepzoo.Stream(rate=100, unit="uV", lookahead=19).push(NIGHT)) == 41


def test_the_default_takes_the_same_eeg_for_rem_after_n2_and_not_after_wake(model):
    random = np.random.default_rng(0)
    wake, n2, n3, rem = (simulate_eeg(np.full(30, stage), 100, random) for stage in (0, 2, 3, 4))
    stages = staged(np.concatenate([wake, rem[:15_000], n2, n3, n2, rem[:15_000], n2]), model).stages
    assert "REM" not in stages[30:35]
    assert stages[125:130].count("REM") >= 3


def test_only_a_model_that_needs_microvolts_warns_of_amplitude(model, random_bundle):
    with pytest.warns(SleepzooWarning, match="depends on amplitude"):
        staged(NIGHT * 1000, random_bundle("tiny", normalisation="none"))
    with warnings.catch_warnings(action="error"):
        staged(NIGHT * 1000, model)


def test_an_unfamiliar_derivation_is_mentioned(tiny):
    with pytest.warns(SleepzooWarning, match="trained on C4-M1, and may do worse on AF7-Fpz"):
        staged(NIGHT, tiny, labels=["AF7-Fpz"])
    with warnings.catch_warnings(action="error"):
        staged(NIGHT, tiny, labels=["C3-A2"])


@pytest.mark.parametrize(
    ("fault", "damage"),
    [
        ("flat", lambda part: part * 0 + 7),
        ("flat", lambda part: part * 1e-5),
        ("missing", lambda part: part * np.nan),
        ("missing", lambda part: part * np.inf),
        ("clipped", lambda part: np.clip(part * 200, -500, 500)),
    ],
)
def test_a_dead_stretch_is_unscored_and_changes_no_other_epoch(model, fault, damage):
    night = np.concatenate([NIGHT[:90_000], damage(NIGHT[:120_000]), NIGHT[90_000:]])
    with pytest.warns(SleepzooWarning, match="40 of 100 epochs have no usable signal"):
        hypnogram, dead = staged(night, model), np.arange(30, 70)
    assert np.flatnonzero(hypnogram.codes < 0).tolist() == dead.tolist()
    assert all(fault in hypnogram.quality[epoch] for epoch in dead)
    rest = np.delete(hypnogram.probabilities, dead, 0)
    assert np.abs(rest - staged(NIGHT, model).probabilities).mean() < 0.005


def test_a_brief_fault_is_flagged_and_still_staged(model):
    night = NIGHT.copy()
    night[30_500:31_200], night[60_000] = 0, np.nan
    hypnogram = staged(night, model)
    assert {at: note for at, note in enumerate(hypnogram.quality) if note} == {10: "flat", 20: "missing"}
    assert np.abs(hypnogram.probabilities - staged(NIGHT, model).probabilities).mean() < 0.005


@pytest.mark.filterwarnings("ignore:The mean confidence")
def test_a_live_derivation_covers_for_a_dead_one(model, random_bundle):
    rows = np.stack([NIGHT, np.where(np.arange(len(NIGHT)) < 30_000, 0, NIGHT)])
    for each in (model, random_bundle("robustsleepnet")):
        hypnogram = staged(rows, each)
        np.testing.assert_allclose(hypnogram.probabilities[:10], staged(NIGHT, each).probabilities[:10], atol=1e-5)


@pytest.mark.parametrize("stride", [1, 3, 20])
def test_blocks_and_pooling_equal_the_plain_definition(model, monkeypatch, stride):
    pytest.importorskip("torch")
    import torch

    from sleepzoo.nn import restore

    torch_model, signal = restore(model.path), eeg(75)
    front = torch_model.preprocessing
    with torch.no_grad():
        features = front(torch.tensor(np.pad(signal, front.margin, "edge"))[None, None])
        (view,) = front.normalise(features, front.measure(features).mean(0, keepdim=True))
        total, count = torch.zeros(75, 5), torch.zeros(75, 1)
        for start in {*range(0, 55, stride), 55}:
            total[start : start + 20] += torch_model.network(view[None, start : start + 20])[-1, 0].log_softmax(1)
            count[start : start + 20] += 1
    for name, value in {"KEPT_BYTES": 0, "BLOCK_EPOCHS": 7, "BATCH_VALUES": 6000}.items():
        monkeypatch.setattr(pipeline, name, value)
    np.testing.assert_allclose(
        staged(signal, model, stride=stride).probabilities, (total / count).softmax(1), atol=1e-4
    )


def test_staging_and_listing_import_nothing_heavy(tmp_path):
    write_night(tmp_path / "a.edf", 2)
    script = (
        "import sys; from sleepzoo.cli import main\n"
        "main(['list'], standalone_mode=False); assert 'numpy' not in sys.modules\n"
        "main(['stage', 'a.edf'], standalone_mode=False)\n"
        "print({'torch', 'scipy', 'mne', 'matplotlib', 'onnx', 'huggingface_hub'} & set(sys.modules))"
    )
    assert run([sys.executable, "-c", script]).stdout.endswith("set()\n")


def test_the_demo_says_that_it_is_simulated(tmp_path):
    output = cli("demo").stdout
    assert "simulated" in output.splitlines()[0]
    assert output.splitlines()[-1].endswith(".html")
    hypnogram = sleepzoo.read_hypnogram(tmp_path / "sleepzoo-demo" / "simulated-night.sleepzoo.csv")
    assert {"W", "N2", "N3", "REM"} <= set(hypnogram.stages)


@pytest.mark.parametrize("name", [None, "sam-starter"])
def test_stage_all_fills_the_unscored_epochs_and_changes_no_other(name):
    night = NIGHT.copy()
    night[:30_000], night[60_000:66_000], night[90_000:93_000] = 0, np.random.default_rng(0).normal(0, 30, 6000), np.nan
    with pytest.warns(SleepzooWarning, match="13 of 60 epochs have no usable signal"):
        checked = staged(night, name)
    with pytest.warns(SleepzooWarning, match="13 of 60 epochs .* staged only because of --stage-all"):
        forced = staged(night, name, stage_all=True)
    assert (checked.stages.count("?"), forced.stages.count("?")) == (13, 0)
    assert forced.quality == checked.quality
    np.testing.assert_array_equal(forced.probabilities[checked.codes >= 0], checked.probabilities[checked.codes >= 0])


@pytest.mark.filterwarnings("ignore:The mean confidence")
@pytest.mark.parametrize("value", [0, np.nan])
def test_stage_all_stages_a_recording_with_no_usable_epoch(model, value):
    with pytest.warns(SleepzooWarning, match="30 of 30 epochs"):
        assert "?" not in staged(np.full(90_000, value, float), model, stage_all=True).stages


def test_the_model_class_opens_a_folder_or_a_file_and_can_be_subclassed(tmp_path, model):
    class Mine(sleepzoo.Model):
        pass

    sleepzoo.export(model, tmp_path / "a.onnx")
    for opened in (sleepzoo.Model(model.path, 1), sleepzoo.Model(path=tmp_path / "a.onnx"), Mine(model.path)):
        assert isinstance(opened, sleepzoo.Model)
        np.testing.assert_allclose(opened.predict(NIGHT), model.predict(NIGHT), atol=1e-4)
        assert staged(NIGHT, opened).stages == staged(NIGHT, model).stages


def test_the_program_writes_all_its_output_and_keeps_its_exit_status(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    write_night(tmp_path / "a.edf")
    assert run(command("stage", "a.edf", "-o", "-")).stdout == cli("stage", "a.edf", "-o", "-").stdout
    assert "no channel 'Oz'" in run(command("stage", "a.edf", "--eeg", "Oz"), fails=True).stderr


def test_the_default_sends_a_headband_user_to_the_ensemble(model):
    with pytest.warns(SleepzooWarning, match="may do worse on AF8. With a headband, compare with `-m ensemble`"):
        staged(NIGHT, model, labels=["AF8"])
