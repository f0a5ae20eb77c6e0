"""A cohort's folder is a place where people work: no run loses an edit, a file, or another run's night."""

import json
import os
import shutil
import subprocess
import threading
import zipfile
from pathlib import Path

import pytest

import sleepzoo
from sleepzoo.cohorts import ledger
from sleepzoo.cohorts.cohort import stage_cohort
from sleepzoo.cohorts.tasks import Task
from support import ROOT, cli, command, write_night
from support.cohort_files import kept, summary

OTHER_MODEL = "sam-starter"


def correct(path, stage="N3"):
    """Put one stage on every epoch of a CSV, as a person would in a spreadsheet."""
    header, *rows = [line.split(",") for line in Path(path).read_text().splitlines()]
    for row in rows:
        row[header.index("stage")] = stage
    Path(path).write_text("".join(",".join(row) + "\n" for row in [header, *rows]))
    return Path(path).read_bytes()


@pytest.fixture
def study(tmp_path):
    for seed, name in enumerate("ab"):
        write_night(tmp_path / "study" / f"{name}.edf", 24, seed).unlink()
    return tmp_path / "study"


@pytest.mark.parametrize("options", [[], ["--report"], ["-m", OTHER_MODEL], ["--lights-off", "60"]])
def test_an_edited_result_is_kept_and_its_row_comes_from_it(study, options):
    cli("stage", study, "-o", "out")
    model, edited = summary()["a.csv"]["model"], correct("out/a.csv")
    assert "1 edited result(s) are kept" in cli("stage", study, "-o", "out", *options).stdout
    assert Path("out/a.csv").read_bytes() == edited
    row, minutes = summary()["a.csv"], "11.0" if "60" in options else "12.0"
    assert (row["N3_min"], row["edited"], row["model"], summary()["b.csv"]["edited"]) == (
        minutes,
        "True",
        model,
        "False",
    )
    assert kept() == []


def test_a_report_follows_an_edit_even_when_the_run_asks_for_none(study):
    cli("stage", study, "-o", "out", "--report")
    correct("out/a.csv", "W")
    before = {name: Path("out", name).read_bytes() for name in ("a.png", "a.html", "b.html", "index.html")}
    cli("stage", study, "-o", "out")
    changed = [name for name, content in before.items() if Path("out", name).read_bytes() != content]
    assert changed == ["a.png", "a.html", "index.html"]
    assert "12 min" in Path("out/a.html").read_text("utf-8")
    assert kept() == []


@pytest.mark.parametrize("suffix", ["json", "edf", "tsv"])
def test_corrections_that_were_saved_with_sleepzoo_are_edits_too(study, suffix):
    name = stage_cohort(study, "out", format=suffix)[0]["hypnogram"]
    with pytest.warns(sleepzoo.SleepzooWarning, match="is kept as"):
        sleepzoo.write_hypnogram(sleepzoo.Hypnogram(["REM"] * 24), Path("out", name))
    row = stage_cohort(study, "out", OTHER_MODEL, format=suffix)[0]
    assert (row["REM_min"], row["edited"], row["to_review_pct"]) == (12, True, None)


def test_an_edit_that_cannot_be_read_is_left_alone_until_it_is_moved_away(study):
    cli("stage", study, "-o", "out")
    edited = correct("out/a.csv", "N7")
    assert "is left as it is" in cli("stage", study, "-o", "out", fails=True).stderr
    assert (Path("out/a.csv").read_bytes(), summary()["a.edf"]["status"]) == (edited, "failed")
    Path("out/a.csv").unlink()
    assert "1 staged, 1 skipped" in cli("stage", study, "-o", "out").stdout


@pytest.mark.parametrize("name", ["a.csv", "a.html", "a.png", "index.html", "summary.csv"])
def test_a_users_file_is_moved_aside_and_the_run_says_where(study, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert f"{name}.kept-1" in cli("stage", study / "a.edf", "-o", "out", "--report").stderr
    assert Path("out", f"{name}.kept-1").read_text() == "mine"
    assert "kept" not in summary()["a.csv"]["warnings"]


def test_a_scorers_file_that_one_recording_is_staged_over_is_moved_aside(tmp_path):
    scoring = write_night(tmp_path / "night.edf", 24)
    content = scoring.read_text()
    assert "night.hypnogram.csv.kept-1" in cli("stage", "night.edf", "-o", scoring).stderr
    cli("stage", "night.edf", "-o", scoring, "-m", OTHER_MODEL)
    assert [Path(name).read_text() for name in kept(".")] == [content]


def test_another_machine_with_its_own_cache_replaces_untouched_results_quietly(study, monkeypatch, tmp_path):
    cli("stage", study, "-o", "out", "--report")
    shutil.copytree("out", "copy")
    monkeypatch.setenv("SLEEPZOO_HOME", str(tmp_path / "another"))
    assert "2 staged" in cli("stage", study, "-o", "copy", "--report", "-m", OTHER_MODEL).stdout
    assert kept("copy") == []


def test_a_second_batch_keeps_the_first_in_the_table_with_its_edits_lights_and_failures(study):
    (study / "broken.edf").write_text("<html>")
    cli("stage", study, "-o", "out", "--lights-off", "60", fails=True)
    correct("out/a.csv")
    Path("out/b.csv").unlink()
    write_night(Path("later/c.edf"), 24)
    assert "1 staged, 0 skipped as already done, 0 failed" in cli("stage", "later", "-o", "out").stdout
    rows = summary()
    assert list(rows) == ["a.csv", "broken.edf", "c.csv"]
    assert (rows["a.csv"]["N3_min"], rows["c.csv"]["time_in_bed_min"]) == ("11.0", "12.0")


def test_a_night_has_one_row_however_it_is_reached_and_in_whatever_format(study, tmp_path):
    stage_cohort(study, "out")
    correct("out/a.csv")
    (tmp_path / "link").symlink_to(study)
    write_night(tmp_path / "c.edf", 24)
    rows = stage_cohort(["link", "c.edf"], "out")
    assert [(row["hypnogram"], row["status"]) for row in rows[:2]] == [("a.csv", "skipped"), ("b.csv", "skipped")]
    assert [row["hypnogram"] for row in stage_cohort(study, "out", format="json")] == ["c.csv", "a.csv", "b.json"]


def test_results_follow_a_recording_that_moved_but_not_another_of_its_name(study):
    stage_cohort(study, "out")
    correct("out/a.csv")
    study.rename("moved")
    write_night(Path("moved/b.edf"), 24, seed=7)
    rows = {row["hypnogram"]: row for row in stage_cohort("moved", "out")}
    assert (Path(rows["a.csv"]["recording"]).parent.name, rows["a.csv"]["edited"]) == ("moved", True)
    assert (Path(rows["b.csv"]["recording"]).parent.name, len(rows)) == ("study", 3)


def test_a_run_waits_for_another_into_the_same_folder(study, tmp_path):
    with ledger.sole_use_of(tmp_path / "out"):
        process = subprocess.Popen(command("stage", study / "a.edf", "-o", "out"), stderr=subprocess.PIPE, text=True)
        assert any("Another run is writing" in line for line in process.stderr)
        assert not Path("out/a.csv").exists()
    other = threading.Thread(target=stage_cohort, args=(study / "b.edf", "out"))
    other.start()
    process.communicate(timeout=200)
    other.join()
    assert (process.returncode, sorted(summary())) == (0, ["a.csv", "b.csv"])


def test_an_interrupted_run_leaves_a_table_and_no_false_edit(study, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    stage_cohort(study, "out")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        # The new hypnogram is in place by then, and its row is not.
        patch.setattr(Task, "_record", interrupt)
        stage_cohort(study, "out", OTHER_MODEL)
    assert list(summary()) == ["b.csv"]
    rows = stage_cohort(study, "out", OTHER_MODEL)
    assert [(row["status"], row["edited"], row["model"]) for row in rows] == [("staged", False, OTHER_MODEL)] * 2
    assert kept() == []


def test_a_damaged_ledger_loses_no_edit(study):
    stage_cohort(study, "out")
    edited = correct("out/a.csv")
    ledger.entry_path(Path("out"), "a.csv").write_text('{"recording": 1, "hypnogram": "a.csv"}')
    ledger.entry_path(Path("out"), "b.csv").write_text("")
    with pytest.warns(sleepzoo.SleepzooWarning, match="is kept as"):
        assert [row["status"] for row in stage_cohort(study, "out")] == ["staged", "staged"]
    assert [Path("out", name).read_bytes() for name in kept()] == [edited]


@pytest.fixture
def released(tmp_path):
    """Folders that the first release wrote for these recordings, with the times that it left on them."""
    for seed, name in enumerate(["a", "deep/b", "c"]):
        write_night(tmp_path / "study" / f"{name}.edf", 24, seed).unlink()
        os.utime(tmp_path / "study" / f"{name}.edf", ns=(10**18, 10**18))
    with zipfile.ZipFile(ROOT / "tests" / "fixtures" / "first-release-cohorts.zip") as archive:
        archive.extractall(tmp_path)
    for path in tmp_path.glob("out-*/**/*.*"):
        if path.is_file():
            path.write_bytes(path.read_bytes().replace(b"/STUDY", os.fsencode(tmp_path / "study")))
            os.utime(path, (1e9, 1e9 + (path.parent.name == ledger.LEDGER)))
    return tmp_path / "study"


@pytest.mark.parametrize("suffix", ["csv", "json", "edf", "tsv"])
def test_untouched_folders_of_the_first_release_are_migrated_with_no_spare_copies(released, suffix):
    rows = stage_cohort(released, f"out-{suffix}", OTHER_MODEL, format=suffix, report=suffix == "csv")
    expected = [(f"{name}.{suffix}", "staged", False) for name in ("a", "c", "deep/b")]
    assert [(row["hypnogram"], row["status"], row["edited"]) for row in rows] == expected
    assert kept(f"out-{suffix}") == []


def test_the_first_releases_nights_are_not_staged_again_and_its_lost_batch_comes_back(released, monkeypatch):
    record = json.loads(ledger.entry_path(Path("out-csv"), "a.csv").read_text())
    monkeypatch.setattr("sleepzoo.cohorts.tasks.__version__", record["fingerprint"].split()[0])
    assert list(summary("out-csv")) == ["c.csv"]
    rows = stage_cohort(released / "a.edf", "out-csv", "seqsleepnet-starter", lights_off="60")
    assert sorted(row["hypnogram"] for row in rows) == ["a.csv", "c.csv", "deep/b.csv"]
    assert {(row["status"], row["edited"], row["time_in_bed_min"]) for row in rows} == {("skipped", False, 11)}
    assert all(row["mean_confidence"] > 0.2 and row["subject"] for row in rows)


@pytest.mark.parametrize("copied", [False, True])
def test_edits_in_a_folder_of_the_first_release_survive(released, copied):
    correct("out-csv/a.csv")
    noted = Path("out-csv/deep/b.csv")
    noted.write_text(noted.read_text().replace(",ok\n", ",arousal\n", 1))
    sleepzoo.write_hypnogram(sleepzoo.Hypnogram(["N3"] * 24), "scratch.edf")
    shutil.copy("scratch.edf", "out-edf/a.edf")
    table = Path("out-csv/summary.csv")
    table.write_text(table.read_text().replace("\n", ",diagnosis\n"))
    edits = {path: path.read_bytes() for path in (Path("out-csv/a.csv"), noted, Path("out-edf/a.edf"))}
    for path in edits if copied else ():
        os.utime(path, (1e9, 1e9))
    with pytest.warns(sleepzoo.SleepzooWarning, match="is kept as"):
        rows = stage_cohort(released, "out-csv", OTHER_MODEL, report=True)[:1]
    rows += stage_cohort(released, "out-edf", OTHER_MODEL, format="edf")[:1]
    assert [(row["N3_min"], row["edited"]) for row in rows] == [(12, True)] * 2
    assert {path: path.read_bytes() for path in edits} == edits
    assert kept("out-csv") == ["summary.csv.kept-1"]


def test_what_the_first_release_may_not_have_written_is_moved_aside(released):
    Path("out-csv/a.html").write_text("my notes")
    document = json.loads(Path("out-json/a.json").read_text())
    Path("out-json/a.json").write_text(json.dumps(document | {"note": "mine"}))
    with pytest.warns(sleepzoo.SleepzooWarning, match="is kept as"):
        stage_cohort(released, "out-csv", OTHER_MODEL, report=True)
        stage_cohort(released, "out-json", OTHER_MODEL, format="json")
    assert Path("out-csv/a.html.kept-1").read_text() == "my notes"
    assert "mine" in Path("out-json/a.json.kept-1").read_text()
