"""The distributed solve in one process, against the central planner and the plant's physics."""

import json
import statistics
from dataclasses import replace

import numpy as np
import pytest

from controller.distributed.admm.planner import AdmmPlanner
from controller.planners import make_planner
from controller.planning.assets.battery import leftover_value
from controller.planning.problem import Problem
from controller.studies.closed_loop import closed_loop
from forecasting.forecasters import make_forecaster
from gridmodel import InputError, load_site
from gridmodel.mpc import Snapshot
from gridmodel.schedule import Step
from simulator.check import PlantModel
from simulator.outcome import Tally
from tests.oracle import judge
from tests.random_sites import random_site
from tests.sites import CASES, battery, case_path, coopgrid, write_site
from tests.variants import first_problem, variant

EXPECTED = json.loads((CASES / "expected.json").read_text())


def sound_plan(site, state=None, forecast=None, **options):
    """A plan whose every step the plant model passes, at the cost that the plan states."""
    state, forecast = (state, forecast) if state else first_problem(site)
    plan = AdmmPlanner(site, **options).plan(state, forecast)
    objective, refused, _ = judge(site, plan, state)
    assert refused == []
    assert plan.objective == pytest.approx(objective, rel=1e-7, abs=1e-6)
    return plan


def saving_kept(site, plan, state=None):
    state, forecast, count = state or first_problem(site)[0], plan.forecast, len(plan.forecast.slots)
    central = make_planner(site, "sequential").plan(state, forecast)
    unmoved = {"battery": {"energy_kwh": np.tile(state.stored_kwh[:, None], count)}}
    idle = judge(site, replace(plan, schedule=plan.schedule.map(np.zeros_like), outputs=unmoved), state)[0]
    value = leftover_value(Problem(site, state, forecast))
    own, best = (
        idle - p.objective + value @ (p.energy_kwh[:, -1] - state.stored_kwh) for p in (plan, central)
    )
    return 1 - (best - own) / max(best, 1e-3 * abs(idle))  # some sites can save next to nothing


@pytest.mark.parametrize("name", ["feeder34", "feeder69", "feeder118"])
def test_a_cold_start_keeps_the_central_saving_in_few_rounds(name):
    plan, expected = sound_plan(load_site(case_path(name))), EXPECTED[name]
    assert (plan.status, plan.method) == ("optimal", "admm")
    assert plan.iterations <= 60
    assert (expected["idle"] - plan.objective) / (expected["idle"] - expected["best"]) >= 0.997


@pytest.mark.parametrize("name", ["negative-price", "overvoltage"])
@pytest.mark.slow
def test_sites_where_the_relaxation_fails_get_a_true_plan_near_the_best(name):
    plan, expected = sound_plan(load_site(case_path(name))), EXPECTED[name]
    assert plan.status == "optimal"
    assert plan.objective <= expected["best"] + 0.01 * abs(expected["idle"] - expected["best"])


@pytest.mark.slow
def test_the_closed_loop_needs_few_rounds_a_slot(tmp_path):
    site, tallies, rounds = variant(tmp_path, from_hour=10), {}, []
    for method in ("sequential", "admm"):
        own = replace(site, control=site.control.model_copy(update={"method": method}))
        tallies[method] = Tally(site)
        for decision, outcome in closed_loop(own, site.start, 12, "noisy"):
            assert decision.rung == "plan"
            tallies[method].add(outcome)
            rounds.append(decision.plan.iterations)
    central, own = tallies.values()
    assert statistics.median(rounds[12:]) <= 20 < rounds[12]
    assert own.violations == 0 < own.idle_violations
    assert own.cost - central.cost <= 0.01 * (central.idle_cost - central.cost)


def each_microgrid(battery=None, **keys):
    def change(document):
        for microgrid in document["microgrid"]:
            microgrid.update(keys)
            microgrid["battery"].update(battery or {})

    return change


def without(*tables):
    return lambda document: [document.pop(table) for table in tables]


OWN_METERS = {"metered_at": "microgrid", "export_price": 0.05}
FEATURES = {
    "own meters": {"tariff": OWN_METERS},
    "demand charge at the substation": {"tariff": {"demand_charge_per_kw": 2.0}},
    "demand charge at each meter": {"tariff": OWN_METERS | {"demand_charge_per_kw": 2.0}},
    "wear and reserve": {"change": each_microgrid({"wear_cost_per_kwh": 0.02, "reserve_soc": 0.5})},
    "grid limits that need the links": {"change": each_microgrid(max_import_kw=70, max_export_kw=20)},
    "a voltage limit that binds": {"feeder": {"v_min_pu": 0.9512}},
    "no links": {"change": without("link")},
    "no feeder": {"change": without("feeder")},
    "one meter and no feeder": {
        "change": without("feeder"),
        "tariff": OWN_METERS | {"metered_at": "substation"},
    },
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.slow
def test_each_feature_of_a_site_keeps_the_central_saving(tmp_path, feature):
    site = variant(tmp_path, **FEATURES[feature])
    plan = sound_plan(site)
    assert plan.status == "optimal"
    assert saving_kept(site, plan) >= 0.99


@pytest.mark.parametrize("seed", range(1, 13))
@pytest.mark.slow
def test_random_sites_of_any_size_and_currency_need_no_tuning(tmp_path, seed):
    site = random_site(tmp_path, seed)
    plan, central = sound_plan(site), make_planner(site, "sequential").plan(*first_problem(site))
    assert plan.iterations <= (200 if site.demand else 80)
    assert plan.status == central.status
    assert plan.relaxed or saving_kept(site, plan) >= 0.99


def test_one_house_gets_the_exact_plan_and_shares_nothing(tmp_path):
    house = {"name": "house", "load_kw": 2, "battery": battery(initial_soc=0, final_soc=0)}
    columns = {"price": [0.1, 0.1, 0.5, 0.5]}
    site = load_site(write_site(tmp_path, columns, tariff={"import_price": "price"}, microgrid=[house]))
    plan, rounds = AdmmPlanner(site).trace(*first_problem(site))
    assert plan.objective == pytest.approx(8 * 0.1, abs=1e-4)  # all four hours' load is bought cheaply
    assert not any(each.primal_kw or each.dual for each in rounds)


def test_a_limit_that_cannot_be_met_gives_way_as_little_as_centrally(tmp_path):
    site = variant(tmp_path, hours=4, from_hour=11, feeder={"v_min_pu": 0.956})
    plan, central = sound_plan(site), make_planner(site, "sequential").plan(*first_problem(site))
    own, least = ({limit.limit: limit.amount for limit in p.relaxed} for p in (plan, central))
    assert own.keys() == least.keys()
    assert own["v_min_pu"] == pytest.approx(least["v_min_pu"], abs=2e-4)


def test_the_margin_follows_the_uncertainty_of_the_forecast(tmp_path):
    site = variant(
        tmp_path, hours=3, from_hour=13, forecast={"load_sigma": 0.01}, feeder={"v_min_pu": 0.9505}
    )
    state, recorded = first_problem(site)
    sigmas = make_forecaster(site, "noisy").forecast(Snapshot(site.start), recorded.slots).sigmas
    sure, wary = (sound_plan(site, state, replace(recorded, sigmas=s)) for s in (None, sigmas))
    central = make_planner(site, "sequential").plan(state, wary.forecast)
    assert wary.lowest_voltage_pu[0] > sure.lowest_voltage_pu[0] + 1e-4
    assert wary.lowest_voltage_pu[0] == pytest.approx(central.lowest_voltage_pu[0], abs=1e-4)


def test_a_silent_microgrid_is_uncontrolled_load_with_its_links_when_idle(tmp_path):
    site = variant(tmp_path, hours=8, from_hour=4)
    state, forecast = first_problem(site)
    heard = np.array([True, False, True])
    ratings = {"max_charge_kw": 30.0 * heard, "max_discharge_kw": 30.0 * heard}
    state = replace(state, controllable=heard, max_link_kw=np.array([0, 250.0, 0]), **ratings)
    plan = sound_plan(site, state, forecast)
    assert not plan.battery_kw[1].any()
    assert not plan.sent_kw[[0, 2]].any()
    assert saving_kept(site, plan, state) >= 0.99


@pytest.mark.parametrize("rounds", [6, 7, 9, 14])
def test_when_rounds_run_out_the_first_step_is_still_safe(tmp_path, rounds):
    site = variant(tmp_path, "overvoltage", hours=3, from_hour=11)
    state, forecast = first_problem(site)
    model, plan = PlantModel(site), AdmmPlanner(site, max_rounds=rounds).plan(state, forecast)
    verdict, when_idle = (model.check(state, forecast, step) for step in (plan.step(), Step.idle(site)))
    assert plan.iterations <= rounds
    assert verdict.safe
    assert verdict.voltage_pu.max() < when_idle.voltage_pu.max() > site.feeder.settings.v_max_pu


@pytest.mark.slow
def test_the_plain_form_converges_to_the_same_plan_more_slowly(tmp_path):
    site = variant(tmp_path, hours=6, from_hour=4)
    (plain, rounds), own = AdmmPlanner(site, rho=1.0).trace(*first_problem(site)), sound_plan(site)
    assert [each.number for each in rounds] == list(range(1, plain.iterations + 1))
    assert rounds[-2].primal_kw < 0.01 * rounds[1].primal_kw
    assert rounds[-1].objective == pytest.approx(plain.objective, rel=1e-5)
    assert saving_kept(site, plain) >= 0.99
    assert plain.iterations > 2 * own.iterations


@pytest.mark.parametrize("rho", [0, -1, float("nan"), float("inf")])
def test_an_absurd_rho_is_refused(feeder34, rho):
    with pytest.raises(InputError, match="rho must be"):
        AdmmPlanner(feeder34, rho)


def test_a_plan_does_not_depend_on_earlier_calls(tmp_path):
    site = variant(tmp_path, hours=4, from_hour=11)
    (state, forecast), planner = first_problem(site), AdmmPlanner(site)
    first = planner.plan(state, forecast)
    planner.plan(replace(state, stored_kwh=state.stored_kwh / 2), forecast, first)
    assert planner.plan(state, forecast).to_dict() == first.to_dict()


def test_the_plan_command_takes_the_method():
    document = json.loads(coopgrid("plan", case_path("feeder34"), "--method", "admm", "--json").stdout)
    assert (document["method"], document["status"]) == ("admm", "optimal")
    assert document["objective"] == pytest.approx(EXPECTED["feeder34"]["best"], abs=0.3)
