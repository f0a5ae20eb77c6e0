import json
import os
import re
import shutil

import pytest

import sleepzoo
from sleepzoo.zoo import registry
from sleepzoo.zoo.cards import entry_card
from sleepzoo.zoo.defaults import DEFAULT_MODEL
from support import cli


def statuses():
    return {row["name"]: row["status"] for row in json.loads(cli("list", "--json").stdout)}


def test_the_list_says_what_is_here():
    found = statuses()
    names = ("sam", "seqsleepnet-starter", "robustsleepnet-no-dodh", "xsleepnet2-shhs")
    assert [found[name] for name in names] == ["ready", "embedded", "pullable", "unpublished"]
    assert registry.find_weights("robustsleepnet").name == "robustsleepnet-no-dodh"


def test_everything_listed_can_be_described():
    for name in statuses():
        assert json.loads(cli("info", name, "--json").stdout)["name"] == name
        assert name in cli("info", name).stdout


@pytest.mark.parametrize("verb", ["info", "pull", "export"])
def test_an_unknown_name_suggests_near_ones(verb):
    assert "Did you mean robustsleepnet" in cli(verb, "robustsleepnt", fails=True).stderr


def test_an_architecture_without_weights_is_never_run_at_random():
    assert "no weights" in cli("export", "fcnnrnn", fails=True).stderr


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ("import nowhere", "nowhere"),
        ("raise SystemExit(3)", "SystemExit"),
        ("IT = 1", "not a"),
        ("def (", "SyntaxError"),
    ],
)
def test_a_broken_plugin_is_named_and_breaks_nothing_else(install_plugin, source, problem):
    install_plugin("shaky", "shaky = shaky:IT", source)
    assert "shaky" in cli("list").stderr
    assert problem in cli("plugin", "list").stdout
    assert problem in cli("info", "shaky", fails=True).stderr
    assert (statuses()["shaky"], statuses()["sam"]) == ("broken", "ready")
    assert sleepzoo.load().name == DEFAULT_MODEL


def test_two_plugins_of_one_name_are_both_named(install_plugin):
    source = "import dataclasses, tiny_plugin\nIT = dataclasses.replace(tiny_plugin.TINY, name='seqsleepnet')"
    install_plugin("rival", "seqsleepnet = rival:IT", source)
    assert "rival and sleepzoo both register" in cli("info", "seqsleepnet", fails=True).stderr
    assert sleepzoo.load().name == DEFAULT_MODEL


def test_a_missing_extra_is_listed_with_what_to_install(monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.setattr(registry, "is_installed", lambda module: module != "timm")
    assert statuses()["timm"] == "needs sleepzoo[timm]"
    assert "sleepzoo[timm]" in cli("plugin", "check", "timm", fails=True).output


def test_the_list_shows_what_a_user_chooses_by():
    text = cli("list", "gssc-*").stdout
    facts = sleepzoo.info("gssc-v1")
    for part in ("pullable", "AGPL-3.0", "66.9", f"{facts['results'][0]['kappa']:.3f} [1]", "NSRR"):
        assert part in text
    assert "\n[1] UCDDB, one night." in text
    assert "No name matches" in cli("list", "nothing").stderr


@pytest.mark.parametrize("width", [60, 80, 140])
def test_the_list_fits_the_terminal_and_keeps_every_row(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    text = cli("list").stdout
    assert max(map(len, text.splitlines())) <= width
    for row in sleepzoo.list_models():
        assert f"\n  {row['name']}" in text
        assert row["summary"] in " ".join(text.split())


def test_the_list_begins_with_what_can_be_used_now():
    groups = [re.findall(r"^  (\S+)", group, re.M) for group in cli("list").stdout.split("\n\n")]
    assert groups[0][1] == DEFAULT_MODEL
    assert {statuses()[name] for name in groups[0][1:]} == {"embedded"}
    assert "ensemble" in groups[1]
    assert "ensemble-gssc" in groups[2]


def test_the_list_has_what_was_pulled_from_the_hub(tmp_path):
    folder = tmp_path / "zoo" / "hub" / "them--model"
    shutil.copytree(sleepzoo.pull("sam-starter"), folder / ("a" * 40))
    (folder / "revision-main").write_text("a" * 40)
    (row,) = sleepzoo.list_models("hf:*")
    assert (row["name"], row["status"], row["licence"]) == ("hf:them/model", "cached", "BSD-3-Clause")


def test_an_experiment_is_listed_and_is_no_model():
    assert statuses()["seqsleepnet-personalization"] == "experiment"
    assert "sleepzoo reproduce" in cli("pull", "seqsleepnet-personalization", fails=True).stderr


def test_unpublished_weights_name_the_nearest_and_show_no_example():
    message = cli("stage", "a.edf", "-m", "xsleepnet2-shhs", fails=True).stderr
    card = entry_card(registry.find_weights("xsleepnet2-shhs"))
    for text in (message, card):
        assert re.search("seqsleepnet-shhs.*trained on SHHS.*time-frequency stream", text)
    assert "sleepzoo.stage" not in card
    assert "sleepzoo.stage" in entry_card(registry.find_weights("seqsleepnet-shhs"))


def test_no_robustsleepnet_is_said_to_be_trained_on_cap():
    data = {row["name"]: row["training_data"] for row in sleepzoo.list_models("robustsleepnet-*")}
    assert len(data) == 8
    assert not any("CAP" in text for text in data.values())
    assert data["robustsleepnet-no-cap"] == data["robustsleepnet-no-sleepedf"]


@pytest.mark.parametrize("store", ["models--them--model/blobs", "blobs/ab"])
def test_a_snapshot_in_the_hubs_cache_opens_and_its_hashes_still_guard_it(tmp_path, store):
    blobs, snapshot = tmp_path / store, tmp_path / "models--them--model" / "snapshots" / ("a" * 40)
    shutil.copytree(sleepzoo.pull("sam-starter"), blobs)
    snapshot.mkdir(parents=True)
    for blob in blobs.iterdir():
        (snapshot / blob.name).symlink_to(os.path.relpath(blob, snapshot))
    assert sleepzoo.load(snapshot).digest == sleepzoo.load("sam-starter").digest
    shutil.copy(blobs / "encoder.onnx", blobs / "front.onnx")
    with pytest.raises(sleepzoo.SleepzooError, match="is damaged"):
        sleepzoo.load(snapshot)
    (snapshot / "front.onnx").unlink()
    (snapshot / "front.onnx").symlink_to(sleepzoo.pull("sam-starter") / "front.onnx")
    with pytest.raises(sleepzoo.SleepzooError, match="is a link"):
        sleepzoo.load(snapshot)
