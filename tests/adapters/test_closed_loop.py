"""The daemon, a broker and the emulated devices together. Outcomes are read at the meter and the device."""

import contextlib
import json
import random
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from adapters.clock import WallClock
from adapters.protocol import Topics, decode_setpoint, decode_telemetry
from controller.control.lease_book import BURST_WRITES
from controller.control.protection import Protection
from simulator.live.service import PlantService
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.adapters.rigs import EXAMPLES, flush, home, payloads
from tests.brokers import record, until
from tests.daemons import bench
from tests.sites import START, battery

VICTRON = {"adapter": "victron", "portal_id": "gx"}
SELF_CONSUMPTION = {"own_mode": "self_consumption"}


def mapped(command, without=(), **more):
    fields = [key for key in ("soc", "load_kw", "battery_kw", "grid_kw") if key not in without]
    return {
        "adapter": "mapped",
        "reading": [{"field": key, "topic": "inverter/state", "path": key} for key in fields],
        "command": [{"field": command, "topic": "inverter/set", "release": "auto"}],
    } | more


def fault(kind, after_seconds, seconds=None, **keys):
    return {"kind": kind, "after_minutes": after_seconds / 60, "minutes": seconds and seconds / 60} | keys


@pytest.fixture(autouse=True)
def quick_election(monkeypatch):
    monkeypatch.setattr("controller.daemon.election.LISTEN_SECONDS", 0.01)


class Loop:
    """Plant and daemon share a hand-set clock, which moves on only when both have had their say."""

    def __init__(self, rig, scenario):
        self.rig, self.daemon, self.plant = rig, rig.daemon, Plant(rig.daemon.site, START, scenario)
        self._service = PlantService(self.plant, rig.connection)
        self._writes = record(rig.connection, "W/gx/hub4/#"), record(rig.connection, "inverter/set")
        rig.devices = {"house": self}

    def report(self):
        self._service.step_to(self.rig.clock.now())

    async def run(self, readings, seconds=1):
        """The true state after each reading has been answered."""
        states = []
        for _ in range(readings):
            await self.rig.advance(seconds)
            await self.rig.settled()
            await flush(self.daemon.dependencies.connection, self.rig.connection)
            states.append(self.true)
        return states

    @property
    def true(self):
        return self.plant.telemetry()["house"]

    @property
    def written_kw(self):
        """Every write that reached the device. None is a release."""
        watts = [json.loads(payload)["value"] for payload in payloads(self._writes[0])]
        return [w and w / 1000 for w in watts] + [
            None if text == "auto" else float(text) for text in payloads(self._writes[1])
        ]

    @property
    def protections(self):
        return self.daemon.status().devices["house"].protections


@contextlib.asynccontextmanager
async def closed_loop(site, broker, *faults, **habits):
    async with bench(site, broker, site.path.parent / "state") as rig:
        loop = Loop(rig, Scenario(format=1, fault=faults, device={"house": habits}))
        await rig.connection.ready()
        if site.microgrids[0].device.adapter == "victron":  # it has missed the keepalive of the connect
            await rig.daemon.dependencies.connection.publish("R/gx/keepalive", "")
            await flush(rig.daemon.dependencies.connection, rig.connection)
        await loop.run(2)
        yield loop


@pytest.mark.parametrize("device", [VICTRON, mapped("grid_kw")], ids=["victron", "mapped"])
async def test_a_load_step_comes_back_to_zero_at_a_device_that_takes_a_meter_target(tmp_path, broker, device):
    async with closed_loop(home(tmp_path, device), broker, fault("load_step", 3.5, 4, kw=3)) as loop:
        states = await loop.run(8)
        assert [state.battery_kw for state in states[2:5] + states[6:]] == pytest.approx(
            [-4] * 3 + [-1] * 2, abs=0.02
        )
        assert max(abs(state.grid_kw) for state in states[2:5] + states[6:]) < 0.02
        assert loop.written_kw and None not in loop.written_kw  # under control, not in its own mode


@pytest.mark.parametrize(
    "device",
    [VICTRON, mapped("grid_kw"), mapped("grid_kw", without=["grid_kw"])],
    ids=["victron", "mapped", "mapped with no meter"],
)
async def test_a_glitch_in_the_load_reading_gives_no_write_outside_the_grid_limits(tmp_path, broker, device):
    glitches = [
        fault("biased_sensor", 2.1 + 1.2 * k, 0.6, reading="load_kw", scale=0, offset=kw)
        for k, kw in enumerate([-3276.8, 6553.5, 65.5, -32.8])
    ]
    site = home(tmp_path, device, max_import_kw=10, max_export_kw=5)
    async with closed_loop(site, broker, *glitches) as loop:
        states = await loop.run(17, 0.3)
        assert {-3276.8, 6553.5} <= {state.load_kw for state in states}
        written_kw = [kw for kw in loop.written_kw if kw is not None]
        assert written_kw and -5 <= min(written_kw) <= max(written_kw) <= 10
        assert all(-5 <= state.grid_kw <= 10 for state in states)
        assert loop.written_kw[-1] == pytest.approx(0, abs=0.02)


async def test_a_battery_whose_soc_never_comes_is_left_to_its_own_mode(tmp_path, broker, monkeypatch):
    monkeypatch.setattr("simulator.assets.battery.soc_reading", lambda *_: None)
    async with closed_loop(home(tmp_path, mapped("battery_kw")), broker, **SELF_CONSUMPTION) as loop:
        assert [state.battery_kw for state in await loop.run(3, 30)] == [-1] * 3
        assert set(loop.written_kw) <= {None}
        assert "released to its own mode" in loop.protections[Protection.NO_SOC]
        assert loop.protections[Protection.NO_SOC] in loop.daemon.status().problems


async def test_a_victron_battery_is_not_asked_to_go_under_its_active_soc_limit(tmp_path, broker):
    """A small battery, whose floor the GX raises to two points under its charge."""
    site = home(tmp_path, VICTRON, battery=battery(capacity_kwh=2, initial_soc=0.9))
    async with closed_loop(site, broker) as loop:
        limit = "W/gx/settings/0/Settings/CGwacs/BatteryLife/MinimumSocLimit"
        await loop.rig.connection.publish(limit, '{"value": 88}')
        await flush(loop.rig.connection, loop.rig.connection)
        states = await loop.run(20, 15)
        assert states[0].battery_kw < -0.9
        assert 0.879 < min(state.soc for state in states) < 0.883
        assert loop.written_kw[-1] == pytest.approx(1, abs=0.1)  # the grid is asked to take the load
        assert not loop.protections


async def test_a_victron_system_is_released_in_an_outage_and_resumes_after_it(tmp_path, broker):
    async with closed_loop(home(tmp_path, VICTRON), broker, fault("outage", 2.5, 20)) as loop:
        assert loop.written_kw[-1] is not None
        await loop.run(1)
        assert (loop.written_kw[-1], list(loop.protections)) == (None, [Protection.OUTAGE])
        released = len(loop.written_kw)
        await loop.run(7, 10)  # the grid has been back for 50 s
        assert set(loop.written_kw[released - 1 :]) == {None}
        assert list(loop.protections) == [Protection.OUTAGE]
        await loop.run(2, 10)
        await until(lambda: loop.rig.decision)
        loop.daemon.override("house", 2, minutes=5)
        assert (await loop.run(2))[-1].battery_kw == pytest.approx(2, abs=0.01)
        assert not loop.protections


@pytest.mark.parametrize(
    ("dc_share", "unmetered_share", "pv_kw", "asked_kw"),
    [(1, 0, 4.5 * 0.95, 0), (0, 1, 3, 1)],
    ids=["4.5 kW of DC solar", "3 kW of unmetered solar"],
)
async def test_a_paused_victron_battery_runs_as_asked_whatever_its_solar_power_shows(
    tmp_path, broker, monkeypatch, dc_share, unmetered_share, pv_kw, asked_kw
):
    monkeypatch.setattr("simulator.emulators.victron.DC_PV_FRACTION", dc_share)
    monkeypatch.setattr("simulator.emulators.victron.UNMETERED_PV_FRACTION", unmetered_share)
    async with closed_loop(home(tmp_path, VICTRON, load_kw=0.7, pv_kw=pv_kw), broker) as loop:
        loop.daemon.pause()
        if asked_kw:
            loop.daemon.override("house", asked_kw, minutes=5)
        states = await loop.run(6, 8)
        assert [state.battery_kw for state in states] == pytest.approx([asked_kw] * 6, abs=0.01)


async def test_writes_are_rationed_under_a_restless_load_but_not_one_that_holds_the_fuse(tmp_path, broker):
    dice, readings, seconds, per_hour = random.Random(1), 45, 8, 60
    steps = [fault("load_step", k * seconds, seconds, kw=dice.uniform(0, 3)) for k in range(1, readings + 1)]
    overload = fault("load_step", 2.5 + readings * seconds, kw=10)
    site = home(tmp_path, mapped("battery_kw", max_writes_per_hour=per_hour), max_import_kw=7)
    steps[-1]["minutes"] = 2.5 / 60
    async with closed_loop(site, broker, *steps, overload) as loop:
        await loop.run(readings, seconds)
        rationed = len(loop.written_kw)
        assert BURST_WRITES < rationed <= BURST_WRITES + per_hour * (2 + readings * seconds) / 3600
        assert loop.true.battery_kw > -4  # too little for what comes
        (state,) = await loop.run(1)
        assert (state.load_kw, len(loop.written_kw)) == (11, rationed + 1)
        assert state.grid_kw <= 7.01


@pytest.mark.parametrize("command", ["battery_kw", "grid_kw"])
async def test_a_steady_site_is_written_to_once(tmp_path, broker, command):
    """Through renewals and a new slot's plan, with a few watts of noise on the load."""
    noise = [fault("load_step", 50 * k, 25, kw=0.004) for k in range(1, 20)]
    async with closed_loop(home(tmp_path, mapped(command)), broker, *noise) as loop:
        states = await loop.run(24, 40)
        assert "slot" in loop.rig.triggers
        assert max(abs(state.grid_kw) for state in states) < 0.01
        assert len(loop.written_kw) == 1


async def test_the_example_device_is_sent_a_band_and_holds_its_meter(tmp_path, broker):
    """It has 2 kW to spare, so its battery takes that."""
    site, topics = home(tmp_path, {}, pv_kw=3, battery=battery(), max_import_kw=10), Topics("home")
    command = [sys.executable, EXAMPLES.parent / "device.py", "127.0.0.1", str(broker.port), "home", "house"]
    async with bench(site, broker, tmp_path / "state", clock=WallClock()) as rig:
        rig.devices["house"].answer = None
        sent, told = (record(rig.connection, topic("house")) for topic in (topics.setpoint, topics.telemetry))
        with subprocess.Popen(command) as device:
            try:
                await until(lambda: (ack := rig.daemon.status().devices["house"].ack) and ack.accepted)
                since = datetime.now(UTC)
                await until(lambda: decode_telemetry(told[-1].payload).time > since)
            finally:
                device.kill()
        lease, reading = decode_setpoint(sent[0].payload), decode_telemetry(told[-1].payload)
    assert lease.grid_min_kw == 0 and lease.battery_max_kw > 2
    assert (reading.battery_kw, reading.grid_kw) == pytest.approx((2, 0), abs=0.01)
