"""The script that `process.py` runs. It writes the names of a MATLAB file's arrays, and then each array, as .npy."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

# Each thread of the linear algebra library would take a share of the memory limit.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np


def arrays_in(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Flatten a variable. A cell array becomes an array of texts, and so does each field of an array of structs."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        value = {field: [each.get(field) for each in value] for field in value[0]}
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from arrays_in(f"{name}.{field}" if name else field, inner)
    elif isinstance(value, list):
        yield name, np.array([_text(each) for each in value], str)
    elif (array := np.asarray(value)).dtype.kind in "biufU" and not name.startswith("__"):
        yield name, array.squeeze()


def _text(cell: Any) -> str:
    while isinstance(cell, list | np.ndarray) and getattr(cell, "ndim", 1) > 0 and len(cell) == 1:
        cell = cell[0]
    if isinstance(cell, str):
        return cell
    return f"{float(cell):.15g}" if np.isscalar(cell) or getattr(cell, "shape", None) == () else ""


def main(path: str, reader: str, seconds: str, memory: str, *variables: str) -> None:
    # Windows has no such limits. There, the caller's timeout is the only one.
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds), int(seconds) + 1))
        resource.setrlimit(resource.RLIMIT_DATA, (int(memory), int(memory)))
    if reader == "hdf5":
        from pymatreader import read_mat

        content = read_mat(path, variable_names=list(variables) or None)
    else:
        from scipy.io import loadmat

        content = loadmat(path, variable_names=list(variables) or None, simplify_cells=True, appendmat=False)
    arrays = dict(arrays_in("", content))
    for array in (np.array(list(arrays), str), *arrays.values()):
        np.save(sys.stdout.buffer, array)


if __name__ == "__main__":
    main(*sys.argv[1:])
