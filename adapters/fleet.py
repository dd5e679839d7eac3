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
from adapters.devices import make_device
from adapters.devices.port import Device, DevicePort
from adapters.mqtt import Connection
from gridmodel.credibility import Credibility, Judgement, Problem
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.site import Site

ANSWER_SECONDS = 5.0
TEND_SECONDS = 0.5

log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass
class _Member:
    device: Device
    port: DevicePort
    credibility: Credibility
    max_age_seconds: float
    lease_ends: datetime | None = None  # None: this fleet holds nothing on the device


class Fleet:
    """Listens from the moment it is made. Inside `async with` it tends the devices, and on leaving
    it releases those that it commanded; so a fleet that never dispatches never sends a command.
    """

    def __init__(
        self, site: Site, connection: Connection, clock: Clock, names: Iterable[str] | None = None
    ) -> None:
        self._connection, self._clock = connection, clock
        self._listeners: list[Callable[[str], object]] = []
        self._members: dict[str, _Member] = {}
        for name in site.index if names is None else names:
            settings = site.microgrids[site.index[name]].device
            device, port = make_device(site, name, connection, clock, partial(self._heard, name))
            self._members[name] = _Member(device, port, Credibility(site, name), settings.max_age_seconds)

    async def __aenter__(self) -> Self:
        self._tending = asyncio.create_task(self._tend())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._tending.cancel()
        await asyncio.wait([self._tending])
        await self.release()
        for member in self._members.values():
            member.port.close()

    async def ready(self, seconds: float | None = None) -> bool:
        """Wait until every device's topics are subscribed to. False if `seconds` pass first."""
        return await self._connection.ready(seconds)

    def on_message(self, listener: Callable[[str], object]) -> None:
        """Call `listener` with a microgrid's name after each message from it. It must be quick."""
        self._listeners.append(listener)

    def latest(self, name: str) -> Telemetry | None:
        """A microgrid's last reading as it was told, however old or wrong."""
        return self._members[name].device.reading()

    def judgement(self, name: str) -> Judgement:
        """What can be believed of a microgrid just now."""
        member = self._members[name]
        faults = (Problem("unreadable", "", member.port.fault),) if member.port.fault else ()
        if (told := self.latest(name)) is None:
            return Judgement(None, faults or (Problem("silent", "", "no reading has arrived"),))
        max_age_seconds = max(member.max_age_seconds, 1.5 * self._clock.step_seconds)
        judged = member.credibility.judge(told, self._clock.now(), max_age_seconds)
        return Judgement(judged.reading, judged.problems + faults)

    def judgements(self) -> dict[str, Judgement]:
        return {name: self.judgement(name) for name in self._members}

    async def dispatch(
        self, setpoints: Mapping[str, Setpoint], seconds: float = ANSWER_SECONDS
    ) -> dict[str, Ack | None]:
        """Send all at once, and wait up to `seconds` for the answers. None: not sent, or not answered."""
        answers = [self._guarded(name, self._apply(name, sent), seconds) for name, sent in setpoints.items()]
        return dict(zip(setpoints, await asyncio.gather(*answers), strict=True))

    async def release(self, names: Iterable[str] | None = None) -> dict[str, bool]:
        """Free the named devices, or all that this fleet has commanded, and say which were told."""
        held = (name for name, member in self._members.items() if member.lease_ends)
        chosen = list(held if names is None else names)
        told = await asyncio.gather(*(self._guarded(name, self._release(name)) for name in chosen))
        return {name: bool(sent) for name, sent in zip(chosen, told, strict=True)}

    def _heard(self, name: str) -> None:
        for listener in self._listeners:
            listener(name)

    async def _apply(self, name: str, setpoint: Setpoint) -> Ack | None:
        member = self._members[name]
        if member.device.after_crash and setpoint.valid_until <= self._clock.now():
            return Ack(id=setpoint.id, accepted=False, reason="expired")
        member.lease_ends = setpoint.valid_until
        return await member.device.apply(setpoint)

    async def _release(self, name: str) -> bool:
        member = self._members[name]
        member.lease_ends = ended = self._clock.now()  # if this fails, tending tries again
        sent = await member.device.release()
        if sent and member.lease_ends is ended:
            member.lease_ends = None
        return sent

    async def _tend(self) -> None:
        while True:
            leaseless = [name for name, member in self._members.items() if member.device.after_crash]
            await asyncio.gather(*(self._guarded(name, self._tend_one(name)) for name in leaseless))
            await asyncio.sleep(TEND_SECONDS)

    async def _tend_one(self, name: str) -> None:
        member = self._members[name]
        if member.lease_ends and member.lease_ends <= self._clock.now():
            await self._release(name)
        await member.device.tend()

    async def _guarded(self, name: str, call: Awaitable[T], seconds: float = ANSWER_SECONDS) -> T | None:
        """An adapter that hangs or raises costs its own microgrid an answer, and no more."""
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    return await call
        except Exception:
            log.exception("The adapter of %s failed", name)
        return None
