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
from controller.planning.result import PlanningError
from gridmodel import load_site
from tests.brokers import Mosquitto, until
from tests.controller.control.test_envelopes import mixes, past_limits
from tests.daemons import bench
from tests.phases import one_cable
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
