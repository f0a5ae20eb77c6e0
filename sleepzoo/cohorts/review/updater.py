"""Keeping a study's table and reports up to date in the background, so that a save never waits for them."""

import threading

from sleepzoo.cohorts.ledger import SUMMARY
from sleepzoo.cohorts.results import Results
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, log

# Reports are slow to draw, so they wait for a pause in the edits. An update that failed is tried again this often.
PAUSE_SECONDS = 5


class Updater:
    """Update once at the start, which repairs the table after a killed server, and then after every `request`."""

    def __init__(self, results: Results) -> None:
        # Why the table is out of date, or "".
        self.problem = ""
        self._results, self._requested, self._closing = results, threading.Event(), False
        self._requested.set()
        self._thread = threading.Thread(target=self._run, name="sleepzoo-table", daemon=True)
        self._thread.start()

    def request(self) -> None:
        self._requested.set()

    def close(self) -> None:
        """Stop, after a last update."""
        self._closing = True
        self._requested.set()
        self._thread.join()

    def update(self, reports: bool = False) -> bool:
        """Update now, and return whether that succeeded."""
        with collecting_warnings() as warnings:
            try:
                is_updated = self._results.update(reports=reports)
                problem = "" if is_updated else f"{SUMMARY} will be updated when the other run in this folder ends."
            except (SleepzooError, OSError) as error:
                problem = f"{SUMMARY} could not be updated, which does not affect the saved corrections. {error}"
        for message in warnings:
            log.warning(f"Warning: {message}")
        if problem and problem != self.problem:
            log.warning(problem)
        self.problem = problem
        return not problem

    def _run(self) -> None:
        is_complete = False
        while not self._closing:
            is_pause = not self._requested.wait(None if is_complete else PAUSE_SECONDS)
            self._requested.clear()
            is_complete = self.update(reports=is_pause) and is_pause
        self.update(reports=True)
