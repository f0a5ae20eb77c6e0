"""Manifests, the summary's columns, the index page, BIDS, and workers that go missing."""

import json
import re
import shutil
import subprocess
import sys
from datetime import time
from pathlib import Path

import numpy as np
import pytest

import sleepzoo
from sleepzoo.cohorts.cohort import stage_cohort
from sleepzoo.cohorts.index import render_index
from sleepzoo.cohorts.ledger import Entry
from sleepzoo.cohorts.rows import on_epochs_of
from sleepzoo.cohorts.staging_job import StagingJob
from sleepzoo.cohorts.table import COLUMNS
from sleepzoo.cohorts.tasks import ModelChoice, Order, Task
from sleepzoo.domain.errors import collecting_warnings
from sleepzoo.domain.hypnogram import DOUBTFUL_BELOW
from support import (
    ROOT,
    channel,
    cli,
    cohort_files,
    command,
    cycling_stages,
    eeg,
    run,
    write_edf,
    write_night,
    write_scoring,
)

RELEASED_COLUMNS = (
    "recording,hypnogram,status,model,channels,epochs,time_in_bed_min,total_sleep_time_min,sleep_efficiency_pct,"
    "sleep_latency_min,rem_latency_min,waso_min,W_min,N1_min,N2_min,N3_min,REM_min,N1_pct,N2_pct,N3_pct,REM_pct,"
    "unscored_min,awakenings,transitions,warnings,error,"
)
IDLE_SCHEDULER = """
import distributed, time
cluster = distributed.LocalCluster(n_workers=0, host="127.0.0.1", scheduler_port=0, dashboard_address="127.0.0.1:0")
print(cluster.scheduler_address, flush=True)
time.sleep(300)
"""


def summary():
    return list(cohort_files.summary().values())


def two_channels(name, **header):
    leads = [channel("EEG C4-M1", eeg(24)), channel("EEG C3-M2", eeg(24, seed=2))]
    return write_edf(Path(name), leads, **header)


def test_a_manifest_gives_each_night_its_subject_lights_channels_and_scoring():
    two_channels("z.edf")
    two_channels("a.edf")
    write_scoring(Path("by-hand.csv"), cycling_stages(24, 2))
    header = "recording,subject,lights_off,lights_on,eeg,hypnogram\n"
    Path("study.csv").write_text(f"{header}z.edf,anna,23:02,600,C3-M2,by-hand.csv\na.edf,ben,,,,\ngone.edf,cy,,,,\n")
    cli("stage", "study.csv", "-o", "out", "--eeg", "C4-M1", "--lights-off", "60", fails=True)
    assert [(row["subject"], row["channels"], row["time_in_bed_min"], bool(row["kappa"])) for row in summary()] == [
        ("anna", "EEG C3-M2", "8.0", True),
        ("ben", "EEG C4-M1", "11.0", False),
        ("cy", "", "", False),
    ]
    Path("study.csv").write_text(f"{header}z.edf,anna,23:02,600,C4-M1,by-hand.csv\na.edf,bea,,,,by-hand.csv\n")
    assert "1 staged, 1 skipped" in cli("stage", "study.csv", "-o", "out", "--eeg", "C4-M1", "--lights-off", 60).stdout
    assert [(row["subject"], bool(row["kappa"])) for row in summary()] == [("anna", True), ("bea", True)]
    assert "-o FOLDER" in cli("stage", "study.csv", fails=True).stderr


def test_a_manifest_named_like_the_summary_is_never_replaced():
    two_channels("a.edf")
    Path("summary.csv").write_text("recording,subject\na.edf,anna\n")
    assert "is an input" in cli("stage", "summary.csv", "-o", ".", fails=True).stderr


def test_the_summary_keeps_its_columns_and_gains_those_of_a_study(model):
    two_channels("p1_night2.edf")
    truth = np.roll(cycling_stages(24), 2)
    write_scoring(Path("p1_night2.hypnogram.csv"), truth)
    (row,) = stage_cohort("p1_night2.edf", "out", model)
    hypnogram = sleepzoo.stage("p1_night2.edf", model)
    confidence = hypnogram.probabilities.max(1)
    assert Path("out/summary.csv").read_text().startswith(RELEASED_COLUMNS)
    assert list(row) == list(summary()[0])
    assert (row["subject"], row["start"]) == ("p1", "2020-01-20T23:00:00")
    assert row["mean_confidence"] == pytest.approx(confidence.mean())
    assert row["to_review_pct"] == pytest.approx(100 * (confidence < DOUBTFUL_BELOW).mean())
    assert row["accuracy"] == pytest.approx((hypnogram.codes == truth).mean())
    assert row["kappa"] == pytest.approx(sleepzoo.evaluate("p1_night2.edf", model)["kappa"])
    write_scoring(Path("p1_night2.hypnogram.csv"), hypnogram.codes)
    assert [(row["status"], row["accuracy"]) for row in stage_cohort("p1_night2.edf", "out", model)] == [("skipped", 1)]


def test_the_share_to_review_counts_doubtful_epochs_that_nobody_has_checked(model):
    write_night(Path("a.edf"), 24)
    stage_cohort("a.edf", "out", model)
    probabilities = np.tile(np.float32([[0.9, 0.1, 0, 0, 0], [0.4, 0.3, 0.3, 0, 0]]), (12, 1))
    reviewed = sleepzoo.Hypnogram(["W"] * 24, probabilities, review=["confirmed"] * 12 + [""] * 12)
    sleepzoo.write_hypnogram(reviewed, "out/a.reviewed.csv")
    (row,) = stage_cohort("a.edf", "out", model)
    assert (row["to_review_pct"], row["mean_confidence"]) == pytest.approx((25, 0.65))


def test_warnings_stay_in_the_row_through_a_skip_and_an_edit(model):
    write_night(Path("short.edf"), 4)
    first = stage_cohort("short.edf", "out", model)[0]["warnings"]
    assert "shorter than" in first
    assert stage_cohort("short.edf", "out", model)[0]["warnings"] == first
    write_scoring(Path("out/short.csv"), [0, 1, 2, 3])
    assert stage_cohort("short.edf", "out", model)[0]["warnings"] == first


def test_a_scoring_that_is_bad_or_a_models_is_said_to_be_and_costs_no_hypnogram(model):
    write_night(Path("study/bad.edf"), 24).write_text("W\nW\n")
    scoring = write_night(Path("study/model.edf"), 24)
    scoring.unlink()
    sleepzoo.write_hypnogram(sleepzoo.stage("study/model.edf", model), scoring)
    bad, labelled = stage_cohort("study", "out", model)
    assert (bad["status"], bad["kappa"]) == ("staged", None)
    assert "no agreement" in bad["warnings"] and "model-labelled" in labelled["warnings"]


def test_results_beside_their_recordings_are_not_taken_for_scorings(model):
    write_night(Path("study/a.edf"), 24).unlink()
    rows = [stage_cohort("study", "study", model)[0] for _ in range(2)]
    assert [(row["status"], row["scoring"]) for row in rows] == [("staged", None), ("skipped", None)]


@pytest.mark.parametrize(("onset", "expected"), [(10, "W N1 ?"), (20, "? W N1"), (60, "? ? W")])
def test_a_scoring_on_other_epochs_is_met_at_each_epochs_middle(onset, expected):
    scoring = sleepzoo.Hypnogram(["W", "N1"], onset=onset)
    with collecting_warnings() as raised:
        assert on_epochs_of(sleepzoo.Hypnogram(["N2"] * 3), scoring).stages == tuple(expected.split())
    assert ["10 s from these" in message for message in raised] == [True] * (onset % 30 > 0)


def test_clock_lights_do_not_cost_a_recording_with_no_start_its_hypnogram(model):
    two_channels("timeless.edf", date="01.01.85", time="00.00.00")
    two_channels("timed.edf")
    result = cli("stage", "timeless.edf", "-o", "one.json", "--report", "--lights-off", "23:02", "--lights-on", "600")
    assert result.stderr.count("no start time") == 1
    assert json.loads(Path("one.json").read_text())["statistics"]["time_in_bed_min"] == 10
    timeless, timed = stage_cohort(["timeless.edf", "timed.edf"], "out", model, lights_off=time(23, 2))
    assert (timeless["time_in_bed_min"], timed["time_in_bed_min"]) == (12, 10)
    assert "no start time" in timeless["warnings"]


def test_a_mistake_in_the_options_fails_once_before_anything_is_written(cohort):
    assert cli("stage", cohort, "-o", "out", "--lights-off", "25:00", fails=True).stderr.count("25:00") == 1
    cli("stage", cohort, "-o", "out", "-m", "no-such-model", fails=True)
    with pytest.raises(sleepzoo.SleepzooError, match="csv, json, edf, tsv"):
        stage_cohort(cohort, "out", format="xlsx")
    assert not Path("out").exists()


def test_a_script_with_no_main_guard_can_use_workers_and_is_warned_of_failures(cohort):
    Path("script.py").write_text(
        "import sleepzoo\n"
        f"rows = sleepzoo.stage_cohort([{str(cohort)!r}, 'gone.edf'], 'out', sleepzoo.load(), jobs=2)\n"
        "print(*(row['status'] for row in rows))\n"
    )
    result = run([sys.executable, "script.py"])
    assert result.stdout.split() == ["staged"] * 6 + ["failed"]
    assert "1 recording(s) failed" in result.stderr


def test_the_index_puts_first_the_nights_that_most_need_a_review():
    nights = {
        "finished": ({"reviewed": True, "to_review_epochs": 0, "warnings": "Short."}, "0000"),
        "sure": ({}, "0000"),
        "doubtful": ({}, "0c22222222"),
        "warned": ({"warnings": "Unlike sleep EEG."}, "2222"),
        "unscored": ({}, "??22"),
        "latency": ({"doubtful_latencies": "REM latency"}, "2222"),
        "failed": ({"error": "It is empty."}, ""),
    }
    rows = [dict.fromkeys(COLUMNS) | {"recording": f"{name}.edf"} | cells for name, (cells, _) in nights.items()]
    page = render_index(rows, [sketch for _, sketch in nights.values()])
    assert re.findall(r"(\w+)\.edf", page) == list(nights)[::-1]
    assert '<path class="doubtful" d="M1 44H2"/>' in page


def test_the_index_in_a_browser_shows_names_as_text_and_leads_to_each_report(model):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs Chromium")
    names = ["index.edf", "a b/#1 100%.edf", "<b>$style.edf"]
    for name in names:
        write_night(Path("study", name), 24)
    stage_cohort("study", "out", model, report=True)
    with playwright.sync_playwright() as driver:
        page, requests = driver.chromium.launch(executable_path=chromium).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(Path("out/index.html").absolute().as_uri())
        assert len(requests) == 1
        assert sorted(page.locator("tbody a").all_inner_texts()) == sorted(Path(name).name for name in names)
        assert [each.bounding_box()["width"] > 200 for each in page.locator("path.stages").all()] == [True] * 3
        for link in page.locator("tbody a").all():
            link.click()
            assert page.title() == "Sleep report"
            page.go_back()


def test_tsv_results_are_a_bids_dataset(model):
    names = {
        "sub-01/ses-a/eeg/sub-01_ses-a_task-nap_run-01_eeg.edf": "sub-01/ses-a/eeg/sub-01_ses-a_task-nap_run-01",
        "sub-02/eeg/sub-02_eeg.edf": "sub-02/eeg/sub-02_task-sleep",
        "Zoë_night2.edf": "sub-Zoe/ses-night2/eeg/sub-Zoe_ses-night2_task-sleep",
        "p1.edf": "sub-p1/ses-1/eeg/sub-p1_ses-1_task-sleep",
        "p1.rec": "sub-p1/ses-1/eeg/sub-p1_ses-1_task-sleep_run-2",
    }
    for name in names:
        write_night(Path("study", name), 4).unlink()
    rows = stage_cohort([Path("study", name) for name in names], "out", model, format="tsv")
    assert [row["hypnogram"] for row in rows] == [f"{name}_events.tsv" for name in names.values()]
    for table in (Path("out", row["hypnogram"]) for row in rows):
        columns = table.read_text().splitlines()[0].split("\t")
        assert set(columns[2:]) <= set(json.loads(table.with_suffix(".json").read_text()))
    assert json.loads(Path("out/dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert "summary.csv" in Path("out/.bidsignore").read_text().split()

    # Another person, whose name comes to the same label, in a later batch.
    Path("out/dataset_description.json").write_text("mine")
    write_night(Path("p-1.edf"), 4)
    assert re.match(r"sub-p1\w{8}/", stage_cohort("p-1.edf", "out", model, format="tsv")[-1]["hypnogram"])
    assert Path("out/dataset_description.json").read_text() == "mine"


def test_a_dask_scheduler_with_no_workers_is_named_and_one_that_stops_leaves_a_summary(cohort, model):
    pytest.importorskip("distributed")
    stage_cohort(cohort / "p2.edf", "out", model)
    with subprocess.Popen([sys.executable, "-c", IDLE_SCHEDULER], stdout=subprocess.PIPE, text=True) as scheduler:
        try:
            arguments = command("stage", cohort, "-o", "out", "--dask", scheduler.stdout.readline().strip())
            process = subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True)
            assert any("has no workers" in line for line in process.stderr)
        finally:
            scheduler.kill()
    assert "Traceback" not in process.communicate(timeout=200)[1]
    assert [row["status"] for row in summary()] == ["failed", "failed", "skipped", "failed", "failed", "failed"]
    assert "stopped before this night was done" in summary()[0]["error"]


def test_stages_inside_the_recording_are_its_scoring(model):
    import edfio

    notes = [edfio.EdfAnnotation(0, 720, "Sleep stage N2")]
    edfio.Edf([edfio.EdfSignal(eeg(24), 100, label="EEG C4-M1", physical_dimension="uV")], annotations=notes).write(
        "a.edf"
    )
    (row,) = stage_cohort("a.edf", "out", model)
    assert (row["scoring"], row["accuracy"]) == (row["recording"], pytest.approx(row["N2_min"] / 12))


def test_a_missing_explanation_is_made_again(model):
    write_night(Path("a.edf"), 24)
    runs = [stage_cohort("a.edf", "out", model, explain=explain)[0]["status"] for explain in (False, True, True)]
    Path("out/a.explain.npz").unlink()
    assert [*runs, stage_cohort("a.edf", "out", model, explain=True)[0]["status"]] == [
        "staged",
        "staged",
        "skipped",
        "staged",
    ]


def test_the_docs_python_runs(cohort):
    shutil.copytree(cohort, "nights", ignore=shutil.ignore_patterns("p[1345]*"))
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "studies.md").read_text("utf-8"), re.S)), names)
    assert names["rows"][0]["report"] == "p2.html"


@pytest.mark.parametrize("option", [{"stride": 2}, {"unit": "mV"}, {"eeg": "C3-M2"}, {"lights_on": 600}])
def test_each_option_that_could_change_a_result_stages_it_again(model, option):
    two_channels("a.edf")
    statuses = [stage_cohort("a.edf", "out", model, **options)[0]["status"] for options in ({}, option, option)]
    assert statuses == ["staged", "staged", "skipped"]


def test_a_worker_with_other_weights_under_the_name_stages_nothing(tmp_path):
    two_channels("a.edf")
    choice = ModelChoice("sam-starter", ("sam-starter",), ("the digest that the run began with",), 1)
    outcome = Task(tmp_path, Entry(str(tmp_path / "a.edf"), "a.csv"), Order(StagingJob(), choice)).run()
    assert "other weights" in outcome.error
    assert not Path("a.csv").exists()


def test_workers_take_an_ensemble_that_is_already_loaded(cohort, install_plugin, real_workers):
    source = """
from sleepzoo.plugin import Ensemble
PAIR = Ensemble(name="pair", summary="Two starters", members=("seqsleepnet-starter", "sam-starter"))
"""
    install_plugin("pair_plugin", "pair = pair_plugin:PAIR", source)
    rows = stage_cohort([cohort / "p2.edf", cohort / "p3.edf"], "out", sleepzoo.load("pair"), jobs=2)
    assert [(row["status"], row["model"]) for row in rows] == [("staged", "pair")] * 2
    assert rows[0]["mean_confidence"] == pytest.approx(
        sleepzoo.stage(cohort / "p2.edf", "pair").probabilities.max(1).mean(), 1e-4
    )
