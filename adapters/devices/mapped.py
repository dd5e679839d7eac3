"""Any MQTT devices, by the topics, paths and templates of the site file."""

import asyncio
import math
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from adapters.devices.port import Port
from adapters.devices.scope import Scope
from adapters.devices.sensors import Sensors
from gridmodel.errors import quoted, suggestion
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.plausibility import channel_key
from gridmodel.settings.devices import BATTERY_COMMANDS, VALUE, MappedCommand, MappedDevice, Scaled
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
        kw = self._writable_kw(kw) if VALUE in command.payload else 0.0
        self.deviating_since = None if followed else self.deviating_since or self.port.now()
        if isinstance(self.held, str) or not self._may_keep(self.held, kw):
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
            payload = self._payload(self._writable_kw(command.max_kw))
        if payload is None or self.held == "released":  # with no payload, another command's release frees it
            self.held = "released"
            return True
        return await self._send(command.release_topic or command.topic, payload, "released")

    def _writable_kw(self, kw: float) -> float:
        """Cut to the owner's limit and rounded toward zero, so never more than what was checked."""
        steps_per_kw = self.command.scale * 10.0**self.command.digits
        steps = round(min(kw, self.command.ceiling_kw) * steps_per_kw, 6)  # 0.29 x 100 is just under 29
        return math.trunc(steps) / steps_per_kw

    def _payload(self, kw: float) -> str:
        command = self.command
        return command.payload.replace(VALUE, f"{kw * command.factor + 0.0:.{command.digits}f}")

    def _may_keep(self, held_kw: float, kw: float) -> bool:
        """The deadband keeps only a value that lies between zero and the checked one."""
        return min(kw, 0.0) <= held_kw <= max(kw, 0.0) and abs(kw - held_kw) <= self.command.deadband_kw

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
        for mapping in (*settings.reading, *settings.command):
            _check_mapping(mapping, scope)
        _check_against_site(settings, site, scope)
        self.sensors = Sensors(port, settings, scope.microgrid)
        self._outputs = [_Output(command, port) for command in settings.command]
        self._settings, self._has_battery = settings, scope.has_battery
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
        settings = self._settings
        if not self._is_heard():
            return "the device is silent"
        if self._has_battery and not setpoint.battery_released and not settings.commands(*BATTERY_COMMANDS):
            return "no command is mapped for the battery; add one, or run with --shadow"
        if setpoint.renewable_limit_kw is not None and not settings.can_curtail:
            return "no command is mapped for renewable_limit_kw"
        asked = (f"{name}.{channel}" for name, values in setpoint.assets.items() for channel in values)
        return next((f"no command is mapped for {key}" for key in asked if not settings.commands(key)), "")

    async def _write(self, setpoint: Setpoint, before: Setpoint | None) -> bool:
        """The reading was taken under the setpoint `before`, so that is what it should show."""
        reading = self.reading()
        assert reading is not None
        writes, releases = [], []
        for output in self._outputs:
            if (kw := _wanted_kw(output.command, setpoint)) is None:
                releases.append(output.release())
            else:
                writes.append(output.write(kw, before is None or _follows(output.command, before, reading)))
        return all(await asyncio.gather(*writes, *reversed(releases)))


def _wanted_kw(command: MappedCommand, setpoint: Setpoint) -> float | None:
    """The setpoint's value for one command. None: the command is to be released."""
    if command.link:
        return setpoint.links.get(command.link, 0.0)
    if command.asset:
        return setpoint.assets.get(command.asset, {}).get(command.channel)
    if command.field == "renewable_limit_kw":
        return setpoint.renewable_limit_kw
    if setpoint.battery_released:
        return None
    return {
        "battery_kw": setpoint.battery_kw,
        "charge_kw": max(setpoint.battery_kw, 0.0),
        "discharge_kw": max(-setpoint.battery_kw, 0.0),
        "grid_kw": setpoint.grid_kw,
    }[command.field]


def _follows(command: MappedCommand, setpoint: Setpoint, reading: Telemetry) -> bool:
    """Whether nothing measured speaks against this command having arrived."""
    if (asked_kw := _wanted_kw(command, setpoint)) is None:
        return True
    if command.link:
        measured_kw = reading.links.get(command.link)
    elif command.asset:
        measured_kw = reading.assets.get(command.asset, {}).get(command.channel)
    elif command.field == "grid_kw" and reading.grid_kw is not None:
        measured_kw = reading.grid_kw
    elif command.field == "renewable_limit_kw":
        measured_kw = max(asked_kw, reading.renewable_kw or 0.0)
    else:
        asked_kw, measured_kw = setpoint.battery_kw, reading.battery_kw
    allowed_kw = command.deadband_kw + FOLLOWS_WITHIN_KW + FOLLOWS_WITHIN_FRACTION * abs(asked_kw)
    return measured_kw is None or abs(measured_kw - asked_kw) <= allowed_kw


def _check_mapping(mapping: Scaled, scope: Scope) -> None:
    commanded = isinstance(mapping, MappedCommand)
    role, names = "command" if commanded else "reading", list(scope.assets)
    if not mapping.asset:
        if not scope.has("battery_kw" if commanded and mapping.field == "grid_kw" else mapping.field):
            raise ValueError(f"the {role} for {mapping.field} belongs to another of this microgrid's devices")
    elif mapping.asset not in names:
        raise ValueError(
            f"this device has no asset {quoted(mapping.asset)}{suggestion(mapping.asset, names)}"
        )
    else:
        channels = {c.name: c for c in scope.assets[mapping.asset].channels if c.commanded == commanded}
        if mapping.channel not in channels:
            known = ", ".join(channels)
            raise ValueError(
                f"{quoted(mapping.asset)} has no {role} {quoted(mapping.channel)}; it has {known}"
            )
        if field := channels[mapping.channel].field:
            raise ValueError(f'for {mapping.field}, leave out asset and write field = "{field}"')


def _check_against_site(settings: MappedDevice, site: Site, scope: Scope) -> None:
    microgrid = scope.microgrid
    links = [link.name for link in site.links_of(microgrid.name)]
    for link in filter(None, (mapping.link for mapping in (*settings.reading, *settings.command))):
        if link not in links:
            raise ValueError(f"no link {quoted(link)} ends at this microgrid{suggestion(link, links)}")
    for link in () if scope.asset else links:
        if not any(command.link == link for command in settings.command):
            raise ValueError(f'link {quoted(link)} needs a command with field = "sent_kw"')
    if links and (settings.commands("grid_kw") or not (scope.asset or settings.reads("load_kw"))):
        raise ValueError("with links, map a load_kw reading, and command the battery and not grid_kw")
    if scope.has_battery and not (settings.reads("soc") and settings.reads("battery_kw")):
        raise ValueError("a microgrid with a battery needs readings for soc and battery_kw")
    if len(microgrid.batteries) > 1 and settings.commands(*BATTERY_COMMANDS):
        raise ValueError('with several batteries, command each by asset = "NAME" and field = "kw"')
    if not microgrid.battery and settings.commands(*BATTERY_COMMANDS):
        raise ValueError("there is a battery command but no battery; add [microgrid.battery]")
    for asset in scope.assets.values():
        for channel in (c for c in asset.channels if c.required and (scope.asset or not asset.balancing)):
            is_mapped = settings.commands if channel.commanded else settings.reads
            if not (is_mapped(channel_key(asset, channel)) or (channel.commanded and asset.balancing)):
                keys = "" if channel.field else f'asset = "{asset.name}" and '
                role = "command" if channel.commanded else "reading"
                raise ValueError(f'needs a {role} with {keys}field = "{channel.field or channel.name}"')
    if not (scope.asset or settings.reads("load_kw")):
        if not settings.reads("grid_kw"):
            raise ValueError("needs a reading for load_kw or grid_kw")
        generates = (microgrid.pv_kw or microgrid.wind_kw) and scope.has("renewable_kw")
        if generates and not settings.reads("renewable_kw"):
            raise ValueError(
                "the load cannot be told from grid_kw without renewable_kw; map that, or load_kw"
            )
