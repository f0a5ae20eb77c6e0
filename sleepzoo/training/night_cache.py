"""The night cache: each night is resampled once, kept on disk, and mapped when a window is needed."""

import errno
import hashlib
import io
import json
import mmap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sleepzoo.datasets.nights import Night, check_trim, open_night
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet, warn
from sleepzoo.domain.hypnogram import model_labelled
from sleepzoo.domain.simulation import probe
from sleepzoo.domain.stages import UNSCORED
from sleepzoo.io.atomic import WriteError, sha256, write_atomically
from sleepzoo.io.recordings import companions, open_recording
from sleepzoo.networks.torch_model import TorchModel
from sleepzoo.networks.tracing import eager_pipeline
from sleepzoo.progress import progress
from sleepzoo.runtime.model import Model
from sleepzoo.runtime.pipeline import mean_measures
from sleepzoo.runtime.staging import stage_with
from sleepzoo.signals.channels import eeg_labels
from sleepzoo.signals.loading import Loader, usable_in_all
from sleepzoo.version import __version__
from sleepzoo.zoo.cache import home, make_once

LAYOUT_VERSION = 2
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

    def array(self, name: str) -> np.ndarray:
        """`codes`, `usable`, `night` (the statistics) or `teacher`."""
        return _small_array(self.folder, name)

    def waveform(self) -> np.ndarray:
        """[channels, samples], mapped until the array is dropped."""
        with open(f"{self.folder}/{WAVEFORM}", "rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped, "<f4").reshape(len(self.array("night")), -1)


@lru_cache(maxsize=2048)
def _small_array(folder: Path, name: str) -> np.ndarray:
    return np.load(folder / f"{name}.npy")


@dataclass(frozen=True)
class Preparation:
    """Everything that decides what a prepared night holds."""

    torch_model: TorchModel
    wanted: Mapping[str, Sequence[str]]
    trim: str
    unit: str | None
    teachers: Sequence[Model]
    # Each of a recording's EEG derivations becomes a night of its own.
    every_derivation: bool = False

    @cached_property
    def _behaviour(self) -> str:
        """What the preprocessing makes of a fixed signal. Models that measure a night alike then share a cache."""
        signal = probe(len(self.torch_model.options["channels"]), 1, self.torch_model.architecture.rate)
        (features,) = eager_pipeline(self.torch_model).features(signal, np.ones(1, bool))
        parts = [type(module).__qualname__ for module in self.torch_model.preprocessing.modules()]
        return " ".join([*parts, *(f"{value:.3g}" for value in features["measures"].ravel().round(3))])

    def key(self, night: Night, content: str) -> str:
        facts = [
            [LAYOUT_VERSION, __version__, self._behaviour],
            [self.torch_model.architecture.rate, self.torch_model.options["channels"], self.every_derivation],
            [dict(self.wanted), self.trim, self.unit, night.coding, night.layout, night.settings],
            [teacher.digest for teacher in self.teachers],
            [content, night.lights and _content_hash(night.lights)],
        ]
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


def prepare_all(nights: Sequence[Night], preparation: Preparation, whole: Sequence[Night] = ()) -> list[Prepared]:
    """`whole` is the dataset, where `nights` are only one process's share of it."""
    check_trim(whole or nights, preparation.trim)
    prepared, owners = [], dict[Path, Night]()
    with progress("Preparing nights", len(nights)) as advance:
        for night in nights:
            try:
                with quiet(len(nights) > 1):
                    found = prepare(night, preparation)
            except WriteError as error:
                raise _cache_error(error) from error
            except (SleepzooError, OSError) as error:
                warn(f"Skipping {night.recording}: {error}")
                found = []
            # A copy under another subject's name would leak across the split.
            if found and (first := owners.setdefault(found[0].folder, night)) is not night:
                warn(f"Skipping {night.recording}: it is a copy of {first.recording}.")
                found = []
            prepared += found
            advance()
    return prepared


def prepare(night: Night, preparation: Preparation) -> list[Prepared]:
    # Stored checkpoints know a night by this hash, which takes in a table of lights only if that is a CSV file.
    lights = night.lights if night.lights and night.lights.suffix.lower() == ".csv" else None
    sources = (*companions(night.recording), night.hypnogram, lights)
    content = hashlib.sha256("".join(_content_hash(path) for path in sources if path).encode()).hexdigest()[:32]
    folder = home() / "nights" / preparation.key(night, content)
    make_once(folder, partial(_write, night, preparation), Path.is_dir)
    known: dict[str, Any] = {"content": content, "unit": night.unit, "recording": night.recording}
    return [
        Prepared(folder / str(number), night.subject, **known, **entry)
        for number, entry in enumerate(json.loads((folder / "index.json").read_text()))
    ]


def channels_in(
    nights: Sequence[Night], channels: Sequence[str], wanted: Mapping[str, Sequence[str]], rate: int, unit: str | None
) -> list[str]:
    """Those of a model's channels that the first readable night has."""
    with quiet(), collecting_warnings():
        for night in nights:
            present = []
            for channel in channels:
                with suppress(SleepzooError, OSError):
                    loader = Loader(open_recording(night.recording), night.unit or unit)
                    loader.channel_sets([channel], False, night.wanted(wanted), rate)
                    present.append(channel)
            if present:
                return present
    return []


def cohort_statistics(nights: Sequence[Prepared]) -> np.ndarray:
    """The mean of the nights' statistics, each weighted by its length."""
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
    """For each set of channels: its entry in the index, its waveform, and its small arrays."""
    torch_model, wanted = preparation.torch_model, night.wanted(preparation.wanted)
    try:
        loader, scoring = open_night(night, preparation.trim, preparation.unit)
        if preparation.every_derivation and "eeg" not in wanted:
            wanted["eeg"] = eeg_labels(loader.recording)
        channel_sets = loader.channel_sets(
            torch_model.options["channels"], False, wanted, torch_model.architecture.rate
        )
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
            arrays["teacher"] = _teach(loader, preparation.teachers, wanted | same_eeg)
        scored = arrays["codes"] != UNSCORED
        entry = {
            "epochs": len(usable),
            "scored": int(scored.sum()),
            "channels": [signal.lead.derivation for signal in signals if signal.lead.kind == "eeg"],
            "simulated": loader.recording.simulated,
            "leads": [signal.lead.name for signal in signals],
            "scoring": hashlib.sha256(codes.astype(np.int8).tobytes()).hexdigest()[:32],
            "model_labelled": int((scored & unchecked).sum()),
        }
        yield entry, waveform, arrays


def _cache_error(error: WriteError) -> WriteError:
    cause, cache = error.__cause__, home() / "nights"
    way_out = "Set SLEEPZOO_HOME to a folder on another disk"
    if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
        return WriteError(
            f"The disk is full under the night cache, {cache}: {cause.strerror}. A night takes about 12 MB for each "
            f"channel. {way_out}, or free some space, and repeat the command. The cache is safe to delete."
        )
    return WriteError(f"The night cache, {cache}, cannot be written. {error} {way_out}.")


def _teach(loader: Loader, teachers: Sequence[Model], wanted: Mapping[str, Sequence[str]]) -> np.ndarray:
    """What `stage` gives with these models, and zeros where it gives nothing."""
    # Its advice is for someone who stages one night.
    with quiet(), collecting_warnings():
        return np.nan_to_num(np.asarray(stage_with(loader, teachers, wanted).probabilities, np.float32))


def _content_hash(path: Path) -> str:
    """A file's SHA-256, remembered for as long as the file is untouched: a cohort is hundreds of gigabytes."""
    status = path.stat()
    identity = f"{path.resolve()}:{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"
    memo = home() / "nights" / "hashes" / hashlib.sha256(identity.encode(errors="replace")).hexdigest()
    if not memo.is_file():
        write_atomically(memo, sha256(path))
    return memo.read_text()
