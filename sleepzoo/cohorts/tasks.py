"""Bringing one night of a cohort up to date: staging it, or else taking its row and its report from its files."""

import json
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import msgspec

from sleepzoo.cohorts import rows, staging_job
from sleepzoo.cohorts.changes import differences
from sleepzoo.cohorts.ledger import Entry, LedgerReceipts, Row, save_entry, short_hash, signature_of, states_of
from sleepzoo.cohorts.night_files import NightFiles
from sleepzoo.cohorts.staging_job import StagingJob
from sleepzoo.domain import metrics
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet, warn
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.lights import stated_lights
from sleepzoo.domain.recording import Recording
from sleepzoo.domain.statistics import SleepSummary
from sleepzoo.io.atomic import protect
from sleepzoo.io.outputs import KEPT_BECAUSE, using_receipts
from sleepzoo.io.recordings import sidecars_of
from sleepzoo.reports.outdated import mark_as_outdated
from sleepzoo.runtime.model import Model, load_all
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.options import ReadingOptions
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
class Order:
    """How to stage a night."""

    job: StagingJob
    models: ModelChoice


@dataclass(frozen=True)
class Outcome:
    entry: Entry
    status: str
    error: str = ""
    # Why the run changed a night that was there already, and how many of its epochs have another stage now.
    reason: str = ""
    changed_epochs: int | None = None
    # The digests of the hypnogram and of the corrections that this outcome is about.
    revision: Sequence[str] = ()
    # The warnings that say where a file was moved, which the user must see and not only find in the table.
    moves: Sequence[str] = ()


@dataclass
class Task:
    folder: Path
    entry: Entry
    # None for a night that is kept in the table, but is not to be staged.
    order: Order | None = None
    # If False, a report that is out of date only gets a notice, which is much quicker.
    redraws: bool = True
    _messages: list[str] = field(default_factory=list)

    @cached_property
    def files(self) -> NightFiles:
        return NightFiles(self.folder, self.entry)

    @cached_property
    def wants_report(self) -> bool:
        """A report that is there already is kept up to date, whether or not this run asks for reports."""
        page = self.files.report
        return bool(self.order and self.order.job.report) or (page.name in self.entry.files and page.exists())

    def if_done(self) -> Outcome | None:
        """Give the night's outcome if there is nothing to do."""
        if not any(self.files.revision) or self.entry.error or self._why_stage() or self._why_update():
            return None
        return self._outcome("skipped")

    def run(self) -> Outcome:
        """Do the work. This never raises, so that the other nights go on whatever one file does."""
        earlier = rows.codes_in(self.entry.sketch)
        with quiet(), collecting_warnings() as self._messages:
            try:
                had_result = self.entry.has_result
                if self.order and (reason := self._why_stage()):
                    status = "staged"
                    self._stage(self.order)
                else:
                    status, reason = "skipped", self._why_update()
                if status == "skipped" or self.files.is_reviewed:
                    self._take_from_files()
                save_entry(self.folder, self.entry)
            except Exception as cause:
                return self.fail(str(cause) if isinstance(cause, SleepzooError) else repr(cause))
        now = rows.codes_in(self.entry.sketch)
        changed = int((now != earlier).sum()) if len(now) == len(earlier) else None
        return self._outcome(status, reason=reason if had_result else "", changed_epochs=changed)

    def fail(self, error: str) -> Outcome:
        """Record a failure for the tables of later runs, unless an earlier result is still valid."""
        entry = self.entry
        if not entry.row or not self.files.result.exists():
            entry.error = error
        with suppress(SleepzooError, OSError):
            if entry.inputs and self.files.revision != (entry.inputs["hypnogram"], entry.inputs["review"]):
                self._mark_report()
            save_entry(self.folder, entry)
        return self._outcome("failed", error=error)

    def _outcome(self, status: str, **facts: Any) -> Outcome:
        moves = [message for message in self._messages if KEPT_BECAUSE in message]
        return Outcome(self.entry, status, revision=self.files.revision, moves=moves, **facts)

    def _why_stage(self) -> str:
        """Give the reason to stage the night, or "". Stages that a person has worked on are never replaced."""
        entry, result = self.entry, self.files.result
        if self.order is None:
            return ""
        if not self.files.digest:
            return "the hypnogram was missing"
        if self.files.is_corrected:
            return ""
        if "version" not in entry.staged_with:
            return "an earlier run did not finish"
        if changes := differences(entry.staged_with, self._settings(self.order)):
            return changes
        explanation = [result.with_name(name) for name in self._explanation()]
        if self.order.job.explain and not (explanation and all(path.exists() for path in explanation)):
            return "the explanation was missing"
        if result.name.endswith("events.tsv") and not result.with_suffix(".json").exists():
            return "the sidecar was missing"
        if self._lacks_report():
            return "the report was missing"
        # EDF+ holds no probabilities, so only staging gives the whole row and report again.
        return self._why_update() if result.suffix == ".edf" else ""

    def _why_update(self) -> str:
        """Give the reason to compute the row and the report again, or ""."""
        entry, inputs = self.entry, self._inputs()
        # A record from before 0.3 has no inputs, and says only whether the hypnogram had been edited.
        earlier = entry.inputs or inputs | {"version": entry.staged_with.get("version", "0.1"), "review": ""}
        if not entry.inputs and self.files.is_edited and not entry.row.get("edited"):
            earlier["hypnogram"] = ""
        if changes := differences(earlier, inputs):
            return changes
        if entry.lacked_recording and self.files.has_recording:
            return "the recording can be read again"
        can_redraw = self.redraws and self.files.has_recording
        if self._lacks_report() and can_redraw:
            return "the report was missing"
        if entry.report_is_old and can_redraw:
            return "the report was out of date"
        return "" if entry.inputs else "an earlier run did not finish"

    def _explanation(self) -> list[str]:
        return [name for name in self.entry.files if ".explain." in name[len(self.files.result.stem) :]]

    def _report_files(self) -> list[Path]:
        return [self.files.report, self.files.report.with_suffix(".png")]

    def _lacks_report(self) -> bool:
        is_whole = all(path.name in self.entry.files and path.exists() for path in self._report_files())
        return self.wants_report and not is_whole

    def _settings(self, order: Order) -> dict[str, Any]:
        """Collect all that decides the stages."""
        job, options = order.job, order.job.options
        return {
            "model": order.models.title,
            "digests": list(order.models.digests),
            "version": __version__,
            "wanted": options.channels,
            "unit": options.unit,
            "stride": job.stride,
            "stage_all": options.stage_all,
            "lights": list(self.entry.details.lights),
            "reference": job.reference and [str(job.reference), options.coding, states_of(job.reference)],
            "parts": self.entry.later_parts,
            "recording": states_of(*self.entry.recordings),
            "sidecars": self._sidecars(),
        }

    def _sidecars(self) -> list[list[int]]:
        return states_of(*(sidecar for path in self.entry.recordings for sidecar in sidecars_of(path)))

    def _inputs(self) -> dict[str, str]:
        """Hash each thing that the row and the report depend on."""
        entry, details = self.entry, self.entry.details
        scorings = [Path(path) for path in (details.scoring, *details.later_scorings) if path]
        facts = {
            "lights": details.lights,
            "scoring": [*map(str, scorings), details.coding, states_of(*scorings)],
            "place": entry.recording,
            "details": msgspec.to_builtins(details),
            # A recording that is out of reach for now, as on an unplugged disk, does not outdate anything.
            "recording": states_of(*entry.recordings) or entry.staged_with.get("recording"),
            "sidecars": self._sidecars() if self.files.has_recording else entry.staged_with.get("sidecars", []),
        }
        hypnogram, review = self.files.revision
        hashes = {name: short_hash(json.dumps(value)) for name, value in facts.items()}
        return {"review": review, "hypnogram": hypnogram, **hashes, "version": __version__}

    def _own_receipts(self) -> AbstractContextManager[None]:
        return using_receipts(LedgerReceipts(self.entry.written, lambda: save_entry(self.folder, self.entry)))

    def _stage(self, order: Order) -> None:
        entry, job, target = self.entry, order.job, self.files.result
        job.check_target(entry.recordings, target)
        self._protect_scorings()
        settings, models = self._settings(order), _loaded(order.models)
        staged = job.stage(entry.recordings, models)
        scoring = staged.reference or rows.scoring_for(entry, staged.loader.recording, staged.hypnogram)
        summary = self._summarise(staged.hypnogram, staged.loader.recording, scoring)
        wants_report, earlier_stages = self.wants_report, rows.codes_in(entry.sketch).tolist()

        # From here on the earlier result is being replaced, so a failure or a kill must not leave it looking done.
        entry.staged_with, entry.row = {"model": order.models.title}, {}
        entry.provenance = staged.hypnogram.provenance
        entry.signature = signature_of(entry.recordings[0])
        with self._own_receipts():
            files = [staging_job.write_stages(summary, target)]
            self.files.digest = entry.written[target.name][-1]
            if wants_report:
                files += staging_job.write_report(staged.loader, summary, scoring, self.files.report)
            if job.explain:
                files += staging_job.write_explanation(staged, target, models[0])
            elif earlier_stages != staged.hypnogram.codes.tolist():
                mark_as_outdated([target.with_suffix(".explain.png")] if self._explanation() else [])
        entry.staged_with, entry.files, entry.report_is_old = settings, [path.name for path in files], False
        entry.sketch = rows.sketch_of(staged.hypnogram)
        self._record(self._measures(summary, scoring))

    def _protect_scorings(self) -> None:
        """Elsewhere another person's file is moved aside. Here the model's stages would then look like the scorer's."""
        target = self.files.result
        if self.entry.has_result or not target.is_file():
            return
        protect(target, [self.entry.details.scoring])
        if os.path.samefile(target.parent, self.entry.recordings[0].parent):
            raise SleepzooError(
                f"{target} was not written by sleepzoo and may be this recording's scoring, so it is never "
                "overwritten. Choose another folder for the results."
            )

    def _summarise(self, hypnogram: Hypnogram, recording: Recording | None, scoring: Hypnogram | None) -> SleepSummary:
        entry = self.entry
        if recording:
            entry.seconds, entry.labels = recording.seconds, [signal.label for signal in recording.signals]
            entry.stated_lights = stated_lights(scoring, recording)
        return staging_job.summarise(hypnogram, self.files.given_lights(hypnogram), entry.stated_lights)

    def _take_from_files(self) -> None:
        entry, files = self.entry, self.files
        # After staging, these would be about stages that do not count.
        self._messages[:] = [message for message in self._messages if KEPT_BECAUSE in message]
        for message in entry.provenance.get("warnings", ()):
            warn(message)
        recording = files.open_recording()
        if recording and not entry.signature and not files.recording_has_changed():
            entry.signature = signature_of(entry.recordings[0])
        hypnogram = files.read_stages(recording)
        files.check_review(hypnogram, recording)
        scoring = rows.scoring_for(entry, recording, hypnogram) if recording else None
        summary = self._summarise(hypnogram, recording, scoring)
        row, sketch = self._measures(summary, scoring), rows.sketch_of(hypnogram)
        if recording is None and entry.row.get("scoring"):
            if rows.codes_in(entry.sketch).tolist() == hypnogram.codes.tolist():
                row |= {name: entry.row.get(name) for name in ("scoring", *metrics.HEADLINE)}
            else:
                warn("There is no agreement with the scoring, since the recording is gone.")

        # EDF+ holds no probabilities, so what was known of them is kept, unless a correction has made it wrong.
        if hypnogram.probabilities is None:
            row["mean_confidence"] = entry.row.get("mean_confidence")
            if not files.is_corrected:
                row |= {name: entry.row.get(name) for name in ("to_review_pct", "to_review_epochs")}
                sketch = entry.sketch or sketch
        shown = (*rows.STATISTICS, "checked_epochs", "lights_off_s", "lights_on_s")
        differs = sketch != (entry.sketch or sketch) or any(entry.row.get(key, row[key]) != row[key] for key in shown)
        if self.wants_report and recording and self.redraws:
            loader = Loader(recording, ReadingOptions(unit=entry.staged_with.get("unit")), hypnogram.onset)
            with self._own_receipts():
                written = staging_job.write_report(loader, summary, scoring, files.report)
            entry.files, entry.report_is_old = sorted({*entry.files, *(path.name for path in written)}), False
        elif differs:
            self._mark_report()
        if self.wants_report and entry.report_is_old and not recording:
            warn("The report is out of date, and cannot be made again without the recording.")
        entry.sketch = sketch
        self._record(row)

    def _mark_report(self) -> None:
        if paths := [path for path in self._report_files() if path.name in self.entry.files and path.exists()]:
            with self._own_receipts():
                mark_as_outdated(paths)
            self.entry.report_is_old = True

    def _measures(self, summary: SleepSummary, scoring: Hypnogram | None) -> Row:
        details = self.entry.details
        source = (
            "; ".join(dict.fromkeys(filter(None, [details.scoring, *details.later_scorings]))) or self.entry.recording
        )
        return rows.measures(summary, scoring) | {"scoring": None if scoring is None else source}

    def _record(self, row: Row) -> None:
        entry, page = self.entry, self.files.report
        entry.warnings = []
        for message in self._messages:
            if KEPT_BECAUSE not in message and not any(message in earlier for earlier in entry.warnings):
                entry.warnings.append(message)
        entry.row = row | {
            "model": entry.staged_with.get("model"),
            "warnings": " ".join(entry.warnings),
            "edited": self.files.is_edited,
            "reviewed": self.files.is_reviewed or row["checked_epochs"] > 0,
            "report": page.relative_to(self.folder).as_posix() if page.name in entry.files else None,
        }
        entry.inputs, entry.error, entry.lacked_recording = self._inputs(), "", not self.files.has_recording


@lru_cache(maxsize=1)
def _loaded(choice: ModelChoice) -> list[Model]:
    models = load_all(choice.names, choice.threads)
    if tuple(model.digest for model in models) != choice.digests:
        raise SleepzooError(f"This worker has other weights under the name {choice.title}.")
    return models
