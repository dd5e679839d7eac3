"""Each example file, against payloads of the form that its vendor documents."""

import json

import jinja2
import pytest
import yaml

from gridmodel import load_site
from tests.adapters.rigs import EXAMPLES, payloads, rig

SHELLY = "shellypro3em/status/em:0"


def example(name):
    return load_site(EXAMPLES / f"{name}.toml")


def powers(reading):
    return pytest.approx((reading.load_kw, reading.renewable_kw, reading.battery_kw, reading.grid_kw))


def shelly(watts):
    return json.dumps({"id": 0, "a_act_power": watts - 100, "b_act_power": 100, "total_act_power": watts})


async def test_shelly(broker):
    async with rig(example("shelly"), broker) as r:
        await r.say({SHELLY: shelly(1234.5)})
        assert powers(r.reading) == (1.2345, 0, 0, 1.2345)


async def test_tasmota_adds_up_channels_and_drops_a_meter_that_goes_offline(broker):
    def sensor(power):
        return json.dumps({"Time": "2026-01-05T01:00:00", "ENERGY": {"Total": 12.5, "Power": power}})

    online = {"tele/house/LWT": "Online", "tele/solar/LWT": "Online"}
    async with rig(example("tasmota"), broker, retained=online) as r:
        await r.say({"tele/house/SENSOR": sensor([300, 450]), "tele/solar/SENSOR": sensor(600)})
        r.clock.advance(310)
        assert powers(r.reading) == (0.75, 0.6, 0, None)
        await r.say({"tele/solar/LWT": "Offline"})
        assert powers(r.reading) == (0.75, None, 0, None)


async def test_opendtu_is_curtailed_and_released_to_its_owners_limit(broker):
    async with rig(example("opendtu"), broker) as r:
        limits = await r.record("solar/114100000001/cmd/limit_nonpersistent_absolute")
        await r.say({"solar/ac/is_valid": "1", "solar/ac/power": "800.0", SHELLY: shelly(-700)})
        assert powers(r.reading) == (0.1, 0.8, 0, -0.7)
        for limit_kw in (2.6, 0.7, 0.71, None, None):
            assert (await r.send(0, renewable_limit_kw=limit_kw)).accepted
        assert payloads(limits) == ["800", "700", "800"]


async def test_opendtu_at_night_makes_nothing_and_the_load_is_still_known(broker):
    async with rig(example("opendtu"), broker) as r:
        await r.say({"solar/ac/power": "12.0", SHELLY: shelly(300)})
        assert powers(r.reading) == (None, None, 0, 0.3)  # not yet said to be valid, or invalid
        r.clock.advance(3600)
        await r.say({"solar/ac/is_valid": "0", SHELLY: shelly(300)})
        assert (powers(r.reading), r.problems) == ((0.3, 0, 0, 0.3), "")
        r.clock.advance(100)
        await r.say({SHELLY: shelly(300)})
        assert powers(r.reading) == (None, None, 0, 0.3)  # OpenDTU itself has gone


async def test_evccs_retained_values_count_only_once_it_shows_life(broker):
    values = {"grid/power": "9000", "pvPower": "1000", "battery/power": "2000", "battery/soc": "55"}
    retained = {f"evcc/site/{key}": value for key, value in values.items()} | {"evcc/updated": "1500000000"}
    async with rig(example("evcc"), broker, retained) as r:
        assert r.reading is None
        await r.say({"evcc/updated": "1767571200"})
        assert (powers(r.reading), r.reading.soc) == ((12, 1, -2, 9), pytest.approx(0.55))
        assert "no command is mapped for the battery" in (await r.send(1)).reason
        await r.say({"evcc/site/battery/soc": ""})
        assert r.reading.soc is None


async def test_home_assistants_steady_states_hold_while_the_meter_moves(broker):
    states = {"grid_power": "500", "house_power": "800", "solar_power": "300", "battery_power": "0"}
    retained = {f"ha/sensor/{key}/state": value for key, value in (states | {"battery_level": "80"}).items()}
    async with rig(example("home-assistant"), broker, retained) as r:
        commands = await r.record("ha/command/battery")
        assert r.reading is None
        r.clock.advance(7200)
        await r.say({"ha/sensor/grid_power/state": "510"})
        assert (powers(r.reading), r.reading.soc, r.problems) == ((0.8, 0.3, 0, 0.51), 0.8, "")
        assert (await r.send(-1.5)).accepted
        await r.fleet.release()
        await r.say({"ha/sensor/battery_level/state": "unavailable"})
        await r.heard()
        assert (r.reading.soc, payloads(commands)) == (None, ["-1500", "auto"])


async def test_home_assistants_automation_brings_a_soc_that_never_changes(broker):
    """Only the meter has changed since the broker started. The battery is discharging."""
    states = {"grid_power": 100, "house_power": 2400, "solar_power": 300, "battery_power": 2000}
    states = {f"sensor.{key}": value for key, value in (states | {"battery_level": 100}).items()}
    (automation,) = yaml.safe_load((EXAMPLES / "home-assistant.yaml").read_text())["automation coopgrid"]
    repeat = automation["actions"][0]["repeat"]
    topic, payload = (jinja2.Template(repeat["sequence"][0]["data"][key]) for key in ("topic", "payload"))
    turns = [{"repeat": {"item": item}, "states": states.get} for item in repeat["for_each"]]
    async with rig(example("home-assistant"), broker) as r:
        await r.say({"ha/sensor/grid_power/state": "100"})
        assert r.reading.soc is None
        await r.say({topic.render(turn): payload.render(turn) for turn in turns})
        assert (powers(r.reading), r.reading.soc, r.problems) == ((2.4, 0.3, -2, 0.1), 1, "")
