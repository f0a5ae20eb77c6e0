"""A night's files in a results folder, and which of them holds the stages that count."""

import os
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from sleepzoo.cohorts.ledger import Entry, report_path, reviewed_path, signature_of, states_of
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, warn
from sleepzoo.domain.hypnogram import Hypnogram, model_labelled
from sleepzoo.domain.lights import Lights, place_lights
from sleepzoo.domain.recording import Recording
from sleepzoo.io.hypnograms.reading import read_hypnogram
from sleepzoo.io.outputs import digest_of
from sleepzoo.io.recordings import open_joined


class NightFiles:
    """The digests are taken before anything is read, so a change that arrives meanwhile is noticed the next time."""

    def __init__(self, folder: Path, entry: Entry) -> None:
        self.entry, self.result = entry, folder / entry.hypnogram
        self.reviewed, self.report = reviewed_path(folder, entry), report_path(folder, entry)
        digest = digest_of(self.result) if entry.has_result else None
        # An empty result is none, since a power cut can leave one. But corrections must never be skipped in silence.
        self.digest = digest if digest and self.result.stat().st_size else ""
        self.review_digest = digest_of(self.reviewed) or ("unreadable" if os.path.lexists(self.reviewed) else "")

    @property
    def revision(self) -> tuple[str, str]:
        return self.digest, self.review_digest

    @property
    def is_edited(self) -> bool:
        return bool(self.digest) and self.entry.is_edited(self.digest)

    @property
    def is_reviewed(self) -> bool:
        return bool(self.review_digest)

    @property
    def is_corrected(self) -> bool:
        return self.is_edited or self.is_reviewed

    @property
    def stages(self) -> Path:
        """The file whose stages count."""
        return self.reviewed if self.is_reviewed else self.result

    @property
    def has_recording(self) -> bool:
        return all(path.exists() for path in self.entry.recordings)

    def open_recording(self) -> Recording | None:
        if not self.has_recording:
            return None
        if self.recording_has_changed():
            warn("The recording's file has changed since it was staged.")
        return open_joined(self.entry.recordings)

    def recording_has_changed(self) -> bool:
        if self.entry.signature:
            return signature_of(self.entry.recordings[0]) != self.entry.signature
        return self.entry.staged_with.get("recording") not in (None, states_of(*self.entry.recordings))

    def read_stages(self, recording: Recording | None) -> Hypnogram:
        """Read the stages that count, with what the ledger knows of them."""
        try:
            hypnogram = read_hypnogram(self.stages, recording=recording)
        except SleepzooError as error:
            if not self.is_corrected:
                raise
            raise SleepzooError(
                f"{error} The file holds a person's work, and is left as it is. Fix it, or move it away to use the "
                "model's stages."
            ) from error
        start = self.entry.row.get("start")
        # The lights that the night was staged with may no longer be the study's.
        provenance = {key: value for key, value in self.entry.provenance.items() if not key.startswith("lights")}
        provenance |= {key: value for key, value in hypnogram.provenance.items() if key == "reviewed_lights"}
        start = hypnogram.start or (datetime.fromisoformat(start) if start else None)
        return replace(hypnogram, start=start, provenance=provenance)

    def check_review(self, reviewed: Hypnogram, recording: Recording | None) -> None:
        """Warn if the corrections were made on other stages than those that the folder has now."""
        if not (self.is_reviewed and self.digest):
            return
        try:
            with collecting_warnings():
                result = read_hypnogram(self.result, recording=recording)
        except SleepzooError:
            return
        if len(result) != len(reviewed) or (model_labelled(reviewed) & (result.codes != reviewed.codes)).any():
            warn(
                f"{self.reviewed.name} is used, but it was not made from {self.result.name} as that is now. Its "
                "unchecked epochs may come from another model, and later edits of the other file are not used."
            )

    def given_lights(self, hypnogram: Hypnogram) -> Lights:
        return place_lights(hypnogram, *self.entry.details.lights, self.entry.details.lights_sources)
