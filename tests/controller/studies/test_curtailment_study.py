"""`coopgrid study curtailment`, on a feeder that is worked by hand."""

import json

import pytest

from controller.studies.curtailment.rules import curtailment
from controller.studies.span import Span
from controller.studies.workers import Workers
from gridmodel import InputError, load_site
from tests.curtailed_sites import CHEAPEST_KW, FAIR_KW, two_homes
from tests.sites import START, coopgrid, write_site


def test_the_study_gives_each_homes_loss_and_bill_under_each_rule(tmp_path):
    """A third home, at the substation, cannot help. It loses 2 kW to its own limit under any rule."""
    first = {"name": "first", "bus": "0", "load_kw": 0, "pv_kw": 6, "max_export_kw": 4}
    found = curtailment(Span(two_homes(tmp_path, more=[first]), START, 30), Workers()).to_dict()
    cheapest, fair, uniform = found["rules"]
    far, near, first = found["microgrids"]
    assert [near["fair_curtailed_kwh"], far["fair_curtailed_kwh"]] == pytest.approx([41.4, 31.5], rel=1e-3)
    for rule, grid_kw in ("cheapest", CHEAPEST_KW), ("fair", FAIR_KW):
        bills = [home[f"{rule}_bill"] for home in (near, far, first)]
        assert bills == pytest.approx([3 * kw for kw in (*grid_kw, -4)], rel=1e-3)
    assert found["cost_of_fairness"] == pytest.approx(3 * (sum(FAIR_KW) - sum(CHEAPEST_KW)), rel=5e-3)
    assert (cheapest["worst_microgrid"], cheapest["microgrids_curtailed"]) == ("far", 1)
    assert cheapest["worst_fraction"] == pytest.approx((4.2 - 2.459) / 7.2, rel=1e-3)
    assert [cheapest["jain_index"], cheapest["jain_index_of_curtailed"]] == pytest.approx([1 / 3, 1 / 2])
    assert first["fair_curtailed_kwh"] == 0 and first["uniform_curtailed_kwh"] > 15
    assert near["uniform_fraction"] == pytest.approx(far["uniform_fraction"])
    assert 1.05 / 7.2 < far["uniform_fraction"] < 1.38 / 6.52
    assert cheapest["cost"] < fair["cost"] < uniform["cost"]
    assert [rule["violations"] for rule in found["rules"]] == [0, 0, 0]


def test_the_command_says_when_nothing_is_curtailed(tmp_path):
    site = two_homes(tmp_path, feeder={"v_max_pu": 1.1})
    done = coopgrid("study", "curtailment", site.path, "--json", "--out", tmp_path / "out")
    found = json.loads(done.stdout)
    assert found["cost_of_fairness"] == 0 and found["rules"][1]["jain_index"] is None
    assert "Nothing is curtailed" in found["warnings"][0]
    assert (tmp_path / "out" / "curtailment.html").exists()


def test_a_site_with_no_feeder_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"no \[feeder\]"):
        curtailment(Span(load_site(write_site(tmp_path)), START, 1), Workers())
