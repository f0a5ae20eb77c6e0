"""A results folder as the review server sees it.

A person's corrections go to NAME.reviewed.csv, which a run never writes, so saving them needs no lock. The ledger and
the table are written only under the folder's lock. Reading needs none, since every file is replaced atomically.
"""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from sleepzoo.cohorts import ledger, rows, table
from sleepzoo.cohorts.index import need_of_review, render_index
from sleepzoo.cohorts.ledger import LEDGER, Entry, Row
from sleepzoo.cohorts.night_files import NightFiles
from sleepzoo.cohorts.tasks import Outcome
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.lights import Lights, stated_lights
from sleepzoo.domain.recording import Recording
from sleepzoo.io.atomic import PathLike


@dataclass(frozen=True)
class NightResult:
    # The hypnogram's path within the folder.
    name: str
    row: Row
    warnings: list[str]
    sketch: str
    reviewed_path: Path
    # The file whose stages count now: the reviewed one if it exists.
    stages_path: Path


@dataclass(frozen=True)
class OpenedNight:
    recording: Recording
    hypnogram: Hypnogram
    scoring: Hypnogram | None
    # The lights that apply where the reviewer has set none.
    lights: Lights
    unit: str | None
    # Those of opening the files, such as that the recording has changed since it was staged.
    warnings: list[str]


def is_results_folder(path: PathLike) -> bool:
    return Path(path, LEDGER).is_dir()


class Results:
    """A method that takes a night's name raises KeyError if the folder has no such night."""

    def __init__(self, folder: PathLike) -> None:
        self.folder, self._updating = Path(os.path.abspath(folder)), threading.Lock()
        if not is_results_folder(self.folder):
            raise SleepzooError(f"{folder} is not a folder of results. Make one with: sleepzoo stage DATA -o FOLDER")

    def nights(self) -> list[NightResult]:
        """List the nights, those that most need a review first."""
        outcomes = self._outcomes()
        nights = [self._night(each.entry, row) for each, row in zip(outcomes, table.table_of(outcomes), strict=True)]
        return sorted(nights, key=lambda night: need_of_review(night.row, night.sketch), reverse=True)

    def night(self, name: str) -> NightResult:
        entry = self._entry(name)
        return self._night(entry, table.table_of(table.stored_outcomes(self.folder, [entry]))[0])

    def index(self, links: Callable[[Row], str]) -> str:
        """Build the page that lists the nights, each with a link to the address that `links` gives for its row."""
        outcomes = self._outcomes()
        return render_index(table.table_of(outcomes), [each.entry.sketch for each in outcomes], links)

    def stages(self, name: str) -> Hypnogram:
        """Read the stages that count. The recording is opened only if the file was laid out by another program."""
        files = NightFiles(self.folder, self._entry(name))
        with collecting_warnings(), quiet():
            try:
                hypnogram = files.read_stages(None)
                if len(hypnogram) == files.entry.row.get("epochs") and 0 <= hypnogram.onset < 30:
                    return hypnogram
            except SleepzooError:
                pass
            return files.read_stages(files.open_recording())

    def open(self, name: str) -> OpenedNight:
        entry = self._entry(name)
        files = NightFiles(self.folder, entry)
        with collecting_warnings() as messages, quiet():
            if (recording := files.open_recording()) is None:
                raise SleepzooError(
                    f"The recording is no longer at {entry.recording}. Put it back, or run sleepzoo stage on its new "
                    "place with this folder as the output, which keeps all corrections."
                )
            hypnogram = files.read_stages(recording)
            scoring = rows.scoring_for(entry, recording, hypnogram)
            lights = files.given_lights(hypnogram).over(stated_lights(scoring, recording))
        return OpenedNight(recording, hypnogram, scoring, lights, entry.staged_with.get("unit"), messages)

    def update(self, name: str | None = None, reports: bool = False) -> bool:
        """Bring the rows, the table and the index up to date with the corrections, of one night or of all.

        A report that is out of date gets a notice, or with `reports` is made again. This returns False at once if a
        run has the folder. That run reads the corrections before it writes its table, but call again until True.
        """
        with self._updating, ledger.sole_use_of(self.folder, wait=False) as is_ours:
            if is_ours:
                outcomes = table.stored_outcomes(self.folder, table.read_entries(self.folder))
                current = []
                for outcome in outcomes:
                    is_asked = name in (None, outcome.entry.hypnogram)
                    current += table.with_corrections(self.folder, [outcome], reports) if is_asked else [outcome]
                if current != outcomes:
                    table.write_table(self.folder, current)
            return is_ours

    def _outcomes(self) -> list[Outcome]:
        records = ledger.read_records(self.folder).values()
        return table.stored_outcomes(self.folder, list(filter(None, map(ledger.as_entry, records))))

    def _entry(self, name: str) -> Entry:
        entry = ledger.read_entry(self.folder, name)
        if entry is None or entry.hypnogram != name:
            raise KeyError(name)
        return entry

    def _night(self, entry: Entry, row: Row) -> NightResult:
        reviewed = ledger.reviewed_path(self.folder, entry)
        stages = reviewed if os.path.lexists(reviewed) else self.folder / entry.hypnogram
        return NightResult(entry.hypnogram, row, entry.warnings, entry.sketch, reviewed, stages)
