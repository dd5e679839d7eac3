"""All of a site's devices, whatever they speak: readings in, setpoints out."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Self, TypeVar

from adapters.clock import Clock
from adapters.devices import device_place, make_device
from adapters.devices.interface import Device
from adapters.devices.mapped import MappedAdapter
from adapters.devices.port import Port
from adapters.endpoint import endpoint
from adapters.mqtt import Connection
from adapters.protocol import Topics, encode
from gridmodel.checked import Checked
from gridmodel.errors import InputError
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.plausibility import PlausibilityCheck, Problem, Validation
from gridmodel.settings.devices import DeviceSettings, NativeDevice
from gridmodel.settings.mqtt import BrokerSettings
from gridmodel.site import Site

ANSWER_SECONDS = 5.0
TEND_SECONDS = 0.5
SETTLE_SECONDS = 10.0  # separate meters disagree for a moment after each change of power

log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass
class _Member:
    device: Device
    port: Port
    plausibility: PlausibilityCheck
    max_age_seconds: float
    native: bool
    lease_ends: datetime | None = None  # None: this fleet holds nothing on the device
    valid: Telemetry | None = None  # the last reading whose powers agreed
    failure: str = ""  # the adapter's last exception, so that it is logged once


class Fleet:
    """Listens from the moment it is made. Inside `async with` it tends the devices, and on leaving
    it releases those that it commanded; so a fleet that never dispatches never sends a command.
    """

    def __init__(
        self, site: Site, connection: Connection, clock: Clock, names: Iterable[str] | None = None
    ) -> None:
        self._connection, self._clock, self._topics = connection, clock, Topics(site.name)
        self._site = site
        self._listeners: list[Callable[[str], object]] = []
        self._members: dict[str, _Member] = {}
        self._own_brokers: dict[BrokerSettings, Connection] = {}
        self._stack = contextlib.AsyncExitStack()
        self._tending: list[asyncio.Task[None]] = []
        self._stack.callback(self._stop_listening)
        try:
            for name in site.index if names is None else names:
                self._members[name] = self._new_member(name)
        except InputError:
            self._stop_listening()
            raise

    async def __aenter__(self) -> Self:
        for connection in self._own_brokers.values():
            await self._stack.enter_async_context(connection)
        self._tending = [
            asyncio.create_task(self._tend(name)) for name, m in self._members.items() if not m.native
        ]
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._stack:
            for task in self._tending:
                task.cancel()
            await asyncio.gather(*self._tending, return_exceptions=True)
            for name, told in (await self.release()).items():
                if not told and self._members[name].device.after_crash:
                    log.error("%s could not be released and has no lease: run `coopgrid release`", name)

    async def ready(self, seconds: float | None = None) -> bool:
        """Wait until every device's topics are subscribed to. False if `seconds` pass first."""
        connections = {member.port.connection for member in self._members.values()}
        return all(await asyncio.gather(*(connection.ready(seconds) for connection in connections)))

    def unreachable(self, name: str) -> str:
        """Why a microgrid's broker cannot be reached; empty if it can."""
        connection = self._members[name].port.connection
        cause = connection.problem or "no answer yet"
        return "" if connection.connected else f"no connection to {connection.endpoint}: {cause}"

    def on_message(self, listener: Callable[[str], object]) -> None:
        """Call `listener` with a microgrid's name after each message from it. It must be quick."""
        self._listeners.append(listener)

    def latest(self, name: str) -> Telemetry | None:
        """A microgrid's last reading as it was told, however old or wrong."""
        try:
            return self._members[name].device.reading()
        except Exception as error:
            self._note_failure(name, error)
            return None

    def field_times(self, name: str) -> dict[str, datetime]:
        """The time of each field that has one of its own, apart from the reading's."""
        device = self._members[name].device
        return device.sensors.times() if isinstance(device, MappedAdapter) else {}

    def validation(self, name: str) -> Validation:
        """What can be believed of a microgrid just now."""
        member, now = self._members[name], self._clock.now()
        faults = tuple(
            Problem("unreadable", "", f"{topic}: {why}") for topic, why in member.port.faults.items()
        )
        if (told := self.latest(name)) is None:
            where = f" on topics such as {member.port.patterns[0]}" if member.port.patterns else ""
            silence = Problem("silent", "", self.unreachable(name) or f"no reading has arrived{where}")
            return Validation(None, faults or (silence,))
        validated = member.plausibility.validate(
            told, now, member.port.max_age_seconds(member.max_age_seconds)
        )
        kinds = {problem.kind for problem in validated.problems}
        if member.native or not kinds & {"sign", "units", "balance"}:
            member.valid = validated.reading
        elif member.valid and abs((now - member.valid.time).total_seconds()) < SETTLE_SECONDS:
            return Validation(member.valid if kinds & {"sign", "units"} else validated.reading, faults)
        return Validation(validated.reading, validated.problems + faults)

    def validations(self) -> dict[str, Validation]:
        return {name: self.validation(name) for name in self._members}

    async def dispatch(
        self, setpoints: Mapping[str, Checked], seconds: float = ANSWER_SECONDS
    ) -> dict[str, Ack | None]:
        """Send all at once, and wait up to `seconds` for the answers. None: not sent, or not answered."""
        for name, sent in setpoints.items():
            if not (isinstance(sent, Checked) and sent.microgrid == name):
                raise TypeError(f"{name} can be sent only what the gate has checked for it")
        answers = [self._guarded(n, self._apply(n, sent.setpoint), seconds) for n, sent in setpoints.items()]
        return dict(zip(setpoints, await asyncio.gather(*answers), strict=True))

    async def release(self, names: Iterable[str] | None = None) -> dict[str, bool]:
        """Free the named devices, or all that this fleet has commanded, and say which were told."""
        held = (name for name, member in self._members.items() if member.lease_ends)
        chosen = list(held if names is None else names)
        told = await asyncio.gather(*(self._guarded(name, self._release(name)) for name in chosen))
        return {name: bool(sent) for name, sent in zip(chosen, told, strict=True)}

    def forget(self) -> None:
        """Another controller has taken over: hold nothing, and send nothing, not even a release."""
        for name, member in self._members.items():
            if member.lease_ends and not member.native:
                member.port.close()
                self._members[name] = self._new_member(name)
            member.lease_ends = None

    def _new_member(self, name: str) -> _Member:
        site = self._site
        settings = site.microgrids[site.index[name]].device
        connection = self._connection_of(name, settings)
        device, port = make_device(site, name, connection, self._clock, partial(self._heard, name))
        native = isinstance(settings, NativeDevice)
        return _Member(device, port, PlausibilityCheck(site, name), settings.max_age_seconds, native)

    def _stop_listening(self) -> None:
        for member in self._members.values():
            member.port.close()

    def _connection_of(self, name: str, settings: DeviceSettings) -> Connection:
        if isinstance(settings, NativeDevice) or not settings.mqtt or self._connection.endpoint.embedded:
            return self._connection
        if settings.mqtt not in self._own_brokers:
            place = f"{device_place(self._site, name)}.mqtt"
            self._own_brokers[settings.mqtt] = Connection(
                endpoint(settings.mqtt, self._site.path.parent, place)
            )
        return self._own_brokers[settings.mqtt]

    def _heard(self, name: str) -> None:
        for listener in self._listeners:
            listener(name)

    async def _apply(self, name: str, setpoint: Setpoint) -> Ack | None:
        member = self._members[name]
        if not member.native and setpoint.valid_until <= self._clock.now():
            return Ack(id=setpoint.id, accepted=False, reason="expired")
        member.lease_ends = setpoint.valid_until
        ack = await member.device.apply(setpoint)
        if not member.native and self._clock.step_seconds and ack and ack.accepted:
            # A simulated plant waits for each setpoint, and an adapter may have had nothing to write.
            self._connection.publish(self._topics.setpoint(name), encode(setpoint))
        return ack

    async def _release(self, name: str) -> bool:
        member = self._members[name]
        member.lease_ends = ended = self._clock.now()  # if this fails, tending tries again
        sent = await member.device.release()
        if sent and member.lease_ends is ended:
            member.lease_ends = None
        return sent

    async def _tend(self, name: str) -> None:
        """Keep the lease on behalf of a device that has none."""
        while True:
            member = self._members[name]
            if member.lease_ends and member.lease_ends <= self._clock.now():
                await self._guarded(name, self._release(name))
            await self._guarded(name, self._members[name].device.tend())
            await asyncio.sleep(TEND_SECONDS)

    async def _guarded(self, name: str, call: Awaitable[T], seconds: float = ANSWER_SECONDS) -> T | None:
        """An adapter that hangs or raises costs its own microgrid an answer, and no more."""
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    return await call
        except Exception as error:
            self._note_failure(name, error)
        return None

    def _note_failure(self, name: str, error: Exception) -> None:
        if self._members[name].failure != type(error).__name__:
            self._members[name].failure = type(error).__name__
            log.error("The adapter of %s failed", name, exc_info=error)
