"""Unpacking the files that torch writes, without running anything in them.

All of torch's formats hold pickles, and a pickle names the functions that rebuild its objects. Here no name is
looked up: each becomes an empty class that only records what it is called with.
"""

import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, BinaryIO

from sleepzoo.domain.limits import MAX_MODEL_BYTES

# The first pickle in a file of the format before torch 1.6.
MAGIC_NUMBER = 0x1950A86A20F9469CFC6C
# NumPy's type for each class of storage and each of torch's newer types.
NUMBER_TYPES = {
    "FloatStorage": "<f4", "DoubleStorage": "<f8", "HalfStorage": "<f2", "BFloat16Storage": "<u2",
    "LongStorage": "<i8", "IntStorage": "<i4", "ShortStorage": "<i2", "CharStorage": "i1", "ByteStorage": "u1",
    "BoolStorage": "b1", "ComplexFloatStorage": "<c8", "ComplexDoubleStorage": "<c16",
    "uint16": "<u2", "uint32": "<u4", "uint64": "<u8",
}  # fmt: skip


class Record(dict[Any, Any]):
    """Stands for any object in a pickle. It is a dict because a state dict's items arrive by assignment."""

    arguments: tuple[Any, ...] = ()
    state: Any = None
    # Every record of the same file.
    made: list["Record"]
    __hash__ = object.__hash__  # type: ignore[assignment]
    __eq__ = object.__eq__

    # A named tuple is given its values here, and pickle never calls its __init__.
    def __new__(cls, *arguments: Any, **keywords: Any) -> "Record":
        record = super().__new__(cls)
        record.arguments = arguments
        record.update(keywords)
        cls.made.append(record)
        return record

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def append(self, item: Any) -> None:
        self[len(self)] = item


@dataclass(frozen=True)
class Storage:
    """A block of numbers, of which tensors are views."""

    kind: str
    key: str
    # Up to torch 0.3, a storage could start inside another.
    offset: int = 0


@dataclass
class Archive:
    """What a file holds."""

    # The saved object, and any others by their names.
    roots: dict[str, Any] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)
    # For each storage's key, a function that gives its bytes.
    storages: dict[str, Callable[[], bytes]] = field(default_factory=dict)


def number_type(kind: str) -> str:
    if kind not in NUMBER_TYPES:
        raise ValueError(f"it holds numbers of the type {kind}, which NumPy does not have.")
    return NUMBER_TYPES[kind]


def open_archive(content: bytes) -> Archive:
    if content.startswith(b"PK"):
        return _open_zip(content)
    if content[257:262] == b"ustar":
        raise ValueError("it is a tar archive. Unpack it, or load it with torch and save it again.")
    return _open_legacy(content)


class _InertUnpickler(pickle.Unpickler):
    def __init__(self, file: BinaryIO, archive: Archive, folder: str = "") -> None:
        # Python 2 wrote text and bytes alike, and Latin-1 takes both.
        super().__init__(file, encoding="latin-1")
        self._records, self._folder = archive.records, folder
        self.kinds: dict[str, str] = {}

    def find_class(self, module: str, name: str) -> type:
        return type(name, (Record,), {"made": self._records})

    def persistent_load(self, identity: Any) -> Any:
        # In the older format, the class of a whole module comes this way, with its source code, which is ignored.
        if identity[0] == "module":
            return identity[1]
        _, kind, key, _device, _length, *view = identity
        storage = Storage(kind.__name__, f"{self._folder}{key}", view[0][1] if view and view[0] else 0)
        self.kinds[storage.key] = storage.kind
        return storage


def _open_zip(content: bytes) -> Archive:
    """Read the format since torch 1.6: NAME/data.pkl, with each storage as NAME/data/KEY.

    A TorchScript archive also has NAME/constants.pkl, laid out in the same way.
    """
    import zipfile

    zipped, archive = zipfile.ZipFile(io.BytesIO(content)), Archive()
    if sum(member.file_size for member in zipped.infolist()) > MAX_MODEL_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_MODEL_BYTES >> 30} GiB.")
    for member in zipped.infolist():
        # Torch can be told to write no checksums. It then writes zeros.
        member.CRC = member.CRC or None  # type: ignore[assignment]
        archive.storages[member.filename.partition("/")[2]] = cache(partial(zipped.read, member))
    if "data.pkl" not in archive.storages:
        raise ValueError("it is a zip file with no data.pkl. Save the module's state_dict() with torch.save.")
    if "byteorder" in archive.storages and archive.storages["byteorder"]() != b"little":
        raise ValueError("it was saved on a big-endian machine.")
    for part, name in (("data", ""), ("constants", "constants")):
        if read := archive.storages.get(f"{part}.pkl"):
            archive.roots[name] = _InertUnpickler(io.BytesIO(read()), archive, f"{part}/").load()
    return archive


def _open_legacy(content: bytes) -> Archive:
    """Read the older format: five pickles in a row, then each storage as its length and its numbers."""
    import numpy as np

    file, archive = io.BytesIO(content), Archive()
    if _InertUnpickler(file, archive).load() != MAGIC_NUMBER:
        raise ValueError("it does not start as one.")
    _protocol, system = (_InertUnpickler(file, archive).load() for _ in range(2))
    if not system.get("little_endian", True):
        raise ValueError("it was saved on a big-endian machine.")
    unpickler = _InertUnpickler(file, archive)
    archive.roots[""] = unpickler.load()
    for key in _InertUnpickler(file, archive).load():
        size = int.from_bytes(file.read(8), "little") * np.dtype(number_type(unpickler.kinds[key])).itemsize
        archive.storages[key] = partial(bytes, file.read(size))
    return archive
