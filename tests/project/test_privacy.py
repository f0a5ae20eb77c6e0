"""Nothing is sent anywhere. ONNX Runtime is a stand-in here, so that a failure could not report either."""

import os
import sys

import pytest

from support import run

STAND_IN = """import os
print("switch at import:", os.environ.get("ORT_DISABLE_TELEMETRY"))
def disable_telemetry_events():
    print("events off")
def SessionOptions():
    raise SystemExit
"""


@pytest.mark.parametrize(
    ("switch", "first", "expected"),
    [
        (None, "", "switch at import: 1\nevents off\n"),
        (None, "import sleepzoo, onnxruntime", "switch at import: 1\nevents off\n"),
        (None, "import onnxruntime", "switch at import: None\nevents off\n"),
        ("0", "", "switch at import: 0\n"),
    ],
)
def test_onnx_runtimes_reports_are_off_unless_the_user_asks(tmp_path, switch, first, expected):
    (tmp_path / "onnxruntime.py").write_text(STAND_IN)
    environment = {name: value for name, value in os.environ.items() if name != "ORT_DISABLE_TELEMETRY"}
    environment |= {"ORT_DISABLE_TELEMETRY": switch} if switch else {}
    script = f"{first}\nimport sleepzoo\nsleepzoo.load(threads=1).predict([0.0] * 3000)"
    assert run([sys.executable, "-c", script], env=environment).stdout == expected
