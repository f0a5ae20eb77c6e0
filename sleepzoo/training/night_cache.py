"""The night cache: each night is resampled once, kept on disk, and read a window at a time."""

import hashlib
import io
import json
import mmap
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.datasets.nights import Night, open_night
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet
from sleepzoo.domain.hypnogram import Hypnogram, model_labelled
from sleepzoo.domain.simulation import probe
from sleepzoo.domain.stages import UNSCORED
from sleepzoo.evaluation.fingerprints import fingerprint
from sleepzoo.io.atomic import sha256, write_atomically
from sleepzoo.io.recordings import companions, sidecars_of
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.runtime.model import Model
from sleepzoo.runtime.pipeline import mean_measures
from sleepzoo.runtime.staging import stage_recording
from sleepzoo.signals.channels import eeg_labels
from sleepzoo.signals.loading import Loader, usable_in_all
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.signals.strategies import ChannelStrategy
from sleepzoo.version import __version__
from sleepzoo.zoo.cache import home, make_once

LAYOUT_VERSION = 3
WAVEFORM = "waveform.f32"


@dataclass(frozen=True, slots=True)
class Prepared:
    """A night in the cache. It holds no array and no open file, so a cohort of any size costs nothing."""

    folder: Path
    subject: str
    epochs: int
    scored: int
    # The EEG derivations, by their electrodes.
    channels: list[str]
    # A hash of the files that it came from.
    content: str
    simulated: bool
    # Every lead, by its label in the file.
    leads: Sequence[str] = ()
    # A hash of the stages as they were read, before any was masked.
    scoring: str = ""
    # How many of the scored epochs have a model's stage that no person has checked.
    model_labelled: int = 0
    # The unit that a manifest states for this night.
    unit: str | None = None
    recording: Path | None = None
    # It lets `evaluate` recognise the recording under another name.
    fingerprint: str = ""

    def array(self, name: str) -> np.ndarray:
        """Read `codes`, `usable`, `night` (the statistics) or `teacher`."""
        return _small_array(self.folder, name)

    def waveform(self) -> np.ndarray:
        """Map [channels, samples] into memory, until the array is deleted."""
        with open(f"{self.folder}/{WAVEFORM}", "rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped, "<f4").reshape(len(self.array("night")), -1)

    def read_into(self, rows: np.ndarray, start: int) -> None:
        """Fill [channels, samples] from sample `start` on. This is faster than mapping the night and copying."""
        with open(f"{self.folder}/{WAVEFORM}", "rb", buffering=0) as file:
            channel_bytes = os.fstat(file.fileno()).st_size // len(rows)
            for number, row in enumerate(rows):
                file.seek(number * channel_bytes + start * row.itemsize)
                if file.readinto(row.data) < row.nbytes:
                    raise SleepzooError(f"The night cache is damaged. Delete {self.folder.parent}, and try again.")


# Three arrays of about 1 kB for each of 10,000 nights. Reading them again would take longer than reading the window.
@lru_cache(maxsize=2**15)
def _small_array(folder: Path, name: str) -> np.ndarray:
    return np.load(folder / f"{name}.npy")


@dataclass(frozen=True)
class Preparation:
    """Everything that decides what a prepared night holds."""

    torch_model: TorchModel
    reading: ReadingOptions = field(default_factory=ReadingOptions)
    trim: str = "none"
    teachers: Sequence[Model] = ()
    # Each of a recording's EEG derivations becomes a night of its own.
    every_derivation: bool = False

    @cached_property
    def _behaviour(self) -> str:
        """What the preprocessing makes of a fixed signal. Models that measure a night alike then share a cache."""
        signal = probe(len(self.torch_model.options["channels"]), 1, self.torch_model.architecture.rate)
        (features,) = eager_pipeline(self.torch_model).features(signal, np.ones(1, bool))
        parts = [type(module).__qualname__ for module in self.torch_model.preprocessing.modules()]
        return " ".join([*parts, *(f"{value:.3g}" for value in features["measures"].ravel().round(3))])

    def folder_for(self, night: Night) -> Path:
        facts = [
            [LAYOUT_VERSION, __version__, self._behaviour],
            [self.torch_model.architecture.rate, self.torch_model.options["channels"], self.every_derivation],
            [self.reading.channels, self.trim, self.reading.unit, night.coding, night.layout, night.settings],
            [teacher.digest for teacher in self.teachers],
            [_content_of(night), *(_file_hash(path) for path in (*sidecars_of(night.recording), night.lights) if path)],
        ]
        return cache_folder() / hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]

    def open(self, night: Night) -> tuple[Loader, Hypnogram]:
        loader, scoring = open_night(night, self.trim, self.reading)
        if self.every_derivation and not loader.options.eeg:
            loader = loader.with_channels(eeg=eeg_labels(loader.recording))
        return loader, scoring

    def is_known(self, night: Night) -> bool:
        """Say whether a night is in the cache, without reading its files. A file that was moved counts as new."""
        with suppress(SleepzooError, OSError):
            return _hash_note(night.recording).is_file() and self.folder_for(night).is_dir()
        return False


def cache_folder() -> Path:
    return home() / "nights"


def prepare(night: Night, preparation: Preparation) -> list[Prepared]:
    """Find a night in the cache, or put it there. It gives one entry for each set of channels."""
    folder = preparation.folder_for(night)
    make_once(folder, partial(_write, night, preparation), Path.is_dir)
    known: dict[str, Any] = {"content": _content_of(night), "unit": night.unit, "recording": night.recording}
    return [
        Prepared(folder / str(number), night.subject, **known, **entry)
        for number, entry in enumerate(json.loads((folder / "index.json").read_text()))
    ]


def channels_in(nights: Sequence[Night], channels: Sequence[str], reading: ReadingOptions, rate: int) -> list[str]:
    """List those of a model's channels that the first readable night has."""
    with quiet(), collecting_warnings():
        for night in nights:
            present = []
            for channel in channels:
                with suppress(SleepzooError, OSError):
                    loader = Loader(night.open(), reading.overridden_by(night.options))
                    loader.choose(ChannelStrategy([channel]), rate)
                    present.append(channel)
            if present:
                return present
    return []


def cohort_statistics(nights: Sequence[Prepared]) -> np.ndarray:
    """Average the nights' statistics, each weighted by its length."""
    total = sum(night.array("night").astype(float) * night.epochs for night in nights)
    return np.asarray(total / sum(night.epochs for night in nights))


def _write(night: Night, preparation: Preparation, folder: Path) -> None:
    index: list[dict[str, object]] = []
    for entry, waveform, arrays in _read(night, preparation):
        place = folder / str(len(index))
        place.mkdir()
        # Python does the writing: NumPy's own errors do not say that the disk is full.
        (place / WAVEFORM).write_bytes(np.ascontiguousarray(waveform, "<f4").data)
        for name, array in arrays.items():
            buffer = io.BytesIO()
            np.save(buffer, array)
            (place / f"{name}.npy").write_bytes(buffer.getvalue())
        index.append(entry)
    if not index:
        raise SleepzooError("no epoch has a usable signal.")
    (folder / "index.json").write_text(json.dumps(index))


def _read(night: Night, preparation: Preparation) -> Iterator[tuple[dict[str, Any], np.ndarray, dict[str, np.ndarray]]]:
    """Yield, for each set of channels, its entry in the index, its waveform, and its small arrays."""
    torch_model = preparation.torch_model
    try:
        loader, scoring = preparation.open(night)
        channel_sets = loader.signals(ChannelStrategy(torch_model.options["channels"]), torch_model.architecture.rate)
        marks = fingerprint(night.open())
    except OSError as error:
        # From here an OSError would be taken for the cache's fault, and stop the whole run.
        raise SleepzooError(f"it cannot be read: {error.strerror or error}.") from error
    pipeline, codes, unchecked = eager_pipeline(torch_model), scoring.codes, model_labelled(scoring)
    for signals in channel_sets:
        usable = usable_in_all(signals)
        if not usable.any():
            continue
        waveform = np.stack([signal.waveform for signal in signals])
        arrays = {
            "codes": np.where(usable, codes, UNSCORED).astype(np.int8),
            "usable": usable,
            "night": mean_measures(pipeline.features(waveform, usable))[0],
        }
        if preparation.teachers:
            same_eeg = {"eeg": [signals[0].lead.name]} if signals[0].lead.kind == "eeg" else {}
            arrays["teacher"] = _teach(loader.with_channels(**same_eeg), preparation.teachers)
        scored = arrays["codes"] != UNSCORED
        entry = {
            "epochs": len(usable),
            "scored": int(scored.sum()),
            "channels": [signal.lead.derivation for signal in signals if signal.lead.kind == "eeg"],
            "simulated": loader.recording.simulated,
            "leads": [signal.lead.name for signal in signals],
            "scoring": hashlib.sha256(codes.astype(np.int8).tobytes()).hexdigest()[:32],
            "model_labelled": int((scored & unchecked).sum()),
            "fingerprint": marks,
        }
        yield entry, waveform, arrays


def _teach(loader: Loader, teachers: Sequence[Model]) -> np.ndarray:
    """Stage with the teachers as `stage` does, with zeros where it gives no answer."""
    # Its advice is for someone who stages one night.
    with quiet(), collecting_warnings():
        return np.nan_to_num(np.asarray(stage_recording(loader, teachers).probabilities, np.float32))


def _content_of(night: Night) -> str:
    """Hash a night's samples and scoring. Stored checkpoints know a night by this hash, so its rule must not change."""
    lights = night.lights if night.lights and night.lights.suffix.lower() == ".csv" else None
    samples = (path for part in (night.recording, *night.later_parts) for path in companions(part))
    hashes = (_file_hash(path) for path in (*samples, night.hypnogram, lights) if path)
    return hashlib.sha256("".join(hashes).encode()).hexdigest()[:32]


def _file_hash(path: Path) -> str:
    """Compute a file's SHA-256 once, and remember it until the file changes: a cohort is hundreds of gigabytes."""
    if not (note := _hash_note(path)).is_file():
        write_atomically(note, sha256(path))
    return note.read_text()


def _hash_note(path: Path) -> Path:
    status = path.stat()
    identity = f"{path.resolve()}:{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"
    return cache_folder() / "hashes" / hashlib.sha256(identity.encode(errors="replace")).hexdigest()
