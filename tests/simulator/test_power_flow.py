import json
import math

import numpy as np
import pytest

from gridmodel import load_site
from simulator.inputs import Surroundings
from simulator.physics import Physics
from simulator.plant import Plant
from simulator.powerflow import plant_network
from tests.simulator.small_sites import on_feeder, pair
from tests.sites import CASES, case_path

NOMINAL = json.loads((CASES / "nominal" / "expected.json").read_text())
EXPECTED = json.loads((CASES / "expected.json").read_text())


def solve(site, *cases, load_kw=None):
    grid_kw = np.array(cases, dtype=float)
    load_kw = np.zeros(grid_kw.shape[1]) if load_kw is None else np.array(load_kw, dtype=float)
    shapes = np.ones(len(site.feeder.shapes) if site.feeder else 0)
    return Physics(site).feeder(Surroundings(1.0, load_kw, 0 * load_kw, shapes), grid_kw)


@pytest.mark.parametrize("name", NOMINAL)
def test_published_feeders_give_pandapowers_figures(name):
    site, known = load_site(CASES / "nominal" / name / "site.toml"), NOMINAL[name]
    state = solve(site, [0])
    assert state.loss_kw[0] == pytest.approx(known["loss_kw"], abs=0.005)
    assert state.substation_kw[0] - state.loss_kw[0] == pytest.approx(known["load_kw"], abs=0.05)
    assert state.voltage_pu.min() == pytest.approx(known["lowest_pu"], abs=5e-6)
    assert site.feeder.buses[state.voltage_pu.argmin()] == known["lowest_bus"]


@pytest.mark.parametrize("name", EXPECTED)
def test_a_day_when_idle_costs_the_reference_idle_objective(name):
    site = load_site(case_path(name))
    outcome = Plant(site, site.start).advance(site.start + site.control.horizon_slots * site.time_grid.length)
    assert outcome.costs.total == pytest.approx(EXPECTED[name]["idle"], abs=0.001)
    assert outcome.idle_costs.total == outcome.costs.total


def test_one_line_by_hand(tmp_path):
    site = on_feeder(tmp_path, [("sub", "a", 1, 0)], [{"name": "a", "bus": "a"}])
    state = solve(site, [90], [-110])  # V^2 - V + 0.09 = 0, and V^2 - V - 0.11 = 0
    assert state.voltage_pu[:, 1] == pytest.approx([0.9, 1.1])
    assert state.loss_kw == pytest.approx([10, 10])
    assert state.substation_kw == pytest.approx([100, -100])
    assert state.amps[:, 1] == pytest.approx(100 / math.sqrt(3))


def test_sensitivities_on_one_line_by_hand(tmp_path):
    site = on_feeder(tmp_path, [("sub", "a", 1, 2)], [{"name": "a", "bus": "a"}])
    per_kw, per_kvar = plant_network(site).sensitivities(np.zeros(1), np.ones(1), 0.1)
    assert [per_kw.voltage_pu[0, 1], per_kvar.voltage_pu[0, 1]] == pytest.approx([-1e-3, -2e-3], rel=1e-4)
    assert [per_kw.substation_kw[0], per_kvar.substation_kw[0]] == pytest.approx([1, 0], abs=1e-6)


def test_a_load_draws_reactive_power_at_its_power_factor(tmp_path):
    site = on_feeder(tmp_path, [("sub", "a", 0, 0)], [{"name": "a", "bus": "a", "power_factor": 0.8}])
    state = solve(site, [0], load_kw=[40])  # its own solar meets the 40 kW, but not the 30 kvar
    assert state.amps[0, 1] == pytest.approx(30 / math.sqrt(3))


@pytest.mark.parametrize("ohm", [0, 1e-12, 1e-7])
def test_closed_switches_carry_current_and_drop_no_voltage(tmp_path, ohm):
    branches = [("sub", "s", ohm, 0), ("s", "m", 1, 0), ("m", "a", ohm, 0), ("m", "b", ohm, 0)]
    site = on_feeder(tmp_path, branches, [{"name": name, "bus": name} for name in "ab"])
    state = solve(site, [60, 30])
    by_bus = [site.feeder.index[bus] for bus in "smab"]
    assert state.voltage_pu[0, by_bus] == pytest.approx([1, 0.9, 0.9, 0.9], abs=1e-6)
    assert state.amps[0, by_bus] * math.sqrt(3) == pytest.approx([100, 100, 200 / 3, 100 / 3])


def test_a_case_with_no_solution_spoils_neither_its_batch_nor_the_next(tmp_path):
    site = on_feeder(tmp_path, [("sub", "a", 1, 0)], [{"name": "a", "bus": "a"}])
    flow = plant_network(site)
    state = flow.solve(np.array([[300.0], [90.0]]), np.ones(1))  # the line can deliver 250 kW
    assert [state.solved(0), state.solved(1)] == [False, True]
    assert state.voltage_pu[1, 1] == pytest.approx(0.9)
    assert flow.solve(np.array([[90.0]]), np.ones(1)).solved(0)


def test_a_line_close_to_collapse_is_still_solved(tmp_path):
    site = on_feeder(tmp_path, [("sub", "a", 1, 0)], [{"name": "a", "bus": "a"}])
    assert solve(site, [249.9]).voltage_pu[0, 1] == pytest.approx(0.51)


def test_with_no_feeder_the_imports_just_add_up(tmp_path):
    state = solve(pair(tmp_path), [3, -1])
    assert (state.substation_kw[0], state.loss_kw[0], state.voltage_pu[0, 0]) == (2, 0, 1)
