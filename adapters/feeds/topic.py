"""A signal from an MQTT topic."""

import asyncio
import math
import time
from collections import deque
from zoneinfo import ZoneInfo

from adapters.clock import Clock
from adapters.feeds.live import LiveSignal, clock_is_set
from adapters.feeds.readings import RunningMeans
from adapters.mqtt import Connection, Message
from gridmodel.errors import InputError, quoted
from gridmodel.io.responses.fields import select, timed_values
from gridmodel.io.responses.response import shown
from gridmodel.io.responses.scalars import decoded, moment, number, parsed_json
from gridmodel.settings.sources import MqttSource
from gridmodel.slots import SlotGrid

MAX_WAITING = 64  # messages; in a flood the oldest are dropped
REST_PER_WORK = 4  # so a flood takes at most a fifth of a core
CLOCK_SKEW_SECONDS = 60
SAVE_SECONDS = 300  # a meter must not wear out a memory card


class TopicFeed:
    """Messages are only queued on the event loop, and read in a thread."""

    def __init__(self, signal: LiveSignal, source: MqttSource, grid: SlotGrid, clock: Clock) -> None:
        self._signal, self._source, self._clock = signal, source, clock
        self._means = RunningMeans(grid, source.hold_minutes * 60)
        self._waiting: deque[tuple[Message, float | None]] = deque(maxlen=MAX_WAITING)
        self._heartbeat: deque[tuple[Message, float | None]] = deque(maxlen=1)  # it must displace no value
        self._unsaved, self._saved_at, self._saved_until = False, -math.inf, 0.0

    async def run(self, connection: Connection) -> None:
        def hear(message: Message) -> None:
            entry = message, self._clock.now().timestamp() if clock_is_set(self._clock) else None
            if message.topic == self._source.topic:
                self._waiting.append(entry)
            else:
                self._heartbeat.append(entry)
            heard.set()

        heard = asyncio.Event()
        stops = [connection.subscribe(topic, hear) for topic in self._source.topics]
        try:
            while await heard.wait():
                while not clock_is_set(self._clock):
                    await asyncio.sleep(0.1)
                heard.clear()
                seconds = await asyncio.to_thread(self._work)
                self._signal.announce()
                await asyncio.sleep(REST_PER_WORK * seconds)
        finally:
            for stop in stops:
                stop()
            self._save()

    def take(self, message: Message, now: float) -> None:
        """Never raises: a message that cannot be used goes to the signal's status, and changes no value."""
        try:
            self._read(message, now)
            self._unsaved = True
        except Exception as error:
            self._signal.fail(error)

    def _work(self) -> float:
        """Read what is waiting, and return the processor's seconds that it took."""
        began = time.thread_time()
        # The heartbeat is taken out first, so that every value that came before it is read before it.
        beats = [self._heartbeat.popleft() for _ in range(len(self._heartbeat))]
        values = [self._waiting.popleft() for _ in range(len(self._waiting))]
        for message, heard_at in values + beats:
            self.take(message, heard_at or self._clock.now().timestamp())
        new_day = (
            self._signal.until or 0
        ) > self._saved_until + 43200  # tomorrow's prices: keep them at once
        if new_day or self._signal.must_save or time.monotonic() > self._saved_at + SAVE_SECONDS:
            self._save()
        return time.thread_time() - began

    def _save(self) -> None:
        if self._unsaved or self._signal.must_save:
            self._unsaved, self._saved_at, self._saved_until = (
                False,
                time.monotonic(),
                self._signal.until or 0,
            )
            self._signal.save()

    def _read(self, message: Message, now: float) -> None:
        text = decoded(message.payload)
        document = parsed_json(message.payload) if text.startswith(("{", "[", '"')) else text
        found = select(document, self._source.value) if text else [None]
        listed = "[]" in (self._source.value or "") or len(found) != 1 or isinstance(found[0], dict | list)
        if text and (listed or self._source.end):
            self._signal.take(timed_values([document], self._source), now)
        else:
            self._take_reading(found[0], document, message.retained, now)

    def _number(self, told: object) -> float:
        return number(told, quoted(self._source.value or "payload")) * self._source.scale

    def _take_reading(self, told: object, document: object, retained: bool, now: float) -> None:
        if math.isnan(value := self._number(told)):
            if not retained:
                self._means.add(max(now, self._means.latest_time), value)
            raise InputError("the topic says that it has no value")
        read_at = self._time_of(document, retained, now)
        if read_at >= self._means.latest_time or self._means.latest_time > now:  # else late, or a repeat
            self._signal.take(self._means.add(read_at, value), now)

    def _time_of(self, document: object, retained: bool, now: float) -> float:
        source = self._source
        if not source.start:
            if retained:
                raise InputError("a retained reading with no time may be of any age; waiting for a new one")
            return now
        stamps = select(document, source.start)
        zone = ZoneInfo(source.timezone) if source.timezone else None
        read_at = moment(stamps[0] if len(stamps) == 1 else stamps, quoted(source.start), zone, near=now)
        if read_at > now + CLOCK_SKEW_SECONDS:
            raise InputError(
                f"the reading's time, {shown(read_at)}, is to come; check its clock and timezone"
            )
        if read_at <= now - source.hold_minutes * 60:
            raise InputError(f"the reading of {shown(read_at)} is older than hold_minutes")
        return min(read_at, now)
