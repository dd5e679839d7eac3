"""All of a site's devices, whatever they speak: readings in, setpoints out."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from typing import Self, TypeVar

from adapters.clock import Clock
from adapters.devices import crash_note, device_place, make_device
from adapters.devices.interface import Device, Timed
from adapters.devices.mapped import MappedAdapter
from adapters.devices.modbus.overlap import require_apart
from adapters.devices.port import Port
from adapters.devices.scope import Scope, scopes
from adapters.endpoint import endpoint
from adapters.mqtt import Connection
from adapters.protocol import Topics, encode
from gridmodel.checked import Checked
from gridmodel.errors import InputError
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.plausibility import PlausibilityCheck, Problem, Validation, age_problem, channel_key
from gridmodel.settings.devices import NativeDevice
from gridmodel.settings.mqtt import BrokerSettings
from gridmodel.site import Site

ANSWER_SECONDS = 5.0
TEND_SECONDS = 0.5
SETTLE_SECONDS = 10.0  # separate meters disagree for a moment after each change of power
REFUSAL_PAUSE = timedelta(minutes=5)  # for which an asset that refused its command is unavailable

log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass
class _Member:
    """One device."""

    scope: Scope
    device: Device
    port: Port
    keeps_lease: bool  # False: the fleet ends it
    lease_ends: datetime | None = None  # None: this fleet holds nothing on the device
    failure: str = ""  # the adapter's last exception, so that it is logged once
    answer: Problem | None = None  # a refusal or silence that the microgrid's ack does not show
    answered_at: datetime | None = None

    @property
    def refuses(self) -> bool:
        return self.answer is not None and self.answer.kind == "refused"

    @property
    def max_age_seconds(self) -> float:
        return self.port.max_age_seconds(self.scope.settings.max_age_seconds)


class Fleet:
    """Listens from the moment it is made. Inside `async with` it tends the devices, and on leaving
    it releases those that it commanded; so a fleet that never dispatches never sends a command.
    """

    def __init__(
        self, site: Site, connection: Connection, clock: Clock, names: Iterable[str] | None = None
    ) -> None:
        require_apart(site)
        self._connection, self._clock, self._topics = connection, clock, Topics(site.name)
        self._site = site
        self._listeners: list[Callable[[str], object]] = []
        self._members: dict[str, _Member] = {}  # by the name of the device
        self._devices = {name: scopes(site, [name]) for name in (site.index if names is None else names)}
        self._checks = {name: PlausibilityCheck(site, name) for name in self._devices}
        self._valid: dict[str, Telemetry | None] = {}  # the last reading whose powers agreed
        self._own_brokers: dict[BrokerSettings, Connection] = {}
        self._stack = contextlib.AsyncExitStack()
        self._tending: list[asyncio.Task[None]] = []
        self._sending: set[asyncio.Task[Ack | None]] = set()
        self._stack.callback(self._stop_listening)
        try:
            for name, scope in scopes(site, self._devices).items():
                self._members[name] = self._new_member(scope)
        except InputError:
            self._stop_listening()
            raise

    async def __aenter__(self) -> Self:
        for connection in self._own_brokers.values():
            await self._stack.enter_async_context(connection)
        for member in self._members.values():
            member.port.start()
        self._tending = [
            asyncio.create_task(self._tend(name)) for name, m in self._members.items() if not m.keeps_lease
        ]
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._stack:
            for task in (tasks := [*self._tending, *self._sending]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self.release()
            for name, member in self._members.items():
                if member.lease_ends and member.device.after_crash:
                    log.error("%s could not be released and has no lease: run `coopgrid release`", name)

    async def ready(self, seconds: float | None = None) -> bool:
        """Wait until every device's topics are subscribed to. False if `seconds` pass first."""
        connections = {m.port.connection for m in self._members.values() if m.scope.settings.uses_broker}
        return all(await asyncio.gather(*(connection.ready(seconds) for connection in connections)))

    def unreachable(self, name: str) -> str:
        """Why a device or its broker cannot be reached; empty if it can."""
        return self._members[name].port.unreachable

    def crash_notes(self, name: str) -> list[str]:
        """What a microgrid's devices have shown would stay in force after a crash."""
        return list(filter(None, (crash_note(m.scope, m.device) for m in self._members_of(name))))

    def timer_seconds(self, name: str, lease_seconds: float, asset: str) -> float | None:
        device = self._members[name].device
        return device.timer_seconds(lease_seconds, asset) if isinstance(device, Timed) else None

    def on_message(self, listener: Callable[[str], object]) -> None:
        """Call `listener` with a microgrid's name after each message from it. It must be quick."""
        self._listeners.append(listener)

    def latest(self, name: str) -> Telemetry | None:
        """A microgrid's last reading, however old or wrong, merged with its assets' fresh ones."""
        main, *others = self._members_of(name)
        if (told := self._reading(main)) is None:
            return None
        if others:
            now, told = self._clock.now(), main.scope.overlay(told, Telemetry(time=told.time))
            is_fresh = not age_problem(told, now, main.max_age_seconds)
            for member in others:
                if (own := self._reading(member)) and not age_problem(own, now, member.max_age_seconds):
                    told = member.scope.overlay(own, told)
                    told = replace(told, time=max(told.time, own.time)) if is_fresh else told
        return replace(told, load_kw=self._checks[name].load_kw(told)) if main.scope.derives_load else told

    def field_times(self, name: str) -> dict[str, datetime]:
        """The time of each field that has one of its own, apart from the reading's."""
        times: dict[str, datetime] = {}
        for member in self._members_of(name):
            if isinstance(member.device, MappedAdapter):
                times |= member.device.sensors.times()
            elif (asset := member.scope.asset) and (own := self._reading(member)):
                told = (c for c in asset.measured() if c.name in asset.values(own))
                times |= {channel_key(asset, channel): own.time for channel in told}
        return times

    def validation(self, name: str) -> Validation:
        """What is valid of a microgrid's readings just now."""
        members, now = self._members_of(name), self._clock.now()
        main, faults = members[0], tuple(fault for member in members for fault in self._faults(member))
        if (told := self.latest(name)) is None:
            silence = () if main.port.faults else (Problem("silent", "", main.port.silence),)
            return Validation(None, silence + faults)
        validated = self._checks[name].validate(told, now, main.max_age_seconds)
        reading, kinds = validated.reading, {problem.kind for problem in validated.problems}
        for member in members:
            if reading and member.refuses:
                reading = _as_load(reading, member.scope.assets)
        if (len(members) == 1 and main.keeps_lease) or not kinds & {"sign", "units", "balance"}:
            self._valid[name] = reading
        elif (valid := self._valid.get(name)) and abs((now - valid.time).total_seconds()) < SETTLE_SECONDS:
            return Validation(valid if kinds & {"sign", "units"} else reading, faults)
        return Validation(reading, validated.problems + faults)

    def validations(self) -> dict[str, Validation]:
        return {name: self.validation(name) for name in self._devices}

    async def dispatch(
        self, setpoints: Mapping[str, Checked], seconds: float = ANSWER_SECONDS
    ) -> dict[str, Ack | None]:
        """Send all at once, and wait up to `seconds` for the answers. None: not sent, or not answered."""
        for name, sent in setpoints.items():
            if not (isinstance(sent, Checked) and sent.microgrid == name):
                raise TypeError(f"{name} can be sent only what the gate has checked for it")
        answers = [self._send(name, sent.setpoint, seconds) for name, sent in setpoints.items()]
        return dict(zip(setpoints, await asyncio.gather(*answers), strict=True))

    async def release(self, names: Iterable[str] | None = None) -> dict[str, bool]:
        """Free the named microgrids, or all that this fleet has commanded, and say which were told."""
        held = (member for member in self._members.values() if member.lease_ends)
        chosen = list(held if names is None else (m for name in names for m in self._members_of(name)))
        told = await asyncio.gather(*(self._guarded(member, self._release(member)) for member in chosen))
        failed = {member.port.microgrid for member, sent in zip(chosen, told, strict=True) if not sent}
        return {member.port.microgrid: member.port.microgrid not in failed for member in chosen}

    def forget(self) -> None:
        """Another controller has taken over: hold nothing, and send nothing, not even a release."""
        for task in self._sending:
            task.cancel()
        for name, member in self._members.items():
            if member.lease_ends and not member.keeps_lease:
                member.port.close()
                self._members[name] = self._new_member(member.scope)
                self._members[name].port.start()
            member.lease_ends = member.answer = None
            member.port.is_driven = False

    async def play_dead(self, name: str, seconds: float) -> None:
        """Leave a device as a crash would, with no release and no request, and then listen to it again."""
        member = self._members[name]
        member.port.close()
        self._members[name] = self._new_member(member.scope)
        try:
            await asyncio.sleep(seconds)
        finally:
            self._members[name].port.start()

    def _new_member(self, scope: Scope) -> _Member:
        heard = partial(self._heard, scope.microgrid.name)
        device, port = make_device(self._site, scope, self._connection_of(scope), self._clock, heard)
        return _Member(scope, device, port, keeps_lease=isinstance(scope.settings, NativeDevice))

    def _members_of(self, microgrid: str) -> list[_Member]:
        return [self._members[name] for name in self._devices[microgrid]]

    def _stop_listening(self) -> None:
        for member in self._members.values():
            member.port.close()

    def _connection_of(self, scope: Scope) -> Connection:
        settings = scope.settings
        if not (own := getattr(settings, "mqtt", None)) or self._connection.endpoint.embedded:
            return self._connection
        if own not in self._own_brokers:
            place = f"{device_place(self._site, scope)}.mqtt"
            self._own_brokers[own] = Connection(endpoint(own, self._site.path.parent, place))
        return self._own_brokers[own]

    def _heard(self, name: str) -> None:
        for listener in self._listeners:
            listener(name)

    def _reading(self, member: _Member) -> Telemetry | None:
        try:
            return member.device.reading()
        except Exception as error:
            _note_failure(member, error)
            return None

    def _faults(self, member: _Member) -> list[Problem]:
        """What is wrong with a device, apart from its values."""
        now, asset = self._clock.now(), member.scope.asset
        if member.answered_at and abs(now - member.answered_at) >= REFUSAL_PAUSE:
            member.answer = None
        faults = [Problem("unreadable", "", f"{topic}: {why}") for topic, why in member.port.faults.items()]
        if asset:
            own, silence = self._reading(member), Problem("silent", "", member.port.silence)
            if lost := age_problem(own, now, member.max_age_seconds) if own else silence:
                faults.append(Problem(lost.kind, asset.name, f"{asset.name}: {lost}"))
        return [*faults, member.answer] if member.answer else faults

    async def _send(self, name: str, setpoint: Setpoint, seconds: float) -> Ack | None:
        """The ack is that of the battery and the links, which count on each other. No other is waited for."""
        members = self._members_of(name)
        if len(members) == 1:
            return await self._guarded(members[0], self._apply(members[0], setpoint), seconds)
        awaited, others = [], []
        for member in members:
            part = member.scope.part(setpoint)
            is_awaited = bool(part.links) or member.scope.commands_battery(part)
            if is_awaited:
                sending = self._guarded(member, self._apply(member, part), seconds)
                awaited.append(task := asyncio.create_task(sending))
            elif part.assets or part.renewable_limit_kw is not None or part.reactive_kvar is not None:
                others.append(task := asyncio.create_task(self._apply_apart(member, part, seconds)))
            else:
                task = asyncio.create_task(self._guarded(member, self._apply_nothing(member, part)))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)
        if awaited:
            return min(await _answers(awaited), key=_rank)
        return max(await _answers(others), key=_rank, default=Ack(id=setpoint.id, accepted=True))

    async def _apply(self, member: _Member, setpoint: Setpoint) -> Ack | None:
        if not member.keeps_lease and setpoint.valid_until <= self._clock.now():
            return Ack(id=setpoint.id, accepted=False, reason="expired")
        member.lease_ends = setpoint.valid_until
        ack = await member.device.apply(setpoint)
        if not member.keeps_lease and ack and ack.accepted:
            self._copy_to_plant(member, setpoint)
        return ack

    async def _apply_apart(self, member: _Member, part: Setpoint, seconds: float) -> Ack | None:
        """A refusal or silence is noted as a problem of this device's assets alone."""
        ack = await self._guarded(member, self._apply(member, part), seconds)
        if member.refuses and not part.assets:  # this is no answer from the assets that are paused
            return ack
        name = ", ".join(member.scope.assets) or "the inverter"
        member.answer, member.answered_at = None, self._clock.now()
        if ack is None:
            member.answer = Problem("unanswered", name, f"{name} did not answer its setpoint")
        elif not ack.accepted:
            text = f"{name} refused its setpoint: {ack.reason or 'no reason given'}"
            member.answer = Problem("refused", name, text)
        if member.answer:
            self._heard(member.port.microgrid)
        return ack

    async def _apply_nothing(self, member: _Member, part: Setpoint) -> Ack | None:
        member.port.is_driven = True
        if member.lease_ends:
            await self._release(member)
        self._copy_to_plant(member, part)
        return None

    def _copy_to_plant(self, member: _Member, setpoint: Setpoint) -> None:
        """A simulated plant waits for each device's setpoint, and there may have been nothing to write."""
        if self._clock.step_seconds:
            self._connection.publish(self._topics.setpoint(member.scope.name), encode(setpoint))

    async def _release(self, member: _Member) -> bool:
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
                await self._guarded(member, self._release(member))
            await self._guarded(member, self._members[name].device.tend())
            await asyncio.sleep(TEND_SECONDS)

    async def _guarded(
        self, member: _Member, call: Awaitable[T], seconds: float = ANSWER_SECONDS
    ) -> T | None:
        """An adapter that hangs or raises costs its own device an answer, and no more."""
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    return await call
        except Exception as error:
            _note_failure(member, error)
        return None


async def _answers(tasks: list[asyncio.Task[Ack | None]]) -> list[Ack | None]:
    """One that `forget` has cancelled is unanswered."""
    results = await asyncio.gather(*tasks, return_exceptions=True)
    return [result if isinstance(result, Ack) else None for result in results]


def _rank(ack: Ack | None) -> int:
    """Refused, then unanswered, then accepted."""
    return 2 * ack.accepted if ack else 1


def _as_load(reading: Telemetry, names: Iterable[str]) -> Telemetry:
    """The reading with these scheduled assets unavailable, and their power counted as load."""
    assets = dict(reading.assets)
    drawn_kw = sum(assets.pop(name, {}).get("kw", 0.0) for name in names)
    return replace(
        reading, assets=assets, load_kw=None if reading.load_kw is None else reading.load_kw + drawn_kw
    )


def _note_failure(member: _Member, error: Exception) -> None:
    if member.failure != type(error).__name__:
        member.failure = type(error).__name__
        log.error("The adapter of %s failed", member.scope.name, exc_info=error)
