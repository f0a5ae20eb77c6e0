"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import importlib
import logging
import os
import sys
import warnings
from collections import UserDict
from typing import Any

import click

from sleepzoo.domain.errors import SleepzooError, SleepzooWarning, log
from sleepzoo.version import __version__

# The module in this folder that has each command in its `COMMANDS`.
MODULES = {
    "compare": "evaluation",
    "convert": "files",
    "demo": "staging",
    "evaluate": "evaluation",
    "export": "deployment",
    "import": "importing",
    "info": "models",
    "list": "models",
    "personalize": "training",
    "plugin": "plugins",
    "pull": "models",
    "push": "models",
    "report": "reports",
    "reproduce": "experiments",
    "review": "reports",
    "stage": "staging",
    "stats": "statistics",
    "train": "training",
}


class _LazyCommands(UserDict[str, Any]):
    """Holds the name of each command's module, and imports that module when the command is asked for."""

    def __getitem__(self, name: str) -> click.Command:
        if isinstance(module := self.data[name], click.Command):
            return module
        commands: list[click.Command] = importlib.import_module(f"sleepzoo.cli.{module}").COMMANDS
        return next(command for command in commands if command.name == name)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar swaps the stream to keep itself below the text.
        print(record.getMessage(), file=sys.stderr, flush=True)


class _Group(click.Group):
    """Sends notes and warnings to standard error, and turns a user's mistake into one message."""

    def invoke(self, context: click.Context) -> Any:
        handler, level = _Notes(), log.level
        log.addHandler(handler)
        log.setLevel(logging.WARNING if context.params["quiet"] else logging.INFO)
        log.propagate = False
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", SleepzooWarning)
                warnings.showwarning = lambda message, *_, **__: log.warning(f"Warning: {message}")
                return super().invoke(context)
        except SleepzooError as error:
            raise click.ClickException(str(error)) from error
        except BrokenPipeError:
            raise
        except OSError as error:
            raise click.ClickException(
                f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}"
            ) from error
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
            log.propagate = True


@click.group(
    cls=_Group,
    commands=_LazyCommands(MODULES),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="sleepzoo")
@click.option("-q", "--quiet", is_flag=True, help="Show warnings and errors only.")
def main(quiet: bool) -> None:
    """A model zoo for automatic sleep staging. A research tool, not a medical device."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    if not sys.stderr.isatty():
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
