"""The manual's front page, and the first page for each kind of reader. CI builds the site itself."""

import re
import shlex

import click
import numpy as np
import pytest

from sleepzoo.cli import main
from support import ROOT, cli, eeg

DOCS = ROOT / "docs"


def commands_in(page):
    return [shlex.split(line) for line in re.findall(r"^    sleepzoo (.+)", page.read_text("utf-8"), re.MULTILINE)]


def test_the_front_page_links_to_every_page():
    linked = set(re.findall(r"\]\(([\w-]+\.md)\)", (DOCS / "index.md").read_text("utf-8")))
    assert linked == {page.name for page in DOCS.glob("*.md")} - {"index.md"}


@pytest.mark.parametrize("reader", ["sleep-researchers", "ml-researchers", "device-makers", "plugin-authors"])
def test_a_first_page_uses_only_commands_and_options_that_exist(reader):
    lines = commands_in(DOCS / f"for-{reader}.md")
    assert lines
    for arguments in lines:
        command = main
        while isinstance(command, click.Group):
            command = command.get_command(click.Context(command), arguments.pop(0))
        command.make_parser(click.Context(command, **main.context_settings)).parse_args(arguments)


def test_the_device_makers_page_runs_as_written(capsys):
    page = DOCS / "for-device-makers.md"
    cli(*commands_in(page)[0])
    np.save("eeg.npy", eeg(6, 250))
    exec(re.search(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[1], {})
    assert re.findall(r"^(\d) (?:W|N[123]|REM)$", capsys.readouterr().out, re.MULTILINE) == ["0", "1", "2", "3"]
