"""What version 0.2 stored still opens whole. The fixtures were written by that version, from simulated signal."""

import csv
import hashlib
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

import sleepzoo
from sleepzoo.io.recordings import open_recording
from sleepzoo.zoo.defaults import DEFAULT_MODEL
from support import ROOT, cli

pytestmark = pytest.mark.filterwarnings("ignore:The recording has 12 epoch")
# The streams were saved after this many samples.
SAVED_AT = 16_500


@pytest.fixture
def expected(tmp_path):
    """Unpack the files into the working folder, and give the results that version 0.2 had from them."""
    with zipfile.ZipFile(ROOT / "tests" / "fixtures" / "release-0.2.zip") as archive:
        archive.extractall(tmp_path)
    for path in tmp_path.glob("study/*.edf"):
        os.utime(path, ns=(10**18, 10**18))
    # The results name the recordings' folder, and keep a hash of the table that names it.
    for path in (tmp_path / "results" / "summary.csv", *tmp_path.glob("results/.sleepzoo/*.json")):
        path.write_bytes(path.read_bytes().replace(b"/STUDY", (tmp_path / "study").as_posix().encode()))
    table_hash = hashlib.sha256(Path("results/summary.csv").read_bytes()).hexdigest()
    Path("results/.sleepzoo/receipts.json").write_text(json.dumps({"summary.csv": [table_hash]}))
    return json.loads(Path("expected.json").read_text())


def table():
    with open("results/summary.csv", encoding="utf-8-sig", newline="") as file:
        return {row["hypnogram"]: row for row in csv.DictReader(file)}


def test_an_ensembles_folder_gives_the_same_probabilities(expected):
    hypnogram = sleepzoo.stage("study/a.edf", "two-starters")
    np.testing.assert_allclose(hypnogram.probabilities, expected["ensemble"], atol=1e-3)
    assert sleepzoo.info("two-starters")["members"] == ["spectraltcn-starter", "sam-starter"]


@pytest.mark.filterwarnings("ignore:.*spectraltcn-starter")
@pytest.mark.parametrize(("name", "options"), [("step", {"model": "step.onnx"}), ("default", {"lookahead": 2})])
def test_a_stream_goes_on_from_its_saved_state(expected, name, options):
    signal = open_recording("study/a.edf").signals[0]
    stream = sleepzoo.Stream(rate=100, unit="uV", **options)
    stream.restore_state(Path(f"{name}.state").read_bytes())
    results = stream.push(signal.read(SAVED_AT, signal.length)) + stream.close()
    epochs, probabilities = zip(*expected[name], strict=True)
    assert tuple(result.epoch for result in results) == epochs
    np.testing.assert_allclose([result.probabilities for result in results], probabilities, atol=1e-3)


def test_an_interrupted_run_says_how_to_resume_and_resumes(expected):
    pytest.importorskip("torch")
    assert "resume" in cli("stage", "study/a.edf", "-m", "interrupted", fails=True).stderr
    assert "Resuming from step 20" in cli("train", "tiny", "study", "-o", "interrupted").stderr
    assert sleepzoo.info("interrupted")["training"]["steps_run"] == 40
    assert Path("interrupted/training/log.csv").read_text().splitlines()[-1].startswith("40,")


@pytest.mark.parametrize("model", ["spectraltcn-starter", DEFAULT_MODEL])
def test_a_cohorts_results_keep_their_columns_and_the_edited_night(expected, model):
    before, edited = table(), Path("results/b.csv").read_bytes()
    cli("stage", "study", "-o", "results", "-m", model)
    after = table()
    assert Path("results/b.csv").read_bytes() == edited
    assert sorted(path.name for path in Path("results").glob("*.csv")) == ["a.csv", "b.csv", "c.csv", "summary.csv"]
    assert list(after["b.csv"])[: len(before["b.csv"])] == list(before["b.csv"])
    for column in ("edited", "model", "REM_min", "rem_latency_min", "kappa", "subject"):
        assert after["b.csv"][column] == before["b.csv"][column]
    assert after["a.csv"]["model"] == model
    if model == before["a.csv"]["model"]:
        assert {name: list(sleepzoo.read_hypnogram(f"results/{name}.csv").stages) for name in "abc"} == expected[
            "results"
        ]
