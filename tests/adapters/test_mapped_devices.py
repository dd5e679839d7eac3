import json
import math
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters import Message
from adapters.devices import crash_notes, unconnected_device
from adapters.mqtt import Connection
from gridmodel import InputError
from tests.adapters.junk import payloads_with
from tests.adapters.rigs import house, payloads, rig
from tests.brokers import Mosquitto, until
from tests.sites import START

READINGS = [
    {"field": "soc", "topic": "inverter", "path": "battery.soc", "scale": 0.01},
    {"field": "battery_kw", "topic": "inverter", "path": "battery.w", "scale": 0.001, "sign": -1},
    {"field": "load_kw", "topic": "meter/a"},
    {"field": "load_kw", "topic": "meter/b"},
]
POWER = {"field": "battery_kw", "topic": "set", "payload": '{"w": {value}}', "scale": 1000, "sign": -1}
POWER |= {"deadband_kw": 0.05, "release": "auto"}
LIMIT = {"field": "renewable_limit_kw", "topic": "limit", "scale": 1000, "deadband_kw": 0.05}


def mapped(*commands, readings=READINGS, **more):
    return {"adapter": "mapped", "reading": readings, "command": list(commands)} | more


def state(battery_kw=0):
    return {
        "inverter": json.dumps({"battery": {"soc": 50, "w": -1000 * battery_kw}}),
        "meter/a": "1",
        "meter/b": "0.5",
    }


@pytest.fixture
def site(tmp_path):
    return house(tmp_path, mapped(POWER))


@pytest.fixture(autouse=True)
def quick_tending(monkeypatch):
    monkeypatch.setattr("adapters.fleet.TEND_SECONDS", 0.01)


async def test_several_devices_make_one_microgrid_and_a_silent_one_is_missing(site, broker):
    async with rig(site, broker) as r:
        await r.say(state(2))
        assert (r.reading.soc, r.reading.battery_kw, r.reading.load_kw) == (0.5, 2, 1.5)
        r.clock.advance(100)
        assert "100 s old" in r.problems
        await r.say({"inverter": state()["inverter"], "meter/a": "1"})
        assert (r.reading.soc, r.reading.load_kw) == (0.5, None)


async def test_a_message_with_only_the_changed_keys_keeps_the_others(site, broker):
    async with rig(site, broker) as r:
        await r.say(state(2))
        await r.say({"inverter": '{"battery": {"soc": 51}}'})
        assert (r.reading.soc, r.reading.battery_kw, r.problems) == (0.51, 2, "")


async def test_a_mistyped_path_is_named(site, broker):
    async with rig(site, broker) as r:
        await r.say({"inverter": '{"battery": {"SoC": 51, "w": 0}}'})
        assert 'there is no field "soc"; did you mean "SoC"?' in r.problems


async def test_a_retained_value_counts_only_by_its_own_time(tmp_path, broker):
    readings = [
        {"field": "load_kw", "topic": "a", "path": "kw", "time_path": "at"},
        {"field": "grid_kw", "topic": "b"},
    ]
    site = house(tmp_path, mapped(readings=readings), battery=None)
    async with rig(site, broker, retained={"a": '{"kw": 2, "at": 1767571170}', "b": "2"}) as r:  # 30 s old
        assert (r.reading.load_kw, r.reading.grid_kw) == (2, None)
        r.clock.advance(61)
        assert r.reading is None


@pytest.mark.parametrize(("follows", "most_writes"), [(True, 1), (False, 11)])
async def test_288_equal_slots_cost_no_needless_write(tmp_path, broker, follows, most_writes):
    """A device that does not follow is reminded after 1, 2, 4... minutes: at most ten times in a day."""
    async with rig(house(tmp_path, mapped(POWER, max_age_seconds=1e6)), broker) as r:
        writes = await r.record("set")
        await r.say(state(2 if follows else 0))
        for slot in range(288):
            acks = await r.fleet.dispatch({"house": r.setpoint(2 + 0.01 * (slot % 3), seconds=600)})
            assert acks["house"].accepted
            r.clock.advance(300)
        await r.heard()
        assert payloads(writes)[0] == '{"w": -2000}'
        assert most_writes // 2 < len(writes) <= most_writes


async def test_rest_is_never_lost_in_the_deadband(site, broker):
    async with rig(site, broker) as r:
        writes = await r.record("set")
        await r.say(state())
        for battery_kw in (0.03, 0, 0.02, -0.0001):
            await r.send(battery_kw)
        assert payloads(writes) == ['{"w": -30}', '{"w": 0}']


async def test_the_lease_is_kept_for_a_device_that_has_none(site, broker):
    async with rig(site, broker) as r:
        writes = await r.record("set")
        await r.say(state())
        assert (await r.send(1, seconds=-1)).reason == "expired"
        await r.send(0, seconds=30)
        r.clock.advance(30)
        await until(lambda: len(writes) == 2)
        assert payloads(writes) == ['{"w": 0}', "auto"]


async def test_a_release_that_the_broker_missed_is_sent_when_it_returns(site, broker):
    async with rig(site, broker) as r:
        await r.say(state(1))
        await r.send(1)
        broker.stop()
        await until(lambda: not r.ours.connected)
        assert await r.fleet.release() == {"house": False}
        writes = []
        r.ours.subscribe("set", writes.append)  # in force before the fleet can publish again
        broker.start()
        await until(lambda: writes)
        assert payloads(writes) == ["auto"]


async def test_a_device_that_was_silent_at_its_release_is_released_again(site, broker):
    async with rig(site, broker) as r:
        writes = await r.record("set")
        await r.say(state(1))
        await r.send(1, seconds=600)
        r.clock.advance(100)
        await until(lambda: len(writes) == 2)
        assert (await r.send(1)).reason == "the device is silent"
        await r.say(state(1))
        await until(lambda: len(writes) == 3)
        assert payloads(writes)[1:] == ["auto", "auto"]


async def test_a_replaced_controller_sends_nothing_more(site, broker):
    async with rig(site, broker) as r:
        writes = await r.record("set")
        await r.say(state(1))
        await r.send(1)
        r.fleet.forget()
        r.clock.advance(100)
        await r.fleet.__aexit__()
        await r.heard()
        assert payloads(writes) == ['{"w": -1000}']


async def test_a_mode_and_two_magnitudes_are_written_in_order(tmp_path, broker):
    mode = {"field": "battery_kw", "topic": "set/mode", "payload": "manual", "release": "auto"}
    magnitudes = [{"field": f"{way}_kw", "topic": f"set/{way}"} for way in ("charge", "discharge")]
    async with rig(house(tmp_path, mapped(mode, *magnitudes)), broker) as r:
        writes = await r.record("set/#")
        await r.say(state())
        await r.send(1.5)
        await r.send(-2)
        await r.fleet.release()
        await r.heard()
        assert [f"{write.topic[4:]} {write.payload.decode()}" for write in writes] == [
            *("mode manual", "charge 1.500", "discharge 0.000"),
            *("charge 0.000", "discharge 2.000"),
            "mode auto",
        ]


async def test_a_glitch_in_the_load_never_reaches_a_grid_command_and_a_watchdog_is_fed(tmp_path, broker):
    command = {"field": "grid_kw", "topic": "set", "release": "auto", "repeat_seconds": 20}
    async with rig(house(tmp_path, mapped(command)), broker) as r:
        writes = await r.record("set")
        await r.say(state(2))
        await r.send(2, grid_kw=3.5)
        for count, glitch in enumerate(("6553.5", "-3276.8"), 2):
            await r.say({"meter/b": glitch})
            r.clock.advance(20)
            await until(lambda: len(writes) >= count)  # noqa: B023
        await r.send(2, grid_kw=6)
        assert payloads(writes) == ["3.500", "3.500", "3.500", "6.000"]


async def test_neither_rounding_nor_a_deadband_leaves_more_than_was_checked(tmp_path, broker):
    coarse = {"scale": 1, "decimals": 2, "release": "auto"}
    async with rig(house(tmp_path, mapped(POWER | coarse, LIMIT | coarse)), broker) as r:
        powers, limits = await r.record("set"), await r.record("limit")
        await r.say(state())
        for battery_kw, limit_kw in ((-1.999, 0.29), (-2.02, 0.32), (-1.98, 0.279), (0.009, 0.009)):
            await r.send(battery_kw, renewable_limit_kw=limit_kw)
        assert [json.loads(power)["w"] for power in payloads(powers)] == [1.99, 1.98, 0]
        assert payloads(limits) == ["0.29", "0.27", "0.00"]


@pytest.mark.parametrize(
    ("keys", "written"),
    [
        ({"max_kw": 0.8}, ["800", "500", "800"]),
        ({"max_kw": 0.8, "release": "auto"}, ["800", "500", "auto"]),
        ({"release": "800"}, ["800", "500", "800"]),
        ({"release": "-1"}, ["7000", "6000", "500", "-1"]),
    ],
)
async def test_the_owners_solar_limit_is_never_lifted(tmp_path, broker, keys, written):
    async with rig(house(tmp_path, mapped(POWER, LIMIT | keys)), broker) as r:
        limits = await r.record("limit")
        await r.say(state())
        for limit_kw in (7, 6, 0.5):
            await r.send(0, renewable_limit_kw=limit_kw)
        await r.fleet.release()
        await r.heard()
        assert payloads(limits) == written


async def test_a_released_battery_is_freed_while_the_solar_limit_holds(tmp_path, broker):
    mode = {"field": "battery_kw", "topic": "mode", "payload": "manual", "release": "own"}
    async with rig(house(tmp_path, mapped(mode, POWER, LIMIT | {"release": "off"})), broker) as r:
        writes = []
        for topic in ("mode", "set", "limit"):
            r.theirs.subscribe(topic, writes.append)
        await r.theirs.ready()
        await r.say(state(1))
        await r.send(1, renewable_limit_kw=2)
        for limit_kw in (2, 1):
            assert (await r.send(0, renewable_limit_kw=limit_kw, battery_released=True)).accepted
        await r.send(1, renewable_limit_kw=1)
        taken = ["manual", '{"w": -1000}']
        assert payloads(writes) == [*taken, "2000", "auto", "own", "1000", *taken]


async def test_a_value_dated_ahead_does_not_date_the_readings_after_it(tmp_path, broker):
    readings = [{"field": "load_kw", "topic": topic, "path": "kw", "time_path": "at"} for topic in "ab"]

    def dated(kw, seconds):
        return json.dumps({"kw": kw, "at": START.timestamp() + seconds})

    async with rig(house(tmp_path, mapped(readings=readings), battery=None), broker) as r:
        await r.say({"a": dated(1, 85), "b": dated(1, 0)})
        r.clock.advance(5)
        await r.say({"b": dated(3, 5)})
        assert (r.reading.load_kw, r.reading.time) == (4, START + timedelta(seconds=5))
        r.clock.advance(90)
        await r.say({"b": dated(3, 95)})
        assert r.fleet.latest("house").load_kw is None  # "a" arrived 95 s ago


async def test_a_devices_own_floor_and_an_outage_can_be_mapped(tmp_path, broker):
    more = [
        {"field": "min_soc", "topic": "floor", "scale": 0.01},
        {"field": "on_grid", "topic": "mains", "path": "up"},
        {"field": "on_grid", "topic": "backup", "sign": -1},
    ]
    async with rig(house(tmp_path, mapped(POWER, readings=READINGS + more)), broker) as r:
        seen = []
        for up, backup in (("true", "OFF"), ("false", "off"), ("1", "on"), ("true", "unavailable")):
            await r.say(state() | {"floor": "25", "mains": f'{{"up": {up}}}', "backup": backup})
            seen.append(r.fleet.latest("house").on_grid)
        assert (seen, r.reading.min_soc) == ([True, False, False, None], 0.25)


async def test_meters_may_disagree_for_a_moment_but_not_for_long(tmp_path, broker):
    site = house(tmp_path, mapped(POWER, readings=[*READINGS, {"field": "grid_kw", "topic": "grid"}]))
    async with rig(site, broker) as r:
        await r.say(state(3) | {"grid": "4.5"})
        assert r.problems == ""
        await r.say(state(-3))
        assert (r.reading.battery_kw, r.problems) == (3, "")
        r.clock.advance(11)
        assert r.reading is None
        assert "sign of battery_kw" in r.problems


async def test_a_device_may_have_a_broker_of_its_own(tmp_path, broker):
    with Mosquitto(tmp_path / "own") as own:
        site = house(tmp_path, mapped(POWER, mqtt={"broker": own.url}))
        async with rig(site, broker) as r, Connection(own.endpoint) as there:
            await r.say(state(1))
            assert r.reading is None
            await there.ready()
            there.publish("meter/a", "7")
            there.publish("meter/b", "1")
            await until(lambda: r.reading and r.reading.load_kw == 8)


def test_the_crash_note_names_what_stays(site):
    assert crash_notes(site) == [
        'house: the device has no lease. After a crash the last command on "set" stays in force, '
        "unless the device times out. `coopgrid release` frees it."
    ]


@pytest.mark.parametrize(
    ("device", "cause"),
    [
        (mapped(POWER | {"topic": "set/#"}), "must be one topic"),
        (mapped(POWER | {"topic": "a\nuser b"}), "must be one topic"),
        (mapped(POWER | {"scale": -1000}), "use sign = -1"),
        (mapped(POWER | {"payload": "{val}"}), "put {value} in its payload"),
        (mapped({"field": "battery_kw", "topic": "set"}), "no battery command has release"),
        (mapped(POWER, {"field": "renewable_limit_kw", "topic": "limit"}), "needs release"),
        (mapped(POWER, LIMIT | {"max_kw": 0.8, "release": "1600"}), "would lift the limit to 1.6 kW"),
        (mapped(POWER | {"max_kw": 3}), "max_kw is only for"),
        (mapped(readings=[READINGS[2] | {"invalid_means_zero": True}]), "needs valid_topic"),
        (mapped(readings=[READINGS[0] | {"invalid_means_zero": True, "valid_topic": "v"}]), "is for powers"),
        (mapped(POWER | {"field": "charge_kw"}), "go together"),
        (mapped(POWER, readings=READINGS[1:]), "needs readings for soc"),
        (mapped(POWER, readings=READINGS[:2]), "load_kw or grid_kw"),
        (mapped(POWER, {"field": "sent_kw", "link": "a-b", "topic": "t", "release": "0"}), 'no link "a-b"'),
        ({"adapter": "victrn", "portal_id": "a"}, 'did you mean "victron"'),
        ({"adapter": "victron", "portal_id": "+"}, "not safe in an MQTT topic"),
    ],
)
def test_a_mapping_that_cannot_work_is_refused(tmp_path, device, cause):
    with pytest.raises(InputError) as refusal:
        crash_notes(house(tmp_path, device))
    assert 'site.toml: microgrid "house"' in str(refusal.value)
    assert cause in str(refusal.value)


@pytest.fixture(scope="module")
def fuzzed_sites(tmp_path_factory):
    timed = {
        "field": "grid_kw",
        "topic": "inverter",
        "path": "w[]",
        "time_path": "soc",
        "valid_topic": "meter/a",
    }
    devices = [mapped(POWER, readings=[*READINGS, timed]), {"adapter": "victron", "portal_id": "p"}, {}]
    return [house(tmp_path_factory.mktemp("site"), device) for device in devices]


@given(
    st.lists(
        st.tuples(st.integers(0, 99), payloads_with(["battery", "soc", "w", "value"]), st.booleans()),
        max_size=8,
    )
)
def test_no_message_raises_past_an_adapter_or_gives_a_reading_that_is_not_finite(fuzzed_sites, messages):
    for site in fuzzed_sites:
        device, port = unconnected_device(site, "house")
        deliver = port.connection._router._deliver
        for pick, payload, retained in messages:
            deliver(Message(port.patterns[pick % len(port.patterns)], payload, retained))
        deliver(Message("N/p/full_publish_completed", b"{}"))
        assert "handler_failed" not in port.connection.dropped
        values = vars(device.reading()).values() if device.reading() else []
        assert all(math.isfinite(value) for value in values if isinstance(value, float))
