"""Voltage, current and margins on a line with one load, where Ohm's law gives the answer."""

from dataclasses import replace

import numpy as np
import pytest

from controller.planners import make_planner
from controller.planning.feeder_limits import FeederLimits
from controller.planning.network import make_network
from controller.planning.problem import Penalty, Problem
from controller.planning.result import PlanningError
from gridmodel import load_site
from gridmodel.mpc import Forecast, Sigmas, State
from tests.sites import START, battery, write_site

BOTH = pytest.mark.parametrize("method", ["sequential", "socp"])


def line(folder, max_amps="", risk=0.05, **microgrid):
    """1 ohm at 1 kV, so that V (1 - V) = P / 1000: 47.5 kW brings the far end to 0.95 pu."""
    (folder / "buses.csv").write_text("bus,p_kw,q_kvar\ns,0,0\nend,0,0\n")
    (folder / "branches.csv").write_text(f"from_bus,to_bus,r_ohm,x_ohm,max_amps\ns,end,1,0,{max_amps}\n")
    cells = battery(
        capacity_kwh=100, max_charge_kw=50, max_discharge_kw=50, wear_cost_per_kwh=0.5, final_soc=[0, 1]
    )
    feeder = {"buses": "buses.csv", "branches": "branches.csv", "substation": "s", "nominal_kv": 1}
    microgrid = {"name": "farm", "bus": "end", "load_kw": 60, "battery": cells} | microgrid
    return load_site(write_site(folder, microgrid=[microgrid], feeder=feeder, forecast={"risk": risk}))


def planned(site, method="sequential", load_sigma_kw=None, slots=1):
    forecast = Forecast.recorded(site, site.time_grid.window(START, slots))
    if load_sigma_kw:
        sigmas = Sigmas(
            np.full((1, slots), load_sigma_kw), np.zeros((1, slots)), np.zeros_like(forecast.shapes)
        )
        forecast = replace(forecast, sigmas=sigmas)
    return make_planner(site, method).plan(State.initial(site), forecast)


@BOTH
def test_a_battery_holds_up_the_voltage_at_a_loss(tmp_path, method):
    plan = planned(line(tmp_path), method)
    assert plan.status == "optimal" and plan.grid_kw[0, 0] == pytest.approx(47.5, abs=0.01)


def test_solar_is_curtailed_to_the_upper_voltage(tmp_path):
    plan = planned(line(tmp_path, load_kw=0, pv_kw=200, battery=battery(initial_soc=1)))
    assert plan.status == "optimal" and plan.grid_kw[0, 0] == pytest.approx(-52.5, abs=0.01)


@BOTH
def test_a_branch_rating_caps_the_import(tmp_path, method):
    plan = planned(
        line(tmp_path, max_amps=30 / 3**0.5), method
    )  # 30 kW leave the substation and 0.9 are lost
    assert plan.status == "optimal" and plan.grid_kw[0, 0] == pytest.approx(29.1, abs=0.01)


@BOTH
def test_the_final_soc_is_relaxed_before_the_voltage_and_both_are_named(tmp_path, method):
    plan = planned(line(tmp_path, load_kw=61.4, battery=battery(final_soc=0.5)), method)
    assert plan.battery_kw[0, 0] == pytest.approx(-5, abs=0.01)  # leaving 56.4 kW, which is 0.94 pu
    named = {(r.limit, r.where): r.amount for r in plan.relaxed}
    assert named == pytest.approx({("final_soc", "farm"): 5, ("v_min_pu", "bus end"): 0.01}, rel=2e-3)


@BOTH
def test_the_margin_is_the_uncertainty_at_the_chosen_risk(tmp_path, method):
    assert planned(line(tmp_path, risk=0.5), method, 2.0).grid_kw[0, 0] == pytest.approx(47.5, abs=0.01)
    plan = planned(line(tmp_path, risk=0.05), method, 2.0)
    assert plan.grid_kw[0, 0] == pytest.approx(47.5 - 1.645 * 2, abs=0.25)


@BOTH
def test_a_grid_limit_has_a_margin_only_beyond_the_slot_that_the_fast_loop_holds(tmp_path, method):
    plan = planned(line(tmp_path, max_import_kw=40), method, 2.0, slots=2)
    assert plan.grid_kw[0] == pytest.approx([40, 40 - 1.645 * 2], abs=0.01)


def test_a_margin_that_cannot_be_kept_is_no_broken_limit(tmp_path):
    plan = planned(line(tmp_path, load_kw=52, battery=battery(final_soc=[0, 1])), load_sigma_kw=2.0)
    assert plan.status == "optimal" and plan.grid_kw[0, 0] == pytest.approx(47, abs=0.01)


def test_a_site_that_may_not_export_buys_nothing_for_a_margin(tmp_path):
    plan = planned(
        line(tmp_path, load_kw=2, pv_kw=10, max_export_kw=0, battery=battery(initial_soc=1)),
        load_sigma_kw=1.0,
    )
    assert plan.grid_kw[0, 0] == pytest.approx(0, abs=2e-3)


def test_a_feeder_that_collapses_when_idle_is_planned_with_the_batterys_help(tmp_path):
    plan = planned(line(tmp_path, load_kw=270))  # the line carries 250 kW at most
    assert plan.battery_kw[0, 0] == pytest.approx(-50, abs=0.01) and plan.relaxed[0].limit == "v_min_pu"
    with pytest.raises(PlanningError, match="cannot carry its load"):
        planned(line(tmp_path, load_kw=400))


def test_half_of_the_present_margin_is_kept_rather_than_soften_a_later_violation(tmp_path):
    site = line(tmp_path, battery=battery(initial_soc=0, final_soc=[0, 1]))
    forecast = replace(
        Forecast.recorded(site, site.time_grid.window(START, 2)), load_kw=np.array([[45.0, 60.0]])
    )
    sure = make_planner(site).plan(State.initial(site), forecast)
    assert sure.battery_kw[0] == pytest.approx([2.5, -2.5], abs=0.01)
    sigmas = Sigmas(np.full((1, 2), 2.0), np.zeros((1, 2)), np.zeros_like(forecast.shapes))
    unsure = make_planner(site).plan(State.initial(site), replace(forecast, sigmas=sigmas))
    assert unsure.grid_kw[0, 0] == pytest.approx(47.5 - 1.645 * 2 / 2, abs=0.15)


def test_the_merit_of_a_step_puts_the_present_slot_first_as_the_qp_does(tmp_path):
    site = line(tmp_path)
    forecast, network = Forecast.recorded(site, site.time_grid.window(START, 2)), make_network(site)
    sigmas = Sigmas(np.full((1, 2), 2.0), np.zeros((1, 2)), np.zeros_like(forecast.shapes))
    problem = Problem(site, State.initial(site), replace(forecast, sigmas=sigmas))

    def flow(*grid_kw):
        return network.solve(np.array([grid_kw], dtype=complex), forecast.shapes)

    limits = FeederLimits(problem, network)
    limits.relax([flow(60, 60)])
    assert limits.penalty(flow(47.5, 55)) > limits.penalty(flow(46.5, 56))  # in the margin's inner half
    now, later = (limits.penalty(flow(*kw)) - limits.penalty(flow(50, 50)) for kw in ((51, 50), (50, 51)))
    assert now / later == pytest.approx(Penalty.FEEDER_NOW / Penalty.FEEDER, rel=0.01)


@pytest.mark.parametrize(("sensed", "later_kw"), [(False, -1.645 * 2), (True, 0)])
def test_an_expensive_later_margin_is_kept_unless_sensors_will_shrink_it(tmp_path, sensed, later_kw):
    """Wear costs 9 times the price. The feeder's own 10 kW, known within a fifth, fill the line."""
    line(tmp_path, load_kw=37.5, battery=battery(capacity_kwh=100, wear_cost_per_kwh=1, final_soc=[0, 1]))
    (tmp_path / "buses.csv").write_text("bus,p_kw,q_kvar\ns,0,0\nend,10,0\n")
    site = load_site(tmp_path / "site.toml")
    forecast, price = Forecast.recorded(site, site.time_grid.window(START, 2)), np.full(2, 1 / 9)
    sigmas = Sigmas(np.zeros((1, 2)), np.zeros((1, 2)), forecast.shapes * 0.2)
    forecast = replace(forecast, import_price=price, export_price=price, sigmas=sigmas, sensed=sensed)
    plan = make_planner(site).plan(State.initial(site), forecast)
    assert plan.battery_kw[0, 1] == pytest.approx(later_kw, abs=0.25)
