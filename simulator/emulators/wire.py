"""One simulated microgrid's way to the broker and to the plant."""

import heapq
import itertools
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Protocol

from adapters.mqtt import Connection, Message
from gridmodel.messages import Ack, Setpoint, Telemetry
from simulator.plant import Plant
from simulator.scenario import Delay, Dropout, Duplicates

MAX_DELAYED = 10_000  # messages; any more are lost


class Emulator(Protocol):
    """Speaks one protocol for one microgrid. It is made from a `Wire`, and subscribes while being made."""

    def report(self, reading: Telemetry) -> None:
        """Called at each of the plant's steps, with what the sensors read."""
        ...


class Wire:
    """Messages pass through the scenario's dropouts, delays and duplicates, in both directions."""

    def __init__(
        self, name: str, plant: Plant, connection: Connection, hearing: Callable[[], object]
    ) -> None:
        self.name, self.site = name, plant.site
        self.commanded_at: datetime | None = None  # when the latest command that was taken was issued
        self._plant, self._connection, self._hearing = plant, connection, hearing
        self._delayed: list[tuple[datetime, int, Callable[[], object]]] = []
        self._order = itertools.count()

    @property
    def is_private(self) -> bool:
        """Whether the broker is the simulation's own, beside which no real device is ever reached."""
        return self._connection.endpoint.embedded

    def now(self) -> datetime:
        return self._plant.time

    def apply(self, setpoint: Setpoint) -> Ack:
        ack = self._plant.apply(self.name, setpoint)
        if ack.accepted:
            self.commanded_at = setpoint.issued_at
        return ack

    def hold(self, setpoint: Setpoint) -> None:
        """Drive the equipment from a device's own control, which is no command from outside."""
        self._plant.apply(self.name, setpoint)

    def is_commanded(self) -> bool:
        """Whether a command of the plant's present moment has been taken."""
        return self.commanded_at is not None and self.commanded_at >= self.now()

    def release(self) -> None:
        self._plant.release(self.name)

    def subscribe(self, pattern: str, handler: Callable[[Message], object]) -> None:
        def hear(message: Message) -> None:
            self._hearing()
            self._carry(partial(handler, message))

        self._connection.subscribe(pattern, hear)

    def publish(self, topic: str, payload: bytes | str, retain: bool = False, qos: int = 1) -> None:
        self._carry(partial(self._connection.publish, topic, payload, retain, qos))

    def deliver_delayed(self) -> None:
        """Pass on the messages whose delay is over."""
        while self._delayed and self._delayed[0][0] <= self.now():
            heapq.heappop(self._delayed)[2]()

    def _carry(self, deliver: Callable[[], object]) -> None:
        faults = self._plant.faults
        if faults.at(self.name, Dropout):
            return
        delay = timedelta(seconds=sum(fault.seconds for fault in faults.at(self.name, Delay)))
        for _ in range(2 if faults.at(self.name, Duplicates) else 1):
            if not delay:
                deliver()
            elif len(self._delayed) < MAX_DELAYED:
                heapq.heappush(self._delayed, (self.now() + delay, next(self._order), deliver))
