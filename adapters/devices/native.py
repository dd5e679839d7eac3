"""A device that speaks coopgrid's own protocol."""

import asyncio
import secrets
from dataclasses import replace
from datetime import timedelta

from adapters.devices.port import Port
from adapters.devices.scope import Scope
from adapters.mqtt import Message
from adapters.protocol import Topics, decode_ack, decode_telemetry, encode
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.site import Site

RELEASE_SECONDS = 2  # not zero: a device ignores a setpoint that has expired, and would keep the old lease


class NativeAdapter:
    after_crash = None

    def __init__(self, port: Port, site: Site, scope: Scope) -> None:
        topics = Topics(site.name)
        self._port, self._topic = port, topics.setpoint(scope.name)
        self._links = [link.name for link in site.links_of(port.microgrid) if scope.has("links")]
        self._max_age = timedelta(seconds=scope.settings.max_age_seconds)
        self._units = {name: {c.name: c.unit for c in a.measured()} for name, a in scope.assets.items()}
        self._latest: Telemetry | None = None
        self._was_ahead = False  # the latest reading's own date
        self._waiting: list[tuple[str, asyncio.Future[Ack]]] = []
        port.subscribe(topics.telemetry(scope.name), self._hear_telemetry)
        port.subscribe(topics.ack(scope.name), self._hear_ack)

    def reading(self) -> Telemetry | None:
        return self._latest

    async def apply(self, setpoint: Setpoint) -> Ack | None:
        answer: asyncio.Future[Ack] = asyncio.get_running_loop().create_future()
        self._waiting.append((setpoint.id, answer))
        try:
            sent = await self._port.publish(self._topic, encode(setpoint))
            return await answer if sent or answer.done() else None
        finally:
            self._waiting.remove((setpoint.id, answer))

    async def release(self) -> bool:
        """Replace the lease with a short one. A device that ignores `battery_released` idles meanwhile."""
        now = self._port.now()
        idle = Setpoint(
            id=f"release-{secrets.token_hex(6)}",
            issued_at=now,
            valid_until=now + timedelta(seconds=RELEASE_SECONDS),
            battery_kw=0.0,
            grid_kw=0.0,
            battery_released=True,
            links=dict.fromkeys(self._links, 0.0),
        )
        return await self._port.publish(self._topic, encode(idle))

    async def tend(self) -> None:
        """The device keeps its own lease, and needs no keepalive."""

    def _hear_telemetry(self, message: Message) -> None:
        told, held, port = decode_telemetry(message.payload, self._units), self._latest, self._port
        # A late message never replaces a newer one, unless that one's date is what is wrong.
        if held is None or self._was_ahead or not told.time < held.time <= port.now() + self._max_age:
            self._latest = replace(told, time=port.not_ahead(told.time, self._max_age.total_seconds()))
            self._was_ahead = port.is_ahead(told.time)

    def _hear_ack(self, message: Message) -> None:
        if message.retained:
            return
        ack = decode_ack(message.payload)
        for awaited, answer in self._waiting:
            if awaited == ack.id and not answer.done():
                answer.set_result(ack)
