import importlib.util
import os
import signal
import socket
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from support.hub_server import Hub

HERE = Path(__file__).parent
SHARED = HERE.parent.parent / "shared"

# One test downloads a timm backbone from the real Hub. All others use the local stand-in.
os.environ.setdefault("SLEEPZOO_TEST_HF_ENDPOINT", os.environ.get("HF_ENDPOINT", "https://huggingface.co"))

# huggingface_hub reads these once, when it is imported.
HUB, HF_HOME = Hub(), tempfile.TemporaryDirectory()
for name in ("HF_TOKEN", "HF_HUB_OFFLINE", "SLEEPZOO_HUB_OWNER"):
    os.environ.pop(name, None)
os.environ.update(
    HF_ENDPOINT=HUB.url,
    HF_HOME=HF_HOME.name,
    HF_HUB_DISABLE_TELEMETRY="1",
    OMP_NUM_THREADS="1",
    OPENVINO_TELEMETRY_OPTOUT="1",
    ORT_DISABLE_TELEMETRY="1",
    PYTHONPATH=os.pathsep.join([str(HERE / "site"), str(HERE)]),
    SLEEPZOO_HOME=f"{HF_HOME.name}/zoo",
    SLEEPZOO_MIRROR=f"{HF_HOME.name}/no-mirror",
    no_proxy="127.0.0.1,localhost",
)
sys.path.append(str(HERE / "site"))

# The base install's tests also run with no extra: see .ci/check-lowest.
if not importlib.util.find_spec("torch"):
    collect_ignore_glob = [
        "networks/*",
        "training/*",
        "plugins/test_baselines.py",
        "plugins/test_paper*.py",
        "project/test_docstrings.py",
        "project/test_released_api.py",
    ]

# A shell's background job ignores Ctrl-C, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """An empty cache and working folder, and no way off this machine."""
    monkeypatch.setenv("SLEEPZOO_HOME", str(tmp_path / "zoo"))
    monkeypatch.chdir(tmp_path)
    connect = socket.socket.connect

    def loopback_only(self, address):
        assert isinstance(address, str) or address[0] in ("127.0.0.1", "::1", "localhost"), address
        return connect(self, address)

    monkeypatch.setattr(socket.socket, "connect", loopback_only)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real recordings and checkpoints in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def pulled(shared, tmp_path_factory):
    """Converts the authors' weights of a given name, once."""
    import sleepzoo

    home = tmp_path_factory.mktemp("pulled")

    def pull(name):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SLEEPZOO_HOME", str(home))
            patch.setenv("SLEEPZOO_MIRROR", str(shared / "upstream"))
            return sleepzoo.pull(name)

    return pull


@pytest.fixture
def hub():
    HUB.reset()
    return HUB


@pytest.fixture(scope="session")
def model():
    import sleepzoo

    return sleepzoo.load(threads=1)


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """Six simulated nights of five subjects."""
    from support import write_night

    folder = tmp_path_factory.mktemp("cohort")
    for seed, name in enumerate(["p1_night1", "p1_night2", "p2", "p3", "p4", "p5"]):
        write_night(folder / f"{name}.edf", seed=seed)
    return folder


@pytest.fixture(scope="session")
def tiny(cohort, tmp_path_factory):
    pytest.importorskip("torch")
    import sleepzoo

    return sleepzoo.train("tiny", cohort, tmp_path_factory.mktemp("tiny"), licence="MIT")


@pytest.fixture(scope="session")
def random_bundle(tmp_path_factory):
    """Writes an architecture with random weights as a bundle, once for each set of options."""
    torch = pytest.importorskip("torch")

    from sleepzoo.networks.onnx_bundle import write_bundle
    from sleepzoo.nn import create
    from sleepzoo.zoo.config import About

    made = {}

    def make(name, **options):
        if (key := repr((name, options))) not in made:
            torch.manual_seed(0)
            folder = tmp_path_factory.mktemp(name)
            made[key] = write_bundle(create(name, **options), About(name=f"{name}-random"), folder).folder
        return made[key]

    return make


@pytest.fixture
def install_plugin(tmp_path, monkeypatch):
    """Lays a one-module package, with its entry points, where this process and its children find it."""
    from sleepzoo.zoo import registry

    site, modules = tmp_path / "site", []

    def forget():
        registry._entry_points.cache_clear()
        registry._load.cache_clear()

    def install(module, entry_points, source):
        metadata = site / f"{module}-1.0.dist-info"
        metadata.mkdir(parents=True)
        (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1.0\n")
        (metadata / "entry_points.txt").write_text(f"[sleepzoo.plugins]\n{entry_points}\n")
        (site / f"{module}.py").write_text(source)
        monkeypatch.syspath_prepend(site)
        monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
        modules.append(module)
        forget()

    yield install
    for module in modules:
        sys.modules.pop(module, None)
    forget()


@pytest.fixture
def recording(tmp_path):
    """Makes an EDF file of a given length, to lay a hypnogram on."""
    import numpy as np

    from support import channel, write_edf

    def make(seconds, **fields):
        return write_edf(tmp_path / "a.edf", [channel("C4", np.arange(seconds), 1)], **{"date": "30.05.24"} | fields)

    return make


@pytest.fixture
def read(tmp_path):
    """Saves a text as a file, and reads that as a hypnogram."""
    from sleepzoo import read_hypnogram

    def read(text, name="scoring.txt", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_hypnogram(tmp_path / name, **options)

    return read
