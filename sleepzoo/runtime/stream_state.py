"""A stream's saved state: a marker, a checksum, and arrays in the safetensors format. It is data, never code."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.runtime.sessions import Arrays

MARKER = b"sleepzoo stream 1\n"
CHECKSUM_BYTES = hashlib.sha256().digest_size
# The entry that holds everything but the arrays, as JSON.
FIELDS = "fields"


def pack(fields: Mapping[str, Any], arrays: Arrays) -> bytes:
    from safetensors.numpy import save

    text = np.frombuffer(json.dumps(fields).encode(), np.uint8)
    body = save({FIELDS: text} | {name: np.ascontiguousarray(value) for name, value in arrays.items()})
    return MARKER + hashlib.sha256(body).digest() + body


def unpack(state: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    from safetensors.numpy import load

    if not isinstance(state, bytes | bytearray | memoryview):
        raise SleepzooError(f"A state is the bytes that save_state gave, not {type(state).__name__}.")
    state = bytes(state)
    if not state.startswith(MARKER):
        raise SleepzooError("This is not a state that save_state gave, or it is from a later sleepzoo.")
    checksum, body = state[len(MARKER) :][:CHECKSUM_BYTES], state[len(MARKER) + CHECKSUM_BYTES :]
    # A device may lose power while it writes.
    if hashlib.sha256(body).digest() != checksum:
        raise SleepzooError("The saved state is damaged or incomplete. Restore an earlier one, or start a new stream.")
    arrays = load(body)
    return json.loads(arrays.pop(FIELDS).tobytes()), arrays
