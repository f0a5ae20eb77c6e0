"""Recognising the folder of a training run that has not finished, and saying how to resume it. It needs no torch."""

import json
import sys
from contextlib import suppress
from pathlib import Path

from sleepzoo.domain.errors import SleepzooError, warn
from sleepzoo.io.atomic import write_atomically

RUN_FOLDER = "training"
# It is empty in a finished run. In an unfinished one it says how the run was started.
MARKER = ".sleepzoo-run"
LONGEST_MARKER = 100_000


def mark_unfinished(output: Path, processes: int = 1) -> None:
    """Record that a run is writing to `output`, and its command if it was started by one."""
    import shlex

    program = Path(sys.argv[0])
    is_command = program.stem == "sleepzoo" or program.parts[-2:] == ("sleepzoo", "__main__.py")
    command = shlex.join(["sleepzoo", *sys.argv[1:]]) if is_command else ""
    started = {"command": command, "folder": str(Path.cwd()), "processes": processes}
    write_atomically(output / RUN_FOLDER / MARKER, json.dumps(started))


def mark_finished(output: Path) -> None:
    write_atomically(output / RUN_FOLDER / MARKER, "")


def refuse_unfinished_run(folder: Path) -> None:
    """For a folder that holds no bundle: if it is a run's, raise an error that says how to resume the run."""
    if (folder / RUN_FOLDER).is_dir() and (marker := _marker_of(folder)):
        raise SleepzooError(
            f"{folder} holds a training run that has not finished, so there is no model in it yet. "
            f"{_how_to_resume(marker)}"
        )


def warn_of_unfinished_run(folder: Path) -> None:
    """For a folder that holds a bundle: warn if its run still has steps to take or nights to score."""
    marker = folder / RUN_FOLDER / MARKER
    if marker.is_file() and marker.stat().st_size:
        warn(
            f"The training run in {folder} has not finished, so its weights or its card's figures are not final. "
            f"{_how_to_resume(marker)}"
        )


def _marker_of(folder: Path) -> Path | None:
    # A fold of a cross-validation shares the marker of the whole run.
    markers = (each / RUN_FOLDER / MARKER for each in (folder, folder.absolute().parent))
    return next((marker for marker in markers if marker.is_file()), None)


def _how_to_resume(marker: Path) -> str:
    advice = "If it was interrupted, resume it by repeating"
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError), marker.open("rb") as file:
        started = json.loads(file.read(LONGEST_MARKER))
        launcher = f" with {started['processes']} processes" if started["processes"] > 1 else ""
        text = f"{advice} its command{launcher}, in {started['folder']}: {started['command']}"
        if started["command"] and text.isprintable():
            return text
    return f"{advice} the same `sleepzoo train` command or Python call, with the same output folder."
