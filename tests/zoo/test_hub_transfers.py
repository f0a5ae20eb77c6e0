"""Files on their way to and from the Hub, by Xet and by LFS, and the Hub's own cache. None of it needs torch."""

import os
import sys
import time

import huggingface_hub
import pytest
from huggingface_hub import constants
from huggingface_hub.utils._xet import abort_xet_session

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.zoo import hub as hub_module
from sleepzoo.zoo.bundle import HASHED
from support import cli, command, run, write_night
from support.hub_server import TOKEN, publish

ADDRESS = "hf:them/model"


@pytest.fixture
def bundle():
    return sleepzoo.pull("seqsleepnet-starter")


@pytest.fixture(autouse=True)
def impatient(monkeypatch, tmp_path):
    """The libraries retry as often as they would, without the waits, and start with an empty cache."""
    sleep = time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: sleep(min(seconds, 0.001)))
    monkeypatch.setenv("HF_XET_CLIENT_RETRY_MAX_DURATION", "1ms")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hf"))
    abort_xet_session()


@pytest.fixture(params=["xet", "lfs"])
def protocol(request, monkeypatch):
    if request.param == "xet":
        pytest.importorskip("hf_xet")
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_XET", request.param == "lfs")
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    return request.param


def test_a_bundle_goes_up_and_comes_down_whole(hub, bundle, protocol):
    folder = sleepzoo.pull(sleepzoo.push(bundle, "lab/mine"))
    assert all((folder / name).read_bytes() == (bundle / name).read_bytes() for name in HASHED)
    fetched = {request.split("/")[1] for request in hub.storage.requests if request.startswith("GET")}
    assert ("xorb" in fetched, "lfs" in fetched) == (protocol == "xet", protocol == "lfs")


FAILURES = ["down", "cut", 403, 404, 500, "page", "page 403"]


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failed_download_gives_one_message_or_the_cached_commit(hub, bundle, protocol, failure, caplog):
    first = publish(hub, bundle)
    hub.storage.failure = failure
    with pytest.raises(
        SleepzooError, match=r"^The transfer of hf:them/model failed \(.*Try again|login page"
    ) as caught:
        sleepzoo.pull(ADDRESS)
    assert "secret" not in str(caught.value) + caplog.text
    assert not isinstance(failure, int) or f"(HTTP {failure})" in str(caught.value)
    assert hub_module.pulled() == []
    hub.storage.failure = None
    folder = sleepzoo.pull(ADDRESS)
    publish(hub, bundle, README_md=b"new")
    hub.storage.failure = failure
    with pytest.warns(SleepzooWarning, match=f"(failed|login page).*Using the cached commit {first}"):
        assert sleepzoo.pull(ADDRESS) == folder


@pytest.mark.parametrize("failure", ["down", 403, 404, 500, "page 403"])
def test_a_failed_upload_gives_one_message_and_no_commit(hub, bundle, protocol, failure):
    hub.storage.failure = failure
    with pytest.raises(SleepzooError, match=r"^The transfer of hf:lab/mine failed \(|login page"):
        sleepzoo.push(bundle, "lab/mine")
    assert not hub.repos["lab/mine"].commits


def test_the_hubs_own_reason_is_shown(hub, bundle, protocol):
    hub.refusal = (403, "Private repository storage limit reached")
    message = cli("push", bundle, "lab/mine", fails=True).stderr
    assert "storage limit reached" in message
    assert "token" not in message


def test_a_wrong_token_is_called_that(hub, bundle, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", "hf_expired")
    for arguments in (("pull", ADDRESS), ("push", bundle, "mine")):
        assert "refused your token" in cli(*arguments, fails=True).stderr


@pytest.mark.parametrize("failure", ["page", "page 401", "page 403", "page 404", "page 511", 407, "login"])
def test_a_proxys_page_is_not_taken_for_the_hubs_answer(hub, bundle, failure, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    publish(hub, bundle)
    folder = sleepzoo.pull(ADDRESS)
    hub.failure = failure
    with pytest.warns(SleepzooWarning, match="not the Hub's.*login page of a proxy.*Using the cached commit"):
        assert sleepzoo.pull(ADDRESS) == folder
    for arguments in (("pull", "hf:them/other"), ("push", bundle, "mine"), ("push", bundle, "lab/mine")):
        assert "login page of a proxy" in cli(*arguments, fails=True).stderr


def test_a_proxys_page_in_place_of_a_file_is_named(hub, bundle):
    publish(hub, bundle)
    hub.failure = "page for files"
    assert "login page of a proxy" in cli("pull", ADDRESS, fails=True).stderr


def test_every_file_comes_from_one_commit_even_if_the_branch_moves(hub, bundle, monkeypatch):
    first, model_info = publish(hub, bundle, README_md=b"first"), huggingface_hub.HfApi.model_info

    def answer_then_move(*arguments, **options):
        answer = model_info(*arguments, **options)
        publish(hub, bundle, README_md=b"later")
        return answer

    monkeypatch.setattr(huggingface_hub.HfApi, "model_info", answer_then_move)
    folder = sleepzoo.pull(ADDRESS)
    assert (folder.name, (folder / "README.md").read_bytes()) == (first, b"first")


def test_a_pinned_commit_gives_its_own_files_and_not_the_newest(hub, bundle):
    first, _ = publish(hub, bundle, README_md=b"first"), publish(hub, bundle, README_md=b"later")
    assert (sleepzoo.pull(ADDRESS) / "README.md").read_bytes() == b"later"
    for folder in (sleepzoo.load(f"{ADDRESS}@{first}").path, sleepzoo.pull(f"{ADDRESS}@{first}")):
        assert (folder / "README.md").read_bytes() == b"first"
    assert (sleepzoo.load(ADDRESS).path / "README.md").read_bytes() == b"later"


@pytest.mark.parametrize("scheme", ["socks5", "socks"])
def test_a_socks_proxy_names_what_it_needs(hub, monkeypatch, scheme):
    monkeypatch.setitem(sys.modules, "socksio", None)
    monkeypatch.setenv("all_proxy", f"{scheme}://me:secret@127.0.0.1:{hub.server_port}")
    huggingface_hub.close_session()
    message = cli("pull", ADDRESS, fails=True).stderr
    assert "pip install socksio" in message
    assert "secret" not in message


def test_a_full_disk_is_not_blamed_on_the_network(hub, bundle, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    publish(hub, bundle)
    monkeypatch.setattr(huggingface_hub.HfApi, "hf_hub_download", full)
    assert "on this machine: No space left" in cli("pull", ADDRESS, fails=True).stderr


def test_what_was_pulled_is_listed(hub, bundle):
    first, _ = publish(hub, bundle), publish(hub, bundle, README_md=b"new")
    addresses = [ADDRESS, f"{ADDRESS}@{first}"]
    expected = [(address, sleepzoo.pull(address)) for address in addresses]
    assert hub_module.pulled() == expected


def test_a_cluster_stages_from_the_hubs_own_cache(hub, bundle, tmp_path):
    publish(hub, bundle)
    snapshot = huggingface_hub.snapshot_download("them/model")
    assert os.path.islink(f"{snapshot}/front.onnx")
    write_night(tmp_path / "night.edf", 20)
    hub.reset()
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": constants.HF_HUB_CACHE}
    run(command("stage", "night.edf", "-m", ADDRESS), env=offline)
    assert hub.requests == []
    expected = sleepzoo.stage("night.edf", bundle).stages
    assert sleepzoo.read_hypnogram("night.sleepzoo.csv").stages == expected
    assert sleepzoo.stage("night.edf", snapshot).stages == expected


def test_the_hubs_own_cache_must_be_whole_and_sound(hub, bundle, monkeypatch):
    commit = publish(hub, bundle)
    snapshot = huggingface_hub.snapshot_download("them/model")
    hub.failure = "down"
    with pytest.warns(SleepzooWarning, match=f"Using the cached commit {commit}"):
        assert str(sleepzoo.pull(ADDRESS)) == snapshot
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert str(sleepzoo.load(f"{ADDRESS}@{commit}").path) == snapshot
    blob = os.path.realpath(f"{snapshot}/front.onnx")
    os.chmod(blob, 0o600)
    with open(blob, "ab") as file:
        file.write(b"\0")
    with pytest.raises(SleepzooError, match="SHA-256"):
        sleepzoo.load(ADDRESS)
    os.remove(blob)
    with pytest.raises(SleepzooError, match=r"no whole copy.*hf download them/model"):
        sleepzoo.load(ADDRESS)


def test_the_client_reports_no_usage_unless_the_user_says_so():
    pytest.importorskip("hf_xet")
    script = (
        "from sleepzoo.zoo.hub_client import client; client(); import hf_xet, huggingface_hub.constants as c;"
        "print(c.HF_HUB_DISABLE_TELEMETRY, dict(hf_xet.XetConfig().items()).get('telemetry.enabled', False))"
    )
    unset = {name: value for name, value in os.environ.items() if "TELEMETRY" not in name or "ORT" in name}
    assert run([sys.executable, "-c", script], env=unset).stdout == "True False\n"
    assert run([sys.executable, "-c", script], env=unset | {"HF_HUB_DISABLE_TELEMETRY": "0"}).stdout.startswith("False")
