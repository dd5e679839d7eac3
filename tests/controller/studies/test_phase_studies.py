"""The studies on a feeder whose phases differ."""

import numpy as np
import pytest

from controller.studies.runs import when_idle
from controller.studies.shares import shares
from controller.studies.span import Span
from controller.studies.voltage import voltage
from controller.studies.workers import Workers
from simulator.powerflow import plant_network
from tests.phases import one_cable
from tests.sites import START


def test_the_voltage_study_has_both_extremes_of_a_bus_and_the_flow_of_all_phases(tmp_path):
    site = one_cable(tmp_path, {"a": {"load_kw": 3}, "b": {"load_kw": 0, "pv_kw": 5}})
    pu = plant_network(site).solve(np.array([[3, -5]], dtype=complex), np.ones(1)).phase_pu[0, 1]
    report = voltage(span := Span(site, START, 1), Workers())
    idle = report.to_dict()["cases"][-1]
    assert (idle["lowest_voltage_pu"], idle["highest_voltage_pu"]) == pytest.approx(pu[:2])
    assert (idle["lowest_phase"], idle["highest_phase"]) == ("a", "b")
    assert idle["highest_flow_kva"] == pytest.approx(3 / pu[0] + 5 / pu[1])
    assert report.to_dict()["buses"][0]["ignored_lowest_c_pu"] == pytest.approx(pu[2])
    assert when_idle(span).lowest_pu == pytest.approx([pu[0]])
    assert "Highest unbalance" in [chart.title for chart in report.charts]


def test_a_home_that_curtails_for_unbalance_is_made_whole(tmp_path):
    """Alone it would sell all 10 kW on one phase, well inside the voltage band."""
    feeder = {"v_min_pu": 0.8, "v_max_pu": 1.2, "max_unbalance_pu": 0.005}
    tariff = {"import_price": 0.3, "export_price": 0.1, "metered_at": "microgrid"}
    site = one_cable(tmp_path, {"a": {"load_kw": 0, "pv_kw": 10}}, feeder=feeder, tariff=tariff)
    found = shares(Span(site, START, 1), Workers()).to_dict()
    seller, network = found["statements"]
    assert seller["own_cost"] > -0.5 and seller["pays"] == pytest.approx(-1, abs=1e-3)
    assert network["transfer"] == pytest.approx(1 + seller["own_cost"], abs=1e-3)
