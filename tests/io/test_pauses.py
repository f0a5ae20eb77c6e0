"""Time that a file leaves out keeps its place: pauses, cuts, and a night in several files."""

from datetime import datetime

import mne
import numpy as np
import pytest

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning, read_hypnogram
from sleepzoo.datasets.finding import find_nights
from sleepzoo.datasets.joining import adjoining, as_one, part_of
from sleepzoo.io.recordings import open_recording
from sleepzoo.io.recordings.pieces import join_recordings
from support import channel, eeg, stages, write_edf
from support.recording_formats import write_brainvision, write_eeglab

EEG = eeg(4)
FIRST_SEGMENT = "New Segment,,1,1,0,20200115235800000000"


def samples_of(recording, at=0):
    """Read in blocks that straddle the gaps, in microvolts."""
    signal = recording.signals[at]
    blocks = [signal.read(start, min(start + 7001, signal.length)) for start in range(0, signal.length, 7001)]
    return np.concatenate(blocks) * (1e6 if signal.unit == "V" else 1)


def with_gap(seconds):
    return np.concatenate([EEG[:6000], np.full(100 * seconds, np.nan), EEG[6000:]])


def paused(tmp_path, *markers, resumed="20200116000030000000"):
    return write_brainvision(tmp_path / "a.vhdr", EEG, [FIRST_SEGMENT, f"New Segment,,6001,1,0,{resumed}", *markers])


def test_a_pause_in_brainvision_is_a_gap_and_moves_the_markers_after_it(tmp_path):
    recording = open_recording(paused(tmp_path, "Comment,Lights on,9001,1,0", "Bad Interval,Userdefined,7001,200,0"))
    np.testing.assert_allclose(samples_of(recording), with_gap(90), atol=1e-3)
    assert (recording.epochs, recording.lights, recording.bad_spans) == (7, (None, 180), ((160, 162),))


@pytest.mark.parametrize("resumed", ["20200116000030", "20200116000030000000,"])
def test_a_pause_is_found_in_other_programs_markers(tmp_path, resumed):
    assert open_recording(paused(tmp_path, resumed=resumed)).pauses == ((60, 90),)


def test_the_epochs_of_a_pause_are_unscored(tmp_path, model):
    path = write_brainvision(
        tmp_path / "a.vhdr", eeg(24), [FIRST_SEGMENT, "New Segment,,36001,1,0,20200116000500000000"]
    )
    with pytest.warns(SleepzooWarning, match="2 of 26 epochs have no usable signal"):
        assert np.flatnonzero(sleepzoo.stage(path, model).codes < 0).tolist() == [12, 13]


def test_cuts_in_eeglab_are_gaps_and_a_cut_at_the_start_moves_the_start(tmp_path):
    events = [("boundary", 0.5, 6000.0), ("boundary", 6000.5, 9000.0), ("lights off", 7001.0, []), (-99, 12000.5, 50.0)]
    path = write_eeglab(tmp_path / "a.set", EEG, events, nested=True, fdt=True, etc={"T0": [2020, 1, 15, 22, 0, 0]})
    recording = open_recording(path)
    np.testing.assert_allclose(samples_of(recording), with_gap(90), atol=1e-3)
    assert (recording.start, recording.lights.off) == (datetime(2020, 1, 15, 22, 1), 160)


def concatenated(tmp_path):
    halves = [mne.io.RawArray(EEG[None, :6000], mne.create_info(["C4"], 100, "eeg"), verbose="error") for _ in "ab"]
    return mne.concatenate_raws(halves, verbose="error")


@pytest.mark.parametrize(
    "make",
    [
        lambda folder: paused(folder, resumed="0" * 20),
        lambda folder: paused(folder, resumed="20200115230000000000"),
        lambda folder: mne.io.read_raw_brainvision(paused(folder), verbose="error"),
        lambda folder: write_eeglab(folder / "a.set", EEG, [("boundary", 6000.5, np.nan)]),
        lambda folder: write_edf(
            folder / "a.edf", [channel("C4", EEG)], stamps=range(120), notes=b"+60\x14boundary\x14\0"
        ),
        lambda folder: write_brainvision(folder / "a.vhdr", EEG, [FIRST_SEGMENT, "New Segment,resumed,6001,1,0"]),
        concatenated,
    ],
    ids=["no time", "an earlier time", "a Raw", "EEGLAB", "an export to EDF", "a remark", "MNE's concatenation"],
)
def test_a_pause_of_unknown_length_is_named(tmp_path, make):
    source = make(tmp_path)
    with pytest.warns(SleepzooWarning, match="1 pause.* of unknown length, the first at 60 s"):
        assert open_recording(source).epochs == 4


def test_a_scoring_follows_the_signal_whether_or_not_it_counts_the_pause(tmp_path, read):
    path, expected = paused(tmp_path), "W N1 ? ? ? N2 REM"
    by_clock = "time,duration,stage\n23:58:00,30,W\n23:58:30,30,N1\n00:00:30,30,N2\n00:01:00,30,REM\n"
    assert stages(read(by_clock, recording=path)) == expected
    assert stages(read(expected.replace(" ", "\n"), recording=path)) == expected
    for text in ("W\nN1\nN2\nREM\n", "onset,event\n0,W\n30,N1\n60,N2\n90,REM\n100,Lights on\n"):
        with pytest.warns(SleepzooWarning, match="too short to include the pauses"):
            hypnogram = read(text, recording=path)
        assert stages(hypnogram) == expected
    assert hypnogram.provenance["lights"] == [None, 190]


def test_stages_among_the_markers_follow_the_signal(tmp_path):
    markers = [f"Comment,{stage},{3000 * at + 1},3000,0" for at, stage in enumerate(["W", "N1", "N2", "REM"])]
    path = paused(tmp_path, *markers)
    assert stages(read_hypnogram(path)) == "W N1 ? ? ? N2 REM"
    assert find_nights(path)[0].hypnogram == path


def test_a_recording_that_is_nearly_all_gaps_is_refused(tmp_path):
    edf = write_edf(tmp_path / "a.edf", [channel("C4", EEG)], stamps=[*range(60), *range(500_000, 500_060)])
    for path in (edf, paused(tmp_path, resumed="20200121000000000000")):
        with pytest.raises(SleepzooError, match="the limit for gaps is 48 hours"):
            open_recording(path)


def write_part(path, time, samples=EEG[:6000], date="15.01.20", label="C4-M1", **fields):
    return write_edf(path, [channel(label, samples, **fields)], date=date, time=time)


def test_files_are_joined_by_their_times_in_any_order_and_unit(tmp_path):
    first = write_part(tmp_path / "b.edf", "23.58.30")
    second = write_part(tmp_path / "a.edf", "00.00.30", EEG[6000:] / 1000, "16.01.20", unit="mV")
    joined = join_recordings([open_recording(second), open_recording(first)])
    assert joined.start == datetime(2020, 1, 15, 23, 58, 30)
    np.testing.assert_allclose(samples_of(joined), with_gap(60), atol=0.05)


def test_files_that_overlap_or_have_no_start_are_not_joined(tmp_path):
    first = open_recording(write_part(tmp_path / "a.edf", "23.00.00"))
    for fields, message in [(("23.00.30",), "starts 30 s before"), (("00.00.00", EEG, "01.01.85"), "no start time")]:
        with pytest.raises(SleepzooError, match=message):
            join_recordings([first, open_recording(write_part(tmp_path / "b.edf", *fields))])


@pytest.mark.parametrize(
    ("files", "date", "groups"),
    [
        ({"p1_part1": "23.00.00", "p1_part2": "23.40.00", "p2": "23.00.00"}, "15.01.20", ["p1_part1 p1_part2"]),
        ({"anna": "23.00.00", "anna (2)": "23.40.00"}, "15.01.20", ["anna anna (2)"]),
        ({"r9": "23.00.00", "r10": "23.01.00", "r11": "23.03.00"}, "15.01.20", ["r9 r10 r11"]),
        ({"A1": "23.00.00", "A2": "23.01.00", "B1": "23.00.00", "B2": "23.01.00"}, "15.01.20", ["A1 A2", "B1 B2"]),
        ({"p1_part1": "23.59.00", "p1_part2": "00.01.00"}, "01.01.85", ["p1_part1 p1_part2"]),
        ({"p1": "13.00.00", "p2": "13.30.00"}, "15.01.20", []),
        ({"p1": "13.00.00", "p2": "13.01.00"}, "01.01.85", []),
        ({"sub-1_eeg": "13.00.00", "sub-2_eeg": "13.01.00"}, "15.01.20", []),
        ({"p1_run1": "09.00.00", "p1_run2": "11.00.00"}, "15.01.20", []),
    ],
)
def test_only_files_of_one_night_adjoin(tmp_path, files, date, groups):
    for name, time in files.items():
        write_part(tmp_path / f"{name}.edf", time, date=date)
    found = adjoining(map(part_of, find_nights(tmp_path)))
    assert [" ".join(night.recording.stem for night in group) for group in found] == groups
    for group in found:
        assert as_one(group).open().seconds >= 60 * len(group)
