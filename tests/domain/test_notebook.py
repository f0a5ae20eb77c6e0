"""What a Hypnogram offers in a notebook."""

import sys
from dataclasses import replace
from datetime import datetime
from xml.etree import ElementTree

import numpy as np
import pytest

import sleepzoo
from sleepzoo import Hypnogram, SleepzooError, SleepzooWarning
from sleepzoo.domain.hypnogram import doubtful, mean_confidence, model_labelled
from support import channel, write_edf, write_night

START = datetime(2020, 1, 20, 23, 0)


def staged():
    """W, N1, ?, N2, N2, REM. The model is unsure of the N1 and of the second N2."""
    probabilities = np.array(
        [
            [0.9, 0.1, 0, 0, 0],
            [0.4, 0.6, 0, 0, 0],
            [np.nan] * 5,
            [0, 0, 0.8, 0.2, 0],
            [0, 0.3, 0.5, 0.2, 0],
            [0, 0, 0, 0, 1],
        ]
    )
    quality = ["", "", "flat", "", "clipped", ""]
    return Hypnogram(["W", "N1", "?", "N2", "N2", "REM"], probabilities, 0, START, quality, {"models": [{"name": "m"}]})


def test_doubt_is_low_confidence_that_nobody_has_checked():
    hypnogram = staged()
    assert np.flatnonzero(doubtful(hypnogram)).tolist() == [1, 4]
    assert np.flatnonzero(doubtful(hypnogram.with_stages(1, "N1"))).tolist() == [4]
    assert mean_confidence(hypnogram) == pytest.approx(3.8 / 5)
    assert mean_confidence(Hypnogram(["W"])) is None


def test_only_a_models_untouched_stages_are_model_labelled():
    hypnogram = staged()
    assert model_labelled(hypnogram.with_stages([0, 1], "W")).tolist() == [False, False, False, True, True, True]
    edited_in_a_spreadsheet = replace(hypnogram, stages=["W", "N1", "N2", "N3", "N2", "REM"])
    assert model_labelled(edited_in_a_spreadsheet).tolist() == [True, True, False, False, True, True]
    assert model_labelled(replace(hypnogram, probabilities=None)).sum() == 5
    assert not model_labelled(Hypnogram(hypnogram.stages)).any()


def test_a_slice_keeps_its_place_and_all_that_is_known():
    whole = staged().with_stages(4, "N3")
    part = whole[-3:-1]
    assert (part.stages, part.onset, part.start) == (("N2", "N3"), 90, START)
    assert (list(part.quality), part.review, part.provenance) == (["", "clipped"], ("", "changed"), whole.provenance)
    np.testing.assert_array_equal(part.probabilities, whole.probabilities[3:5])
    assert (whole[-1], whole[np.int64(1)], list(part), len(whole[4:2])) == ("REM", "N1", ["N2", "N3"], 0)
    with pytest.raises(SleepzooError, match="cannot have a step"):
        whole[::2]


@pytest.mark.parametrize("epochs", [[3, 4], (3, 4), slice(3, 5), range(3, 5), [-3, -2], staged().codes == 2], ids=str)
def test_changing_stages_gives_a_new_hypnogram_that_says_what_a_person_did(epochs):
    before = staged()
    after = before.with_stages(epochs, ["N2", "N3"])
    assert (after.stages[3:5], after.review) == (("N2", "N3"), ("", "", "", "confirmed", "changed", ""))
    assert after.codes[4] == 3
    assert (before.stages, before.review) == (staged().stages, None)
    assert after.with_stages(4, "N3").review == after.with_stages([], "W").review == after.review


def test_a_change_by_a_rule_is_not_recorded_as_a_persons():
    assert staged().with_stages([0, 1], "W", by_person=False).review is None
    assert not any(staged().with_stages(1, "N1").with_stages(1, "W", by_person=False).review)


@pytest.mark.parametrize(
    ("epochs", "stages", "words"),
    [(6, "W", "not epochs"), ([True], "W", "not epochs"), (0, "N4", "not 'N4'"), (0, 2, "not '2'"), (0, [], "not 0")],
)
def test_a_wrong_change_is_refused(epochs, stages, words):
    with pytest.raises(SleepzooError, match=words):
        staged().with_stages(epochs, stages)


@pytest.mark.filterwarnings("ignore::sleepzoo.SleepzooWarning")
def test_agreement_is_what_evaluate_gives(tmp_path, model):
    scorer = sleepzoo.read_hypnogram(write_night(tmp_path / "a.edf", 130))
    ours, theirs = sleepzoo.stage("a.edf", model).agreement(scorer), sleepzoo.evaluate("a.edf", model)
    assert {"kappa", "confusion", "auc_roc", "intervals", "unstaged_epochs"} <= set(ours)
    assert ours == {key: theirs[key] for key in ours}


def test_agreement_counts_corrected_stages_and_matches_epochs_by_time():
    scorer = Hypnogram(["W", "W", "N1", "N2", "N3", "?"])
    scores = staged().with_stages(1, "W").agreement(scorer)
    assert (scores["epochs"], scores["accuracy"], scores["unstaged_epochs"]) == (4, 0.75, 1)
    assert scores["confusion"][3] == [0, 0, 1, 0, 0]
    assert scorer.agreement(scorer)["auc_roc"] is None
    with pytest.warns(SleepzooWarning, match="the 3 in common"):
        assert scorer[2:5].agreement(scorer)["accuracy"] == scorer.agreement(scorer[2:5])["accuracy"] == 1
    started_later = Hypnogram(staged().stages[1:], start=datetime(2020, 1, 20, 23, 0, 30))
    assert staged().agreement(started_later)["accuracy"] == 1
    for other, words in [(replace(scorer, onset=10), "10 s apart"), (replace(scorer, onset=900), "no time in common")]:
        with pytest.raises(SleepzooError, match=words):
            scorer.agreement(other)


def test_it_shows_itself_as_a_picture():
    picture = ElementTree.fromstring(staged()._repr_svg_())
    rows = {text.text: float(text.get("y")) - 4 for text in picture.findall("{*}text")}
    lines = [[point.split(",") for point in line.get("points").split()] for line in picture.findall("{*}polyline")]
    assert [[float(y) for _, y in line[::2]] for line in lines] == [[rows["W"], rows["N1"]], [rows["N2"], rows["REM"]]]
    assert {"23:00", "23:03"} <= set(rows)
    ElementTree.fromstring(Hypnogram([])._repr_svg_())


def test_plot_draws_each_stage_in_its_row_at_its_time():
    from matplotlib import pyplot

    axes = staged()[1:].plot()
    rows = [label.get_text() for label in axes.get_yticklabels()]
    hours, heights = axes.lines[0].get_data()
    assert [rows[int(row)] if row == row else "?" for row in heights[::2]] == ["N1", "?", "N2", "N2", "REM"]
    np.testing.assert_allclose(hours[::2] * 3600, [30, 60, 90, 120, 150])
    assert (axes.get_xticks()[0] * 3600, axes.get_xticklabels()[0].get_text()) == (60, "23:01")
    assert staged().plot(axes) is axes
    pyplot.close(axes.figure)


def test_the_table_has_a_row_for_each_epoch():
    pytest.importorskip("pandas")
    row = staged().with_stages(4, "N3")[3:].to_dataframe().loc[1].to_dict()
    assert row == {
        **{"onset": 120, "duration": 30, "stage": "N3", "time": datetime(2020, 1, 20, 23, 2)},
        **{"p_W": 0, "p_N1": 0.3, "p_N2": 0.5, "p_N3": 0.2, "p_REM": 0, "confidence": 0.5},
        **{"quality": "clipped", "review": "changed"},
    }


@pytest.mark.parametrize(("method", "module"), [("to_dataframe", "pandas"), ("to_yasa", "yasa")])
def test_a_missing_library_is_named(monkeypatch, method, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SleepzooError, match=rf"needs {module}.*sleepzoo\[notebook\]"):
        getattr(staged(), method)()


def test_yasa_finds_spindles_in_n2_alone(tmp_path):
    yasa = pytest.importorskip("yasa")
    import mne

    # Every epoch has a spindle in its middle, so only the stages can keep one out.
    seconds = np.arange(6 * 3000) / 100
    spindles = 40 * np.exp(-0.5 * ((seconds % 30 - 15) / 0.35) ** 2) * np.sin(2 * np.pi * 13 * seconds)
    samples = spindles + 6 * np.random.default_rng(0).standard_normal(len(seconds))
    raw = mne.io.read_raw_edf(write_edf(tmp_path / "a.edf", [channel("C4-M1", samples)]), preload=True, verbose=False)

    def epochs_with_spindles(hypnogram, *data):
        found = yasa.spindles_detect(*data, hypno=hypnogram.to_yasa(), include=["N2"]).summary()
        return (found["Peak"] // 30).tolist()

    hypnogram = replace(staged(), probabilities=staged().probabilities.astype(np.float32))
    assert epochs_with_spindles(hypnogram, raw) == epochs_with_spindles(hypnogram, samples, 100) == [3, 4]
    assert epochs_with_spindles(hypnogram[4:], raw) == [4]
    assert epochs_with_spindles(replace(hypnogram, start=None)[4:], samples, 100) == [4]
    converted = hypnogram.to_yasa("model")
    assert converted.hypno.tolist() == ["WAKE", "N1", "UNS", "N2", "N2", "REM"]
    assert converted.proba.idxmax(axis=1).tolist() == converted.hypno.tolist()
    with pytest.warns(SleepzooWarning, match="shifts these by 10 s"):
        replace(hypnogram, onset=10).to_yasa()
