"""Staging one file and writing all that was asked for, alone or as a night of a cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sleepzoo.domain.clock import Moment, parse_moment
from sleepzoo.domain.errors import SleepzooError, hint, warn
from sleepzoo.domain.hypnogram import Hypnogram
from sleepzoo.domain.statistics import sleep_statistics, usable_lights
from sleepzoo.io.atomic import protect
from sleepzoo.io.hypnograms.writing import check_target, write_hypnogram
from sleepzoo.io.recordings import companions, open_recording
from sleepzoo.runtime.advice import lights_hint
from sleepzoo.runtime.model import Model, load_one
from sleepzoo.runtime.staging import explain_with, stage_with
from sleepzoo.signals.loading import Loader

Lights = tuple[Moment, Moment]


@dataclass(frozen=True)
class Staged:
    """A hypnogram, with the signals that it was made from."""

    loader: Loader
    hypnogram: Hypnogram
    # Those of the job's lights that can be placed on this recording.
    lights: Lights
    statistics: dict[str, Any]
    reference: Hypnogram | None


@dataclass(frozen=True)
class StagingJob:
    """The options of `sleepzoo stage` that bear on one recording."""

    wanted: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unit: str | None = None
    stride: int | None = None
    lights: Lights = (None, None)
    report: bool = False
    explain: bool = False
    reference: Path | None = None
    coding: str | None = None

    def run(self, path: Path, target: Path, models: list[Model]) -> tuple[Staged, list[Path]]:
        self.check(models)
        self.check_target(path, target)
        staged = self.stage(path, models)
        files = [self.write_hypnogram(staged, target)]
        if self.report:
            files += self.write_report(staged, target.with_suffix(".html"), staged.reference)
        if self.explain:
            files += self.write_explanation(staged, target, models[0])
        return staged, files

    def check(self, models: list[Model]) -> None:
        """Refuse a slip at once, and not after the staging of each night."""
        if self.explain and len(models) == 1:
            load_one(models[0], "An explanation")
        if self.explain and len(models) > 1:
            raise SleepzooError("An explanation is of one model; name only one.")
        for moment in filter(None, self.lights):
            parse_moment(moment)

    def check_target(self, path: Path, target: Path) -> None:
        protect(target, [*companions(path), self.reference])
        check_target(target)

    def stage(self, path: Path, models: list[Model]) -> Staged:
        recording, reference = open_recording(path), None
        if self.reference:
            from sleepzoo.io.hypnograms.reading import read_hypnogram

            reference = read_hypnogram(self.reference, coding=self.coding, recording=recording)
        loader = Loader(recording, self.unit, reference.onset if reference else 0.0)
        hypnogram = stage_with(loader, models, self.wanted, self.stride)
        if set(hypnogram.stages) == {"?"}:
            warn("No epoch could be staged. If the recording has a live channel, name it with --eeg.")
        lights = lights_for(hypnogram, self.lights)
        return Staged(loader, hypnogram, lights, sleep_statistics(hypnogram, *lights), reference)

    def write_hypnogram(self, staged: Staged, target: Path) -> Path:
        off, on = staged.lights
        return write_hypnogram(staged.hypnogram, target, lights_off=off, lights_on=on)

    def write_report(self, staged: Staged, page: Path, reference: Hypnogram | None) -> list[Path]:
        from sleepzoo.reports.report import write_report

        off, on = staged.lights
        return write_report(staged.loader, staged.hypnogram, page, reference=reference, lights_off=off, lights_on=on)

    def write_explanation(self, staged: Staged, target: Path, model: Model) -> list[Path]:
        from sleepzoo.reports.explanation import write_explanation

        arrays, signals = explain_with(staged.loader, model, self.wanted)
        return write_explanation(arrays, signals, staged.hypnogram, target.with_suffix(".explain"))


def lights_for(hypnogram: Hypnogram, given: Lights) -> Lights:
    """Those that can be placed on the recording. With none given, a long wake at either end gets a hint."""
    if all(moment is None for moment in given) and (advice := lights_hint(hypnogram)):
        hint(advice)
    return usable_lights(hypnogram, *given)
