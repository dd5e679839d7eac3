"""The websocket server that the chargers of one address share. It lets in only those that it knows."""

import asyncio
import base64
import contextlib
import hmac
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from time import monotonic
from typing import Any
from urllib.parse import unquote

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.frames import Opcode
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from adapters.ocpp.link import Allowance, Link, Payload
from gridmodel.errors import quoted

MAX_FRAME_BYTES = 65_536
MAX_CONTROL_FRAMES = 200  # in a second: pings and fragments, which never reach the allowance
MAX_STRANGERS = 64  # connections that have not logged in; one more ends the oldest
LOGIN_SECONDS = 10.0
CONNECT_FRAMES = 20  # of a charger's allowance
RETRY_SECONDS = 1.0
WARN_SECONDS = 60.0

log = logging.getLogger(__name__)
_quiet = logging.Logger("websockets", logging.CRITICAL)  # it would log each stranger's trace, and headers


@dataclass(eq=False)
class Account:
    """A connector of a charger that may connect. Each hears all of its charger's calls."""

    name: str
    connector: int
    password: str | None = field(repr=False)
    allowance: Allowance
    answers: Mapping[str, Callable[[Payload], Payload]]
    heard: Callable[[str], object]
    linked: Callable[[Link], contextlib.AbstractContextManager[None]]  # entered while it is connected
    problem: str = ""  # why it cannot connect
    connection: ServerConnection | None = None

    def accepts(self, request: Request) -> bool:
        if self.password is None:  # any web page could reach loopback through its reader's browser
            return all(origin == "file://" for origin in request.headers.get_all("Origin"))
        scheme, _, given = "".join(request.headers.get_all("Authorization")).partition(" ")
        expected = base64.b64encode(f"{self.name}:{self.password}".encode())
        return scheme.lower() == "basic" and hmac.compare_digest(given.encode(errors="replace"), expected)


class _Connection(ServerConnection):
    _second, _frames = 0, 0

    def process_event(self, event: Any) -> None:
        if getattr(event, "opcode", None) in (Opcode.PING, Opcode.PONG, Opcode.CONT):
            second = int(monotonic())
            self._second, self._frames = second, self._frames * (second == self._second) + 1
            if self._frames > MAX_CONTROL_FRAMES:
                self.transport.abort()
        super().process_event(event)


class CentralSystem:
    def __init__(self, host: str, port: int, tls: ssl.SSLContext | None) -> None:
        self._host, self._port, self._tls = host, port, tls
        self.accounts: list[Account] = []  # during a reload a connector has two, and the later one counts
        self._server: Server | None = None
        self._opening = asyncio.Lock()
        self._strangers: list[ServerConnection] = []
        self._warned_at = -WARN_SECONDS

    async def open(self) -> int:
        """Listen, if it does not yet, and give the port."""
        async with self._opening:
            self._server = self._server or await serve(
                self._serve,
                self._host,
                self._port,
                ssl=self._tls,
                subprotocols=[Subprotocol("ocpp1.6")],
                process_request=self._admit,
                create_connection=self._new_connection,  # type: ignore[arg-type]
                compression=None,
                server_header=None,
                open_timeout=LOGIN_SECONDS,
                close_timeout=1,
                max_size=MAX_FRAME_BYTES,
                max_queue=4,
                logger=_quiet,
            )
        return int(next(iter(self._server.sockets)).getsockname()[1])

    def close(self) -> None:
        if self._server:
            self._server.server.close()  # at once, so that the port is free for a reloaded site
            self._server.close()
        for connection in self._strangers:
            _hang_up(connection)

    def _new_connection(self, *args: Any, **kwargs: Any) -> ServerConnection:
        self._strangers.append(connection := _Connection(*args, **kwargs))
        if len(self._strangers) > MAX_STRANGERS + len(self.accounts):
            _hang_up(self._strangers.pop(0))
        return connection

    def _admit(self, connection: ServerConnection, request: Request) -> Response | None:
        if not (accounts := self.accounts_of(name := _name(request))):
            self._warn(f"Refused the charger {quoted(name)}: no charge_point_id in the site file names it")
            return connection.respond(HTTPStatus.NOT_FOUND, "Unknown charge point\n")
        if not all(account.accepts(request) for account in accounts):
            _note(accounts, "its last login was refused; check its password")
            self._warn(f"Refused a login as the charger {quoted(name)}")
            response = connection.respond(HTTPStatus.UNAUTHORIZED, "Login refused\n")
            response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
            return response
        if accounts[0].allowance.spend(0):
            return connection.respond(HTTPStatus.TOO_MANY_REQUESTS, "Try again later\n")
        accounts[0].allowance.spend(CONNECT_FRAMES)
        if "ocpp1.6" not in "".join(request.headers.get_all("Sec-WebSocket-Protocol")):
            _note(accounts, "it did not offer OCPP 1.6J; choose that version in its settings")
        return None

    async def _serve(self, connection: ServerConnection) -> None:
        """A charger that dials again has lost its old connection, though that may not show yet."""
        with contextlib.suppress(ValueError):
            self._strangers.remove(connection)
        if not (connection.request and (accounts := self.accounts_of(_name(connection.request)))):
            return
        link = _link_for(accounts, connection)
        try:
            with contextlib.ExitStack() as linked:
                for account in accounts:
                    _hang_up(account.connection)
                    account.connection, account.problem = connection, ""
                    linked.enter_context(account.linked(link))
                await link.serve()
        except Exception:
            log.exception("The connection of the charger %s failed", accounts[0].name)

    def accounts_of(self, name: str) -> list[Account]:
        return list({each.connector: each for each in self.accounts if each.name == name}.values())

    def _warn(self, text: str) -> None:
        if monotonic() - self._warned_at >= WARN_SECONDS:
            self._warned_at = monotonic()
            log.warning("%s", text)


def _link_for(accounts: Sequence[Account], connection: ServerConnection) -> Link:
    """An answer does not depend on which connector gives it."""

    def answer(action: str, call: Payload) -> Payload:
        return [account.answers[action](call) for account in accounts].pop()

    def heard(fault: str) -> None:
        for account in accounts:
            account.heard(fault)

    answers = {action: partial(answer, action) for action in accounts[0].answers}
    return Link(connection, answers, accounts[0].allowance, heard)


def _note(accounts: Sequence[Account], problem: str) -> None:
    for account in accounts:
        account.problem = problem


def _name(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _hang_up(connection: ServerConnection | None) -> None:
    if transport := getattr(connection, "transport", None):
        transport.abort()


_systems: dict[tuple[object, str, int], CentralSystem] = {}


@contextlib.asynccontextmanager
async def listening(host: str, port: int, tls: ssl.SSLContext | None, account: Account) -> AsyncIterator[int]:
    """Let a charger connect, and give the port. One that is taken is tried until it is free."""
    key = asyncio.get_running_loop(), host, port
    system = _systems.setdefault(key, CentralSystem(host, port, tls))
    others = system.accounts_of(account.name)
    if all(other.connector != account.connector for other in others):
        for other in others:  # so that the charger dials again, and this connector hears it too
            _hang_up(other.connection)
    system.accounts.append(account)
    try:
        while True:
            try:
                bound = await system.open()
                break
            except OSError as error:
                cause = (
                    error.strerror if isinstance(error, socket.gaierror) else os.strerror(error.errno or 0)
                )
                account.problem = f"cannot listen on port {port} of {host} ({cause}); check [ocpp] listen"
                await asyncio.sleep(RETRY_SECONDS)
        account.problem = ""
        yield bound
    finally:
        _hang_up(account.connection)
        system.accounts.remove(account)
        if not system.accounts:
            _systems.pop(key).close()
