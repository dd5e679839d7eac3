"""The adapter against a GX played by hand, apart from the emulator."""

import contextlib
import json

import pytest

from adapters.devices import victron
from tests.adapters.rigs import house, payloads, rig
from tests.brokers import until

OVERRIDE = "hub4/0/Overrides/Setpoint"
BATTERY_LIFE = "settings/0/Settings/CGwacs/BatteryLife/State"
SYSTEM = {
    "Dc/Battery/Soc": 64.5,
    "Dc/Battery/Power": -400,
    "Dc/Pv/Power": 300,
    "Ac/PvOnOutput/L2/Power": 200,
    "Ac/Consumption/L1/Power": 700,
    "Ac/Consumption/L2/Power": 500,
    "Ac/Consumption/L3/Power": None,
    "Ac/Grid/L1/Power": 350,
    "Ac/Grid/L2/Power": -50,
    "Ac/Grid/L3/Power": None,
}


def notices(values, under="system/0/"):
    return {f"N/gx1/{under}{path}": json.dumps({"value": value}) for path, value in values.items()}


DUMP = notices(SYSTEM) | notices({"full_publish_completed": 1}, "")


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr("adapters.fleet.TEND_SECONDS", 0.01)
    monkeypatch.setattr(victron, "CONFIRM_SECONDS", 20)
    return house(tmp_path, {"adapter": "victron", "portal_id": "gx1"})


@contextlib.asynccontextmanager
async def gx(site, broker, obeys=True):
    async with rig(site, broker) as r:
        writes = await r.record("W/#")

        def read_back(_):
            r.theirs.publish(f"N/gx1/{OVERRIDE}", writes[-1].payload if obeys else '{"value": null}')

        r.theirs.subscribe(f"R/gx1/{OVERRIDE}", read_back)
        await r.theirs.ready()
        await r.say(DUMP)
        yield r, writes


def watts(writes):
    assert {write.topic for write in writes} <= {f"W/gx1/{OVERRIDE}"}  # never the setting in flash
    return [json.loads(write.payload)["value"] for write in writes]


async def test_phases_and_solar_sources_are_added_up(site, broker):
    async with gx(site, broker) as (r, _):
        reading = r.reading
        assert (reading.soc, reading.load_kw, reading.renewable_kw) == (0.645, 1.2, 0.5)
        assert (reading.battery_kw, reading.grid_kw, r.problems) == (-0.4, 0.3, "")


async def test_half_a_dump_is_no_reading(site, broker):
    async with rig(site, broker) as r:
        await r.say(notices(SYSTEM) | notices({"heartbeat": 1}, ""))
        assert r.reading is None


async def test_a_steady_value_lives_as_long_as_the_heartbeat(site, broker):
    async with gx(site, broker) as (r, _):
        for beat in range(10):
            r.clock.advance(15)
            await r.say(notices({"heartbeat": beat}, ""))
        assert r.reading.soc == 0.645
        r.clock.advance(21)
        assert r.reading is None
        assert (await r.send(1)).reason == "the GX is silent"
        await r.say(notices({"heartbeat": 11}, ""))
        assert r.reading is None  # changes may have been missed, until the next dump
        await r.say(DUMP)
        assert r.reading.soc == 0.645


async def test_an_inverter_that_leaves_makes_nothing_but_a_lost_phase_is_missing(site, broker):
    async with gx(site, broker) as (r, _):
        await r.say(
            {"N/gx1/system/0/Ac/PvOnOutput/L2/Power": ""} | notices({"Ac/Consumption/L2/Power": None})
        )
        assert (r.reading.renewable_kw, r.reading.load_kw) == (0.3, None)


async def test_only_the_checked_grid_power_is_written_and_null_releases_it(site, broker, monkeypatch):
    monkeypatch.setattr(victron, "REWRITE_SECONDS", 0.02)
    async with gx(site, broker) as (r, writes):
        assert (await r.send(2, grid_kw=2.7009)).accepted
        await r.say(notices({"Ac/Consumption/L1/Power": 6_553_500}))
        glitched = len(writes)
        await until(lambda: len(writes) > glitched + 1)
        r.clock.advance(60)
        await until(lambda: watts(writes)[-1] is None)
        assert set(watts(writes)) == {2700, None}


async def test_a_released_battery_is_freed_once_and_can_be_taken_again(site, broker):
    async with gx(site, broker) as (r, writes):
        await r.send(1, grid_kw=1.7)
        await r.say(notices({BATTERY_LIFE: 9}, ""))
        for _ in range(3):
            assert (await r.send(0, battery_released=True)).accepted
        await r.say(notices({BATTERY_LIFE: 10}, ""))
        assert (await r.send(-1, grid_kw=-0.3)).accepted
        assert watts(writes) == [1700, None, -300]


@pytest.mark.parametrize(("source", "on_grid"), [(0, None), (1, True), (2, False), (240, False)])
async def test_the_active_soc_limit_and_the_ac_source_are_reported(site, broker, source, on_grid):
    async with gx(site, broker) as (r, _):
        await r.say(notices({"Control/ActiveSocLimit": 35, "Ac/ActiveIn/Source": source}))
        told = r.fleet.latest("house")
        assert (told.min_soc, told.on_grid) == (0.35, on_grid)
        assert (r.reading, r.problems) == ((None, "the grid has failed") if on_grid is False else (told, ""))


async def test_solar_power_that_the_gx_does_not_meter_is_not_taken_for_a_flipped_sign(site, broker):
    """3 kW from an inverter that it cannot see: the house takes 1 kW, the battery 1 kW and the grid 1 kW."""
    unseen = {"Dc/Pv/Power": 0, "Ac/PvOnOutput/L2/Power": 0, "Dc/Battery/Power": 1000}
    unseen |= {
        f"Ac/{place}/L{n}/Power": w for place, w in (("Consumption", 0), ("Grid", -500)) for n in (1, 2)
    }
    async with gx(site, broker) as (r, _):
        await r.say(notices(unseen))
        assert (r.problems, r.reading.renewable_kw, r.reading.grid_kw) == ("", 2, -1)


@pytest.mark.parametrize(("grid_w", "load_kw", "adds_up"), [(400, 1.25, True), (3350, 1.27, False)])
async def test_only_a_likely_conversion_loss_counts_as_load(site, broker, grid_w, load_kw, adds_up):
    async with gx(site, broker) as (r, _):
        await r.say(notices({"Ac/Grid/L1/Power": grid_w}))
        assert (r.fleet.latest("house").load_kw, not r.problems) == (pytest.approx(load_kw), adds_up)


@pytest.mark.parametrize("mode", [2, 3])
async def test_dynamic_ess_modes_that_mean_off_are_accepted(site, broker, mode):
    async with gx(site, broker) as (r, writes):
        await r.say(notices({"settings/0/Settings/DynamicEss/Mode": mode}, ""))
        assert (await r.send(1, grid_kw=1.7)).accepted
        assert watts(writes) == [1700]


async def test_an_unchanged_setpoint_is_rewritten_in_case_the_override_times_out(site, broker, monkeypatch):
    monkeypatch.setattr(victron, "REWRITE_SECONDS", 0.02)
    async with gx(site, broker) as (r, writes):
        await r.send(0, grid_kw=0.7)
        await until(lambda: len(writes) >= 3)
        assert set(watts(writes)) == {700}


async def test_a_write_that_does_not_read_back_is_refused_and_undone(site, broker, monkeypatch):
    monkeypatch.setattr(victron, "CONFIRM_SECONDS", 0.05)
    async with gx(site, broker, obeys=False) as (r, writes):
        assert "did not take" in (await r.send(1, grid_kw=1.7)).reason
        assert watts(writes) == [1700, None]


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("settings/0/Settings/DynamicEss/Mode", 1, "Dynamic ESS is on"),
        ("settings/0/Settings/DynamicEss/Mode", 4, "Dynamic ESS is on"),
        (BATTERY_LIFE, 9, "Keep batteries charged"),
        ("settings/0/Settings/CGwacs/Hub4Mode", 3, "external control"),
        ("system/0/Ac/ActiveIn/Source", 240, "not on the grid"),
    ],
)
async def test_a_gx_that_cannot_follow_is_left_alone(site, broker, path, value, cause):
    async with gx(site, broker) as (r, writes):
        await r.say(notices({path: value}, ""))
        assert cause in (await r.send(1)).reason
        assert writes == []


async def test_the_keepalive_asks_for_everything_only_after_a_connect(site, broker, monkeypatch):
    async with gx(site, broker) as (r, _):
        keepalives = []
        r.ours.subscribe("R/gx1/keepalive", keepalives.append)
        monkeypatch.setattr(victron, "KEEPALIVE_SECONDS", 0.02)
        await until(lambda: keepalives)
        assert json.loads(keepalives[0].payload) == {"keepalive-options": ["suppress-republish"]}
        broker.restart()
        await until(lambda: "" in payloads(keepalives))
        assert r.reading is None
