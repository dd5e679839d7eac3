"""One simulated device's way to the broker and to the plant."""

import heapq
import itertools
from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any, Protocol, runtime_checkable

from adapters.devices.scope import Scope
from adapters.mqtt import Connection, Message
from gridmodel.messages import Ack, Setpoint, Telemetry
from simulator.leases import Leases
from simulator.plant import Plant
from simulator.scenario import Delay, Dropout, Duplicates, TrueDevice

MAX_DELAYED = 10_000  # messages; any more are lost
FOR_EVER = timedelta(days=36500)


class Emulator(Protocol):
    """Speaks one protocol for one device. It is made from a `Wire`, and subscribes while being made."""

    def report(self, reading: Telemetry) -> None:
        """Called at each of the plant's steps, with what the sensors read."""
        ...


@runtime_checkable
class Networked(Protocol):
    """An emulator with sockets of its own."""

    def serve(self) -> AbstractAsyncContextManager[None]:
        """Entered for as long as the plant runs."""
        ...


class SplitLease:
    """Each of a microgrid's several devices holds its own lease. The plant follows them as one."""

    def __init__(self, plant: Plant, name: str, devices: Iterable[Scope]) -> None:
        self._plant, self._name = plant, name
        self._devices = {scope.name: (scope, Leases(plant.site, {})) for scope in devices}

    def offer(self, device: str, part: Setpoint) -> Ack:
        ack = self._devices[device][1].offer(self._name, part, self._plant.time)
        self.pass_on()
        return ack

    def steady_until(self, time: datetime) -> datetime:
        return min(leases.steady_until(time) for _, leases in self._devices.values())

    def pass_on(self) -> None:
        now = self._plant.time
        whole = released = standing(now)
        for scope, leases in self._devices.values():
            leases.move_to(now)
            whole = scope.overlay(leases.held.get(self._name, released), whole)
        self._plant.apply(self._name, replace(whole, issued_at=now, valid_until=released.valid_until))


def standing(now: datetime) -> Setpoint:
    """A setpoint with no end, in which all is released."""
    return Setpoint(
        id="held",
        issued_at=now,
        valid_until=now + FOR_EVER,
        battery_kw=0.0,
        grid_kw=0.0,
        battery_released=True,
    )


class Wire:
    """Messages pass through the scenario's dropouts, delays and duplicates, in both directions."""

    def __init__(
        self,
        scope: Scope,
        plant: Plant,
        split: SplitLease | None,
        connection: Connection,
        hearing: Callable[[], object],
        shared: dict[str, Any],
    ) -> None:
        self.scope, self.name, self.site = scope, scope.microgrid.name, plant.site
        # Drives the equipment. Called directly, it is a device's own control, and no command from outside.
        self.hold = partial(split.offer, scope.name) if split else partial(plant.apply, self.name)
        self.commanded_at: datetime | None = None  # when the latest command that was taken was issued
        self.hearing = hearing  # called as a command arrives, so that the plant first reaches that moment
        self.shared, self.stand_ins = shared, connection.endpoint.stand_ins  # of all of the plant's emulators
        self._plant, self._connection = plant, connection
        self._delayed: list[tuple[datetime, int, Callable[[], object]]] = []
        self._order = itertools.count()

    @property
    def is_private(self) -> bool:
        """Whether the broker is the simulation's own, beside which no real device is ever reached."""
        return self._connection.endpoint.embedded

    @property
    def habits(self) -> TrueDevice:
        return self._plant.scenario.device.get(self.name, TrueDevice())

    def now(self) -> datetime:
        return self._plant.time

    def apply(self, setpoint: Setpoint) -> Ack:
        ack = self.hold(setpoint)
        if ack.accepted:
            self.commanded_at = setpoint.issued_at
        return ack

    def is_commanded(self) -> bool:
        """Whether a command of the plant's present moment has been taken."""
        return self.commanded_at is not None and self.commanded_at >= self.now()

    def subscribe(self, pattern: str, handler: Callable[[Message], object]) -> None:
        def hear(message: Message) -> None:
            self.hearing()
            self._carry(partial(handler, message))

        self._connection.subscribe(pattern, hear)

    def publish(self, topic: str, payload: bytes | str, retain: bool = False, qos: int = 1) -> None:
        self._carry(partial(self._connection.publish, topic, payload, retain, qos))

    def delay_seconds(self) -> float | None:
        """By how much the scenario delays this device just now. None: it neither speaks nor hears."""
        faults = self._plant.faults
        return None if faults.at(self.name, Dropout) else sum(f.seconds for f in faults.at(self.name, Delay))

    def deliver_delayed(self) -> None:
        """Pass on the messages whose delay is over."""
        while self._delayed and self._delayed[0][0] <= self.now():
            heapq.heappop(self._delayed)[2]()

    def _carry(self, deliver: Callable[[], object]) -> None:
        if (seconds := self.delay_seconds()) is None:
            return
        delay = timedelta(seconds=seconds)
        for _ in range(2 if self._plant.faults.at(self.name, Duplicates) else 1):
            if not delay:
                deliver()
            elif len(self._delayed) < MAX_DELAYED:
                heapq.heappush(self._delayed, (self.now() + delay, next(self._order), deliver))
