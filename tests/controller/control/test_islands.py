"""Gensets and islands in closed loop, judged by the plant: fuel, load shed, and the balance."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import tests.toy_tank  # noqa: F401
from controller.control.assets.base import asset_controls
from controller.control.decision import FallbackLevel, OperatorCommands, Override
from controller.control.protection import Protection
from controller.planning.result import PlanningError
from gridmodel import Telemetry
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.schedule import Step
from simulator.check import PlantModel
from simulator.gate import Command, Gate
from tests.islands import LINK, genset, island
from tests.loops import loop_for, run
from tests.sites import START, battery

ON_GRID = {"off_grid": False, "tables": {"tariff": {"import_price": 0.3, "export_price": 0}}}


class Failing:
    def plan(self, *_):
        raise PlanningError("no solution")


def looped(site, *faults, planner=None, seconds=600):
    loop = loop_for(site, *faults, forecast="perfect", seconds=seconds)
    loop.control.planner = planner or loop.control.planner
    return loop


def near(expected):
    return pytest.approx(expected, abs=0.02)


def kw_of(site, trace, kind):
    rows = site.assets[kind].rows
    return np.array([o.asset_kw[rows].sum(axis=0) @ o.hours / o.hours.sum() for o in trace.outcomes])


def shed_kwh(trace):
    return (trace.whole.shed_kw @ trace.whole.hours).tolist()


def starts(kw):
    return int((np.diff(1 * (kw < 0), prepend=0) > 0).sum())


def outage(after_minutes, minutes, **more):
    return {"kind": "outage", "microgrid": "house", "after_minutes": after_minutes, "minutes": minutes} | more


def load_step(kw, after_minutes, microgrid="house"):
    return {"kind": "load_step", "microgrid": microgrid, "kw": kw, "after_minutes": after_minutes}


@pytest.mark.parametrize("planner", [None, Failing()])
def test_a_day_off_the_grid_burns_only_what_the_sun_leaves(tmp_path, planner):
    columns = {"load_kw": [1, 4, 4, 12], "pv_kw": [9, 0, 0, 0]}
    cells = battery(initial_soc=0, max_discharge_kw=4)
    site = island(tmp_path, columns, battery=cells, genset=[genset(max_kw=20)])
    trace = run(looped(site, planner=planner), 240)
    whole = trace.whole
    assert whole.costs.total == near(0.5 * (20 - 5))
    assert shed_kwh(trace) == near([0])
    assert whole.renewable_kw[0] @ whole.hours == near(6)
    supply_kw = whole.renewable_kw[0] - whole.asset_kw[[0, 2, 3]].sum(axis=0)
    assert supply_kw == near(whole.load_kw[0])
    assert not whole.violations and not whole.flows.grid_kw.any()
    assert whole.idle_costs.total == near(0.5 * 20)
    assert all(lease.battery_released and not lease.battery_kw for lease in trace.leases)


def test_with_no_plan_a_genset_starts_once_and_runs_until_the_battery_has_recovered(tmp_path):
    cells = battery(initial_soc=0.2, reserve_soc=0.1)
    site = island(tmp_path, {"load_kw": [2] * 3}, battery=cells, genset=[genset(min_kw=4)])
    trace = run(looped(site, planner=Failing(), seconds=120), 120)
    kw = kw_of(site, trace, "genset")
    assert (starts(kw), kw.min(), kw[0], kw[-1]) == (1, near(-4), 0, 0)
    assert shed_kwh(trace) == near([0])
    assert trace.stored_kwh.min() > 0.99 and trace.stored_kwh.max() == pytest.approx(2.8, abs=0.1)


@pytest.mark.parametrize("planner", [None, Failing()])
def test_a_surprise_starts_the_genset_and_then_sheds_and_the_reserve_stays_free(tmp_path, planner):
    changes = {"battery": battery(initial_soc=1), "genset": [genset(max_kw=4, min_kw=2)], "reserve_kw": 1}
    site = island(tmp_path, {"load_kw": [1] * 3}, **changes)
    trace = run(looped(site, load_step(6, 10), load_step(3, 30), planner=planner), 60)
    assert kw_of(site, trace, "load") == near([0, 0, 0, -2, -2, -2])
    assert kw_of(site, trace, "genset")[[0, 5]] == near([0, -4])
    assert trace.battery_kw.min() == near(-4)
    assert [lease.assets["load"]["kw"] for lease in trace.leases[2:4]] == near([0, -2])


def test_a_flexible_load_yields_at_the_next_reading_and_nothing_is_shed(tmp_path):
    site = island(tmp_path, {"load_kw": [1, 1]}, genset=[genset(max_kw=4)], tank=[{"name": "boiler"}])
    trace = run(looped(site, load_step(3, 20)), 40)
    assert kw_of(site, trace, "tank")[2:] == near([0, 0]) and kw_of(site, trace, "tank")[0] > 0.9
    assert shed_kwh(trace) == near([0])


def test_a_genset_alone_forms_the_grid_and_the_sun_takes_the_rest(tmp_path):
    site = island(tmp_path, {"load_kw": [5, 9, 4], "pv_kw": [8, 8, 0]}, genset=[genset(min_kw=2)])
    trace = run(looped(site), 180)
    assert kw_of(site, trace, "genset") == near(np.repeat([-2, -2, -4], 6))
    assert shed_kwh(trace) == near([0])


@pytest.mark.parametrize("reported", [True, False])
def test_a_power_cut_is_ridden_out_and_the_grid_taken_back(tmp_path, reported):
    cells = battery(initial_soc=0.1, final_soc=0.1)
    site = island(tmp_path, {"load_kw": [3] * 4}, battery=cells, genset=[genset(min_kw=2)], **ON_GRID)
    trace = run(looped(site, outage(60, 60, reported=reported)), 180)
    cut, kw = slice(6, 12), kw_of(site, trace, "genset")
    assert shed_kwh(trace) == near([0])
    assert not kw[:6].any() and kw[cut].max() <= -2 and not kw[12:].any()
    assert all(lease.battery_released for lease in trace.leases[cut])
    assert [Protection.OUTAGE in found for found in trace.protections] == [6 <= k <= 12 for k in range(18)]
    assert trace.leases[12] is None and not trace.leases[13].battery_released


def test_with_only_a_battery_a_power_cut_releases_it_and_the_loss_is_counted(tmp_path):
    site = island(tmp_path, {"load_kw": [8] * 3}, battery=battery(), **ON_GRID)
    trace = run(looped(site, outage(0, 30)), 30)
    assert trace.leases == [None] * 3
    assert shed_kwh(trace) == near([1.5])


def test_in_a_power_cut_the_backup_reserve_is_used_before_load_is_shed(tmp_path):
    changes = {"battery": battery(reserve_soc=0.5), "shed_cost_per_kwh": 2} | ON_GRID
    trace = run(looped(island(tmp_path, {"load_kw": [3] * 4}, **changes), outage(0, 120)), 120)
    assert trace.battery_kw[:8] == near([-3] * 8)
    assert (shed_kwh(trace), trace.whole.costs.total) == (near([1]), near(2))


@pytest.mark.parametrize("method", ["sequential", "admm"])
def test_a_neighbour_on_the_grid_feeds_one_that_has_lost_it(tmp_path, method):
    control = {"slot_minutes": 60, "horizon_hours": 2, "method": method}
    tables = ON_GRID["tables"] | {"link": [LINK], "control": control}
    changes = {"off_grid": False, "shed_cost_per_kwh": 2}
    site = island(tmp_path, {"load_kw": [4] * 3}, [{"name": "barn", "load_kw": 1}], tables, **changes)
    trace = run(looped(site, outage(0, 60)), 60)
    assert trace.whole.sent_kw[0] == near([-3] * 6)
    assert shed_kwh(trace) == near([1, 0])


def test_an_island_that_runs_short_stops_feeding_its_neighbour_before_it_sheds(tmp_path):
    barn = {"name": "barn", "load_kw": 2, "off_grid": True, "shed_cost_per_kwh": 1}
    changes = {"genset": [genset(max_kw=5)], "shed_cost_per_kwh": 3}
    site = island(tmp_path, {"load_kw": [1] * 2}, [barn], {"link": [LINK]}, **changes)
    trace = run(looped(site, load_step(3, 30)), 60)
    assert trace.whole.sent_kw[0] == near([2, 2, 2, 1, 1, 1])
    assert shed_kwh(trace) == near([0, 0.5])


@pytest.mark.parametrize("planner", [None, Failing()])
def test_on_the_grid_it_starts_for_the_fuse_and_completes_its_run(tmp_path, planner):
    changes = {"max_import_kw": 5, "genset": [genset(min_kw=2, min_run_minutes=30)]} | ON_GRID
    site = island(tmp_path, {"load_kw": [3] * 3}, **changes)
    trace = run(looped(site, load_step(5, 40) | {"minutes": 10}, planner=planner), 130)
    kw = kw_of(site, trace, "genset")
    assert kw[3:7] == near([0, -3, -2, -2]) and starts(kw) == 1 and kw[-1] == 0
    assert trace.grid_kw.max() < 5.01


def test_a_battery_that_a_genset_keeps_idle_is_not_taken_for_one_with_a_stuck_soc(tmp_path):
    """Each hour's reading shows it charging, until the genset is turned down."""
    site = island(
        tmp_path, {"load_kw": [9, 7, 5, 3, 2, 2]}, battery=battery(initial_soc=0), genset=[genset()]
    )
    trace = run(looped(site, seconds=3600), 360)
    assert not any(trace.protections)
    assert (shed_kwh(trace), trace.whole.costs.total) == (near([0]), near(14))


def test_an_soc_that_sticks_high_does_not_leave_the_island_dark(tmp_path):
    site = island(tmp_path, {"load_kw": [3] * 4}, battery=battery(min_soc=0.1), genset=[genset()])
    stuck = {"kind": "stuck_sensor", "microgrid": "house", "reading": "soc"}
    trace = run(looped(site, stuck), 180)
    assert Protection.SOC_STUCK in trace.protections[-1] and shed_kwh(trace) == near([0])


def test_energy_that_only_a_wrong_sensor_has_counted_is_not_relied_on(tmp_path):
    site = island(tmp_path, {"load_kw": [3] * 6}, battery=battery(initial_soc=0), genset=[genset()])
    biased = {"kind": "biased_sensor", "microgrid": "house", "reading": "battery_kw", "offset": 0.7}
    trace = run(looped(site, biased), 150)
    assert Protection.SOC_STUCK in trace.protections[-1] and shed_kwh(trace) == near([0])


def test_a_pause_or_an_override_leaves_an_island_running(tmp_path):
    site = island(tmp_path, {"load_kw": [7] * 2}, battery=battery(), genset=[genset()])
    run(loop := looped(site), 10)
    commands = OperatorCommands(True, {"house": Override(1.0, START + timedelta(hours=1))})
    paused = loop.control.fallback.renew(loop.in_force, loop.in_force.seen, commands, 0.1)
    assert paused.rung is FallbackLevel.PAUSE and paused.step["genset"] == near([-2])
    assert paused.because[-1] == "the battery of house forms an island's grid"


def test_a_run_is_timed_from_the_readings_where_the_device_has_no_clock(tmp_path):
    site = island(tmp_path, {"load_kw": [1]}, genset=[genset()])
    control, (asset,), memory, runs = asset_controls(site)["genset"], site.microgrids[0].gensets, {}, []
    for minute, kw in (0, -0.01), (5, -3), (25, -3), (30, 0):
        control.observe(asset, {"kw": kw}, memory, START + timedelta(minutes=minute))
        runs.append((memory["running"], memory["run_minutes"]))
    assert runs == [(0, 0), (1, 0), (1, 20), (0, 0)]


@pytest.mark.parametrize(
    ("powers", "reason"),
    [
        ({"battery": -4, "genset": -2}, None),
        ({"battery": -4, "load": -2}, None),
        ({"battery": -4}, "house has no grid, and is 2 kW short"),
        ({"genset": -7}, "house has no grid, and has 1 kW too much"),
        ({"battery": -4.5, "load": -1.5}, "house is past max_discharge_kw less reserve_kw by 0.5 kW"),
        ({"battery": -4, "genset": -1.5, "load": -0.5}, "house/diesel is past min_kw by 0.5 kW"),
        ({"battery": 1, "load": -7}, "house is past the load that can be shed by 1 kW"),
    ],
)
def test_the_check_holds_the_balance_and_the_reserve(tmp_path, powers, reason):
    site = island(tmp_path, {"load_kw": [6]}, battery=battery(), genset=[genset(min_kw=2)], reserve_kw=1)
    step = Step.idle(site).with_kw(**{kind: np.array([kw]) for kind, kw in powers.items()})
    forecast = Forecast.recorded(site, site.time_grid.window(START, 1))
    assert PlantModel(site).check(State.initial(site), forecast, step).reasons == (
        (reason,) if reason else ()
    )


@pytest.mark.parametrize(("limit_kw", "safe"), [(6, True), (7, False)])
def test_the_gate_lets_through_no_more_sun_than_the_battery_could_take(tmp_path, limit_kw, safe):
    site = island(tmp_path, {"load_kw": [1], "pv_kw": [3]}, battery=battery())
    seen = Snapshot(START, {"house": Telemetry(time=START, soc=0.2, renewable_kw=3.0)})
    seen, command = (
        replace(seen, curtailed=frozenset({"house"})),
        Command(np.array([2.0]), np.array([1.0 * limit_kw]), np.zeros(0)),
    )
    forecast = Forecast.recorded(site, site.time_grid.window(START, 1))
    assert (
        Gate(site, PlantModel(site)).check(seen, State.measured(site, seen), forecast, command).verdict.safe
        == safe
    )
