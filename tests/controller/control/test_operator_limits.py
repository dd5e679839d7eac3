"""The network operator's limits and the fuse's phases, judged at the meter."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from controller.distributed.agent.split import party_files
from controller.distributed.transport.party import load_party
from controller.planners import make_planner
from controller.replay import replay
from controller.state.decisions import StoredDecision, account_of, arrays_of, site_digest
from controller.studies.closed_loop import closed_loop
from gridmodel import load_site
from gridmodel.io.textfile import write_new
from gridmodel.io.tomlfile import read_toml
from gridmodel.limits.steps import Steps
from gridmodel.mpc import Forecast, State
from simulator.gate import Gate
from simulator.plant import Plant
from tests.cars import car
from tests.loops import loop_for, run
from tests.sites import START, battery, write_site

IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "initial_soc": 0}
RELAY = {"source": "mqtt", "topic": "relay", "on_kw": 4.2}
CHEAP_NOW = {"price": [0.1, 0.9, 0.9, 0.9]}


def minute(count):
    return START + timedelta(minutes=count)


def site_with(folder, columns=CHEAP_NOW, rows=None, signal=None, export_price=0.1, **house):
    """`rows` are kW by minute, for the signal "cap"."""
    folder.mkdir(exist_ok=True)
    if rows:
        (folder / "cap.csv").write_text(
            "time,cap\n" + "".join(f"{minute(m).isoformat()},{kw}\n" for m, kw in rows.items())
        )
        signal = {"file": "cap.csv"}
    tables = {
        "tariff": {"import_price": "price", "export_price": export_price},
        "microgrid": [{"name": "house", "load_kw": 3, "battery": battery(**IDEAL)} | house],
        "signal": {"cap": signal} if signal else {},
    }
    return load_site(write_site(folder, columns, **tables))


def dimmed(folder, **house):
    """The relay is on from minute 1 to minute 3."""
    site = site_with(folder, signal=RELAY, max_controllable_kw="cap", **house)
    starts = np.array([-np.inf, *(minute(m).timestamp() for m in (0, 1, 3, 600))])
    trusted = np.array([False, True, True, True, False])
    site.limit_signals["cap"].steps = Steps(starts, np.array([np.inf, np.inf, 4.2, np.inf, np.inf]), trusted)
    return site


@pytest.mark.parametrize("method", ["sequential", "socp", "admm"])
def test_a_plan_stores_just_what_a_known_evening_limit_needs(tmp_path, method):
    """Prices only fall, so the battery has no other use: 2 x 2 kWh, bought as late as the limit allows."""
    columns = {"price": [0.4, 0.3, 0.2, 0.1], "cap": [9, 6, 1, 1]}
    site = site_with(tmp_path, columns, export_price=0, max_import_kw="cap")
    plan = make_planner(site, method).plan(
        State.initial(site), Forecast.recorded(site, site.time_grid.window(START, 4))
    )
    assert plan.grid_kw[0] == pytest.approx([4, 6, 1, 1], abs=0.02)


def test_a_limit_holds_from_its_minute_and_no_lease_outlasts_it(tmp_path):
    site = site_with(tmp_path, rows={m: 4 if 7 <= m < 9 else 9 for m in range(240)}, max_import_kw="cap")
    loop = loop_for(site, forecast="perfect", seconds=20)
    loop.control.forecaster.forecast = lambda _, slots: replace(
        Forecast.recorded(site, slots), limits_kw=None
    )
    trace = run(loop, 12)
    assert trace.grid_kw[20:28] == pytest.approx([8, 4, 4, 4, 4, 4, 4, 8], abs=0.01)
    assert [lease.valid_until for lease in trace.leases[18:21]] == [minute(7)] * 3
    assert not trace.whole.violations


def test_the_plant_counts_a_violation_for_just_the_limits_own_time(tmp_path):
    site = site_with(tmp_path, rows={m: 1 if 7 <= m < 9 else 9 for m in range(240)}, max_import_kw="cap")
    plant = Plant(site, START)
    found = [[(v.limit, v.amount) for v in plant.advance(minute(m)).violations] for m in (7, 9, 60)]
    assert found == [[], [("max_import_kw", 2)], []]


@pytest.mark.parametrize(("load_kw", "pv_kw", "grid_kw"), [(9, 0, 13.2), (1, 4, 4.2)])
def test_a_relay_dims_battery_and_car_together_and_leaves_the_load_alone(tmp_path, load_kw, pv_kw, grid_kw):
    site = dimmed(tmp_path, load_kw=load_kw, pv_kw=pv_kw, ev=[car(energy_kwh=30, ready_by="04:00")])
    trace = run(loop_for(site, forecast="perfect", seconds=20), 5)
    assert trace.grid_kw[3:9] == pytest.approx(grid_kw, abs=0.01)
    assert trace.grid_kw[-1] > grid_kw + 2
    assert not trace.whole.violations


def test_a_band_holds_the_controllable_limit_when_the_oven_goes_off_between_readings(tmp_path):
    oven_off = {"kind": "load_step", "kw": -9, "after_minutes": 1.5}
    loop = loop_for(
        dimmed(tmp_path, load_kw=9), oven_off, forecast="perfect", seconds=20, device={"tracks_band": True}
    )
    trace = run(loop, 1.6)
    assert trace.leases[-1].battery_max_kw == pytest.approx(4.2)
    assert trace.outcomes[-1].flows.grid_kw[0] == pytest.approx([13.2, 4.2], abs=0.01)

    decision = loop.in_force
    command, gate = decision.clearance.command, Gate(loop.control.site, loop.control.plant_model)
    wide = replace(command, bands=replace(command.bands, battery_kw=np.array([[0.0], [5.0]])))
    (reason,) = gate.check(decision.seen, decision.state, decision.present, wide).verdict.reasons
    assert "max_controllable_kw" in reason


def test_a_released_charger_is_not_exempt(tmp_path):
    loop = loop_for(
        dimmed(tmp_path, ev=[car(energy_kwh=30, ready_by="04:00")]), forecast="perfect", seconds=20
    )
    loop.observer.tracking_monitor._release("house", "car", "it strays")
    trace = run(loop, 3)
    car_kw = loop.plant.telemetry()["house"].assets["car"]["kw"]
    assert car_kw > 1
    assert trace.battery_kw[-1] <= max(4.2 - car_kw, 0) + 0.01


def test_a_varying_export_limit_earns_more_than_its_lowest_value(tmp_path):
    columns, costs = {"price": [0.3] * 6, "cap": [8, 8, 1, 1, 8, 8], "pv": [6, 8, 9, 9, 8, 6]}, []
    for limit in "cap", 1:
        site = site_with(tmp_path / str(limit), columns, load_kw=1, pv_kw="pv", max_export_kw=limit)
        outcomes = [outcome for _, outcome in closed_loop(site, START, 6, "perfect")]
        assert not any(outcome.violations for outcome in outcomes)
        costs.append(sum(outcome.costs.total for outcome in outcomes))
    # Of 40 kWh, the two hours at 1 kW curtail 4. Of the 10 that they store, the last two hours can sell 4.
    assert costs == pytest.approx([-0.1 * 30, -0.1 * 6], abs=0.01)


@pytest.mark.parametrize("reads_phases", [True, False])
def test_one_phase_is_held_while_the_total_is_far_under_the_fuse(tmp_path, reads_phases):
    """25 A is 5.75 kW a phase. With 5 kW on one, a three-phase battery may take 3 x 0.75 kW."""
    site = site_with(tmp_path, load_kw=5, max_amps=25)
    device = {"load_by_phase": [1, 0, 0], "reads_phases": reads_phases}
    trace = run(loop_for(site, forecast="perfect", seconds=20, device=device), 1)
    assert trace.battery_kw == pytest.approx(2.25 if reads_phases else 5, abs=0.01)
    found = {(v.limit, v.where, v.preventable) for v in trace.whole.violations}
    assert found == (set() if reads_phases else {("max_amps", "house phase a", True)})
    assert [list(states) for states in trace.protections] == [
        [] if reads_phases else ["no_phase_readings"]
    ] * 3


def test_only_the_car_on_the_full_phase_yields(tmp_path):
    cars = [car(name, phase=name, max_kw=3.6, energy_kwh=30, ready_by="04:00") for name in "ab"]
    site = site_with(tmp_path, {"price": [0.3] * 4}, load_kw=3.5, max_amps=25, ev=cars)
    loop = loop_for(site, forecast="perfect", seconds=20, device={"load_by_phase": [1, 0, 0]})
    run(loop, 0.3)
    assert not run(loop, 1).whole.violations
    assert loop.plant.telemetry()["house"].phase_kw == pytest.approx((5.75, 3.6, 0), abs=0.01)


def test_the_gate_refuses_a_command_that_overloads_one_phase(tmp_path):
    site = site_with(tmp_path, load_kw=5, max_amps=25)
    run(loop := loop_for(site, forecast="perfect", seconds=20, device={"load_by_phase": [0, 1, 0]}), 1)
    decision, gate = loop.in_force, Gate(site, loop.control.plant_model)
    command = replace(decision.clearance.command, battery_kw=np.array([3.0]))
    verdict = gate.check(decision.seen, decision.state, decision.present, command).verdict
    assert verdict.reasons == ("house: phase b is 0.25 kW past max_amps",)


def test_a_partys_folder_keeps_a_limits_times(tmp_path):
    site = site_with(tmp_path, rows={m: 1 if 7 <= m < 9 else 9 for m in range(240)}, max_import_kw="cap")
    write_new(tmp_path / "parties", party_files(site, read_toml(site.path)))
    limits = load_party(tmp_path / "parties/house/party.toml").site.limits
    assert [limits.at(minute(m)).import_kw[0] for m in (0, 6.9, 7, 8.9, 9, 239, 240)] == [9, 9, 1, 1, 9, 9, 1]


def test_a_decision_is_replayed_under_the_live_limit_of_its_time(tmp_path):
    """The site that replays it has heard no feed, so by itself it would be dimmed."""
    loop = loop_for(site := dimmed(tmp_path), forecast="perfect", seconds=20, start=minute(4))
    (lease,), decision = run(loop, 0.3).leases, loop.chosen
    decision = replace(decision, seen=replace(decision.seen, peak_kw=(0.0,) * site.peak_count))
    account = json.loads(account_of(site, decision, {"house": lease}, site_digest(site)))
    stored = StoredDecision(1, minute(4), "start", "plan", account, None, arrays_of(decision))
    document = replay(load_site(site.path), stored)
    assert lease.battery_kw == pytest.approx(5, abs=0.01)
    assert (document["outcome"], document["safe"]) == ("same", True)
