"""ONNX Runtime reports its use, with a device id and hashes of the weights, unless it is told not to."""

import os
from functools import cache
from types import ModuleType

SWITCH = "ORT_DISABLE_TELEMETRY"


@cache
def import_onnxruntime() -> ModuleType:
    """Import the module with its reports off, unless the user has set the switch to ask for them."""
    os.environ.setdefault(SWITCH, "1")
    import onnxruntime

    if os.environ[SWITCH].strip().lower() not in ("0", "false", "no", "off"):
        # The variable comes too late if the caller imported the library first, and Windows does not read it.
        onnxruntime.disable_telemetry_events()
    return onnxruntime
