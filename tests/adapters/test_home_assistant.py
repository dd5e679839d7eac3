import asyncio
import json
import re
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import jinja2
import pytest

from adapters.homeassistant import HomeAssistant, Overview
from controller.control.decision import OperatorCommands
from controller.daemon.status import Status
from controller.web import home_assistant as overview
from gridmodel import Setpoint, Telemetry, load_site
from tests.adapters.rigs import rig
from tests.brokers import until
from tests.sites import START, battery, write_site
from tests.toy_tank import Tank

CONFIG, ROOT = "homeassistant/device/coopgrid_home/config", "coopgrid/v1/home"
OVERVIEW = Overview(
    price=0.312,
    saving=1.234,
    saving_since=START,
    readings={"house": Telemetry(time=START, soc=0.555)},
    battery_kw={"house": -2},
    modes={"house": {"mode": "self_consumption", "why": "{{ 7 * 7 }}", "peak_cap_kw": None}},
    slots=[START],
    plan_kw={"house": [-2]},
)


def site_with(folder, settings, **tables):
    return load_site(write_site(folder, mqtt={"home_assistant": settings}, **tables))


def documents(messages):
    return {message.topic: json.loads(message.payload) for message in messages if message.payload[:1] == b"{"}


def shown(published):
    """Each entity's state, found as Home Assistant finds it."""
    config = published[CONFIG]
    return {
        entity["name"]: published[entity.get("state_topic", config["state_topic"])][
            re.fullmatch(r"\{\{ value_json\.(\w+) \}\}", entity["value_template"])[1]
        ]
        for entity in config["components"].values()
        if "unique_id" in entity
    }


def states_in(messages):
    """The same, and none while a state that is announced is still on its way."""
    try:
        return shown(documents(messages))
    except KeyError:
        return {}


async def test_plan_soc_price_saving_and_health_appear_for_a_late_listener(tmp_path, broker):
    site = site_with(tmp_path, True)
    async with rig(site, broker) as r:
        HomeAssistant(site, r.ours, print).show(OVERVIEW)
        await r.heard()
        messages = await r.record("#")
        await r.heard()
    published = documents(messages)
    assert shown(published) == {
        "Import price": 0.312,
        "Saving": 1.23,
        "Health": "OFF",
        "house charge": 55.5,
        "house planned battery power": -2,
        "house mode": "self_consumption",
    }
    mode = published[CONFIG]["components"]["house_mode"]
    template = jinja2.Template(mode["json_attributes_template"])
    attributes = template.render(value_json=published[mode["json_attributes_topic"]])
    assert json.loads(attributes) == {"why": "{{ 7 * 7 }}", "peak_cap_kw": None}
    plan_topic = published[CONFIG]["components"]["house_plan"]["json_attributes_topic"]
    assert published[plan_topic] == {"slots": ["2026-01-05T00:00:00+00:00"], "battery_kw": [-2]}
    assert published[CONFIG]["availability_topic"] == f"{ROOT}/status"


async def test_only_changes_are_sent_until_home_assistant_restarts(tmp_path, broker):
    site = site_with(tmp_path, True)
    async with rig(site, broker) as r:
        assistant = HomeAssistant(site, r.ours, print)
        assistant.show(OVERVIEW)
        await r.heard()
        messages = await r.record("#")
        await r.heard()
        messages.clear()
        assistant.show(replace(OVERVIEW, problems=["the broker is away"], price=float("nan")))
        await r.heard()
        assert list(documents(messages)) == [f"{ROOT}/overview"]
        await r.say({"homeassistant/status": "online"})
        await r.heard()
    states = shown(documents(messages))
    assert (states["Health"], states["Import price"]) == ("ON", None)


def booked_saving(messages):
    """Home Assistant's statistics add up a total's changes, and count from zero when `last_reset` changes."""
    template = documents(messages)[CONFIG]["components"]["saving"]["last_reset_value_template"]
    key = re.fullmatch(r"\{\{ value_json\.(\w+) \}\}", template)[1]
    booked, last = 0.0, {}
    for state in (json.loads(m.payload) for m in messages if m.topic == f"{ROOT}/overview"):
        booked += state["saving"] - (last["saving"] if last.get(key) == state[key] else 0)
        last = state
    return booked


async def test_the_booked_saving_survives_a_restart_and_a_turn_as_standby(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(overview, "SHOW_SECONDS", 0.01)
    daemon = SimpleNamespace(site=site_with(tmp_path, True), looks=0)
    runs = [
        [("active", 0), ("active", 5)],
        [("active", 0), ("active", 2), ("standby", 2), ("active", 2), ("active", 3)],
    ]

    def status():
        daemon.looks += 1
        return daemon.now

    daemon.status, time = status, START
    async with rig(daemon.site, broker) as r:
        messages = await r.record("#")
        for run in runs:
            showing = asyncio.create_task(overview.show_in_home_assistant(daemon, r.ours))
            for role, saved in run:
                time, daemon.looks = time + timedelta(hours=1), 0
                daemon.now = Status(
                    time=time,
                    role=role,
                    commands=OperatorCommands(),
                    decision=None,
                    devices={},
                    idle_cost=saved,
                )
                await until(lambda: daemon.looks > 3)
            showing.cancel()
            await asyncio.wait([showing])
        await r.heard()
    assert booked_saving(messages) == pytest.approx(5 + 3)


async def test_the_pause_switch_is_deaf_unless_enabled_and_to_retained_commands(tmp_path, broker):
    for enabled, expected in ((False, []), (True, [True, False])):
        site, pauses = site_with(tmp_path, {"pause_switch": enabled}), []
        async with rig(site, broker, retained={f"{ROOT}/pause": "OFF"}) as r:
            configs = await r.record(CONFIG)
            HomeAssistant(site, r.ours, pauses.append)
            await r.ours.ready()
            for payload in ("ON", "maybe", "OFF"):
                await r.say({f"{ROOT}/pause": payload})
            await r.heard()
        assert pauses == expected
        assert ("command_topic" in documents(configs)[CONFIG]["components"]["pause"]) == enabled


async def test_nothing_is_published_without_the_table(tmp_path, broker):
    site = site_with(tmp_path, False)
    async with rig(site, broker) as r:
        messages = await r.record("#")
        HomeAssistant(site, r.ours, print).show(OVERVIEW)
        await r.heard()
    assert documents(messages) == {}


async def test_names_that_home_assistant_would_refuse_get_ids_of_their_own(tmp_path, broker):
    microgrids = [{"name": name, "battery": battery()} for name in ("a.b", "a_b", "aéb")]
    site = site_with(tmp_path, True, name="süd.1", microgrid=microgrids)
    async with rig(site, broker) as r:
        configs = await r.record("homeassistant/device/+/config")
        HomeAssistant(site, r.ours, print)
        await r.heard()
    components = json.loads(configs[0].payload)["components"]
    assert len(components) == 4 + 3 * 3
    assert all(re.fullmatch(r"[A-Za-z0-9_-]+", key) for key in [*components, configs[0].topic.split("/")[2]])


async def test_each_channel_of_a_scheduled_asset_is_a_sensor(tmp_path, broker):
    tanks = [{"name": "hot-water"}, {"name": "hot_water"}]
    site = site_with(tmp_path, True, microgrid=[{"name": "house", "load_kw": 1, Tank.kind: tanks}])
    reading = Telemetry(time=START, assets={"hot-water": {"kw": 0.5, "temperature_c": 51.0}})
    lease = {"id": "a", "issued_at": START, "valid_until": START, "battery_kw": 0, "grid_kw": 4}
    setpoint = Setpoint(**lease, assets={"hot-water": {"kw": 3.0}})
    async with rig(site, broker) as r:
        assistant = HomeAssistant(site, r.ours, print)
        assistant.show(replace(OVERVIEW, readings={"house": reading}, setpoints={"house": setpoint}))
        await r.heard()
        messages = await r.record("#")
        await r.heard()
    published = documents(messages)
    assert {name: value for name, value in shown(published).items() if name.startswith("house")} == {
        "house hot-water power": 0.5,
        "house hot-water power setpoint": 3,
        "house hot-water temperature": 51,
        "house hot_water power": None,
        "house hot_water power setpoint": None,
        "house hot_water temperature": None,
    }
    sensors = [
        entity for entity in published[CONFIG]["components"].values() if "hot" in entity.get("name", "")
    ]
    assert {(sensor["unit_of_measurement"], sensor["device_class"]) for sensor in sensors} == {
        ("kW", "power"),
        ("°C", "temperature"),
    }
