"""The HTTP server and its routes. It shares the daemon's event loop, so no handler may block."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from importlib.resources import files
from typing import TYPE_CHECKING

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client.exposition import choose_encoder

from controller.logs import printable
from controller.web import documents, series
from controller.web.access import MAX_BODY_BYTES, SAFETY_HEADERS, flat_object, guard
from controller.web.address import host_and_port, is_loopback
from controller.web.envelopes import envelopes_document
from controller.web.metrics import registry_for
from controller.web.resume import how_to_resume, resume_token
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.secrets import redacted
from gridmodel.site import Site

if TYPE_CHECKING:
    from controller.daemon.daemon import Daemon

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 128
IDLE_SECONDS = 30
RESUME = "/api/v1/resume"
PAGE_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


@asynccontextmanager
async def serve(daemon: "Daemon", address: str, token: str | None) -> AsyncIterator[str]:
    """Serve on HOST:PORT, where port 0 is any free one. Yields the server's URL."""
    async with AsyncExitStack() as stack:
        spare = None
        if token is None and daemon.paused_itself:
            spare = await stack.enter_async_context(resume_token(daemon.dependencies.recorder.path))

        def token_for(path: str) -> str | None:
            return spare.value if spare and path == RESUME and daemon.paused_itself else token

        url = await stack.enter_async_context(_serving(daemon, address, token_for, token is not None))
        daemon.tell_how_to_resume(how_to_resume(url.removeprefix("http://"), token is not None, spare))
        yield url


@asynccontextmanager
async def _serving(
    daemon: "Daemon", address: str, token_for: Callable[[str], str | None], controls: bool
) -> AsyncIterator[str]:
    host, port = host_and_port(address)
    application = web.Application(
        middlewares=[guard(token_for, loopback_only=is_loopback(host))], client_max_size=MAX_BODY_BYTES
    )
    application.on_response_prepare.append(_add_safety_headers)
    application.add_routes([*_Routes(daemon, controls).table(), *_page_routes()])
    log.addFilter(_is_server_error)
    runner = web.AppRunner(
        application,
        logger=log,
        access_log=None,
        auto_decompress=False,
        keepalive_timeout=IDLE_SECONDS,
        shutdown_timeout=1,
    )
    await runner.setup()
    try:
        listener = await _listen(runner, host, port)
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.sockets[0].getsockname()[1]}"
        log.info("serving the page and metrics", extra={"url": url, "controls": controls})
        if not is_loopback(host):
            log.warning("HTTP is open to the network without TLS: anyone who can reach it can read all")
        try:
            yield url
        finally:
            listener.close()
    finally:
        await runner.cleanup()


async def _listen(runner: web.AppRunner, host: str, port: int) -> asyncio.Server:
    def connection() -> asyncio.Protocol:
        """The oldest makes room, so idle clients can neither lock others out nor use up descriptors."""
        assert runner.server
        for oldest in [held for held in runner.server.connections if held.transport][: 1 - MAX_CONNECTIONS]:
            if oldest.transport:
                oldest.transport.abort()
        return runner.server()

    try:
        return await asyncio.get_running_loop().create_server(connection, host, port)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such address on this machine"
        raise InputError(
            f"--http: cannot listen on {quoted(host)}, port {port}: {cause}; choose another HOST:PORT"
        ) from None


def _is_server_error(record: logging.LogRecord) -> bool:
    """What is not even HTTP never meets the rate limit, so logging it would let a client fill the disk."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


async def _add_safety_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(SAFETY_HEADERS)


def _page_routes() -> list[web.RouteDef]:
    """One route for each file, held in memory, so that no request ever names a path on disk."""

    def sending(body: bytes, content_type: str) -> Handler:
        async def send(_: web.Request) -> web.Response:
            return web.Response(body=body, content_type=content_type, charset="utf-8")

        return send

    return [
        web.get("/" if kind == "html" else f"/page/{file.name}", sending(file.read_bytes(), PAGE_TYPES[kind]))
        for file in (files("controller.web") / "page").iterdir()
        if (kind := file.name.rpartition(".")[2]) in PAGE_TYPES
    ]


class _Routes:
    def __init__(self, daemon: "Daemon", controls: bool) -> None:
        self._daemon, self._controls = daemon, controls
        self._registry = registry_for(daemon)
        self._described: tuple[Site | None, dict[str, object]] = None, {}

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self.health),
            web.get("/readyz", self.readiness),
            web.get("/metrics", self.metrics),
            web.get("/api/v1/site", self.site),
            web.get("/api/v1/status", self.status),
            web.get("/api/v1/series", self.series),
            web.get("/api/v1/envelopes", self.envelopes),
            web.get("/api/v1/events", self.events),
            web.get("/api/v1/peak", self.peaks),
            web.post("/api/v1/peak", self.set_peak),
            web.post("/api/v1/pause", self.pause),
            web.post(RESUME, self.resume),
            web.post("/api/v1/override", self.override),
            web.post("/api/v1/set", self.set_channels),
        ]

    async def health(self, _: web.Request) -> web.Response:
        status = self._daemon.status()
        return _health(() if status.alive else ("the control loop makes no progress",), status.warnings)

    async def readiness(self, _: web.Request) -> web.Response:
        status = self._daemon.status()
        return _health(status.problems, status.warnings)

    async def metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self._registry), headers={"Content-Type": content_type})

    async def site(self, _: web.Request) -> web.Response:
        return _json(self._site_document())

    async def status(self, _: web.Request) -> web.Response:
        status = documents.status_document(self._daemon.site, self._daemon.status(), self._daemon.history())
        return _json(
            status | {"site_revision": self._site_document()["revision"], "controls": self._controls}
        )

    async def series(self, request: web.Request) -> web.Response:
        site, name = self._daemon.site, request.query.get("microgrid")
        row = None if name is None else _row(site, name)
        return _json(series.series_document(site, self._daemon.status(), self._daemon.history(), row))

    async def envelopes(self, request: web.Request) -> web.Response:
        site, name = self._daemon.site, request.query.get("microgrid")
        if name is not None:
            _row(site, name)
        status = self._daemon.status()  # on a large site the text takes too long for the event loop
        text = await asyncio.to_thread(lambda: documents.encoded(envelopes_document(site, status, name)))
        return web.json_response(text=text)

    async def events(self, _: web.Request) -> web.Response:
        return _json(documents.events_document(self._daemon.site, self._daemon.events()))

    async def peaks(self, _: web.Request) -> web.Response:
        error = self._daemon.status().storage_error
        return _json(self._daemon.peaks() | {"storage_error": error and redacted(error)})

    async def set_peak(self, request: web.Request) -> web.Response:
        meter, kw = await _arguments(request, "meter", "kw")
        if not isinstance(meter, str | None):
            raise InputError("meter must be a name in quotes, or null for the only one")
        self._daemon.set_peak(meter, _number("kw", kw))
        _log_command(request)
        return await self.peaks(request)

    async def pause(self, request: web.Request) -> web.Response:
        await _arguments(request)
        self._daemon.pause()
        return await self._accepted(request)

    async def resume(self, request: web.Request) -> web.Response:
        await _arguments(request)
        self._daemon.resume()
        return await self._accepted(request)

    async def override(self, request: web.Request) -> web.Response:
        name, battery_kw, minutes = await _arguments(request, "microgrid", "battery_kw", "minutes")
        if not isinstance(name, str):
            raise InputError("microgrid must be a name in quotes")
        self._daemon.override(name, _number("battery_kw", battery_kw), _number("minutes", minutes))
        return await self._accepted(request)

    async def set_channels(self, request: web.Request) -> web.Response:
        """Every key but the two names is a channel."""
        values = await flat_object(request)
        microgrid, asset = values.pop("microgrid", None), values.pop("asset", None)
        if not (isinstance(microgrid, str) and isinstance(asset, str)):
            raise InputError(f"{request.path} needs microgrid and asset, each a name in quotes")
        self._daemon.set_channels(microgrid, asset, values)
        return await self._accepted(request)

    async def _accepted(self, request: web.Request) -> web.Response:
        _log_command(request)
        return await self.status(request)

    def _site_document(self) -> dict[str, object]:
        if (site := self._daemon.site) is not self._described[0]:
            self._described = site, documents.site_document(site, self._daemon.status().devices)
        return self._described[1]


def _log_command(request: web.Request) -> None:
    log.info("an operator command came over HTTP", extra={"route": request.path, "client": request.remote})


def _health(problems: tuple[str, ...], warnings: tuple[str, ...]) -> web.Response:
    """A warning changes no status code. One that quotes a device cannot begin a line of its own."""
    lines = [*(problems or ["ok"]), *(f"warning: {text}" for text in warnings if text not in problems)]
    text = "".join(f"{printable(redacted(line))}\n" for line in lines)
    return web.Response(text=text, status=503 if problems else 200)


def _json(document: dict[str, object]) -> web.Response:
    return web.json_response(text=documents.encoded(document))


def _row(site: Site, name: str) -> int:
    if name not in site.index:
        raise web.HTTPNotFound(text=f"no microgrid is named {quoted(name)}{suggestion(name, site.index)}")
    return site.index[name]


async def _arguments(request: web.Request, *keys: str) -> list[object]:
    """Exactly these keys. One that went unread could turn a pause of one microgrid into a pause of all."""
    body = await flat_object(request)
    for key in body.keys() - keys:
        raise InputError(f"{request.path} takes no {quoted(key)}{suggestion(key, keys)}")
    if missing := [key for key in keys if key not in body]:
        raise InputError(f"{request.path} needs {', '.join(missing)}")
    return [body[key] for key in keys]


def _number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1e9:
        raise InputError(f"{key} must be a finite number of at most 1e9, without quotes")
    return float(value)
