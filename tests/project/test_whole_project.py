"""Promises about the code as a whole."""

import re
import shutil
import sys

import numpy as np
import pytest

import sleepzoo
import sleepzoo.plugin
from sleepzoo.plugin import Embedded
from sleepzoo.runtime.model import verify
from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.recipe import Recipe, settings_of
from sleepzoo.zoo.registry import catalogue, plugins
from support import ROOT, eeg, run, write_night

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"


def test_the_docs_list_every_public_name_setting_and_architecture():
    def page(name):
        return (ROOT / "docs" / name).read_text("utf-8")

    for module in (sleepzoo, pytest.importorskip("sleepzoo.nn"), sleepzoo.plugin):
        for name in module.__all__:
            assert getattr(module, name) is not None
            assert re.search(f"`{name}[`(]", page("api.md")), name
    assert [name for name in settings_of(Recipe()) if f"`{name}`" not in page("training.md")] == []
    for plugin in plugins():
        assert plugin.package != "sleepzoo" or f"`{plugin.name}`" in page("models.md")


def test_the_page_of_commands_is_up_to_date():
    from write_commands import PAGE, commands_page

    assert PAGE.read_text("utf-8") == commands_page(), "Run python scripts/write_commands.py"


def test_links_between_pages_lead_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            page = path.parent / target if target else path
            assert page.exists(), (path, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in anchors, (path, target, anchor)


def test_embedded_weights_are_whole_and_small():
    folders = {entry.name: entry.weights.folder for entry in catalogue() if isinstance(entry.weights, Embedded)}
    sizes = {name: sum(path.stat().st_size for path in folder.iterdir()) for name, folder in folders.items()}
    assert len(sizes) == 7
    assert sizes[sleepzoo.load().name] <= sizes["spectraltcn-starter"] < 3e6
    assert sum(sizes.values()) < 25e6
    for folder in folders.values():
        verify(open_bundle(folder))


def test_a_name_keeps_its_embedded_weights():
    names = [entry.name for entry in catalogue() if isinstance(entry.weights, Embedded)]
    assert {name: sleepzoo.load(name).digest[:16] for name in names} == {
        "hybridatt-starter": "b5042c9d580070d8",
        "salientsleepnet-starter": "0bbd51a6909304a3",
        "sam-starter": "43e0090e015b0295",
        "seqsleepnet-starter": "0a19397957538efc",
        "spectraltcn-starter": "5cfcc2d8e432adff",
        "spectraltcn-starter-awake": "a03cf85882841eb0",
        "xsleepnet2-starter": "cf00b1f483381a2a",
    }


def test_without_the_extras_the_base_commands_run_and_the_others_say_what_to_install(tmp_path):
    write_night(tmp_path / "a.edf", 2)
    script = "import sys; sys.modules.update(torch=None, distributed=None); from sleepzoo.cli import main; main()"
    for line in ("evaluate a.edf", "export --onnx", "stage a.edf --explain"):
        run([sys.executable, "-c", script, *line.split()])
    for line, extra in {
        "train sam . -o b": "train",
        "stage a.edf -o c --dask x": "dask",
    }.items():
        assert f"sleepzoo[{extra}]" in run([sys.executable, "-c", script, *line.split()], fails=True).stderr


def test_a_bundle_and_an_exported_file_of_format_1_still_open():
    pytest.importorskip("torch")
    from safetensors.numpy import load_file

    from sleepzoo.networks.tracing import eager_pipeline
    from sleepzoo.nn import restore

    reference = load_file(FIXTURES / "bundle" / "reference.safetensors")
    models = [sleepzoo.load(FIXTURES / name) for name in ("bundle", "exported.onnx")]
    for model in (*models, eager_pipeline(restore(FIXTURES / "bundle"))):
        np.testing.assert_allclose(model.predict(reference["signal"]), reference["probabilities"], atol=1e-4)


def test_a_checkpoint_of_format_1_still_resumes(tmp_path, caplog):
    pytest.importorskip("torch")
    caplog.set_level("INFO")
    (tmp_path / "out" / "training").mkdir(parents=True)
    shutil.copy(FIXTURES / "checkpoint.safetensors", tmp_path / "out" / "training")
    with pytest.warns(sleepzoo.SleepzooWarning, match="does not record its --eeg"):
        folder = sleepzoo.train("tiny", FIXTURES / "simulated.edf", "out", validation=0, steps=12)
    assert "Resuming from step 10" in caplog.text
    assert len(sleepzoo.stage(eeg(6), folder, rate=100, unit="uV")) == 6


@pytest.mark.parametrize("name", ["hypnogram.csv", "hypnogram.json", "hypnogram.edf", "hypnogram_events.tsv"])
def test_hypnograms_of_format_1_still_open(name):
    hypnogram = sleepzoo.read_hypnogram(FIXTURES / name)
    assert (hypnogram.stages, hypnogram.onset) == (("W", "N1", "?", "N2", "N3", "REM"), 15)
