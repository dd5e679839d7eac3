"""What a device must do. Each check returns what it measured, or raises `Failed` or `Skipped`."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import aiomqtt

from adapters.protocol import Topics, encode
from gridmodel.errors import quoted
from gridmodel.messages import Telemetry
from simulator.conformance.bench import Bench, Failed, Skipped
from simulator.conformance.timers import outlast, timer_seconds

TOLERANCE = 0.25  # of the test's power
MIN_WATCH_SECONDS = 0.5

Check = Callable[[], Awaitable[str]]


class Checks:
    """The checks in order. Later ones use what earlier ones learned."""

    def __init__(self, bench: Bench, power_kw: float, client_id: str | None) -> None:
        self._bench, self._power_kw, self._client_id = bench, power_kw, client_id
        self._lease_seconds = 2 * bench.wait_seconds
        self._probe_kw = power_kw  # the step that is further from what the device does by default
        self._slowest_seconds = 0.0
        self._at: dict[float, Telemetry] = {}  # by the power that was asked for

    def essential(self) -> list[Check]:
        """After one of these fails, no more power is asked of the device."""
        return [self.telemetry, self.acks, self.follows_steps, self.sign_and_units]

    def further(self) -> list[Check]:
        checks: list[Check] = [self.curtails, self.ignores_expired, self.ignores_retained, self.lease_ends]
        timers = {
            self.timer_ends: self._bench.battery_device,
            self.limit_timer_ends: self._bench.solar_device,
        }
        return [
            *checks,
            self.releases,
            *(c for c, device in timers.items() if not device.settings.uses_broker),
        ]

    async def telemetry(self) -> str:
        bench = self._bench
        await bench.comes_true(lambda: not bench.fleet.validation(bench.name).problems)
        if problems := bench.fleet.validation(bench.name).problems:
            raise Failed("; ".join(map(str, problems)))
        await bench.fresh_readings(1)
        self._probe_kw = -self._power_kw if (bench.reading.battery_kw or 0.0) > 0 else self._power_kw
        return "readings are fresh, complete and plausible"

    async def acks(self) -> str:
        began = time.monotonic()
        await self._bench.command(self._bench.setpoint(0.0, self._lease_seconds))
        return f"accepted a setpoint in {time.monotonic() - began:.2f} s"

    async def follows_steps(self) -> str:
        self._need_battery()
        for battery_kw in (0.0, self._power_kw, -self._power_kw, 0.0):
            await self._step_to(battery_kw, self._lease_seconds)
            await self._bench.fresh_readings(1)  # its meters may lag behind the battery's own reading
            self._at[battery_kw] = self._bench.reading
        return f"reached +{self._power_kw:g} and -{self._power_kw:g} kW within {self._slowest_seconds:.1f} s"

    async def sign_and_units(self) -> str:
        """A device that is wrong both ways echoes its setpoint, so only another instrument can tell."""
        self._need_battery()
        charging, discharging = self._at[self._power_kw], self._at[-self._power_kw]
        metered = [self._metered_battery_kw(reading) for reading in (charging, discharging)]
        if metered[0] is not None and metered[1] is not None:
            fraction = (metered[0] - metered[1]) / (2 * self._power_kw)
            if abs(fraction - 1) > 2 * TOLERANCE:
                raise Failed(
                    f"the grid meter moved by {fraction:.3g} times the step; {likely_cause(fraction)}"
                )
            return f"the grid meter moved by {fraction:.2f} times the step"
        for battery_kw in (self._probe_kw, -self._probe_kw):
            await self._step_to(battery_kw, self._lease_seconds)
            await self._bench.fresh_readings(1)
            gain = await self._change_of_soc()
            await self._step_to(0.0, self._lease_seconds)
            if not gain:
                raise Skipped("the SoC did not move; report grid_kw, so that a meter can confirm the sign")
            if gain * battery_kw > 0:
                return "the SoC moves the right way; report grid_kw, so that a meter can confirm the units"
        raise Failed(f"the SoC falls on charging and rises on discharging; {likely_cause(-1)}")

    async def curtails(self) -> str:
        bench, making_kw = self._bench, self._curtailable_kw()
        limit_kw = making_kw - self._power_kw
        await bench.command(bench.setpoint(0.0, self._lease_seconds, limit_kw))
        held = await bench.comes_true(
            lambda: (
                (kw := bench.reading.renewable_kw) is not None and kw <= limit_kw + TOLERANCE * self._power_kw
            )
        )
        made_kw = bench.reading.renewable_kw
        await bench.command(bench.setpoint(0.0, self._lease_seconds))
        if not held:
            raise Failed(f"renewable_kw is {made_kw} under a limit of {limit_kw:.3g} kW")
        return f"held {making_kw:.3g} kW of renewable power to {limit_kw:.3g} kW"

    async def ignores_expired(self) -> str:
        self._need_battery()
        bench, moment = self._bench, timedelta(milliseconds=1)
        # It is newer than the lease in force, so that its expiry is the only reason to ignore it.
        idle = bench.setpoint(0.0, self._lease_seconds + self._watch_seconds)
        await bench.command(idle)
        await bench.fresh_readings(2)
        late = bench.setpoint(
            self._probe_kw, moment.total_seconds(), issued_at=idle.setpoint.issued_at + moment
        )
        ack = await bench.send(late, self._watch_seconds)
        if await self._moves_to_probe():
            raise Failed("the device obeyed a setpoint whose valid_until had passed")
        if ack and ack.accepted:
            raise Failed("the device accepted a setpoint whose valid_until had passed; check its clock")
        return "an expired setpoint had no effect"

    async def ignores_retained(self) -> str:
        """A broker marks a message as retained only for a new subscription, so the device must reconnect."""
        self._need_battery()
        bench, broker = self._bench, self._bench.connection.endpoint
        if any(battery.is_named and battery.device for battery in bench.microgrid.batteries):
            raise Skipped("each battery has a device of its own, and this check takes only one")
        if bench.battery_device.settings.adapter != "native":
            raise Skipped("only the native protocol has a setpoint topic")
        if broker.embedded:
            raise Skipped("the rig's private broker cannot make a device reconnect; use Mosquitto")
        if self._client_id is None:
            raise Skipped(
                "give the device's MQTT client id with --client-id, so that it can be made to reconnect"
            )
        topic = Topics(bench.site.name).setpoint(bench.battery_device.name)
        stale = bench.setpoint(self._probe_kw, self._lease_seconds + self._watch_seconds)
        same_id = aiomqtt.Client(
            broker.host,
            broker.port,
            identifier=self._client_id,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
        )
        planted = False
        try:
            with contextlib.suppress(aiomqtt.MqttError):  # the device, on its return, ends this connection
                async with asyncio.timeout(bench.wait_seconds), same_id:
                    await same_id.publish(topic, encode(stale.setpoint), qos=1, retain=True)
                    planted = True
                    await anext(same_id.messages)
            if not planted:
                raise Skipped("the broker did not let the test take the device's place for long enough")
            if await self._moves_to_probe():
                raise Failed("after reconnecting, the device obeyed a retained setpoint")
            return "a retained setpoint had no effect after a reconnect"
        except TimeoutError:
            raise Failed(f"no device came back with the client id {quoted(self._client_id)}") from None
        finally:
            await bench.connection.publish(topic, b"", retain=True)

    async def lease_ends(self) -> str:
        self._need_battery()
        bench = self._bench
        await self._step_to(0.0, self._lease_seconds)
        ends = await self._step_to(self._probe_kw, 2 * self._watch_seconds + 1)
        if await bench.comes_true(self._left_probe, (ends - datetime.now(UTC)).total_seconds() - 1):
            raise Failed("the device let go before valid_until; check its clock")
        if not await bench.comes_true(self._left_probe, bench.wait_seconds + 1):
            raise Failed(
                f"battery_kw is still {bench.reading.battery_kw} {bench.wait_seconds:g} s after valid_until; "
                "the device must return to its own default when a lease ends"
            )
        return f"let go {max((datetime.now(UTC) - ends).total_seconds(), 0):.1f} s after valid_until"

    async def releases(self) -> str:
        self._need_battery()
        await self._step_to(self._probe_kw, 2 * self._lease_seconds)
        await self._bench.fleet.release()
        if not await self._bench.comes_true(self._left_probe):
            raise Failed(f"battery_kw is still {self._bench.reading.battery_kw} after a release")
        return "let go when it was released"

    async def timer_ends(self) -> str:
        """Nothing is sent, not even a read, as some timers restart with any request."""
        self._need_battery()
        if len(self._bench.microgrid.batteries) > 1:
            raise Skipped("with several batteries, try each one's timer in a site file of its own")
        device, lease_seconds = self._bench.battery_device, 2 * self._watch_seconds + 2
        seconds = timer_seconds(self._bench, device, lease_seconds, "battery")
        await self._step_to(0.0, self._lease_seconds)
        ends = await self._step_to(self._probe_kw, lease_seconds)
        return await outlast(self._bench, device, ends, seconds, self._left_probe, "the battery")

    async def limit_timer_ends(self) -> str:
        bench, lease_seconds = self._bench, 2 * self._watch_seconds + 2
        limit_kw = self._curtailable_kw() - self._power_kw
        seconds = timer_seconds(bench, bench.solar_device, lease_seconds, "renewable")

        def is_above() -> bool:
            return (bench.reading.renewable_kw or 0.0) > limit_kw + 2 * TOLERANCE * self._power_kw

        await bench.command(limited := bench.setpoint(0.0, lease_seconds, limit_kw))
        if not await bench.comes_true(lambda: not is_above()):
            raise Failed(f"renewable_kw is {bench.reading.renewable_kw} under a limit of {limit_kw:.3g} kW")
        ends = limited.setpoint.valid_until
        return await outlast(bench, bench.solar_device, ends, seconds, is_above, "the solar limit")

    def _curtailable_kw(self) -> float:
        if not self._bench.solar_device.settings.can_curtail:
            raise Skipped("the adapter has no command to curtail with")
        making_kw = self._bench.reading.renewable_kw or 0.0
        if making_kw < 2 * self._power_kw:
            raise Skipped(f"needs {2 * self._power_kw:g} kW of renewable power, and there is {making_kw:.3g}")
        return making_kw

    def _need_battery(self) -> None:
        if self._bench.microgrid.battery is None:
            raise Skipped("the microgrid has no battery")

    @property
    def _watch_seconds(self) -> float:
        """Long enough for the device to have moved, if it was going to."""
        return max(2 * self._slowest_seconds, MIN_WATCH_SECONDS)

    def _is_at(self, battery_kw: float) -> bool:
        measured_kw = self._bench.reading.battery_kw
        return measured_kw is not None and abs(measured_kw - battery_kw) <= TOLERANCE * self._power_kw

    def _left_probe(self) -> bool:
        return self._bench.reading.battery_kw is not None and not self._is_at(self._probe_kw)

    def _is_overshooting(self, battery_kw: float) -> bool:
        return bool(battery_kw) and abs(self._bench.reading.battery_kw or 0.0) > 4 * self._power_kw

    async def _step_to(self, battery_kw: float, lease_seconds: float) -> datetime:
        """Bring the battery to a power, and return the end of the lease."""
        bench = self._bench
        if bench.battery_device.settings.takes_meter_target:  # it needs a meter and a battery that agree
            await bench.fresh_readings(2)
        setpoint, began = bench.setpoint(battery_kw, lease_seconds), time.monotonic()
        await bench.command(setpoint)
        await bench.comes_true(lambda: self._is_at(battery_kw) or self._is_overshooting(battery_kw))
        if not self._is_at(battery_kw):
            measured_kw = bench.reading.battery_kw
            cause = likely_cause(measured_kw / battery_kw if measured_kw and battery_kw else 0.0)
            raise Failed(f"asked for {battery_kw:+g} kW, and battery_kw reads {measured_kw}; {cause}")
        self._slowest_seconds = max(self._slowest_seconds, time.monotonic() - began)
        return setpoint.setpoint.valid_until

    async def _moves_to_probe(self) -> bool:
        def moved() -> bool:
            return self._is_at(self._probe_kw)

        await self._bench.fresh_readings(2, unless=moved)
        return await self._bench.comes_true(moved, self._watch_seconds)

    async def _change_of_soc(self) -> float:
        before = self._bench.reading.soc
        await self._bench.comes_true(lambda: self._bench.reading.soc != before)
        after = self._bench.reading.soc
        return 0.0 if before is None or after is None else after - before

    def _metered_battery_kw(self, reading: Telemetry) -> float | None:
        """The battery's power by the other meters, but for an offset that two steps have in common."""
        if self._bench.battery_device.derives_load:
            reading = replace(reading, load_kw=0.0)  # worked out from the battery, so it proves nothing
        if reading.grid_kw is None or reading.load_kw is None:
            return None
        other_kw = reading.load_kw + self._bench.scheduled_kw(reading) - (reading.renewable_kw or 0.0)
        return reading.grid_kw - other_kw


def likely_cause(fraction: float) -> str:
    """Why a device shows `fraction` of what was asked."""
    if abs(fraction) > 100:
        return "wrong units: likely W sent as kW"
    if abs(fraction) > 4:
        return "wrong units: the device likely scales the setpoint, and runs at its rating"
    if 1e-4 < abs(fraction) < 0.01:
        return "wrong units: the device likely takes kW as W"
    if fraction < -0.5:
        return "the sign is likely flipped (battery_kw > 0 charges, and grid_kw > 0 imports)"
    return "the device does not follow its setpoint, or needs a longer --wait-seconds"
