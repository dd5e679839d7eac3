"""The interface between the controller and one microgrid's adapter."""

import asyncio
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Any, Protocol

from adapters.clock import Clock
from adapters.mqtt import Connection, Message
from gridmodel.messages import Ack, Setpoint, Telemetry


class Device(Protocol):
    """One microgrid's adapter. It is made from a `DevicePort`, and must only subscribe while being made.

    No method may block. The controller judges the readings, and calls `release` when a lease ends.
    """

    @property
    def after_crash(self) -> str | None:
        """What stays in force if the controller dies; None if the device ends a lease by itself."""
        ...

    def reading(self) -> Telemetry | None:
        """The latest values, dated by when they were measured; None before the first."""
        ...

    async def apply(self, setpoint: Setpoint) -> Ack | None:
        """Put a setpoint in force, and say whether it is. None: it could not be sent."""
        ...

    async def release(self) -> bool:
        """Return the device to its own default. False: it could not be sent, so it will be tried again."""
        ...

    async def tend(self) -> None:
        """Called about once a second, for keepalives and rewrites."""
        ...


class DevicePort:
    """An adapter's way to its broker, the time and its settings."""

    def __init__(
        self,
        microgrid: str,
        options: Mapping[str, Any],
        connection: Connection,
        clock: Clock,
        heard: Callable[[], object],
    ) -> None:
        self.microgrid = microgrid
        self.options = options  # `[microgrid.device.options]`
        self._connection, self._clock, self._heard = connection, clock, heard
        self._stops: list[Callable[[], None]] = []
        self._fault = ""

    def now(self) -> datetime:
        return self._clock.now()

    def dated(self, arrival: datetime) -> datetime:
        """The time of a value that arrived at `arrival`: a simulated clock ticks only after its values."""
        return min(arrival + timedelta(seconds=self._clock.step_seconds), max(arrival, self.now()))

    def subscribe(self, pattern: str, handler: Callable[[Message], object]) -> None:
        """Call `handler` for each matching message. It raises `ValueError` for one that it cannot read."""

        def hear(message: Message) -> None:
            try:
                handler(message)
                self._fault = ""
            except ValueError as error:
                self._fault = f"{pattern}: {error}"
                self._connection.dropped["unreadable"] += 1
            self._heard()

        # A clean session gains nothing from QoS 1, and a flood would fill its window ahead of other topics.
        self._stops.append(self._connection.subscribe(pattern, hear, qos=0))

    def on_connect(self, greet: Callable[[], object]) -> None:
        """Call `greet` after each connect, once the subscriptions are in force."""
        self._stops.append(self._connection.on_connect(greet))

    def publish(self, topic: str, payload: bytes | str) -> asyncio.Future[bool]:
        """Send at QoS 1, never retained. Await the result to learn whether the broker took it."""
        return self._connection.publish(topic, payload)

    @property
    def fault(self) -> str:
        """Why the last message could not be read; empty if it could."""
        return self._fault

    def close(self) -> None:
        while self._stops:
            self._stops.pop()()
