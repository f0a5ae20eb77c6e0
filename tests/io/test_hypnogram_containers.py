"""Hypnograms in Excel workbooks and MATLAB files."""

import warnings
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import pytest
from scipy.io import savemat

from sleepzoo import SleepzooError, SleepzooWarning, read_hypnogram
from support import stages

# A test that expects a warning says so. Any other fails it.
pytestmark = pytest.mark.filterwarnings("error::sleepzoo.SleepzooWarning")


def workbook(path, **sheets):
    if path.suffix == ".xls":
        xlwt = pytest.importorskip("xlwt")
        pytest.importorskip("xlrd")
        book, clock = xlwt.Workbook(), xlwt.easyxf(num_format_str="hh:mm:ss")
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for line, row in enumerate(rows):
                for at, value in enumerate(row):
                    sheet.write(line, at, value, *([clock] if isinstance(value, time | datetime) else []))
    else:
        book = pytest.importorskip("openpyxl").Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("name", ["a.xlsx", "a.xls"])
@pytest.mark.parametrize("dated", [True, False])
def test_a_workbook_with_clock_times_and_other_sheets(tmp_path, name, dated):
    start = datetime(2024, 3, 14, 23, 59, 30)
    moments = [start + timedelta(seconds=30 * at) for at in range(3)]
    rows = [[at + 1, moment if dated else moment.time(), at * 2, 96.5] for at, moment in enumerate(moments)]
    night = [["Night 1"], [], ["Epoch", "Start Time", "Stage", "SpO2"], *rows]
    hypnogram = read_hypnogram(workbook(tmp_path / name, Notes=[["Age", 41]], Night=night), coding="aasm")
    assert (stages(hypnogram), hypnogram.start.time()) == ("W N2 REM", start.time())
    assert (hypnogram.start == start) == dated


def test_a_workbook_with_two_scorings_asks_which(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Ann=[["W"], ["N1"]], Bo=[["stage", "again"], ["W", "N3"], ["N2", "N3"]])
    with pytest.raises(SleepzooError, match=r'--column "Ann".*--column "Bo"'):
        read_hypnogram(path)
    assert [stages(read_hypnogram(path, column=each)) for each in ("ann", "Bo!again")] == ["W N1", "N3 N3"]


def test_a_legend_is_not_used_in_place_of_a_sheet_with_a_mistake(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Legend=[["W"], ["N1"]], Night=[["N2"]] * 8 + [["N9"]])
    with pytest.raises(SleepzooError, match='--column "Night"'):
        read_hypnogram(path)
    with pytest.raises(SleepzooError, match="sheet 'Night', line 9 has 'N9'"):
        read_hypnogram(path, column="Night")


def test_a_programs_export_is_known_in_a_workbook(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["*Duration_sec", 90.0], ["Wake", 60.0], ["N1", 90.0]])
    assert stages(read_hypnogram(path)) == "W W N1"


def test_a_sheet_that_understates_its_size_is_read_whole(tmp_path):
    whole = workbook(tmp_path / "a.xlsx", Night=[["W"], ["N1"], ["N2"]])
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as target:
        assert b'ref="A1:A3"' in source.read("xl/worksheets/sheet1.xml")
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'ref="A1:A3"', b'ref="A1:A2"'))
    assert stages(read_hypnogram(tmp_path / "b.xlsx")) == "W N1 N2"


def test_a_formula_with_no_value_is_not_an_empty_cell(tmp_path):
    with pytest.raises(SleepzooError, match="line 2 has '#UNCALCULATED!'"):
        read_hypnogram(workbook(tmp_path / "a.xlsx", Night=[["W"], ["=A1"], ["N1"]]))


def test_a_workbook_that_cannot_be_read_says_why(tmp_path, monkeypatch):
    path = tmp_path / "a.xlsx"
    for member, size, message in [
        ("content.xml", 1, "not an Excel workbook"),
        ("xl/workbook.xml", 2000, "unpacks to more"),
        ("xl/workbook.xml", 1, r"sleepzoo\[excel\]"),
    ]:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(member, "x" * size)
        monkeypatch.setattr("sleepzoo.io.hypnograms.workbooks.MAX_UNPACKED_BYTES", 1000)
        monkeypatch.setattr("sleepzoo.domain.errors.is_installed", lambda module: False)
        with pytest.raises(SleepzooError, match=message):
            read_hypnogram(path)
    path.write_bytes(path.read_bytes()[:30])
    with pytest.raises(SleepzooError, match="damaged"):
        read_hypnogram(path)


CODES = np.array([0, 0, 2, np.nan, 5, 5])


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"x": CODES, "fs": 256, "eeg": np.linspace(0, 1, 99)}, "W W N2 ? REM REM"),
        ({"Hypnogram": CODES[:, None], "artefacts": np.array([0, 1, 0, 0, 0, 0])}, "W W N2 ? REM REM"),
        ({"labels": np.array(["W", "N2", "", "REM"], object)}, "W N2 ? REM"),
        ({"hyp": "WW2R", "events": [{"at": 1}, {"at": [2, 3]}]}, "W W N2 REM"),
        ({"scoring": np.array([[0, 60, 0], [60, 30, 2], [90, 30, 2], [120, 30, 5]])}, "W W N2 N2 REM"),
        ({"stageData": {"stages": [0, 0, 5, 5], "win": 15, "onsets": [1, 1501, 3001, 4501]}}, "W REM"),
        ({"stages": {"stage": [0, 2, 5], "time": [0, 90, 120]}}, "W W W N2 REM"),
    ],
    ids=lambda value: next(iter(value)),
)
@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_vectors(tmp_path, variables, expected, compressed):
    savemat(tmp_path / "a.mat", variables, do_compression=compressed)
    assert stages(read_hypnogram(tmp_path / "a.mat", coding="rk")) == expected


def test_a_matlab_file_that_cannot_be_read_says_why(tmp_path, monkeypatch):
    path = tmp_path / "a.mat"
    savemat(path, {"a": CODES, "b": CODES[::-1], "eeg": np.linspace(0, 1, 999)}, do_compression=True)
    assert stages(read_hypnogram(path, coding="rk", column="b")) == "REM REM ? N2 W W"
    for options, message in [
        ({"coding": "rk"}, r"--column a\).*--column b\)"),
        ({"column": "a"}, "--coding"),
        ({"column": "c"}, "variables are: a, b, eeg"),
    ]:
        with pytest.raises(SleepzooError, match=message):
            read_hypnogram(path, **options)
    monkeypatch.setattr("sleepzoo.io.matlab.parser.MAX_UNPACKED_BYTES", 1000)
    whole = path.read_bytes()
    for content, message in [(whole, "unpacks to more"), (whole[:150], "not a usable")]:
        path.write_bytes(content)
        with pytest.raises(SleepzooError, match=message):
            read_hypnogram(path)


def test_the_oldest_matlab_format(tmp_path):
    savemat(tmp_path / "a.mat", {"x": CODES}, format="4")
    assert stages(read_hypnogram(tmp_path / "a.mat", coding="rk")) == "W W N2 ? REM REM"


def test_no_wrong_byte_in_a_matlab_file_crashes_the_reader(tmp_path):
    """Some of these end the process in SciPy's reader."""
    warnings.simplefilter("ignore", SleepzooWarning)
    path, refused = tmp_path / "a.mat", 0
    savemat(path, {"night": {"stages": CODES, "win": 30, "names": np.array(["W", "N1"], object)}})
    whole = path.read_bytes()
    for at in range(124, len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x5B]) + whole[at + 1 :])
        try:
            assert len(read_hypnogram(path, coding="rk")) > 0
        except SleepzooError:
            refused += 1
    assert refused > 0
