"""Saying how much disk a run needs, and stopping before any work if that much is not free."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sleepzoo.domain.errors import log
from sleepzoo.io.atomic import WriteError


@dataclass(frozen=True)
class Need:
    purpose: str
    folder: Path
    size: float
    # How the user can put it on another disk.
    way_out: str


def require_space(needs: Sequence[Need]) -> None:
    disks: dict[int, list[Need]] = {}
    for need in needs:
        if need.size > 0:
            disks.setdefault(_existing(need.folder).stat().st_dev, []).append(need)
    for shared in disks.values():
        total, free = sum(need.size for need in shared), shutil.disk_usage(_existing(shared[0].folder)).free
        parts = " and ".join(f"{_in_words(need.size)} for {need.purpose} in {need.folder}" for need in shared)
        if total > free:
            largest = max(shared, key=lambda need: need.size)
            raise WriteError(
                f"This run needs about {parts}, but that disk has only {_in_words(free)} free. "
                f"Free some space, or {largest.way_out}."
            )
        log.info(f"Disk space: about {parts}. That disk has {_in_words(free)} free.")


def _existing(folder: Path) -> Path:
    return next(each for each in (folder, *folder.absolute().parents) if each.exists())


def _in_words(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.{0 if size >= 1e7 else 1}f} MB"
