"""On/off decisions, on a battery that is off or at its minimum power."""

import subprocess
import sys

import pytest

import controller
from gridmodel import load_site
from tests.controller.planning.test_batteries import house, near
from tests.sites import battery, write_site

ENDS_EMPTY = {"final_soc": [0, 1]}


def test_a_minimum_above_the_load_runs_only_where_the_spill_is_worth_it(tmp_path):
    cells = ENDS_EMPTY | {"min_kw": 2, "initial_soc": 0.3}
    plan = house(tmp_path, [0.3, 0.5, 0.4], tariff={"export_price": 0.01}, cells=cells)
    assert plan.battery_kw[0] == near([0, -3, 0])
    assert plan.objective == pytest.approx(0.3 + 0.4 - 0.02, abs=1e-4)


def test_a_limit_that_only_a_fraction_of_the_minimum_could_hold_is_relaxed_and_named(tmp_path):
    plan = house(tmp_path, [0.3] * 2, cells={"min_kw": 2}, max_import_kw=0.5, max_export_kw=0)
    assert plan.battery_kw[0] == near([0, 0])
    assert [limit.limit for limit in plan.relaxed] == ["max_import_kw"]


def test_with_no_time_to_search_there_is_still_a_valid_plan(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.planning.commitment.TIME_FRACTION", 0.0)
    plan = house(tmp_path, [0.1, 0.5, 0.4, 0.6], cells=ENDS_EMPTY | {"min_kw": 2, "initial_soc": 0.1})
    assert all(kw == 0 or abs(kw) > 2 - 1e-6 for kw in plan.battery_kw[0])
    assert plan.energy_kwh.min() > -1e-6


def test_beside_on_off_decisions_a_battery_is_not_paid_to_charge_and_discharge_at_once(tmp_path):
    lossy = battery(name="lossy", initial_soc=1, charge_efficiency=0.5) | ENDS_EMPTY
    switched = battery(name="switched", min_kw=5, capacity_kwh=1)
    microgrid = {"name": "house", "load_kw": 1, "battery": [lossy, switched]}
    tariff = {"import_price": -1, "export_price": -1}
    site = load_site(write_site(tmp_path, {"x": [0, 0]}, microgrid=[microgrid], tariff=tariff))
    assert controller.plan(site).outputs["battery"]["kw"][0] == near([-2.5, 5])


def test_a_site_with_no_on_off_decision_never_loads_the_milp_solver(tmp_path):
    code = "import sys, controller, gridmodel; controller.plan(gridmodel.load_site(sys.argv[1]));"
    code += "sys.exit('highspy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, write_site(tmp_path)]).returncode == 0
