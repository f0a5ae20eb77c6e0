"""The files of EEGLAB, MATLAB, NumPy, Wonambi and OpenBCI, whole, damaged and oversized."""

import struct
from datetime import datetime

import numpy as np
import pytest
import scipy.io

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning, read_hypnogram
from sleepzoo.domain import errors
from sleepzoo.io.hypnograms import arrays
from sleepzoo.io.matlab import parser, process
from sleepzoo.io.recordings import edf, find_recordings, open_recording
from support import channel, eeg, stages, write_edf
from support.recording_formats import write_eeglab, write_matlab_73

EEG = eeg(2)


@pytest.mark.parametrize("saved", [{}, {"nested": True, "fdt": True}])
def test_eeglab_keeps_each_channels_samples_inside_or_beside_the_file(tmp_path, saved):
    recording = open_recording(write_eeglab(tmp_path / "a.set", [EEG, -EEG], labels=["C3", "C4"], **saved))
    assert [(signal.label, signal.unit) for signal in recording.signals] == [("C3", "uV"), ("C4", "uV")]
    np.testing.assert_allclose(recording.signals[1].read(10, 6000), -EEG[10:], rtol=1e-6)


def test_matlab_7_3_holds_a_recording_or_a_scoring(tmp_path):
    pytest.importorskip("pymatreader")
    events = {"type": ["boundary", "Lights on"], "latency": [3000.5, 4001], "duration": [3000, 0]}
    fields = {"srate": 100, "nbchan": 2, "pnts": 6000, "data": np.stack([EEG, -EEG]), "event": events}
    path = write_matlab_73(tmp_path / "a.set", {"EEG": fields | {"chanlocs": {"labels": ["C3", "C4"]}}})
    recording = open_recording(path)
    assert (recording.epochs, recording.signals[1].label, recording.lights.on) == (3, "C4", 70)
    np.testing.assert_allclose(recording.signals[1].read(6000, 9000), -EEG[3000:], rtol=1e-6)
    path = write_matlab_73(tmp_path / "a.mat", {"night": {"stages": np.array([0, 0, 2, 5])}})
    assert stages(read_hypnogram(path, coding="rk")) == "W W N2 REM"


def test_matlab_7_3_names_the_extra_that_it_needs(tmp_path, monkeypatch):
    monkeypatch.setattr(errors, "is_installed", lambda module: module != "pymatreader")
    (tmp_path / "a.set").write_bytes(b"MATLAB 7.3 MAT-file".ljust(512))
    with pytest.raises(SleepzooError, match=r"needs pymatreader.*sleepzoo\[matlab\]"):
        open_recording(tmp_path / "a.set")


def test_a_file_that_crashes_the_matlab_reader_is_an_error(tmp_path):
    path = write_eeglab(tmp_path / "a.set", EEG)
    # The type of the samples becomes one that SciPy looks up outside its table.
    tag = struct.pack("<II", 7, 4 * len(EEG))
    path.write_bytes(path.read_bytes().replace(tag, b"\x07\x7f" + tag[2:]))
    with pytest.raises(SleepzooError, match=r"a\.set cannot be read: it is damaged"):
        sleepzoo.stage(path)


def test_a_matlab_reader_that_does_not_finish_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "PATIENCE", 0.001)
    with pytest.raises(SleepzooError, match="more than the limit of 8 s"):
        open_recording(write_eeglab(tmp_path / "a.set", EEG))


def test_eeglab_trials_are_refused(tmp_path):
    with pytest.raises(SleepzooError, match="cut into 2 trials"):
        open_recording(write_eeglab(tmp_path / "a.set", EEG, trials=2))


@pytest.mark.parametrize(
    ("variable", "module", "limit"),
    [
        (np.full((40, 1), "W", object), parser, "MAX_ITEMS"),
        (np.full(320, "W"), parser, "MAX_ITEMS"),
        (np.zeros(40), arrays, "MAX_VALUES"),
    ],
    ids=["cells", "characters", "numbers"],
)
def test_the_limit_on_a_matlab_file_covers_all_its_variables(tmp_path, monkeypatch, variable, module, limit):
    monkeypatch.setattr(module, limit, 100)
    scipy.io.savemat(tmp_path / "a.mat", {"stages": variable})
    assert set(read_hypnogram(tmp_path / "a.mat", coding="rk")) == {"W"}
    scipy.io.savemat(tmp_path / "a.mat", {f"stages{at}": variable for at in range(3)})
    with pytest.raises(SleepzooError, match="more than the limit of 100 "):
        read_hypnogram(tmp_path / "a.mat", coding="rk")


@pytest.mark.parametrize("text", ["<a>" + "<b/>" * 9 + "</a>", "[" + "[]," * 9 + "[]]"])
def test_xml_and_json_are_counted_before_they_are_parsed(read, monkeypatch, text):
    monkeypatch.setattr("sleepzoo.io.hypnograms.source.MAX_ITEMS", 8)
    with pytest.raises(SleepzooError, match="more than the limit of 8 "):
        read(text)


def test_too_many_annotations_are_refused_as_a_scoring_but_do_not_stop_staging(tmp_path, monkeypatch):
    monkeypatch.setattr(edf, "MAX_ANNOTATIONS", 3)
    path = write_edf(tmp_path / "a.edf", [channel("C4", EEG)], stamps=range(60), notes=b"+1\x14x\x14\0" * 4)
    assert open_recording(path).epochs == 2
    with pytest.raises(SleepzooError, match="limit of 3 annotations"):
        read_hypnogram(path)


@pytest.mark.parametrize(
    "array",
    [
        np.array([0, 0, 2, 4], "i1"),
        np.array([[0, 0, 2, 4]], ">f4"),
        np.array(["W", "W", "N2", "REM"]),
        np.array([b"W", b"W", b"N2", b"R"]),
        np.array([[0, 0], [30, 0], [60, 2], [90, 4]]),
    ],
    ids=range(5),
)
def test_numpy_arrays_are_read_alone_or_in_an_archive(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    np.savez_compressed(tmp_path / "a.npz", x=EEG, y=array)
    for name in ("a.npy", "a.npz"):
        assert stages(read_hypnogram(tmp_path / name, coding="aasm")) == "W W N2 REM"


def test_numpy_objects_are_never_loaded_and_integers_need_a_coding(tmp_path):
    for array, message in [(np.array(["W", None]), "never loaded"), (np.array([0, 4]), "bare integers")]:
        np.save(tmp_path / "a.npy", array)
        with pytest.raises(SleepzooError, match=message):
            read_hypnogram(tmp_path / "a.npy")


def test_wonambi_gives_the_first_rater_who_scored_or_the_named_one(read):
    def rater(name, names):
        epochs = "".join(
            f"<epoch><epoch_start>{30 * at}</epoch_start><epoch_end>{30 * at + 30}</epoch_end>"
            f"<stage>{stage}</stage></epoch>"
            for at, stage in enumerate(names.split())
        )
        return f'<rater name="{name}"><stages>{epochs}</stages></rater>'

    raters = rater("new", "Unknown Unknown") + rater("AB", "Wake NREM1 Artefact REM") + rater("A", "Undefined NREM3")
    text = f"<annotations><dataset><start_time>2020-01-15T22:00:00</start_time></dataset>{raters}</annotations>"
    with pytest.warns(SleepzooWarning, match="'ab' is used. --column chooses another: 'a'"):
        hypnogram = read(text)
    assert (stages(hypnogram), hypnogram.start) == ("W N1 ? REM", datetime(2020, 1, 15, 22))
    assert stages(read(text, column="A")) == "? N3"


@pytest.mark.parametrize(
    ("title", "channels", "ending"),
    [("%Number of channels = 2", 2, ", {clock}, 1579125600000"), ("%", 8, ", {clock}"), ("%", 4, "")],
)
def test_openbcis_older_text_has_no_headings(tmp_path, title, channels, ending):
    rows = [
        f"{at % 256}, " + "".join(f"{value + column:.2f}, " for column in range(channels)) + "0.0, 0.1, 0.9"
        + ending.format(clock=f"22:00:{at / 200:06.3f}")
        for at, value in enumerate(EEG)
    ]  # fmt: skip
    path = tmp_path / "a.txt"
    path.write_text("\n".join(["%OpenBCI Raw EEG Data", title, "%Sample Rate = 200.0 Hz", *rows]))
    recording = open_recording(path)
    assert (len(recording.signals), recording.signals[0].rate, recording.epochs) == (channels, 200, 1)
    np.testing.assert_allclose(recording.signals[1].read(0, 6000), EEG + 1, atol=0.01)
    assert find_recordings(tmp_path) == [path]
