"""The real client against the loopback Hub."""

import re
import shutil

import onnx
import pytest
from huggingface_hub import constants

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.zoo.bundle import FILES
from sleepzoo.zoo.defaults import DEFAULT_MODEL, STRONGER_MODEL
from support import cli, write_night, write_shhs
from support.hub_server import TOKEN, Repo, publish


@pytest.fixture
def logged_in(monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)


def test_a_push_is_one_private_commit_whose_snippet_runs(hub, tiny, logged_in, tmp_path, capsys):
    assert cli("push", tiny).stdout == "hf:lab/tiny-custom\n"
    repo = hub.repos["lab/tiny-custom"]
    (files,) = repo.commits.values()
    assert (repo.private, sorted(files)) == (True, sorted(FILES))
    write_night(tmp_path / "night.edf")
    exec(re.search(r"```python\n(.*?)```", files["README.md"].decode(), re.S)[1])
    assert capsys.readouterr().out == f"{sleepzoo.stage('night.edf', tiny).stages[:10]}\n"


def test_a_public_repository_is_never_pushed_to_unasked(hub, tiny, logged_in):
    hub.repos["lab/open"] = Repo()
    assert "--public" in cli("push", tiny, "lab/open", fails=True).stderr
    assert not hub.repos["lab/open"].commits


def test_a_personalized_model_asks_before_it_goes_public(hub, tiny, cohort, logged_in):
    cli("personalize", tiny, cohort / "p2.edf", cohort / "p2.hypnogram.csv", "-o", "me", "--steps", 1)
    for answer in ("n\n", ""):
        assert "health data" in cli("push", "me", "--public", fails=True, input=answer).stderr
    assert not hub.repos
    cli("push", "me", "--public", input="y\n")
    assert not hub.repos["lab/tiny-personal"].private


def test_other_weights_cannot_take_a_catalogue_name(hub, tiny, logged_in):
    assert "other weights" in cli("push", tiny, "sleepzoo/xsleepnet2-shhs", fails=True).stderr
    publish(hub, tiny, "sleepzoo/xsleepnet2-shhs")
    assert "holds tiny-custom" in cli("pull", "xsleepnet2-shhs", fails=True).stderr


def test_pull_records_the_commit_and_works_offline(hub, tiny, monkeypatch):
    first, second = publish(hub, tiny), publish(hub, tiny, README_md=b"new")
    assert sleepzoo.pull(f"hf:them/model@{first}").name == first
    folder = sleepzoo.pull("hf:them/model")
    assert (folder / "source.txt").read_text() == f"hf:them/model@{second}\n"
    hub.failure = "down"
    with pytest.warns(SleepzooWarning, match="cannot be reached"):
        assert sleepzoo.pull("hf:them/model") == folder
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert sleepzoo.load("hf:them/model").path == folder
    assert "HF_HUB_OFFLINE" in cli("pull", "hf:them/other", fails=True).stderr


@pytest.mark.parametrize(
    ("trouble", "message"),
    [
        ("missing", "does not exist"),
        ("private", "is private"),
        ("gated", "is gated"),
        ("revision", "no revision 'v9'"),
        (429, "rate limit"),
        (503, "out of service"),
        ("down", "cannot be reached"),
    ],
)
def test_each_refusal_has_its_own_message(hub, tiny, monkeypatch, trouble, message):
    publish(hub, tiny)
    hub.repos["them/model"].private, hub.repos["them/model"].gated = trouble == "private", trouble == "gated"
    hub.failure = trouble if trouble in (429, 503, "down") else None
    if trouble == "missing":
        monkeypatch.setenv("HF_TOKEN", TOKEN)
    address = {"missing": "hf:them/typo", "revision": "hf:them/model@v9"}.get(trouble, "hf:them/model")
    assert message in cli("pull", address, fails=True).stderr


def reading_another_file(bundle):
    graph = onnx.load(bundle / "context.onnx")
    tensor = graph.graph.initializer[0]
    tensor.ClearField("raw_data")
    tensor.data_location = onnx.TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value="outside.bin")
    return {"context_onnx": graph.SerializeToString()}


def with_a_custom_operator(bundle):
    graph = onnx.load(bundle / "context.onnx")
    graph.graph.node[0].domain = "com.example"
    return {"context_onnx": graph.SerializeToString()}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda _: {"config": {"format_version": 99, "inputs": None}}, "Upgrade sleepzoo"),
        (lambda _: {"config": {"files": {"../outside.bin": "0"}}}, "exactly these files"),
        (lambda _: {"config": {"window": 10**9}}, "not valid"),
        (lambda _: {"config": {"margin": 1500}}, "reference"),
        (lambda _: {"model_safetensors": b"other", "rehash": False}, "SHA-256"),
        (lambda _: {"reference_safetensors": b"junk"}, "reference input"),
        (reading_another_file, "external data"),
        (with_a_custom_operator, "not a standard operator"),
    ],
)
def test_a_third_partys_bad_bundle_never_reaches_the_cache(hub, tiny, tmp_path, damage, message):
    publish(hub, tiny, **damage(tiny))
    assert message in cli("pull", "hf:them/model", fails=True).stderr
    assert not list((tmp_path / "zoo").rglob("config.json"))


def test_only_a_bundles_own_files_are_fetched(hub, tiny):
    publish(hub, tiny, setup_py=b"raise SystemExit")
    assert {path.name for path in sleepzoo.pull("hf:them/model").iterdir()} == {*FILES, "source.txt"}


def test_a_local_model_cannot_read_other_files_either(tiny, tmp_path):
    (tmp_path / "a.onnx").write_bytes(reading_another_file(tiny)["context_onnx"])
    with pytest.raises(SleepzooError, match="external data"):
        sleepzoo.load("a.onnx")
    shutil.copytree(tiny, tmp_path / "linked", ignore=shutil.ignore_patterns("front.onnx"))
    (tmp_path / "linked" / "front.onnx").symlink_to(tiny / "front.onnx")
    with pytest.raises(SleepzooError, match="is a link"):
        sleepzoo.load("linked")


def test_a_backbone_name_cannot_make_timm_fetch():
    pytest.importorskip("timm")
    from sleepzoo.nn import create

    with pytest.raises(SleepzooError, match="timm has no model"):
        create("timm", backbone="hf-hub:them/model")


def test_the_headline_name_from_unpublished_to_staged(hub, logged_in, tmp_path, monkeypatch):
    pytest.importorskip("torch")
    message = cli("pull", "xsleepnet2-shhs", fails=True).stderr
    for part in (
        "not been published",
        "xsleepnet2-starter",
        "sleepzoo train xsleepnet2-shhs DIR -o OUT",
        "sleepzoo push OUT",
    ):
        assert part in message
    assert message.split("-m NAME:\n")[1].startswith("    seqsleepnet-shhs (trained on SHHS")
    write_shhs(tmp_path / "shhs", subjects=5)
    cli("train", "xsleepnet2-shhs", "shhs", "-o", "out", "--steps", 2, "--batch-size", 2, "--option", "width=0.1")
    cli("push", "out", "--public")
    monkeypatch.setenv("SLEEPZOO_HOME", str(tmp_path / "empty"))
    monkeypatch.setenv("SLEEPZOO_HUB_OWNER", "lab")
    cli("pull", "xsleepnet2-shhs")
    cli("export", "xsleepnet2-shhs", "--onnx")
    night = next((tmp_path / "shhs").rglob("*.edf"))
    with pytest.warns(sleepzoo.SleepzooWarning) as warned:
        results = [sleepzoo.stage(night, model) for model in ("out", "xsleepnet2-shhs", "xsleepnet2-shhs.onnx")]
    assert results[0].stages == results[1].stages == results[2].stages
    assert any("not the paper's model" in str(each.message) for each in warned)
    with pytest.warns(sleepzoo.SleepzooWarning, match="not the paper's model"):
        facts = sleepzoo.info("xsleepnet2-shhs")
    assert facts["training_data"].startswith("Simulated data.")
    assert (facts["status"], facts["training"]["patience"], facts["training"]["test"]) == ("cached", 200, 0.3)


def test_an_unpublished_name_offers_the_nearest_weights_that_exist(hub, logged_in, install_plugin):
    source = """
from sleepzoo.plugin import Architecture, Setup
related = {"absent-weights": "not installed", "sam-starter": "a cousin"}
A = Architecture(name="bare", summary="", network="a:b", preprocessing="a:b", recipe="a:b",
                 weights=[Setup(tag="shhs", dataset="shhs", related=related)])
"""
    install_plugin("bare_plugin", "bare = bare_plugin:A", source)
    offered = re.findall(r"^    (\S+) \((.*)\)$", cli("pull", "bare-shhs", fails=True).stderr, re.M)
    assert offered[0] == ("sam-starter", "a cousin")
    assert [name for name, _ in offered[1:]] == [STRONGER_MODEL, DEFAULT_MODEL]
