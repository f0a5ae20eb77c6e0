import os
import re
import sys

import pytest

import sleepzoo
from support import ROOT, cli, command, run
from support.hub_server import TOKEN


@pytest.mark.parametrize(
    ("fault", "check"),
    [("classes", "shapes"), ("unused", "gradients"), ("mixing", "independence"), ("branching", "saving")],
)
def test_the_checks_catch_a_fault_and_say_how_to_fix_it(fault, check):
    with pytest.raises(sleepzoo.SleepzooError, match=f"\n{check}: .* To fix it: "):
        sleepzoo.check_plugin("tiny", fault=fault)


def test_a_declaration_that_imports_torch_fails(install_plugin):
    source = "import dataclasses, tiny_plugin, torch\nIT = dataclasses.replace(tiny_plugin.TINY, name='heavy')"
    install_plugin("heavy", "heavy = heavy:IT", source)
    assert "FAIL  declaration" in cli("plugin", "check", "heavy", fails=True).stdout


def test_an_experiment_with_a_misspelt_option_fails(install_plugin):
    source = """
import dataclasses, tiny_plugin
from sleepzoo.plugin import Arm, Experiment
arms = [Arm(label="Rival", model="sam", options={"droput": 0})]
experiment = Experiment(name="typo-test", summary="", citation="", dataset=None, arms=arms, recipe={"folds": 2})
IT = dataclasses.replace(tiny_plugin.TINY, name="typo", experiments=[experiment])
"""
    install_plugin("typo", "typo = typo:IT", source)
    assert re.search(
        "FAIL  experiments: typo-test, Rival: .*'droput'", cli("plugin", "check", "typo", fails=True).stdout
    )


@pytest.mark.parametrize("name", ["../up", "Two Words", "sam", "seqsleepnet-mass"])
def test_a_bad_or_taken_name_writes_nothing(tmp_path, name):
    cli("plugin", "new", name, fails=True)
    assert not list(tmp_path.iterdir())


def test_the_tutorial_from_nothing_to_published_weights(cohort, tmp_path, hub, monkeypatch):
    """Runs the page's own commands and code. The package is installed with pip, into a folder of its own."""
    page = (ROOT / "docs" / "plugin-tutorial.md").read_text("utf-8")
    (tmp_path / "nights").symlink_to(cohort)
    (tmp_path / "night.edf").symlink_to(cohort / "p2.edf")
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    site = tmp_path / "site"
    environment = os.environ | {"PYTHONPATH": str(site)}
    lines = [line for block in re.findall(r"```sh\n(.*?)```", page, re.S) for line in block.splitlines()]
    for line in lines:
        if line.startswith("pip install"):
            model = tmp_path / "sleepzoo-napnet" / "sleepzoo_napnet" / "model.py"
            assert model.read_text() == re.search(r"```python\n(.*?)```", page, re.S)[1]
            assert len(model.read_text().splitlines()) <= 50
            offline = ["--no-index", "--no-deps", "--no-build-isolation", "--target", site]
            run([sys.executable, "-m", "pip", "install", *offline, line.split()[-1]])
        elif line.startswith("pytest"):
            assert "1 passed" in run([sys.executable, "-m", *line.split()], env=environment).stdout
        else:
            if " reproduce " in line:
                with (site / "sleepzoo_napnet" / "__init__.py").open("a") as declaration:
                    declaration.write(re.findall(r"```python\n(.*?)```", page, re.S)[1])
            output = run(command(*line.split()[1:]), env=environment).stdout
            assert "napnet" in output or " list" not in line
            assert "tinysleepnet" in output or " reproduce " not in line
    assert {line.split()[1] for line in lines} >= {"plugin", "list", "train", "export", "stage", "push", "reproduce"}

    # This process has no such plugin.
    assert not sleepzoo.list_models("napnet*")
    assert sleepzoo.evaluate(cohort, "hf:lab/napnet-mylab")["accuracy"] > 0.8
