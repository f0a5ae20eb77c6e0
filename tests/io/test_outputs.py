"""No output destroys content that sleepzoo did not write, or that was changed since."""

import os
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.datasets.finding import find_nights
from sleepzoo.domain.errors import collecting_warnings
from sleepzoo.io import outputs
from sleepzoo.io.outputs import write_output
from support import cli, write_night


def contents(folder="out"):
    return {path.name: path.read_text() for path in Path(folder).iterdir()}


def test_a_rerun_replaces_our_untouched_output_quietly_under_any_spelling_of_its_path(tmp_path):
    with warnings.catch_warnings(action="error"):
        write_output("out/a.csv", "first")
        Path("link").symlink_to("out")
        write_output(tmp_path / "link" / "a.csv", "second")
    assert contents() == {"a.csv": "second"}
    assert len(list((tmp_path / "zoo" / "outputs").iterdir())) == 1


def test_foreign_and_edited_files_are_kept_under_names_that_never_collide():
    Path("out").mkdir()
    for number, text in enumerate(["a scorer's", "edited"], 1):
        Path("out/a.csv").write_text(text)
        with pytest.warns(SleepzooWarning, match=f"kept as out.a.csv.kept-{number}"):
            write_output("out/a.csv", "ours")
    assert contents() == {"a.csv": "ours", "a.csv.kept-1": "a scorer's", "a.csv.kept-2": "edited"}


def test_a_copy_that_the_user_made_of_our_output_is_theirs():
    shutil.copy(write_output("out/a.csv", "first"), "out/b.csv")
    with pytest.warns(SleepzooWarning):
        write_output("out/b.csv", "second")
    assert contents()["b.csv.kept-1"] == "first"


def test_identical_content_is_left_alone():
    Path("a.csv").write_text("same")
    before = os.stat("a.csv")
    with warnings.catch_warnings(action="error"):
        write_output("a.csv", b"same")
    assert (os.stat("a.csv").st_ino, os.stat("a.csv").st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_a_cache_that_cannot_be_written_keeps_the_old_file(tmp_path):
    (tmp_path / "zoo").write_text("a file where the cache should be")
    write_output("out/a.csv", "first")
    with pytest.warns(SleepzooWarning):
        write_output("out/a.csv", "second")
    assert contents() == {"a.csv": "second", "a.csv.kept-1": "first"}


def test_the_cache_holds_no_name(tmp_path):
    write_output("out/anna.csv", "anna")
    (receipt,) = (tmp_path / "zoo" / "outputs").iterdir()
    assert "anna" not in receipt.name and receipt.read_bytes() == b""


def test_a_full_disk_leaves_the_old_file_in_its_place(monkeypatch):
    def full(path, content):
        raise OSError(28, "No space left on device")

    Path("out").mkdir()
    Path("out/a.csv").write_text("a scorer's")
    monkeypatch.setattr(outputs, "write_durably", full)
    with pytest.raises(SleepzooError, match="No space left"):
        write_output("out/a.csv", "ours")
    assert contents() == {"a.csv": "a scorer's"}


def test_links_and_the_longest_names_are_kept_too():
    Path("scoring.csv").write_text("a scorer's")
    Path("a.csv").symlink_to("scoring.csv")
    Path("b.csv").symlink_to("not-fetched-yet")
    long = Path("é" * 125 + ".csv")
    long.write_text("long")
    with collecting_warnings() as messages:
        for name in ("a.csv", "b.csv", long):
            write_output(name, "ours")
    assert len(messages) == 3
    assert Path("scoring.csv").read_text() == Path("a.csv.kept-1").read_text() == "a scorer's"
    assert os.readlink("b.csv.kept-1") == "not-fetched-yet"
    assert [path.read_text() for path in Path().glob("é*.kept-1")] == ["long"]


def test_writers_at_once_lose_no_foreign_file():
    def write(number):
        with collecting_warnings():
            write_output("out/a.csv", f"ours {number}")

    Path("out").mkdir()
    Path("out/a.csv").write_text("a scorer's")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(write, range(16)))
    assert list(contents().values()).count("a scorer's") == 1
    assert contents()["a.csv"].startswith("ours")


def test_kept_files_are_taken_for_neither_recordings_nor_hypnograms(tmp_path):
    write_night(tmp_path / "a.edf", 2)
    with collecting_warnings():
        write_output("a.edf", Path("a.edf").read_bytes() + b" ")
        write_output("a.hypnogram.csv", "stage\nW\nW\n").unlink()
    assert [(night.recording.name, night.hypnogram) for night in find_nights(tmp_path)] == [("a.edf", None)]


def test_corrections_that_sleepzoo_wrote_for_a_person_are_kept():
    write_output("out/a.csv", "corrected", replaceable=False)
    with pytest.warns(SleepzooWarning):
        write_output("out/a.csv", "the model's")
    assert contents()["a.csv.kept-1"] == "corrected"


@pytest.mark.parametrize(
    ("line", "names"),
    [
        ("stage a.edf -o x.csv --report --explain", "x.csv x.html x.png x.explain.npz x.explain.png"),
        ("convert a.hypnogram.csv -o x_events.tsv", "x_events.tsv x_events.json"),
        ("report a.edf a.hypnogram.csv -o x.html", "x.html x.png"),
        ("review a.edf a.hypnogram.csv -o x.html", "x.html"),
        ("compare a.edf -m sam-starter -o x.csv", "x.csv"),
        ("export sam-starter --onnx -o x.onnx", "x.onnx"),
    ],
)
def test_every_command_succeeds_over_a_users_files_and_keeps_them(tmp_path, line, names):
    write_night(tmp_path / "a.edf", 4)
    for name in names.split():
        Path(name).write_text(f"my {name}")
    messages = cli(*line.split()).stderr
    for name in names.split():
        assert f"{name}.kept-1" in messages
        assert Path(f"{name}.kept-1").read_text() == f"my {name}"


def test_staging_again_keeps_a_night_that_was_corrected_in_python(tmp_path):
    write_night(tmp_path / "a.edf", 4)
    sleepzoo.write_hypnogram(sleepzoo.Hypnogram(["N3"] * 4, review=["changed"] * 4), "a.sleepzoo.csv")
    cli("stage", "a.edf")
    assert sleepzoo.read_hypnogram("a.sleepzoo.csv.kept-1").stages == ("N3",) * 4
