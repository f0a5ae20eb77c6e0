"""What survives when a hypnogram is written: who labelled each epoch, and a person's work."""

import json

import numpy as np
import pytest

from sleepzoo import Hypnogram, SleepzooWarning, read_hypnogram, write_hypnogram
from sleepzoo.domain.hypnogram import model_labelled
from support import cli, stages

# A test that expects a warning says so. Any other fails it.
pytestmark = pytest.mark.filterwarnings("error::sleepzoo.SleepzooWarning")


def reviewed():
    """The model said W, N1, N2 and N3, and had no answer for the last epoch."""
    probabilities = np.vstack([np.eye(5)[:4] * 0.5 + 0.1, np.full(5, np.nan)]).astype(np.float32)
    review = ["", "confirmed", "changed", "changed", "changed"]
    provenance = {"models": [{"name": "tiny"}]}
    return Hypnogram(
        ["W", "N1", "REM", "?", "N2"], probabilities, 0, None, ["", "", "", "", "flat"], provenance, review
    )


@pytest.mark.parametrize("first", ["a.csv", "a.json", "a.edf", "a_events.tsv"])
@pytest.mark.parametrize("second", ["b.csv", "b.json", "b.edf", "b_events.tsv"])
def test_who_labelled_each_epoch_survives_any_conversion(tmp_path, recording, first, second):
    result = cli("convert", write_hypnogram(reviewed(), tmp_path / first), "-o", second)
    copy = read_hypnogram(tmp_path / second, recording=recording(150))
    assert (copy.stages, copy.review) == (reviewed().stages, reviewed().review)
    assert model_labelled(copy).tolist() == [True, False, False, False, False]
    assert ("cannot hold the probabilities" in result.stderr) == (second == "b.edf" and first != "a.edf")
    if "csv" not in first + second:
        assert copy.provenance["models"][0]["name"] == "tiny"


@pytest.mark.parametrize("name", ["a.csv", "a.json", "a.edf", "a_events.tsv"])
def test_a_scorers_stages_never_become_model_labelled(tmp_path, name):
    copy = read_hypnogram(write_hypnogram(Hypnogram(["W", "N2"]), tmp_path / name))
    assert (model_labelled(copy).any(), copy.review) == (False, None)


def test_an_edit_by_hand_is_read_after_a_trip_through_a_spreadsheet(read, tmp_path):
    model = Hypnogram(["W", "N1", "N2"], np.eye(5)[:3] * 0.5 + 0.1, quality=["", "", ""])
    header, *rows = write_hypnogram(model, tmp_path / "a.csv").read_text().replace(",N1,", ",rem ,").splitlines()
    saved = "\n".join([f"{header},note", *reversed(rows)]).replace(",", ";").replace(".", ",").replace("00000;", ";")
    edited = read(saved)
    assert (stages(edited), model_labelled(edited).tolist()) == ("W REM N2", [True, False, True])
    np.testing.assert_allclose(edited.probabilities, model.probabilities)
    assert model_labelled(read_hypnogram(write_hypnogram(edited, tmp_path / "a.edf"))).tolist() == [True, False, True]
    with pytest.warns(SleepzooWarning, match="probabilities are left out"):
        mangled = read(saved.replace("0,6", "600.000"))
    assert (stages(mangled), model_labelled(mangled).any()) == ("W REM N2", True)


def test_the_sidecar_defines_every_column_and_keeps_what_was_there(tmp_path):
    (tmp_path / "a_events.json").write_text('{"mine": 1}')
    with pytest.warns(SleepzooWarning, match="kept as"):
        table = write_hypnogram(reviewed(), tmp_path / "a_events.tsv")
    header, *rows = (line.split("\t") for line in table.read_text().splitlines())
    assert list(json.loads((tmp_path / "a_events.json").read_text())) == ["Description", *header]
    assert all(all(row) for row in rows)
    assert (tmp_path / "a_events.json.kept-1").read_text() == '{"mine": 1}'


def test_corrections_are_not_replaced_although_sleepzoo_wrote_them(tmp_path):
    write_hypnogram(reviewed(), tmp_path / "a.csv")
    with pytest.warns(SleepzooWarning, match="kept as"):
        write_hypnogram(Hypnogram(["W"]), tmp_path / "a.csv")


def test_a_hypnogram_with_no_start_is_written_without_clock_time_lights(tmp_path):
    with pytest.warns(SleepzooWarning, match="no start time"):
        path = write_hypnogram(Hypnogram(["W", "N2"]), tmp_path / "a.json", lights_off="23:00")
    assert stages(read_hypnogram(path)) == "W N2"
