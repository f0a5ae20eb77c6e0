"""Downloading authors' weights, from a loopback server with a checkpoint that the test makes. No torch is needed."""

import errno
import hashlib
import json
import subprocess
import sys
import threading
import time
from dataclasses import replace
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
import safetensors.numpy

import sleepzoo
from sleepzoo.runtime.model import verify
from sleepzoo.zoo import registry
from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.templates import read_template, template_bytes
from sleepzoo_seqsleepnet.checkpoints import SHHS
from support import cli, command, run, write_night

PLUGIN = """
from dataclasses import replace
from pathlib import Path
from sleepzoo.plugin import Download, Ensemble
from sleepzoo_seqsleepnet import SEQSLEEPNET
from sleepzoo_seqsleepnet.checkpoints import SHHS

def read(folder):
    import safetensors.numpy
    return safetensors.numpy.load_file(folder / "w.bin")

def read_as_tensors(folder):
    import safetensors.torch
    return safetensors.torch.load_file(folder / "w.bin")

def read_too_little(folder):
    return {{name: value for name, value in read(folder).items() if name != "classify.bias"}}

LAB = replace(
    SHHS, tag="lab", files=[Download("w.bin", "{url}/w.bin", "{sha256}")], convert="published:read", results=(),
    template=Path({template!r}), licence="CC-BY-NC-4.0", attribution="By the test.", shortest_minutes=0,
)
WEIGHTS = [
    LAB,
    replace(LAB, tag="free", licence="BSD-3-Clause"),
    replace(LAB, tag="copyleft", licence="AGPL-3.0"),
    replace(LAB, tag="tensors", licence="MIT", convert="published:read_as_tensors", template=None),
    replace(LAB, tag="partial", convert="published:read_too_little"),
    replace(LAB, tag="stale", options=LAB.options | {{"window": 20}}),
]
PUBLISHED = replace(SEQSLEEPNET, name="published", weights=WEIGHTS, experiments=())
MIXED = Ensemble(name="mixed", summary="", members=["published-free", "published-copyleft"])
"""
WITHOUT_TORCH = "import sys; sys.modules['torch'] = None; from sleepzoo.cli import main; main()"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.paths.append(self.path)
        mode = server.faults.pop(0) if server.faults else server.mode
        if mode == "drop":
            return
        status, retry_after = mode if isinstance(mode, tuple) else (404 if mode == "missing" else 200, None)
        self.send_response(status)
        if retry_after:
            self.send_header("Retry-After", retry_after)
        self.send_header("Content-Length", str(len(server.content) if status == 200 else 0))
        self.end_headers()
        if status != 200:
            return
        self.wfile.write(server.content[:100])
        if mode == "stall":
            server.started.set()
            server.released.wait(60)
        elif mode != "cut":
            self.wfile.write(server.content[:99:-1] if mode == "wrong" else server.content[100:])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(install_plugin, monkeypatch, tmp_path):
    """`faults` are the answers to the first requests, and `mode` to all later ones. Waits are noted, not made."""
    template, random = read_template(SHHS.template), np.random.default_rng(0)
    renamed = replace(template, config=msgspec.structs.replace(template.config, architecture="published"))
    (tmp_path / "template.zip").write_bytes(template_bytes(renamed))
    state = {name: random.normal(0, 0.2, each.shape).astype(each.dtype) for name, each in template.tensors.items()}
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content, server.mode, server.faults = safetensors.numpy.save(state), "", []
        server.paths, server.waits, server.state = [], [], state
        server.started, server.released = threading.Event(), threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        sha256 = hashlib.sha256(server.content).hexdigest()
        source = PLUGIN.format(url=server.url, sha256=sha256, template=str(tmp_path / "template.zip"))
        install_plugin("published", "published = published:PUBLISHED\nmixed = published:MIXED", source)
        monkeypatch.delenv("SLEEPZOO_MIRROR")
        monkeypatch.setattr("sleepzoo.zoo.download.time", SimpleNamespace(sleep=server.waits.append, time=time.time))
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        write_night(tmp_path / "a.edf", 24)
        yield server
        server.released.set()
        server.shutdown()


def status(name="published-lab"):
    return sleepzoo.list_models(name)[0]["status"]


def folders(tmp_path):
    return [path.name for path in (tmp_path / "zoo" / "models").iterdir() if path.is_dir()]


def test_pull_shows_licence_and_progress_and_downloads_once(server, tmp_path):
    result = cli("pull", "published")
    assert result.stdout == f"{tmp_path / 'zoo' / 'models' / 'published-lab'}\n"
    assert "CC-BY-NC-4.0. It forbids commercial use" in result.stderr
    assert "100%" in result.stderr
    cli("pull", "published-lab")
    assert (server.paths, status()) == (["/w.bin"], "cached")


def test_with_no_torch_a_pull_makes_a_whole_bundle_of_format_1(server):
    run([sys.executable, "-c", WITHOUT_TORCH, "pull", "published"])
    bundle = open_bundle(sleepzoo.load("published").path)
    verify(bundle)
    assert bundle.config.format_version == 1
    stored = safetensors.numpy.load(bundle.read("model.safetensors"))
    np.testing.assert_equal(stored, {f"network.{name}": value for name, value in server.state.items()})


def test_training_goes_on_from_pulled_weights_and_keeps_their_licence(server, cohort):
    pytest.importorskip("torch")
    start = sleepzoo.load(sleepzoo.pull("published-copyleft"))
    settings = {"steps": 1, "batch_size": 2, "learning_rate": 0, "validation": 0, "licence": "MIT"}
    with pytest.warns(sleepzoo.SleepzooWarning, match="must keep its licence, AGPL-3.0"):
        trained = sleepzoo.train("published", cohort / "p2.edf", "out", start_from="published-copyleft", **settings)
    assert sleepzoo.info(trained)["licence"] == "AGPL-3.0"
    np.testing.assert_allclose(*(sleepzoo.stage("a.edf", each).probabilities for each in (trained, start)), atol=1e-4)


def test_a_function_that_gives_torch_tensors_still_works_and_says_when_torch_is_missing(server):
    pytest.importorskip("torch")
    refusal = run([sys.executable, "-c", WITHOUT_TORCH, "pull", "published-tensors"], fails=True)
    assert "sleepzoo[train]" in refusal.stderr
    traced, filled = (sleepzoo.stage("a.edf", f"published-{tag}").probabilities for tag in ("tensors", "free"))
    np.testing.assert_allclose(traced, filled, atol=1e-5)


def test_free_weights_are_pulled_on_first_use_with_one_line(server):
    first, second = (cli("stage", "a.edf", "-m", "published-free", "-o", "-") for _ in range(2))
    (line,) = set(first.stderr.splitlines()) - set(second.stderr.splitlines())
    assert "pulling published-free (BSD-3-Clause licence)" in line
    assert (server.paths, first.stdout) == (["/w.bin"], second.stdout)


@pytest.mark.parametrize(("name", "licence"), [("published", "NC"), ("published-copyleft", "AGPL"), ("mixed", "AGPL")])
def test_other_weights_wait_for_an_explicit_pull(server, name, licence):
    message = cli("stage", "a.edf", "-m", name, fails=True).stderr
    assert f"`sleepzoo pull {name}`" in message
    assert licence in message
    assert server.paths == []
    assert licence in cli("pull", name).stderr
    cli("stage", "a.edf", "-m", name)


def test_nothing_is_fetched_unless_a_model_is_named_for_use(server, monkeypatch):
    monkeypatch.setenv("SLEEPZOO_MIRROR", server.url)
    for line in ("stage a.edf", "evaluate a.edf", "list", "info published-free", "info ensemble"):
        cli(*line.split())
    cli("push", "published-free", fails=True)
    cli("export", "ensemble", fails=True)
    assert server.paths == []


def test_a_mirror_may_be_an_address_or_a_folder(server, tmp_path, monkeypatch):
    monkeypatch.setenv("SLEEPZOO_MIRROR", f"{server.url}/mirror/")
    (sleepzoo.pull("published") / "encoder.onnx").write_bytes(b"damaged")
    monkeypatch.setenv("SLEEPZOO_MIRROR", "a mirror")
    assert "Cannot fetch" in cli("pull", "published", fails=True).stderr
    (tmp_path / "a mirror" / "published-lab").mkdir(parents=True)
    (tmp_path / "a mirror" / "published-lab" / "w.bin").write_bytes(server.content)
    assert sleepzoo.load(sleepzoo.pull("published")).name == "published-lab"
    assert (server.paths, server.waits) == (["/mirror/published-lab/w.bin"], [])


@pytest.mark.parametrize(
    ("mode", "message", "requests"),
    [
        ("wrong", "SHA-256", 1),
        ("missing", "HTTP 404", 1),
        ("cut", "was cut", 4),
        ((503, None), "last of 4 attempts", 4),
        ((429, "3600"), "wait 60 minutes", 1),
    ],
)
def test_a_bad_download_leaves_nothing_and_is_tried_again_only_if_that_may_help(
    server, tmp_path, mode, message, requests
):
    server.mode = mode
    assert message in cli("pull", "published", fails=True).stderr
    assert (folders(tmp_path), status(), len(server.paths)) == ([], "pullable", requests)


def test_the_wait_doubles_after_each_fault(server):
    server.faults = ["drop", "cut", (502, "soon")]
    cli("pull", "published")
    assert server.waits == [pytest.approx(1.125 * seconds, rel=0.12) for seconds in (1, 2, 4)]
    assert status() == "cached"


def test_retry_after_is_honoured_as_seconds_or_as_a_date(server):
    server.faults = [(429, "17"), (503, formatdate(time.time() + 100, usegmt=True))]
    cli("pull", "published")
    assert server.waits[0] == 17
    assert 30 < server.waits[1] <= 100


@pytest.mark.parametrize(("tag", "message"), [("partial", "classify.bias is missing"), ("stale", "write_templates")])
def test_a_checkpoint_that_does_not_fit_its_template_is_refused(server, tmp_path, tag, message):
    assert message in cli("pull", f"published-{tag}", fails=True).stderr
    assert folders(tmp_path) == []


def test_what_an_old_cache_says_is_corrected_and_its_weights_are_kept(server):
    folder = sleepzoo.pull("published")
    config, digest = json.loads((folder / "config.json").read_bytes()), sleepzoo.load("published").digest
    config["about"]["training_data"] = "A mistake."
    (folder / "config.json").write_text(json.dumps(config))
    assert sleepzoo.info("published-lab")["training_data"] == SHHS.training_data
    assert sleepzoo.info(sleepzoo.pull("published"))["training_data"] == SHHS.training_data
    assert (sleepzoo.load("published").digest, len(server.paths)) == (digest, 1)


def test_a_full_disk_leaves_nothing(server, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert "No space left" in cli("pull", "published", fails=True).stderr
    assert folders(tmp_path) == []


def test_after_a_kill_two_pulls_at_once_make_one_model(server, tmp_path):
    server.mode = "stall"
    with subprocess.Popen(command("pull", "published")) as process:
        assert server.started.wait(120)
        process.kill()
    assert status() == "pullable"
    server.mode = ""
    pulls = [subprocess.Popen(command("pull", "published")) for _ in range(2)]
    assert [each.wait(200) for each in pulls] == [0, 0]
    assert (folders(tmp_path), len(server.paths)) == (["published-lab"], 2)
    assert registry.find_weights("published").name == sleepzoo.load("published").name
