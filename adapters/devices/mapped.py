"""Any MQTT devices, by the topics, paths and templates of the site file."""

import asyncio
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from adapters.devices.port import Port
from adapters.devices.sensors import Sensors
from gridmodel.errors import quoted, suggestion
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.settings.devices import BATTERY_COMMANDS, VALUE, MappedCommand, MappedDevice
from gridmodel.site import Site

FIRST_RETRY_SECONDS = 60.0  # doubles each time, to spare the flash of a device that cannot follow
FOLLOWS_WITHIN_KW, FOLLOWS_WITHIN_SHARE = 0.2, 0.25


@dataclass
class _Output:
    """One `[[command]]`, and what the device is believed to hold."""

    command: MappedCommand
    port: Port
    held: float | Literal["released", "unknown"] = "unknown"
    written_at: datetime | None = None
    astray_since: datetime | None = None  # since when the measurement has disagreed, without a break
    retry_seconds: float = FIRST_RETRY_SECONDS

    async def write(self, kw: float | None, followed: bool) -> bool:
        """Bring the device to `kw`, or release it for None, with no write that is not needed."""
        command = self.command
        if kw is None:
            if command.release is None:  # another command's release frees it
                self.held = "released"
            if self.held == "released":
                return True
            return await self._send(command.release_topic or command.topic, command.release or "", "released")
        kw = round(kw * command.factor, command.digits) / command.factor if VALUE in command.payload else 0.0
        self.astray_since = None if followed else self.astray_since or self.port.now()
        if self._differs(kw):
            self.retry_seconds = FIRST_RETRY_SECONDS
        elif self._have_passed(self.retry_seconds, self.astray_since):
            self.retry_seconds *= 2  # the broker took the last write, but the device may have missed it
        elif not (command.repeat_seconds and self._have_passed(command.repeat_seconds, self.written_at)):
            return True
        number = f"{kw * command.factor + 0.0:.{command.digits}f}"
        return await self._send(command.topic, command.payload.replace(VALUE, number), kw)

    def _differs(self, kw: float) -> bool:
        """Rest and a change of direction are never lost in the deadband."""
        if isinstance(self.held, str):
            return True
        turns = kw != self.held and kw * self.held <= 0 and self.held != 0 and self.command.field != "grid_kw"
        return turns or abs(kw - self.held) > self.command.deadband_kw

    def _have_passed(self, seconds: float, since: datetime | None) -> bool:
        return since is not None and abs((self.port.now() - since).total_seconds()) >= seconds

    async def _send(self, topic: str, payload: str, meaning: float | Literal["released"]) -> bool:
        self.held, self.written_at, self.astray_since, sent = meaning, self.port.now(), None, False
        try:
            sent = await self.port.publish(topic, payload)
        finally:
            if not sent:
                self.held = "unknown"
        return sent


class MappedAdapter:
    def __init__(self, port: Port, settings: MappedDevice, site: Site) -> None:
        microgrid = site.microgrids[site.index[port.microgrid]]
        _check_against_site(settings, site, port.microgrid)
        self.sensors = Sensors(port, settings, microgrid)
        self._outputs = [_Output(command, port) for command in settings.command]
        self._settings, self._has_battery = settings, microgrid.battery is not None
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
        return all(await asyncio.gather(*(output.write(None, True) for output in reversed(self._outputs))))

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
        settings, reading = self._settings, self.reading()
        if reading is None or not self._is_heard():
            return "the device is silent"
        if self._has_battery and not settings.commands(*BATTERY_COMMANDS):
            return "no command is mapped for the battery; add one, or run with --shadow"
        if setpoint.renewable_limit_kw is not None and not settings.can_curtail:
            return "no command is mapped for renewable_limit_kw"
        if settings.commands("grid_kw") and meter_target_kw(setpoint, reading) is None:
            return "the grid command needs load_kw and renewable_kw, and one is missing"
        return ""

    async def _write(self, setpoint: Setpoint, before: Setpoint | None) -> bool:
        """The reading was taken under the setpoint `before`, so that is what it should show."""
        reading = self.reading()
        assert reading is not None
        wanted_kw = {
            "battery_kw": setpoint.battery_kw,
            "charge_kw": max(setpoint.battery_kw, 0.0),
            "discharge_kw": max(-setpoint.battery_kw, 0.0),
            "grid_kw": meter_target_kw(setpoint, reading),
            "renewable_limit_kw": setpoint.renewable_limit_kw,
        }
        writes = []
        for output in self._outputs:
            command = output.command
            kw = setpoint.links.get(command.link, 0.0) if command.link else wanted_kw[command.field]
            writes.append(output.write(kw, before is None or _follows(command, before, reading)))
        return all(await asyncio.gather(*writes))


def meter_target_kw(setpoint: Setpoint, reading: Telemetry) -> float | None:
    """What the grid meter must read, with the present load and generation, for the battery to follow."""
    if reading.load_kw is None or reading.renewable_kw is None:
        return None
    limit_kw = setpoint.renewable_limit_kw
    renewable_kw = reading.renewable_kw if limit_kw is None else min(reading.renewable_kw, limit_kw)
    return setpoint.battery_kw + reading.load_kw - renewable_kw


def _follows(command: MappedCommand, setpoint: Setpoint, reading: Telemetry) -> bool:
    """Whether nothing measured speaks against this command having arrived."""
    asked_kw, measured_kw = setpoint.battery_kw, reading.battery_kw
    if command.link:
        asked_kw, measured_kw = setpoint.links.get(command.link, 0.0), reading.links.get(command.link)
    elif command.field == "renewable_limit_kw":
        asked_kw = setpoint.renewable_limit_kw or 0.0
        measured_kw = max(asked_kw, reading.renewable_kw or 0.0)
    allowed_kw = command.deadband_kw + FOLLOWS_WITHIN_KW + FOLLOWS_WITHIN_SHARE * abs(asked_kw)
    return measured_kw is None or abs(measured_kw - asked_kw) <= allowed_kw


def _check_against_site(settings: MappedDevice, site: Site, name: str) -> None:
    microgrid, links = site.microgrids[site.index[name]], [link.name for link in site.links_of(name)]
    for link in filter(None, (mapping.link for mapping in (*settings.reading, *settings.command))):
        if link not in links:
            raise ValueError(f"no link {quoted(link)} ends at this microgrid{suggestion(link, links)}")
    for link in links:
        if not any(command.link == link for command in settings.command):
            raise ValueError(f'link {quoted(link)} needs a command with field = "sent_kw"')
    if links and (settings.commands("grid_kw") or not settings.reads("load_kw")):
        raise ValueError("with links, map a load_kw reading, and command the battery and not grid_kw")
    if microgrid.battery and not (settings.reads("soc") and settings.reads("battery_kw")):
        raise ValueError("a microgrid with a battery needs readings for soc and battery_kw")
    if not microgrid.battery and settings.commands(*BATTERY_COMMANDS):
        raise ValueError("there is a battery command but no battery; add [microgrid.battery]")
    if not settings.reads("load_kw"):
        if not settings.reads("grid_kw"):
            raise ValueError("needs a reading for load_kw or grid_kw")
        if (microgrid.pv_kw or microgrid.wind_kw) and not settings.reads("renewable_kw"):
            raise ValueError(
                "the load cannot be told from grid_kw without renewable_kw; map that, or load_kw"
            )
