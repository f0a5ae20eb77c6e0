"""What a study's files say, and how it reaches the table: lights, parts of a night, columns, crashes and warnings."""

import os
from datetime import datetime, timedelta
from pathlib import Path

import edfio
import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooWarning, stage_cohort
from sleepzoo.cohorts.messages import warnings_by_kind
from sleepzoo.domain.errors import collecting_warnings
from support import cli, command, eeg, run, write_night
from support.cohort_files import review, summary

CRASHING_READER = """
import ctypes, sys

def crash(event, arguments):
    if event == "open" and str(arguments[0]).endswith("bad.edf") and "multiprocessing" in sys.modules:
        if sys.modules["multiprocessing"].parent_process():
            ctypes.string_at(0)

sys.addaudithook(crash)
"""


def write(name, epochs=24, minutes=0, notes=(), samples=None):
    start = datetime(2020, 1, 15, 22) + timedelta(minutes=minutes)
    signal = edfio.EdfSignal(eeg(epochs) if samples is None else samples, 100, label="C4-M1", physical_dimension="uV")
    Path(name).parent.mkdir(exist_ok=True)
    edfio.Edf(
        [signal],
        recording=edfio.Recording(startdate=start.date()),
        starttime=start.time(),
        annotations=[edfio.EdfAnnotation(onset, None, text) for onset, text in notes],
    ).write(name)


def test_the_table_says_where_each_nights_lights_came_from():
    for name in ("plain", "scored", "listed"):
        write(f"{name}.edf")
    write("marked.edf", notes=[(60, "LIGHTS OFF@@C4-M1"), (660, "Lights on")])
    notes = [(0, 720, "Sleep stage N2"), (120, None, "Lights off"), (600, None, "Lights on")]
    scoring = [edfio.EdfAnnotation(*note) for note in notes]
    edfio.Edf([], starttime=datetime(2020, 1, 15, 22).time(), annotations=scoring).write("scored-Hypnogram.edf")
    Path("study.csv").write_text(
        "recording,subject,lights_off\nplain.edf,a,\nmarked.edf,b,\nscored.edf,c,\nlisted.edf,d,10:03 PM\n"
    )

    def lights(**flags):
        return [(row["time_in_bed_min"], row["lights_source"]) for row in stage_cohort("study.csv", "out", **flags)]

    assert lights() == [(12, "none"), (10, "recording"), (8, "scoring"), (9, "off: manifest, on: none")]
    assert lights(lights_off=30, lights_on="22:08") == [*[(7.5, "flag")] * 3, (5, "off: manifest, on: flag")]
    assert "Lights off 22:01, on 22:11 (source: recording)" in cli("stage", "marked.edf", "--report").stdout
    assert "Time in bed</th><td>10 min" in Path("marked.sleepzoo.html").read_text("utf-8")


def test_lights_and_stage_all_reach_the_model_as_in_python(model):
    samples = eeg(48)
    samples[:3000] = 0
    write("a.edf", samples=samples)
    options = {"lights_off": 360, "stage_all": True}
    stage_cohort("a.edf", "out", model, **options)
    with collecting_warnings():
        expected = sleepzoo.stage("a.edf", model, **options)
    assert "?" not in expected.stages
    np.testing.assert_allclose(sleepzoo.read_hypnogram("out/a.csv").probabilities, expected.probabilities, atol=1e-4)
    assert stage_cohort("a.edf", "out", model, lights_off=360)[0]["changed_because"] == "--stage-all changed"


def test_a_changed_channel_table_stages_the_night_again():
    write("sub-1_task-sleep_eeg.edf")
    stage_cohort("sub-1_task-sleep_eeg.edf", "out")
    Path("sub-1_task-sleep_channels.tsv").write_text("name\ttype\tunits\nC4-M1\tEEG\tmV\n")
    assert "channel table changed" in stage_cohort("sub-1_task-sleep_eeg.edf", "out")[0]["changed_because"]


def test_a_manifests_other_columns_follow_ours_and_survive_excel():
    write("Zoë.edf")
    write("b.edf")
    write("c.edf")
    text = "recording,subject,Group,model,visit\nZoë.edf,Zoë,contrôle,mouse,01\nb.edf,b,=1+1,,2\n"
    Path("study.csv").write_text(text, "utf-8")
    stage_cohort("study.csv", "out")
    rows = stage_cohort("c.edf", "out")
    assert list(rows[0])[-3:] == ["Group", "manifest_model", "visit"]
    cells = [(row["Group"], row["visit"]) for row in summary().values()]
    assert cells == [("contrôle", "01"), ("'=1+1", "2"), ("", "")]
    assert Path("out/summary.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    Path("study.csv").write_text(text.replace("contrôle", "patient"), "utf-8")
    row = stage_cohort("study.csv", "out")[1]
    assert (row["Group"], row["status"]) == ("patient", "skipped")


@pytest.fixture
def parts():
    write("parts/p1_part1.edf", 20)
    write("parts/p1_part2.edf", 20, minutes=11)
    write("parts/p2.edf", 20, minutes=120)


def test_adjoining_files_are_pointed_out_on_every_run_until_they_are_joined(parts):
    for _ in range(2):
        assert "p1_part1.edf + p1_part2.edf. Each has its own row" in cli("stage", "parts", "-o", "out").stderr
    assert "adjoin" not in cli("stage", "parts", "-o", "out", "--join").stderr
    assert [(row["epochs"], row["joined_with"]) for row in summary().values()] == [("42", "p1_part2.edf"), ("20", "")]
    assert sleepzoo.read_hypnogram("out/p1_part1.csv").stages[20:22] == ("?", "?")
    assert "0 staged, 2 skipped" in cli("stage", "parts", "-o", "out", "--join").stdout
    stage_cohort("parts/p2.edf", "out", format="json")
    assert [Path(row["hypnogram"]).name for row in sleepzoo.stats("out")] == ["p1_part1.csv", "p2.json"]
    cli("stage", "parts/p1_part2.edf", "parts/p1_part1.edf", "--join", "-o", "one.csv")
    assert sleepzoo.read_hypnogram("one.csv").stages == sleepzoo.read_hypnogram("out/p1_part1.csv").stages


@pytest.mark.parametrize("scored", [[1, 2], [2]])
def test_a_joined_night_is_compared_with_the_scoring_of_each_part(parts, scored):
    stage_cohort("parts", "out", join=True)
    review("out/p1_part1.csv", "N3")
    events = {1: "0,600,N2\n60,0,Lights off", 2: "0,600,N3\n540,0,Lights on"}
    for part in scored:
        Path(f"parts/p1_part{part}.hypnogram.csv").write_text(f"onset,duration,event\n{events[part]}\n")
    row = stage_cohort("parts", "out", join=True)[0]
    assert (row["accuracy"], row["lights_on_s"], row["lights_source"][-7:]) == (1 / len(scored), 1200, "scoring")
    assert "The rest is unscored" not in row["warnings"]
    Path("parts/p1_part2.hypnogram.csv").write_text("W\n" * 20)
    assert stage_cohort("parts", "out", join=True)[0]["accuracy"] == 0


@pytest.mark.parametrize("kind", ["csv", "tsv", "json", "edf"])
def test_one_nights_file_keeps_its_lights_so_that_stats_agrees_with_stage(kind):
    write("night.edf", 20)
    Path("scorer.csv").write_text("onset,duration,event\n0,600,N2\n480,0,Lights on\n")
    said = cli("stage", "night.edf", "-o", f"a.{kind}", "--lights-off", "120s", "--reference", "scorer.csv").stdout
    (row,) = sleepzoo.stats(f"a.{kind}")
    assert ("Time in bed 6 min" in said, row["time_in_bed_min"]) == (True, 6)
    assert row["lights_source"] == ("scoring" if kind == "edf" else "off: flag, on: scoring")


@pytest.mark.parametrize("part", [1, 2])
def test_a_part_with_corrections_is_not_joined(parts, part):
    cli("stage", "parts", "-o", "out")
    review(f"out/p1_part{part}.csv")
    with pytest.warns(SleepzooWarning, match="are not joined, since the corrections"):
        assert [row["epochs"] for row in stage_cohort("parts", "out", join=True)] == [20, 20, 20]


def test_a_joined_night_with_corrections_stays_joined(parts):
    stage_cohort("parts", "out", join=True)
    review("out/p1_part1.csv")
    assert [(row["epochs"], row["reviewed"]) for row in stage_cohort("parts", "out")] == [(42, True), (20, False)]


@pytest.mark.parametrize("options", [[], ["--jobs", 2, "--join"]])
def test_a_crash_in_native_code_costs_one_night(options):
    for name in ("a", "bad", "c"):
        write(f"study/{name}.edf")
    Path("sitecustomize.py").write_text(CRASHING_READER)
    environment = os.environ | {"PYTHONPATH": os.getcwd()}
    result = run(command("stage", "study", "-o", "out", *options), fails=True, env=environment)
    assert "2 staged, 0 skipped as already done, 1 failed" in result.stdout
    assert "crashed" in summary()["bad.edf"]["error"]


def test_each_kind_of_warning_is_printed_once_with_its_nights():
    for name, epochs in {"a": 4, "b": 5, "c": 24}.items():
        write_night(Path("study", f"{name}.edf"), epochs).unlink()
    said = cli("stage", "study", "-o", "out", "-m", "spectraltcn-starter").stderr
    assert said.count("shorter than") == 1
    assert "less reliable.\n  2 night(s): a, b." in said
    assert "5 epoch(s)" in summary()["b.csv"]["warnings"]


def test_warnings_differ_in_kind_by_their_words_and_not_by_numbers_files_or_channels():
    def night(name, channel, value):
        messages = [f"{channel} is flat (for {value}).", f"/my data/{name}.edf: it is cut short."]
        return name, [*messages, f"N2 latency is {value}.", f"N3 latency is {value}."], [channel]

    lines = warnings_by_kind([night("anna", "EEG Fpz-Cz", "12.5 min"), night("ben b", "Left", "undefined")])
    assert [line.count("2 night(s): anna, ben b.") for line in lines] == [1] * 4
    (line,) = warnings_by_kind((f"n{number}", ["Short."], []) for number in range(25))
    assert line.endswith("n19, and 5 more.")


def test_bids_names_keep_the_sources_entities_and_invent_no_run():
    names = {
        "sub-1_ses-a_task-nap_acq-x_run-01_eeg.edf": "sub-1/ses-a/eeg/sub-1_ses-a_task-nap_acq-x_run-01_desc-sleepzoo",
        "sub-02_task-sleep_eeg.edf": "sub-02/eeg/sub-02_task-sleep_desc-sleepzoo",
        "sub-02_task-sleep_desc-clean_eeg.edf": "sub-02/eeg/sub-02_task-sleep_desc-sleepzoo2",
        "Zoë_night2.edf": "sub-Zoe/ses-night2/eeg/sub-Zoe_ses-night2_task-sleep_desc-sleepzoo",
        "p1.edf": "sub-p1/eeg/sub-p1_task-sleep_desc-sleepzoo",
    }
    for name in names:
        write(name, 2)
    stage_cohort("p1.edf", "out", format="tsv")
    Path("out/.bidsignore").write_text("mine")
    cli("stage", *names, "-o", "out", "--format", "bids")
    assert list(summary()) == [f"{name}_events.tsv" for name in names.values()]
    assert all(Path("out", f"{name}_events.json").exists() for name in names.values())
    assert {"mine", "*.reviewed.csv"} <= set(Path("out/.bidsignore").read_text().split())
    assert "needs a folder" in cli("stage", "p1.edf", "--format", "bids", fails=True).stderr
