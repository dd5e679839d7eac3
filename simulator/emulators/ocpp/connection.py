"""The simulated charger's way to the central system. The `ocpp` library checks every message's schema."""

import asyncio
import base64
import contextlib
import logging
import ssl
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from ocpp.exceptions import OCPPError
from ocpp.v16 import ChargePoint, call
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException
from websockets.typing import Subprotocol

from adapters.ocpp.access import password_of
from gridmodel.settings.ocpp import OcppDevice
from simulator.emulators.wire import Wire

REDIAL_SECONDS = 0.1
LONGEST_DELAY_SECONDS = 15.0  # of wall time
MAX_QUEUED = 1000
ANY_ADDRESS = {"0.0.0.0": "127.0.0.1", "::": "::1"}

_quiet = logging.Logger("ocpp", logging.CRITICAL)  # the libraries log every frame
log = logging.getLogger(__name__)


class Uplink:
    """Calls go out in order, and each is kept until it is answered, over any number of connections."""

    def __init__(self, wire: Wire, settings: OcppDevice, handlers: Mapping[str, Callable[..., Any]]) -> None:
        self._wire, self._name, self._handlers = wire, settings.charge_point_id, handlers
        self._address = host, _ = wire.site.ocpp.address
        if not (wire.is_private or wire.site.ocpp.is_on_loopback or host in ANY_ADDRESS):
            raise ValueError(
                f"the plant dials only this computer, not {host}; "
                'simulate a copy of the site with [ocpp] listen = "127.0.0.1:9000"'
            )
        self._headers = {}
        if password := password_of(wire.site, settings):
            login = base64.b64encode(f"{self._name}:{password}".encode()).decode()
            self._headers["Authorization"] = f"Basic {login}"
        self._tls = None
        if certificate := wire.site.ocpp.cert_file:  # it trusts that one certificate, under any name
            self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            self._tls.check_hostname = False
            self._tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            try:
                self._tls.load_verify_locations(wire.site.path.parent / certificate)
            except OSError:
                raise ValueError("[ocpp] cert_file is not a readable certificate in PEM form") from None
        self._queue: deque[tuple[Callable[[], Any], Callable[[Any], object] | None]] = deque()
        self._queued = asyncio.Event()
        self._socket: ClientConnection | None = None
        self._has_booted = False

    @property
    def is_connected(self) -> bool:
        return self._socket is not None

    def send(self, make: Callable[[], Any], answered: Callable[[Any], object] | None = None) -> None:
        """`make` gives the call when its turn comes, by when a transaction has its id."""
        if len(self._queue) < MAX_QUEUED:
            self._queue.append((make, answered))
            self._queued.set()

    def hang_up(self, restarted: bool = False) -> None:
        self._has_booted &= not restarted
        if self._socket:
            self._socket.transport.abort()
            self._socket = None

    async def run(self) -> None:
        while True:
            if url := self._url():
                with contextlib.suppress(OSError, WebSocketException):
                    await self._talk(url)
            await asyncio.sleep(REDIAL_SECONDS)

    def _url(self) -> str | None:
        host, port = self._address
        host = ANY_ADDRESS.get(host, host)
        if self._wire.is_private:
            host, port = "127.0.0.1", self._wire.stand_ins.get(self._address, 0)
        if not port or self._wire.delay_seconds() is None:
            return None
        return f"{'wss' if self._tls else 'ws'}://{f'[{host}]' if ':' in host else host}:{port}/{self._name}"

    async def _talk(self, url: str) -> None:
        async with connect(
            url,
            ssl=self._tls,
            subprotocols=[Subprotocol("ocpp1.6")],
            additional_headers=self._headers,
            proxy=None,
            close_timeout=1,
            logger=_quiet,
        ) as socket:
            self._socket, point = socket, ChargePoint(self._name, socket, logger=_quiet)
            point.route_map = {action: {"_on_action": handler} for action, handler in self._handlers.items()}
            tasks = [asyncio.create_task(work) for work in (self._listen(point, socket), self._speak(point))]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                self._socket = None
                # The library uses wait_for, which in Python 3.11 drops a cancel that comes with an answer.
                while running := [task for task in tasks if task.cancel()]:
                    await asyncio.wait(running, timeout=REDIAL_SECONDS)
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _listen(self, point: Any, socket: ClientConnection) -> None:
        async for frame in socket:
            if seconds := self._wire.delay_seconds():
                await asyncio.sleep(min(seconds, LONGEST_DELAY_SECONDS))
            await point.route_message(frame)

    async def _speak(self, point: Any) -> None:
        if not self._has_booted:
            await point.call(call.BootNotification("plant", "coopgrid"), suppress=False)
            self._has_booted = True
        while True:
            while not self._queue:
                self._queued.clear()
                await self._queued.wait()
            make, answered = self._queue[0]
            try:
                answer = await point.call(make(), suppress=False)
                if answered:
                    answered(answer)
            except OCPPError as error:
                log.warning("A call of the charger %s failed: %s", self._name, error)
            self._queue.popleft()
