"""What a released program may name still exists. The fixture has each name's positional and keyword parameters."""

import inspect
import json
from functools import reduce

import pytest

import sleepzoo
import sleepzoo.nn
import sleepzoo.plugin
from sleepzoo.cli import main
from support import ROOT


@pytest.fixture(params=["released-api.json", "released-api-0.2.json"])
def released(request):
    return json.loads((ROOT / "tests" / "fixtures" / request.param).read_text("utf-8"))


def test_every_released_flag_is_still_taken(released):
    for name, (_, flags) in released.items():
        if name.split()[0] == "cli":
            command = reduce(lambda group, word: group.get_command(None, word), name.split()[1:], main)
            assert set(flags) <= {flag for parameter in command.params for flag in parameter.opts}, name


def test_every_released_name_keeps_its_parameters_and_their_order(released):
    public = {name: getattr(each, name) for each in (sleepzoo, sleepzoo.nn, sleepzoo.plugin) for name in each.__all__}
    for name, (positional, keywords) in released.items():
        if name.split()[0] != "cli":
            owner, *attributes = name.split(".")
            item = reduce(getattr, attributes, public[owner])
            if positional or keywords:
                parameters = list(inspect.signature(item).parameters)
                assert parameters[: len(positional)] == positional, name
                assert set(keywords) <= set(parameters), name
