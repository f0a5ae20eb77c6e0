import json

import pytest

import sleepzoo
from sleepzoo.zoo import registry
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
    assert sleepzoo.load().name == "seqsleepnet-starter"


def test_two_plugins_of_one_name_are_both_named(install_plugin):
    source = "import dataclasses, tiny_plugin\nIT = dataclasses.replace(tiny_plugin.TINY, name='seqsleepnet')"
    install_plugin("rival", "seqsleepnet = rival:IT", source)
    assert "rival and sleepzoo both register" in cli("info", "seqsleepnet", fails=True).stderr
    assert sleepzoo.load().name == "seqsleepnet-starter"


def test_a_missing_extra_is_listed_with_what_to_install(monkeypatch):
    monkeypatch.setattr(registry, "is_installed", lambda module: module != "timm")
    assert statuses()["timm"] == "needs sleepzoo[timm]"
    assert "sleepzoo[timm]" in cli("plugin", "check", "timm", fails=True).output
