"""The `DevicePort` that adapters are given."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from adapters.clock import Clock, FollowedClock, Reader
from adapters.endpoint import is_loopback
from adapters.mqtt import Connection, Message
from adapters.payloads import as_text

CLOCK_SKEW_SECONDS = 2.0  # between two clocks that are both kept by NTP


@dataclass
class Port:
    """Remembers what an adapter listens to, so that it can be undone, and what it could not read."""

    microgrid: str
    asset: str | None
    options: Mapping[str, Any] = field(repr=False)
    connection: Connection
    clock: Clock
    heard: Callable[[], object]
    faults: dict[str, str] = field(default_factory=dict)  # by pattern: why its last message was unreadable
    patterns: list[str] = field(default_factory=list)
    is_driven: bool = False  # its microgrid is sent setpoints, if only with nothing for this device
    _stops: list[Callable[[], object]] = field(default_factory=list)
    _why_unreachable: Callable[[], str] | None = None
    _waiting: list[Callable[[], Coroutine[None, None, None]]] = field(default_factory=list)

    @property
    def unreachable(self) -> str:
        """Why the device cannot be reached; empty if it can."""
        if self._why_unreachable:
            return self._why_unreachable()
        cause = self.connection.problem or "no answer yet"
        return "" if self.connection.connected else f"no connection to {self.connection.endpoint}: {cause}"

    @property
    def silence(self) -> str:
        """The likely cause when there is no reading."""
        where = f" on topics such as {self.patterns[0]}" if self.patterns else ""
        return self.unreachable or f"no reading has arrived{where}"

    def now(self) -> datetime:
        return self.clock.now()

    def dated(self, arrival: datetime | None) -> datetime | None:
        """The time of a value that arrived at `arrival`: a simulated clock ticks only after its values."""
        if arrival is None or not arrival.timestamp():  # 1970 is before that clock's first tick
            return None
        return min(arrival + timedelta(seconds=self.clock.step_seconds), max(arrival, self.now()))

    def is_ahead(self, stamp: datetime) -> bool:
        """Whether a device's date is in the future. A simulated clock ticks only after its values."""
        return (stamp - self.now()).total_seconds() > self.clock.step_seconds + CLOCK_SKEW_SECONDS

    def not_ahead(self, stamp: datetime, max_age_seconds: float) -> datetime:
        """The time of a value that arrives now with the device's `stamp`.

        Nothing is measured after it arrives, and a date ahead would outrank the true readings that follow.
        One that is too far ahead to be valid stays, so that the device's clock is named as the fault.
        """
        now = self.now() + timedelta(seconds=self.clock.step_seconds)
        return now if self.is_ahead(stamp) and (stamp - now).total_seconds() <= max_age_seconds else stamp

    def max_age_seconds(self, stated: float) -> float:
        """How old a reading may be. Under a simulated clock it must outlast a step."""
        return max(stated, 1.5 * self.clock.step_seconds)

    def subscribe(self, pattern: str, handler: Callable[[Message], object]) -> None:
        def hear(message: Message) -> None:
            try:
                handler(message)
                self.faults.pop(pattern, None)
            except ValueError as error:
                self.faults[pattern] = as_text(str(error))
                self.connection.dropped["unreadable"] += 1
            self.heard()

        self.patterns.append(pattern)
        # A clean session gains nothing from QoS 1, and a flood would fill its window ahead of other topics.
        self._stops.append(self.connection.subscribe(pattern, hear, qos=0))

    def on_connect(self, greet: Callable[[], object]) -> None:
        self._stops.append(self.connection.on_connect(greet))

    def publish(self, topic: str, payload: bytes | str) -> asyncio.Future[bool]:
        return self.connection.publish(topic, payload)

    def without_broker(self, why_unreachable: Callable[[], str]) -> None:
        """For an adapter with a connection of its own. It calls `heard` after each new reading."""
        self._why_unreachable = why_unreachable

    def in_background(self, work: Callable[[], Coroutine[None, None, None]]) -> None:
        """Run `work` from when the fleet starts until the port is closed. `check` alone starts nothing."""
        self._waiting.append(work)

    def start(self) -> None:
        while self._waiting:
            self._stops.append(asyncio.create_task(self._waiting.pop(0)()).cancel)

    def before_tick(self, read: Reader) -> None:
        """Under a simulated clock, await `read` with each new time before the controller sees that time."""
        if isinstance(clock := self.clock, FollowedClock):
            clock.readers.append(read)
            self._stops.append(lambda: clock.readers.remove(read))

    def route_to(self, host: str) -> Callable[[str, int], tuple[str, int] | None]:
        """Where to dial for a port on `host`, or None for nowhere. A simulation reaches no real device."""
        broker = self.connection.endpoint
        if not is_loopback(host) and broker.embedded:
            return lambda *address: ("127.0.0.1", port) if (port := broker.stand_ins.get(address)) else None
        if not is_loopback(host) and isinstance(self.clock, FollowedClock):
            raise ValueError(
                f'a simulated clock must not drive the real device at {host}; use host = "127.0.0.1"'
            )
        return lambda *address: address

    def on_close(self, stop: Callable[[], object]) -> None:
        self._stops.append(stop)

    def close(self) -> None:
        while self._stops:
            self._stops.pop()()
