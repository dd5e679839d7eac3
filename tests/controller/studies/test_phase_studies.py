"""The studies on a feeder whose phases differ."""

import numpy as np
import pytest

from controller.studies.runs import when_idle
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
