"""A person's corrections always count: in a rerun, in the reports, and for the review server."""

import json
from pathlib import Path

import pytest
from PIL import Image

import sleepzoo
from sleepzoo import stage_cohort
from sleepzoo.cohorts import ledger, table
from sleepzoo.cohorts.results import Results, current_stages, open_for_review
from sleepzoo.cohorts.tasks import Task
from support import cli, write_night
from support.cohort_files import kept, review, summary

FIRST_MODEL, OTHER_MODEL = "spectraltcn-starter", "seqsleepnet-starter"


@pytest.fixture
def study(tmp_path):
    for seed, name in enumerate("ab"):
        write_night(tmp_path / "study" / f"{name}.edf", 24, seed).unlink()
    return tmp_path / "study"


def is_outdated(page):
    has_banner = Image.open(Path(page).with_suffix(".png")).convert("RGB").getpixel((0, 0)) != (255, 255, 255)
    assert Path(page).read_text("utf-8").count("Out of date") == has_banner
    return has_banner


@pytest.mark.parametrize("format", ["csv", "json", "edf", "tsv", "bids"])
def test_a_reviewed_file_decides_the_row_and_its_night_is_never_staged_again(study, format):
    result = Path("out", stage_cohort(study, "out", FIRST_MODEL, format=format)[0]["hypnogram"])
    reviewed = review(result)
    before = result.read_bytes(), reviewed.read_bytes()
    first, second = stage_cohort(study, "out", OTHER_MODEL, format=format)
    assert (first["N3_min"], first["reviewed"], first["checked_epochs"]) == (12, True, 24)
    assert (first["model"], second["model"], second["reviewed"]) == (FIRST_MODEL, OTHER_MODEL, False)
    assert (result.read_bytes(), reviewed.read_bytes()) == before
    reviewed.unlink()
    assert stage_cohort(study, "out", OTHER_MODEL, format=format)[0]["model"] == OTHER_MODEL


def test_a_rerun_says_which_nights_changed_and_why_and_redraws_their_reports(study):
    assert "because" not in cli("stage", study, "-o", "out", "--report", "-m", FIRST_MODEL).stdout
    earlier = sleepzoo.read_hypnogram("out/b.csv").codes
    review("out/a.csv")
    said = cli("stage", study, "-o", "out", "-m", OTHER_MODEL).stdout
    changed = (sleepzoo.read_hypnogram("out/b.csv").codes != earlier).sum()
    assert "Updated because the corrections changed: a (" in said
    assert f"the model changed from {FIRST_MODEL} to {OTHER_MODEL}: b ({changed} of 24 epochs changed)" in said
    assert f"1 reviewed result(s) are kept, with {FIRST_MODEL}'s stages" in said
    assert summary()["a.csv"]["changed_because"] == "the corrections changed"
    assert "12 min (100%)" in Path("out/a.html").read_text("utf-8")
    assert "because" not in cli("stage", study, "-o", "out", "-m", OTHER_MODEL).stdout


def test_a_review_counts_when_its_night_is_not_given_or_its_result_is_deleted(study):
    stage_cohort(study, "out")
    review("out/a.csv")
    Path("out/a.csv").unlink()
    for given in (study / "b.edf", study):
        assert (stage_cohort(given, "out")[0]["N3_min"], summary()["a.csv"]["reviewed"]) == (12, "True")


def test_a_reviewers_lights_win_and_survive_a_rerun(study):
    stage_cohort(study, "out")
    review("out/a.csv", lights=[120, None])
    row = stage_cohort(study, "out", lights_off=60, lights_on=600)[0]
    assert (row["time_in_bed_min"], row["lights_source"]) == (8, "off: review, on: flag")


@pytest.mark.parametrize("text", ["", "epoch,onset,duration,stage\n0,0,30,N7\n"])
def test_a_review_that_cannot_be_read_fails_its_night_and_marks_its_report(study, text):
    stage_cohort(study / "a.edf", "out", report=True)
    Path("out/a.reviewed.csv").write_text(text)
    assert "is left as it is" in cli("stage", study / "a.edf", "-o", "out", fails=True).stderr
    assert (summary()["a.edf"]["N3_min"], is_outdated("out/a.html")) == ("", True)
    Path("out/a.reviewed.csv").unlink()
    assert (stage_cohort(study / "a.edf", "out")[0]["error"], is_outdated("out/a.html"), kept()) == ("", False, [])


def test_a_review_of_other_stages_and_one_with_a_wrong_name_are_pointed_out(study):
    stage_cohort(study, "out")
    Path("out/a.reviewed.csv").write_bytes(Path("out/b.csv").read_bytes())
    review("out/b.csv").rename("out/b.reviewed (1).csv")
    said = cli("stage", study, "-o", "out").stderr
    assert "a.reviewed.csv is used, but it was not made from a.csv" in said
    assert "belong to no night, and are not used: b.reviewed (1).csv." in said


def test_a_review_is_neither_a_scoring_nor_another_recordings_result(study):
    write_night(study / "a.reviewed.edf", 24).unlink()
    names = [row["hypnogram"] for row in stage_cohort(study, study)]
    review(study / "b.csv")
    assert names == ["a.csv", "a.reviewed.edf.csv", "b.csv"]
    with pytest.warns(sleepzoo.SleepzooWarning, match="several hypnograms"):
        rows = stage_cohort(study, study)
    assert [(row["reviewed"], row["scoring"]) for row in rows] == [(False, None), (False, None), (True, None)]


def test_a_report_of_the_models_file_points_to_its_corrections(study):
    stage_cohort(study / "a.edf", "out")
    review("out/a.csv")
    assert "corrections in out/a.reviewed.csv" in cli("report", study / "a.edf", "out/a.csv").stderr


def test_an_edf_result_is_staged_again_where_its_row_needs_the_probabilities(study):
    stage_cohort(study / "a.edf", "out", format="edf")
    Path("study.csv").write_text("recording,subject\nstudy/a.edf,anna\n")
    assert [stage_cohort("study.csv", "out", format="edf")[0]["status"] for _ in range(2)] == ["staged", "skipped"]


def test_a_report_that_cannot_be_redrawn_says_that_it_is_out_of_date(study):
    stage_cohort(study, "out", report=True)
    review("out/a.csv")
    (study / "a.edf").rename("away.edf")
    assert "out of date" in stage_cohort(study, "out")[0]["warnings"]
    assert (is_outdated("out/a.html"), is_outdated("out/b.html")) == (True, False)


def test_without_the_recording_the_agreement_stays_until_the_stages_change(tmp_path):
    write_night(tmp_path / "a.edf", 24)
    kappa = stage_cohort("a.edf", "out")[0]["kappa"]
    Path("a.edf").rename("away")
    Path("out/a.reviewed.csv").write_bytes(Path("out/a.csv").read_bytes())
    assert stage_cohort("a.edf", "out")[0]["kappa"] == kappa
    review("out/a.csv")
    assert stage_cohort("a.edf", "out")[0]["kappa"] is None
    Path("away").rename("a.edf")
    assert stage_cohort("a.edf", "out")[0]["kappa"] == 0


def test_staging_one_night_again_marks_the_report_only_if_the_stages_changed(study):
    cli("stage", study / "a.edf", "--report")
    cli("stage", study / "a.edf")
    assert not is_outdated("a.sleepzoo.html")
    assert "out of date" in cli("stage", study / "a.edf", "-m", OTHER_MODEL).stderr
    assert is_outdated("a.sleepzoo.html")
    cli("stage", study / "a.edf", "--report")
    assert (is_outdated("a.sleepzoo.html"), kept(".")) == (False, [])


def test_the_server_updates_one_row_and_the_table_and_redraws_reports_when_asked(study):
    stage_cohort([study / "b.edf", study / "a.edf"], "out", report=True)
    results, before = Results("out"), summary()
    review("out/a.csv")
    assert results.update()
    assert (list(summary()), summary()["b.csv"]) == (["b.csv", "a.csv"], before["b.csv"])
    assert (summary()["a.csv"]["N3_min"], summary()["a.csv"]["status"]) == ("12.0", "staged")
    assert "1 reviewed" in Path("out/index.html").read_text("utf-8")
    night = results.night("a.csv")
    assert current_stages(night).stages == open_for_review(night).hypnogram.stages == ("N3",) * 24
    assert is_outdated("out/a.html")
    assert results.update(reports=True)
    assert (is_outdated("out/a.html"), kept()) == (False, [])
    assert results.night("../study/a.edf") is None


def test_a_correction_made_during_a_run_is_in_that_runs_table(study, monkeypatch):
    stage_cohort(study / "a.edf", "out")
    answers, run = [], Task.run

    def run_while_a_person_reviews(task):
        if task.order:
            review("out/a.csv")
            answers.append(Results("out").update())
        return run(task)

    monkeypatch.setattr(Task, "run", run_while_a_person_reviews)
    assert stage_cohort(study, "out")[0]["N3_min"] == 12
    assert (answers, summary()["a.csv"]["reviewed"]) == ([False], "True")


def test_a_table_that_could_not_be_written_is_written_by_the_next_update(study):
    stage_cohort(study, "out")
    review("out/a.csv")
    Path("out/summary.csv").unlink()
    Path("out/summary.csv").mkdir()
    with pytest.raises(sleepzoo.SleepzooError, match="is a folder"):
        Results("out").update()
    Path("out/summary.csv").rmdir()
    assert Results("out").update()
    assert summary()["a.csv"]["N3_min"] == "12.0"


@pytest.mark.parametrize("state", ["", "[1]", json.dumps({"a.csv": {"revision": 7, "status": []}, "b.csv": 1})])
def test_a_damaged_record_of_the_table_loses_no_night(study, state):
    stage_cohort(study, "out")
    Path("out", table.STATE).write_text(state)
    assert Results("out").update()
    assert sorted(summary()) == ["a.csv", "b.csv"]
    assert ledger.read_entry(Path("out"), "a.csv").row["epochs"] == 24
