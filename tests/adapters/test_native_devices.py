import asyncio
import json
from dataclasses import replace
from datetime import timedelta

import pytest
from paho.mqtt import publish

from adapters.clock import FollowedClock
from adapters.protocol import Topics
from gridmodel import Ack, load_site
from tests.adapters.rigs import rig
from tests.brokers import until
from tests.sites import START, battery, write_site

TOPICS = Topics("home")
TELEMETRY, SETPOINT, ACK = (f"coopgrid/v1/home/house/{leaf}" for leaf in ("telemetry", "setpoint", "ack"))


@pytest.fixture
def site(tmp_path):
    microgrids = [{"name": name, "load_kw": 1, "battery": battery()} for name in ("house", "barn")]
    link = {"from": "house", "to": "barn", "resistance_ohm": 1, "voltage_kv": 1, "max_kw": 5}
    return load_site(write_site(tmp_path, microgrid=microgrids, link=[link]))


def told(seconds=0, **changes):
    time = (START + timedelta(seconds=seconds)).isoformat()
    return json.dumps(
        {"time": time, "soc": 0.5, "load_kw": 2, "renewable_kw": 0.5, "battery_kw": 0} | changes
    )


def answer(devices, **ack):
    def hear(message):
        devices.publish(ACK, json.dumps({"id": json.loads(message.payload)["id"]} | ack))

    devices.subscribe(SETPOINT, hear)
    return devices.ready()


async def test_a_retained_reading_of_a_stopped_meter_is_stale(site, broker):
    async with rig(site, broker, retained={TELEMETRY: told(-3600)}) as r:
        assert r.reading is None
        assert "3600 s old" in r.problems


async def test_a_broken_microgrid_leaves_the_other_alone(site, broker):
    async with rig(site, broker) as r:
        await r.say({TELEMETRY: "", TOPICS.telemetry("barn"): told()})
        assert (r.reading, r.problems) == (None, f"{TELEMETRY}: the payload is empty")
        assert r.fleet.validation("barn").reading.load_kw == 2
        await r.say({TELEMETRY: told()})
        assert (r.reading.load_kw, r.problems) == (2, "")


async def test_a_late_reading_does_not_replace_a_newer_one(site, broker):
    async with rig(site, broker) as r:
        await r.say({TELEMETRY: told(0, load_kw=3)})
        await r.say({TELEMETRY: told(-5, load_kw=4)})
        assert r.reading.load_kw == 3


async def test_one_reading_from_the_future_does_not_block_those_after_it(site, broker):
    async with rig(site, broker) as r:
        await r.say({TELEMETRY: told(86400)})
        assert r.reading is None
        await r.say({TELEMETRY: told(1, load_kw=4)})
        assert r.reading.load_kw == 4


@pytest.mark.parametrize("ahead", [85, 100])
async def test_the_readings_after_one_dated_a_little_ahead_are_used(site, broker, ahead):
    async with rig(site, broker) as r:
        await r.say({TELEMETRY: told(ahead)})
        assert r.reading is None or r.reading.time == START
        r.clock.advance(20)
        await r.say({TELEMETRY: told(-5, load_kw=4)})  # from a clock that is behind
        assert r.reading.load_kw == 4


async def test_a_release_carries_no_power_from_a_reading(site, broker):
    async with rig(site, broker) as r:
        sent = await r.record(SETPOINT)
        await r.say({TELEMETRY: told(load_kw=6553.5)})
        await r.fleet.release(["house"])
        await r.heard()
    release = json.loads(sent[0].payload)
    assert (release["grid_kw"], release["battery_kw"], release["battery_released"]) == (0, 0, True)


async def test_a_dispatch_gets_each_devices_own_answer(site, broker):
    async with rig(site, broker) as r:
        await answer(r.theirs, accepted=False, reason="too hot")
        assert await r.send(1, id="s1") == Ack(id="s1", accepted=False, reason="too hot")


async def test_only_what_was_checked_for_a_microgrid_reaches_it(site, broker):
    async with rig(site, broker) as r:
        sent, passed = await r.record("coopgrid/v1/home/+/setpoint"), r.setpoint(1)
        for batch in {"house": passed.setpoint}, {"barn": passed}, {"house": passed, "barn": passed}:
            with pytest.raises(TypeError, match="only what the gate has checked for it"):
                await r.fleet.dispatch(batch)
        raised = replace(passed.setpoint, battery_kw=50)
        with pytest.raises((TypeError, ValueError), match="token"):  # ValueError before Python 3.13
            await r.fleet.dispatch({"house": replace(passed, setpoint=raised)})
        with pytest.raises(TypeError, match="only the gate"):
            await r.fleet.dispatch({"house": replace(passed, setpoint=raised, token=object())})
        await r.fleet.dispatch({"house": passed}, 0.05)
        await r.heard()
        assert [(m.topic, json.loads(m.payload)["battery_kw"]) for m in sent] == [(SETPOINT, 1)]


async def test_a_retained_ack_or_one_for_another_setpoint_is_no_answer(site, broker):
    async with rig(site, broker, retained={ACK: '{"id": "s1", "accepted": true}'}) as r:
        await answer(r.theirs, accepted=True, id="s0")
        assert await r.fleet.dispatch({"house": r.setpoint(1, id="s1")}, 0.2) == {"house": None}


async def test_a_flood_from_one_microgrid_does_not_cost_another_its_ack(site, broker):
    async with rig(site, broker) as r:
        await answer(r.theirs, accepted=True)
        flood = [(TOPICS.telemetry("barn"), told())] * 3000
        await asyncio.to_thread(publish.multiple, flood, "127.0.0.1", broker.port)
        assert (await r.send(1)).accepted
        assert r.fleet.validation("barn").reading.load_kw == 2


async def test_leaving_releases_only_what_was_commanded_with_a_brief_rest(site, broker):
    async with rig(site, broker) as r:
        sent = await r.record("coopgrid/v1/home/+/setpoint")
        await answer(r.theirs, accepted=True)
        await r.send(3, renewable_limit_kw=1, links={"house-barn": 2})
        await r.fleet.__aexit__()
        await r.heard()
    assert [message.topic for message in sent] == [SETPOINT, SETPOINT]
    rest = json.loads(sent[1].payload)
    assert (rest["battery_kw"], rest["renewable_limit_kw"], rest["links"]) == (0, None, {"house-barn": 0})
    assert rest["valid_until"] == "2026-01-05T00:00:02+00:00"


async def test_a_followed_clock_takes_only_sound_ticks(site, broker):
    async with rig(site, broker) as r:
        clock = FollowedClock(r.ours, TOPICS)
        await r.ours.ready()
        await r.say({TOPICS.clock: '{"time": "2026-01-05T01:00:00+01:00", "step_seconds": 900}'})
        await r.say({TOPICS.clock: '{"time": "soon"}'})
        assert (await clock.tick(), clock.step_seconds) == (START, 900)
        later = asyncio.create_task(clock.tick(after=START))
        await r.say({TOPICS.clock: '{"time": "2026-01-05T00:15:00Z"}'})
        assert await later == START + timedelta(minutes=15)


async def test_a_microgrid_behind_a_lost_broker_says_so(site, broker):
    async with rig(site, broker) as r:
        broker.stop()
        await until(lambda: not r.ours.connected)
        assert r.problems.startswith(f"no connection to {broker.url}")
        assert await r.fleet.dispatch({"house": r.setpoint(1)}) == {"house": None}
