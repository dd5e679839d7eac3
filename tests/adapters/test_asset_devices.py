"""Assets beyond the battery, and devices of their own."""

import asyncio
import json
from datetime import UTC, datetime, timedelta

import pytest

import tests.toy_tank  # noqa: F401
from adapters.acl import site_grants
from adapters.clock import WallClock
from adapters.devices import crash_notes
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from adapters.protocol import Topics
from controller.cli.listen import survey
from controller.daemon.daemon import Daemon
from controller.service import running, wired
from gridmodel import InputError, Setpoint, Telemetry
from gridmodel.plausibility import PlausibilityCheck
from simulator.conformance.suite import run_device_test
from simulator.live.service import PlantService
from simulator.plant import Plant
from tests.adapters.rigs import checked, house, payloads, rig
from tests.adapters.test_emulated_devices import plant_on_the_wall_clock
from tests.adapters.test_mapped_devices import POWER, READINGS, mapped, state
from tests.brokers import until
from tests.sites import START, battery

TANK = [
    {"asset": "tank", "field": "kw", "topic": "tank", "path": "w", "scale": 0.001},
    {"asset": "tank", "field": "temperature_c", "topic": "tank", "path": "c"},
]
HEAT = {"asset": "tank", "field": "kw", "topic": "heat", "scale": 1000, "release": "auto"}
METER = mapped(readings=[{"field": "grid_kw", "topic": "meter"}])
INVERTER = mapped(POWER, readings=READINGS[:2])
SOLAR = mapped(
    {"field": "renewable_limit_kw", "topic": "limit", "release": "none"},
    readings=[{"field": "renewable_kw", "topic": "solar"}],
)
HEATER, GX = mapped(HEAT, readings=TANK), {"adapter": "victron", "portal_id": "gx"}
HEATING = {"tank": {"kw": 2.0}}


def with_tank(folder, device, tank=None, **changes):
    return house(
        folder, device, tank=[{"name": "tank"} | ({} if tank is None else {"device": tank})], **changes
    )


def told(r, **fields):
    return json.dumps({"time": r.clock.now().isoformat(), **fields})


@pytest.fixture(autouse=True)
def quick_tending(monkeypatch):
    monkeypatch.setattr("adapters.fleet.TEND_SECONDS", 0.01)


@pytest.mark.parametrize(
    ("tank", "kept", "problem"),
    [
        ({"kw": 3, "temperature_c": 55, "colour": 1}, {"kw": 3, "temperature_c": 55}, ""),
        ({"kw": 3, "temperature_c": 328}, {"kw": 3}, "tank.temperature_c is 328; it must be 0 to 100 °C"),
        ({"kw": 3}, {"kw": 3}, "tank.temperature_c is missing"),
        ({"kw": 3000, "temperature_c": 55}, {"temperature_c": 55}, "tank.kw is 3000; its rating is 0 to 3"),
        ({"kw": -3, "temperature_c": 55}, {"temperature_c": 55}, "tank.kw is -3"),
        ({"kw": 0, "temperature_c": 55}, {"kw": 0, "temperature_c": 55}, "the power balance is off by 3 kW"),
    ],
)
def test_an_implausible_channel_is_dropped_and_named(tmp_path, tank, kept, problem):
    powers = {"load_kw": 1, "renewable_kw": 0, "battery_kw": 0, "grid_kw": 4}
    reading = Telemetry(time=START, soc=0.5, assets={"tank": tank, "pool": {"kw": 9}}, **powers)
    found = PlausibilityCheck(with_tank(tmp_path, {}), "house").validate(reading, START, 90)
    assert (found.reading.assets, found.reading.soc) == ({"tank": kept}, 0.5)
    assert [p.text[: len(problem)] for p in found.problems] == ([problem] if problem else [])


@pytest.mark.parametrize(
    ("device", "tank", "cause"),
    [
        (mapped(POWER), None, 'needs a reading with asset = "tank" and field = "kw"'),
        ({}, mapped(readings=TANK), 'tank "tank": device: needs a command with asset = "tank"'),
        ({}, mapped(HEAT | {"asset": "tnak"}, readings=TANK), 'no asset "tnak"; did you mean "tank"'),
        (
            {},
            mapped(HEAT | {"field": "temperature_c"}, readings=TANK),
            'no command "temperature_c"; it has kw',
        ),
        ({}, mapped(HEAT, readings=[{"field": "kw", "topic": "t"}]), 'field "kw" is not one of soc'),
        ({}, mapped(HEAT, POWER, readings=TANK), "the command for battery_kw belongs to another"),
        (mapped(HEAT | {"asset": "battery"}), {}, 'write field = "battery_kw"'),
        (GX, None, 'commands only a battery; give "tank" a [microgrid.tank.device]'),
        ({}, GX, "commands only a battery"),
    ],
)
def test_an_asset_that_cannot_be_read_or_commanded_is_refused_at_start(tmp_path, device, tank, cause):
    with pytest.raises(InputError) as refusal:
        crash_notes(with_tank(tmp_path, device, tank))
    assert cause in str(refusal.value)


async def test_a_mapped_asset_is_read_commanded_and_released_when_left_out(tmp_path, broker):
    async with rig(with_tank(tmp_path, mapped(POWER, HEAT, readings=READINGS + TANK)), broker) as r:
        writes = await r.record("heat")
        await r.say(state() | {"tank": '{"w": 500, "c": 55}'})
        assert r.reading.assets == {"tank": {"kw": 0.5, "temperature_c": 55}}
        assert (await r.send(1, assets=HEATING)).accepted
        assert (await r.send(1)).accepted
        assert payloads(writes) == ["2000", "auto"]
        assert (await r.send(1, assets={"pool": {"kw": 1}})).reason == "no command is mapped for pool.kw"


async def test_a_stale_device_makes_only_its_own_asset_unavailable(tmp_path, broker):
    site = with_tank(tmp_path, METER, HEATER, battery=battery(device=INVERTER))
    inverter, tank = {"inverter": state(2)["inverter"]}, {"tank": '{"w": 3000, "c": 55}'}
    async with rig(site, broker) as r:
        await r.say({"meter": "6"} | inverter | tank)
        assert (r.reading.load_kw, r.reading.soc, r.problems) == (1, 0.5, "")
        r.clock.advance(100)
        await r.say({"meter": "6"} | inverter)
        assert (r.reading.load_kw, r.reading.soc, r.reading.assets) == (4, 0.5, {})
        assert "tank: the last reading is 100 s old" in r.problems
        r.clock.advance(100)
        await r.say({"meter": "6"} | tank)
        assert (r.reading.soc, r.reading.battery_kw, r.reading.assets["tank"]["kw"]) == (None, None, 3)
        r.clock.advance(100)
        await r.say(inverter | tank)
        assert r.reading is None


async def test_an_assets_silence_or_refusal_stops_no_other(tmp_path, broker):
    site = with_tank(tmp_path, mapped(POWER), {})
    topics = Topics(site.name)
    async with rig(site, broker) as r:

        async def report():
            tank = told(r, soc=0.9, assets={"tank": {"kw": 3, "temperature_c": 55}})
            await r.say(state() | {topics.telemetry("house/tank"): tank})

        writes, leases = await r.record("set"), await r.record(topics.setpoint("house/tank"))
        await report()
        assert r.reading.soc == 0.5  # the tank's device cannot speak for the battery
        async with asyncio.timeout(10):  # far less than the tank is given to answer
            assert (await r.send(1, assets=HEATING)).accepted
        part = json.loads((await until(lambda: leases))[0].payload)
        assert (part["assets"], part["battery_kw"], part["battery_released"]) == (HEATING, 0, True)
        assert payloads(writes) == ['{"w": -1000}']

        await r.say(
            {topics.ack("house/tank"): json.dumps({"id": part["id"], "accepted": False, "reason": "dry"})}
        )
        await until(lambda: r.problems == "tank refused its setpoint: dry")
        assert (r.reading.assets, r.reading.load_kw) == ({}, 4.5)
        r.clock.advance(300)
        await report()
        assert (r.reading.assets["tank"]["kw"], r.problems) == (3, "")


async def test_each_device_is_released_at_the_leases_end_unless_forgotten(tmp_path, broker):
    site = with_tank(tmp_path, METER, HEATER, battery=battery(device=INVERTER))
    assert [note.split(":")[0] for note in crash_notes(site)] == ["house/battery", "house/tank"]
    async with rig(site, broker) as r:
        power, heat = await r.record("set"), await r.record("heat")
        await r.say({"meter": "1", "inverter": state()["inverter"], "tank": '{"w": 0, "c": 55}'})
        await r.send(1, assets=HEATING, seconds=30)
        r.clock.advance(30)
        await until(lambda: len(power) == len(heat) == 2)
        await r.send(1, assets=HEATING)
        r.fleet.forget()
        assert await r.fleet.release() == {}
        assert await r.fleet.release(["house"]) == {"house": True}
        await r.heard()
        assert (payloads(power), payloads(heat)) == (['{"w": -1000}', "auto"] * 2, ["2000", "auto"] * 2)


def test_each_device_may_write_only_its_own_topics(tmp_path):
    site = with_tank(tmp_path, {}, {}, battery=battery(device=INVERTER))
    grants, root = {grant.user: grant for grant in site_grants(site)}, Topics(site.name).root
    assert grants["house"].write == (f"{root}/house/telemetry", f"{root}/house/ack")
    assert grants["house.tank"].write == (f"{root}/house/tank/telemetry", f"{root}/house/tank/ack")
    assert (grants["house.battery"].write, grants["house.battery"].read[0]) == (("inverter",), "set")
    assert "set" in grants["coopgrid"].write


@pytest.mark.parametrize(
    ("meter", "storage", "solar", "tank"),
    [({}, GX, {}, HEATER), (METER, {}, SOLAR, {}), (GX, None, SOLAR, {})],
)
async def test_the_plant_plays_each_device_with_its_own_lease(tmp_path, broker, meter, storage, solar, tank):
    own = battery() if storage is None else battery(device=storage)
    site = with_tank(tmp_path, meter, tank, battery=own, pv_kw=3, renewable={"device": solar})
    async with (
        plant_on_the_wall_clock(site, broker) as (plant, connection),
        Fleet(site, connection, WallClock()) as fleet,
    ):

        def powers(reading):
            tank_kw = reading.assets["tank"]["kw"]
            return pytest.approx(
                (reading.battery_kw, reading.renewable_kw, tank_kw, reading.load_kw), abs=0.1
            )

        await until(lambda: not fleet.validation("house").problems)
        now = datetime.now(UTC)
        lease = {"id": "a", "issued_at": now, "valid_until": now + timedelta(seconds=2)}
        setpoint = Setpoint(battery_kw=-1, grid_kw=1, renewable_limit_kw=1, assets=HEATING, **lease)
        assert (await fleet.dispatch({"house": checked(setpoint)}))["house"].accepted
        await until(lambda: powers(plant.telemetry()["house"]) == (-1, 1, 2, 1))
        await until(lambda: powers(fleet.latest("house")) == (-1, 1, 2, 1))
        await until(
            lambda: (r := plant.telemetry()["house"]).renewable_kw == 3 and not r.assets["tank"]["kw"]
        )


@pytest.mark.slow
async def test_a_live_check_and_the_device_test_reach_the_assets_devices(tmp_path, broker):
    site = with_tank(tmp_path, {}, {}, battery=battery(device=INVERTER))
    async with plant_on_the_wall_clock(site, broker):
        found = await survey(site, broker.endpoint, 1)
        report = await run_device_test(site, "house", broker.endpoint, 0.5)
    assert found["ok"]
    assert found["microgrids"]["house"]["readings"]["tank.temperature_c"]["value"] == pytest.approx(
        50, abs=0.1
    )
    assert report.failures == {}
    assert sum(check.status == "passed" for check in report.checks) == 9


async def test_a_daemon_keeps_a_tank_warm_through_three_devices(tmp_path, broker, caplog):
    """Left alone, the tank would be 2 K too cold by the end."""
    tables = {"control": {"slot_minutes": 30, "horizon_hours": 2}}
    tank = [{"name": "tank", "device": HEATER}]
    site = house(tmp_path, METER, tables, tank=tank, battery=battery(device={}))
    async with Connection(broker.endpoint) as connection:
        service = PlantService(Plant(site, START), connection)
        async with (
            wired(site, broker.endpoint, tmp_path / "state", False, follow_clock=True) as dependencies,
            running(Daemon(site, dependencies), "127.0.0.1:0", None),
        ):
            await service.run_simulated(None, 4)
    assert service.plant.telemetry()["house"].assets["tank"]["temperature_c"] > 49.9
    assert service.summary()["setpoints_applied"] == 4
    assert "No setpoint came" not in caplog.text


@pytest.mark.parametrize(
    "changes", [{"off_grid": True}, {"genset": [{"name": "diesel", "max_kw": 5, "device": {}}]}]
)
def test_a_victron_system_can_be_an_island(tmp_path, changes):
    assert "grid setpoint may stay in force" in str(crash_notes(house(tmp_path, GX, **changes)))
