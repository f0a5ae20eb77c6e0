"""The Hub's client library, set up for sleepzoo, and one message for each way in which it fails."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Any

from sleepzoo.domain.errors import SleepzooError
from sleepzoo.zoo.hub_address import Address

if TYPE_CHECKING:
    from huggingface_hub import HfApi

TIMEOUT_SECONDS = 15
LOG_IN = "Run `hf auth login`, or set HF_TOKEN."
CHECK_NETWORK = "Check the network, any proxy and HF_ENDPOINT."
# Each holds only where the user has not set it.
ENVIRONMENT = {
    # The client and its Xet transfers both report usage unless they are told not to.
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_XET_TELEMETRY_ENABLED": "false",
    # Xet would wait up to six minutes between retries, in silence, before a cached commit could be used.
    "HF_XET_CLIENT_RETRY_MAX_DURATION": "5s",
}
# The client logs every retry, with a signed address. The one message at the end says what matters.
RETRY_LOGGERS = ("huggingface_hub.file_download", "huggingface_hub.utils._http")
RETRY_NOTE = re.compile(r"Error while downloading|thrown while requesting|Retrying in")
# Xet's errors come from Rust, and give a status only in their text.
STATUS_IN_TEXT = re.compile(r"\(([45]\d\d) [A-Z][A-Za-z ]+\)")
XET_WRAPPING = re.compile(r"^([\w ]+ [Ee]rror: )+|, domain: .*")
MAX_REASON_LENGTH = 300
PROXY_LOGIN_STATUSES = (407, 511)


class NotOnHub(SleepzooError):
    """The Hub answered that there is no such repository or revision."""


class Unreachable(SleepzooError):
    """The Hub gave no answer, so a commit that is already here may be used."""


def client_library() -> ModuleType:
    """The huggingface_hub package. Get it from here, since it reads the environment once, when it is imported."""
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    import huggingface_hub
    import huggingface_hub.constants

    return huggingface_hub


def client() -> "HfApi":
    return client_library().HfApi(library_name="sleepzoo")


@contextmanager
def explaining(address: Address, transfer: bool = False) -> Iterator[None]:
    """Turn whatever the client raises into one message. With `transfer`, the block moves the content of files."""

    def is_worth_showing(record: logging.LogRecord) -> bool:
        return not RETRY_NOTE.search(record.getMessage())

    def note_web_page(response: Any) -> None:
        if _is_web_page(response):
            pages.append(response.status_code)

    pages: list[int] = []
    hooks = [note_web_page]
    loggers = [logging.getLogger(name) for name in RETRY_LOGGERS]
    for logger in loggers:
        logger.addFilter(is_worth_showing)
    try:
        # Making the session can fail too, on a proxy's address.
        hooks = client_library().get_session().event_hooks["response"]
        hooks.append(note_web_page)
        yield
    except SleepzooError:
        raise
    except Exception as error:  # Xet raises RuntimeError and kinds of its own, and a proxy's page breaks any parser.
        if pages:
            raise not_the_hub(f"a web page, with HTTP {pages[-1]}") from error
        raise _explained(address, error, transfer) from error
    finally:
        hooks.remove(note_web_page)
        for logger in loggers:
            logger.removeFilter(is_worth_showing)


def _is_web_page(response: Any) -> bool:
    """The Hub answers with data, and marks its own errors. Only a server that is out of service sends a page."""
    status, headers = response.status_code, response.headers
    if status in PROXY_LOGIN_STATUSES:
        return True
    is_from_hub = any(name in headers for name in ("x-error-code", "x-error-message", "x-repo-commit"))
    is_busy = status == 429 or status >= 500
    return "html" in headers.get("content-type", "") and not (is_from_hub or is_busy or response.is_redirect)


def _explained(address: Address, raised: BaseException, transfer: bool) -> SleepzooError:
    import httpx2
    from huggingface_hub import errors

    # The client wraps some errors in others. The innermost of a known kind says most.
    chain = [raised]
    while cause := chain[-1].__cause__:
        chain.append(cause)
    for error in reversed(chain):
        if isinstance(error, errors.HfHubHTTPError):
            return _refusal(address, error, transfer)
        if isinstance(error, errors.FileMetadataError):
            return not_the_hub("it lacks the Hub's headers")
        if isinstance(error, httpx2.ProxyError):
            return Unreachable(f"A proxy refused the connection to the Hub ({_tidy(str(error))}). {CHECK_NETWORK}")
        if isinstance(error, errors.OfflineModeIsEnabled):
            return Unreachable(f"HF_HUB_OFFLINE is set, so {address} was not looked up.")
        if isinstance(error, errors.LocalTokenNotFoundError):
            return SleepzooError(f"You are not logged in to the Hub. {LOG_IN}")
        if isinstance(error, ImportError | ValueError) and re.search("SOCKS proxy|proxy URL", str(error)):
            return Unreachable(
                "The Hub cannot be reached through the proxy that ALL_PROXY or HTTPS_PROXY names. For a SOCKS proxy, "
                "pip install socksio and write its address as socks5://HOST:PORT."
            )
    reason = _tidy(str(chain[-1])) or type(chain[-1]).__name__
    is_network = any(isinstance(error, httpx2.HTTPError | ConnectionError | TimeoutError) for error in chain)
    if isinstance(raised, OSError) and raised.errno and not is_network:
        return SleepzooError(f"The transfer of {address} failed on this machine: {raised.strerror}.")
    if isinstance(raised, errors.HFValidationError):
        return SleepzooError(f"{address} is not a Hub address: {reason}.")
    if transfer:
        status = STATUS_IN_TEXT.search(str(chain[-1]))
        return _broken_transfer(address, f"HTTP {status[1]}" if status else XET_WRAPPING.sub("", reason))
    if is_network:
        return Unreachable(f"The Hub cannot be reached ({reason}). {CHECK_NETWORK}")
    return not_the_hub(reason)


def _refusal(address: Address, error: Any, transfer: bool) -> SleepzooError:
    from huggingface_hub import errors

    response = error.response
    status, request = response.status_code, response.request
    reason = _tidy(error.server_message or "")
    said = f" It says: {reason}." if reason else ""
    has_token = "authorization" in request.headers
    if isinstance(error, errors.GatedRepoError):
        return SleepzooError(f"{address} is gated. Ask for access on its Hub page, then log in (`hf auth login`).")
    if isinstance(error, errors.RevisionNotFoundError):
        return NotOnHub(f"hf:{address.repo} has no revision {address.revision!r}.")
    if isinstance(error, errors.RemoteEntryNotFoundError):
        return SleepzooError(f"{address} is not a sleepzoo bundle: it has no {response.url.path.split('/')[-1]}.")
    if status == 429:
        return Unreachable(f"The Hub's rate limit was hit.{said} Wait a few minutes; logging in raises the limit.")
    # Files are kept by other servers, whose refusal says nothing of the repository or the token.
    if transfer and not str(request.url).startswith(f"{client_library().constants.ENDPOINT}/"):
        return _broken_transfer(address, f"HTTP {status}")
    if status >= 500:
        return Unreachable(f"The Hub is out of service (HTTP {status}).{said} Try again later.")
    if status == 401 and not has_token:
        if request.method == "POST":
            return SleepzooError(f"You are not logged in to the Hub. {LOG_IN}")
        # To a caller with no token the Hub answers alike for both, so as not to give away private names.
        return NotOnHub(f"{address} is private or missing. If it is private: {LOG_IN}")
    if status == 401:
        return SleepzooError(f"The Hub refused your token (HTTP 401).{said} {LOG_IN}")
    if transfer and status == 404 and not isinstance(error, errors.RepositoryNotFoundError):
        return _broken_transfer(address, "HTTP 404")
    if isinstance(error, errors.RepositoryNotFoundError) or status == 404:
        return NotOnHub(f"{address} does not exist on the Hub, as far as your account can see. Check its spelling.")
    if status == 403 and not reason:
        said = " Check your token's rights, or HF_TOKEN." if has_token else f" {LOG_IN}"
    return SleepzooError(f"The Hub refused the request for {address} (HTTP {status}).{said}")


def _broken_transfer(address: Address, reason: str) -> Unreachable:
    return Unreachable(
        f"The transfer of {address} failed ({reason}). Try again. If it lasts, a firewall or a proxy may be blocking "
        "the Hub's storage servers."
    )


def not_the_hub(reason: str) -> Unreachable:
    return Unreachable(
        f"The answer is not the Hub's ({reason}). It may be the login page of a proxy or of a guest network: "
        f"open any site in a browser, and log in there. {CHECK_NETWORK}"
    )


def _tidy(text: str) -> str:
    """Make a server's text one short, printable line, with no signature or password from any address in it."""
    text = re.sub(r"(?<=://)[^/\s]*@|(?<=\S)\?[^\s)'\"]+", "", text)
    line = " ".join("".join(char if char.isprintable() else " " for char in text).split()).rstrip(".")
    return line if len(line) <= MAX_REASON_LENGTH else f"{line[:MAX_REASON_LENGTH]}…"
