"""WFDB records and annotations, written here from the format's specification."""

import struct
from datetime import datetime

import numpy as np
import pytest

from sleepzoo import SleepzooError, SleepzooWarning, read_hypnogram
from sleepzoo.io.recordings import find_recordings, open_recording
from support import stages

DIGITAL = np.random.default_rng(0).integers(-100, 100, (301, 3))


def packed(values):
    """Encode in format 212: two samples of 12 bits in three bytes."""
    first, second = (np.append(values, [0] * (len(values) % 2)) & 0xFFF).reshape(-1, 2).T
    return np.stack([first & 0xFF, first >> 8 | second >> 8 << 4, second & 0xFF], 1).astype("u1").tobytes()


ENCODERS = {
    16: lambda values: values.astype("<i2").tobytes(),
    61: lambda values: values.astype(">i2").tobytes(),
    160: lambda values: (values + 2**15).astype("<u2").tobytes(),
    80: lambda values: (values + 2**7).astype("u1").tobytes(),
    24: lambda values: values.astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes(),
    32: lambda values: values.astype("<i4").tobytes(),
    212: packed,
}
LOWEST = {80: -(2**7), 212: -(2**11), 24: -(2**23), 32: -(2**31)}


def record(folder, header, digital=DIGITAL[:, :1], kind=16, name="a", before=b""):
    (folder / f"{name}.dat").write_bytes(before + ENCODERS[kind](digital.ravel()))
    (folder / f"{name}.hea").write_text(header)
    return folder / f"{name}.hea"


def whole(signal):
    return np.concatenate([signal.read(0, 7), signal.read(7, signal.length)])


@pytest.mark.parametrize("kind", ENCODERS)
def test_every_sample_format_gives_the_same_values(tmp_path, kind):
    digital = DIGITAL.copy()
    digital[9, 1] = LOWEST.get(kind, -(2**15))
    lines = "".join(f"a.dat {kind}+5 2({at})/uV 12 50 0 0 0 EEG {at}\n" for at in range(3))
    recording = open_recording(record(tmp_path, f"a 3 100 301\n{lines}", digital, kind, before=b"title"))
    expected = (DIGITAL - [0, 1, 2]) / 2
    expected[9, 1] = np.nan
    np.testing.assert_array_equal(np.stack([whole(each) for each in recording.signals], 1), expected)


@pytest.mark.parametrize(
    ("header", "rate", "gain", "zero", "label"),
    [
        ("a 1\na.dat 16", 250, 200, 0, "signal 0"),
        ("a 1 100\r\na.dat\t16 0\r\n", 100, 200, 0, "signal 0"),
        ("# x\n" * 2000 + "a 1 100/5(3) 0\n\n  # y\na.dat 16 4 12 7\n", 100, 4, 7, "signal 0"),
        ("a 1 1e2 301\na.dat 16x1:0 4.0E0 12 7 0 0 0 EEG (C4-A1)\n# age: 40\n", 100, 4, 7, "EEG (C4-A1)"),
    ],
    ids=range(4),
)
def test_optional_fields_take_their_defaults(tmp_path, header, rate, gain, zero, label):
    (signal,) = open_recording(record(tmp_path, header)).signals
    assert (signal.rate, signal.unit, signal.label) == (rate, "mV", label)
    np.testing.assert_allclose(whole(signal), (DIGITAL[:, 0] - zero) / gain, rtol=1e-6)


@pytest.mark.parametrize(
    ("fields", "start"),
    [
        ("23:7:0.5 2/3/1989", datetime(1989, 3, 2, 23, 7, 0, 500_000)),
        ("23:07:00", datetime(1985, 1, 1, 23, 7)),
        ("0:0:0 0/0/0", None),
        ("", None),
    ],
)
def test_the_header_gives_the_start(tmp_path, fields, start):
    assert open_recording(record(tmp_path, f"a 1 100 301 {fields}\na.dat 16\n")).start == start


@pytest.mark.parametrize("kind", [16, 212])
def test_signals_may_be_faster_skewed_or_in_files_of_their_own(tmp_path, kind):
    record(tmp_path, "", name="b")
    header = f"a 4 100 301\na.dat {kind}x2 1\na.dat {kind}:3 1\nb.dat 16 1\nc.dat 516\n"
    fast, skewed, apart, compressed = open_recording(record(tmp_path, header, DIGITAL, kind)).signals
    assert fast.rate == 200
    np.testing.assert_array_equal(whole(fast), DIGITAL[:, :2].ravel())
    np.testing.assert_array_equal(whole(skewed), [*DIGITAL[3:, 2], *[np.nan] * 3])
    np.testing.assert_array_equal(whole(apart), DIGITAL[:, 0])
    assert "format 516 is not read" in compressed.fault


def test_segments_are_one_recording_with_their_gaps(tmp_path):
    for name, gain in (("s1", 1), ("s2", 2)):
        record(tmp_path, f"{name} 1 100 301\n{name}.dat 16 {gain} 12 0 0 0 0 C4\n", name=name)
    (tmp_path / "layout.hea").write_text("layout 1 100 0\n~ 0 1 12 0 0 0 0 C4\n")
    (tmp_path / "a.hea").write_text("a/4 1 100 702\nlayout 0\ns1 301\n~ 100\ns2 301\n")
    assert find_recordings(tmp_path) == [tmp_path / "a.hea"]
    (signal,) = open_recording(tmp_path / "a.hea").signals
    np.testing.assert_array_equal(whole(signal), [*DIGITAL[:, 0], *[np.nan] * 100, *DIGITAL[:, 0] / 2])


def test_a_missing_or_short_data_file_is_named(tmp_path):
    with pytest.warns(SleepzooWarning, match="the last 1 s are lost"):
        assert open_recording(record(tmp_path, "a 1 100 401\na.dat 16\n")).seconds == 3.01
    for header, message in [("a 1\nb.dat 16\n", "b.dat is not beside"), ("a one\n", "line 'a one' cannot be read")]:
        with pytest.raises(SleepzooError, match=message):
            open_recording(record(tmp_path, header))


def annotate(path, notes):
    content, before = b"", 0
    for sample, text in notes:
        high, low = divmod(sample - before, 2**16)
        content += struct.pack("<5H", 59 << 10, high, low, 22 << 10, 63 << 10 | len(text))
        content, before = content + text.encode() + b"\0" * (len(text) % 2), sample
    # Whatever follows the end mark is not read.
    path.write_bytes(content + b"\0\0" + struct.pack("<H", 63 << 10 | 2) + b"N3")
    return path


def test_annotations_count_in_their_own_time_resolution(tmp_path):
    record(tmp_path, "a 1 100 12000 22:00:00 15/01/2020\na.dat 16\n")
    definitions = ["## annotation type definitions", "1 N normal", "## end of definitions"]
    notes = [(0, text) for text in ("## time resolution: 1000", *definitions, "W")]
    hypnogram = read_hypnogram(annotate(tmp_path / "a.hypn", [*notes, (15_000, "Lights off"), (60_000, "N2")]))
    assert (stages(hypnogram), hypnogram.start) == ("W W N2 N2", datetime(2020, 1, 15, 22))
    assert hypnogram.provenance["lights"] == [15, None]


def test_an_epoch_with_no_annotation_is_unscored_where_the_others_have_one(tmp_path):
    record(tmp_path, "a 1\na.dat 16\n")
    notes = [(1, "W"), (7500, "W"), (15_000, "W OA"), (30_000, "2"), (37_500, "2 H")]
    assert stages(read_hypnogram(annotate(tmp_path / "a.st", notes))) == "W W W ? N2 N2"


@pytest.mark.parametrize("numbers", ["", "16 ", "16 0 ", "16 0 0 0 "])
def test_a_description_may_follow_fewer_numbers(tmp_path, numbers):
    np.full(100, 50, "<i2").tofile(tmp_path / "a.dat")
    (tmp_path / "a.hea").write_text(f"a 1 100\na.dat 16 10/uV {numbers}EEG C4-M1\n")
    (signal,) = open_recording(tmp_path / "a.hea").signals
    assert (signal.label, signal.read(0, 1).tolist()) == ("EEG C4-M1", [5])
