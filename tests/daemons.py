"""A daemon in this process, on a hand-set clock, with scripted devices behind a real broker."""

import contextlib
from dataclasses import replace

from adapters.clock import ManualClock
from adapters.mqtt import Connection
from adapters.protocol import Topics, decode_setpoint, encode
from controller.control.records import Decided, Dispatched
from controller.daemon.daemon import Daemon
from controller.planners import make_planner
from controller.service import running, wired
from gridmodel import Ack, Telemetry
from tests.brokers import until
from tests.sites import START


class Device:
    """Reports `values`, and follows what it accepts. `answer` is True, False, or None for no ack."""

    def __init__(self, connection, site, name, clock):
        self.values = {"soc": 0.5, "load_kw": 1.0, "renewable_kw": 0.0, "battery_kw": 0.0}
        self.setpoints, self.answer, self.follows, self.silent = [], True, True, False
        self._connection, self._topics, self._name, self._clock = connection, Topics(site.name), name, clock
        connection.subscribe(self._topics.setpoint(name), self._hear)

    @property
    def last(self):
        return self.setpoints[-1]

    def report(self):
        if not self.silent:
            self.publish(encode(Telemetry(time=self._clock.now(), **self.values)))

    def publish(self, payload, retain=False):
        return self._connection.publish(self._topics.telemetry(self._name), payload, retain)

    def _hear(self, message):
        self.setpoints.append(setpoint := decode_setpoint(message.payload))
        if self.follows and self.answer is not False:
            self.values["battery_kw"] = setpoint.battery_kw
        if self.answer is not None:
            ack = Ack(id=setpoint.id, accepted=self.answer, reason="" if self.answer else "=fault")
            self._connection.publish(self._topics.ack(self._name), encode(ack))


class Bench:
    def __init__(self, daemon, connection):
        self.daemon, self.connection, self.clock = daemon, connection, daemon.dependencies.clock
        self.devices = {name: Device(connection, daemon.site, name, self.clock) for name in daemon.site.index}
        self.news, self._marks = [], []
        daemon.listen(self.news.append)
        self._mark = f"{Topics(daemon.site.name).root}/mark"
        daemon.dependencies.connection.subscribe(self._mark, self._marks.append, qos=0)

    def told(self, kind):
        return [news for news in self.news if isinstance(news, kind)]

    def events(self, kind):
        return [event.text for event in self.daemon.events() if event.kind == kind]

    @property
    def decision(self):
        return self.daemon.status().decision

    @property
    def triggers(self):
        return [decided.trigger for decided in self.told(Decided)]

    async def advance(self, seconds=0):
        """Move the clock and deliver the devices' readings, as one change; then wait for a cycle."""
        async with self.daemon._turning:
            self.clock.advance(seconds)
            for device in self.devices.values():
                device.report()
            self._marks.clear()
            self.connection.publish(self._mark, b"", qos=0)
            await until(lambda: self._marks)
        turned_at = self.daemon._turned_at
        self.daemon.wake()
        await until(lambda: self.daemon._turned_at != turned_at)

    async def dispatched(self, seconds=0):
        """Advance, and wait until leases have gone out and their answers are in."""
        before = len(self.told(Dispatched))
        await self.advance(seconds)
        await until(lambda: self.told(Dispatched)[before:])
        await self.settled()

    async def settled(self):
        await until(lambda: not self.daemon._control_loop._tasks)


@contextlib.asynccontextmanager
async def bench(site, broker, folder, time=START, shadow=False, planner=None, leading=True, **changes):
    """The planner runs in this process, unless `open_planner` is among the `changes` to its dependencies."""
    async with (
        Connection(broker.endpoint) as connection,
        wired(site, broker.endpoint, folder, shadow) as dependencies,
    ):
        own = {
            "clock": ManualClock(time),
            "open_planner": lambda site: contextlib.nullcontext(planner or make_planner(site)),
        }
        rig = Bench(Daemon(site, replace(dependencies, **own | changes)), connection)
        async with running(rig.daemon, "127.0.0.1:0", None) as rig.url:
            await connection.ready()
            await dependencies.connection.ready()
            await until(
                lambda: (
                    shadow
                    or not leading
                    or (rig.daemon.status().role == "active" and dependencies.election.held)
                )
            )
            yield rig
