"""The plant as devices, on the wall clock or on a clock of its own."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator, Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from adapters.clock import Clock, WallClock
from adapters.devices.scope import scopes
from adapters.fleet import Fleet
from adapters.mqtt import Connection, Message
from adapters.protocol import ONLINE, Tick, Topics, encode
from gridmodel.io.chargers import without_chargers
from gridmodel.messages import Telemetry
from simulator.emulators import make_emulator
from simulator.emulators.equipment import Regulator
from simulator.emulators.wire import Networked, SplitLease, Wire
from simulator.outcome import Outcome, Tally
from simulator.plant import Plant
from simulator.scenario import BiasedSensor, Delay, Dropout, Outage, StuckSensor

REPORT_SECONDS = 1.0  # of wall time
SETTLE_SECONDS = 0.01
SETPOINT_TIMEOUT_SECONDS = 10.0
# Under these a controller may rightly send nothing.
SILENCING_FAULTS = (Dropout, Delay, StuckSensor, BiasedSensor, Outage)

log = logging.getLogger(__name__)


class PlantService:
    """Serves a plant on a connection. Call one of the `run_` methods once."""

    def __init__(self, plant: Plant, connection: Connection) -> None:
        self.plant, self.tally = plant, Tally(plant.site)
        self.setpoints_applied = 0  # one for each microgrid in each slot in which it took a setpoint
        self._connection, self._topics = connection, Topics(plant.site.name)
        self._wall: Clock | None = None
        self._end: datetime | None = None  # of a run on the wall clock
        self._heard = asyncio.Event()
        self._controller_online = False
        self._listeners: list[Callable[[Outcome], object]] = []
        self._counted: dict[str, int] = {}  # the last slot in which each microgrid took a setpoint
        self._released: set[str] = set()  # they are sent nothing, so the others' setpoints are leave to go on
        self._reported: dict[str, tuple[datetime, Telemetry]] = {}  # the last report, and when it was new
        devices = {name: scopes(plant.site, [name]).values() for name in plant.simulated}
        self._split = {name: SplitLease(plant, name, own) for name, own in devices.items() if len(own) > 1}
        shared: dict[str, Any] = {}
        self._wires = [
            Wire(scope, plant, self._split.get(name), connection, self._hearing, shared)
            for name, own in devices.items()
            for scope in own
        ]
        self._emulators = [(wire.name, make_emulator(wire)) for wire in self._wires]
        self._regulators = [(name, e) for name, e in self._emulators if isinstance(e, Regulator)]
        connection.subscribe(self._topics.status, self._hear_status)
        real = [name for name in plant.site.index if name not in plant.simulated]
        self._real = Fleet(without_chargers(plant.site), connection, WallClock(), real)  # it only listens

    def listen(self, listener: Callable[[Outcome], object]) -> None:
        """Call `listener` after each step of the plant. None crosses a slot's end or a fault's edge."""
        self._listeners.append(listener)

    def summary(self) -> dict[str, Any]:
        return self.tally.to_dict() | {"setpoints_applied": self.setpoints_applied}

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Open the emulators' own sockets. The `run_` methods do so themselves."""
        async with contextlib.AsyncExitStack() as sockets:
            for _, emulator in self._emulators:
                if isinstance(emulator, Networked):
                    await sockets.enter_async_context(emulator.serve())
            yield

    def step_to(self, time: datetime) -> None:
        """Run on to `time` and report, for a caller that keeps the clock itself."""
        self._advance(time)
        self._report()

    async def run_on_wall_clock(
        self, slots: int | None = None, report_seconds: float = REPORT_SECONDS
    ) -> None:
        """Keep up with real time, to the end of the last of `slots` or for ever."""
        self._wall, self._end = WallClock(), self._end_after(slots)
        async with self.serving(), self._real:
            await self._connection.ready(report_seconds)
            while self._catch_up():
                for name, validated in self._real.validations().items():
                    if validated.reading:
                        self.plant.measure(name, validated.reading)
                self._announce(Tick(self.plant.time))  # so that a daemon knows that this is no real site
                await asyncio.sleep(report_seconds)

    async def run_simulated(
        self,
        speed: float | None,
        slots: int | None = None,
        patience_seconds: float = SETPOINT_TIMEOUT_SECONDS,
    ) -> None:
        """Publish a clock that runs `speed` times faster than real time; with None, a step at a time.

        The clock waits for a controller's setpoints, for up to `patience_seconds`. With a `speed` it does so
        at a slot's start, if a controller is online; with none, at each step, and for the first without end.
        """
        async with self.serving():
            await self._run_simulated(speed, slots, patience_seconds)

    async def _run_simulated(self, speed: float | None, slots: int | None, patience_seconds: float) -> None:
        grid, end, loop = self.plant.site.time_grid, self._end_after(slots), asyncio.get_running_loop()
        steps = (
            math.ceil(grid.seconds / (speed * REPORT_SECONDS)) if speed else grid.length // self.plant.step
        )
        step = grid.length / steps
        patience = patience_seconds if speed else math.inf
        await self._connection.ready()
        if not speed and not self._controller_online:
            log.info("The clock starts when a controller that follows it comes online")
        while end is None or self.plant.time < end:
            now, began = self.plant.time, loop.time()
            announce = partial(self._announce, Tick(now, step.total_seconds()))
            announce()
            if not speed or (self._controller_online and now == grid.floor(now)):
                await self._await_setpoints(announce, patience)
            if speed:
                await asyncio.sleep(began + step.total_seconds() / speed - loop.time())
            patience, slot_end = patience_seconds, grid.end(now)
            self._advance(slot_end if slot_end - now < 1.5 * step else now + step)

    def _end_after(self, slots: int | None) -> datetime | None:
        grid = self.plant.site.time_grid
        return None if slots is None else grid.floor(self.plant.time) + slots * grid.length

    def _hear_status(self, message: Message) -> None:
        self._controller_online = message.payload == ONLINE

    def _hearing(self) -> None:
        """A command acts from the moment it arrives, so the plant must first reach that moment."""
        self._heard.set()
        if self._wall and self._wall.now() - self.plant.time > timedelta(seconds=SETTLE_SECONDS):
            self._catch_up()

    def _catch_up(self) -> bool:
        """Advance to the wall's time, and say whether the run goes on."""
        now = self._wall.now() if self._wall else self.plant.time
        self._advance(min(now, self._end or now))
        return self.plant.time != self._end

    def _advance(self, until: datetime) -> None:
        plant = self.plant
        while plant.time < until:
            end = plant.faults.steady_until(min(until, plant.site.time_grid.end(plant.time)))
            self._take_step(min((split.steady_until(end) for split in self._split.values()), default=end))
            for split in self._split.values():
                split.pass_on()

    def _take_step(self, until: datetime) -> None:
        grid = self.plant.site.time_grid
        slot = grid.number(self.plant.time)
        for wire in self._wires:
            name = wire.name
            if wire.commanded_at and grid.number(wire.commanded_at) == slot != self._counted.get(name):
                self._counted[name] = slot
                self.setpoints_applied += 1
            if lease := self.plant.lease(name):
                (self._released.add if lease.battery_released else self._released.discard)(name)
        outcome = self.plant.advance(until)
        self.tally.add(outcome)
        for listener in self._listeners:
            listener(outcome)

    def _report(self) -> None:
        for wire in self._wires:
            wire.deliver_delayed()
        if self._regulators:  # they act between two reports, so a report shows what they have done
            readings = self.plant.telemetry()
            for name, regulator in self._regulators:
                regulator.regulate(readings[name])
        for name, reading in self.plant.telemetry().items():
            if name not in self._reported or self._reported[name][1] is not reading:
                self._reported[name] = self.plant.time, reading
        for name, emulator in self._emulators:
            if self._reported[name][0] == self.plant.time:
                emulator.report(self._reported[name][1])

    def _announce(self, tick: Tick) -> None:
        self._report()
        self._connection.publish(self._topics.clock, encode(tick))

    async def _await_setpoints(self, announce: Callable[[], None], patience_seconds: float) -> None:
        """Wait until the setpoints have come and the traffic has settled, announcing again meanwhile."""
        loop = asyncio.get_running_loop()
        announced = loop.time()
        deadline = announced + patience_seconds
        while loop.time() < deadline:
            commanded = set(self.plant.simulated) - {w.name for w in self._wires if not w.is_commanded()}
            served = all(
                name in commanded or self._is_silenced(name) or (commanded and name in self._released)
                for name in self.plant.simulated
            )
            self._heard.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(SETTLE_SECONDS if served and commanded else REPORT_SECONDS / 2):
                    await self._heard.wait()
            if served and not self._heard.is_set():
                return
            if loop.time() - announced > REPORT_SECONDS:
                announced = loop.time()
                announce()
            if deadline == math.inf and (self._controller_online or self._heard.is_set()):
                deadline = (
                    loop.time() + 6 * SETPOINT_TIMEOUT_SECONDS
                )  # a controller has come, and is starting up
        log.warning("No setpoint came for some microgrid at %s; moving on", self.plant.time.isoformat())

    def _is_silenced(self, name: str) -> bool:
        return any(self.plant.faults.at(name, kind) for kind in SILENCING_FAULTS)
