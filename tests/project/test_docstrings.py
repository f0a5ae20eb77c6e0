"""`help()` on any public name gives its parameters, its result and an example that runs."""

import doctest
import inspect
import re
import shutil
from functools import cached_property

import pytest

import sleepzoo
import sleepzoo.nn
import sleepzoo.plugin
from support import write_night

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sleepzoo, sleepzoo.nn, sleepzoo.plugin)
    for name in module.__all__
    if callable(getattr(module, name))
}


def members_of(name, owner):
    for attribute, value in vars(owner).items() if inspect.isclass(owner) else ():
        function = value.fget if isinstance(value, property) else value
        function = value.func if isinstance(value, cached_property) else getattr(function, "__func__", function)
        if inspect.isfunction(function) and not attribute.startswith("_"):
            yield f"{name}.{attribute}", function


MEMBERS = {name: member for each in PUBLIC.items() for name, member in members_of(*each)}


def sections_of(item):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def documented_parameters(item):
    headings = re.findall(r"^(\S[^:\n]*)", sections_of(item).get("Parameters", ""), re.MULTILINE)
    return [name.strip(" *\\") for heading in headings for name in heading.split(",")]


def parameters_of(item):
    if inspect.isclass(item) and not any("__init__" in vars(base) for base in item.__mro__ if is_ours(base)):
        return []
    return [name for name in inspect.signature(item).parameters if name not in ("self", "cls") and name[0] != "_"]


def is_ours(item):
    return item.__module__.startswith("sleepzoo")


@pytest.mark.parametrize("name", [*PUBLIC, *MEMBERS])
def test_a_docstring_matches_its_signature(name):
    item = (PUBLIC | MEMBERS)[name]
    assert item.__doc__
    assert documented_parameters(item) == parameters_of(item)
    if name in PUBLIC:
        assert ">>>" in sections_of(item).get("Examples", "")
    # A property's summary says what it is.
    is_property = name in MEMBERS and not callable(
        inspect.getattr_static(PUBLIC[name.rpartition(".")[0]], item.__name__)
    )
    if inspect.isfunction(item) and not is_property and item.__annotations__.get("return") is not None:
        assert {"Returns", "Yields"} & set(sections_of(item))


# To be quick, the examples use a short night and networks that are hardly trained.
@pytest.mark.filterwarnings("ignore:The recording is too short", "ignore:The mean confidence")
@pytest.mark.parametrize("name", [name for name, item in (PUBLIC | MEMBERS).items() if ">>>" in (item.__doc__ or "")])
def test_an_example_runs(name, tmp_path, cohort):
    write_night(tmp_path / "night.edf")
    shutil.copytree(cohort, tmp_path / "nights")
    example = doctest.DocTestParser().get_doctest(
        (PUBLIC | MEMBERS)[name].__doc__, {"sleepzoo": sleepzoo}, name, None, 0
    )
    runner, output = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    assert runner.run(example, out=output.append).failed == 0, "".join(output)
