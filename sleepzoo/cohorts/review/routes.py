"""What the review server answers. No address names a file: a night is looked up in the study's own record."""

import json
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode

import msgspec
from filelock import FileLock, Timeout
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from sleepzoo.cohorts.ledger import LEDGER
from sleepzoo.cohorts.night_files import NightFiles
from sleepzoo.cohorts.results import Results, current_stages, open_for_review
from sleepzoo.cohorts.review.corrections import Changes, save_reviewed, with_changes
from sleepzoo.cohorts.review.guard import Guard
from sleepzoo.cohorts.review.updater import Updater
from sleepzoo.domain.errors import SleepzooError, collecting_warnings, quiet
from sleepzoo.domain.lights import Lights
from sleepzoo.io.atomic import as_bytes
from sleepzoo.io.outputs import KEPT_BECAUSE
from sleepzoo.reports.montage import all_leads, choose_montage
from sleepzoo.reports.review import MAX_PAGE_BYTES, page_bytes
from sleepzoo.reports.review_page import describe_scoring, describe_trace, render_page, storage_key
from sleepzoo.reports.scored_night import scored_night
from sleepzoo.reports.traces import read_trace
from sleepzoo.signals.loading import Loader
from sleepzoo.signals.options import ReadingOptions

LOCK_SECONDS = 5
PROBLEM_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<link rel="icon" href="data:,">
<title>Sleep review</title>
<body style="font: 15px/1.45 system-ui, sans-serif; max-width: 44rem; margin: 3rem auto; overflow-wrap: anywhere">
<h1>This page cannot be shown</h1>
<p>{message}</p>
<p><a href="{home}">← All nights</a></p>
"""


class Routes:
    """Starlette runs each method that is not `async` in a thread, so a slow night does not delay a save."""

    def __init__(self, results: Results, updater: Updater, token: str) -> None:
        self._results, self._updater, self._token = results, updater, token
        self._saving = threading.Lock()
        # For each night that was opened, the lights that apply where a person sets none.
        self._lights: dict[str, Lights] = {}

    def application(self) -> Starlette:
        return Starlette(
            routes=[
                Route("/", self.list_nights),
                Route("/night", self.show_night),
                Route("/channel", self.send_channel),
                Route("/changes", self.receive_changes, methods=["POST"]),
            ],
            middleware=[Middleware(Guard, token=self._token)],
            exception_handlers=dict.fromkeys((HTTPException, SleepzooError, OSError), self._explain),
        )

    def list_nights(self, _: Request) -> Response:
        self._updater.update()
        return HTMLResponse(as_bytes(self._results.index(lambda row: self._address("/night", night=row["hypnogram"]))))

    def show_night(self, request: Request) -> Response:
        files = self._night(request)
        name = files.entry.hypnogram
        with quiet(), collecting_warnings() as warnings:
            opened = open_for_review(files)
            hypnogram, recording = opened.hypnogram, opened.recording
            self._lights[name] = opened.lights
            loader = Loader(recording, ReadingOptions(unit=opened.unit), hypnogram.onset)
            night = scored_night(loader, hypnogram, opened.scoring, None, opened.lights)
            leads = choose_montage(recording, {}, night.signal.lead, hypnogram.onset)
            leads = leads if page_bytes(recording, leads) <= MAX_PAGE_BYTES else [night.signal.lead]
            traces = [read_trace(lead, hypnogram, opened.unit) for lead in leads]
            warnings += opened.warnings
            shown = {lead.signals for lead in leads}
            study = {
                "name": name.rpartition(".")[0],
                "home": self._address("/"),
                "changes": self._address("/changes", night=name),
                "channels": [
                    {
                        "name": lead.name,
                        "kind": lead.kind,
                        "address": self._address("/channel", night=name, at=at),
                    }
                    for at, lead in enumerate(all_leads(recording))
                    if lead.signals not in shown
                ],
            }
            more = {
                "study": study,
                "key": storage_key(night, traces, ascii(files.reviewed)),
                "notices": night.notices + [f"Warning: {each}" for each in warnings if each not in night.warnings],
            }
            page = render_page(night, traces, Path(__file__).with_name("served.js"), more)
        return HTMLResponse(page)

    def send_channel(self, request: Request) -> Response:
        with quiet(), collecting_warnings():
            opened = open_for_review(self._night(request))
            leads = {str(at): lead for at, lead in enumerate(all_leads(opened.recording))}
            if (lead := leads.get(request.query_params.get("at", ""))) is None:
                raise HTTPException(404, "The recording has no such channel.")
            trace = read_trace(lead, opened.hypnogram, opened.unit)
        return _json(describe_trace(trace) | {"packed": trace.base64})

    async def receive_changes(self, request: Request) -> Response:
        try:
            changes = msgspec.json.decode(await request.body(), type=Changes)
        except (ValueError, RecursionError, msgspec.DecodeError) as error:
            raise HTTPException(400, f"These are not a review page's changes: {error}.") from error
        return await run_in_threadpool(self._save, request, changes)

    def _save(self, request: Request, changes: Changes) -> Response:
        """Save the changes, and answer with the night's whole scoring. The file is read again for every request."""
        with quiet(), collecting_warnings() as warnings, self._sole_writer():
            night = self._night(request)
            before = current_stages(night)
            after = with_changes(before, changes)
            if after is not None and (changes.epochs or changes.lights):
                save_reviewed(night.reviewed, before, after)
                self._updater.request()
            lights = self._lights.get(night.entry.hypnogram, Lights())
            scoring = describe_scoring(before if after is None else after, lights)
        answer = {
            "accepted": after is not None,
            "notices": [each for each in warnings if KEPT_BECAUSE in each],
            "tableProblem": self._updater.problem,
        }
        return _json(scoring | answer, 409 if after is None else 200)

    @contextmanager
    def _sole_writer(self) -> Iterator[None]:
        """Take turns with this server's other requests, and with any other server on this study."""
        with self._saving, ExitStack() as stack:
            # Some file systems have no locks.
            with suppress(NotImplementedError, OSError):
                try:
                    stack.enter_context(FileLock(self._results.folder / LEDGER / "review.lock", LOCK_SECONDS))
                except Timeout as error:
                    raise SleepzooError("Another review server is writing to this study.") from error
            yield

    def _night(self, request: Request) -> NightFiles:
        # Starlette's own parser would damage a file name that is not valid UTF-8.
        query = dict(parse_qsl(request.scope["query_string"].decode("latin-1"), errors="surrogateescape"))
        if (night := self._results.night(query.get("night", ""))) is None:
            raise HTTPException(404, "This study has no such night.")
        folder = self._results.folder.resolve()
        if not all(path.resolve().is_relative_to(folder) for path in (night.stages, night.reviewed)):
            raise HTTPException(403, f"The stages of {query['night']} are a link to a file outside the study's folder.")
        return night

    def _address(self, path: str, **query: object) -> str:
        return f"{path}?{urlencode({**query, 'token': self._token}, errors='surrogateescape')}"

    def _explain(self, request: Request, error: Exception) -> Response:
        """Give a page to a person who followed a link, and plain text to a script."""
        status, message = (error.status_code, error.detail) if isinstance(error, HTTPException) else (422, str(error))
        if "text/html" not in request.headers.get("accept", ""):
            return PlainTextResponse(as_bytes(message), status)
        return HTMLResponse(as_bytes(PROBLEM_PAGE.format(message=escape(message), home=self._address("/"))), status)


def _json(value: dict[str, Any], status: int = 200) -> Response:
    # Unlike Starlette's JSON, this can hold a file name that is not valid UTF-8.
    return Response(json.dumps(value), status, media_type="application/json")
