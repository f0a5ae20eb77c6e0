"""Recordings as labs have them: odd units, odd headers, gaps and damage."""

import os
from datetime import datetime

import mne
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.io.channel_labels import parse_label
from sleepzoo.io.recordings import open_recording
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.signals.strategies import ChannelStrategy
from support import channel, cli, eeg, write_edf

EEG = eeg(4)


def loaded(path, unit=None, rate=100, name=None):
    options = ReadingOptions(eeg=name, unit=unit)
    return Loader(open_recording(path), options).signals(ChannelStrategy(["eeg"]), rate)[0][0]


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        *((unit, 1) for unit in ("uV", "UV", "µV", "μV", b"\xb5V", b"\x83\xcaV", "ÂµV", "uVolt", "mikroV")),
        ("mV", 1e-3),
        ("V", 1e-6),
        ("nV", 1e3),
    ],
)
def test_every_stated_unit_gives_microvolts_without_comment(tmp_path, caplog, unit, factor):
    caplog.set_level("INFO")
    path = write_edf(tmp_path / "a.edf", [channel("C4-M1", EEG * factor, unit=unit)])
    np.testing.assert_allclose(loaded(path).waveform, EEG, atol=0.05)
    assert not caplog.text


@pytest.mark.parametrize(
    ("unit", "factor", "inferred"),
    [("", 1, "µV"), ("", 1e-6, "V"), (".V", 1, "µV"), ("mV", 1, "µV"), ("V", 1, "µV"), ("uV", 1e-3, "mV")],
)
def test_a_blank_or_wrong_unit_is_inferred_and_reported(tmp_path, caplog, unit, factor, inferred):
    caplog.set_level("INFO")
    path = write_edf(tmp_path / "a.edf", [channel("C4-M1", EEG * factor, unit=unit), channel("EMG", EEG)])
    np.testing.assert_allclose(loaded(path).waveform, EEG, atol=0.05)
    assert f"taken as {inferred}" in caplog.text


def test_the_unit_can_be_overridden(tmp_path):
    path = write_edf(tmp_path / "a.edf", [channel("C4-M1", EEG)])
    np.testing.assert_allclose(loaded(path, "mV").waveform, EEG * 1000, atol=50)
    with pytest.raises(SleepzooError, match="V, mV, uV or nV"):
        loaded(path, "furlongs")


def test_microvolts_wrapped_as_volts_in_a_raw_are_recognised():
    raw = mne.io.RawArray(EEG[None], mne.create_info(["C4-M1"], 100, "eeg"), verbose="error")
    np.testing.assert_allclose(loaded(raw).waveform, EEG, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({}, "sampling rate"), ({"rate": 100}, "needs its unit"), ({"rate": 0, "unit": "uV"}, "above 0")],
)
def test_an_array_needs_its_rate_and_unit(model, arguments, message):
    with pytest.raises(SleepzooError, match=message):
        sleepzoo.stage(EEG, model, **arguments)


def test_a_transposed_array_is_refused(model):
    with pytest.raises(SleepzooError, match=r"\[channels, samples\]"):
        sleepzoo.stage(EEG[:, None], model, rate=100, unit="uV")


def test_each_channel_is_resampled_whole_from_its_own_rate(tmp_path):
    def tone(rate):
        return 40 * np.sin(2 * np.pi * 7.3 * np.arange(2400 * rate) / rate)

    path = write_edf(tmp_path / "a.edf", [channel("ECG", tone(512), 512), channel("C3-M2", tone(256), 256)])
    np.testing.assert_allclose(loaded(path).waveform[200:-200], tone(100)[200:-200], atol=0.01)


def test_only_the_chosen_channel_is_read(tmp_path, monkeypatch):
    from sleepzoo.io.recordings import edf

    labels, original = set(), edf._column_bytes
    monkeypatch.setattr(edf, "_column_bytes", lambda *given: labels.add(given[1].label) or original(*given))
    loaded(write_edf(tmp_path / "a.edf", [channel(label, EEG) for label in ("ECG", "F4-M1", "C4-M1")]))
    assert labels == {"C4-M1"}


@pytest.mark.parametrize(
    "oddity",
    [
        {"record": 30},
        {"record": 0.25},
        {"bdf": True},
        {"bdf": True, "count": -1},
        {"count": 0},
        {"date": "00.00.00"},
        {"time": "99.99.99"},
        {"stamps": range(120), "reserved": "EDF+D"},
        {"stamps": range(120), "reserved": "EDF+C", "notes": b"+1\x14\xe9veil\x14\0"},
    ],
    ids=repr,
)
@pytest.mark.parametrize("name", ["a.EDF", "a.rec", "no-extension"])
def test_legal_and_common_oddities_read_the_same(tmp_path, oddity, name):
    signal = loaded(write_edf(tmp_path / name, [channel("C4-M1", EEG)], **oddity))
    np.testing.assert_allclose(signal.waveform, EEG, atol=0.05)
    assert signal.usable.all()


@pytest.mark.parametrize(
    ("fields", "start"),
    [
        ({"time": "09:01:17"}, datetime(2020, 1, 20, 9, 1, 17)),
        ({"date": "24-04-89"}, datetime(1989, 4, 24, 23)),
        ({"stamps": np.arange(120) + 0.5}, datetime(2020, 1, 20, 23, 0, 0, 500_000)),
        ({"date": "01.01.85", "time": "00.00.00"}, None),
    ],
)
def test_the_start_time(tmp_path, fields, start):
    assert open_recording(write_edf(tmp_path / "a.edf", [channel("C4", EEG)], **fields)).start == start


def test_a_negative_gain_is_applied_as_written(tmp_path):
    path = write_edf(tmp_path / "a.edf", [channel("C4-M1", EEG, range=(500, -500))])
    np.testing.assert_allclose(loaded(path).waveform, EEG, atol=0.05)


def test_bad_and_duplicate_channels_do_not_affect_the_others(tmp_path):
    broken = [channel(label, EEG, range=(0, 0)) for label in ("-", "-", "C4-M1")]
    path = write_edf(tmp_path / "a.edf", [*broken, channel("C3-M2", EEG), channel("C3-M2", -EEG)])
    np.testing.assert_allclose(loaded(path).waveform, EEG, atol=0.05)
    np.testing.assert_allclose(loaded(path, name="C3-M2#2").waveform, -EEG, atol=0.05)
    with pytest.raises(SleepzooError, match="range is empty"):
        loaded(path, name="C4-M1")


@pytest.mark.parametrize("flag", ["EDF+D", "EDF+C"])
def test_gaps_keep_their_place(tmp_path, flag):
    stamps = [*range(60), *range(150, 210)]
    signal = loaded(write_edf(tmp_path / "a.edf", [channel("C4-M1", EEG)], stamps=stamps, reserved=flag))
    assert signal.usable.tolist() == [True, True, False, False, False, True, True]
    np.testing.assert_allclose(signal.waveform[15_000:], EEG[6000:], atol=0.05)


def test_a_truncated_file_gives_its_whole_records(tmp_path):
    path = write_edf(tmp_path / "a.edf", [channel("C4-M1", EEG)])
    os.truncate(path, 512 + 200 * 95 + 77)
    with pytest.warns(SleepzooWarning, match="95 whole records of the 120.*25 s are lost"):
        np.testing.assert_allclose(loaded(path).waveform, EEG[:9000], atol=0.05)


def test_a_file_beyond_four_gigabytes_is_read_at_its_far_end(tmp_path):
    path = write_edf(
        tmp_path / "a.edf", [channel("Sound", np.ones(50_000), 50_000), channel("C4", EEG[:100])], count=-1
    )
    record = path.read_bytes()[768:]
    with path.open("r+b") as file:
        file.seek(768 + 45_000 * len(record))
        file.write(record)
    signal = open_recording(path).signals[1]
    assert path.stat().st_size > 2**32
    np.testing.assert_allclose(signal.read(signal.length - 100, signal.length), EEG[:100], atol=0.05)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"<!DOCTYPE html><p>Log in", "web page"), (b"", "empty"), (bytes(range(256)) * 4, "not an EDF")],
)
def test_what_is_not_a_recording_says_so(tmp_path, content, message):
    (tmp_path / "a.edf").write_bytes(content)
    error = cli("stage", "a.edf", fails=True).stderr
    assert "is not a recording" in error
    assert message in error


@pytest.mark.parametrize(
    ("offset", "claim", "message"),
    [
        (252, b"9999", "limit is 1,024"),
        (252, b"1000", "cut short inside its header"),
        (244, b"99999999", "limit is 14"),
        (244, b"0       ", "no duration"),
        (256 + 216, b"99999999", "no whole data record"),
    ],
)
def test_a_header_that_claims_too_much_is_refused(tmp_path, offset, claim, message):
    path = write_edf(tmp_path / "a.edf", [channel("C4-M1", EEG)])
    content = path.read_bytes()
    path.write_bytes(content[:offset] + claim + content[offset + len(claim) :])
    with pytest.raises(SleepzooError, match=message):
        loaded(path)


def test_a_time_stamp_cannot_claim_years(tmp_path):
    path = write_edf(tmp_path / "a.edf", [channel("C4", EEG)], stamps=[*range(119), 999_999], record=1)
    path.write_bytes(path.read_bytes().replace(b"+999999\x14\x14\0\0\0", b"+99999999\x14\x14\0"))
    with pytest.raises(SleepzooError, match="limit is 14"):
        loaded(path)


@pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=200)
@given(st.integers(0, 767), st.sampled_from([b"0", b"-1", b"9", b" ", b"1e9", b"nan", b"\xff", b".1"]))
def test_a_damaged_header_reads_or_is_refused(tmp_path, offset, junk):
    path = write_edf(tmp_path / "a.edf", [channel("C4-M1", EEG)], stamps=range(120))
    content = path.read_bytes()
    path.write_bytes(content[:offset] + junk + content[offset + len(junk) :])
    try:
        assert np.isfinite(loaded(path).waveform).all()
    except SleepzooError as error:
        assert "a.edf" in str(error) or "C4-M1" in str(error)


@pytest.mark.parametrize("name", ["a_raw.fif", "a_raw.fif.gz", "a.vhdr", "a.set"])
def test_formats_that_mne_reads(tmp_path, name):
    raw = mne.io.RawArray(np.stack([-EEG, EEG]) * 1e-6, mne.create_info(["ECG", "C4-M1"], 100, "eeg"), verbose="error")
    (raw.save if ".fif" in name else raw.export)(tmp_path / name, verbose="error")
    np.testing.assert_allclose(loaded(tmp_path / name).waveform, EEG, atol=0.01)


def test_fif_is_known_by_its_content(tmp_path):
    mne.io.RawArray(EEG[None] * 1e-6, mne.create_info(["C4"], 100, "eeg"), verbose="error").save("a_raw.fif")
    np.testing.assert_allclose(loaded((tmp_path / "a_raw.fif").rename("night")).waveform, EEG, atol=0.01)


def test_every_sample_recording_reads_as_edfio_reads_it(shared):
    import edfio

    paths = sorted((shared / "formats" / "recordings").iterdir())
    assert len(paths) == 10
    for path in paths:
        theirs = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path).signals
        for ours, other in zip(open_recording(path).signals, theirs, strict=True):
            assert ours.rate == pytest.approx(other.sampling_frequency)
            if not ours.fault:
                tolerance = 1e-6 * max(map(abs, other.physical_range))
                np.testing.assert_allclose(ours.read(0, ours.length), other.data, atol=tolerance)


def annotated_raw(dated):
    raw = mne.io.RawArray(np.stack([EEG, -EEG]) * 1e-6, mne.create_info(["C4", "M1"], 100, "eeg"), verbose="error")
    if dated:
        raw.set_meas_date(1_579_561_200)
    notes = [(5, 30, "BAD_move", ()), (50, 4, "bad blink", ()), (60, 9, "Arousal", ()), (70, 2, "BAD_pop", ("M1",))]
    onsets, durations, texts, channels = zip(*notes, (80, 0, "BAD_instant", ()), strict=True)
    return raw.set_annotations(mne.Annotations(onsets, durations, texts, ch_names=channels))


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("name", [None, "a_raw.fif"])
def test_bad_annotations_count_from_the_first_sample_of_a_cropped_raw(tmp_path, dated, name):
    raw = annotated_raw(dated).crop(tmin=20)
    if name:
        raw.save(name, verbose="error")
    recording = open_recording(name or raw)
    assert recording.bad_spans == ((0, 15), (30, 34))
    assert [signal.bad_spans for signal in recording.signals] == [(), ((50, 52),)]
    assert loaded(name or raw).lead.bad_spans == ((50, 52),)
    assert (recording.seconds, recording.first_time) == (100, 20)
    assert recording.start == (datetime(2020, 1, 20, 23, 0, 20) if dated else None)
    np.testing.assert_allclose(recording.signals[0].read(0, 100), EEG[2000:2100] * 1e-6, rtol=1e-5)


def test_bad_annotations_survive_an_export_to_edf(tmp_path):
    raw = annotated_raw(dated=True)
    raw.annotations.append(90, 5, "BAD_pop")
    raw.export("a.edf", verbose="error")
    recording = open_recording("a.edf")
    assert recording.bad_spans == ((5, 35), (90, 95))
    assert [signal.bad_spans for signal in recording.signals] == [(), ((70, 72),)]


def test_a_pause_in_a_cropped_raw_is_missing_where_it_was():
    raw = annotated_raw(dated=True).set_annotations(mne.Annotations([60], [30], ["BAD_ACQ_SKIP"])).crop(tmin=30)
    samples = open_recording(raw).signals[0].read(1000, 9000)
    assert np.flatnonzero(np.isnan(samples)).tolist() == list(range(2000, 5000))


def write_wfdb(folder, digital):
    (folder / "a.hea").write_text(f"a 1 100 {len(digital)}\na.dat 16 4(100)/uV 16 0 0 0 0 C4-M1\n")
    (folder / "a.dat").write_bytes(np.array(digital, "<i2").tobytes())
    return open_recording(folder / "a.hea").signals[0]


def test_wfdb_samples_count_from_their_baseline(tmp_path):
    assert write_wfdb(tmp_path, [100, 108, 60]).read(0, 3).tolist() == [0, 2, -10]


def test_wfdbs_invalid_sample_is_missing(tmp_path):
    assert np.isnan(write_wfdb(tmp_path, [100, -32768, 60]).read(0, 3)).tolist() == [False, True, False]


def raw_of(labels, types):
    rows = np.stack([np.roll(EEG, 99 * at) for at in range(len(labels))]) * 1e-6
    return mne.io.RawArray(rows, mne.create_info(labels, 100, types), verbose="error")


def test_a_channel_that_is_marked_bad_in_a_raw_is_not_used():
    raw = raw_of(["C4-M1", "C3-M2"], "eeg")
    raw.info["bads"] = ["C4-M1"]
    assert loaded(raw).lead.name == "C3-M2"
    with pytest.raises(SleepzooError, match="marked as bad"):
        loaded(raw, name="C4-M1")


def test_a_raws_channel_types_outrank_its_labels():
    assert loaded(raw_of(["C4", "Fp1", "O1"], ["ecg", "eog", "eeg"])).lead.name == "O1"


def test_edf_plus_gives_the_century(tmp_path):
    path = write_edf(tmp_path / "a.edf", [channel("C4", EEG)], date="20.01.84")
    content = path.read_bytes()
    path.write_bytes(content[:88] + b"Startdate 20-JAN-1984 X X X".ljust(80) + content[168:])
    assert open_recording(path).start == datetime(1984, 1, 20, 23)


def test_time_stamps_that_run_backwards_are_refused(tmp_path):
    path = write_edf(tmp_path / "a.edf", [channel("C4", EEG)], stamps=[*range(60), *range(30, 90)], reserved="EDF+D")
    with pytest.raises(SleepzooError, match="record 61 is missing or runs backwards"):
        open_recording(path)


@pytest.mark.parametrize(
    ("label", "site"), [("LtMastoid", "m1"), ("Mastoïde D", "m2"), ("Mastoid re", "m2"), ("REM", "")]
)
def test_a_mastoids_side_is_known_in_several_languages(label, site):
    assert parse_label(label).electrode == site
