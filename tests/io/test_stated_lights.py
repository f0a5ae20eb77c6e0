"""The lights that a recording or a scoring states."""

import json
from pathlib import Path

import mne
import numpy as np
import pytest
import scipy.io

import sleepzoo
from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning, read_hypnogram, write_hypnogram
from sleepzoo.datasets.finding import find_nights
from sleepzoo.datasets.nights import check_trim, open_night
from sleepzoo.domain.recording import Annotation
from sleepzoo.io.hypnograms.writing import as_csv
from sleepzoo.io.recordings import open_recording
from sleepzoo.io.recordings.annotations import lights_among
from support import channel, cli, stages, write_edf, write_scoring

NSRR = "<ScoredEvent><EventType>{}</EventType><EventConcept>{}</EventConcept><Start>{}</Start><Duration>{}</Duration></ScoredEvent>"  # noqa: E501
PROFUSION = "<ScoredEvent><Name>{}</Name><Start>{}</Start></ScoredEvent>"
WONAMBI = "<epoch><epoch_start>{}</epoch_start><epoch_end>{}</epoch_end><stage>{}</stage></epoch>"
# Each has the stages W W N2 N2, lights-off at 30 s and lights-on at 90 s.
SCORINGS = {
    "events": "onset,duration,event\n0,60,W\n30,0,Lights off\n60,60,N2\n90,0,Lights on\n",
    "among stages": "onset,stage\n0,W\n30,W\n30,LIGHTS OUT\n60,N2\n90,N2\n90,LIGHTS ON\n",
    "own rows": "onset,duration,stage,note\n0,60,W,\n30,,,Lights off\n60,60,N2,\n90,,,Lights on\n",
    "beside stages": "epoch,stage,note\n1,W,\n2,W,Licht aus\n3,N2,\n4,N2,Licht an\n",
    "a state": "stage,light\nW,Lights on\nW,Lights off\nN2,Lights off\nN2,Lights on\n",
    "clock": "time,duration,event\n23:59:30,0,LIGHTS-OFF\n23:59:00,60,W\n00:00:00,60,N2\n00:00:30,0,LIGHTS-ON\n",
    "luna": "W\t0\t30\nW\t30\t60\nlights_off\t30\t30\nN2\t60\t120\nlights_on\t90\t90\n",
    "twin": "22:00:00\tSTART RECORDING\n22:00:00\tSTAGE - W\n22:00:30\tLIGHTS OUT\n22:01:00\tSTAGE - N2\n"
    "22:01:30\tLIGHTS ON\n22:02:00\tSTOP RECORDING\n",
    "nsrr": "<PSGAnnotation>{}</PSGAnnotation>".format(
        NSRR.format("Stages|Stages", "Wake|0", 0, 60) + NSRR.format("Stages|Stages", "Stage 2 sleep|2", 60, 60)
        + NSRR.format("", "Lights Off|Lights Off", 30, 0) + NSRR.format("", "Lights On", 90, 0)
    ),
    "profusion": "<CMPStudyConfig>{}{}</CMPStudyConfig>".format(
        "".join(f"<SleepStage>{code}</SleepStage>" for code in "0022"),
        PROFUSION.format("Lights Off", 30) + PROFUSION.format("Lights On", 90),
    ),
    "alice": '<PatientStudy><Session><Duration>120</Duration></Session><Event Type="LightsOff" Start="30"/>'
    '<Event Type="Comment" Start="90"><Comment>Lights On</Comment></Event><StagingData><UserStaging><A>'
    '<Stage Type="Wake" Start="0"/><Stage Type="NonREM2" Start="60"/></A></UserStaging></StagingData></PatientStudy>',
    "wonambi": "<annotations><dataset/><rater><bookmark><bookmark_name>lights off</bookmark_name><bookmark_start>30"
    '</bookmark_start></bookmark><event_type type="lights on"><event><event_start>90</event_start></event></event_type>'
    f"<stages>{WONAMBI.format(0, 60, 'Wake')}{WONAMBI.format(60, 120, 'NREM2')}</stages></rater></annotations>",
    "scoringhero": json.dumps([
        [{"epoch": at, "start": 30 * at, "end": 30 * at + 30, "stage": stage} for at, stage in enumerate(["W", "W", "N2", "N2"])],  # noqa: E501
        [{"event": "Lights off", "start": 30}, {"event": "Lights on", "start": 90}],
    ]),
}  # fmt: skip


def lights(*events):
    return lights_among(Annotation(*event) for event in events)


def write_lit(path, notes=b"+30\x14LIGHTS OFF@@C4\x14\0+90\x14lights on\x14\0"):
    signal = channel("C4", np.random.default_rng(0).normal(0, 20, 12_000))
    return write_edf(path, [signal], stamps=range(120), notes=notes)


@pytest.mark.parametrize(
    "text",
    ["Lights off", "LIGHTS OUT", "light_off", "LightsOff", "Lights off@@EEG F4-A1", "Lights off (C4)", "L-Off",
     "Comment/Lights off", "Lights off EEG C4", "Licht aus", "Lumières éteintes", "*Lights Off*",
     "Lights Off C3-A2", "Lights off Fpz-Cz", "EEG Lights Off", "Lights Off 22:30", "Tech note - Lights off",
     "Lights turned off", "Lights Out Event", "Luci spente", "Licht uit"],
)  # fmt: skip
def test_lights_off_is_known_however_it_is_written(tmp_path, text):
    assert open_recording(write_lit(tmp_path / "a.edf", f"+5\x14{text}\x14\0".encode())).lights == (5, None)


@pytest.mark.parametrize("text", ["Light sleep", "Light offset", "Lights on for the toilet", "Lead off", "London"])
def test_other_texts_are_no_lights(text):
    assert lights((5, 0, text)) == (None, None)


def test_the_first_lights_off_and_the_final_lights_on_count():
    night = [(1, 0, "Lights on"), (10, 0, "Lights off"), (50, 0, "Lights on"), (60, 0, "Lights off")]
    assert lights(*night) == (10, None)
    assert lights(*night, (900, 0, "Lights on"), (990, 0, "Lights on")) == (10, 900)
    assert lights((10, 20_000, "Lights off")) == (10, 20_010)


@pytest.mark.parametrize("name", SCORINGS)
def test_every_format_of_scoring_gives_its_lights(read, name):
    hypnogram = read(SCORINGS[name])
    assert (stages(hypnogram), hypnogram.provenance["lights"]) == ("W W N2 N2", [30, 90])
    assert sleepzoo.sleep_statistics(hypnogram)["time_in_bed_min"] == 1


def test_humes_matlab_file_gives_its_lights(tmp_path):
    times = {name: 737_805.9 + seconds / 86_400 for name, seconds in [("recStart", 0), ("lightsOFF", 30)]}
    scipy.io.savemat(tmp_path / "a.mat", {"stageData": {"stages": [0, 0, 2, 2], **times}})
    assert read_hypnogram(tmp_path / "a.mat", coding="rk").provenance["lights"] == [30, None]


def test_lights_by_the_clock_move_with_their_scoring(read, recording):
    with pytest.warns(SleepzooWarning, match="The rest is unscored"):
        hypnogram = read(SCORINGS["clock"], recording=recording(180, time="23.58.00"))
    assert hypnogram.provenance["lights"] == [90, 150]


def test_lights_off_long_before_the_first_stage_is_not_on_the_next_day(read):
    assert read("time,duration,event\n21:00:00,0,Lights off\n23:00:00,60,W\n").provenance["lights"] == [-7200, None]


def test_a_cropped_raw_counts_its_lights_from_its_first_sample():
    raw = mne.io.RawArray(np.zeros((1, 12_000)), mne.create_info(["C4"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([40, 90], 0, ["Lights off", "Lights on"])).crop(tmin=10)
    assert open_recording(raw).lights == (30, 80)


def test_a_bids_recording_takes_the_lights_of_its_events(tmp_path):
    path = write_lit(tmp_path / "sub-1_task-sleep_eeg.edf", b"")
    (tmp_path / "sub-1_task-sleep_events.tsv").write_text("onset\tduration\ttrial_type\n30\tn/a\tlights_off\n")
    assert open_recording(path).lights == (30, None)


def test_trimming_uses_the_scorings_lights_or_else_the_recordings(tmp_path):
    write_lit(tmp_path / "a.edf")
    write_scoring(tmp_path / "a.hypnogram.csv", [0, 1, 2, 4])
    write_lit(tmp_path / "b.edf")
    (tmp_path / "b.hypnogram.csv").write_text("onset,duration,event\n0,90,W\n60,0,Lights off\n90,30,N2\n")
    write_lit(tmp_path / "c.edf", b"")
    write_scoring(tmp_path / "c.hypnogram.csv", [0, 1, 2, 4])
    *lit, dark = nights = find_nights(tmp_path)
    check_trim(nights, "in-bed")
    assert [stages(open_night(night, "in-bed")[1]) for night in lit] == ["N1 N2", "W N2"]
    with pytest.raises(SleepzooError, match=r"needs a lights-off time, and c\.edf has none"):
        check_trim([dark], "in-bed")


def test_convert_keeps_the_lights():
    Path("a.csv").write_text(SCORINGS["events"])
    for name in ("b.json", "b.edf", "b.csv", "b_events.tsv"):
        cli("convert", "a.csv", "-o", name)
        assert read_hypnogram(name).provenance["lights"] == [30, 90]
    assert json.loads(Path("b.json").read_text())["statistics"]["time_in_bed_min"] == 1


@pytest.mark.parametrize("pair", [[12.5, 60], [None, 60], [0, None]])
@pytest.mark.parametrize("name", ["a.csv", "a_events.tsv"])
def test_a_reviewers_lights_are_stored_in_the_table(name, pair):
    hypnogram = Hypnogram(["W", "N1", "N2"], provenance={"reviewed_lights": pair})
    copy = read_hypnogram(write_hypnogram(hypnogram, name))
    assert (copy.provenance["reviewed_lights"], as_csv(copy)) == (pair, as_csv(hypnogram))
    with pytest.warns(SleepzooWarning, match="It is kept as"):
        write_hypnogram(Hypnogram(["W"]), name)
