"""Putting a whole dataset into the night cache: the disk space that it needs, the workers, and the nights to skip."""

import errno
import json
import os
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import torch

from sleepzoo.cohorts.workers import in_processes
from sleepzoo.datasets.nights import Night, check_trim
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, log, quiet, warn
from sleepzoo.io.atomic import WriteError
from sleepzoo.networks.torch_model import build_model
from sleepzoo.progress import progress
from sleepzoo.runtime.model import Model, load
from sleepzoo.signals.options import ReadingOptions
from sleepzoo.training.disk_space import Need, require_space
from sleepzoo.training.night_cache import Preparation, Prepared, cache_folder, prepare
from sleepzoo.zoo.cache import folder_of
from sleepzoo.zoo.registry import find_architecture, find_ensemble, find_entry

# A worker needs some seconds and about 400 MB to import torch, so by default there are few, and only for many nights.
MOST_WORKERS, NIGHTS_FOR_A_WORKER = 8, 50
NIGHTS_FOR_AN_ESTIMATE = 16
# A night's folders and small files.
BYTES_BESIDE_A_SIGNAL = 32_000
ANOTHER_DISK = "set SLEEPZOO_HOME to a folder on another disk"

# What a night gave, and the warnings about it.
Outcome = tuple[list[Prepared], list[str]]


def prepare_all(
    nights: Sequence[Night], preparation: Preparation, jobs: int | None = None, other_needs: Sequence[Need] = ()
) -> list[Prepared]:
    """Prepare the nights, in their order. One that cannot be used is skipped with a warning."""
    if jobs is not None and jobs < 1:
        raise SleepzooError(f"jobs must be 1 or more, not {jobs}.")
    check_trim(nights, preparation.trim)
    new = [at for at, night in enumerate(nights) if not preparation.is_known(night)]
    size = estimate_bytes([nights[at] for at in new], preparation)
    require_space([Need("the night cache", cache_folder(), size, ANOTHER_DISK), *other_needs])
    workers = min(jobs, len(new)) if jobs else min(_cores(), MOST_WORKERS, len(new) // NIGHTS_FOR_A_WORKER)
    outcomes = {}
    with (
        progress("Preparing nights", len(nights)) as advance,
        closing(_outcomes(nights, new if workers > 1 else [], preparation, workers)) as coming,
    ):
        for at, outcome in coming:
            outcomes[at] = outcome
            for message in outcome[1]:
                warn(message)
            advance()
    prepared, owners = [], dict[Path, Night]()
    for at, night in enumerate(nights):
        found, _ = outcomes[at]
        # A copy under another subject's name would leak across the split.
        if found and (first := owners.setdefault(found[0].folder, night)) is not night:
            warn(f"Skipping {night.recording}: it is a copy of {first.recording}.")
        else:
            prepared += found
    return prepared


def estimate_bytes(nights: Sequence[Night], preparation: Preparation) -> float:
    """Estimate what the nights will add to the cache, from some that are spread evenly from small to large."""
    by_size = sorted(nights, key=lambda night: night.recording.stat().st_size if night.recording.exists() else 0)
    count = min(len(nights), NIGHTS_FOR_AN_ESTIMATE)
    sample = [by_size[int((at + 0.5) * len(nights) / count)] for at in range(count)]
    return sum(_bytes_of(night, preparation) for night in sample) * len(nights) / max(count, 1)


def _bytes_of(night: Night, preparation: Preparation) -> int:
    model = preparation.torch_model
    # A fault is reported when the night is prepared.
    with quiet(), collecting_warnings(), suppress(SleepzooError, OSError):
        if not preparation.folder_for(night).is_dir():
            loader, scoring = preparation.open(night)
            signals = len(loader.options.channels.get("eeg", [])) or 1
            samples = len(scoring) * model.preprocessing.epoch_samples * len(model.options["channels"])
            return signals * (4 * samples + BYTES_BESIDE_A_SIGNAL)
    return 0


def _outcomes(
    nights: Sequence[Night], for_workers: Sequence[int], preparation: Preparation, workers: int
) -> Generator[tuple[int, Outcome], None, None]:
    for at in sorted(set(range(len(nights))) - set(for_workers)):
        with quiet(len(nights) > 1):
            outcome = _try_to_prepare(nights[at], preparation)
        yield at, outcome
    if not for_workers:
        return
    log.info(f"Preparing {len(for_workers):,} nights in {workers} processes.")
    work = partial(_prepare_in_worker, _Order.of(preparation))
    with closing(in_processes(work, [nights[at] for at in for_workers], workers)) as results:
        for index, result in results:
            # To skip the night would change the split, and the run could not be resumed once the night succeeds.
            if isinstance(result, SleepzooError):
                raise SleepzooError(f"{nights[for_workers[index]].recording} was not prepared. {result}")
            yield for_workers[index], result


def _try_to_prepare(night: Night, preparation: Preparation) -> Outcome:
    with collecting_warnings() as messages:
        try:
            return prepare(night, preparation), messages
        except WriteError as error:
            raise _cache_error(error) from error
        except (SleepzooError, OSError) as error:
            return [], [*messages, f"Skipping {night.recording}: {error}"]


@dataclass(frozen=True)
class _Order:
    """A Preparation by names, for a worker. Networks and ONNX sessions cannot be sent to another process."""

    architecture: str
    options: str
    reading: ReadingOptions
    trim: str
    teachers: tuple[str, ...]
    every_derivation: bool

    @classmethod
    def of(cls, preparation: Preparation) -> "_Order":
        model, teachers = preparation.torch_model, tuple(map(_address_of, preparation.teachers))
        name, options = model.architecture.name, json.dumps(model.options)
        return cls(name, options, preparation.reading, preparation.trim, teachers, preparation.every_derivation)


def _prepare_in_worker(order: _Order, night: Night) -> Outcome:
    with quiet():
        return _try_to_prepare(night, _preparation_for(order))


@cache
def _preparation_for(order: _Order) -> Preparation:
    torch.set_num_threads(1)
    model = build_model(find_architecture(order.architecture), json.loads(order.options))
    teachers = [load(address, threads=1) for address in order.teachers]
    return Preparation(model, order.reading, order.trim, teachers, order.every_derivation)


def _address_of(model: Model) -> str:
    entry = find_entry(model.name)
    is_catalogued = find_ensemble(model.name) or (entry and folder_of(entry) == model.path)
    return model.name if is_catalogued else str(model.path.absolute())


def _cores() -> int:
    # A cluster's job may use only some of its machine's cores.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cache_error(error: WriteError) -> WriteError:
    cause = error.__cause__
    if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
        return WriteError(
            f"The disk is full under the night cache, {cache_folder()}: {cause.strerror}. A night takes about 12 MB "
            f"for each channel. Free some space, or {ANOTHER_DISK}, and repeat the command. The cache can be deleted."
        )
    return WriteError(f"The night cache, {cache_folder()}, cannot be written. {error} You can {ANOTHER_DISK}.")
