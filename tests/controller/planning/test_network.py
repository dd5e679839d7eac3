"""The planner's network against pandapower's figures, its own finite differences, and the plant's."""

import json

import numpy as np
import pytest

from controller.planning.network import make_network
from gridmodel import load_site
from simulator.powerflow import plant_network
from tests.sites import CASES, case_path

NOMINAL = json.loads((CASES / "nominal" / "expected.json").read_text())


def nominal(name, load=1.0):
    site = load_site(CASES / "nominal" / name / "site.toml")
    shapes = np.full((len(site.feeder.shapes), 1), load)
    return site.feeder, make_network(site).solve(np.zeros((1, 1), dtype=complex), shapes)


@pytest.mark.parametrize("name", NOMINAL)
def test_loss_and_lowest_voltage_are_pandapowers(name):
    (feeder, flow), expected = nominal(name), NOMINAL[name]
    assert flow.loss_kw[0] == pytest.approx(expected["loss_kw"], abs=0.005)
    assert flow.voltage_pu.min() == pytest.approx(expected["lowest_pu"], abs=5e-6)
    assert feeder.buses[flow.voltage_pu.argmin()] == expected["lowest_bus"]


@pytest.mark.parametrize("name", ["feeder34", "feeder118"])  # a small tree has a sweep of its own
@pytest.mark.parametrize("reactive", [False, True])
def test_sensitivities_are_the_finite_differences_and_the_plants(name, reactive):
    site = load_site(case_path(name))
    network, count, nodes = make_network(site), len(site.index), np.arange(len(site.feeder.buses))
    grid_kva, shapes = np.linspace(-200 + 90j, 300 - 60j, count), np.full((len(site.feeder.shapes), 1), 0.8)
    flow, nudge = network.solve(grid_kva[:, None], shapes), 0.5 * np.eye(count) * 1j**reactive
    more, less = (network.solve(grid_kva[:, None] + by, shapes.repeat(count, 1)) for by in (nudge, -nudge))
    plant = plant_network(site).sensitivities(grid_kva, shapes[:, 0], 0.5)[reactive]
    for key, sensitivity, error in (
        ("substation_kw", flow.import_sensitivity()[:, 0], 1e-5),
        ("voltage_pu", flow.voltage_sensitivity(nodes, 0 * nodes), 1e-8),
        ("amps", flow.current_sensitivity(nodes, 0 * nodes), 1e-3 / network.kw_per["A"]),
    ):
        slope = sensitivity.imag if reactive else sensitivity.real
        assert np.abs(slope).max() > 100 * error
        assert slope == pytest.approx((getattr(more, key) - getattr(less, key)).T, abs=error)
        assert slope == pytest.approx(getattr(plant, key), abs=error)


def test_a_load_that_the_feeder_cannot_carry_has_no_solution():
    assert nominal("33-bus", 3.0)[1] is not None
    assert nominal("33-bus", 4.0)[1] is None  # this feeder collapses at about 3.6 times its load
