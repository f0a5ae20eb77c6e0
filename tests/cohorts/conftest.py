import pickle

import pytest

from sleepzoo.cohorts import workers


@pytest.fixture
def real_workers():
    """Ask for this to have worker processes, which take half a second each to start."""


@pytest.fixture(autouse=True)
def workers_in_this_process(request, monkeypatch):
    def copy(value):
        return pickle.loads(pickle.dumps(value))

    def in_this_process(function, items, processes, may_fork=False):
        for index, item in enumerate(items):
            yield index, copy(function(copy(item)))

    if "real_workers" not in request.fixturenames:
        monkeypatch.setattr(workers, "in_processes", in_this_process)
