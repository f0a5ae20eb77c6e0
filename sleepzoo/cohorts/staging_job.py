"""Staging one recording and writing all that was asked for, alone or as a night of a cohort."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sleepzoo.domain.clock import parse_moment
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, hint, warn
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.lights import Lights, choose_lights, place_lights, stated_lights, stating
from sleepzoo.domain.statistics import SleepSummary
from sleepzoo.io.atomic import protect
from sleepzoo.io.hypnograms.writing import check_target, write_hypnogram
from sleepzoo.io.outputs import digest_of
from sleepzoo.io.recordings import companions, open_joined
from sleepzoo.runtime.advice import lights_hint
from sleepzoo.runtime.model import Model, load_one
from sleepzoo.runtime.staging import explain_recording, stage_recording
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.options import ReadingOptions


@dataclass(frozen=True)
class Staged:
    """A hypnogram, with the signals that it was made from."""

    loader: Loader
    hypnogram: Hypnogram
    reference: Hypnogram | None


@dataclass(frozen=True)
class StagingJob:
    """The options of `sleepzoo stage` that apply to one recording."""

    options: ReadingOptions = field(default_factory=ReadingOptions)
    stride: int | None = None
    report: bool = False
    explain: bool = False
    reference: Path | None = None

    def run(self, paths: Sequence[Path], target: Path | None, models: list[Model]) -> tuple[SleepSummary, list[Path]]:
        """Stage one night that is not part of a cohort. Several `paths` are joined."""
        self.check(models)
        if target:
            self.check_target(paths, target)
        staged = self.stage(paths, models)
        with collecting_warnings():  # Staging has given these already.
            given = place_lights(staged.hypnogram, self.options.lights_off, self.options.lights_on)
        summary = summarise(staged.hypnogram, given, stated_lights(staged.reference, staged.loader.recording))
        if target is None:
            return summary, []
        earlier, page = digest_of(target), target.with_suffix(".html")
        files = [write_stages(summary, target)]
        try:
            if self.report:
                files += write_report(staged.loader, summary, staged.reference, page)
            if self.explain:
                files += write_explanation(staged, target, models[0])
        finally:
            if earlier not in (None, digest_of(target)):
                _mark_old_report(page, files)
        return summary, files

    def check(self, models: list[Model]) -> None:
        """Refuse a mistake in the options at once, and not after the staging of each night."""
        if self.explain and len(models) == 1:
            load_one(models[0], "An explanation")
        if self.explain and len(models) > 1:
            raise SleepzooError("An explanation is of one model; name only one.")
        with collecting_warnings():  # Each night gives these itself.
            for moment in filter(None, (self.options.lights_off, self.options.lights_on)):
                parse_moment(moment)

    def check_target(self, paths: Sequence[Path], target: Path) -> None:
        protect(target, [*(each for path in paths for each in companions(path)), self.reference])
        check_target(target)

    def stage(self, paths: Sequence[Path], models: list[Model]) -> Staged:
        recording, reference = open_joined(paths), None
        if self.reference:
            from sleepzoo.io.hypnograms.reading import read_hypnogram

            reference = read_hypnogram(self.reference, coding=self.options.coding, recording=recording)
        loader = Loader(recording, self.options, reference.onset if reference else 0.0)
        hypnogram = stage_recording(loader, models, self.stride)
        if set(hypnogram.stages) == {"?"}:
            warn("No epoch could be staged. If the recording has a channel with EEG, name it with --eeg.")
        return Staged(loader, hypnogram, reference)


def summarise(hypnogram: Hypnogram, given: Lights, *stated: Lights) -> SleepSummary:
    """Choose the lights, and warn of whatever could make the statistics mislead."""
    lights = choose_lights(hypnogram, given, *stated)
    summary = SleepSummary(stating(hypnogram, lights), lights)
    if not summary.lights and (advice := lights_hint(hypnogram)):
        hint(advice)
    summary.warn()
    return summary


def write_stages(summary: SleepSummary, target: Path) -> Path:
    # A JSON file holds the statistics, so writing it would repeat the summary's warnings.
    with collecting_warnings() as messages:
        write_hypnogram(summary.hypnogram, target)
    for message in messages:
        if message not in summary.warnings:
            warn(message)
    return target


def write_report(loader: Loader, summary: SleepSummary, reference: Hypnogram | None, page: Path) -> list[Path]:
    from sleepzoo.reports import report, scored_night

    return report.write_report(
        scored_night.scored_night(loader, summary.hypnogram, reference, None, summary.lights), page
    )


def write_explanation(staged: Staged, target: Path, model: Model) -> list[Path]:
    from sleepzoo.reports import explanation

    arrays, signals = explain_recording(staged.loader, model)
    return explanation.write_explanation(arrays, signals, staged.hypnogram, target.with_suffix(".explain"))


def _mark_old_report(page: Path, written: Sequence[Path]) -> None:
    """Mark the report and the explanation that an earlier run left beside a hypnogram which has now changed."""
    from sleepzoo.reports.outdated import is_report, mark_as_outdated

    old = [page, page.with_suffix(".png")] if is_report(page) else []
    if old := [path for path in (*old, page.with_suffix(".explain.png")) if path not in written and path.is_file()]:
        mark_as_outdated(old)
        warn(f"{', '.join(map(str, old))}: made from the earlier stages, and now marked as out of date.")
