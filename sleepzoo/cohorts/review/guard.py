"""Letting only the person who started the server, and only the server's own pages, use it."""

import re
import secrets

from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp

# Any port is allowed, because an SSH tunnel may use another one.
LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
# Changing every epoch of a 14-day recording at once takes under 3 MB.
MAX_REQUEST_BYTES = 8 * 10**6
HEADERS = {
    # The answers are health data, and the addresses hold the token.
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard(BaseHTTPMiddleware):
    """Check every request before it is routed.

    The token is in each address and never in a cookie, because a browser sends a cookie to every port of 127.0.0.1.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        super().__init__(app)
        self._token = token.encode()

    async def dispatch(self, request: Request, call_next: RequestResponseEndpoint) -> Response:
        response = self._refusal(request) or await call_next(request)
        response.headers.update(HEADERS)
        return response

    def _refusal(self, request: Request) -> Response | None:
        host = request.headers.get("host", "")
        # A web site can point its own name at 127.0.0.1. Its requests then carry that name.
        if not LOCAL_HOST.fullmatch(host):
            return PlainTextResponse("This server answers only at 127.0.0.1 and localhost.", 403)
        if request.headers.get("origin", f"http://{host}") != f"http://{host}":
            return PlainTextResponse("This server does not answer other sites' pages.", 403)
        if not secrets.compare_digest(request.query_params.get("token", "").encode(), self._token):
            return PlainTextResponse(
                "The token is missing, or is from an earlier run. Open the address that sleepzoo review printed.", 403
            )
        if "transfer-encoding" in request.headers:
            return PlainTextResponse("A request must state its length.", 411)
        if int(request.headers.get("content-length", 0)) > MAX_REQUEST_BYTES:
            return PlainTextResponse(f"A request may have at most {MAX_REQUEST_BYTES / 1e6:g} MB.", 413)
        return None
