"""The plant and the planner share no physics, so each is a check on the other."""

import numpy as np
import pytest

from controller.planners import make_planner
from gridmodel import load_site
from gridmodel.mpc import Forecast, State
from simulator.check import PlantModel
from simulator.plant import Plant
from tests.simulator.small_sites import LINK, lease, on_feeder
from tests.sites import START, battery, case_path


@pytest.mark.parametrize("name", ["feeder34", "overvoltage"])
def test_a_plan_played_on_the_plant_costs_what_it_says(name):
    site = load_site(case_path(name))
    forecast = Forecast.recorded(site, site.time_grid.window(site.start, site.control.horizon_slots))
    plan, plant, cost = make_planner(site).plan(State.initial(site), forecast), Plant(site, site.start), 0.0
    for slot in range(len(forecast.slots)):
        step = plan.step(slot)
        limits_kw = np.maximum(forecast.renewable_kw[:, slot] - step.curtail_kw, 0)
        for microgrid, n in site.index.items():
            links = {link.name: step.sent_kw[site.links.index(link)] for link in site.links_of(microgrid)}
            plant.apply(
                microgrid, lease(step.battery_kw[n], plant.time, links=links, renewable_limit_kw=limits_kw[n])
            )
        outcome = plant.advance(plant.time + site.time_grid.length)
        assert not outcome.violations
        cost += outcome.costs.total
    assert cost == pytest.approx(plan.objective, abs=1e-3)
    assert plant.stored_kwh == pytest.approx(plan.energy_kwh[:, -1], abs=1e-3)


def strained_site(folder, dice):
    """Four microgrids on a random tree, with limits that often cannot all be met."""
    names = "abcd"
    branches = [
        (
            dice.choice(["sub", *names[:k]]),
            name,
            dice.uniform(0.2, 1),
            dice.uniform(0, 0.5),
            dice.uniform(20, 90),
        )
        for k, name in enumerate(names)
    ]
    microgrids = [
        {
            "name": name,
            "bus": name,
            "load_kw": f"{name}_load",
            "pv_kw": float(dice.choice([0, 0, 0, 90])),
            "max_import_kw": dice.uniform(20, 100),
            "max_export_kw": dice.uniform(0, 50),
            "battery": battery(charge_efficiency=0.9, min_soc=0.2, max_soc=0.9, initial_soc=dice.uniform()),
        }
        for name in names
    ]
    columns = {f"{name}_load": dice.uniform(0, 70, 4) for name in names} | {
        "price": dice.uniform(-0.1, 0.5, 4)
    }
    links = [LINK | {"from": a, "to": b, "resistance_ohm": 2} for a, b in ("ab", "cd", "bd")]
    return on_feeder(
        folder, branches, microgrids, columns=columns, link=links, tariff={"import_price": "price"}
    )


def test_plans_whose_limits_gave_way_can_be_dispatched(tmp_path):
    relaxed, rejected = 0, {}
    for seed in range(20):
        site = strained_site(tmp_path / str(seed), np.random.default_rng(seed))
        state, forecast = State.initial(site), Forecast.recorded(site, site.time_grid.window(START, 4))
        plan = make_planner(site).plan(state, forecast)
        verdict = PlantModel(site).check(state, forecast, plan.step())
        relaxed += bool(verdict.tolerated)
        if not verdict.safe:
            rejected[seed] = verdict.reasons
    assert not rejected
    assert relaxed >= 5
