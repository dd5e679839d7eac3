"""What every request passes first: the host, the rate, the token and the limits on a body."""

import asyncio
import hmac
import json
import time
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from controller.web.address import TOKEN_FILE_VARIABLE, TOKEN_VARIABLE, is_loopback
from gridmodel.errors import InputError
from gridmodel.secrets import redacted

MAX_BODY_BYTES = 4096
BODY_SECONDS = 5
REQUESTS_PER_SECOND = 20
BURST_REQUESTS = 100
MAX_CLIENTS = 1024
HEALTH_CHECKS = ("/healthz", "/readyz")

SAFETY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "coopgrid",
}


class RateLimit:
    """A token bucket for each client. Past `MAX_CLIENTS`, the one quiet for longest is forgotten."""

    def __init__(self, seconds: Callable[[], float] = time.monotonic) -> None:
        self._seconds = seconds
        self._buckets: dict[str, tuple[float, float]] = {}

    def allows(self, client: str) -> bool:
        now = self._seconds()
        left, then = self._buckets.pop(client, (BURST_REQUESTS, now))
        left = min(left + (now - then) * REQUESTS_PER_SECOND, BURST_REQUESTS)
        self._buckets[client] = (left - 1 if left >= 1 else left, now)
        if len(self._buckets) > MAX_CLIENTS:
            del self._buckets[next(iter(self._buckets))]
        return left >= 1


def guard(token_for: Callable[[str], str | None], loopback_only: bool) -> Middleware:
    """Only GET and HEAD pass without their path's token, so no route that changes state can forget to ask."""
    rate = RateLimit()

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path in HEALTH_CHECKS and request.method in ("GET", "HEAD"):
            return await handler(request)
        if loopback_only and not _names_loopback(request):
            # Otherwise any web site could read this server by pointing its own name at 127.0.0.1.
            return refusal(403, "this server answers as localhost only; a proxy must send Host: localhost")
        token = token_for(request.path)
        operator = token is not None and _has_token(request, token)
        # The operator has a bucket apart, so that no flood can keep a pause out.
        if not rate.allows("operator" if operator else str(request.remote)):
            return refusal(429, f"over {REQUESTS_PER_SECOND} requests a second", {"Retry-After": "1"})
        if request.method not in ("GET", "HEAD") and not operator:
            if token is None:
                fix = f"start the daemon with {TOKEN_VARIABLE} or {TOKEN_FILE_VARIABLE} set"
                return refusal(403, f"controls are off; {fix}")
            return refusal(401, "the token is missing or wrong", {"WWW-Authenticate": "Bearer"})
        try:
            return await handler(request)
        except InputError as error:
            return refusal(422, str(error))
        except web.HTTPClientError as error:
            allowed = {"Allow": error.headers["Allow"]} if "Allow" in error.headers else None
            return refusal(error.status, error.text or error.reason, allowed)

    return guarded


def refusal(status: int, why: str, headers: dict[str, str] | None = None) -> web.Response:
    return web.json_response({"error": redacted(why)}, status=status, headers=headers)


async def flat_object(request: web.Request) -> dict[str, object]:
    """The body: one JSON object with nothing nested in it. An empty body is an empty object."""
    try:
        async with asyncio.timeout(BODY_SECONDS):
            body = await request.read()
    except TimeoutError:
        raise web.HTTPRequestTimeout(text=f"the body took over {BODY_SECONDS} seconds") from None
    except (web.RequestPayloadError, ConnectionError):
        raise web.HTTPBadRequest(text="the body is cut short or badly encoded") from None
    try:
        document = json.loads(body or b"{}")
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or any(isinstance(v, dict | list) for v in document.values()):
        raise web.HTTPBadRequest(text="the body must be one JSON object, with no list or object inside it")
    return document


def _names_loopback(request: web.Request) -> bool:
    """Any other name may be a web page that reaches this server by DNS rebinding."""
    host = request.headers.get("Host", "localhost").lower()
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return is_loopback(name)


def _has_token(request: web.Request, token: str) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and offered.isascii() and hmac.compare_digest(offered.strip(), token)
