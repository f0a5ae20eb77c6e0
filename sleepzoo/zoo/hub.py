"""Getting bundles from the Hugging Face Hub into the cache."""

import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import quote

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.domain.limits import MAX_MODEL_BYTES, MAX_TEXT_BYTES
from sleepzoo.files.atomic import write_atomically
from sleepzoo.zoo import cache
from sleepzoo.zoo.bundle import CARD, CONFIG, HASHED, Bundle, open_bundle
from sleepzoo.zoo.contract import Setup
from sleepzoo.zoo.registry import DEFAULT_MODEL, STRONGER_MODEL, Entry

DEFAULT_OWNER = "sleepzoo"
PART = r"\w(?:[\w.-]{0,94}\w)?"
COMMIT = re.compile(r"[0-9a-f]{40}")
TIMEOUT_SECONDS = 15
LOG_IN = "Run `hf auth login`, or set HF_TOKEN."

Verify = Callable[[Bundle], None]


class NotOnHub(SleepzooError):
    pass


class Unreachable(SleepzooError):
    pass


@dataclass(frozen=True)
class Address:
    repo: str
    revision: str = "main"

    def __str__(self) -> str:
        return f"hf:{self.repo}" + ("" if self.revision == "main" else f"@{self.revision}")

    @property
    def folder(self) -> Path:
        return cache.home() / "hub" / self.repo.replace("/", "--")

    @property
    def pointer(self) -> Path:
        """The file that records which commit this revision was when it was pulled."""
        return self.folder / f"revision-{quote(self.revision, safe='')}"


def owner() -> str:
    return os.environ.get("SLEEPZOO_HUB_OWNER") or DEFAULT_OWNER


def parse_address(text: str) -> Address:
    match = re.fullmatch(rf"({PART}/{PART})(?:@([\w./-]{{1,80}}))?", text.removeprefix(cache.HUB_PREFIX), re.ASCII)
    if not match or "--" in match[1] or ".." in text:
        raise SleepzooError(f"{text!r} is not a Hub address. Write hf:owner/repo or hf:owner/repo@revision.")
    return Address(match[1], match[2] or "main")


def cached(address: Address) -> Path | None:
    commit = address.pointer.read_text() if address.pointer.is_file() else address.revision
    return address.folder / commit if COMMIT.fullmatch(commit) and (address.folder / commit).is_dir() else None


def fetch(address: Address, verify: Verify) -> Path:
    """The folder of the revision's present commit, or of the last one pulled if the Hub is out of reach."""
    try:
        return _fetch(address, verify)
    except Unreachable as error:
        if folder := cached(address):
            warn(f"{error} Using the cached commit {folder.name}.")
            return folder
        raise


def fetch_setup(entry: Entry, verify: Verify) -> Path:
    """The weights of a paper's set-up, if the configured owner has published them."""
    address, folder = parse_address(f"{owner()}/{entry.name}"), cache.folder_of(entry)
    try:
        source = fetch(address, verify)
    except (NotOnHub, Unreachable) as error:
        assert isinstance(entry.weights, Setup)
        verdict = "has not been published" if isinstance(error, NotOnHub) else "is not here, and may not be published"
        raise SleepzooError(
            f"{entry.name} {verdict}. {error}\n"
            f"These weights work now: {entry.architecture.name}-starter and {DEFAULT_MODEL}, which are embedded, and "
            f"{STRONGER_MODEL} (`sleepzoo pull {STRONGER_MODEL}`).\n"
            f"With access to the dataset {entry.weights.dataset}, make and publish them:\n"
            f"    sleepzoo train {entry.name} DIR -o OUT\n    sleepzoo push OUT\n"
            "SLEEPZOO_HUB_OWNER names another owner to pull from."
        ) from error
    if (name := open_bundle(source).config.about.name) != entry.name:
        raise SleepzooError(f"{address} holds {name}, not {entry.name}. To use it all the same, name it {address}.")
    with cache.locked(folder), cache.drafting(folder) as draft:
        shutil.copytree(source, draft, dirs_exist_ok=True)
    return folder


@contextmanager
def explaining(address: Address) -> Iterator[None]:
    """Turn the client's errors into one message each."""
    import httpx2
    from huggingface_hub import errors

    try:
        yield
    except (OSError, httpx2.HTTPError, ValueError) as raised:
        error = raised.__cause__ if isinstance(raised, errors.LocalEntryNotFoundError) else raised
        if isinstance(error, errors.HfHubHTTPError):
            raise _refusal(address, error) from raised
        if isinstance(error, errors.OfflineModeIsEnabled):
            raise Unreachable(f"HF_HUB_OFFLINE is set, so {address} was not looked up.") from raised
        if isinstance(error, errors.LocalTokenNotFoundError):
            raise SleepzooError(f"You are not logged in to the Hub. {LOG_IN}") from raised
        if isinstance(error, httpx2.HTTPError | ConnectionError) or error is not raised:
            raise Unreachable(f"The Hub cannot be reached ({error}). Check the network and HF_ENDPOINT.") from raised
        raise SleepzooError(f"The transfer of {address} failed: {error}") from raised


def _refusal(address: Address, error: Any) -> SleepzooError:
    from huggingface_hub import errors

    status = error.response.status_code
    if isinstance(error, errors.GatedRepoError):
        return SleepzooError(f"{address} is gated. Ask for access on its Hub page, then log in (`hf auth login`).")
    if isinstance(error, errors.RevisionNotFoundError):
        return NotOnHub(f"hf:{address.repo} has no revision {address.revision!r}.")
    if isinstance(error, errors.RemoteEntryNotFoundError):
        return SleepzooError(f"{address} is not a sleepzoo bundle: it has no {error.response.url.path.split('/')[-1]}.")
    if status == 401 and "authorization" not in error.response.request.headers:
        if error.response.request.method == "POST":
            return SleepzooError(f"You are not logged in to the Hub. {LOG_IN}")
        # To a caller with no token the Hub answers alike for both, so as not to give away private names.
        return NotOnHub(f"{address} is private or missing. If it is private: {LOG_IN}")
    if isinstance(error, errors.RepositoryNotFoundError) or status == 404:
        return NotOnHub(f"{address} does not exist on the Hub, as far as your account can see. Check its spelling.")
    if status == 429:
        return Unreachable("The Hub's rate limit was hit. Wait a few minutes; logging in raises the limit.")
    if status >= 500:
        return Unreachable(f"The Hub is out of service (HTTP {status}). Try again later.")
    if status in (401, 403):
        return SleepzooError(
            f"The Hub refused your token for {address} (HTTP {status}). Check its rights, or HF_TOKEN."
        )
    return SleepzooError(f"The Hub refused the request for {address}: {error}")


def _fetch(address: Address, verify: Verify) -> Path:
    from huggingface_hub import HfApi

    api = HfApi(library_name="sleepzoo")
    with explaining(address):
        details = api.model_info(address.repo, revision=address.revision, files_metadata=True, timeout=TIMEOUT_SECONDS)
    commit, sizes = details.sha or "", {file.rfilename: file.size or 0 for file in details.siblings or ()}
    if not COMMIT.fullmatch(commit):
        raise SleepzooError(f"The Hub gave no commit for {address}.")
    folder = address.folder / commit

    def get(name: str, draft: Path) -> None:
        if sizes.get(name, 0) > (MAX_MODEL_BYTES if name in HASHED else MAX_TEXT_BYTES):
            raise SleepzooError(f"{name} of {address} has {sizes[name]:,} bytes, which is beyond the limit.")
        with TemporaryDirectory(dir=draft) as scratch, explaining(address):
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
        write_atomically(draft / "source.txt", f"hf:{address.repo}@{commit}\n")

    cache.make_once(folder, fill)
    write_atomically(address.pointer, commit)
    log.info(f"hf:{address.repo} is at commit {commit}.")
    return folder
