"""Where the time comes from: the wall, a test's hand, or a simulated plant."""

import asyncio
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from typing import Protocol

from adapters.mqtt import Connection, Message
from adapters.payloads import PayloadError
from adapters.protocol import Tick, Topics, decode_tick

READ_SECONDS = 5.0  # for which a tick waits for the devices that are polled

Reader = Callable[[datetime], Awaitable[object]]


class Clock(Protocol):
    def now(self) -> datetime:
        """The present time, in UTC."""
        ...

    @property
    def step_seconds(self) -> float:
        """How far the time jumps at once; zero where it flows."""
        ...

    def on_tick(self, listener: Callable[[], object]) -> None:
        """Call `listener` each time that a plant moves the time on. Other clocks never do."""
        return


class WallClock(Clock):
    step_seconds = 0.0

    def now(self) -> datetime:
        return datetime.now(UTC)


class ManualClock(Clock):
    """Stands still until it is set."""

    step_seconds = 0.0

    def __init__(self, time: datetime, step_seconds: float = 0.0) -> None:
        self._time, self.step_seconds = time, step_seconds

    def now(self) -> datetime:
        return self._time

    def set(self, time: datetime) -> None:
        self._time = time

    def advance(self, seconds: float) -> None:
        self._time += timedelta(seconds=seconds)


class FollowedClock:
    """The time that a plant last published on the site's `clock` topic; 1970 before the first tick."""

    def __init__(self, connection: Connection, topics: Topics) -> None:
        self._tick: Tick | None = None
        self._moved = asyncio.Event()
        self._listeners: list[Callable[[], object]] = []
        self.readers: list[Reader] = []  # each is awaited with a new time, before the clock moves to it
        self._heard: Tick | None = None
        self._reading: asyncio.Task[None] | None = None
        self._dropped = connection.dropped
        connection.subscribe(topics.clock, self._hear)

    @property
    def step_seconds(self) -> float:
        return self._tick.step_seconds if self._tick else 0.0

    def now(self) -> datetime:
        return self._tick.time if self._tick else datetime.fromtimestamp(0, UTC)

    def on_tick(self, listener: Callable[[], object]) -> None:
        self._listeners.append(listener)

    async def tick(self, after: datetime | None = None) -> datetime:
        """Wait until the time is known and differs from `after`, and return it."""
        while self._tick is None or self._tick.time == after:
            self._moved.clear()
            await self._moved.wait()
        return self._tick.time

    def _hear(self, message: Message) -> None:
        try:
            self._heard = decode_tick(message.payload)
        except PayloadError:
            self._dropped["unreadable"] += 1
            return
        if self._reading and not self._reading.done():
            return
        if self.readers:
            self._reading = asyncio.create_task(self._read_then_move())
        else:
            self._move(self._heard)

    async def _read_then_move(self) -> None:
        while (tick := self._heard) and tick != self._tick:
            reads = asyncio.gather(*(read(tick.time) for read in self.readers), return_exceptions=True)
            await asyncio.wait([reads], timeout=READ_SECONDS)
            reads.cancel()
            self._move(tick)

    def _move(self, tick: Tick) -> None:
        before, self._tick = self._tick, tick
        if before is None or before.time != tick.time:
            self._moved.set()
            for listener in self._listeners:
                listener()
