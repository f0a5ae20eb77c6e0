"""`sleepzoo stats`."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest

import sleepzoo
from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning
from support import ROOT, cli, write_night
from support.cohort_files import review, summary

NIGHT = Hypnogram(["W", "W", "N1", "N2", "N2", "W", "N3", "REM", "W"])


def printed(*arguments, **options):
    return list(csv.DictReader(io.StringIO(cli("stats", *arguments, "-o", "-", **options).stdout)))


def test_a_folder_gives_one_row_for_each_hypnogram_of_any_format_and_for_nothing_else():
    names = ["a.csv", "b.json", "c.edf", "deep/sub-1_task-sleep_events.tsv"]
    for name in names:
        sleepzoo.write_hypnogram(NIGHT, Path("scored", name))
    write_night(Path("scored/recording.edf"), 2).unlink()
    Path("scored/notes.txt").write_text("The second electrode came off.")
    for _ in range(2):
        assert "have no row: scored/notes.txt." in cli("stats", "scored", "-o", "scored/table.csv").stderr
    with pytest.warns(SleepzooWarning, match="notes.txt"):
        rows = sleepzoo.stats("scored")
    expected = sleepzoo.sleep_statistics(NIGHT)
    assert [Path(row["hypnogram"]) for row in rows] == [Path("scored", name) for name in names]
    assert all({name: row[name] for name in expected} == expected for row in rows)
    assert list(csv.DictReader(Path("scored/table.csv").read_text().splitlines())) == printed("scored")


def test_a_bad_file_has_a_row_with_its_error_and_the_others_go_on():
    Path("scored").mkdir()
    Path("scored/a.txt").write_text("0\n1\n2\n5\n")
    sleepzoo.write_hypnogram(NIGHT, "scored/b.csv")
    assert [bool(row["error"]) for row in printed("scored", "gone.csv", fails=True)] == [True, False, True]
    assert [row["REM_min"] for row in printed("scored", "--coding", "rk")] == ["0.5", "0.5"]
    assert "between lights-off" in printed("scored/b.csv", "--lights-off", 9000, fails=True)[0]["error"]


def test_an_input_is_never_overwritten_and_an_empty_folder_is_an_error():
    sleepzoo.write_hypnogram(NIGHT, "scored/a.csv")
    for source in ("scored", "scored/a.csv"):
        with pytest.raises(SleepzooError, match="is an input"):
            sleepzoo.stats(source, "scored/a.csv")
    Path("empty").mkdir()
    assert "no hypnograms in empty" in cli("stats", "empty", fails=True).stderr


def test_a_results_folder_gives_the_figures_of_its_own_table(model):
    for name in "ab":
        write_night(Path("study", f"{name}.edf"), 24)
    sleepzoo.stage_cohort("study", "out", model, lights_off=60)
    review("out/a.csv", lights=[None, 600])
    sleepzoo.stage_cohort("study", "out", model, lights_off=60)
    rows, names = printed("out"), [*sleepzoo.sleep_statistics(NIGHT), "lights_source", "reviewed"]
    assert [Path(row["hypnogram"]).name for row in rows] == ["a.reviewed.csv", "b.csv"]
    assert [[row[name] for name in names] for row in rows] == [
        [row[name] for name in names] for row in summary().values()
    ]
    assert "corrections in a.reviewed.csv" in printed("out/a.csv")[0]["warnings"]


def test_a_doubtful_latency_shows_in_the_terminal_the_table_and_the_report():
    stages = ["N2"] * 7 + ["REM"] + ["N2"] * 12 + ["REM"] * 4
    probabilities = np.eye(5)[Hypnogram(stages).codes]
    probabilities[7] = [0.2, 0.2, 0.24, 0, 0.36]
    write_night(Path("a.edf"), 24).unlink()
    sleepzoo.stage_cohort("a.edf", "out", report=True)
    sleepzoo.write_hypnogram(Hypnogram(stages, probabilities), "early.csv").replace("out/a.csv")
    said = [cli(*arguments).stderr for arguments in (["stage", "a.edf", "-o", "out"], ["stats", "out"])]
    page, row = Path("out/a.html").read_text("utf-8"), summary()["a.csv"]
    for text in (*said, page, row["warnings"]):
        assert text.count("REM latency is 3.5 min") == text.count("Without them it is 10 min") == 1
    assert (row["doubtful_latencies"], row["rem_latency_min"]) == ("REM latency", "3.5")
    assert "3.5 min (doubtful)" in page
    assert "<td>7–7</td><td>REM latency</td>" in page


def test_the_python_in_the_docs_runs():
    write_night(Path("night.edf"), 24)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "statistics.md").read_text("utf-8"), re.S)[1], names)
    assert (names["rows"][0]["time_in_bed_min"], names["statistics"]["time_in_bed_min"]) == (12, 10)
