"""The pool of worker processes."""

import multiprocessing
import operator
import os
import signal
import sys
import threading

import pytest

from sleepzoo.cohorts import workers

pytestmark = pytest.mark.usefixtures("real_workers")


def test_a_worker_that_crashes_costs_only_its_own_item():
    results = dict(workers.in_processes(eval, ["1", "__import__('ctypes').string_at(0)", "3", "4"], 1))
    assert [results[index] for index in (0, 2, 3)] == [1, 3, 4]
    assert "worker process crashed" in str(results[1])


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_a_worker_that_is_killed_is_said_to_be():
    ((_, error),) = workers.in_processes(signal.raise_signal, [signal.SIGKILL], 4)
    assert "lack of memory" in str(error)


def test_an_exception_in_a_worker_is_raised_in_the_caller():
    with pytest.raises(ValueError, match="invalid literal"):
        list(workers.in_processes(int, ["x"], 1))


def test_more_workers_than_windows_can_wait_for_run_at_once_and_are_all_ended(monkeypatch):
    together, closed = threading.Barrier(70, timeout=60), []

    class Worker:
        process = threading.current_thread()

        def __init__(self, may_fork):
            pass

        def call(self, function, item):
            together.wait()
            return function(item)

        def close(self):
            closed.append(self)

    monkeypatch.setattr(workers, "_Worker", Worker)
    assert dict(workers.in_processes(abs, range(140), 70)) == {number: number for number in range(140)}
    assert len(closed) == 70


def test_a_process_with_other_threads_is_never_forked(monkeypatch):
    monkeypatch.setattr(os, "fork", None, raising=False)
    timer = threading.Timer(60, print)
    timer.start()
    try:
        assert list(workers.in_processes(abs, [-1], 1, may_fork=True)) == [(0, 1)]
    finally:
        timer.cancel()


def test_a_process_that_may_have_no_children_does_the_work_itself(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert list(workers.in_processes(operator.call, [os.getpid], 2)) == [(0, os.getpid())]
