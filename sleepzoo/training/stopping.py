"""Postponing Ctrl-C and SIGTERM until a checkpoint has been written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType


@dataclass
class StopRequest:
    """The number of the signal that has arrived, or 0."""

    number: int = 0


@contextmanager
def postponing_signals() -> Iterator[StopRequest]:
    """Record a signal during the block, and act on it afterwards. A second Ctrl-C acts at once."""
    request = StopRequest()

    def record(number: int, frame: FrameType | None) -> None:
        # SIGTERM often comes twice: from the cluster, and again from torchrun.
        if number == request.number == signal.SIGINT:
            raise KeyboardInterrupt
        request.number = number

    # Only the main thread can set handlers. A signal that is ignored, or handled outside Python, is left so.
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {
        int(number): signal.signal(number, record)
        for number in numbers
        if signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield request
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    if request.number:
        # Python's own handler of Ctrl-C raises KeyboardInterrupt here.
        if callable(handler := earlier.get(request.number)):
            handler(request.number, None)
        raise SystemExit(128 + request.number)
