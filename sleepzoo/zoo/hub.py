"""Getting bundles from the Hugging Face Hub, or from what is already on this machine when it is out of reach."""

import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.limits import MAX_MODEL_BYTES, MAX_TEXT_BYTES
from sleepzoo.io.atomic import write_atomically
from sleepzoo.zoo import cache
from sleepzoo.zoo.bundle import CARD, CONFIG, FILES, HASHED, Bundle, open_bundle
from sleepzoo.zoo.contract import Embedded, Setup
from sleepzoo.zoo.defaults import DEFAULT_MODEL, STRONGER_MODEL
from sleepzoo.zoo.hub_address import POINTER_PREFIX, Address, parse_address
from sleepzoo.zoo.hub_client import (
    TIMEOUT_SECONDS,
    NotOnHub,
    Unreachable,
    client,
    client_library,
    explaining,
    not_the_hub,
)
from sleepzoo.zoo.registry import Entry, find_entry

DEFAULT_OWNER = "sleepzoo"
COMMIT = re.compile(r"[0-9a-f]{40}")
SOURCE = "source.txt"

# Raises unless a bundle is whole and gives its reference output. Only a later layer can run it.
Verify = Callable[[Bundle], None]


def owner() -> str:
    """Whose repositories hold the weights of the catalogue's set-ups."""
    return os.environ.get("SLEEPZOO_HUB_OWNER") or DEFAULT_OWNER


def cached(address: Address) -> Path | None:
    """The commit that was last pulled; or, under HF_HUB_OFFLINE, the one in the Hub's own cache."""
    if folder := _last_pulled(address):
        return folder
    return _snapshot(address) if client_library().constants.is_offline_mode() else None


def pulled() -> list[tuple[str, Path]]:
    """Each address that was pulled, with its bundle's folder."""
    addresses = (
        Address(pointer.parent.name.replace("--", "/"), unquote(pointer.name.removeprefix(POINTER_PREFIX)))
        for pointer in (cache.home() / "hub").glob(f"*/{POINTER_PREFIX}*")
    )
    return sorted((str(address), folder) for address in addresses if (folder := _last_pulled(address)))


def fetch(address: Address, verify: Verify) -> Path:
    """The folder of the revision's present commit, or of one that is already here if the Hub is out of reach."""
    try:
        return _download(address, verify)
    except Unreachable as error:
        if folder := _last_pulled(address) or _snapshot(address):
            verify(open_bundle(folder))
            warn(f"{error} Using the cached commit {folder.name}.")
            return folder
        if client_library().constants.is_offline_mode():
            revision = "" if address.revision == "main" else f" --revision {address.revision}"
            raise Unreachable(
                f"{error} The Hub's cache, {client_library().constants.HF_HUB_CACHE}, has no whole copy of it. "
                f"Where there is a network, fill it with `hf download {address.repo}{revision}`."
            ) from error
        raise


def fetch_setup(entry: Entry, verify: Verify) -> Path:
    """The weights of a paper's set-up, if the configured owner has published them."""
    address, folder = parse_address(f"{owner()}/{entry.name}"), cache.folder_of(entry)
    try:
        source = fetch(address, verify)
    except (NotOnHub, Unreachable) as error:
        raise SleepzooError(_unpublished(entry, error)) from error
    if (name := open_bundle(source).config.about.name) != entry.name:
        raise SleepzooError(f"{address} holds {name}, not {entry.name}. To use it all the same, name it {address}.")
    with cache.locked(folder), cache.drafting(folder) as draft:
        for file in FILES:
            if (source / file).is_file():
                shutil.copyfile(source / file, draft / file)
        write_atomically(draft / SOURCE, f"hf:{address.repo}@{source.name}\n")
    return folder


def _unpublished(entry: Entry, error: SleepzooError) -> str:
    assert isinstance(entry.weights, Setup)
    verdict = "has not been published" if isinstance(error, NotOnHub) else "is not here, and may not be published"
    # The nearest first. A plugin may name weights of another, which need not be installed.
    instead = {name: relation for name, relation in entry.weights.related.items() if find_entry(name)}
    for weights in entry.architecture.weights:
        if isinstance(weights, Embedded):
            instead.setdefault(Entry(entry.architecture, weights).name, "the same architecture, embedded")
    instead.setdefault(STRONGER_MODEL, "trained on several cohorts")
    instead.setdefault(DEFAULT_MODEL, "the default, embedded")
    return "\n".join(
        [
            f"{entry.name} {verdict}. {error}",
            "These weights work now, with -m NAME:",
            *(f"    {name} ({relation})" for name, relation in instead.items()),
            f"With access to the dataset {entry.weights.dataset}, make and publish {entry.name}:",
            f"    sleepzoo train {entry.name} DIR -o OUT",
            "    sleepzoo push OUT",
            "SLEEPZOO_HUB_OWNER names another owner to pull from.",
        ]
    )


def _last_pulled(address: Address) -> Path | None:
    commit = address.pointer.read_text() if address.pointer.is_file() else address.revision
    return address.folder / commit if COMMIT.fullmatch(commit) and (address.folder / commit).is_dir() else None


def _snapshot(address: Address) -> Path | None:
    """The folder that `hf download` left in the Hub's own cache, if it has all the files. It is used in place."""
    config = client_library().try_to_load_from_cache(address.repo, CONFIG, revision=address.revision)
    if not isinstance(config, str):
        return None
    folder = Path(config).parent
    return folder if all((folder / name).is_file() for name in HASHED) else None


def _download(address: Address, verify: Verify) -> Path:
    api = client()
    with explaining(address):
        details = api.model_info(address.repo, revision=address.revision, files_metadata=True, timeout=TIMEOUT_SECONDS)
    commit, sizes = details.sha or "", {file.rfilename: file.size or 0 for file in details.siblings or ()}
    if not COMMIT.fullmatch(commit):
        raise not_the_hub(f"it names no commit for {address}")
    folder = address.folder / commit

    def get(name: str, draft: Path) -> None:
        if sizes.get(name, 0) > (MAX_MODEL_BYTES if name in HASHED else MAX_TEXT_BYTES):
            raise SleepzooError(f"{name} of {address} has {sizes[name]:,} bytes, which is beyond the limit.")
        with TemporaryDirectory(dir=draft) as scratch, explaining(address, transfer=True):
            Path(api.hf_hub_download(address.repo, name, revision=commit, local_dir=scratch)).rename(draft / name)

    def fill(draft: Path) -> None:
        # The config comes first: it may say that the rest is of a newer format.
        get(CONFIG, draft)
        try:
            bundle = open_bundle(draft)
            for name in (*HASHED, *([CARD] if CARD in sizes else [])):
                get(name, draft)
            verify(bundle)
        except SleepzooError as error:
            raise type(error)(str(error).replace(str(draft), str(address))) from error
        write_atomically(draft / SOURCE, f"hf:{address.repo}@{commit}\n")

    cache.make_once(folder, fill)
    write_atomically(address.pointer, commit)
    log.info(f"hf:{address.repo} is at commit {commit}.")
    return folder
