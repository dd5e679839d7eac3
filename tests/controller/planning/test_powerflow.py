"""The planner's power flow against pandapower's figures, and its derivatives against differences."""

import json

import numpy as np
import pytest

from controller.planning.network.powerflow import Tree, power_flow
from gridmodel import load_site
from tests.sites import CASES

NOMINAL = json.loads((CASES / "nominal" / "expected.json").read_text())


def nominal(name):
    feeder = load_site(CASES / "nominal" / name / "site.toml").feeder
    return feeder, Tree(feeder), (feeder.p_kw + 1j * feeder.q_kvar)[:, None]


@pytest.mark.parametrize("name", NOMINAL)
def test_loss_and_lowest_voltage_are_pandapowers(name):
    feeder, tree, drawn = nominal(name)
    flow, expected = power_flow(tree, drawn), NOMINAL[name]
    assert flow.loss_kw[0] == pytest.approx(expected["loss_kw"], abs=0.005)
    assert np.abs(flow.voltage).min() == pytest.approx(expected["lowest_pu"], abs=5e-6)
    assert feeder.buses[np.abs(flow.voltage).argmin()] == expected["lowest_bus"]


def test_gradients_are_those_of_the_power_flow():
    _, tree, drawn = nominal("33-bus")
    flow, nudge = power_flow(tree, drawn), 5 * np.eye(len(drawn))
    more, less = power_flow(tree, drawn + nudge), power_flow(tree, drawn - nudge)
    watched, slots = np.array([5, 17, 30]), np.zeros(3, dtype=int)

    def slope(quantity):
        return (quantity(more) - quantity(less)).T / 10

    assert flow.import_gradient()[:, 0] == pytest.approx(1 + slope(lambda f: f.loss_kw), abs=1e-5)
    voltage, current = (
        slope(lambda f: np.abs(f.voltage[watched])),
        slope(lambda f: np.abs(f.current[watched])),
    )
    assert flow.voltage_gradient(watched, slots) == pytest.approx(voltage, abs=1e-8)
    assert flow.current_gradient(watched, slots) == pytest.approx(current, abs=1e-3)


def test_a_load_that_the_feeder_cannot_carry_has_no_solution():
    _, tree, drawn = nominal("33-bus")
    assert power_flow(tree, 3 * drawn) is not None
    assert power_flow(tree, 4 * drawn) is None  # this feeder collapses at about 3.6 times its load
