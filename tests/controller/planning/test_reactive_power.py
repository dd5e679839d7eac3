from dataclasses import replace

import numpy as np
import pytest

import controller
from controller.cli.plan_view import show_plan
from controller.planners import make_planner
from gridmodel import Telemetry, load_site
from gridmodel.mpc import Snapshot, State
from simulator.limits import Limits
from simulator.powerflow import plant_network
from simulator.schedule import following
from tests.phases import one_cable, random_site
from tests.reactive_sites import SELLS, farm_site
from tests.sites import START, battery, case_path
from tests.variants import first_problem

METHODS = pytest.mark.parametrize("method", ["sequential", "admm", "socp"])


def on_the_plant(site, plan):
    kvar = plan.forecast.load_kw.T * [m.kvar_per_kw for m in site.microgrids] + plan.reactive_kvar.T
    return plant_network(site).solve(plan.grid_kw.T + 1j * kvar, plan.forecast.shapes.T)


def holds(site, plan):
    limits = Limits(site)
    return (limits.excess(plan.grid_kw.T, on_the_plant(site, plan)) <= limits.tolerance).all()


def rated(site, **ratings):
    return replace(site, microgrids=tuple(m.model_copy(update=ratings) for m in site.microgrids))


@pytest.mark.parametrize("method", ["sequential", pytest.param("admm", marks=pytest.mark.slow)])
def test_the_street_curtails_nothing_with_reactive_power(method):
    """Idle costs 49.134, and the best plan without it 39.018. The ratings add up to 1,954 kvarh."""
    site = load_site(case_path("lv-street"))
    homes = tuple(m.model_copy(update={"max_kvar": 2.2 * bool(m.pv_kw)}) for m in site.microgrids)
    plan = controller.plan(site := replace(site, microgrids=homes), method=method)
    assert plan.status == "optimal" and plan.objective == pytest.approx(38.117, abs=0.005)
    assert holds(site, plan) and (np.abs(plan.reactive_kvar) <= [[m.max_kvar + 1e-6] for m in homes]).all()
    assert np.abs(plan.reactive_kvar).sum() / 2 < 130
    assert (plan.highest_voltage_pu[plan.reactive_kvar.any(axis=0)] > 1.0995).all()


EXACT_METHODS = pytest.mark.parametrize(
    "method", ["sequential", "admm"]
)  # socp invents losses to not curtail


@EXACT_METHODS
def test_it_absorbs_just_enough_and_curtails_only_past_its_rating(tmp_path, method):
    site = farm_site(tmp_path, [20, 53, 70, 100])
    plan = controller.plan(site, method=method)
    assert plan.status == "optimal" and holds(site, plan)
    assert plan.reactive_kvar[0, :2].tolist() == [0, 0] and 13 < plan.reactive_kvar[0, 2] < 16
    assert plan.reactive_kvar[0, 3] == pytest.approx(30, abs=0.1)
    assert plan.curtail_kw[0, :3] == pytest.approx(0, abs=0.1) and 10 < plan.curtail_kw[0, 3] < 15
    assert plan.highest_voltage_pu[2:] == pytest.approx(1.05, abs=2e-4)
    assert plan.objective == pytest.approx(0.1 * plan.grid_kw.sum(), abs=1e-9)
    costs = [
        outcome.costs.total for outcome in following(site, START, plan.schedule) if not outcome.violations
    ]
    assert sum(costs) == pytest.approx(plan.objective)


def test_the_socp_is_exact_where_reactive_power_alone_holds_the_limit(tmp_path):
    site = farm_site(
        tmp_path, [20, 70, 60], tables={"tariff": SELLS | {"metered_at": "substation"}}, max_kva=72
    )
    plan = controller.plan(site, method="socp")
    assert plan.status == "optimal" and holds(site, plan) and plan.reactive_kvar[0, 0] == 0
    assert plan.reactive_kvar == pytest.approx(controller.plan(site).reactive_kvar, abs=0.05)


@METHODS
def test_losses_at_the_substation_are_no_reason_for_it(tmp_path, method):
    tariff = {"tariff": {"import_price": 0.3}}
    site = farm_site(tmp_path, [1, 1], tables=tariff, load_kw=20, power_factor=0.8)
    assert not controller.plan(site, method=method).reactive_kvar.any()


@METHODS
def test_it_supplies_what_a_low_voltage_needs(tmp_path, method):
    site = farm_site(tmp_path, [0, 0], load_kw=55)
    plan = controller.plan(site, method=method)
    assert plan.status == "optimal" and plan.lowest_voltage_pu == pytest.approx(0.95, abs=2e-4)


@EXACT_METHODS
def test_active_power_makes_room_within_max_kva_only_for_a_limit(tmp_path, method):
    site = farm_site(tmp_path, [50, 90], max_kva=75)
    plan = controller.plan(site, method=method)
    kva = np.hypot(plan.grid_kw, plan.reactive_kvar)[0]
    assert holds(site, plan) and kva[0] == pytest.approx(50, abs=0.01) and 74.8 < kva[1] <= 75 + 1e-6
    assert plan.highest_voltage_pu[1] == pytest.approx(1.05, abs=2e-4)


@pytest.mark.parametrize("device", [{}, {"device": {"adapter": "victron", "portal_id": "c0619ab1"}}])
def test_max_kva_alone_bounds_the_net_active_power(tmp_path, device):
    cells = battery(initial_soc=0, final_soc=[0, 1], capacity_kwh=3)
    site = farm_site(tmp_path, [30, 0], max_kvar=0, max_kva=20, battery=cells, **device)
    plan = controller.plan(site)
    assert [*plan.grid_kw[0], plan.curtail_kw[0, 0]] == pytest.approx([-20, -3, 7], abs=1e-3)
    assert next(following(site, START, plan.schedule)).flows.grid_kw.item() == pytest.approx(-20, abs=1e-3)


@EXACT_METHODS
def test_a_cable_at_its_rating_is_relieved_of_the_loads_reactive_power(tmp_path, method):
    site = farm_site(tmp_path, [60, 60], amps=20, load_kw=20, power_factor=0.8)
    plan = controller.plan(site, method=method)
    assert plan.status == "optimal" and holds(site, plan) and plan.iterations < 60
    assert plan.reactive_kvar == pytest.approx(-15, abs=1.5)
    assert plan.objective < controller.plan(rated(site, max_kvar=0.0)).objective - 0.6


def test_it_helps_to_hold_the_unbalance(tmp_path):
    homes = {"a": {"pv_kw": 12, "max_kvar": 3}, "b": {"pv_kw": 0.1, "load_kw": 1, "max_kvar": 3}}
    site = one_cable(tmp_path, homes, tariff=SELLS, feeder={"max_unbalance_pu": 0.005})
    plan, plain = (controller.plan(each, START) for each in (site, rated(site, max_kvar=0.0)))
    assert plan.status == "optimal" and holds(site, plan) and plan.objective < plain.objective - 0.5


@pytest.mark.parametrize("seed", range(4))
def test_plans_on_random_feeders_hold_on_the_plant_and_cost_no_more(tmp_path, seed):
    plain = random_site(tmp_path, seed, rated=True, v_min_pu=0.98, v_max_pu=1.01, max_unbalance_pu=0.005)
    site, prices = rated(plain, max_kvar=3.0, max_kva=5.5), np.array([0.1, 0.6, 0.1, 0.6])
    state, forecast = first_problem(replace(site, start=START))
    forecast = replace(forecast, import_price=prices, export_price=prices - 0.05)
    plan = make_planner(site).plan(state, forecast)
    assert plan.status == "optimal" and plan.iterations < 30 and holds(site, plan)
    assert np.hypot(plan.battery_kw, plan.reactive_kvar).max() < 5.5 + 1e-6
    without = make_planner(plain).plan(State.initial(plain), forecast)
    assert without.relaxed or plan.objective < without.objective + 1e-3


@pytest.mark.parametrize(
    ("told", "doubted", "highest_kw"),
    [
        (None, False, 70),
        ({}, False, 53.9),
        ({"reactive_kvar": 0.0}, True, 53.9),
        ({"reactive_kvar": 5.0}, True, 59.2),
    ],
)
def test_only_what_is_read_back_is_counted_on(tmp_path, told, doubted, highest_kw):
    site = farm_site(tmp_path, [70])
    readings = {} if told is None else {"farm": Telemetry(time=START, **told)}
    seen = Snapshot(START, readings, no_reactive=frozenset(["farm"] * doubted))
    plan = make_planner(site).plan(State.measured(site, seen), first_problem(site)[1])
    assert not plan.reactive_kvar.any() and -plan.grid_kw.item() == pytest.approx(highest_kw, abs=0.3)


def test_the_table_shows_it_only_where_there_is_any(tmp_path, capsys):
    for pv_kw, is_shown in (100, True), (20, False):
        site = farm_site(tmp_path, [pv_kw])
        show_plan(site, controller.plan(site))
        assert ("absorbed 30.0, supplied 0.0" in (out := capsys.readouterr().out), "kvar" in out) == (
            is_shown,
        ) * 2
