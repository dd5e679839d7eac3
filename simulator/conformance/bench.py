"""The device under test: checked setpoints go in, and its readings are watched."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from adapters.fleet import Fleet
from adapters.mqtt import Connection, Message
from adapters.protocol import ONLINE, Topics
from gridmodel.conditions import Outlook, Snapshot, State, Step
from gridmodel.errors import InputError, quoted
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.site import Site
from simulator.check import PlantModel

POLL_SECONDS = 0.02


class Failed(Exception):
    """The device did not pass a check."""


class Skipped(Exception):
    """A check cannot be made on this device."""


class Bench:
    """One microgrid, reached through its own adapter."""

    def __init__(
        self, site: Site, name: str, connection: Connection, fleet: Fleet, wait_seconds: float
    ) -> None:
        self.site, self.name, self.connection, self.fleet = site, name, connection, fleet
        self.wait_seconds = wait_seconds
        self.microgrid = site.microgrids[site.index[name]]
        self._alone = replace(site, microgrids=(self.microgrid,), links=(), feeder=None)
        self._model = PlantModel(self._alone)
        self._controllers: set[str] = set()
        for pattern in (Topics(site.name).status, Topics(f"{site.name}/{name}").status):  # central, or agent
            connection.subscribe(pattern, self._hear_status)

    def _hear_status(self, message: Message) -> None:
        (self._controllers.add if message.payload == ONLINE else self._controllers.discard)(message.topic)

    def refuse_beside_a_controller(self) -> None:
        if self._controllers:
            raise InputError(
                f"{self.connection.endpoint}: a controller of {quoted(self.site.name)} is online, and two "
                "senders must never command one device; stop it first"
            )

    @property
    def reading(self) -> Telemetry:
        """The latest reading, as it was told."""
        if (told := self.fleet.latest(self.name)) is None:
            raise Failed("the device has stopped reporting")
        return told

    def setpoint(self, battery_kw: float, seconds: float, limit_kw: float | None = None) -> Setpoint:
        """A lease that the plant model has passed. Links stay at zero, so the feeder is left out."""
        self.refuse_beside_a_controller()
        now, judged = datetime.now(UTC), self.fleet.judgement(self.name)
        if judged.reading is None:
            raise Failed("; ".join(map(str, judged.problems)))
        load_kw, renewable_kw = judged.reading.load_kw or 0.0, judged.reading.renewable_kw or 0.0
        outlook = Outlook(
            slots=self.site.grid.window(now, 1),
            hours=np.array([seconds / 3600]),
            import_price=np.zeros(1),
            export_price=np.zeros(1),
            load_kw=np.array([[load_kw]]),
            renewable_kw=np.array([[renewable_kw]]),
            shapes=np.zeros((0, 1)),
            estimated=np.zeros(1, dtype=bool),
        )
        curtail_kw = 0.0 if limit_kw is None else max(renewable_kw - limit_kw, 0.0)
        state = State.measured(self._alone, Snapshot(now, {self.name: judged.reading}))
        verdict = self._model.check(
            state, outlook, Step(np.array([battery_kw]), np.array([curtail_kw]), np.zeros(0))
        )
        if not verdict.safe:
            raise Failed(f"not sent, because {verdict.reasons[0]}; try again with a battery about half full")
        return Setpoint(
            id=f"test-{secrets.token_hex(6)}",
            issued_at=now,
            valid_until=now + timedelta(seconds=seconds),
            battery_kw=battery_kw,
            grid_kw=float(verdict.grid_kw[0]),
            renewable_limit_kw=limit_kw,
            links={link.name: 0.0 for link in self.site.links_of(self.name)},
        )

    async def send(self, setpoint: Setpoint, seconds: float | None = None) -> Ack | None:
        return (await self.fleet.dispatch({self.name: setpoint}, seconds or self.wait_seconds))[self.name]

    async def command(self, setpoint: Setpoint) -> None:
        """Send a setpoint that the device must accept."""
        ack = await self.send(setpoint)
        if ack is None:
            raise Failed(f"no ack with the setpoint's id came within {self.wait_seconds:g} s")
        if not ack.accepted:
            raise Failed(f"the device refused a valid setpoint: {quoted(ack.reason)}")

    async def comes_true(self, condition: Callable[[], object], seconds: float | None = None) -> bool:
        """Whether `condition` is met in time. A controller that comes online ends the test."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.wait_seconds if seconds is None else seconds):
                while not condition():
                    self.refuse_beside_a_controller()
                    await asyncio.sleep(POLL_SECONDS)
        return bool(condition())

    async def fresh_readings(self, count: int, unless: Callable[[], object] = lambda: False) -> None:
        """Wait for `count` more readings."""
        for _ in range(count):
            seen = self.reading.time
            if not await self.comes_true(lambda: unless() or self.reading.time > seen):  # noqa: B023
                raise Failed(f"no newer reading came within {self.wait_seconds:g} s")
