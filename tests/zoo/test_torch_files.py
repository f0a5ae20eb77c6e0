"""Torch's checkpoints are read as data."""

import io
import pickle
import sys
import zipfile

import numpy as np
import pytest

from sleepzoo import SleepzooError
from sleepzoo.plugin import read_torch_checkpoint
from sleepzoo.zoo.torch_files import MAGIC_NUMBER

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
