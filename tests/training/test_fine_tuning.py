"""Training from weights that exist: a bundle, or a file that another program wrote."""

import argparse
import json
import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import sleepzoo
from sleepzoo import SleepzooError, SleepzooWarning
from sleepzoo.nn import create, restore
from sleepzoo.training import identity
from sleepzoo.training.plan import make_plan
from sleepzoo.zoo.contract import Embedded
from sleepzoo.zoo.registry import Entry, find_architecture
from support import cli, write_night, write_scoring
from support.training import SHORT_NIGHTS, fit, log_of, no_curves, same_weights, weights  # noqa: F401

pytestmark = SHORT_NIGHTS


def loaded(path, **options):
    return make_plan("tiny", path, None, options, {}, None).fresh_model()


def under(prefix, state):
    return {prefix + name: value for name, value in state.items()}


def test_a_plugin_with_no_recipe_for_it_fine_tunes_at_a_tenth_and_with_validation(tiny, monkeypatch):
    import tiny_model

    monkeypatch.setattr(tiny_model, "RECIPE", replace(tiny_model.RECIPE, keep="last", validation=0))
    recipe = make_plan("tiny", tiny, None, {}, {}, None).recipe
    assert (recipe.learning_rate, recipe.keep, recipe.validation) == (0.002, "accuracy", 0.1)


def test_starting_weights_that_no_step_improves_are_kept_and_the_user_is_told(cohort, tiny):
    with pytest.warns(SleepzooWarning, match="The starting weights are kept unchanged: none of the 1 validation"):
        folder = sleepzoo.train(
            "tiny", cohort, "out", start_from=tiny, steps=3, class_weights=[1, 0, 0, 0, 0], learning_rate=1
        )
    assert same_weights(folder, tiny)
    assert [row["step"] for row in log_of(folder)] == ["0", "3"]
    facts = sleepzoo.info(folder)
    assert facts["training"]["step_kept"] == 0
    assert "These are the weights of tiny-custom, unchanged. Fine-tuning did not improve" in facts["training_data"]


def test_held_out_subjects_that_the_starting_weights_saw_are_pointed_out_and_their_caution_is_kept(cohort, tiny):
    start = Path(shutil.copytree(tiny, "start"))
    config = start / "config.json"
    config.write_text(config.read_text("utf-8").replace('"caution": "', '"caution": "Adults only. '), "utf-8")
    # Without the names, only the fingerprints can tell.
    seen = json.loads((start / "training" / "split.json").read_text())["training"][0]
    (start / "training" / "split.json").unlink()
    settings = {"steps": 3, "class_weights": [1, 0, 0, 0, 0], "learning_rate": 1, "hold_out": [seen]}
    with (
        pytest.warns(SleepzooWarning, match="kept unchanged"),
        pytest.warns(SleepzooWarning, match=f"trained on 1 of this run's held-out subject.s., such as {seen}"),
    ):
        facts = sleepzoo.info(sleepzoo.train("tiny", cohort, "out", start_from=start, **settings))
    assert "The starting weights were trained on 1 of them" in facts["results"][0]["method"]
    assert facts["caution"].startswith("Adults only.")


def test_starting_weights_compete_with_their_own_cohort_statistics(cohort, tmp_path):
    options = {"normalisation": "cohort"}
    start = fit(cohort, tmp_path / "first", options=options, test=2)[0].model.state()
    torch.save(start, "start.pt")
    settings = {"options": options, "start_from": "start.pt", "steps": 2, "class_weights": [1, 0, 0, 0, 0]}
    with pytest.warns(SleepzooWarning, match="kept unchanged"):
        kept = fit(cohort, tmp_path / "kept", learning_rate=1, **settings)[0].model.state()
    torch.testing.assert_close(kept, start, atol=0, rtol=0)
    tuned = fit(cohort, tmp_path / "tuned", keep="last", **settings)[0].model.state()
    assert not tuned["preprocessing.cohort"].equal(start["preprocessing.cohort"])


def test_fine_tuning_replaces_starting_weights_that_it_improves(cohort, tmp_path):
    torch.save(create("tiny").state_dict(), "random.pt")
    fitted = fit(cohort, tmp_path, start_from="random.pt", learning_rate=0.02, steps=10)[0]
    assert (fitted.step_kept, [row["step"] for row in fitted.state.log]) == (10, [0, 10])


def test_a_stage_that_the_training_nights_lack_or_nearly_lack_is_named(tmp_path):
    write_scoring(write_night(tmp_path / "data" / "a.edf", 120), [1, *np.resize([0, 2, 3], 119)])
    with pytest.warns(SleepzooWarning, match=r"have only 1 epoch\(s\) of N1, no REM, in 120 epochs"):
        folder = sleepzoo.train("tiny", "data", "out", steps=1, validation=0)
    assert "no REM" in (folder / "README.md").read_text("utf-8")


@pytest.mark.filterwarnings("error")
def test_nights_with_every_stage_give_no_warning(cohort, tmp_path):
    assert not any(fit(cohort, tmp_path, steps=1)[0].cautions)


def test_sgd_with_momentum_is_torchs_and_a_recipe_can_bring_its_own_optimizer(cohort, tmp_path):
    def train(name, **settings):
        return fit(cohort, tmp_path / name, steps=3, validation=0, **settings)[0].model.state()

    named, own = train("a", optimizer="sgd", momentum=0.5), train("b", optimizer=partial(torch.optim.SGD, momentum=0.5))
    torch.testing.assert_close(named, own)
    assert not named["network.classify.weight"].allclose(train("c", optimizer="sgd")["network.classify.weight"])
    with pytest.raises(SleepzooError, match=r"other optimizer \(it was SGD\(momentum=0.5\)\)"):
        train("b", optimizer=partial(torch.optim.SGD, momentum=0.6))
    with pytest.raises(SleepzooError, match="is called as optimizer"):
        train("d", optimizer=lambda parameters: None)


def test_an_own_optimizer_can_give_each_part_its_rate(cohort, tmp_path):
    def head_only(groups, lr):
        pairs = zip(groups[0]["names"], groups[0]["params"], strict=True)
        return torch.optim.SGD([{"params": [each], "lr": lr * name.startswith("classify")} for name, each in pairs])

    fitted, plan, _ = fit(cohort, tmp_path, optimizer=head_only, steps=2, validation=0)
    before, after = plan.fresh_model().network, fitted.model.network
    assert after.gru.weight_hh_l0.equal(before.gru.weight_hh_l0)
    assert not after.classify.weight.equal(before.classify.weight)


def test_a_run_from_a_bare_name_resumes_after_that_name_has_moved_to_other_weights(cohort, tiny, tmp_path, monkeypatch):
    fit(cohort, tmp_path / "out", start_from=tiny, steps=1, keep="last")
    choices = [Embedded("new", Path(sleepzoo.load("sam").path)), Embedded("old", tiny)]
    entry = Entry(replace(find_architecture("tiny"), weights=choices), choices[0])
    monkeypatch.setattr(identity, "catalogue_entry", lambda name: entry)
    assert identity.as_begun("tiny", tmp_path / "out") == "tiny-old"
    assert identity.as_begun("tiny-new", tmp_path / "out") == "tiny-new"
    assert identity.as_begun("tiny", tmp_path / "another") == "tiny"


FILES = {
    "network.pt": lambda model: model.network.state_dict(),
    "whole model.pth": lambda model: model.state_dict(),
    "module.pt": lambda model: model.network,
    "parallel.pt": lambda model: under("module.", model.network.state_dict()),
    "compiled.PT": lambda model: under("_orig_mod.module.", model.state_dict()),
    "lightning.ckpt": lambda model: {
        "state_dict": under("model.", model.network.state_dict()),
        "optimizer_states": [{"state": {0: {"exp_avg": torch.zeros(3)}}}],
        "hyper_parameters": argparse.Namespace(rate=0.1),
    },
    "no counters.pth.tar": lambda model: {
        "net": {name: value for name, value in model.network.state_dict().items() if "num_batches" not in name}
    },
    "doubles.safetensors": lambda model: under("model.", model.network.double().state_dict()),
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_weights_loads_however_it_was_saved(name):
    model = create("tiny")
    expected = model.state()
    (safetensors.torch.save_file if name.endswith(".safetensors") else torch.save)(FILES[name](model), name)
    torch.testing.assert_close(loaded(name).state(), expected, atol=0, rtol=0)


def test_missing_and_unexpected_keys_and_wrong_shapes_are_listed():
    state = create("tiny").network.state_dict()
    state["head.bias"] = state.pop("classify.bias")
    torch.save(under("module.", state | {"classify.weight": torch.zeros(4, 12)}), "best.pt")
    assert cli("train", "tiny", "--from", "best.pt", "-o", "out", fails=True).stderr.splitlines()[:4] == [
        "Error: best.pt does not fit tiny.",
        "Missing keys (1): classify.bias.",
        "Unexpected keys (1): head.bias.",
        "Wrong shapes (1): classify.weight is [4, 12] in the file and [5, 12] in the network.",
    ]
    assert not Path("out").exists()


def test_an_extra_key_is_a_warning_beside_the_network_and_an_error_inside_it():
    state = create("tiny").network.state_dict()
    torch.save(state | {"loss.weight": torch.ones(5)}, "beside.pt")
    with pytest.warns(SleepzooWarning, match=r"1 unexpected key\(s\), which are not used: loss.weight"):
        loaded("beside.pt")
    torch.save(state | {"gru.weight_ih_l1": torch.ones(5)}, "deeper.pt")
    with pytest.raises(SleepzooError, match=r"Unexpected keys \(1\): gru.weight_ih_l1"):
        loaded("deeper.pt")


def test_of_several_copies_of_the_network_none_is_chosen_in_silence():
    first, second = (create("tiny").network.state_dict() for _ in range(2))
    torch.save({"ema": first, "model": second}, "averaged.pt")
    with pytest.warns(SleepzooWarning, match=r"several copies.* 'model.' is used"):
        assert loaded("averaged.pt").network.classify.weight.equal(second["classify.weight"])
    torch.save({"teacher": first, "student": second}, "pair.pt")
    with pytest.raises(SleepzooError, match=r"several copies of the network, under teacher., student."):
        loaded("pair.pt")


def test_a_file_that_is_damaged_or_names_code_is_refused_and_not_run():
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    state = create("tiny").network.state_dict()
    torch.save({"model": MakesAFolder()}, "code.pt")
    torch.save(state | {"classify.bias": torch.full((5,), torch.nan)}, "nan.pt")
    Path("cut.safetensors").write_bytes(safetensors.torch.save(state)[:-9])
    Path("page.ckpt").write_text("<html>Not found</html>")
    Path("empty.pt").touch()
    causes = {"nan.pt": "not finite: classify.bias", "absent.pt": "is missing", "cut.safetensors": "not a safetensors"}
    for name in ("code.pt", "page.ckpt", "empty.pt", *causes):
        with pytest.raises(SleepzooError, match=f"{name}.*{causes.get(name, '')}"):
            loaded(name)
    assert not Path("ran").exists()


def test_a_file_becomes_a_bundle_unchanged_with_its_authors_card(tiny):
    torch.save({"state_dict": under("model.", restore(tiny).network.state_dict())}, "best.ckpt")
    card = ["--tag", "lab", "--licence", "MIT", "--data-name", "40 nights", "--citation", "Our paper, 2025."]
    cli("train", "tiny", "--from", "best.ckpt", "-o", "out", *card, "--figure", "κ 0.8 on 10 nights")
    assert same_weights(Path("out"), tiny)
    facts = sleepzoo.info("out")
    assert (facts["name"], facts["licence"], facts["citation"]) == ("tiny-lab", "MIT", "Our paper, 2025.")
    assert (facts["paper_figures"], facts["training_data"][:9]) == (["κ 0.8 on 10 nights"], "40 nights")
    torch.save(create("tiny").state_dict(), "other.pt")
    with pytest.raises(SleepzooError, match="neither empty nor a bundle of these weights"):
        sleepzoo.train("tiny", None, "out", start_from="other.pt")
    assert "but no data" in cli("train", "tiny", "--from", "best.ckpt", "-o", "new", "--steps", 5, fails=True).stderr
    assert "Missing argument" in cli("train", "tiny", "-o", "new", fails=True).stderr


def test_a_file_without_its_cohort_statistics_gets_them_from_data_with_no_step(cohort):
    options = {"normalisation": "cohort"}
    state = create("tiny", **options).network.state_dict()
    torch.save(state, "best.pt")
    with pytest.raises(SleepzooError, match="Give the training data too, with --steps 0"):
        sleepzoo.train("tiny", None, "out", start_from="best.pt", options=options)
    stored = weights(sleepzoo.train("tiny", cohort, "out", start_from="best.pt", options=options, steps=0))
    assert stored.pop("preprocessing.cohort").any()
    torch.testing.assert_close(stored, under("network.", state), atol=0, rtol=0)


@pytest.mark.parametrize(
    "arguments", [["train", "tiny", ".", "--from", "in"], ["personalize", "in", "a.edf", "a.hypnogram.csv"]]
)
def test_a_bundle_with_no_plugin_says_that_it_cannot_be_trained(tiny, tmp_path, arguments):
    write_night(tmp_path / "a.edf", 2)
    config = Path(shutil.copytree(tiny, "in")) / "config.json"
    config.write_text(config.read_text("utf-8").replace('"tiny"', '"imported"'), "utf-8")
    assert "plugin" in cli(*arguments, "-o", "out", fails=True).stderr
