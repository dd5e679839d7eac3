"""What the Modbus adapters share: polling, one command at a time, and how a failure is answered."""

import asyncio
import contextlib
import logging
import math
from abc import ABC, abstractmethod
from datetime import datetime
from time import monotonic
from typing import Any

from adapters.devices.modbus.arbiter import commanding
from adapters.devices.modbus.link import ModbusError, Refused, Unit, Unreachable, require_extra
from adapters.devices.port import Port
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.plausibility import age_problem
from gridmodel.settings.modbus import ModbusUnit

RETRY_SECONDS = 2.0  # at least, after a poll that was not answered
FINISH_SECONDS = 1.0  # for which a release waits for a command that is under way

log = logging.getLogger(__name__)


def timer_steps(setpoint: Setpoint, now: datetime, step_seconds: float = 1.0) -> int:
    """A timer that ends with the lease or just before it. Zero would switch it off."""
    return max(math.floor((setpoint.valid_until - now).total_seconds() / step_seconds), 1)


class PolledAdapter(ABC):
    """Readings are dated by when their poll began."""

    def __init__(self, port: Port, settings: ModbusUnit) -> None:
        require_extra()
        self._port, self._timing = port, settings
        self._unit = self._open(settings.host, settings.port, settings.unit_id)
        self._latest: Telemetry | None = None
        self._in_force: Setpoint | None = None
        self._failure, self._retry_at, self._release_again_at = "", 0.0, 0.0
        self._commanding, self._commands = asyncio.Lock(), 0
        self._applying: set[asyncio.Task[Ack | None]] = set()
        port.on_close(self._abandon)
        port.without_broker(lambda: self._failure)
        port.in_background(self._keep_polling)
        port.before_tick(self.poll)

    @abstractmethod
    async def _read(self) -> dict[str, Any]:
        """The fields of a reading."""

    @abstractmethod
    async def _write(self, setpoint: Setpoint) -> None: ...

    @abstractmethod
    async def _free(self) -> None: ...

    def reading(self) -> Telemetry | None:
        return self._latest

    async def poll(self, time: datetime) -> None:
        if monotonic() < self._retry_at:
            return
        try:
            self._latest, self._failure = Telemetry(time=time, **await self._read()), ""
            self._release_again_at = 0.0
        except ModbusError as error:
            if str(error) != self._failure:
                log.warning("No reading of %s: %s", self._port.microgrid, error)
            self._failure, self._retry_at = str(error), self._next_try(error, self._unit)
        self._port.heard()

    async def apply(self, setpoint: Setpoint) -> Ack | None:
        """It goes on when the caller stops waiting, or a slow device would only ever get the first writes."""
        self._commands += 1
        self._applying.add(task := asyncio.create_task(self._apply(setpoint, self._commands)))
        task.add_done_callback(self._applying.discard)
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    async def _apply(self, setpoint: Setpoint, number: int) -> Ack | None:
        async with self._commanding:
            if number != self._commands:  # a slow device is sent only the newest
                return None
            try:
                self._require_usable(setpoint)
                self._in_force = setpoint
                with commanding():
                    await self._write(setpoint)
            except Refused as error:
                if self._in_force:  # nothing may stay of an older command, or of half of this one
                    with contextlib.suppress(ModbusError):
                        await self._release()
                return Ack(id=setpoint.id, accepted=False, reason=str(error))
            except Unreachable:
                return None
        return Ack(id=setpoint.id, accepted=True)

    async def release(self) -> bool:
        self._commands += 1
        for task in self._applying:
            asyncio.get_running_loop().call_later(FINISH_SECONDS, task.cancel)
        async with self._commanding:
            if self._in_force is None and monotonic() < self._release_again_at:
                return False
            try:
                await self._release()
            except ModbusError as error:
                self._failure, self._release_again_at = str(error), self._next_try(error, self._unit, 0.0)
                return False
        return True

    async def tend(self) -> None:
        return

    def _abandon(self) -> None:
        for task in self._applying:
            task.cancel()

    def _next_try(self, error: ModbusError, unit: Unit, least_seconds: float | None = None) -> float:
        pauses = isinstance(error, Unreachable) and not self._port.clock.step_seconds
        seconds = max(RETRY_SECONDS if least_seconds is None else least_seconds, unit.backoff_seconds)
        return monotonic() + seconds * pauses

    def _open(self, host: str, port: int, unit_id: int) -> Unit:
        unit = Unit(host, port, unit_id, self._port.route_to(host))
        self._port.on_close(unit.close)
        return unit

    def _require_usable(self, setpoint: Setpoint) -> None:
        now, longest = self._port.now(), self._port.max_age_seconds(self._timing.max_age_seconds)
        if setpoint.valid_until <= now:
            raise Refused("expired")
        if self._latest is None or age_problem(self._latest, now, longest):
            raise Refused(self._failure or "the device is silent")

    async def _release(self) -> None:
        self._in_force = None
        with commanding():
            await self._free()

    async def _keep_polling(self) -> None:
        """Under a simulated clock the polls come with its ticks, once there is a first reading."""
        while True:
            async with self._commanding:  # a poll that began now would double a command's time
                began, now = monotonic(), self._port.now()
            if now.timestamp() and not (self._port.clock.step_seconds and self._latest):
                try:
                    await self.poll(now)
                except Exception as error:  # the next poll may fare better
                    if self._failure != repr(error):
                        log.exception("The adapter of %s failed", self._port.microgrid)
                    self._failure = repr(error)
            period = self._timing.poll_seconds
            await asyncio.sleep(max(began + period - monotonic(), period / 4))
