"""Sending a bundle to the Hub."""

import os
import re
from contextlib import suppress

from sleepzoo.domain.errors import SleepzooError, log, warn
from sleepzoo.io.text import read_text
from sleepzoo.zoo.bundle import CARD, CONFIG, HASHED, Bundle
from sleepzoo.zoo.cards import LOCAL_ADDRESS, bundle_card, departures_notice
from sleepzoo.zoo.departures import departures_of
from sleepzoo.zoo.hub_address import Address, parse_address
from sleepzoo.zoo.hub_client import TIMEOUT_SECONDS, NotOnHub, Unreachable, client, client_library, explaining
from sleepzoo.zoo.registry import find_entry

HEALTH_DATA = "These weights were adapted to one person, so they are health data."


class NeedsConsent(SleepzooError):
    """A personalized model was about to become public."""


def push(bundle: Bundle, repo: str | None, public: bool, personal_ok: bool) -> str:
    """Publish a bundle in one commit, and give its address. `repo` is USER/NAME unless it is given."""
    api, about = client(), bundle.config.about
    repo = (repo or about.name).removeprefix("hf:")
    if "/" not in repo:
        with explaining(Address(repo)):
            repo = f"{os.environ.get('SLEEPZOO_HUB_OWNER') or api.whoami()['name']}/{repo}"
    address, name = parse_address(repo), repo.split("/")[1]
    if address.revision != "main":
        raise SleepzooError("A push goes to the main branch; leave out the @revision.")
    if name.lower() != about.name and find_entry(name.lower()):
        raise SleepzooError(f"{name} is the name of other weights in the catalogue; this bundle is {about.name}.")

    def require_consent(is_public: bool) -> None:
        if about.personal and is_public and not personal_ok:
            raise NeedsConsent(f"{HEALTH_DATA} {address} would show them to everyone.")

    if departures := departures_of(about):
        warn(str(departures))
    if about.personal:
        warn(HEALTH_DATA)
    require_consent(public)
    with explaining(address):
        api.create_repo(address.repo, private=not public, exist_ok=True)
        # A repository that was already there keeps its visibility, whatever was asked.
        is_public = not api.model_info(address.repo, timeout=TIMEOUT_SECONDS).private
    require_consent(is_public)
    if is_public and not public:
        raise SleepzooError(f"{address} already exists and is public. Push with --public, or choose another name.")
    if public and not is_public:
        warn(f"{address} already exists and stays private. Its settings page on the Hub can make it public.")

    # The user may have added to the card, so upload theirs, with the new address in the example.
    card = bundle.folder / CARD
    text = read_text(card) if card.is_file() and not card.is_symlink() else bundle_card(bundle.config)
    if departures and departures_notice(departures) not in text:
        text = _with_notice(text, departures_notice(departures))
    files = {name: bundle.read(name) for name in HASHED}
    files |= {CONFIG: (bundle.folder / CONFIG).read_bytes(), CARD: text.replace(LOCAL_ADDRESS, str(address)).encode()}
    commit = _commit(address, files, f"Publish {about.name}")
    log.info(f"Pushed {about.name} to a {'public' if is_public else 'private'} repository, as commit {commit}.")
    return str(address)


def _with_notice(card: str, notice: str) -> str:
    """Put a notice first in a card, after its metadata."""
    metadata = re.match(r"---\r?\n.*?\n---\r?\n", card, re.DOTALL)
    start = metadata.end() if metadata else 0
    return f"{card[:start]}\n{notice}\n\n{card[start:]}"


def _commit(address: Address, files: dict[str, bytes], message: str) -> str:
    operations = [client_library().CommitOperationAdd(name, content) for name, content in files.items()]
    try:
        with explaining(address, transfer=True):
            return client().create_commit(address.repo, operations, commit_message=message).oid
    except Unreachable:
        _raise_any_refusal_to_store(address)
        raise


def _raise_any_refusal_to_store(address: Address) -> None:
    """Xet keeps only the status of the Hub's refusal, so ask again for permission to upload, to get the reason."""
    from huggingface_hub.utils import build_hf_headers, get_session, hf_raise_for_status

    url = f"{client().endpoint}/api/models/{address.repo}/xet-write-token/main"
    with suppress(Unreachable, NotOnHub), explaining(address):
        hf_raise_for_status(get_session().get(url, headers=build_hf_headers(), timeout=TIMEOUT_SECONDS))
