"""The closed loop with reactive power, judged on the plant."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from controller.control.decision import FallbackLevel
from controller.control.protection import Protection
from controller.planning.result import PlanningError
from controller.replay import replay
from controller.state.decisions import StoredDecision, account_of, arrays_of, site_digest
from simulator.scenario import TrueDevice
from tests.loops import loop_for, run
from tests.phases import phase_site
from tests.reactive_sites import SELLS, farm_site
from tests.simulator.small_sites import write_rows
from tests.sites import START, battery


def farm_loop(folder, pv_kw, minutes=60, device=None, forecast="perfect", seconds=20, **changes):
    site = farm_site(folder, pv_kw, minutes, tables={"forecast": {"risk": 0.5}}, **changes)  # so no margin
    return loop_for(site, forecast=forecast, seconds=seconds, device=device)


def over_pu(trace):
    """In each step."""
    return np.array([outcome.voltage_pu.max() - 1.05 for outcome in trace.outcomes])


def kvar(trace):
    return np.array([outcome.reactive_kvar[0, -1] for outcome in trace.outcomes])


def test_it_saves_curtailment_with_no_violation(tmp_path):
    sun_kw = [20, 60, 80, 40]
    with_it, without = (
        run(farm_loop(tmp_path / str(q), sun_kw, max_kvar=q, seconds=None), 240).whole for q in (30, 0)
    )
    assert not (with_it.violations or without.violations)
    assert with_it.curtail_kw.sum() == pytest.approx(0, abs=0.01) and without.curtail_kw.sum() > 30
    assert with_it.reactive_kvar[0] == pytest.approx([0, 5.7, 22.5, 0], abs=0.3)


def test_sun_that_nobody_foresaw_takes_spare_reactive_power_and_gives_it_back(tmp_path):
    sun_kw = [30] * 1 + [70] * 5 + [30] * 54
    trace = run(farm_loop(tmp_path, sun_kw, minutes=1, forecast="persistence", seconds=10), 7)
    made_kw, absorbed = -trace.grid_kw, kvar(trace)
    assert not trace.whole.violations
    assert made_kw[12:36] == pytest.approx(70, abs=0.01) and len(set(absorbed[12:36])) == 1
    assert 14 < absorbed[12] < 23 and not absorbed[:6].any() and not absorbed[37:].any()


@pytest.mark.parametrize("tracks_band", [False, True])
def test_the_rating_holds_as_sun_comes_and_goes(tmp_path, tracks_band):
    sun_kw = [70, 95, 95, 60, 40, 95] + [70] * 54
    cells, device = battery(capacity_kwh=1, initial_soc=1), {"tracks_band": tracks_band}
    loop = farm_loop(tmp_path, sun_kw, 1, device, "persistence", 10, max_kva=75, battery=cells)
    trace = run(loop, 6)
    assert not trace.whole.violations and loop.in_force.rung == "plan"
    assert kvar(trace) == pytest.approx([lease.reactive_kvar for lease in trace.leases], abs=0.01)
    assert -trace.grid_kw[12:18] == pytest.approx(73, abs=1)


def test_three_phases_are_held_as_their_sun_moves(tmp_path):
    write_rows(tmp_path / "series.csv", 1, {"a": [2, 7, 7, 7, 2] * 12, "b": [2, 2, 6, 6, 1] * 12})
    tables = {"series": {"file": "series.csv", "start": START}, "tariff": SELLS}
    curtailed_kwh = []
    for max_kvar in 3, 0:
        homes = [
            {"name": p, "bus": "1", "phase": p, "load_kw": 0.3, "pv_kw": p, "max_kvar": max_kvar}
            for p in "ab"
        ]
        site = phase_site(tmp_path, [("0", "1", 0.3, 0.2, 1.0, 0.6, "")], homes, **tables)
        whole = run(loop_for(site, forecast="persistence", seconds=10), 5).whole
        assert not whole.violations
        curtailed_kwh.append(whole.curtail_kw.sum(axis=0) @ whole.hours)
    assert curtailed_kwh[0] < curtailed_kwh[1] / 3


def test_a_device_that_ignores_it_is_curtailed_until_it_follows_a_probe(tmp_path):
    loop = farm_loop(tmp_path, [70, 70], device={"follows_reactive": False, "own_kvar": 2})
    ignoring = run(loop, 9)
    late = int(np.argmax(over_pu(ignoring) < 1e-5))
    assert 0 < late * 20 <= loop.plant.site.control.lease_seconds + 40
    assert over_pu(ignoring)[late:] == pytest.approx(0, abs=1e-4)  # its own 2 kvar are counted
    assert all(Protection.NO_REACTIVE_POWER in states for states in ignoring.protections[late:])
    assert {lease.reactive_kvar for lease in ignoring.leases[late:]} == {None, 12}
    loop.plant._equipment._devices["farm"] = TrueDevice()
    following = run(loop, 6)
    assert not following.protections[-1] and following.grid_kw[-1] == pytest.approx(-70, abs=0.01)
    assert over_pu(following)[1:].max() < 1e-5


@pytest.mark.parametrize(
    ("gives", "late"),
    [(lambda q: 0.7 * q, 4), (lambda q: min(q, 13), 4), (lambda q: -q, 1)],
    ids=["falls short", "saturates", "flips"],
)
def test_a_device_that_gives_something_else_breaks_the_limit_only_once(tmp_path, monkeypatch, gives, late):
    loop = farm_loop(tmp_path, [85, 85])
    apply = loop.plant.apply

    def applied(name, lease):
        return apply(name, replace(lease, reactive_kvar=lease.reactive_kvar and gives(lease.reactive_kvar)))

    monkeypatch.setattr(loop.plant, "apply", applied)
    trace = run(loop, 9)
    assert over_pu(trace)[late:].max() < 1e-5 and trace.grid_kw[-1] < -53.8
    assert Protection.NO_REACTIVE_POWER in trace.protections[-1]


def test_a_device_that_does_not_report_it_is_not_asked_for_it(tmp_path, monkeypatch):
    loop = farm_loop(tmp_path, [70])
    read = loop.plant.telemetry
    monkeypatch.setattr(
        loop.plant, "telemetry", lambda v: {"farm": replace(read(v)["farm"], reactive_kvar=None)}
    )
    trace = run(loop, 1)
    assert not trace.whole.violations and trace.leases[-1].reactive_kvar is None
    assert trace.protections[0] == {Protection.NO_REACTIVE_POWER: "it reports no reactive_kvar"}
    monkeypatch.undo()
    assert run(loop, 1).grid_kw[-1] == pytest.approx(-70, abs=0.01)


@pytest.mark.parametrize(("plans", "level"), [(0, FallbackLevel.RULE), (1, FallbackLevel.LAST_PLAN)])
def test_it_is_used_without_a_solver_too(tmp_path, monkeypatch, plans, level):
    loop = farm_loop(tmp_path, [60, 70], seconds=None)

    def fail(*_):
        raise PlanningError("no solver")

    run(loop, 60 * plans)
    monkeypatch.setattr(loop.control.planner, "plan", fail)
    whole = run(loop, 60).whole
    assert loop.in_force.rung is level and not whole.violations and whole.curtail_kw.max() < 0.01


def test_a_violation_that_it_could_have_held_counts_as_preventable(tmp_path):
    for max_kvar in 30, 1:
        plant = farm_loop(tmp_path, [0], load_kw=55, max_kvar=max_kvar).plant
        (violation,) = plant.advance(START + timedelta(hours=1)).violations
        assert violation.preventable == (max_kvar == 30)


def test_a_slot_is_recorded_with_the_voltage_that_it_had(tmp_path, monkeypatch):
    records = []
    monkeypatch.setattr("controller.studies.closed_loop.train", lambda *given: records.append(given[-1]))
    site = farm_site(tmp_path, [70, 70], tables={"tariff": SELLS | {"demand_charge_per_kw": 1}})
    run(loop_for(site, forecast="perfect", seconds=600), 70)
    assert records[0].highest_voltage_pu == pytest.approx(1.05, abs=1e-4)  # 1.064 with none


def test_a_stored_decision_is_replayed_with_it(tmp_path):
    loop = farm_loop(tmp_path, [70], seconds=None)
    (lease,) = run(loop, 60).leases
    site, decision = loop.plant.site, loop.machine.chosen
    decision = replace(
        decision, seen=replace(decision.seen, peak_kw=(0.0,))
    )  # as the daemon's meter gives it
    account = json.loads(account_of(site, decision, {"farm": lease}, site_digest(site)))
    document = replay(site, StoredDecision(1, START, "start", "plan", account, None, arrays_of(decision)))
    assert (document["outcome"], document["safe"]) == ("same", True)
    assert document["microgrids"]["farm"]["recomputed_reactive_kvar"] == pytest.approx(
        lease.reactive_kvar, abs=1e-3
    )
