"""Reading a MATLAB file in a separate process, since one wrong byte can crash SciPy's and HDF5's native code."""

import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sleepzoo.domain.errors import SleepzooError, require_extra

# The limits on the work: a base, and a share that grows with the file.
BASE_SECONDS, BYTES_PER_SECOND = 8, 2**17
BASE_MEMORY, MEMORY_PER_BYTE = 2**29, 40
# A busy computer or a slow disk may need this many times the processor's seconds.
PATIENCE = 15


def is_hdf5(path: Path) -> bool:
    """Tell whether the file was saved with `-v7.3`."""
    with path.open("rb") as file:
        head = file.read(128)
    return head.startswith(b"MATLAB 7.3") or b"HDF5 schema" in head


def read_in_process(path: Path, variables: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Read the arrays of numbers or texts, without axes of length one. A struct's are named as in "night.stages"."""
    if hdf5 := is_hdf5(path):
        require_extra("matlab", f"Reading {path}, which is in MATLAB's format 7.3,", "pymatreader")
    size = path.stat().st_size
    seconds, memory = BASE_SECONDS + size // BYTES_PER_SECOND, BASE_MEMORY + MEMORY_PER_BYTE * size
    over_limit = f"reading it takes more than the limit of {seconds:,} s or {memory >> 20:,} MiB for a file of its size"
    # With -P, nothing is imported from the working folder or from the script's.
    script = [sys.executable, "-P", Path(__file__).with_name("worker.py")]
    command = [*script, path.absolute(), "hdf5" if hdf5 else "scipy", seconds, memory, *variables]
    with tempfile.TemporaryFile() as output:
        try:
            done = subprocess.run(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.PIPE,
                timeout=PATIENCE * seconds,
            )
        except subprocess.TimeoutExpired as error:
            raise SleepzooError(f"{path} cannot be read: {over_limit}.") from error
        if done.returncode == 0:
            output.seek(0)
            return {name: np.load(output) for name in np.load(output).tolist()}
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
    if "MemoryError" in last_line or -done.returncode == getattr(signal, "SIGXCPU", None):
        raise SleepzooError(f"{path} cannot be read: {over_limit}.")
    cause = last_line if done.returncode == 1 else "the MATLAB reader crashed on it"
    raise SleepzooError(f"{path} cannot be read: it is damaged or truncated ({cause}). Copy or save it again.")
