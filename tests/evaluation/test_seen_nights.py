"""Recognising the nights that a model was trained on, and saying when that is not known."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sleepzoo
from sleepzoo.domain.errors import collecting_warnings
from sleepzoo.evaluation.fingerprints import all_hashes, fingerprint
from sleepzoo.evaluation.training_record import read_record, write_record
from sleepzoo.io.recordings import open_recording
from sleepzoo.zoo.bundle import open_bundle
from support import channel, cli, eeg, write_edf, write_night

STARTER = "seqsleepnet-starter"
EMBEDDED = [row["name"] for row in sleepzoo.list_models() if row["status"] == "embedded"]


def copy_of_starter(folder):
    """Copy a bundle under another name, as weights of which nothing is known."""
    shutil.copytree(sleepzoo.load(STARTER).path, folder)
    config = Path(folder, "config.json")
    config.write_text(config.read_text("utf-8").replace(STARTER, "seqsleepnet-other"), "utf-8")
    return Path(folder)


def evaluated(*arguments, **options):
    with collecting_warnings() as messages:
        result = sleepzoo.evaluate(*arguments, **options)
    return result, [message for message in messages if "optimistic" in message]


def recording_of(samples, label="C4-M1", rate=100, **fields):
    write_edf(path := Path(f"{len(list(Path().iterdir()))}.edf"), [channel(label, samples, rate, **fields)])
    return open_recording(path)


def matches(known, recording):
    return len(set(fingerprint(known).split()) & all_hashes(recording))


def test_a_copy_is_recognised_in_another_unit_under_another_label_and_cropped():
    samples = eeg(130)
    original = recording_of(samples)
    assert matches(original, recording_of(samples / 1000, "EEG 1", unit="mV")) >= 12
    assert matches(original, recording_of(samples[3000 * 40 : 3000 * 110])) >= 2
    assert matches(recording_of(samples[3000 * 119 : 3000 * 121]), original) >= 12
    assert matches(original, recording_of(eeg(130, seed=1))) == 0


def test_mains_hum_and_flat_or_missing_signal_do_not_make_two_recordings_match():
    hum = 3000 * np.sin(2 * np.pi * 50.01 * np.arange(4 * 7500) / 250)
    first, second = (recording_of(np.append(eeg(4, 250, seed) + hum, np.zeros(7500)), rate=250) for seed in (0, 1))
    assert len(fingerprint(first).split()) == 16
    assert all_hashes(first).isdisjoint(all_hashes(second))
    missing = replace(first.signals[0], read=lambda start, stop: np.full(stop - start, np.nan, np.float32))
    assert fingerprint(replace(first, signals=(missing,))) == ""


@pytest.mark.parametrize("name", EMBEDDED)
def test_embedded_weights_know_their_public_training_night(shared, name):
    model, night = sleepzoo.load(name), open_recording(shared / "data/train/night/ucddb022.edf")
    record = read_record(model.path, model.config)
    assert (record.roles_of("renamed", all_hashes(night)), record.complete) == ({"training"}, True)


def test_evaluate_warns_of_the_defaults_training_night_and_not_of_the_test_night(shared):
    assert "was trained on 1 of these 1 subject(s) (ucddb022)" in cli("evaluate", shared / "data/train/night").stderr
    result, warnings = evaluated(shared / "data/test")
    assert (result["trained_on_subjects"], warnings) == (0, [])


def test_an_exported_starter_still_knows_its_nights(shared):
    data = [shared / "data/train/headband-clips" / f"{name}.edf" for name in ("DL005_night03", "DL008_night01")]
    sleepzoo.export("spectraltcn-starter", "model.onnx")
    result, _ = evaluated(data, "model.onnx")
    assert result["seen_subjects"] == {"training": ["DL005"], "validation": ["DL008"]}


def test_unknown_is_never_reported_as_none():
    write_night(Path("a.edf"), 8)
    done = cli("compare", "a.edf", "-m", STARTER, "-m", copy_of_starter("other"), "-o", "out")
    rows = csv.DictReader(Path("out/comparison.csv").read_text("utf-8-sig").splitlines())
    assert [row["trained_on_subjects"] for row in rows] == ["0", "unknown"]
    models = json.loads(Path("out/comparison.json").read_text())["models"]
    assert [each["trained_on_subjects"] for each in models] == [0, None]
    assert done.stdout.count("It is not known whether seqsleepnet-other was trained on these subjects") == 1
    assert evaluated("a.edf", [STARTER, "other"])[0]["trained_on_subjects"] is None


def test_a_run_knows_its_recordings_under_other_names(cohort, tiny):
    subject = json.loads((tiny / "training/split.json").read_text())["training"][-1]
    for suffix in ("edf", "hypnogram.csv"):
        shutil.copy(next(cohort.glob(f"{subject}*.{suffix}")), f"anonymous.{suffix}")
    write_night(Path("new.edf"), 8, seed=99)
    result, warnings = evaluated(["anonymous.edf", "new.edf"], tiny)
    assert (result["seen_subjects"]["training"], result["trained_on_subjects"], len(warnings)) == (["anonymous"], 1, 1)


def test_fine_tuned_weights_inherit_what_is_known_and_what_is_not():
    seen, unseen = (recording_of(eeg(4, seed=seed)) for seed in (0, 1))
    first, second, third = map(copy_of_starter, ("first", "second", "third"))
    write_record(second / "training", [fingerprint(seen)], [], open_bundle(first))
    write_record(third / "training", [], [], open_bundle(second))
    record = read_record(third, open_bundle(third).config)
    assert [record.roles_of("x", all_hashes(each)) for each in (seen, unseen)] == [{"training"}, set()]
    assert not record.complete


def test_an_older_run_is_known_by_its_subjects_names(cohort):
    for name, split in {"one": "training", "two": "fold-1/training"}.items():
        (copy_of_starter(name) / split).mkdir(parents=True)
    Path("one/training/split.json").write_text('{"training": ["P2", "x"], "validation": ["p3"], "test": ["p4"]}')
    Path("two/fold-1/training/split.json").write_text('{"training": ["p4"], "validation": [], "test": ["p2"]}')
    result, warnings = evaluated(cohort, "one", against="two", subjects=["p2", "p3", "p4"])
    assert (result["model"], result["against"]["model"]) == ("seqsleepnet-other (one)", "seqsleepnet-other (two)")
    assert result["seen_subjects"] == {"training": ["p2"], "validation": ["p3"]}
    assert (result["against"]["seen_subjects"], len(warnings)) == ({"training": ["p4"], "validation": []}, 3)
    assert evaluated(cohort, "one", subjects=["p4"])[0]["trained_on_subjects"] == 0

    Path("one/training/split.json").write_text('{"training": 3}')
    done = cli("evaluate", cohort, "-m", "one", "--subject", "p4")
    assert ("split.json cannot be read" in done.stderr, "It is not known whether" in done.stdout) == (True, True)
