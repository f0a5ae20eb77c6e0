"""A folder of trained weights. It holds data only, and only the files named here are ever opened."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

import msgspec

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.domain.limits import MAX_MODEL_BYTES
from sleepzoo.io.text import read_text
from sleepzoo.zoo.config import NEWEST_FORMAT, Config
from sleepzoo.zoo.run_folder import refuse_unfinished_run

CONFIG, CARD = "config.json", "README.md"
WEIGHTS, REFERENCE = "model.safetensors", "reference.safetensors"
GRAPHS = ("front.onnx", "encoder.onnx", "context.onnx")
HASHED = (WEIGHTS, *GRAPHS, REFERENCE)
FILES = (CONFIG, CARD, *HASHED)
# The metadata entry of an exported file that holds its config.
CONFIG_KEY = "sleepzoo"
# The entries that only a step graph has.
LOOKAHEAD_KEY, STATE_SIZE_KEY = "lookahead", "state_size"
FORMAT_1_INPUTS = ("channels", "any_channels", "rate", "unit", "needs_calibration")


@dataclass(frozen=True)
class Bundle:
    folder: Path
    config: Config

    @property
    def digest(self) -> str:
        """Identifies what the model computes, whatever is said about it."""
        config = self.config
        inputs = {name: getattr(config.inputs, name) for name in FORMAT_1_INPUTS}
        facts = [config.files, inputs, config.window, config.stride, config.pooling, config.margin]
        # Cohort folders keep digests, so what later formats add must not change those of format 1.
        if config.format_version > 1:
            facts += [config.whole_recording, config.inputs.optional_channels]
        return hashlib.sha256(msgspec.json.encode(facts, order="sorted")).hexdigest()

    def read(self, name: str) -> bytes:
        path = self.folder / name
        content = read_model_file(_inside(path))
        if hashlib.sha256(content).hexdigest() != self.config.files[name]:
            raise SleepzooError(f"{path} is damaged: its SHA-256 is not the one in {CONFIG}. Get the model again.")
        return content


def open_bundle(folder: Path) -> Bundle:
    if not (folder / CONFIG).exists():
        refuse_unfinished_run(folder)
        raise SleepzooError(f"{folder} is not a sleepzoo bundle: it has no {CONFIG}.")
    return Bundle(folder, parse_config(read_text(_inside(folder / CONFIG)), str(folder)))


def parse_config(text: str, source: str) -> Config:
    try:
        fields = msgspec.json.decode(text, type=dict)
        version = fields.get("format_version")
        if type(version) is not int or version < 1:
            raise SleepzooError(f"{source} is not a sleepzoo bundle: its {CONFIG} has no format_version.")
        check_version(version, source)
        config = msgspec.convert(fields, Config)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise SleepzooError(f"The {CONFIG} of {source} is not valid: {error}.") from error
    if set(config.files) != set(HASHED):
        raise SleepzooError(f"The {CONFIG} of {source} must list exactly these files: {', '.join(HASHED)}.")
    return config


def exported_config(metadata: dict[str, str], path: Path) -> Config:
    if CONFIG_KEY not in metadata:
        raise SleepzooError(f"{path} is an ONNX model, but not one that `sleepzoo export` wrote.")
    return parse_config(metadata[CONFIG_KEY], str(path))


def check_version(version: int, source: object) -> None:
    if version > NEWEST_FORMAT:
        raise SleepzooError(
            f"{source} has format {version}, and this sleepzoo reads up to {NEWEST_FORMAT}. Upgrade sleepzoo."
        )


def read_model_file(path: Path) -> bytes:
    if not path.is_file():
        raise SleepzooError(f"{path} is {'not a file' if path.exists() else 'missing'}.")
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise SleepzooError(f"{path} is larger than the limit of {MAX_MODEL_BYTES >> 30} GiB.")
    return path.read_bytes()


def _inside(path: Path) -> Path:
    if path.is_symlink() and not _leads_to_a_hub_blob(path):
        raise SleepzooError(
            f"{path} is a link, and a bundle may not point outside its folder. Copy the file in its place."
        )
    return path


def _leads_to_a_hub_blob(link: Path) -> bool:
    """In the Hub's own cache, each file of CACHE/REPOSITORY/snapshots/COMMIT is a link into a folder of blobs.

    That is the repository's folder, or one that the whole cache shares. The hashes still guard the content.
    """
    target = Path(os.path.realpath(link))
    repositories = [folder.parent for folder in link.parent.resolve().parents if folder.name == "snapshots"]
    stores = [owner / "blobs" for repository in repositories for owner in (repository, repository.parent)]
    return any(target.is_relative_to(store) for store in stores)
