"""Write cards/ and the embedded weights' cards from the catalogue: python scripts/write_cards.py"""

from pathlib import Path

from sleepzoo.plugin import Embedded
from sleepzoo.zoo.bundle import CARD, open_bundle
from sleepzoo.zoo.cards import bundle_card, entry_card
from sleepzoo.zoo.ensembles import card_of
from sleepzoo.zoo.locating import as_declared
from sleepzoo.zoo.registry import catalogue, installed, plugins

CARDS = Path(__file__).parent.parent / "cards"


def our_cards() -> dict[str, str]:
    ours = {plugin.name for plugin in plugins() if plugin.package == "sleepzoo"}
    cards = {f"{entry.name}.md": entry_card(entry) for entry in catalogue() if entry.architecture.name in ours}
    ensembles = [plugin.ensemble for plugin in installed() if plugin.ensemble and plugin.package == "sleepzoo"]
    return cards | {f"{ensemble.name}.md": card_of(ensemble) for ensemble in ensembles}


if __name__ == "__main__":
    CARDS.mkdir(exist_ok=True)
    for stale in CARDS.iterdir():
        stale.unlink()
    for name, card in our_cards().items():
        (CARDS / name).write_text(card, "utf-8")
    for entry in catalogue():
        if isinstance(entry.weights, Embedded) and (CARDS / f"{entry.name}.md").exists():
            config = as_declared(entry.name, open_bundle(entry.weights.folder).config)
            (entry.weights.folder / CARD).write_text(bundle_card(config), "utf-8")
