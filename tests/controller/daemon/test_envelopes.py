"""Operating envelopes from a real daemon, over a real broker and on the API."""

import contextlib
import json
import threading
from dataclasses import replace
from datetime import datetime, timedelta

import aiohttp
import numpy as np
import pytest

from adapters.acl import acl_text, site_grants
from adapters.mqtt import Connection
from adapters.protocol import Topics
from controller.control.envelopes.allocation import FeederEnvelopes
from controller.daemon import envelope_issuer
from controller.distributed.transport.topics import party_grants
from controller.planners import make_planner
from controller.planning.result import PlanningError
from gridmodel import load_site
from tests.brokers import Mosquitto, until
from tests.controller.control.test_envelopes import mixes, past_limits
from tests.daemons import bench
from tests.phases import one_cable, phase_site
from tests.sites import START, battery


@pytest.fixture
def street(tmp_path):
    homes = {name: {"load_kw": 1, "power_factor": 0.9, "battery": battery()} for name in "ab"}
    tables = {"tariff": {"import_price": "price"}, "forecast": {"method": "perfect"}}
    return one_cable(tmp_path / "site", homes, columns={"price": [0.1, 0.2, 0.9, 0.8]}, **tables)


@contextlib.asynccontextmanager
async def listening(endpoint, names="ab"):
    """The last message on each topic; None once it is cleared."""
    async with Connection(endpoint) as connection:
        heard = {}

        def hear(message):
            heard[message.topic.split("/")[-2]] = json.loads(message.payload or "null")

        for name in names:
            connection.subscribe(Topics("home").envelope(name), hear)
        await connection.ready()
        yield heard


async def issued(heard, condition=lambda message: message["slots"]):
    await until(lambda: len(heard) == 2 and heard["a"]["id"] == heard["b"]["id"] and condition(heard["a"]))
    return dict(heard)


async def fetched(rig, route):
    async with aiohttp.ClientSession() as http, http.get(f"{rig.url}/{route}") as response:
        return await (response.text() if route == "metrics" else response.json())


async def test_ranges_are_published_renewed_and_withdrawn(street, broker, tmp_path, monkeypatch):
    monkeypatch.setattr(envelope_issuer, "FOLLOW_SECONDS", 0)
    monkeypatch.setattr(envelope_issuer, "LOOK_SECONDS", 0.05)
    async with listening(broker.endpoint) as heard:
        async with bench(street, broker, tmp_path / "state") as rig:
            await rig.dispatched()
            first = await issued(heard, lambda message: len(message["slots"]) == 4)
            assert datetime.fromisoformat(first["a"]["valid_until"]) == START + timedelta(seconds=60)
            for t, slots in enumerate(zip(first["a"]["slots"], first["b"]["slots"], strict=True)):
                ends_kw = np.array([[slot["grid_min_kw"], slot["grid_max_kw"]] for slot in slots]).T
                kvar = np.array([slot["reactive_kvar"] + slot["load_kvar"] for slot in slots])
                grid_kva = mixes(ends_kw, np.random.default_rng(t)) + 1j * kvar
                assert past_limits(street, grid_kva, np.ones(1)).max() <= 1
                planned_kw = rig.decision.plan.grid_kw[:, t]
                assert planned_kw.clip(*ends_kw) == pytest.approx(planned_kw, abs=0.01)
                assert kvar == pytest.approx(0.4843) and np.diff(ends_kw, axis=0).min() > 1

            present, shown = first["a"]["slots"][0], (await fetched(rig, "api/v1/status"))["microgrids"][0]
            assert present["grid_min_kw"] - 1e-3 <= shown["grid_min_kw"]  # the fast loop's band lies inside
            assert shown["grid_max_kw"] <= present["grid_max_kw"] + 1e-3
            assert shown["envelope"]["grid_max_kw"] == present["grid_max_kw"]
            api = await fetched(rig, "api/v1/envelopes?microgrid=b")
            assert api["published"] and api["microgrids"] == {"b": first["b"]["slots"]}
            assert "no microgrid is named" in (await fetched(rig, "api/v1/envelopes?microgrid=x"))["error"]
            sample = f'{{bound="max",microgrid="a"}} {1000 * present["grid_max_kw"]}'
            assert f"coopgrid_envelope_watts{sample}" in await fetched(rig, "metrics")

            await rig.dispatched(25)
            await issued(heard, lambda message: message["valid_until"] > first["a"]["valid_until"])
            rig.devices["a"].values["renewable_kw"] = 12.0
            await rig.dispatched(1)
            moved = (await issued(heard, lambda message: message["slots"][0]["grid_kw"] < 3))["a"]["slots"][0]
            assert moved["grid_kw"] < present["grid_min_kw"]
            assert moved["grid_min_kw"] <= round(rig.decision.verdict.grid_kw[0], 4) <= moved["grid_max_kw"]

            rig.devices["a"].values["renewable_kw"], rig.devices["b"].silent = 0.0, True
            await rig.dispatched(100)
            await until(lambda: any("no fresh telemetry" in (s["reason"] or "") for s in heard["b"]["slots"]))
            rig.daemon.pause()
            paused = await issued(heard, lambda message: message["rung"] == "pause")
            assert [slot["reason"] for slot in paused["a"]["slots"]] == [None]
        await issued(heard, lambda message: message["reason"] == "the controller has stopped")
    async with listening(broker.endpoint) as late:
        assert (await issued(late, bool))["a"]["slots"] == []


async def test_with_no_plan_the_present_slot_has_a_range_and_a_reload_clears_it(street, broker, tmp_path):
    class Failing:
        def plan(self, *_):
            raise PlanningError("no solver")

    async with (
        listening(broker.endpoint) as heard,
        bench(street, broker, tmp_path / "state", planner=Failing()) as rig,
    ):
        await rig.dispatched()
        message = (await issued(heard))["a"]
        assert message["rung"] == "rule" and [slot["reason"] for slot in message["slots"]] == [None]
        await rig.daemon.reload(replace(load_site(street.path), feeder=None))
        await until(lambda: heard == {"a": None, "b": None})
        assert (await fetched(rig, "api/v1/envelopes"))["reason"] == "there is no feeder here"


async def test_work_that_hangs_delays_no_setpoint_and_its_ranges_run_out(
    street, broker, tmp_path, monkeypatch
):
    entered, leave = threading.Event(), threading.Event()
    async with listening(broker.endpoint) as heard, bench(street, broker, tmp_path / "state") as rig:
        await rig.dispatched()
        await issued(heard)
        monkeypatch.setattr(FeederEnvelopes, "envelope", lambda *_: (entered.set(), leave.wait(60), 1 / 0))
        await rig.dispatched(25)
        await until(entered.is_set)
        await rig.dispatched(40)
        assert rig.devices["a"].last.issued_at == rig.clock.now()
        assert (await fetched(rig, "api/v1/envelopes"))["microgrids"] == {"a": [], "b": []}
        leave.set()
        await issued(heard, lambda message: "could not be worked out" in (message["reason"] or ""))


def limited(folder, **limit):
    homes = {"a": {"load_kw": 1, "battery": battery()} | limit.pop("own"), "b": {"load_kw": 1}}
    return one_cable(folder / "site", homes, forecast={"method": "perfect"}, **limit)


async def test_a_limit_that_falls_and_a_meter_that_leaves_its_range_do_not_wait_for_a_plan(broker, tmp_path):
    site = limited(
        tmp_path,
        own={"max_import_kw": "cap", "stale_import_kw": 3},
        signal={"cap": {"source": "mqtt", "topic": "dso/cap"}},
    )
    planner, may_plan = make_planner(site), threading.Event()

    class Slow:
        def plan(self, *inputs):
            may_plan.wait(20)
            return planner.plan(*inputs)

    may_plan.set()
    async with (
        listening(broker.endpoint) as heard,
        bench(site, broker, tmp_path / "state", planner=Slow()) as rig,
    ):
        await rig.dispatched()
        await issued(heard, lambda message: message["slots"] and message["slots"][0]["grid_max_kw"] == 3)
        may_plan.clear()
        try:
            await rig.connection.publish("dso/cap", "0.25")
            await rig.advance(3)
            await until(lambda: rig.daemon._control_loop.machine.planning)
            await rig.connection.publish("dso/cap", "0.125")
            await until(lambda: heard["a"]["slots"][0]["grid_max_kw"] == 0.125, 5)
            rig.devices["b"].values["load_kw"] = kw = round(heard["b"]["slots"][0]["grid_max_kw"] + 0.2, 2)
            await rig.advance(1)
            await until(lambda: heard["b"]["slots"][0]["grid_kw"] == kw, 5)
            assert rig.daemon._control_loop.machine.planning
        finally:
            may_plan.set()


async def test_no_issue_outlasts_a_known_fall_and_the_next_obeys_it_early(broker, tmp_path):
    site = limited(tmp_path, own={"max_export_kw": "cap"}, columns={"cap": [2, 0.5, 0.5, 0.5]})
    fall = START + timedelta(hours=1)
    async with (
        listening(broker.endpoint) as heard,
        bench(site, broker, tmp_path / "state", time=fall - timedelta(seconds=12)) as rig,
    ):
        await rig.dispatched()
        before = (await issued(heard))["a"]
        assert (before["slots"][0]["grid_min_kw"], before["valid_until"]) == (-2, fall.isoformat())
        await rig.advance(8)
        after = (await issued(heard, lambda message: message["valid_until"] > fall.isoformat()))["a"]
        assert after["slots"][0]["grid_min_kw"] == -0.5


async def test_a_released_cars_draw_is_not_exempt_and_the_fullest_phase_of_a_fuse_ends_the_range(
    broker, tmp_path
):
    """Phase a has 0.68 kW left of its 16 A, and the battery takes a third of its power there."""
    car = {"name": "car", "max_kw": 11}
    homes = [
        {"name": "a", "bus": "1", "battery": battery(), "max_amps": 16, "phase_voltage_v": 230},
        {"name": "b", "bus": "1", "max_controllable_kw": "cap", "ev": [car]},
    ]
    tables = {"columns": {"cap": [4.2] * 4}, "forecast": {"method": "perfect"}}
    site = phase_site(tmp_path / "site", [("0", "1", 0.01, 0.01, 0.02, 0.02, "")], homes, **tables)
    async with listening(broker.endpoint) as heard, bench(site, broker, tmp_path / "state") as rig:
        rig.devices["a"].values |= {"load_kw": 3.0, "phase_kw": (3.0, 0.0, 0.0)}
        rig.devices["a"].follows = False
        rig.devices["b"].values |= {"soc": None, "battery_kw": None, "assets": {"car": {"kw": 3.0}}}
        await rig.dispatched()
        a, b = (message["slots"][0] for _, message in sorted((await issued(heard)).items()))
        assert a["grid_max_kw"] == pytest.approx(3 + 3 * 0.68, abs=0.01)
        assert b["grid_max_kw"] == pytest.approx(4.2 + 1)


def test_among_agents_only_its_owners_devices_may_read_an_envelope_and_a_heartbeat_gets_through(tmp_path):
    source = {"source": "mqtt", "topic": "dso/cap", "heartbeat_topic": "dso/alive"}
    site = limited(tmp_path, own={"max_import_kw": "cap", "stale_import_kw": 3}, signal={"cap": source})
    grants, topic = (
        party_grants(site, {"@operator": [], "a": ["cap"], "b": []}, False),
        Topics("home").envelope("a"),
    )
    assert not any(set("+#") & set(pattern) for grant in grants for pattern in grant.read)
    assert [grant.user for grant in grants if topic in grant.read] == ["a"]
    assert [grant.user for grant in grants if topic in grant.write] == ["a-agent"]
    assert [grant.user for grant in grants if "dso/alive" in grant.read] == ["a-agent"]


async def test_a_shadow_and_a_standby_publish_nothing(street, broker, tmp_path):
    async with listening(broker.endpoint) as heard:
        async with bench(street, broker, tmp_path / "shadow", shadow=True) as shadow:
            await shadow.dispatched()
            await until(lambda: getattr(shadow.daemon.status().envelopes, "envelopes", None))
            api = await fetched(shadow, "api/v1/envelopes")
            assert api["microgrids"]["a"] and not api["published"]
        async with Connection(broker.endpoint) as peer:
            await peer.ready()
            await peer.publish(Topics("home").leader, json.dumps({"id": "peer", "term": 5}), retain=True)
            async with bench(street, broker, tmp_path / "standby", leading=False) as standby:
                await standby.advance(1)
                assert (await fetched(standby, "api/v1/envelopes"))["reason"] == "this controller stands by"
        assert heard == {}


async def test_under_the_generated_acl_a_device_reads_its_own_envelope_alone(street, tmp_path):
    with Mosquitto(tmp_path, acl=acl_text(site_grants(street))) as broker:
        device, ours = (replace(broker.endpoint, username=user) for user in ("a", "coopgrid"))
        async with listening(device) as heard, Connection(ours) as controller:
            await controller.ready()
            for name in "ba":
                await controller.publish(Topics("home").envelope(name), "1")
            await until(lambda: heard)
            assert heard == {"a": 1}
