"""Any MQTT devices, by the topics, paths and templates of the site file."""

import asyncio
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from adapters.devices.mapping import check, objection, wanted_kw
from adapters.devices.port import Port
from adapters.devices.scope import Scope
from adapters.devices.sensors import Sensors
from gridmodel.errors import quoted
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.settings.devices import VALUE, MappedCommand, MappedDevice
from gridmodel.site import Site

FIRST_RETRY_SECONDS = 60.0  # doubles each time, to spare the flash of a device that cannot follow
FOLLOWS_WITHIN_KW, FOLLOWS_WITHIN_FRACTION = 0.2, 0.25


@dataclass
class _Output:
    """One `[[command]]`, and what the device is assumed to hold."""

    command: MappedCommand
    port: Port
    held: float | Literal["released", "unknown"] = "unknown"
    written_at: datetime | None = None
    deviating_since: datetime | None = None  # since when the measurement has disagreed, without a break
    retry_seconds: float = FIRST_RETRY_SECONDS

    async def write(self, kw: float, followed: bool) -> bool:
        """Bring the device to `kw`, with no write that is not needed."""
        command = self.command
        kw = command.writable_kw(kw) if VALUE in command.payload else 0.0
        self.deviating_since = None if followed else self.deviating_since or self.port.now()
        if isinstance(self.held, str) or not command.may_keep(self.held, kw):
            self.retry_seconds = FIRST_RETRY_SECONDS
            return await self._send(command.topic, self._payload(kw), kw)
        if self._have_passed(self.retry_seconds, self.deviating_since):
            self.retry_seconds *= 2  # the broker took the last write, but the device may have missed it
        elif not (command.repeat_seconds and self._have_passed(command.repeat_seconds, self.written_at)):
            return True
        return await self._send(command.topic, self._payload(self.held), self.held)

    async def release(self) -> bool:
        command, payload = self.command, self.command.release
        if payload is None and command.max_kw:
            payload = self._payload(command.writable_kw(command.max_kw))
        if payload is None or self.held == "released":  # with no payload, another command's release frees it
            self.held = "released"
            return True
        return await self._send(command.release_topic or command.topic, payload, "released")

    def _payload(self, kw: float) -> str:
        command = self.command
        return command.payload.replace(VALUE, f"{kw * command.factor + 0.0:.{command.digits}f}")

    def _have_passed(self, seconds: float, since: datetime | None) -> bool:
        return since is not None and abs((self.port.now() - since).total_seconds()) >= seconds

    async def _send(self, topic: str, payload: str, meaning: float | Literal["released"]) -> bool:
        self.held, self.written_at, self.deviating_since, sent = meaning, self.port.now(), None, False
        try:
            sent = await self.port.publish(topic, payload)
        finally:
            if not sent:
                self.held = "unknown"
        return sent


class MappedAdapter:
    def __init__(self, port: Port, settings: MappedDevice, site: Site, scope: Scope) -> None:
        check(settings, site, scope)
        self.sensors = Sensors(port, settings, scope.microgrid)
        self._outputs = [_Output(command, port) for command in settings.command]
        self._settings, self._scope = settings, scope
        self._setpoint: Setpoint | None = None
        self._owes_release = False  # the last one went out while the device was silent

    @property
    def after_crash(self) -> str | None:
        topics = ", ".join(dict.fromkeys(quoted(command.topic) for command in self._settings.command))
        return f"the last command on {topics} stays in force, unless the device times out" if topics else None

    def reading(self) -> Telemetry | None:
        return self.sensors.reading()

    async def apply(self, setpoint: Setpoint) -> Ack | None:
        if reason := self._objection(setpoint):
            if self._setpoint and not await self.release():
                self._owes_release = True
            return Ack(id=setpoint.id, accepted=False, reason=reason)
        before, self._setpoint, self._owes_release = self._setpoint, setpoint, False
        return Ack(id=setpoint.id, accepted=True) if await self._write(setpoint, before) else None

    async def release(self) -> bool:
        self._setpoint, self._owes_release = None, not self._is_heard()
        return all(await asyncio.gather(*(output.release() for output in reversed(self._outputs))))

    async def tend(self) -> None:
        if self._setpoint:
            await self.apply(self._setpoint)
        elif self._owes_release and self._is_heard():
            for output in self._outputs:
                output.held = "unknown"
            self._owes_release = not await self.release()

    def _is_heard(self) -> bool:
        reading = self.reading()
        return reading is not None and self.sensors.is_fresh(reading.time)

    def _objection(self, setpoint: Setpoint) -> str:
        return (
            objection(self._settings, self._scope, setpoint) if self._is_heard() else "the device is silent"
        )

    async def _write(self, setpoint: Setpoint, before: Setpoint | None) -> bool:
        """The reading was taken under the setpoint `before`, so that is what it should show."""
        reading = self.reading()
        assert reading is not None
        writes, releases = [], []
        for output in self._outputs:
            if (kw := wanted_kw(output.command, setpoint)) is None:
                releases.append(output.release())
            else:
                writes.append(output.write(kw, before is None or _follows(output.command, before, reading)))
        return all(await asyncio.gather(*writes, *reversed(releases)))


def _follows(command: MappedCommand, setpoint: Setpoint, reading: Telemetry) -> bool:
    """Whether nothing measured speaks against this command having arrived."""
    if (asked_kw := wanted_kw(command, setpoint)) is None:
        return True
    if command.link:
        measured_kw = reading.links.get(command.link)
    elif command.asset:
        measured_kw = reading.assets.get(command.asset, {}).get(command.channel)
    elif command.field == "grid_kw" and reading.grid_kw is not None:
        measured_kw = reading.grid_kw
    elif command.field == "reactive_kvar":
        measured_kw = reading.reactive_kvar
    elif command.field == "renewable_limit_kw":
        measured_kw = max(asked_kw, reading.renewable_kw or 0.0)
    else:
        asked_kw, measured_kw = setpoint.battery_kw, reading.battery_kw
    allowed_kw = command.deadband_kw + FOLLOWS_WITHIN_KW + FOLLOWS_WITHIN_FRACTION * abs(asked_kw)
    return measured_kw is None or abs(measured_kw - asked_kw) <= allowed_kw
