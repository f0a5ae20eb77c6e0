import json
from collections import Counter
from datetime import datetime

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning, read_hypnogram, write_hypnogram
from sleepzoo.domain.stages import LABELS
from support import cli

NIGHT = ("W", "W", "N1", "N2", "N3", "?", "REM")
CLOCKS = ("23:58:30", "23:59:00", "23:59:30", "00:00:00", "00:00:30", "00:01:00", "00:01:30")
DATES = ("30.05.2024",) * 3 + ("31.05.2024",) * 4
with_tmp_path = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)


def lines(template, *columns):
    columns = [each.split(",") if isinstance(each, str) else each for each in columns]
    return "".join(template.format(*row) + "\n" for row in zip(*columns, strict=False))


def nsrr(events):
    event = (
        "<ScoredEvent><EventType>{}</EventType><EventConcept>{}</EventConcept><Start>{}</Start><Duration>{}</Duration>"
    )
    body = "".join(event.format(*each) + "</ScoredEvent>" for each in events)
    return f'<?xml version="1.0" encoding="UTF-8"?><PSGAnnotation><ScoredEvents>{body}</ScoredEvents></PSGAnnotation>'


SECONDS, ENDS, LUNA = range(0, 210, 30), range(30, 240, 30), "wake,wake,N1,N2,N3,?,R"
STAGE = "Stages|Stages"
FORMATS = {
    "list": "\n".join(NIGHT),
    "one row": ",".join(NIGHT),
    "letters and digits": "W W 1 2 4 MT R",
    "german": "Wach\nWach\nStadium 1\nStadium 2\nTiefschlaf\nArtefakt\nRem",
    "french": "Éveil\nVeille\nStade 1\nStade 2\nStade 4\nMouvement\nSommeil paradoxal",
    "json labels": json.dumps(NIGHT),
    "yasa": "Epoch,Stage\n" + lines("{},{}", range(7), "WAKE,WAKE,N1,N2,N3,UNS,REM"),
    "yasa with times": "Time,Stage\n"
    + lines("2024-05-{0[0]}{0[1]} {1},{2}", DATES, CLOCKS, "WAKE,WAKE,N1,N2,N3,ART,REM"),
    "numbered": lines("{} {}", range(1, 8), NIGHT),
    "no header": lines("{},30,{}", SECONDS, NIGHT),
    "changes only": "onset,stage\n0,W\n60,N1\n90,N2\n120,N3\n150,?\n180,REM\n",
    "a gap": "onset,duration,stage\n180,30,REM\n0,60,W\n60,30,N1\n90,30,N2\n120,30,N3\n",
    "spreadsheet": "Sleep stages;;\n;;\nONSET ; Duration;Stage\n"
    + lines("{},0;30,0;{}\n;;", SECONDS, map(str.lower, NIGHT)),
    "nsrr": nsrr(
        [
            ("", "Recording Start Time", 0, 210),
            ("Respiratory|Respiratory", "Hypopnea|Hypopnea", 44.2, 11),
            *((STAGE, "Wake|0", 0, 60), (STAGE, "Stage 1 sleep|1", 60, 30), (STAGE, "Stage 2 sleep|2", 90, 30)),
            *((STAGE, "Stage 4 sleep|4", 120, 30), (STAGE, "Unscored|9", 150, 30), (STAGE, "REM sleep|5", 180, 30)),
        ]
    ),
    "profusion": "<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>"
    + lines("<SleepStage>{}</SleepStage>", "0,0,1,2,4,9,5")
    + "</SleepStages></CMPStudyConfig>",
    "remlogic": "RemLogic Event Export\nPatient:\tX\nRecording Date:\t30/05/2024\n\n"
    "Events Included:\nSLEEP-S0\nMCAP-A1\n\n"
    "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation\n"
    + lines(
        "{0}\tUnknown Position\t{1}\tSLEEP-{0}\t30\tROC-LOC\n{0}\tSupine\t{1}\tMCAP-A1\t7\tEEG",
        "S0,S0,S1,S2,S3,UNSCORED,REM",
        CLOCKS,
    ),
    "remlogic in am and pm": "RemLogic Event Export\n\nHeure [hh:mm:ss]\tEvénement\tDurée[s]\n"
    + lines(
        "{}\tSLEEP-{}\t30",
        [f"11{each[2:]} PM" if each < "24" and each[0] == "2" else f"12{each[2:]} AM" for each in CLOCKS],
        "S0,S0,S1,S2,S4,MT,REM",
    ),
    "domino": "Signal ID: SchlafProfil\\profil\nStart Time: 5/30/2024 11:58:30 PM\nUnit: \nSignal Type: Discret\n"
    "Events list: N4,N3,N2,N1,REM,Wake,Movement\nRate: 30 s\n\n"
    + lines("{},000; {}", CLOCKS, "Wake,Wake,N1,N2,N4,A,Rem"),
    "domino with dates": "Signal ID: x\nRate: 30 s\n\n"
    + lines("{} {},000; {}", DATES, CLOCKS, "Wake,Wake,N1,N2,N3,A,REM"),
    "noxturnal": "Start Time,End Time,Event,Duration,\n[],[],[],[s],\n"
    "30/05/2024 23:58:41,30/05/2024 23:58:44,Movement,3,\n"
    + lines("{0[0]}{0[1]}/05/2024 {1},,{2},30,", DATES, CLOCKS, "Wake,Wake,N1,N2,N3,Artifact,REM"),
    "hmc": "Date, Time, Recording onset, Duration, Annotation, Linked channel\n"
    "01.01.01, 23.59.30, 3.5, 0, Lights off, \n"
    + lines("01.01.01, 23.59.30, {}, 30, Sleep stage {}, ", SECONDS, "W,W,N1,N2,N3,?,R"),
    "luna eannot": lines("{}", LUNA),
    "luna": "# wake\n# N1 | Stage 1\narousal\t.\t.\t3.2\t9\t.\n" + lines("{}\t.\t.\t{}\t{}\t.", LUNA, SECONDS, ENDS),
    "luna with a header": "class\tinstance\tchannel\tstart\tstop\tmeta\n"
    + lines("{}\t.\t.\t{}\t+30\t.", LUNA, SECONDS),
    "luna by clock": lines("{}\t.\t{}\t...", LUNA, [each.replace(":", ".") for each in CLOCKS]),
    "luna by epoch": "wake e:1 e:2\n" + lines("{0} e:{1} e:{1}", "N1,N2,N3,?,R", range(3, 8)),
    "luna elapsed": lines("{}\t0+00:0{}\t+30", LUNA, [f"{each // 60}:{each % 60:02}" for each in SECONDS]),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", FORMATS)
def test_each_format_however_it_was_saved(read, name, encoding):
    hypnogram = read(FORMATS[name].replace("\n", "\n" if encoding == "utf-8" else "\r\n"), encoding=encoding)
    assert (hypnogram.stages, hypnogram.onset) == (NIGHT, 0)


@pytest.mark.parametrize(
    ("coding", "stages"),
    [
        ("aasm", "W N1 N2 N3 REM"),
        ("isruc", "W N1 N2 N3 N3"),
        ("ucddb", "W REM N1 N2 N3"),
        ("0=N3,1=N2,2=N1,3=R,4=W", "N3 N2 N1 REM W"),
    ],
)
@pytest.mark.parametrize("text", ["0\n1\n2\n3\n4\n", "epoch,stage\n1,0\n2,1\n3,2.0\n4,3\n5,4\n", "0 1 2 3 4"])
def test_bare_integers_need_a_coding(read, text, coding, stages):
    with pytest.raises(SleepzooError, match=r"--coding: aasm.*rk.*ucddb"):
        read(text)
    assert read(text, coding=coding).stages == tuple(stages.split())


@pytest.mark.parametrize("mark", [".", ",", " "])
def test_thousands_may_be_grouped(read, mark):
    hypnogram = read(f"onset;duration;stage\n(s);(s);\n990;30;Wake.\n1{mark}020;30;N1\n1{mark}050;30;N2\n")
    assert (hypnogram.stages, hypnogram.onset) == (("W", "N1", "N2"), 990)


def test_dreem_json_is_read_with_a_warning(read):
    with pytest.warns(SleepzooWarning, match="Dreem"):
        assert read("[0, 0, 1, 2, 3, -1, 4]").stages == NIGHT


def test_a_bids_sidecar_defines_integers(tmp_path):
    table = tmp_path / "sub-1" / "eeg" / "sub-1_task-sleep_events.tsv"
    table.parent.mkdir(parents=True)
    table.write_text("onset\tduration\tstage_hum\n" + lines("{}\t30\t{}", SECONDS, "9,9,1,2,3,n/a,0"))
    levels = {"9": "Wake", "1": "Non-REM stage 1", "2": "N2", "3": "Deep sleep (N3)", "0": "REM sleep"}
    (tmp_path / "task-sleep_events.json").write_text(json.dumps({"stage_hum": {"Levels": levels}}))
    assert read_hypnogram(table).stages == NIGHT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("Dear colleague,\nhere it is.", "not a hypnogram"),
        ("W\nN2\nN7\n", "line 3 has 'N7'"),
        ("WW\nN2\nN2\n", "line 1 has 'WW'"),
        ("onset,duration,stage\n0,20,W\n20,20,N1\n", "30 s"),
        ("onset,duration,stage\n0,60,W\n30,30,N1\n", "two different stages"),
        ("onset,duration,stage\n0,30,W\nsoon,30,N1\n", "line 3 has 'soon'"),
        ("onset,duration,stage\n0,1e12,W\n", "limit is 14"),
        ('<!DOCTYPE a [<!ENTITY b "cc"><!ENTITY d "&b;&b;">]><PSGAnnotation>&d;</PSGAnnotation>', "entities"),
        ('{"format_version": 2}', "Upgrade"),
        ("W\n" * 300_000, "200,000 rows"),
        ("onset,duration,stage\n" + "0,1200000,W\n" * 9, "200,000 rows"),
        (("W," * 2000 + "\n") * 2, "1,000 columns"),
        ("[" * 100_000, "not valid JSON"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_names_the_cause(read, text, message):
    with pytest.raises(SleepzooError, match=f"scoring.txt.*{message}"):
        read(text)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.write(b"W\n" * 4096)
        file.truncate(2**30)
    with pytest.raises(SleepzooError, match="64 MiB"):
        read_hypnogram(tmp_path / "big.csv")


@pytest.mark.parametrize("name", ["remlogic", "domino with dates", "noxturnal", "yasa with times"])
def test_a_late_scoring_is_aligned_by_the_clock(read, recording, name):
    with pytest.warns(SleepzooWarning, match="The rest is unscored"):
        hypnogram = read(FORMATS[name], recording=recording(350, time="23.57.20"))
    assert (hypnogram.stages, hypnogram.onset) == (("?", "?", *NIGHT, "?", "?"), 10)


@pytest.mark.parametrize(("name", "seconds"), [("list", 360), ("list", 150), ("nsrr", 150), ("profusion", 240)])
def test_a_length_that_does_not_fit_stops_with_both(read, recording, name, seconds):
    with pytest.raises(SleepzooError, match=f"7 epochs.*has {seconds // 30} "):
        read(FORMATS[name], recording=recording(seconds))


def test_a_label_for_the_last_part_epoch_is_accepted(read, recording):
    assert read(FORMATS["list"], recording=recording(190)).stages == NIGHT[:6]


@pytest.mark.filterwarnings("ignore:.*latency is .* doubtful epoch")
@with_tmp_path
@given(
    st.lists(st.sampled_from(LABELS), min_size=1, max_size=30),
    st.sampled_from([0, 12.5, 600]),
    st.sampled_from([None, datetime(2021, 3, 4, 22, 5, 6), datetime(2021, 3, 4, 22, 5, 6, 250_000)]),
    st.sampled_from(["a.csv", "a.json", "a.edf", "a_events.tsv", "annotations"]),
)
def test_what_is_written_reads_back_the_same(tmp_path, stages, onset, start, name):
    probabilities = np.random.default_rng(0).dirichlet(np.ones(5), len(stages))
    probabilities[np.array(stages) == "?"] = np.nan
    quality = ["flat" if stage == "?" else "" for stage in stages]
    original = Hypnogram(stages, probabilities, onset, start, quality)
    copy = read_hypnogram(
        original.to_annotations() if name == "annotations" else write_hypnogram(original, tmp_path / name)
    )
    assert (copy.stages, copy.onset) == (original.stages, onset)
    assert copy.start == (start if name in ("a.json", "a.edf") else None)
    if name not in ("a.edf", "annotations"):
        np.testing.assert_allclose(copy.probabilities, probabilities, atol=1e-6)
        assert copy.quality == quality


@pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")
@settings(with_tmp_path, max_examples=600)
@given(
    st.sampled_from(sorted(FORMATS)), st.floats(0, 1), st.integers(0, 40), st.text('019,;:.\t\n "-eWN<[', max_size=5)
)
def test_a_mangled_file_reads_or_is_refused(read, name, place, cut, junk):
    text = FORMATS[name]
    at = int(place * len(text))
    try:
        assert set(read(text[:at] + junk + text[at + cut :]).stages) <= set(LABELS)
    except SleepzooError as error:
        assert "scoring.txt" in str(error)


def test_convert_keeps_its_input_and_leaves_out_absent_probabilities(tmp_path):
    (tmp_path / "a.csv").write_text("W\nN2\n")
    assert cli("convert", "a.csv", "-o", "-").stdout == "epoch,onset,duration,stage\n0,0,30,W\n1,30,30,N2\n"
    assert "never overwritten" in cli("convert", "a.csv", "-o", "a.csv", fails=True).stderr
    assert ".csv, .json" in cli("convert", "a.csv", "-o", "a.xlsx", fails=True).stderr


def test_text_in_a_table_never_becomes_a_formula(tmp_path):
    path = write_hypnogram(Hypnogram(["W"], quality=["=1+1"]), tmp_path / "a.csv")
    assert path.read_text().endswith(",'=1+1\n")


@pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")
@pytest.mark.parametrize(
    ("name", "coding", "epochs", "counts"),
    [
        ("SC4001EC-Hypnogram.edf", None, 2880, {"?": 230, "N3": 220, "REM": 125}),
        ("SN001_sleepscoring.edf", None, 854, {"N2": 430, "?": 0}),
        ("noxturnal_events_example_unicode.csv", None, 1497, {"W": 213, "N1": 66, "N2": 466, "N3": 364, "REM": 249}),
        ("sub-1_task-Sleep_acq-psg_events.tsv", "aasm", 915, {}),
        ("dreem_scorer_2.json", None, 968, {"?": 3}),
    ],
)
def test_real_scorings(shared, name, coding, epochs, counts):
    stages = read_hypnogram(shared / "formats" / "hypnograms" / name, coding=coding).stages
    assert (len(stages), {stage: Counter(stages)[stage] for stage in counts}) == (epochs, counts)
