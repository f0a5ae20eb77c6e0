"""Recordings that are tables, with a row for each sample, as headbands export them."""

from datetime import datetime

import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.datasets.finding import find_nights
from sleepzoo.io.recordings import open_recording, table
from support import cli, eeg, write_night, write_scoring

pytestmark = pytest.mark.filterwarnings("error::sleepzoo.SleepzooWarning:sleepzoo.io")

EEG = np.round(eeg(1, 256).astype(float), 2)
TIMES = np.arange(len(EEG)) / 256
START = datetime(2020, 1, 15, 23, 59, 50)


def clock(times, start=START):
    moments = np.datetime64(start) + np.round(np.asarray(times) * 1000).astype("timedelta64[ms]")
    return [str(moment)[:23].replace("T", " ") for moment in moments]


def write(path, times=None, samples=EEG, heading="TimeStamp,RAW_AF7", row="{},{}", encoding="utf-8", edit=str):
    cells = zip(clock(TIMES) if times is None else times, samples, strict=True)
    path.write_bytes(edit("\n".join([heading, *(row.format(*each) for each in cells), ""])).encode(encoding))
    return path


def samples_of(recording):
    return recording.signals[0].read(0, recording.signals[0].length)


@pytest.mark.parametrize(
    "saved",
    [
        {},
        {"encoding": "utf-16"},
        {"encoding": "utf-16-le"},
        {"encoding": "utf-8-sig", "edit": lambda text: text.replace("\n", "\r\n")},
        {"edit": lambda text: text.replace("\n", "\r")},
        {"edit": lambda text: text.replace(",", ";").replace(".", ",")},
        {"edit": lambda text: text.replace(",", "\t").rstrip()},
        {"edit": lambda text: f"My night\n\n# from the app\n{text}\n# end\n"},
        {"heading": '"time","AF7 (µV)"', "row": '"{}","{}"', "encoding": "cp1252"},
        {"heading": ",time,AF7,note", "row": "7,{},{},fine"},
        {"times": [f"{cell.replace(' ', 'T')}+01:00" for cell in clock(TIMES)]},
        {"times": [f"{cell} CET" for cell in clock(TIMES)]},
    ],
    ids=range(12),
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, monkeypatch, saved):
    monkeypatch.setattr(table, "BLOCK_CHARACTERS", 50_000)
    recording = open_recording(write(tmp_path / "a.csv", **saved))
    assert (len(recording.signals), recording.signals[0].rate, recording.epochs, recording.start) == (1, 256, 1, START)
    np.testing.assert_allclose(samples_of(recording), EEG, atol=1e-4)


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("time", TIMES),
        ("timestamps", np.round(TIMES + 1.6e9, 3)),
        ("timestamp", np.round(TIMES * 1e3 + 1.6e12).astype(int)),
        ("Timestamp", np.round(TIMES * 1e6 + 1.6e15).astype(int)),
        ("Time (ms)", TIMES * 1000),
    ],
)
def test_times_that_are_numbers_give_a_rate_and_no_clock(tmp_path, heading, times):
    recording = open_recording(write(tmp_path / "a.csv", times, heading=f"{heading},C4-M1"))
    assert (recording.signals[0].rate, recording.seconds, recording.start) == (256, 30, None)


def test_a_muse_export_is_staged_from_its_raw_columns_without_its_event_rows(tmp_path):
    def with_a_blink(text):
        lines = text.split("\n")
        return "\n".join([*lines[:9], f"{lines[8][:23]},,,,,/muse/elements/blink", *lines[9:]])

    heading = "TimeStamp,Delta_AF8,RAW_AF7,HSI_AF8,Battery,Elements"
    path = write(tmp_path / "muse.csv", heading=heading, row="{},0.5,{},1,90", edit=with_a_blink)
    recording = open_recording(path)
    assert [(signal.label, signal.unit) for signal in recording.signals] == [("RAW_AF7", "uV")]
    np.testing.assert_allclose(samples_of(recording), EEG, atol=1e-4)
    assert "256 Hz" in cli("stage", path).stderr
    assert len(sleepzoo.read_hypnogram(tmp_path / "muse.sleepzoo.csv")) == 1


def test_openbci_states_its_rate_and_names_no_electrodes(tmp_path):
    heading = (
        "%OpenBCI Raw EXG Data\n%Sample Rate = 256 Hz\nSample Index, EXG Channel 0, Timestamp, Timestamp (Formatted)"
    )
    recording = open_recording(write(tmp_path / "a.txt", heading=heading, row="3, {1}, 1.6E9, {0}"))
    assert (recording.signals[0].kind, recording.seconds, recording.start) == ("eeg", 30, START)
    np.testing.assert_allclose(samples_of(recording), EEG, atol=1e-4)


def arrivals(times):
    """Packets of 12 samples that come up to 40 ms late, and a stall of 1.5 s that is made up."""
    late = np.random.default_rng(0).uniform(0, 0.04, len(times) // 12)
    stamps = np.repeat(times[11::12] + late, 12)
    stamps[2400:2784] = stamps[2783]
    return stamps


@pytest.mark.parametrize(("stamped", "slack"), [(np.array, 0), (arrivals, 20), (np.floor, 0)])
def test_a_lost_connection_is_a_gap_and_a_late_packet_is_not(tmp_path, stamped, slack):
    times = np.concatenate([TIMES, TIMES + 70])
    recording = open_recording(write(tmp_path / "a.csv", clock(stamped(times)), np.tile(EEG, 2)))
    samples = samples_of(recording)
    missing = np.flatnonzero(np.isnan(samples))
    assert recording.signals[0].rate == 256
    assert (missing[0], len(missing)) == (len(EEG), pytest.approx(40 * 256, abs=slack))
    np.testing.assert_allclose(samples[-len(EEG) :], EEG, atol=1e-4)


@pytest.mark.parametrize("date", ["", "15/01/2020 "])
def test_a_clock_with_no_certain_date_passes_midnight(tmp_path, date):
    recording = open_recording(write(tmp_path / "a.csv", [date + cell[11:] for cell in clock(TIMES)]))
    assert (recording.seconds, recording.start.time()) == (30, START.time())


def test_a_rate_that_is_not_whole_is_kept(tmp_path):
    recording = open_recording(write(tmp_path / "a.csv", clock(np.arange(len(EEG)) / 128.5)))
    assert recording.signals[0].rate == pytest.approx(128.5, abs=0.01)


@pytest.mark.parametrize("shift", [3600, -3600])
def test_daylight_saving_time_is_no_gap(tmp_path, shift):
    with pytest.warns(SleepzooWarning, match="daylight saving"):
        recording = open_recording(write(tmp_path / "a.csv", clock(TIMES + shift * (TIMES > 20))))
    assert recording.seconds == 30


def test_a_rate_that_changes_is_reported(tmp_path):
    times = np.cumsum(np.where(TIMES < 15, 1 / 128, 1 / 64))
    with pytest.warns(SleepzooWarning, match="do not come at one rate"):
        open_recording(write(tmp_path / "a.csv", clock(times)))


def test_a_cell_that_is_no_number_is_missing_and_its_line_is_named(tmp_path):
    samples = [*EEG[:99], "#DIV/0!", "NaN", *EEG[101:]]
    with pytest.warns(SleepzooWarning, match="1 line.* from line 101 on"):
        recording = open_recording(write(tmp_path / "a.csv", samples=samples))
    assert np.flatnonzero(np.isnan(samples_of(recording))).tolist() == [99, 100]


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ({"times": clock(TIMES * 256)}, "every 1 s.*recording interval to Constant"),
        ({"times": TIMES * 1000}, "name their column time_ms"),
        ({"times": clock(TIMES - 600 * (TIMES > 20))}, "run back by 600 s"),
        ({"times": TIMES * 0}, "do not advance"),
        ({"times": TIMES + 1e7 * (TIMES > 20)}, "limit is 14"),
        ({"times": ["59:50.0"] * len(EEG)}, "times that can be read"),
        ({"heading": "number,AF7", "times": range(len(EEG))}, "no column of time stamps"),
        ({"heading": "0,1.5"}, "needs a line of headings"),
    ],
)
def test_a_table_whose_rate_cannot_be_known_is_refused(tmp_path, saved, message):
    with pytest.raises(SleepzooError, match=message):
        open_recording(write(tmp_path / "a.csv", **saved))


def test_a_table_without_times_takes_a_stated_rate(tmp_path):
    assert open_recording(write(tmp_path / "a.csv", heading="AF7", row="{1}"), rate=128).seconds == 60
    assert open_recording(write(tmp_path / "a.csv", heading="# Sample rate = 256 Hz\nAF7", row="{1}")).seconds == 30


def test_a_folder_tells_tables_of_samples_from_other_tables(tmp_path):
    write(tmp_path / "muse.csv")
    write_scoring(tmp_path / "muse.hypnogram.csv", [2])
    write_night(tmp_path / "psg.edf", 1)
    write(tmp_path / "psg.csv")
    write(tmp_path / "spindles.csv", TIMES * 7680, heading="time,C4")
    write(tmp_path / "motion.csv", heading="time,x")
    found = [(night.recording.name, night.hypnogram.name) for night in find_nights(tmp_path)]
    assert found == [("muse.csv", "muse.hypnogram.csv"), ("psg.edf", "psg.hypnogram.csv")]
    assert find_nights(tmp_path / "muse.csv")[0].hypnogram.name == "muse.hypnogram.csv"
