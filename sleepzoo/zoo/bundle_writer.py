"""The last step in writing a bundle: its hashes, its card and its config."""

from pathlib import Path

import msgspec

from sleepzoo.io.atomic import sha256, write_atomically
from sleepzoo.zoo.bundle import CARD, CONFIG, HASHED, Bundle
from sleepzoo.zoo.cards import bundle_card
from sleepzoo.zoo.config import Config


def seal(folder: Path, config: Config) -> Bundle:
    """Finish a folder that has the hashed files: write its card, and its config last."""
    config = msgspec.structs.replace(config, files={name: sha256(folder / name) for name in HASHED})
    write_atomically(folder / CARD, bundle_card(config))
    write_atomically(folder / CONFIG, msgspec.json.format(msgspec.json.encode(config)) + b"\n")
    return Bundle(folder, config)
