"""Torch's checkpoints are read as data."""

import argparse
import collections
import io
import pickle
import sys
import warnings
import zipfile

import numpy as np
import pytest

from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.plugin import read_torch_checkpoint
from sleepzoo.zoo.torch_archive import MAGIC_NUMBER

NUMBERS = np.arange(4, dtype="<f4")


def tensor_pickle(offset=0, size=4, step=1):
    """A tensor over storage 0, in pickle's text opcodes, so that these tests need no torch."""
    storage = "(Vstorage\nctorch\nFloatStorage\nV0\nVcpu\nI4\ntQ"
    return f"ctorch._utils\n_rebuild_tensor_v2\n({storage}I{offset}\n(I{size}\nt(I{step}\nttR"


def as_zip(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("saved/data.pkl", text)
        archive.writestr("saved/data/0", NUMBERS.tobytes())
    return buffer.getvalue()


def as_legacy(text):
    opening = b"".join(pickle.dumps(each) for each in (MAGIC_NUMBER, 1001, {}))
    return opening + text.encode() + pickle.dumps(["0"]) + (4).to_bytes(8, "little") + NUMBERS.tobytes()


@pytest.mark.parametrize("pack", [as_zip, as_legacy])
@pytest.mark.parametrize("call", ["cnamed_in_a_file\ntouch\n(Vcalled\ntR", "(Vcalled\ninamed_in_a_file\ntouch\n"])
def test_a_callable_that_a_file_names_is_neither_imported_nor_called(tmp_path, monkeypatch, pack, call):
    (tmp_path / "named_in_a_file.py").write_text("def touch(name):\n    open(name, 'w').close()\n")
    monkeypatch.syspath_prepend(tmp_path)
    tensors = read_torch_checkpoint(pack(f"(Vhook\n{call}Vweight\n{tensor_pickle()}d."))
    np.testing.assert_equal(tensors, {"weight": NUMBERS})
    assert "named_in_a_file" not in sys.modules
    assert not (tmp_path / "called").exists()
    # The ordinary unpickler does both, so the file is a fair test.
    pickle.loads(f"{call}.".encode())
    assert sys.modules.pop("named_in_a_file")
    assert (tmp_path / "called").exists()


@pytest.mark.parametrize("is_zip", [True, False])
def test_tensors_equal_torchs(tmp_path, is_zip):
    torch = pytest.importorskip("torch")
    module = torch.nn.Sequential(torch.nn.Conv1d(1, 2, 3, bias=False), torch.nn.BatchNorm1d(2), torch.nn.GRU(2, 3))
    grid = torch.arange(24.0).reshape(4, 6)
    odd = {"view": grid.T[1:, ::2], "scalar": grid[2, 3], "empty": grid[:0], "half": grid.half(), "flag": grid > 5}
    saved = {"whole": module, "state": module.state_dict(), "odd": odd, "list": [1, grid.bfloat16()], "set": {2}}
    torch.save(saved, "saved.pt", _use_new_zipfile_serialization=is_zip)
    expected = {f"{key}.{name}": value for key in ("whole", "state") for name, value in module.state_dict().items()}
    expected |= {f"odd.{name}": value for name, value in odd.items()} | {"list.1": grid}
    tensors = read_torch_checkpoint(tmp_path / "saved.pt")
    assert list(tensors) == list(expected)
    for name, value in expected.items():
        np.testing.assert_array_equal(tensors[name], value.numpy(), strict=True)


Pair = collections.namedtuple("Pair", "epoch weights")


class Slotted:
    __slots__ = ("weight",)


def assert_same(tensors, expected):
    assert list(tensors) == list(expected)
    for name, value in expected.items():
        np.testing.assert_array_equal(tensors[name], value.detach().resolve_conj().resolve_neg().numpy(), strict=True)


@pytest.mark.parametrize("is_zip", [True, False])
@pytest.mark.parametrize("protocol", [2, 4])
def test_tensors_inside_any_object_equal_those_of_torchs_own_loader(is_zip, protocol):
    torch = pytest.importorskip("torch")
    grid, module, slotted = torch.arange(24.0).reshape(4, 6), torch.nn.Linear(2, 2), Slotted()
    module.scale, module.plain, slotted.weight = torch.nn.Buffer(grid[1]), grid[2, 1:], grid[3]
    waves = torch.complex(grid[0], grid[1]).conj()
    saved = {"pair": Pair(3, {"w": grid[2:]}), "args": argparse.Namespace(mean=grid[1:, 3]), "module": module}
    saved |= {"slotted": slotted, "queue": collections.deque([grid[:1]]), "buffer": torch.nn.Buffer(grid.T)}
    torch.save(saved, "a.pt", _use_new_zipfile_serialization=is_zip, pickle_protocol=protocol)
    loaded = torch.load("a.pt", weights_only=False)
    expected = {"pair.1.w": loaded["pair"].weights["w"], "args.mean": loaded["args"].mean}
    expected |= {f"module.{name}": value for name, value in loaded["module"].state_dict().items()}
    expected |= {"module.plain": loaded["module"].plain, "slotted.weight": loaded["slotted"].weight}
    assert_same(read_torch_checkpoint("a.pt"), expected | {"queue.0": loaded["queue"][0], "buffer": loaded["buffer"]})
    odd = {
        "conjugate": waves,
        "negative": torch.complex(grid[2], grid[3]).conj().imag,
        "unsigned": grid.to(torch.uint16)[1:],
    }
    torch.save(odd, "odd.pt")
    assert_same(read_torch_checkpoint("odd.pt"), torch.load("odd.pt"))


def test_an_archive_with_no_checksums_is_read():
    torch = pytest.importorskip("torch")
    torch.serialization.set_crc32_options(False)
    try:
        torch.save({"weight": torch.arange(6.0)}, "a.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    with zipfile.ZipFile("a.pt") as archive:
        assert archive.testzip() is not None
    assert_same(read_torch_checkpoint("a.pt"), torch.load("a.pt"))


def test_a_torchscript_archive_gives_its_state_dict_and_its_constants():
    torch = pytest.importorskip("torch")
    layers = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3)).eval()
    recurrent, frozen = torch.nn.GRU(2, 3), torch.nn.Linear(2, 3, bias=False).eval()
    # Torch has deprecated TorchScript, but its files are still shared.
    with warnings.catch_warnings(action="ignore"):
        torch.jit.trace(layers, torch.ones(1, 2)).save("traced.pt")
        torch.jit.script(recurrent).save("scripted.pt")
        torch.jit.freeze(torch.jit.script(frozen)).save("frozen.pt")
    assert_same(read_torch_checkpoint("traced.pt"), layers.state_dict())
    assert_same(read_torch_checkpoint("scripted.pt"), recurrent.state_dict())
    assert_same(read_torch_checkpoint("frozen.pt"), {"constants.0": frozen.weight})


def test_a_state_dict_of_python_2_is_read():
    """Python 2 wrote an OrderedDict as a list of pairs, and torch 0.3 could start one storage inside another."""
    view = "ctorch._utils\n_rebuild_tensor\n((S'storage'\nctorch\nFloatStorage\nS'0'\nS'cpu'\nI4\n(S'1'\nI1\nI3\nttQ"
    parameter = f"ctorch.nn.parameter\nParameter\n({view}I1\n(I2\nt(I1\nttRtR"
    text = f"ccollections\nOrderedDict\n(((S'fc.weight'\n{tensor_pickle()}l(S'fc.bias'\n{parameter}lltR."
    np.testing.assert_equal(read_torch_checkpoint(as_legacy(text)), {"fc.weight": NUMBERS, "fc.bias": NUMBERS[2:]})


def test_numbers_that_are_left_out_get_a_warning():
    with pytest.warns(SleepzooWarning, match="1 NumPy array"):
        assert read_torch_checkpoint(as_zip(pickle.dumps({"weight": NUMBERS}))) == {}
    with pytest.warns(SleepzooWarning, match=r"1 tensor\(s\) that have no name"):
        assert read_torch_checkpoint(as_zip(f"({tensor_pickle()}I1\nd.")) == {}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<html>Please log in</html>", "not a torch checkpoint"),
        (pickle.dumps({}), "does not start as one"),
        (as_legacy(f"{tensor_pickle()}.")[:-1], "not a torch checkpoint"),
        (as_zip(f"{tensor_pickle()}.")[:-30], "not a torch checkpoint"),
        (as_zip(f"{tensor_pickle(offset=1)}."), "outside its storage"),
        (as_zip(f"{tensor_pickle(step=-1)}."), "outside its storage"),
        (as_zip(f"{tensor_pickle(size=2**40, step=0)}."), "limit of 2 GiB"),
        (as_zip(f"{tensor_pickle().replace('Float', 'QInt8')}."), "QInt8Storage"),
        (as_zip("ctorch._utils\n_rebuild_sparse_tensor\n(tR."), "not a plain tensor"),
        (as_zip(f"(I1\n{tensor_pickle()}V1\n{tensor_pickle()}d."), "both be named 1"),
        (as_zip("(Vstorage\nctorch\nFloatStorage\nV0\nVcpu\nI4\ntQ."), "bare storage"),
        (as_zip(f"{tensor_pickle()}.").replace(NUMBERS.tobytes(), NUMBERS[::-1].tobytes()), "CRC"),
        (as_zip(".").replace(b"data.pkl", b"data.txt"), "no data.pkl"),
        (bytes(257) + b"ustar", "tar archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_or_unusual_file_is_refused(content, message):
    with pytest.raises(SleepzooError, match=message):
        read_torch_checkpoint(content)


def test_a_file_that_refers_to_itself_is_read_and_one_that_never_ends_is_refused():
    loop, doubling = [], []
    loop.append(loop)
    for _ in range(60):
        doubling = [doubling, doubling]
    assert read_torch_checkpoint(as_zip(pickle.dumps(loop))) == {}
    with pytest.raises(SleepzooError, match="too many objects"):
        read_torch_checkpoint(as_zip(pickle.dumps(doubling)))
