"""`info`, the card and the weights say the same."""

import sys

import pytest
from huggingface_hub import ModelCard
from msgspec.structs import replace

import sleepzoo
from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.cards import bundle_card, duration, escape
from support import ROOT, cli, run, write_night

CARDS = sorted((ROOT / "cards").iterdir())


def assert_agree(model, card):
    facts, shown = sleepzoo.info(model), cli("info", model).stdout
    texts = [facts[key] for key in ("name", "licence", "attribution", "training_data", "caution", "citation")]
    for text in [*texts, *facts["departures"], *facts["paper_figures"], *facts["derivations"]]:
        assert escape(text) in card
        assert text in shown
    for result in facts["results"]:
        for figure in (f"{result['epochs']:,}", f"{result['kappa']:.3f}", f"{result['macro_f1']:.3f}"):
            assert figure in card
            assert figure in shown
    assert ("need a recording of at least" in card) == bool(facts["shortest_minutes"])
    assert not facts["shortest_minutes"] or f"at least {duration(facts['shortest_minutes'])}" in card
    assert "members" in facts or f"at {facts['inputs']['rate']} Hz" in card
    return facts


def test_cards_are_up_to_date_and_their_metadata_is_valid():
    from write_cards import our_cards

    stored = {path.name: path.read_text("utf-8") for path in CARDS}
    assert stored == our_cards(), "Run python scripts/write_cards.py"
    for name, text in stored.items():
        data = ModelCard(text).data
        assert data.library_name == "sleepzoo"
        assert bool(data.eval_results) == ("None are recorded" not in text and "| Data | Epochs |" in text), name


@pytest.mark.parametrize("path", CARDS, ids=lambda path: path.stem)
def test_info_and_the_card_of_each_name_agree(path):
    facts = assert_agree(path.stem, path.read_text("utf-8"))
    if facts["status"] == "embedded":
        inside = (sleepzoo.pull(path.stem) / "README.md").read_text("utf-8")
        assert inside.replace("path/to/this/folder", path.stem) == path.read_text("utf-8")


@pytest.mark.parametrize("name", ["xsleepnet2-shhs", "seqsleepnet-sleepedf78", "sam-sleepedf78"])
def test_a_set_up_says_whether_its_weights_will_need_calibrated_signals(name):
    torch = pytest.importorskip("torch")
    from sleepzoo.nn import create

    facts = sleepzoo.info(name)
    front = create(facts["architecture"], **facts["options"]).preprocessing
    signal = 30 * torch.randn(1, 1, 2 * front.epoch_samples + 2 * front.margin)
    quiet, loud = (
        front.normalise(features, front.measure(features).mean(0, keepdim=True))
        for features in (front(signal), front(10 * signal))
    )
    differs = any(not torch.allclose(*views, atol=0.05) for views in zip(quiet, loud, strict=True))
    assert facts["inputs"]["needs_calibration"] == differs


def test_staging_imports_neither_recipes_nor_departures(tmp_path):
    write_night(tmp_path / "a.edf", 2)
    script = (
        "import sys; from sleepzoo.cli import main; main(['stage', 'a.edf'], standalone_mode=False)\n"
        "print({'sleepzoo.zoo.recipe', 'sleepzoo.zoo.departures'} & set(sys.modules))"
    )
    assert run([sys.executable, "-c", script]).stdout.endswith("set()\n")


def test_an_ensemble_passes_on_its_members_cautions():
    facts = sleepzoo.info("ensemble-gssc")
    cautions = [sleepzoo.info(member)["caution"] for member in facts["members"]]
    assert any(cautions)
    assert all(caution in facts["caution"] for caution in cautions)


def test_info_and_the_card_of_a_trained_run_agree_with_its_weights(tiny):
    from sleepzoo.nn import restore

    card = (tiny / "README.md").read_text("utf-8")
    parameters = sum(each.numel() for each in restore(tiny).parameters())
    assert assert_agree(tiny, card)["parameters"] == parameters
    assert f"{parameters:,} trainable parameters" in card


def test_a_users_text_stays_text_in_a_card():
    config, text = open_bundle(sleepzoo.pull("sam")).config, "<script>x</script> [a](b)\n---\nlicense: mit"
    card = ModelCard(bundle_card(replace(config, about=replace(config.about, training_data=text, licence=text))))
    assert card.data.license == "other"
    assert r"\<script\>x\</script\> \[a\](b) --- license: mit" in card.text
