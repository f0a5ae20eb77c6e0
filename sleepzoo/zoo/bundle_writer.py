"""The last steps in writing a bundle: its hashes, its card and its config, and copying it to the user's folder."""

import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from sleepzoo.io.atomic import sha256, write_atomically
from sleepzoo.io.outputs import write_output
from sleepzoo.zoo.bundle import CARD, CONFIG, HASHED, Bundle, open_bundle
from sleepzoo.zoo.cache import is_whole
from sleepzoo.zoo.cards import bundle_card
from sleepzoo.zoo.config import About, Config


def seal(folder: Path, config: Config) -> Bundle:
    """Finish a folder that has the hashed files: write its card, and its config last."""
    config = msgspec.structs.replace(config, files={name: sha256(folder / name) for name in HASHED})
    write_atomically(folder / CARD, bundle_card(config))
    write_atomically(folder / CONFIG, msgspec.json.format(msgspec.json.encode(config)) + b"\n")
    return Bundle(folder, config)


def publish(bundle: Bundle, folder: Path, write_weights: Callable[[Path, bytes], Path] = write_atomically) -> None:
    """Copy a bundle's files. The card and the config are text, which a person may have edited."""
    config = (bundle.folder / CONFIG).read_bytes()
    if is_whole(folder) and (folder / CONFIG).read_bytes() == config and (folder / CARD).exists():
        return
    # A folder counts as a bundle only if it has a config, so the config is removed first and written last.
    if (folder / CONFIG).exists():
        write_output(folder / CONFIG, b"").unlink()
    for name in HASHED:
        write_weights(folder / name, bundle.read(name))
    write_output(folder / CARD, (bundle.folder / CARD).read_bytes())
    write_output(folder / CONFIG, config)


def publish_as(source: Path, about: About, folder: Path) -> None:
    """Copy a bundle's weights, with another description."""
    with TemporaryDirectory() as draft:
        for name in HASHED:
            shutil.copyfile(source / name, Path(draft) / name)
        publish(seal(Path(draft), msgspec.structs.replace(open_bundle(source).config, about=about)), folder)
