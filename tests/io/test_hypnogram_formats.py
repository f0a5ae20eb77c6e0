"""Each program's files, made here from their descriptions, and the tables that must not be guessed at."""

import json
import re
import warnings
from datetime import datetime

import click
import numpy as np
import pytest

from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning, read_hypnogram
from sleepzoo.cli import main
from sleepzoo.domain.hypnogram import model_labelled
from support import cli, stages

# A test that expects a warning says so. Any other fails it.
pytestmark = pytest.mark.filterwarnings("error::sleepzoo.SleepzooWarning")


def log(*events):
    return "".join(f"{clock}.00\t{event}\n" for clock, event in (each.split(" ", 1) for each in events))


def rml(user, machine=(), duration=None):
    def listed(changes):
        body = "".join(f'<Stage Type="{name}" Start="{start}" />' for name, start in changes)
        return f"<NeuroAdultAASMStaging>{body}</NeuroAdultAASMStaging>"

    session = f"<Duration>{duration}</Duration><Segments><Segment><Duration>60</Duration></Segment></Segments>"
    return (
        '<?xml version="1.0" encoding="utf-8"?><PatientStudy xmlns="http://www.respironics.com/PatientStudy.xsd">'
        f"<Acquisition><Sessions><Session>{session if duration else ''}</Session></Sessions></Acquisition>"
        '<ScoringData><Events><Event Family="Neuro" Type="Arousal" Start="41.5" Duration="9" /></Events><StagingData>'
        f"<MachineStaging>{listed(machine)}</MachineStaging><UserStaging>{listed(user)}</UserStaging>"
        "</StagingData></ScoringData></PatientStudy>"
    )


def scoringhero(names, step=30, sources=()):
    epochs = [
        {"epoch": at + 1, "start": at * step, "end": (at + 1) * step, "stage": name, "digit": None, "clean": 1}
        for at, name in enumerate(names)
    ]
    for epoch, source in zip(epochs, sources, strict=False):
        epoch["source"] = source
    return json.dumps([epochs, [{"key": "A", "event": "Artefact", "start": 3, "end": 9}]], indent=1)


WISCONSIN = "Epoch\tUser-Defined Stage\tCAST-Defined Stage\n1\t7\t0\n2\t0\t0\n4\t2\t0\n5\t2\t0\n6\t5\t0\n"
DREAMS = "5=W,4=REM,3=N1,2=N2,1=N3,0=N3"
READ = {
    "visbrain": (
        "*Datafile\ta b.edf\n*Duration_sec\t240.0\nWake\t60\nN1\t90\nArt\t150\nREM\t239.99\n",
        "W W N1 ? ? REM REM REM",
    ),
    "visbrain with a header": ("Stage\tTime\n*Duration_sec\t90\nWake 60\nN1 90\n", "W W N1"),
    "scoringhero": (scoringhero(["Wake", "N2", None, "Inconclusive"]), "W N2 ? ?"),
    "scoringhero in 10 s": (scoringhero(["Wake"] * 3 + ["N2"] * 3, 10), "W N2"),
    "wisconsin": (WISCONSIN, "? W ? N2 N2 REM"),
    "wisconsin's log": (
        log(
            "16:02:11 STAGE - NO STAGE",
            *("23:59:00 START RECORDING", "23:59:10 LIGHTS OUT", "23:59:30 STAGE - W", "00:00:30 STAGE - N1"),
            *("00:00:41 AROUSAL - DUR: 3.0 SEC. - SPONTANEOUS", "00:01:00 STAGE - N1", "00:02:00 STAGE - R"),
            "00:03:00 PAUSED",
        ),
        "? W W N1 N1 N1 REM REM",
    ),
    "a log with no start": (log("22:00:00 STAGE - W", "22:01:00 STAGE - NO STAGE", "22:01:30 STAGE - N2"), "W W ? N2"),
    "twin": (
        "Epoch,Time,Event\n1,22:00:00.00,Stage - W\n3,22:01:00.00,Stage - Mvt\n4,22:01:30.00,Stage - N4\n",
        "W W ? N3",
    ),
    "alice": (
        rml([("NotScored", 0), ("Wake", 30), ("NonREM1", 90), ("REM", 120)], [("Wake", 0)], 180),
        "? W W N1 REM REM",
    ),
    "alice, closed": (rml([("Stage3", 0), ("Stage4", 30), ("NotScored", 90)], duration=90), "N3 N3 N3"),
    "elan": ("time_base 15.000000\nsampling_period 0.01\nepoch_nb 6\nepoch_list\n0\n0\n5\n5\n-2\n-2\n", "W REM ?"),
    "domino in 10 s": (
        "Signal ID: x\nRate: 10 s\n\n" + "".join(f"22:00:{at}0,000; {'N2' if at > 2 else 'Wake'}\n" for at in range(6)),
        "W N2",
    ),
    "domino, short": (
        "Signal ID: x\nStart Time: 1/2/2024 22:00:00\nEvents list: N3,N2,REM,Wake\n\n22:00:00,000; N2\n",
        "N2",
    ),
    "remlogic with plain names": (
        "RemLogic Event Export\nPatient:\t\nEvents Included:\nR\nW\nN1\n\nScoring Time:\t01/01/2015 - 12:00:00\n\n"
        "Sleep Stage\tTime [hh:mm:ss]\tEvent\tDuration[s]\n"
        "W\t22:00:00\tW\t30\nW\t22:00:07\tAPNEA\t11\nR\t22:00:30\tR\t30\n",
        "W REM",
    ),
    "remlogic with the time first": (
        "RemLogic Event Export\n\nTime [hh:mm:ss]\tEvent\tDuration[s]\n22:00:00\tSLEEP-S0\t30\n22:00:07\tAPNEA\t11\n",
        "W",
    ),
    "profusion in 60 s": (
        "<CMPStudyConfig><EpochLength>60</EpochLength>"
        "<SleepStage>0</SleepStage><SleepStage>5</SleepStage></CMPStudyConfig>",
        "W W REM REM",
    ),
    "no stage": ("Epoch,Stage\n1,No Stage\n2,Wake\n3,Stage1\n", "? W N1"),
    "no stage in a list": ("No Stage\nWake\nStage 1\n", "? W N1"),
    "aligned by spaces": ("latency   type\n0         No Stage\n30        Wake\n60        Stage1\n", "? W N1"),
    "words and halves by spaces": ("11:59:30 PM Sleep stage W\n12:00:00 AM Sleep stage 2\n", "W N2"),
    "a title in brackets": ("[Night 1]\nW\nN2\n", "W N2"),
    "a title in angle brackets": ("<Night 1>\nW\nN2\n", "W N2"),
    "a title like a header": ("Scorer,Smith\n1,W\n2,N1\n3,N2\n", "W N1 N2"),
    "two titles like headers": ("Sleep stages\nStage\nW\nN1\n", "W N1"),
    "a commented header": ("# onset,duration,stage\n0,60,W\n60,30,N1\n", "W W N1"),
    "a row of totals": ("onset,duration,stage\n0,60,W\n60,30,N1\nTotal,90,\n", "W W N1"),
    "lines in cells": ('"onset,duration,stage"\n"0,60,W"\n"60,30,N1"\n', "W W N1"),
    "an unknown name for the stages": ("Epoch,Smith\n1,W\n2,N1\n", "W N1"),
    "date serials": ("Start Time,Stage\n45365.9996527778,W\n45366,W\n45366.0003472222,N2\n", "W W N2"),
    "short date serials": ("Start,End,Stage\n45365.99653,45365.99722,W\n45365.99722,45365.99757,N2\n", "W W N2"),
    "fractions of a day": ("Time,Stage\n0.999652778,W\n0,W\n0.000347222,N2\n", "W W N2"),
    "seconds lost": ("Time,Stage\n14/03/2024 23:55,W\n14/03/2024 23:56,N1\n14/03/2024 23:56,N2\n", "W N1 N2"),
    "midnight as a date": ("Time,Stage\n14/03/2024 23:59:30,W\n15/03/2024,N1\n15/03/2024 00:00:30,N2\n", "W N1 N2"),
    "thousands in a duration": ("onset;duration;stage\n0;30;W\n30;1.020;N2\n", "W" + " N2" * 34),
    "a log with other dashes": (log("22:00:00 STAGE – W", "22:00:30 STAGE - N1", "22:01:00 Stage N2"), "W N1 N2"),
    "twelve hours": ("Time,Stage\n12:59:30,W\n1:00:00,N1\n", "W N1"),
    "summer time": ("Time,Stage\n2024-03-31T01:59:30+01:00,W\n2024-03-31T03:00:00+02:00,N1\n", "W N1"),
    "minutes": ("Onset (min),Duration (min),Stage\n0,1,W\n1,0.5,N1\n", "W W N1"),
    "milliseconds": ("onset_ms,stage\n0,W\n60000,N1\n", "W W N1"),
    "durations in epochs": ("Stage,Duration (epochs)\nW,2\nN1,1\n", "W W N1"),
    "ends": ("stage,end\nW,60\nN1,90\n", "W W N1"),
    "onsets and ends": ("0,60,W\n60,90,N1\n90,120,N2\n", "W W N1 N2"),
    "stage, onset and duration": ("W,0,60\nN1,60,30\nN2,90,30\n", "W W N1 N2"),
    "durations alone": ("W,60\nN1,30\nN2,30\n", "W W N1 N2"),
    "a counter and changes": ("1,0,W\n2,90,N1\n3,150,N2\n", "W W W N1 N1 N2"),
    "changes from stage 3 to 4": ("onset,stage\n0,S3\n60,S4\n150,W\n", "N3 N3 N3 N3 N3 W"),
    "an artefact between epochs": ("onset,duration,event\n0,0,W\n30,0,W\n41.2,0,Artifact\n60,0,N1\n", "W W N1"),
    "an artefact over a stage": ("onset,duration,event\n0,60,N2\n30,30,Artifact\n", "N2 N2"),
    "digits among events": ("onset,duration,event\n0,30,W\n9,3,Arousal\n30,30,2\n", "W N2"),
    "a gap in one row": ("W,N1,,N2\n", "W N1 ? N2"),
}


@pytest.mark.parametrize("name", READ)
def test_reads_with_no_option_and_no_warning(read, name):
    text, expected = READ[name]
    assert stages(read(text)) == expected


@pytest.mark.parametrize(
    "date", ["14 Mar 2024", "14-Mar-24", '"March 14, 2024"', "Thu 14th March 2024", "14. März 2024", "14 mars 2024"]
)
def test_months_may_be_named(read, date):
    first, second = (f'"{date.strip(chr(34))} {clock}"' for clock in ("23:55:00", "23:55:30"))
    hypnogram = read(f"Epoch,Start Time,Stage\n1,{first},W\n2,{second},N1\n")
    assert (stages(hypnogram), hypnogram.start) == ("W N1", datetime(2024, 3, 14, 23, 55))


def test_a_date_serial_and_lost_seconds_give_the_start(read):
    assert read(READ["date serials"][0]).start == datetime(2024, 3, 14, 23, 59, 30)
    assert read(READ["seconds lost"][0]).start == datetime(2024, 3, 14, 23, 55, 30)


@pytest.mark.parametrize(
    ("text", "coding", "readings"),
    [
        ("W\t60\nN1\t90\nN2\t210\n", None, ["W W N1 N2 N2 N2 N2", "W N1 N1 N1 N1 N2", "W W N1 N1 N1" + " N2" * 7]),
        ("stage,duration\nW,30\nN1,60\nN2,90\n", None, ["W N1 N1 N2 N2 N2", "W N1 N2"]),
        ("W N1\nN2 N2\n", None, ["W N2", "N1 N2"]),
        ("0 0\n2 3\n2 2\n5 0\n", "rk", ["W N2 N2 REM", "W N3 N2 W"]),
        ("0 R\n2 L\n2 R\n", "rk", ["W N2 N2", "REM ? REM"]),
        ("0 0\n1 0\n2 0\n", "rk", ["W N1 N2", "W W W"]),
        ("onset,stage\n0,W\n90,W\n150,N1\n", None, ["W W W W W N1", "W ? ? W ? N1"]),
        ("t,stage\n0,W\n60,N1\n90,N2\n", None, ["W W N1 N2", "W N1 N2"]),
        ("stage,span\nW,60\nN1,30\n", None, ["W W N1", "W N1"]),
        ("30,60,W\n", None, ["W W", "W"]),
        ("[Hypnogram]\n" + "5\n" * 6 + "2\n" * 6, DREAMS, ["W N2", " ".join(["W"] * 6 + ["N2"] * 6)]),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_two_readings_are_refused_with_the_options_that_give_them(tmp_path, text, coding, readings):
    (tmp_path / "a.txt").write_text(text)
    command = ["convert", "a.txt", "-o", "-", *(["--coding", coding] if coding else [])]
    options = re.findall(r"\((--\w+) ([^)]+)\)", cli(*command, fails=True).stderr)
    tables = [cli(*command, *option).stdout.split()[1:] for option in options]
    assert [" ".join(row.split(",")[3] for row in table) for table in tables] == readings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset,duration,stage\n#DIV/0!,30,W\n30,30,N1\n", "line 2 has '#DIV/0!'"),
        ("#WERT!,30,W\n30,30,N1\n60,30,N2\n", "line 1 "),
        ("onset,duration,stage\n#####,30,W\n30,30,N1\n", "line 2 has '#####'"),
        ("W\n#N/A\nN2\n", "line 2 has '#N/A'"),
        ("Epoch,Start Time\n1,23:55:00\n2,23:55:30\n", "Its columns are: Epoch, Start Time"),
        ("22:00:00\tDrowsy\n22:00:30\tW\n22:01:00\tN2\n", "line 1 has 'Drowsy'"),
        ("Lights on\nLights on\nW\nN2\n", "line 1 has 'Lights on'"),
        ("*Duration_sec\t90\nDrowsy\t60\nN1\t90\n", "line 2 has 'Drowsy'"),
        ("Stage X\nW\nN2\n", "line 1 has 'Stage X'"),
        ("0,30,W\nonset,duration,stage\n30,30,N1\n", "line 1 holds the stage 'W'"),
        ("W\nN1,N2\nN3\nN3\nW\n", "line 2 has 'N"),
        ('onset,stage,note\n0,W,"fell\n30,N1,\n60,N2,\n', "quotation mark"),
        ("onset,duration,event\n0,30,W\n30,30,N22\n", "line 3 has 'N22'"),
        ("onset,duration,event\n0,30,Wake\n30,30,Light sleep\n", "line 3 has 'Light sleep'"),
        ("W\nN2\n4\n", "line 3 has 4"),
        ("onset,duration,event\n2.5,0,Lights off\n41.2,0,Artifact\n", "no sleep stages"),
        ("onset,duration,stage\n0,5,W\n5,5,W\n10,5,N1\n", "--step 5 "),
        ("*Duration_sec\t90\nWake\t90\nN1\t60\n", "line 3 ends before.*Visbrain"),
        (log("22:00:00 STAGE - W", "22:01:00 STAGE - N9"), "line 2 has 'STAGE - N9'"),
        (log("22:00:00 STAGE - W") + "--:--:--\tSTAGE - N1\n", "line 2 has a stage, but no time"),
        (rml([("Wake", 0), ("QuietSleep", 30)]), "stage event 2 has 'QuietSleep'"),
        (scoringhero(["Wake"] * 3, 20), "not on a grid"),
    ],
    ids=lambda text: text[:24],
)
def test_a_line_that_cannot_be_accounted_for_is_refused(read, text, message):
    with pytest.raises(SleepzooError, match=f"scoring.txt: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("text", "coding", "expected", "message"),
    [
        ("0 0\n0 0\n1 0\n2 0\n2 1\n5 0\n", "rk", "W W N1 N2 N2 REM", "column 1 is read as the stages"),
        ("0 0\n1 0\n2 0\n2 0\n3 0\n5 0\n", "rk", "W N1 N2 N2 N3 REM", "column 1 is read as the stages"),
        ("1,0,0\n2,1,2\n3,0,5\n", "rk", "W N2 REM", "column 3 is read as the stages"),
        ("onset,duration,stage\n0,30,W\n#30,30,N1\n60,30,N2\n", None, "W ? N2", "line 3 holds a stage.*comment"),
        ("W\n# N1\nN2\n", None, "W N2", "line 2 holds a stage.*comment"),
        ("Minutes of,REM\nonset,duration,stage\n0,30,W\n", None, "W", "line 1 holds a stage.*title"),
        ("Drowsy\nW\nN2\n", None, "W N2", "'Drowsy', is taken for a title"),
        ("W\nW\n\nN1\nN2\n", None, "W W N1 N2", "line 3 is empty"),
        ("epoch,stage\n1,W\n2,\n3,N2\n", None, "W ? N2", "line 3 has no stage"),
        ("onset,duration,event\n0,30,W\n30,30,Wkae\n60,30,N2\n", None, "W ? N2", "'Wkae'"),
        ("onset,event\n0,W\n60,N2 (auto)\n90,N3\n", None, "W W W N3", r"'N2 \(auto\)'"),
        ("epoch,stage,Smith\n1,W,W\n2,N1,N2\n", None, "W N1", "--column chooses another: 'Smith'"),
        ("60 W\n90 N1\n150 N2\n", None, "W N1 N1 N2", "--column end,stage"),
        ("*Duration_sec\t90\nWake\t41\nN1\t90\n", None, "W N1 N1", "1 of its 3 epochs hold more than one stage"),
        ("W\n" * 3000, None, " ".join("W" * 3000), "25 hours.*--step"),
        ("onset,stage\n0,W\n30,W\n60,N1\n", "step=10", "W W N1", "step of 10 s is not used"),
        ("Signal ID: x\nRate: 30 s\n22:00:00,000; N2\n", "step=10", "N2", "step of 10 s is not used"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_is_left_out_or_assumed_gives_a_warning(read, text, coding, expected, message):
    with pytest.warns(SleepzooWarning, match=f"scoring.txt: .*{message}"):
        assert stages(read(text, coding=coding)) == expected


@pytest.mark.parametrize(
    ("values", "step", "expected"),
    [
        ("W N2 N2 N1 N1 W", 10, "N2 N1"),
        ("N2 W W N2 ? N1", 15, "N2 W N1"),
        ("? ? N1 REM", 10, "? REM"),
        ("W N2", 60, "W W N2 N2"),
    ],
)
@pytest.mark.parametrize("layout", ["{name}", "{number},{name}", "{onset},{name}", "{onset},{step},{name}"])
def test_a_stated_step_is_merged_by_majority(read, layout, values, step, expected):
    warnings.filterwarnings("ignore", ".*more than one stage")
    rows = [
        layout.format(name=name, number=at + 1, onset=at * step, step=step) for at, name in enumerate(values.split())
    ]
    assert stages(read("\n".join(rows), step=step)) == expected


@pytest.mark.parametrize("step", [20, 0, -5, "soon", float("nan"), 1e-300])
def test_a_step_must_fit_the_epochs(read, step):
    with pytest.raises(SleepzooError, match="divides 30"):
        read("W\n", step=step)


def test_a_wrong_step_is_named_where_the_lengths_differ(read, recording):
    with pytest.raises(SleepzooError, match="taken to last 10 s"):
        read("W\n" * 6, step=10, recording=recording(180))
    with pytest.raises(SleepzooError, match="--step"):
        read("W\n" * 18, recording=recording(180))


def test_every_command_that_takes_a_coding_takes_a_step_and_a_column():
    context = click.Context(main)
    commands = [main.get_command(context, name) for name in main.list_commands(context)]
    flags = [{flag for parameter in command.params for flag in parameter.opts} for command in commands]
    taking = [each for each in flags if "--coding" in each]
    assert len(taking) >= 5
    assert all({"--step", "--column"} <= each for each in taking)


def test_a_coding_carries_the_step_and_the_column(read):
    text = '"a, b";c\n' + "0;2\n" * 3 + "5;2\n" * 3
    assert stages(read(text, coding="aasm,column=a, b,step=10,rk")) == "W REM"
    assert stages(read(text, coding="rk,step=10,column=a, b", column="c")) == "N2 N2"


def test_visbrain_describes_its_integers_in_a_second_file(read, tmp_path):
    (tmp_path / "scoring_description.txt").write_text("time 15\nW 5\nN1 3\nN2 2\nREM 4\nNde -2\n")
    assert stages(read("[HypnogramAASM]\n5\n5\n4\n4\n-2\n-2\n")) == "W REM ?"


def test_a_wisconsin_file_may_have_lost_its_header(read):
    assert stages(read("1\t7\t0\n2\t0\t0\n3\t5\t0\n", "a.stg.txt")) == "? W REM"


def test_a_logs_pauses_are_not_in_the_recording(read, recording):
    text = log(
        *("22:00:00 START RECORDING", "22:00:00 STAGE - W", "22:00:40 PAUSED", "22:05:47 RECORDING RESUMED"),
        *("22:06:07 STAGE - N1", "22:09:00 LIGHTS ON"),
    )
    with pytest.warns(SleepzooWarning, match="paused for 307 s"):
        assert stages(read(text, recording=recording(120, time="22.00.00"))) == "W W N1 N1"


def test_alice_prefers_a_persons_staging_and_marks_its_own(read):
    both = rml([("Wake", 0)], [("REM", 0)])
    assert (stages(read(both)), stages(read(both, column="machine"))) == ("W", "REM")
    assert not model_labelled(read(both)).any()
    with pytest.warns(SleepzooWarning, match="automatic staging"):
        assert model_labelled(read(rml([("NotScored", 0)], [("REM", 0)]))).all()


def test_of_alices_two_stagings_the_one_on_display_is_used(read):
    text = rml([("Wake", 0)]).replace("<StagingData>", '<StagingData StagingDisplay="NeuroRK">')
    other = '<NeuroRKStaging><Stage Type="Stage2" Start="0"/></NeuroRKStaging></UserStaging>'
    with pytest.warns(SleepzooWarning, match="--column chooses another: 'user/neuroadultaasm'"):
        assert stages(read(text.replace("</UserStaging>", other))) == "N2"


def test_a_column_that_is_named_for_a_model_is_model_labelled(read):
    text = "stage_hum,stage_ai\nW,N1\n"
    assert [model_labelled(read(text, column=each)).all() for each in ("stage_hum", "stage_ai")] == [False, True]


@pytest.mark.parametrize(("first", "second"), [("04/03/2024", "05/03/2024"), ("03/04/2024", "03/05/2024")])
def test_the_order_of_day_and_month_is_the_one_that_makes_a_night(read, first, second):
    hypnogram = read(f"time,stage\n{first} 23:59:30,W\n{second} 00:00:00,N1\n")
    assert (stages(hypnogram), hypnogram.start) == ("W N1", datetime(2024, 3, 4, 23, 59, 30))


def test_a_clock_may_start_just_before_the_recording(read, recording):
    hypnogram = read("22:00:00,W\n22:00:30,N1\n22:01:00,N2\n", recording=recording(80, time="22.00.10"))
    assert (stages(hypnogram), hypnogram.onset) == ("N1 N2", 20)


def test_scoringhero_tells_a_models_epochs_from_a_persons(read):
    assert model_labelled(read(scoringhero(["Wake", "N2"], sources=["YASA", "human"]))).tolist() == [True, False]
    assert not model_labelled(read(scoringhero(["Wake", "N2"], sources=["human", None]))).any()


@pytest.mark.parametrize("sidecar", ["task-sleep_acq-psg_events.json", "sub-1/SUB-1_task-sleep_acq-psg_events.JSON"])
def test_a_sidecars_name_may_differ_in_letter_case(read, tmp_path, sidecar):
    (tmp_path / "sub-1").mkdir()
    (tmp_path / sidecar).write_text('{"staging": {"Levels": {"1": "Wake", "2": "REM", "3": "N1"}}}')
    (tmp_path / "events.json").write_text('{"staging": {"Levels": {"1": "N3", "2": "N3", "3": "N3"}}}')
    text = "onset\tduration\tstaging\n0\t0\t1\n30\t0\t3\n60\t0\t2\n"
    assert stages(read(text, "sub-1/sub-1_task-sleep_acq-PSG_events.tsv")) == "W N1 REM"


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize(
    ("crop", "expected", "onset"),
    [((60, None), "N1 N1 N2 N2 REM", 0), ((75, None), "N1 N2 N2 REM", 15), ((30, 150), "W N1 N1 N2", 0)],
)
def test_a_cropped_raw_and_its_annotations_stay_together(dated, crop, expected, onset):
    import mne

    warnings.filterwarnings("ignore", ".*only a part of an epoch")
    raw = mne.io.RawArray(np.zeros((1, 2100)), mne.create_info(["C4"], 10, "eeg"), verbose="error")
    raw.set_meas_date(1e9 if dated else None)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        raw.set_annotations(Hypnogram(["W", "W", "N1", "N1", "N2", "N2", "REM"]).to_annotations())
    raw.crop(*crop)
    hypnogram = read_hypnogram(raw.annotations, recording=raw)
    assert (stages(hypnogram), hypnogram.onset) == (expected, onset)
    # These are no Raw's own, so they count from its first sample.
    assert stages(read_hypnogram(hypnogram.to_annotations(), recording=raw)) == expected


def test_digits_among_annotations_are_stages_only_on_the_epochs():
    import mne

    assert stages(read_hypnogram(mne.Annotations([0, 30, 60], 30, ["W", "2", "R"]))) == "W N2 REM"
    assert stages(read_hypnogram(mne.Annotations([0, 7, 30], [30, 0, 30], ["W", "2", "R"]))) == "W REM"
