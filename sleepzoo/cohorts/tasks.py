"""Bringing one night of a cohort up to date: staging it, or else taking its row and its report from its file."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import msgspec

from sleepzoo.cohorts import rows
from sleepzoo.cohorts.ledger import (
    Entry,
    LedgerReceipts,
    report_path,
    save_entry,
    short_hash,
    signature_of,
    states_of,
)
from sleepzoo.cohorts.staging_job import Lights, StagingJob, lights_for
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet, warn
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.recording import Recording
from sleepzoo.io.atomic import protect
from sleepzoo.io.outputs import KEPT_BECAUSE, digest_of, using_receipts
from sleepzoo.io.recordings import open_recording
from sleepzoo.runtime.model import Model
from sleepzoo.runtime.staging import load_all
from sleepzoo.signals.loading import Loader
from sleepzoo.version import __version__


@dataclass(frozen=True)
class ModelChoice:
    """What a worker needs to load the models that the run began with."""

    title: str
    names: tuple[str, ...]
    # A Dask worker has its own cache, and outlives a run, so a name alone could mean other weights there.
    digests: tuple[str, ...]
    threads: int | None


@dataclass(frozen=True)
class Outcome:
    entry: Entry
    status: str
    error: str = ""
    # The warnings that say where a file was moved, which the user must see and not only find in the table.
    moves: Sequence[str] = ()


@dataclass
class Task:
    folder: Path
    entry: Entry
    choice: ModelChoice
    # None for a night of an earlier run, which is kept in the table but never staged.
    job: StagingJob | None = None
    _messages: list[str] = field(default_factory=list)

    @property
    def recording(self) -> Path:
        return Path(self.entry.recording)

    @property
    def target(self) -> Path:
        return self.folder / self.entry.hypnogram

    @cached_property
    def wants_report(self) -> bool:
        """A report that is there already is kept up to date, whether or not this run asks for reports."""
        page = report_path(self.folder, self.entry)
        return bool(self.job and self.job.report) or (page.name in self.entry.files and page.exists())

    def is_done(self) -> bool:
        digest = self._digest()
        if digest is None or self.entry.error or self._needs_staging(digest):
            return False
        return self.entry.computed_from == self._inputs(digest) and not self._lacks_report()

    def run(self, models: list[Model] | None = None) -> Outcome:
        """Never raises: whatever one file does, the others go on."""
        status, error = "skipped", ""
        with quiet(), collecting_warnings() as self._messages:
            try:
                digest = self._digest()
                if self.job and (digest is None or self._needs_staging(digest)):
                    status = "staged"
                    self._stage(self.job, models or _loaded(self.choice))
                else:
                    self._take_from_file(digest or "")
                save_entry(self.folder, self.entry)
            except Exception as cause:
                status, error = "failed", str(cause) if isinstance(cause, SleepzooError) else repr(cause)
                self._remember(error)
        return Outcome(self.entry, status, error, [each for each in self._messages if KEPT_BECAUSE in each])

    def _digest(self) -> str | None:
        """None if there is no result. An empty file is none: a power cut can leave one."""
        digest = digest_of(self.target) if self.entry.has_result else None
        return digest if digest and self.target.stat().st_size else None

    def _needs_staging(self, digest: str) -> bool:
        if self.job is None or self.entry.is_edited(digest):
            return False
        if self.entry.staged_with != self._settings(self.job) or self._lacks_report():
            return True
        explanation = [name for name in self.entry.files if ".explain." in name[len(self.target.stem) :]]
        if self.job.explain and not (explanation and all(self.target.with_name(name).exists() for name in explanation)):
            return True
        return self.target.name.endswith("events.tsv") and not self.target.with_suffix(".json").exists()

    def _lacks_report(self) -> bool:
        page = report_path(self.folder, self.entry)
        files = page, page.with_suffix(".png")
        return self.wants_report and not all(path.name in self.entry.files and path.exists() for path in files)

    def _settings(self, job: StagingJob) -> dict[str, Any]:
        return {
            "version": __version__,
            "model": self.choice.title,
            "digests": list(self.choice.digests),
            "wanted": {kind: list(names) for kind, names in job.wanted.items()},
            "unit": job.unit,
            "stride": job.stride,
            "lights": list(job.lights),
            "reference": job.reference and [str(job.reference), job.coding, states_of(job.reference)],
            "recording": states_of(self.recording),
        }

    def _inputs(self, digest: str) -> str:
        details = self.entry.details
        scoring = details.scoring and states_of(Path(details.scoring))
        # A recording that is out of reach for now, as on an unplugged disk, does not outdate anything.
        recording = states_of(self.recording) or self.entry.staged_with.get("recording")
        return short_hash(json.dumps([digest, msgspec.to_builtins(details), scoring, self.entry.recording, recording]))

    def _receipts(self) -> LedgerReceipts:
        return LedgerReceipts(self.entry.written, lambda: save_entry(self.folder, self.entry))

    def _stage(self, job: StagingJob, models: list[Model]) -> None:
        entry, target = self.entry, self.target
        job.check_target(self.recording, target)
        self._spare_scorings()
        settings = self._settings(job)
        staged = job.stage(self.recording, models)

        # From here on the earlier result is being replaced, so a failure or a kill must not leave it looking done.
        entry.staged_with, entry.row, entry.computed_from = {"model": self.choice.title}, {}, ""
        entry.provenance = staged.hypnogram.provenance
        entry.signature = signature_of(self.recording)
        with using_receipts(self._receipts()):
            files = [job.write_hypnogram(staged, target)]
            digest = entry.written[target.name][-1]
            scoring = staged.reference or rows.scoring_for(entry, staged.loader.recording, staged.hypnogram)
            if self.wants_report:
                files += job.write_report(staged, report_path(self.folder, entry), scoring)
            if job.explain:
                files += job.write_explanation(staged, target, models[0])
        entry.staged_with, entry.files = settings, [path.name for path in files]
        entry.sketch = rows.sketch_of(staged.hypnogram)
        self._record(rows.measures(staged.hypnogram, staged.lights, scoring), digest, scoring)

    def _spare_scorings(self) -> None:
        """Elsewhere a stranger's file is moved aside. Here the model's stages would then pass for the scorer's."""
        if self.entry.has_result or not self.target.is_file():
            return
        protect(self.target, [self.entry.details.scoring])
        if os.path.samefile(self.target.parent, self.recording.parent):
            raise SleepzooError(
                f"{self.target} was not written by sleepzoo and may be this recording's scoring, so it is never "
                "overwritten. Choose another folder for the results."
            )

    def _take_from_file(self, digest: str) -> None:
        entry = self.entry
        for message in entry.provenance.get("warnings", ()):
            warn(message)
        recording = open_recording(self.recording) if self.recording.exists() else None
        if recording and self._recording_has_changed():
            warn("The recording's file has changed since it was staged.")
        hypnogram = self._read_result(recording, digest)
        lights = lights_for(hypnogram, entry.details.lights)
        scoring = rows.scoring_for(entry, recording, hypnogram)
        row = rows.measures(hypnogram, lights, scoring)
        if self.wants_report and recording:
            self._rewrite_report(recording, hypnogram, scoring, lights)
        elif self.wants_report:
            warn("The report may be out of date: it cannot be made again without the recording.")

        # EDF+ holds no probabilities, so what was known of them stands, as far as an edit leaves it true.
        edited = entry.is_edited(digest)
        if hypnogram.probabilities is None:
            row["mean_confidence"] = entry.row.get("mean_confidence")
            row["to_review_pct"] = None if edited else entry.row.get("to_review_pct")
        if row["to_review_pct"] is None or hypnogram.probabilities is not None:
            entry.sketch = rows.sketch_of(hypnogram)
        if recording and not entry.signature and not self._recording_has_changed():
            entry.signature = signature_of(self.recording)
        self._record(row, digest, scoring)

    def _recording_has_changed(self) -> bool:
        if self.entry.signature:
            return signature_of(self.recording) != self.entry.signature
        return self.entry.staged_with.get("recording") not in (None, states_of(self.recording))

    def _read_result(self, recording: Recording | None, digest: str) -> Hypnogram:
        from sleepzoo.io.hypnograms.reading import read_hypnogram

        try:
            hypnogram = read_hypnogram(self.target, recording=recording)
        except SleepzooError as error:
            if not self.entry.is_edited(digest):
                raise
            raise SleepzooError(
                f"{error} The file was edited, and is left as it is. Mend it, or move it away to stage the night again."
            ) from error
        start = self.entry.row.get("start")
        return replace(
            hypnogram,
            start=hypnogram.start or (datetime.fromisoformat(start) if start else None),
            provenance=self.entry.provenance,
        )

    def _rewrite_report(
        self, recording: Recording, hypnogram: Hypnogram, scoring: Hypnogram | None, lights: Lights
    ) -> None:
        from sleepzoo.reports.report import write_report

        page = report_path(self.folder, self.entry)
        models = hypnogram.provenance.get("models")
        eeg = models[0]["channels"][0] if models else None
        loader, (off, on) = Loader(recording, self.entry.staged_with.get("unit"), hypnogram.onset), lights
        with using_receipts(self._receipts()):
            files = write_report(loader, hypnogram, page, reference=scoring, eeg=eeg, lights_off=off, lights_on=on)
        self.entry.files = sorted({*self.entry.files, *(path.name for path in files)})

    def _record(self, row: dict[str, Any], digest: str, scoring: Hypnogram | None) -> None:
        entry, page = self.entry, report_path(self.folder, self.entry)
        warnings: list[str] = []
        for message in self._messages:
            if KEPT_BECAUSE not in message and not any(message in earlier for earlier in warnings):
                warnings.append(message)
        entry.row = row | {
            "model": entry.staged_with.get("model"),
            "warnings": " ".join(warnings),
            "edited": entry.is_edited(digest),
            "scoring": None if scoring is None else entry.details.scoring or entry.recording,
            "report": page.relative_to(self.folder).as_posix() if page.name in entry.files else None,
        }
        entry.computed_from, entry.error = self._inputs(digest), ""

    def _remember(self, error: str) -> None:
        """Keep a failure for later runs' tables, unless an earlier result still stands."""
        if not self.entry.row or not self.target.exists():
            self.entry.error = error
            with suppress(SleepzooError):
                save_entry(self.folder, self.entry)


@lru_cache(maxsize=1)
def _loaded(choice: ModelChoice) -> list[Model]:
    models = load_all(choice.names, choice.threads)
    if tuple(model.digest for model in models) != choice.digests:
        raise SleepzooError(f"This worker has other weights under the name {choice.title}.")
    return models
