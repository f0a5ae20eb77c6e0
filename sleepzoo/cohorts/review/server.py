"""Starting and stopping the server in which a study is reviewed."""

import atexit
import os
import secrets
import socket
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path

from sleepzoo.cohorts.results import Results
from sleepzoo.cohorts.review.updater import Updater
from sleepzoo.domain.errors import SleepzooError
from sleepzoo.io.atomic import PathLike

HOST = "127.0.0.1"
# A browser keeps a page's settings and unsent edits by port, so each run tries the same one first.
USUAL_PORT = 8730
SHUTDOWN_SECONDS = 10


def review_study(results: PathLike, *, port: int | None = None, browser: bool = True) -> "ReviewServer":
    """Serve a study on this computer, so that a person can check and correct its nights in a browser.

    Each correction is saved at once in the night's ``NAME.reviewed.csv``, and ``summary.csv`` is then updated.
    The server runs in the background until it is closed or Python exits. In a script, call its ``wait``.

    Parameters
    ----------
    results : path
        A folder that `stage_cohort` wrote.
    port : int, optional
        The port on 127.0.0.1, or 0 for any free one. By default 8730, or any free one if that is in use.
    browser : bool
        Open the list of nights in the default browser.

    Returns
    -------
    ReviewServer
        The running server.

    Examples
    --------
    >>> rows = sleepzoo.stage_cohort("nights", "results")
    >>> with sleepzoo.review_study("results", browser=False) as server:
    ...     print(server.address)
    http://127.0.0.1:.../?token=...
    """
    server = ReviewServer(results, port)
    if browser:
        # Some browsers do not return until they are closed.
        threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    return server


class ReviewServer:
    """A running server, as `review_study` returns it. A ``with`` block closes it at its end.

    Parameters
    ----------
    results : path
        A folder that `stage_cohort` wrote.
    port : int, optional
        As for `review_study`.

    Attributes
    ----------
    address : str
        The list of nights. The address holds the token, so anyone on this computer who has it can edit the study.

    Examples
    --------
    >>> rows = sleepzoo.stage_cohort("nights", "results")
    >>> server = sleepzoo.review_study("results", browser=False)
    >>> server.close()
    """

    def __init__(self, results: PathLike, port: int | None = None) -> None:
        import uvicorn

        from sleepzoo.cohorts.review.routes import Routes

        study, token = Results(Path(results).absolute()), secrets.token_hex(24)
        # The socket is opened here, so that the address works as soon as the caller has it.
        self._socket = _listen(port)
        self.address = f"http://{HOST}:{self._socket.getsockname()[1]}/?token={token}"
        self._updater = Updater(study)
        config = uvicorn.Config(
            Routes(study, self._updater, token).application(),
            # An access log would show the token.
            access_log=False,
            log_config=None,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=SHUTDOWN_SECONDS,
        )
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=[[self._socket]], daemon=True)
        self._thread.start()
        self._closed = threading.Event()
        atexit.register(self.close)

    def wait(self) -> None:
        """Serve until Ctrl+C is pressed or another thread calls `close`. The server is then closed."""
        with suppress(KeyboardInterrupt):
            # On Windows, Ctrl+C cannot interrupt a wait that has no time limit.
            while self._thread.is_alive() and not self._closed.wait(0.5):
                pass
        self.close()

    def close(self) -> None:
        """Finish the saves that have begun, update the table and the reports, and stop."""
        atexit.unregister(self.close)
        self._server.should_exit = True
        self._thread.join()
        # Older uvicorn leaves it open, if it is told to stop while it starts.
        self._socket.close()
        self._updater.close()
        self._closed.set()

    def __enter__(self) -> "ReviewServer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _listen(port: int | None) -> socket.socket:
    if port is None:
        with suppress(OSError):
            return socket.create_server((HOST, USUAL_PORT))
    if not 0 <= (port or 0) <= 65535:
        raise SleepzooError(f"The port must be between 0 and 65535, not {port}.")
    try:
        return socket.create_server((HOST, port or 0))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise SleepzooError(f"Cannot use port {port}: {reason}. Choose another, or leave the port out.") from error
