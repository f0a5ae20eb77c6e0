"""Weights with the name of a paper's set-up say how their run differed from it."""

import shutil

import pytest
from msgspec.structs import replace

import sleepzoo
from sleepzoo import SleepzooWarning
from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.bundle_writer import seal
from sleepzoo.zoo.config import About
from sleepzoo.zoo.departures import departures_of
from sleepzoo.zoo.registry import find_entry
from support import ROOT, cli
from support.hub_server import TOKEN

NAME = "xsleepnet2-shhs"
FAITHFUL = {
    "setup": NAME, "dataset": "shhs", "subjects": 5791, "nights": 5791, "simulated": False, "changes": [],
    "steps_run": 90_000, "steps_planned": 90_000, "stopped_early": False,
}  # fmt: skip


def about(**changes):
    return About(name=NAME, training=FAITHFUL | changes)


@pytest.fixture
def trial(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "format-1" / "bundle", tmp_path / "trial")
    seal(folder, replace(open_bundle(folder).config, about=about(steps_run=20, subjects=5)))
    return folder


@pytest.mark.parametrize("record", [{}, {"steps_run": 9000, "stopped_early": True}])
def test_a_faithful_run_has_no_departures(record):
    assert not departures_of(about(**record))


def test_weights_of_another_name_have_no_departures():
    assert not departures_of(replace(about(steps_run=1), name="xsleepnet2-mine"))


@pytest.mark.parametrize(
    ("record", "is_major", "words"),
    [
        ({"steps_run": 20}, True, "20 steps, and the recipe has 90,000"),
        ({"steps_run": 20, "stopped_early": True, "changes": ["patience is 1, not 200"]}, True, "20 steps"),
        ({"steps_run": 80_000}, False, "80,000 steps"),
        ({"subjects": 5}, True, "5 subjects, and the paper's has 5,791"),
        ({"nights": 5780}, False, "5,780 nights"),
        ({"subjects": "many"}, True, "0 subjects"),
        ({"simulated": True}, True, "simulated"),
        ({"dataset": "mass"}, True, "not recognised as shhs"),
        ({"setup": None}, True, "did not use the recipe"),
        ({"changes": ["batch_size is 64, not 32"]}, False, "batch_size is 64"),
    ],
)
def test_each_departure_is_named(record, is_major, words):
    found = departures_of(about(**record))
    assert words in str(found)
    assert ("not the paper's model" in str(found)) == is_major


def test_a_trial_of_version_0_2_is_recognised():
    record = dict(find_entry(NAME).weights.recipe) | {"steps": 20, "steps_run": 20}
    assert "ran 20 steps" in departures_of(About(name=NAME, training=record)).major[0]


def test_a_trial_is_called_one_in_the_push_the_card_the_pull_and_every_use(hub, trial, monkeypatch):
    (trial / "README.md").write_text("---\nlicense: mit\n---\n# My own card\n")
    shown = cli("push", trial, "--public").stderr
    assert shown.index("It ran 20 steps") < shown.index("Pushed")
    (files,) = hub.repos[f"lab/{NAME}"].commits.values()
    card = files["README.md"].decode()
    assert card.startswith("---\nlicense: mit\n---\n\n**These weights are named")
    assert card.index("It ran 20 steps") < card.index("# My own card")
    monkeypatch.setenv("SLEEPZOO_HUB_OWNER", "lab")
    assert "not the paper's model" in cli("pull", NAME).stderr
    with pytest.warns(SleepzooWarning, match="not the paper's model"):
        sleepzoo.load(NAME)


def test_a_person_at_a_terminal_is_asked_before_a_trial_is_pushed(hub, trial, monkeypatch):
    monkeypatch.setattr("sleepzoo.cli.models._can_ask", lambda: True)
    assert "It ran 20 steps" in cli("push", trial, fails=True, input="n\n").stderr
    assert not hub.repos
    cli("push", trial, input="y\n")
    cli("push", trial, "--yes")
    (files,) = list(hub.repos[f"lab/{NAME}"].commits.values())[:1]
    assert files["README.md"].count(b"not the paper's model") == 1
