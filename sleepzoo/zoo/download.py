"""Fetching the authors' files, from their pinned addresses or from a mirror."""

import hashlib
import http.client
import os
import random
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from email.utils import mktime_tz, parsedate_tz
from pathlib import Path

from sleepzoo.domain.errors import SleepzooError, log
from sleepzoo.domain.limits import MAX_MODEL_BYTES
from sleepzoo.progress import progress
from sleepzoo.zoo.contract import Download

TIMEOUT_SECONDS = 30
ATTEMPTS = 4
# The wait doubles after each attempt.
FIRST_WAIT_SECONDS = 1.0
# A server that asks for a longer wait is not tried again.
LONGEST_WAIT_SECONDS = 120
TEMPORARY_STATUSES = (408, 425, 429, 500, 502, 503, 504)
LOGIN_HINT = "It may be the login page of a proxy or of a guest network: open any site in a browser, and log in there."
MIRROR_HINT = "SLEEPZOO_MIRROR can name a folder or address that holds MODEL/FILE."


class _TemporaryFault(SleepzooError):
    """Another attempt may succeed."""

    def __init__(self, message: str, asked_wait: float = 0) -> None:
        super().__init__(message)
        self.asked_wait = asked_wait


def download(model: str, file: Download, folder: Path) -> None:
    address = _address(model, file)
    for attempt in range(1, ATTEMPTS + 1):
        try:
            return _fetch(address, file, folder)
        except _TemporaryFault as fault:
            if fault.asked_wait > LONGEST_WAIT_SECONDS:
                minutes = fault.asked_wait / 60
                raise SleepzooError(f"{fault} The server asks you to wait {minutes:.0f} minutes.") from fault
            if attempt == ATTEMPTS:
                raise SleepzooError(f"{fault} That was the last of {ATTEMPTS} attempts. {MIRROR_HINT}") from fault
            # The spread keeps a cluster's workers from all coming back at once.
            backoff = FIRST_WAIT_SECONDS * 2 ** (attempt - 1) * random.uniform(1, 1.25)
            wait = max(backoff, fault.asked_wait)
            log.warning(f"{fault} Trying again in {wait:.0f} s.")
            time.sleep(wait)
    return None


def _fetch(address: str, file: Download, folder: Path) -> None:
    response, digest, received = _open(address), hashlib.sha256(), 0
    stated = response.headers.get("Content-Length", "")
    size = int(stated) if stated.isdecimal() else file.size
    with response, (folder / file.name).open("wb") as target, progress(file.name, size or None) as advance:
        while True:
            try:
                chunk = response.read(2**16)
            except (OSError, http.client.HTTPException) as error:
                raise _TemporaryFault(f"The download of {address} was cut: {error}.") from error
            if not chunk:
                break
            received += len(chunk)
            if max(received, size) > MAX_MODEL_BYTES:
                raise SleepzooError(f"{address} is larger than the limit of {MAX_MODEL_BYTES >> 30} GiB.")
            digest.update(chunk)
            target.write(chunk)
            advance(len(chunk))
    if digest.hexdigest() == file.sha256:
        return
    if "html" in response.headers.get("Content-Type", "") and not address.startswith("file:"):
        raise SleepzooError(f"{address} gave a web page and not the file. {LOGIN_HINT}")
    if received < size:
        raise _TemporaryFault(f"The download of {address} was cut at {received:,} of {size:,} bytes.")
    raise SleepzooError(f"{address} is not the published file: its SHA-256 is {digest.hexdigest()}, not {file.sha256}.")


def _open(address: str) -> http.client.HTTPResponse:
    try:
        return urllib.request.urlopen(address, timeout=TIMEOUT_SECONDS)
    except urllib.error.HTTPError as error:
        error.close()
        message = f"Cannot fetch {address}: HTTP {error.code} {error.reason}."
        if error.code in (407, 511):
            raise SleepzooError(f"{message} {LOGIN_HINT}") from error
        if error.code in TEMPORARY_STATUSES:
            raise _TemporaryFault(message, _seconds_to_wait(error.headers.get("Retry-After", ""))) from error
        raise SleepzooError(f"{message} {MIRROR_HINT}") from error
    except (OSError, ValueError, http.client.HTTPException) as error:
        reason = getattr(error, "reason", error)
        message = f"Cannot fetch {address}: {reason}."
        # A missing file, a malformed address or a bad certificate will be the same in a second.
        is_lasting = isinstance(reason, str | ValueError | http.client.InvalidURL | ssl.SSLCertVerificationError)
        if is_lasting or address.startswith("file:"):
            raise SleepzooError(f"{message} {MIRROR_HINT}") from error
        raise _TemporaryFault(message) from error


def _seconds_to_wait(retry_after: str) -> float:
    """The header holds a number of seconds or a date. Anything else is ignored."""
    try:
        if retry_after.strip().isdecimal():
            return float(retry_after)
        date = parsedate_tz(retry_after)
        return max(mktime_tz(date) - time.time(), 0) if date else 0
    except (ValueError, OverflowError):
        return 0


def _address(model: str, file: Download) -> str:
    mirror = os.environ.get("SLEEPZOO_MIRROR")
    if not mirror:
        return file.url
    if "://" in mirror:
        return f"{mirror.rstrip('/')}/{model}/{urllib.parse.quote(file.name)}"
    return (Path(mirror).expanduser().absolute() / model / file.name).as_uri()
