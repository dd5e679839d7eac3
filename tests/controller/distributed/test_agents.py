"""The agents as daemons over a real broker, in closed loop with the plant."""

import json
from collections import defaultdict
from dataclasses import replace

import aiohttp
import numpy as np
import pytest

from adapters.mqtt import Connection
from controller.distributed.admm.messages import OPERATOR
from controller.distributed.admm.planner import AdmmPlanner
from controller.studies.closed_loop import closed_loop
from gridmodel import InputError
from tests.brokers import record, until
from tests.relay import unreliable
from tests.variants import first_problem, variant

PATIENT = {"solve_seconds": 200}  # no deadline passes on a busy machine


@pytest.fixture
def site(tmp_path):
    """From 12:30. At 13:00 the feeder is under its voltage limit at rest."""
    return variant(tmp_path / "site", hours=4, from_hour=12.5, control=PATIENT)


def rungs(decisions):
    return {name: str(decision.rung) for name, decision in decisions.items()}


def assert_links_match(site, setpoints):
    for link in site.links:
        ends = [setpoints[name].links.get(link.name, 0) for name in (link.source, link.target)]
        assert ends[0] == ends[1]


@pytest.mark.slow
async def test_lost_late_and_repeated_messages_change_nothing(site, agents):
    own = replace(site, control=site.control.model_copy(update={"method": "admm"}))
    in_one_process = [decision for decision, _ in closed_loop(own, site.start, 3, "noisy")]
    async with agents(site, unreliable(seed=3, lost=0.05, repeated=0.2, late_seconds=0.5)) as group:
        for expected in in_one_process:
            decisions, setpoints = await group.slot()
            assert set(rungs(decisions).values()) == {"plan"}
            assert {decision.plan.iterations for decision in decisions.values()} == {expected.plan.iterations}
            battery_kw = [setpoints[name].battery_kw for name in site.index]
            assert battery_kw == pytest.approx(expected.step.battery_kw, abs=1e-3)
            assert setpoints["mg2"].links["mg2-mg3"] == pytest.approx(expected.step.sent_kw[2], abs=1e-3)
            assert_links_match(site, setpoints)
        assert sum(relay.lost for relay in group.relays.values()) > 10
        assert group.plant.tally.violations == 0 < group.plant.tally.idle_violations
        async with aiohttp.ClientSession() as http:
            for url in group.urls.values():
                assert (await http.get(f"{url}/readyz")).status == 200
                metrics = await (await http.get(f"{url}/metrics")).text()
                assert 'coopgrid_decisions_total{rung="plan"} 3.0' in metrics
                rounds = sum(decision.plan.iterations for decision in in_one_process)
                assert f"coopgrid_plan_iterations_sum {rounds}.0" in metrics


@pytest.mark.slow
async def test_the_rest_carry_on_without_a_dead_agent_and_it_rejoins(site, agents):
    async with agents(site) as group:
        await group.slot()
        await group.kill("mg2")
        decisions, setpoints = await group.slot(dead=["mg2"])
        assert rungs(decisions) == {"mg1": "plan", "mg3": "plan"}
        assert setpoints["mg1"].links["mg1-mg2"] == setpoints["mg3"].links["mg2-mg3"] == 0
        assert setpoints["mg1"].links["mg1-mg3"] == setpoints["mg3"].links["mg1-mg3"] != 0
        await group.start("mg2")
        decisions, setpoints = await group.slot()
        assert set(rungs(decisions).values()) == {"plan"}
        assert setpoints["mg2"].links["mg2-mg3"] != 0
        assert_links_match(site, setpoints)
        assert group.plant.tally.violations == 0 < group.plant.tally.idle_violations


@pytest.mark.slow
async def test_a_neighbour_that_stops_answering_is_left_out_at_the_deadline(tmp_path, agents):
    site = variant(tmp_path / "site", hours=2, from_hour=9, control={"solve_seconds": 24})

    def fate(topic, payload):
        word = json.loads(payload)
        muted = topic.endswith("mg1/to/mg2") and word["kind"] == "letter" and word["message"]["round"] > 2
        return [] if muted else [(0, payload)]

    async with agents(site, fate) as group:
        decisions, setpoints = await group.slot()
        assert set(rungs(decisions).values()) == {"plan"}
        assert setpoints["mg1"].links["mg1-mg2"] == 0 != setpoints["mg1"].links["mg1-mg3"]
        assert_links_match(site, setpoints)


@pytest.mark.slow
async def test_on_a_slow_network_the_parties_settle_before_time_runs_out(tmp_path, agents):
    site = variant(tmp_path / "site", hours=6, from_hour=13, control={"solve_seconds": 12})
    unhurried = AdmmPlanner(site).plan(*first_problem(site))
    async with agents(site, lambda topic, payload: [(0.4, payload)]) as group:
        decisions, setpoints = await group.slot()
        assert set(rungs(decisions).values()) == {"plan"}
        assert decisions["mg1"].plan.iterations < unhurried.iterations
        assert_links_match(site, setpoints)
        assert group.plant.tally.violations == 0 < group.plant.tally.idle_violations


@pytest.mark.slow
async def test_without_the_operator_microgrids_keep_to_what_it_last_checked_and_then_rest(tmp_path, agents):
    site = variant(tmp_path / "site", hours=1, from_hour=12.5, control=PATIENT)
    async with agents(site) as group:
        agreed, _ = await group.slot()
        await group.kill(OPERATOR)
        decisions, setpoints = await group.slot()
        for name, decision in decisions.items():
            assert (decision.rung, decision.because) == ("last_plan", ("no plan: the operator is silent",))
            assert setpoints[name].battery_kw == pytest.approx(agreed[name].plan.battery_kw[0, 1], abs=1e-3)
        assert_links_match(site, setpoints)
        assert group.plant.tally.violations == 0 < group.plant.tally.idle_violations
        decisions, setpoints = await group.slot()
        assert set(rungs(decisions).values()) == {"rule"}
        assert not any(each.battery_kw or any(each.links.values()) for each in setpoints.values())
        with pytest.raises(InputError, match="the feeder's operator has agreed to 0 to 0 kW"):
            group.daemons["mg1"].override("mg1", -10, minutes=5)


@pytest.mark.slow
async def test_an_agent_that_starts_within_a_slot_gets_a_new_negotiation(site, agents):
    async with agents(site, without=["mg2"]) as group, group.plant.held():
        await until(lambda: group.plant.setpoints.keys() == {"mg1", "mg3"})
        assert group.plant.setpoints["mg3"].links["mg2-mg3"] == 0
        await group.start("mg2")

        def flows():
            return {each.links["mg2-mg3"] for name, each in group.plant.setpoints.items() if name != "mg1"}

        await until(lambda: "mg2" in group.plant.setpoints and len(flows()) == 1 and flows() != {0})


@pytest.mark.slow
async def test_a_link_stops_when_its_other_end_does_not_hold_the_same_flow(site, agents, monkeypatch):
    monkeypatch.setattr("controller.control.timing.SIMULATED_ANSWER_SECONDS", 3)

    def fate(topic, payload):
        word = json.loads(payload)
        if topic.endswith("mg2/to/mg3") and word.get("sent_kw"):
            word["sent_kw"] += 5
        return [(0, json.dumps(word).encode())]

    async with agents(site, fate) as group, group.plant.held():
        setpoints = group.plant.setpoints
        await until(lambda: len(setpoints) == 3 and setpoints["mg3"].links["mg2-mg3"] != 0)
        await until(lambda: setpoints["mg3"].links["mg2-mg3"] == setpoints["mg2"].links["mg2-mg3"] == 0, 60)
        assert any("does not hold" in event.text for event in group.daemons["mg3"].events())


@pytest.mark.slow
async def test_a_paused_microgrid_is_planned_around_and_a_paused_operator_rests_all(site, agents):
    async with agents(site) as group:
        group.daemons["mg2"].pause()
        decisions, setpoints = await group.slot()
        assert rungs(decisions) == {"mg1": "plan", "mg2": "pause", "mg3": "plan"}
        assert setpoints["mg3"].links["mg2-mg3"] == 0 != setpoints["mg3"].links["mg1-mg3"]
        group.daemons[OPERATOR].pause()
        await until(lambda: not group.daemons["mg1"].status().decision.step.sent_kw.any())
        _, setpoints = await group.slot()
        assert not any(each.battery_kw or any(each.links.values()) for each in setpoints.values())


def numbers(document, field=""):
    """Each float that is not zero, with the path of its field."""
    if isinstance(document, dict):
        return [n for key, part in document.items() for n in numbers(part, f"{field}.{key}".lstrip("."))]
    if isinstance(document, list):
        return [n for part in document for n in numbers(part, field)]
    return [(field, document)] if isinstance(document, float) and document else []


@pytest.mark.parametrize("linked", [True, False])
@pytest.mark.slow
async def test_only_what_a_meter_would_show_passes_between_parties(tmp_path, agents, linked):
    """With no links, the meter shows the net load whenever the battery is idle."""

    def change(document):  # values that cannot turn up by chance
        for n, microgrid in enumerate(document["microgrid"]):
            microgrid["power_factor"] = 0.9137 + n / 100
            microgrid["battery"] = {
                "capacity_kwh": 101.73 + n,
                "max_charge_kw": 29.173 + n,
                "max_discharge_kw": 27.519 + n,
                "charge_efficiency": 0.9437 + n / 100,
                "discharge_efficiency": 0.9713 + n / 100,
                "min_soc": 0.2117 + n / 100,
                "max_soc": 0.9617 + n / 100,
                "initial_soc": 0.7319 + n / 100,
                "wear_cost_per_kwh": 0.01137 + n / 1000,
            }
        if not linked:
            del document["link"]

    site = variant(tmp_path / "site", hours=6, from_hour=12, change=change, control=PATIENT)
    async with agents(site) as group:
        everything, secrets = record(group.connection, "#"), defaultdict(list)
        await group.connection.ready()
        for _ in range(2):
            decisions, _ = await group.slot()
            await until(lambda: any(b'"slots":[{' in m.payload for m in everything if "/envelope" in m.topic))
            for name, decision in decisions.items():
                forecast, plan, cell = decision.forecast, decision.plan, site.microgrids[site.index[name]]
                load_kw, renewable_kw = forecast.load_kw[0], forecast.renewable_kw[0]
                stored_kwh = np.append(plan.energy_kwh[0], decision.state.stored_kwh[0])
                secrets["net load"] += list(load_kw - renewable_kw)
                secrets["load"] += list(load_kw)
                secrets["generation"] += list(renewable_kw)
                secrets["battery power"] += list(plan.battery_kw[0])
                secrets["soc"] += [*stored_kwh, *stored_kwh / cell.battery.capacity_kwh]
                secrets["parameter"] += [
                    cell.power_factor,
                    *(n for _, n in numbers(cell.battery.model_dump())),
                ]
    # A load that equals a net load, as it does with no generation, is counted as that.
    secrets["load"] = [kw for kw in secrets["load"] if not np.isclose(kw, secrets["net load"], 1e-7, 0).any()]

    def leaks(messages):
        """Which kind of value reached which receiver, in which field."""
        told = [(m.topic.split("/")[-1], *n) for m in messages for n in numbers(json.loads(m.payload))]
        sizes, found = np.abs([number for *_, number in told]), set()
        for kind, values in secrets.items():
            own = [abs(value) for value in values if abs(value) > 1e-3]
            same = np.isclose(sizes[:, None], own, rtol=1e-7, atol=0).any(axis=1)
            found |= {(kind, *told[n][:2]) for n in np.flatnonzero(same)}
        return found

    between = [message for message in everything if "/to/" in message.topic]
    others = {message.topic.rsplit("/", 1)[1] for message in everything if "/to/" not in message.topic}
    assert others <= {"telemetry", "setpoint", "ack", "clock", "status", "leader", "envelope"}
    assert len(between) > (300 if linked else 100)
    telemetry = [message for message in everything if message.topic.endswith("/telemetry")]
    assert {kind for kind, *_ in leaks(telemetry)} >= {"load", "generation", "soc"}
    grid_power = () if linked else ("message.position.kw", "message.report.offer.grid_kw")
    assert leaks(between) == {("net load", OPERATOR, field) for field in grid_power}
    # An envelope is for its owner's devices, and shows the broker no more than the operator hears.
    envelopes = [message for message in everything if message.topic.endswith("/envelope")]
    slots = [slot for message in envelopes for slot in json.loads(message.payload)["slots"]]
    assert any(slot["grid_max_kw"] is not None for slot in slots)
    told = {key for slot in slots for key, value in slot.items() if isinstance(value, float)}
    assert told == {"grid_min_kw", "grid_max_kw", "grid_kw", "reactive_kvar"}
    assert not any(word in m.payload for m in between for word in (b"load", b"soc", b"battery", b"renewable"))
    # Reactive power follows the load: it goes to the operator alone, and only for slots near a limit.
    told = [m for m in between if json.loads(m.payload).get("message", {}).get("report", {}).get("kvar")]
    assert {message.topic.split("/")[-1] for message in told} == {OPERATOR}
    slots = {slot for message in told for slot in json.loads(message.payload)["message"]["report"]["kvar"]}
    assert len(slots) <= 4 < site.control.horizon_slots


async def test_the_acl_keeps_an_agent_to_its_own_topics(site, agents):
    async with agents(site) as group:
        root, endpoint = f"coopgrid/v1/{site.name}", replace(group.connection.endpoint, username="mg1-agent")
        async with Connection(endpoint) as mg1:
            seen, written = record(mg1, "#"), record(group.connection, "#")
            await mg1.ready()
            await group.slot()
            for topic in ("mg2/setpoint", "mg2/to/mg3", f"{OPERATOR}/to/mg2", "mg1/to/mg2"):
                await mg1.publish(f"{root}/{topic}", b"probe")
            await until(lambda: any(message.payload == b"probe" for message in written))
    assert [m.topic for m in written if m.payload == b"probe"] == [f"{root}/mg1/to/mg2"]
    topics = {message.topic.removeprefix(f"{root}/") for message in seen}
    assert {"mg1/telemetry", "mg2/to/mg1"} <= topics
    assert all("mg1" in topic or topic.endswith(("status", "clock")) for topic in topics)
