"""Tables that a spreadsheet saved, and tables that a spreadsheet opens."""

import codecs
import csv
import io
import re

import pytest

from sleepzoo import SleepzooWarning
from sleepzoo.datasets.finding import find_nights
from sleepzoo.io.text import table_bytes, write_rows


def subject_in(folder, name, encoding):
    (folder / "study.csv").write_bytes(f"recording,subject\nnight.edf,{name}\n".encode(encoding))
    return find_nights(folder / "study.csv")[0].subject


@pytest.mark.parametrize(
    ("name", "encoding", "title"),
    [
        ("Пример", "cp1251", "Windows-1251"),
        ("Петрова Анна", "cp1251", "Windows-1251"),
        ("Іван Їжак", "cp1251", "Windows-1251"),
        ("示例", "gbk", "GBK"),
        ("李明", "gbk", "GBK"),
        ("山田太郎", "cp932", "Shift-JIS"),
        ("サンポ", "cp932", "Shift-JIS"),
        ("김민준", "cp949", "CP949"),
        ("陳大文", "big5", "Big5"),
    ],
)
def test_a_manifests_code_page_is_found_and_named(tmp_path, name, encoding, title):
    with pytest.warns(SleepzooWarning, match=f"is read as {title}"):
        assert subject_in(tmp_path, name, encoding) == name


@pytest.mark.parametrize("name", ["Müller", "CONCEIÇÃO", "O’Brien", "Þórður"])
def test_western_names_need_no_warning(tmp_path, name):
    assert subject_in(tmp_path, name, "cp1252") == name


@pytest.mark.parametrize(("name", "encoding", "read"), [("Łukasz", "cp1250", "£ukasz"), ("П1", "cp1251", "Ï1")])
def test_a_code_page_that_is_not_recognised_gives_a_warning(tmp_path, name, encoding, read):
    with pytest.warns(SleepzooWarning, match=f"is read as Windows-1252, which gives '{read}'"):
        subject_in(tmp_path, name, encoding)


def test_the_computers_own_code_page_comes_first(tmp_path, monkeypatch):
    monkeypatch.setattr("locale.getencoding", lambda: "cp1253")
    with pytest.warns(SleepzooWarning, match="is read as cp1253"):
        assert subject_in(tmp_path, "Νίκος", "cp1253") == "Νίκος"


def test_a_manifests_other_columns_are_kept_under_their_own_headings(tmp_path):
    (tmp_path / "study.csv").write_text("Group,recording,subject,note,note\nNA,a.edf,A,x,y\n007,b.edf,B\n")
    assert [dict(night.other_columns) for night in find_nights(tmp_path / "study.csv")] == [
        {"Group": "NA", "note": "x", "note (5)": "y"},
        {"Group": "007", "note": "", "note (5)": ""},
    ]


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("cell", ["=1+1", " @x", "a\r=1+1", "a\n-b", "a;=1+1", 'a;"=1+1', "a\t+b", "\t=1"])
def test_no_text_becomes_a_formula_wherever_a_spreadsheet_splits_it(delimiter, cell):
    text = write_rows([["x", cell]], delimiter)
    assert not [part for part in re.split(r"[,;\t\r\n]", text) if part.lstrip(' "').startswith(tuple("=+-@"))]
    ((_, read),) = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    assert read.replace("'", "") == cell


def test_numbers_and_ordinary_text_are_written_as_they_are():
    assert write_rows([[-1.5, "-2", "C4-M1", "a; b", None]]) == "-1.5,-2,C4-M1,a; b,\n"


def test_only_a_table_with_accents_gets_the_mark_that_excel_needs():
    assert table_bytes("Zoë\n") == codecs.BOM_UTF8 + "Zoë\n".encode()
    assert table_bytes("Zoe\n") == b"Zoe\n"
