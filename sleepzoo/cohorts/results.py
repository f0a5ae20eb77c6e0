"""A results folder as the review server sees it.

A person's corrections go to NAME.reviewed.csv, which a run never writes, so saving them needs no lock. The ledger and
the table are written only under the folder's lock. Reading needs none, since every file is replaced atomically.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sleepzoo.cohorts import ledger, rows, table
from sleepzoo.cohorts.index import render_index
from sleepzoo.cohorts.ledger import LEDGER, Row
from sleepzoo.cohorts.night_files import NightFiles
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.lights import Lights, stated_lights
from sleepzoo.domain.recording import Recording
from sleepzoo.domain.stages import EPOCH_SECONDS
from sleepzoo.io.atomic import PathLike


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


class Results:
    def __init__(self, folder: PathLike) -> None:
        self.folder, self._updating = Path(os.path.abspath(folder)), threading.Lock()
        if not (self.folder / LEDGER).is_dir():
            raise SleepzooError(f"{folder} is not a folder of results. Make one with: sleepzoo stage DATA -o FOLDER")

    def night(self, name: str) -> NightFiles | None:
        """Find a night by its hypnogram's path within the folder."""
        entry = ledger.read_entry(self.folder, name)
        return NightFiles(self.folder, entry) if entry and entry.hypnogram == name else None

    def index(self, links: Callable[[Row], str]) -> str:
        """Build the page that lists the nights, each with a link to the address that `links` gives for its row."""
        outcomes = table.stored_outcomes(self.folder, ledger.readable_entries(self.folder))
        return render_index(table.table_of(outcomes), [each.entry.sketch for each in outcomes], links)

    def update(self, reports: bool = False) -> bool:
        """Bring the rows, the table and the index up to date with the corrections.

        A report that is out of date gets a notice, or with `reports` is made again. This returns False at once if a
        run has the folder. That run reads the corrections before it writes its table, but call again until True.
        """
        with self._updating, ledger.sole_use_of(self.folder, wait=False) as is_ours:
            if is_ours:
                outcomes = table.stored_outcomes(self.folder, table.read_entries(self.folder))
                if (current := table.with_corrections(self.folder, outcomes, reports)) != outcomes:
                    table.write_table(self.folder, current)
            return is_ours


def current_stages(files: NightFiles) -> Hypnogram:
    """Read the stages that count. The recording is opened only if the file was laid out by another program."""
    with collecting_warnings(), quiet():
        with suppress(SleepzooError):
            hypnogram = files.read_stages(None)
            if len(hypnogram) == files.entry.row.get("epochs") and 0 <= hypnogram.onset < EPOCH_SECONDS:
                return hypnogram
        return files.read_stages(files.open_recording())


def open_for_review(files: NightFiles) -> OpenedNight:
    entry = files.entry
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
