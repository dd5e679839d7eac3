"""Both methods against the known answers, judged by the plant's physics."""

import json

import pytest

import controller
from gridmodel import load_site
from tests.oracle import judge
from tests.sites import CASES, case_path

EXPECTED = json.loads((CASES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_sequential_reaches_the_best_known_plan_within_every_limit(name):
    site = load_site(case_path(name))
    plan = controller.plan(site)
    objective, refused, broken = judge(site, plan)
    assert (plan.status, refused, broken) == ("optimal", [], [])
    assert plan.objective == pytest.approx(objective, rel=1e-6)
    assert objective == pytest.approx(EXPECTED[name]["best"], abs=EXPECTED[name]["tolerance"])
    assert plan.iterations <= (2 if EXPECTED[name]["relaxation_exact"] else 8)


@pytest.mark.parametrize("name", ["feeder34", "feeder69", "feeder118"])
def test_socp_is_exact_on_the_papers_feeders(name):
    site = load_site(case_path(name))
    plan = controller.plan(site, method="socp")
    assert plan.status == "optimal" and plan.cone_gap < 1e-7
    assert plan.objective == pytest.approx(EXPECTED[name]["best"], abs=EXPECTED[name]["tolerance"])
    assert plan.lower_bound == pytest.approx(plan.objective, rel=1e-7)
    assert judge(site, plan)[1:] == ([], [])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", ["negative-price", "overvoltage"])
def test_socp_says_when_it_invents_losses(name):
    document = controller.plan(load_site(case_path(name)), method="socp").to_dict()
    assert document["status"] == "inexact" and document["cone_gap"] > 0.1
    assert document["lower_bound"] < EXPECTED[name]["best"] - 100


def test_both_methods_find_the_same_local_prices(feeder34):
    fast, relaxed = (controller.plan(feeder34, method=method) for method in ("sequential", "socp"))
    assert fast.local_price == pytest.approx(relaxed.local_price, abs=2e-3)


def test_an_upper_voltage_limit_shows_in_the_local_price():
    plan = controller.plan(load_site(case_path("overvoltage")))
    at_the_limit = plan.highest_voltage_pu > 1.04 - 1e-5
    assert at_the_limit.any()
    assert (plan.voltage_price[:, at_the_limit].min(axis=0) < -0.01).all()
    assert plan.voltage_price[:, plan.highest_voltage_pu < 1.039] == pytest.approx(0, abs=1e-5)
