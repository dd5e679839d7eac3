"""Properties of plans for seeded random radial sites."""

import pytest

import controller
from controller.planning.assets.battery import leftover_value
from controller.planning.problem import Problem
from gridmodel.mpc import State
from tests.oracle import judge
from tests.random_sites import random_site


def assert_physical(site, plan):
    objective, refused, broken = judge(site, plan)
    problem = Problem(site, State.initial(site), plan.forecast)
    assert plan.objective == pytest.approx(objective, abs=1e-3 * problem.highest_price * problem.usual_kw)
    # A battery that starts outside its band may be planned out of it again, but not in the first step.
    assert [(slot, why) for slot, why in refused if slot == 0 or "_soc" not in why] == []
    assert plan.relaxed or not broken
    return problem


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_plan_is_feasible_and_equals_the_socp_wherever_that_is_exact(tmp_path):
    compared = 0
    for seed in range(30):
        site = random_site(tmp_path / str(seed), seed)
        plan, relaxed = controller.plan(site), controller.plan(site, method="socp")
        problem = assert_physical(site, plan)
        if relaxed.status == "optimal":
            ours, best = (
                p.objective - leftover_value(problem) @ p.energy_kwh[:, -1] for p in (plan, relaxed)
            )
            at_stake = problem.usual_cost * problem.usual_kw * plan.battery_kw.size
            assert (plan.status, ours) == ("optimal", pytest.approx(best, abs=2e-5 * at_stake)), seed
            compared += 1
    assert compared >= 20


@pytest.mark.parametrize("seed", [*range(40), 73, 202, 1214])
def test_a_harsh_site_has_a_plan_that_does_no_harm_and_names_what_it_breaks(tmp_path, seed):
    site = random_site(tmp_path, seed, harsh=True)
    assert_physical(site, controller.plan(site))
