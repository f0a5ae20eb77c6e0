"""The command line imports a command's module only when that command is asked for."""

import importlib
import pkgutil
import sys

from sleepzoo import cli
from support import run, write_night


def test_every_command_of_every_module_is_registered():
    modules = [importlib.import_module(f"sleepzoo.cli.{each.name}") for each in pkgutil.iter_modules(cli.__path__)]
    commands = {command.name: command for module in modules for command in getattr(module, "COMMANDS", ())}
    assert dict(cli.main.commands) == commands


def test_staging_imports_no_other_command(tmp_path):
    write_night(tmp_path / "a.edf", 2)
    script = (
        "import sys; from sleepzoo.cli import main; main(['stage', 'a.edf'], standalone_mode=False)\n"
        "print(sorted(name for name in sys.modules if name.startswith('sleepzoo.cli.')))"
    )
    assert run([sys.executable, "-c", script]).stdout.endswith("['sleepzoo.cli.shared', 'sleepzoo.cli.staging']\n")
