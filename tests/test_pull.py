"""Downloading authors' weights, from a loopback mirror of a checkpoint that the test makes."""

import errno
import hashlib
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import safetensors.torch

import sleepzoo
from sleepzoo.nn import create
from sleepzoo.zoo import registry
from support import cli, command

PLUGIN = """
from dataclasses import replace
from sleepzoo.plugin import Converted, Download
from tiny_plugin import TINY

def read(folder):
    import safetensors.torch
    return safetensors.torch.load_file(folder / "w.bin")

WEIGHTS = Converted(
    tag="lab", files=[Download("w.bin", "{url}/w.bin", "{sha256}")], convert="published:read",
    licence="CC-BY-NC-4.0", attribution="By the test.", training_data="None.",
)
PUBLISHED = replace(TINY, name="published", weights=[WEIGHTS])
"""


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.paths.append(self.path)
        self.send_response(404 if server.mode == "missing" else 200)
        self.send_header("Content-Length", str(len(server.content)))
        self.end_headers()
        self.wfile.write(server.content[:100])
        if server.mode == "stall":
            server.started.set()
            server.released.wait(60)
        elif server.mode != "cut":
            self.wfile.write(server.content[:99:-1] if server.mode == "wrong" else server.content[100:])

    def log_message(self, *_):
        pass


@pytest.fixture
def server(install_plugin, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.content, server.mode, server.paths = safetensors.torch.save(create("tiny").network.state_dict()), "", []
        server.started, server.released = threading.Event(), threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        source = PLUGIN.format(url=server.url, sha256=hashlib.sha256(server.content).hexdigest())
        install_plugin("published", "published = published:PUBLISHED", source)
        monkeypatch.delenv("SLEEPZOO_MIRROR")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


def status():
    return sleepzoo.list_models("published-lab")[0]["status"]


def folders(tmp_path):
    return [path.name for path in (tmp_path / "zoo" / "models").iterdir() if path.is_dir()]


def test_pull_shows_licence_and_progress_and_downloads_once(server, tmp_path):
    assert "sleepzoo pull published" in cli("stage", "a.edf", "-m", "published", fails=True).stderr
    result = cli("pull", "published")
    assert result.stdout == f"{tmp_path / 'zoo' / 'models' / 'published-lab'}\n"
    assert "CC-BY-NC-4.0" in result.stderr
    assert "100%" in result.stderr
    cli("pull", "published-lab")
    assert (server.paths, status()) == (["/w.bin"], "cached")


def test_a_mirror_may_be_an_address_or_a_folder(server, tmp_path, monkeypatch):
    monkeypatch.setenv("SLEEPZOO_MIRROR", f"{server.url}/mirror/")
    (sleepzoo.pull("published") / "encoder.onnx").write_bytes(b"damaged")
    (tmp_path / "a mirror" / "published-lab").mkdir(parents=True)
    (tmp_path / "a mirror" / "published-lab" / "w.bin").write_bytes(server.content)
    monkeypatch.setenv("SLEEPZOO_MIRROR", "a mirror")
    assert sleepzoo.load(sleepzoo.pull("published")).name == "published-lab"
    assert server.paths == ["/mirror/published-lab/w.bin"]


@pytest.mark.parametrize(("mode", "message"), [("wrong", "SHA-256"), ("cut", "was cut"), ("missing", "Cannot fetch")])
def test_a_bad_download_leaves_nothing(server, tmp_path, mode, message):
    server.mode = mode
    assert message in cli("pull", "published", fails=True).stderr
    assert (folders(tmp_path), status()) == ([], "pullable")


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
