"""What a large cohort needs: workers, disk space, reading ahead, less validation, and the right device."""

import shutil
import threading
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.datasets.finding import find_nights
from sleepzoo.nn import Recipe, create
from sleepzoo.training import preparing, processes, sampling
from sleepzoo.training.checkpoints import TrainingState
from sleepzoo.training.night_cache import Preparation, cache_folder
from sleepzoo.training.plan import make_plan
from sleepzoo.training.preparing import estimate_bytes, prepare_all
from sleepzoo.training.read_ahead import read_ahead
from sleepzoo.training.schedule import Schedule
from sleepzoo.zoo.contract import Setup
from sleepzoo.zoo.registry import Entry, find_architecture, find_entry
from support import cli, write_night
from support.training import SHORT_NIGHTS, fit, log_of, no_curves  # noqa: F401

pytestmark = SHORT_NIGHTS


def test_workers_prepare_the_same_nights_with_the_same_warnings(tiny, tmp_path, monkeypatch):
    for name, seed in zip("abcd", (0, 1, 0, 2), strict=True):
        write_night(tmp_path / "data" / f"{name}.edf", 8, seed)
    (tmp_path / "data" / "d.edf").write_text("<html>")
    preparation, found, said = Preparation(create("tiny"), teachers=[sleepzoo.load(tiny)]), [], []
    for jobs in (1, 2):
        monkeypatch.setenv("SLEEPZOO_HOME", str(tmp_path / f"zoo-{jobs}"))
        with pytest.warns(SleepzooWarning) as caught:
            found.append(prepare_all(find_nights(tmp_path / "data"), preparation, jobs))
        said.append([str(each.message) for each in caught])
        # From now on only another process can prepare a night.
        monkeypatch.setattr(preparing, "prepare", None)
    assert said[0] == said[1]
    assert ["d.edf" in said[1][0], "c.edf: it is a copy of" in said[1][1]] == [True, True]
    for alone, by_worker in zip(*found, strict=True):
        assert by_worker == replace(alone, folder=cache_folder().joinpath(*alone.folder.parts[-2:]))
        np.testing.assert_array_equal(alone.waveform(), by_worker.waveform())
        np.testing.assert_allclose(alone.array("teacher"), by_worker.array("teacher"), atol=1e-5)


def test_the_estimate_of_the_cache_is_near_its_size_and_leaves_out_what_is_there(tmp_path, monkeypatch):
    for seed, epochs in enumerate([30, 90, 30, 90, 30, 90]):
        write_night(tmp_path / "data" / f"s{seed}.edf", epochs, seed)
    monkeypatch.setattr(preparing, "NIGHTS_FOR_AN_ESTIMATE", 2)
    nights, preparation = find_nights(tmp_path / "data"), Preparation(create("tiny"))
    estimate = estimate_bytes(nights, preparation)
    prepare_all(nights, preparation)
    size = sum(path.stat().st_size for path in cache_folder().rglob("*") if path.is_file())
    assert size < estimate < 1.1 * size
    assert estimate_bytes(find_nights(shutil.copytree(tmp_path / "data", tmp_path / "moved")), preparation) == 0


def test_a_run_says_what_disk_it_needs_and_stops_at_once_without_it(cohort, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=3e6))
        message = cli("train", "tiny", cohort, "-o", "out", fails=True).stderr
    needs = f"about 4.5 MB for the night cache in {cache_folder()} and 0.1 MB for checkpoints and bundles in out"
    assert f"{needs}, but that disk has only 3.0 MB free. Free some space, or set SLEEPZOO_HOME" in message
    assert not list(cache_folder().rglob("*.f32"))
    said = cli("train", "tiny", cohort, "-o", "out", "--steps", 1).stderr
    assert said.index(needs) < said.index("Preparing nights: 100%")


def test_reading_runs_ahead_in_order_and_stops_when_closed():
    third_is_read, begun = threading.Event(), []

    def read(number):
        begun.append(number)
        if number == 2:
            third_is_read.set()
        # The first can only finish if the third is read meanwhile.
        assert number or third_is_read.wait(60)
        return 10 * number

    with closing(read_ahead(read, range(1000), workers=3)) as results:
        assert [next(results), next(results)] == [0, 10]
    assert len(begun) <= 5
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("sleepzoo-reader")]


@pytest.mark.parametrize("settings", [{}, {"augment": True, "reuse": 2}], ids=str)
def test_reading_ahead_leaves_each_steps_batch_as_it_is(cohort, monkeypatch, settings):
    model = create("tiny")
    nights = prepare_all(find_nights(cohort), Preparation(model))

    def views(first, workers):
        monkeypatch.setattr(sampling, "read_ahead", lambda read, items, _=0: read_ahead(read, items, workers))
        sampler = sampling.Sampler(nights, model, Recipe(batch_size=2, **settings), [])
        return torch.stack([batch.views[0] for batch in sampler.batches(first, 36)])

    assert views(29, workers=1).equal(views(0, workers=0)[29:])


def test_on_shhs_validation_is_spaced_out_and_the_patience_covers_as_many_steps():
    recipe = make_plan("xsleepnet2-shhs", None, None, {}, {}, None).recipe
    # Blending scores 100 validation subjects and 100 training subjects, each with about 54 windows.
    schedule = Schedule(recipe, 4_000_000, 200 * 54)
    assert (schedule.interval, schedule.patience) == (800, 25)
    assert "every 800 steps, not every 100" in schedule.departure
    assert [schedule.is_over(TrainingState({}, stale=stale)) for stale in (24, 25)] == [False, True]
    small = Schedule(recipe, 30_000, 16 * 54)
    assert (small.interval, small.patience, small.departure) == (100, 200, "")


@pytest.mark.parametrize("settings", [{"validate_every": 100}, {"validation_limit": 1}], ids=str)
def test_the_user_can_have_the_papers_validations(settings):
    recipe = make_plan("xsleepnet2-shhs", None, None, {}, settings, None).recipe
    assert Schedule(recipe, 4_000_000, 200 * 54).interval == 100


def test_a_card_says_how_the_run_differs_from_its_set_up(cohort, monkeypatch):
    setup = Setup(tag="big", dataset="shhs", recipe={"steps": 0, "passes": 2, "test": 1}, nights=900, subjects=900)
    entry = Entry(replace(find_architecture("tiny"), paper=find_architecture("sam").paper), setup)
    monkeypatch.setattr(
        "sleepzoo.training.plan.find_entry", lambda name: entry if name == entry.name else find_entry(name)
    )
    monkeypatch.setattr("sleepzoo.datasets.finding.find_nights", lambda *_: find_nights(cohort))
    settings = {"steps": 32, "batch_size": 2, "seed": 1, "options": {"stride": 2}, "hold_out": ["p1"]}
    # Under the set-up's own name, the notice at the top of the card says it, and only once.
    assert "differs from" not in sleepzoo.info(sleepzoo.train("tiny-big", cohort, "out", **settings))["caution"]
    facts = sleepzoo.info(sleepzoo.train("tiny-big", cohort, "out", tag="trial", **settings))
    changes = ["batch_size is 2, not 8", "steps is set to 32", "stride is 2, not 1", "it was given --hold-out"]
    # The set-up makes two passes over three nights of 55 windows, in batches of 8.
    expected = {"setup": "tiny-big", "changes": changes, "steps_run": 32, "steps_planned": 42, "stopped_early": False}
    assert (expected | {"dataset": "shhs", "nights": 6, "subjects": 5}).items() <= facts["training"].items()
    card = Path("out/README.md").read_text("utf-8")
    assert "differs from the paper's set-up tiny-big" in card
    assert "it has 6 night(s), not 900" in card
    assert "validates every 30 steps, not every 10" in card
    assert [row["step"] for row in log_of(Path("out"))] == ["30", "32"]


@pytest.mark.parametrize(
    ("gpu", "environment", "device"),
    [
        ("cuda", {"WORLD_SIZE": "2"}, "cuda"),
        ("cuda", {"ACCELERATE_USE_CPU": "true"}, "cpu"),
        ("mps", {}, "mps"),
        ("mps", {"WORLD_SIZE": "2"}, "cpu"),
    ],
)
def test_the_device_of_a_process(monkeypatch, gpu, environment, device):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpu == "cuda")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: gpu == "mps")
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert processes.device_type() == device


@pytest.mark.parametrize(("gpu", "warning"), [("cuda", "2 processes see only 1 GPU"), ("mps", "they train on the CPU")])
def test_processes_that_cannot_have_a_gpu_each_are_told_so(monkeypatch, gpu, warning):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: gpu == "cuda")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: gpu == "mps")
    monkeypatch.setattr(processes, "Accelerator", lambda **_: SimpleNamespace(num_processes=1))
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    with pytest.warns(SleepzooWarning, match=warning), pytest.raises(SleepzooError, match="are not connected"):
        processes.accelerated().__enter__()
