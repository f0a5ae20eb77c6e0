"""Score a finished starter once on the test night, and put it in its plugin.

python scripts/ship_starter.py RUN DATA/test
"""

import shutil
from pathlib import Path

import click
from msgspec.structs import replace

import sleepzoo
from sleepzoo.networks.onnx_bundle import write_bundle
from sleepzoo.nn import restore
from sleepzoo.zoo.bundle import open_bundle
from sleepzoo.zoo.bundle_writer import seal
from sleepzoo.zoo.cache import drafting, folder_of
from sleepzoo.zoo.cards import describe
from sleepzoo.zoo.config import Result
from sleepzoo.zoo.registry import find_weights

CAUTION = "These starter weights were trained on little data. For real work, prefer ensemble or robustsleepnet."
NO_EARLY_REM = (
    " They were taught that REM rarely follows lasting wake, so they may miss REM at sleep onset: do not use them to "
    "study narcolepsy."
)
# The UCDDB files do not say which of the first two they hold, so the trainer could not list these.
# Leads with only wake are left out: a user should still be warned when staging sleep on them.
DERIVATIONS = ["C3-M2", "C4-M1", "Pz-Oz", "Fp1-O1", "Fp1-O2", "F7-O1", "F8-O2", "F8-F7"]
# SpectralTCN also saw these, whose reference is not stated.
FURTHER_DERIVATIONS = {"spectraltcn": ["C3", "C4", "F3", "F4", "O1", "O2"]}
METHOD = (
    "Scored once, on a subject who was kept out of training, from the laboratory of most of the training data. "
    "One night is a small sample."
)
KNOWN_BEFOREHAND = {"spectraltcn": " Prototypes, and one earlier run of this recipe, were also scored on this night."}


@click.command()
@click.argument("run", type=click.Path(exists=True, path_type=Path))
@click.argument("test", type=click.Path(exists=True))
def main(run: Path, test: str) -> None:
    about, model = open_bundle(run).config.about, restore(run)
    paper = describe(model.architecture, about.name)
    caution = CAUTION + (NO_EARLY_REM if about.training.get("drowsiness") else "")
    derivations = DERIVATIONS + FURTHER_DERIVATIONS.get(model.architecture.name, [])
    method = METHOD + KNOWN_BEFOREHAND.get(model.architecture.name, "")
    about = replace(
        about, caution=caution, derivations=derivations, departures=paper.departures, paper_figures=paper.paper_figures
    )
    target = folder_of(find_weights(about.name))
    if target.exists():
        raise click.ClickException(f"{about.name} exists, and a name keeps its weights. Use a new tag.")
    with drafting(target) as draft:
        config = write_bundle(model, about, draft).config
    # With this record, `evaluate` can warn of a night that the weights were trained on.
    shutil.copyfile(run / "training" / "recordings.json", target.with_name(f"{target.name}.recordings.json"))
    scores = sleepzoo.evaluate(test, target)
    figures = [scores[key] for key in ("epochs", "accuracy", "kappa", "macro_f1")]
    # The held-out subjects have only some stages each, so their pooled figures would mislead.
    seal(target, replace(config, about=replace(about, results=[Result("UCDDB, one night", method, *figures)])))
    click.echo(f"{about.name}: {figures}, F1 {scores['f1']}")


if __name__ == "__main__":
    main()
